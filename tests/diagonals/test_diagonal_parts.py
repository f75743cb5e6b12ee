"""The series and the controls, each against its definition."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_diagonals import dense, field, social, twisted

import mubtrace_gpu as mt
from mubtrace_gpu._estimators.diagonals.controls import FunctionValues, Gap
from mubtrace_gpu._estimators.diagonals.pattern_powers import centred_powers, pattern_powers
from mubtrace_gpu._estimators.diagonals.series import ChebyshevSplit
from mubtrace_gpu._linalg.bounds import spectral_bounds
from mubtrace_gpu._linalg.chebyshev import Expansion
from mubtrace_gpu._linalg.quadrature.arbitrary import Arbitrary
from mubtrace_gpu._operators import as_operator


def expansion_of(f, operator):
    bounds = next(spectral_bounds(operator, 4.0))
    return Expansion.of(Arbitrary(f, interval=(0.3, 8.3), bounds=bounds), 40 * operator.eps)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("A", [field(5), twisted(field(5))], ids=["real", "complex"])
def test_no_row_of_a_series_is_off_by_more_than_its_bias(backend, A, precision):
    operator = as_operator(A, backend, np.dtype(precision))
    expansion, (eigenvalues, V) = expansion_of(np.log, operator), np.linalg.eigh(dense(A))
    for error in 0.1, 1e-3, 0:
        split = ChebyshevSplit(expansion=expansion, degree=expansion.degree_for(error))
        X = operator.backend.to_device(np.eye(25, dtype=operator.dtype))
        found = operator.backend.to_host(split.sides(operator, X).left)
        missed = np.linalg.norm(found - V * np.log(eigenvalues) @ V.conj().T, axis=1).max()
        assert missed <= split.bias <= max(error, 1000 * operator.eps)


@pytest.mark.parametrize(
    "f", [lambda x: np.sqrt(x - 0.3), lambda x: abs(x - 2), lambda x: np.maximum(x - 8.29, 0) + x]
)
def test_the_series_of_a_root_or_a_kink_bounds_its_error_everywhere(f):
    expansion = expansion_of(f, as_operator(field(5), "numpy", None))
    near = np.geomspace(1e-12, 0.01, 200)
    x = np.r_[np.linspace(0.3, 8.3, 2001), 0.3 + near, 2 - near, 2 + near, 8.29 - near]
    assert not expansion.smooth
    for degree in 3, 100, expansion.degree_for(0):
        series = np.polynomial.Chebyshev(expansion.coefficients[: degree + 1], (0.3, 8.3))
        assert abs(series(x) - f(x)).max() <= expansion.errors[degree]
    assert expansion.errors[degree] < 3e-3


@pytest.mark.parametrize("f", [lambda x: x > 2, lambda x: np.exp(-1e7 * (x - 2) ** 2)])
def test_a_jump_or_a_spike_has_no_series(f):
    assert expansion_of(f, as_operator(field(5), "numpy", None)) is None


@given(degree=st.integers(0, 16), low=st.floats(1e-4, 0.999), scale=st.floats(1e-50, 1e50))
def test_a_gap_and_its_polynomial_add_up_to_the_reciprocal(degree, low, scale):
    x = scale * np.linspace(low, 1, 50)
    gap = Gap.least(FunctionValues(x, 1 / x, x, np.full(50, 0.02), 1 / x, np.reciprocal), degree)
    assert gap.polynomial().trim().degree() <= degree
    np.testing.assert_allclose(gap.polynomial()(x) + gap.root(x) ** 2, 1 / x, rtol=1e-7)


@pytest.mark.parametrize("A", [twisted(field(8)), social(60), sp.eye_array(3, format="csr")])
@pytest.mark.parametrize("host", [name for name in mt.available_backends() if name != "cupy"])
def test_the_diagonals_of_high_powers(A, host):
    entries = as_operator(A, host, None).entries()
    found = list(pattern_powers(matrix := entries.content, np.inf))
    assert [power.cost for power in found] == sorted(power.cost for power in found)
    assert not list(pattern_powers(matrix, found[0].cost / 2))
    powers = centred_powers(entries, found[-1].steps, -7, 9)
    S = (dense(A) - np.eye(A.shape[0])) / 8
    expected = [np.linalg.matrix_power(S, j).diagonal().real for j in range(1, 17)]
    np.testing.assert_allclose(powers.diagonals[1:], expected, rtol=1e-10, atol=1e-14)
