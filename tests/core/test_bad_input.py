import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import mubtrace_gpu as mt

JOBS = [mt.trace, mt.triangles]


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    "A", [np.ones((2, 3)), sp.csr_array((2, 3)), np.ones(4), np.ones((2, 2, 2))]
)
def test_not_square(job, A):
    with pytest.raises(ValueError, match="square"):
        job(A)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, sp.coo_array])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, complex(0, np.nan)])
def test_not_finite(job, wrap, bad, backend):
    A = np.ones((40, 40), type(bad))
    A[39, 2] = bad
    with pytest.raises(ValueError, match="NaN or infinity"):
        job(wrap(A), backend=backend)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", [{"power": 2}, {"power": 5}, {"power": 3, "samples": 20}])
def test_overflow(wrap, options, backend):
    with pytest.raises(ValueError, match="overflows"):
        mt.trace(wrap(np.full((4, 4), 1e200)), backend=backend, **options)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("size", [1e30, 1e100])
def test_what_overflows_single_precision_is_worked_in_double(wrap, size, backend):
    A, keywords = wrap(size * np.eye(40)), {"method": "plain", "samples": 16, "dtype": "float32"}
    assert mt.trace(A, power=3, backend=backend, **keywords).value == pytest.approx(40 * size**3)


@pytest.mark.parametrize(
    ("output", "message"),
    [(lambda X: X * np.nan, "NaN or infinity"), (lambda X: X[1:], "wrong shape"),
     (lambda X: X[..., :1], "wrong shape"), (lambda X: 1j * X, "complex"),
     (lambda X: X.astype(str), "numbers")],
)  # fmt: skip
@pytest.mark.parametrize("blocks", [False, True])
def test_an_operator_that_misbehaves(output, message, blocks, backend):
    A = LinearOperator((70, 70), output, matmat=output if blocks else None, dtype=float)
    with pytest.raises((ValueError, TypeError), match=message):
        mt.trace(A, backend=backend)


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [(lambda X: X, {}, "wrong shape"), (lambda X: 1.0, {}, "wrong shape"),
     (lambda X: X[0] * np.nan, {}, "NaN"), (lambda X: X[0], {"power": 2}, "power=1")],
)  # fmt: skip
def test_a_quadratic_form_that_misbehaves(fn, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.trace(mt.QuadraticForm(fn, 70), **options)


CORRUPTIONS = {
    "index too large": ("indices", [0, 1, 3, 0, 2]),
    "index negative": ("indices", [0, -1, 1, 0, 2]),
    "index beyond 32 bits": ("indices", [0, 2**32 + 1, 1, 0, 2]),
    "float indices": ("indices", [0, 1.5, 1, 0, 2]),
    "short indices": ("indices", [0, 1]),
    "short data": ("data", [1.0]),
    "short indptr": ("indptr", [0, 2, 5]),
    "indptr decreases": ("indptr", [0, 4, 2, 5]),
    "indptr past the end": ("indptr", [0, 2, 3, 10**6]),
    "indptr starts late": ("indptr", [1, 2, 3, 5]),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, sp.bsr_array])
@pytest.mark.parametrize("fault", CORRUPTIONS)
def test_a_corrupt_structure(job, layout, fault, backend):
    A = layout(np.array([[1.0, 1, 0], [0, 1, 0], [1, 0, 1]]))
    name, array = CORRUPTIONS[fault]
    setattr(A, name, np.array(array))
    with pytest.raises(ValueError, match="corrupt"):
        job(A, backend=backend)


def test_corrupt_coordinates():
    A = sp.coo_array(np.eye(3))
    A.row[1] = 99
    with pytest.raises(ValueError, match="corrupt"):
        mt.trace(A)


@given(
    name=st.sampled_from(["indptr", "indices"]), at=st.integers(0, 12), value=st.integers(-3, 80)
)
def test_any_change_of_structure_gives_the_right_value_or_an_error(name, at, value, backend):
    A = sp.random_array((12, 12), density=0.4, format="csr", random_state=0)
    getattr(A, name)[at] = value
    sound = A.indptr[0] == 0 and (np.diff(A.indptr) >= 0).all() and A.indptr[-1] <= len(A.data)
    if sound and 0 <= A.indices.min() <= A.indices.max() < 12:
        expected = np.linalg.matrix_power(A.toarray(), 5).trace()
        assert mt.trace(A, power=5, backend=backend).value == pytest.approx(expected)
    else:
        with pytest.raises(ValueError, match="corrupt"):
            mt.trace(A, power=5, backend=backend)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    ("keyword", "value"),
    [("samples", 0), ("samples", -1), ("samples", 2.5), ("samples", True), ("rtol", -1),
     ("rtol", np.nan), ("atol", "1"), ("confidence", 1), ("confidence", 95), ("confidence", 0),
     ("max_samples", 0), ("probe", "sobol"), ("probe", 8), ("seed", -1), ("seed", 1.5),
     ("backend", "tpu"), ("dtype", int), ("method", "best")],
)  # fmt: skip
def test_a_bad_keyword_is_named(job, keyword, value):
    with pytest.raises((ValueError, TypeError), match=keyword):
        job(np.ones((3, 3)), **{keyword: value})


@pytest.mark.parametrize("power", [0, -1, 1.5, None])
def test_a_bad_power(power):
    with pytest.raises((ValueError, TypeError), match="power"):
        mt.trace(np.eye(3), power=power)


@pytest.mark.parametrize(
    ("A", "message"),
    [("a.mtx", "read_matrix"), (None, "NoneType"), (np.sin, "ufunc"), ([["a"]], "numbers"),
     (np.zeros((0, 0)), "empty"), (np.ma.masked_equal(np.eye(2), 0), "masked")],
)  # fmt: skip
def test_not_a_matrix(A, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.trace(A)
