"""Single precision must not turn a small value into a confident zero."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt

A = 2.5 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)
each_form = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])


@each_form
@pytest.mark.parametrize("samples", [None, 16])
@pytest.mark.parametrize("scale", [1e-42, 1e-150])
def test_entries_too_small_for_the_precision_asked_for(form, samples, scale):
    keywords = {"samples": samples, "seed": 0, "dtype": "float32", "atol": 1}
    for function in mt.trace, mt.diagonal, mt.logdet, mt.spectral_density:
        single = function(form(scale * A), **keywords)
        double = function(form(scale * A), **keywords | {"dtype": "float64"})
        np.testing.assert_allclose(single.value, double.value, rtol=1e-12)


def test_code_that_underflows_and_takes_no_doubles_is_refused():
    small = (1e-8 * A).astype(np.float32)

    def multiply(x):
        assert x.dtype == np.float32
        return small @ x

    with pytest.raises(ValueError, match="underflows float32"):
        mt.trace(LinearOperator(A.shape, multiply, dtype="f4"), power=12, samples=32, seed=0)


@each_form
@pytest.mark.parametrize("method", ["auto", "plain", "hutch++", "xtrace"])
def test_a_power_too_small_for_the_precision_of_the_input(form, method):
    small, keywords = (1e-8 * A).astype(np.float32), {"power": 12, "samples": 32, "seed": 0}
    e = mt.trace(form(small), method=method, **keywords)  # which goes on in double precision
    truth = 1e-96 * (np.linalg.eigvalsh(A) ** 12).sum()
    assert abs(e.value - truth) <= 4 * e.stderr + 1e-5 * truth


@each_form
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_true_zeros_and_small_sums_stand(form, dtype):
    single = A.astype(np.float32)
    for matrix, power in (0 * single, 2), (np.triu(single, 1), 1), (np.triu(single, 1), 45):
        assert mt.trace(form(matrix), power=power, dtype=dtype, seed=0).value == 0
    e = mt.trace(form(1e-25 * single), power=2, dtype=dtype, seed=0)
    assert e.value == pytest.approx(328e-50, rel=1e-6, abs=0)
