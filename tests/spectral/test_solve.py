"""solve() meets its residual, by every method, or says that it has not."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import twisted
from matrices import grid_laplacian, random_matrix
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._linalg.solver import Solver
from mubtrace_gpu._operators.base import Operator
from mubtrace_gpu._plan.switch import restricted

GRID = grid_laplacian(17)
ITERATIVE = "conjugate gradients"
FACTORS = [f"{kind} Cholesky" for kind in ("dense", "band", "sparse")]


def residuals(A, x, b):
    A = A.toarray() if sp.issparse(A) else np.asarray(A)
    wide = np.clongdouble
    lengths = [np.linalg.norm(v, axis=0) for v in (A.astype(wide) @ x.astype(wide) - b, b)]
    return lengths[0] / lengths[1]


def star(n):
    links = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + 1e-3) - links)


SCALES = sp.diags_array(np.geomspace(1e-2, 1e2, 289))
MATRICES = {
    "squared grid": GRID @ GRID,
    "graded": sp.csr_array(SCALES @ GRID @ SCALES),
    "single": (GRID / 3).astype(np.float32),
    "complex": twisted(GRID),
    "hub": star(289),
    "nearly symmetric": GRID + 1e-7 * sp.triu(GRID, 1, "csr"),
}


@pytest.mark.parametrize("method", [*FACTORS, ITERATIVE, f"{ITERATIVE} with fsai"])
@pytest.mark.parametrize("name", MATRICES)
def test_each_method_meets_the_residual(backend, restrict, name, method):
    A, seen = MATRICES[name], restrict(only=[method])
    b = np.random.default_rng(0).standard_normal((289, 2))
    b = A @ b if name == "graded" else b
    before = b.copy()
    assert residuals(A, mt.solve(A, b, rtol=1e-9, backend=backend), b).max() <= 1.01e-9
    assert seen.taken == [method]
    np.testing.assert_array_equal(b, before)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        *((np.asarray, f"{ITERATIVE} with {kind}") for kind in ("fsai", "nystrom")),
        *((aslinearoperator, each) for each in (FACTORS[0], f"{ITERATIVE} with nystrom")),
    ],
)
def test_a_kernel(backend, restrict, form, method):
    t = np.linspace(0, 1, 300)
    K, seen = (
        np.exp(-(np.subtract.outer(t, t) ** 2) * 50) + 1e-4 * np.eye(300),
        restrict(only=[method]),
    )
    assert residuals(K, mt.solve(form(K), np.sin(9 * t), backend=backend), np.sin(9 * t)) <= 1e-8
    assert seen.taken == [method]


@given(
    st.integers(1, 40),
    st.sampled_from([(), (1,), (3,), (0,)]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e-150, 1, 1e150]),
    st.sampled_from(["dense Cholesky", ITERATIVE]),
)
def test_any_shape_type_and_scale(n, columns, complex_A, complex_b, scale, method):
    root, rng = random_matrix(n, hermitian=False, complex_=complex_A), np.random.default_rng(n)
    A = root @ root.conj().T + np.eye(n)
    b = rng.standard_normal((n, *columns)) * (1 + 2j if complex_b else 1)
    if columns == (3,):
        b *= [1e-100, 0, 1]
    with restricted(only=[method]):
        x = mt.solve(A * scale, b, rtol=1e-12)
    expected = np.linalg.solve(A, b)
    assert (x.shape, x.dtype) == (expected.shape, expected.dtype)
    assert np.all(abs(x * scale - expected) <= 1e-10 * abs(expected).max(axis=0))


def test_more_columns_than_a_batch(restrict):
    restrict(only=[ITERATIVE])
    A = GRID[:34, :34]
    b = np.random.default_rng(0).standard_normal((34, 1100))
    assert residuals(A, mt.solve(A, b), b).max() <= 1e-8


def test_the_cheaper_method_is_taken_and_many_solves_come_to_a_factor(restrict):
    seen, L = restrict(), grid_laplacian(150)
    b, easy = np.ones(22500), mt.prepare(L + 10 * sp.eye_array(22500))
    mt.solve(L @ L, b, rtol=1e-6)
    for _ in range(40):
        mt.solve(easy, b)
    assert (seen.taken[0], seen.taken[1], seen.taken[-1]) == (FACTORS[2], ITERATIVE, FACTORS[2])


@pytest.mark.parametrize("method", ["sparse Cholesky", ITERATIVE])
def test_a_residual_that_rounding_forbids_is_warned_of(backend, restrict, method):
    restrict(only=[method])
    with pytest.warns(mt.ConvergenceWarning, match="rounding allows no less"):
        x = mt.solve(GRID, np.ones(289), rtol=0, backend=backend)
    assert residuals(GRID, x, np.ones(289)) < 1e-13


def test_an_iteration_that_stalls_gives_way_or_warns(restrict, monkeypatch):
    monkeypatch.setattr(Solver, "most_steps", 4)
    A = aslinearoperator(GRID @ GRID)
    assert residuals(GRID @ GRID, mt.solve(A, np.ones(289)), np.ones(289)) <= 1e-8
    restrict(only=[ITERATIVE])
    with pytest.warns(mt.ConvergenceWarning, match="stalled.*pass the stored matrix"):
        mt.solve(A, np.ones(289))


@pytest.mark.parametrize("method", ["sparse Cholesky", ITERATIVE])
def test_an_indefinite_matrix_is_refused(backend, restrict, method):
    restrict(only=[method])
    with pytest.raises(ValueError, match="positive definite"):
        mt.solve(GRID - sp.eye_array(289), np.ones(289), backend=backend)


@pytest.mark.parametrize(
    ("A", "b", "error", "cause"),
    [
        (np.eye(3), np.ones(4), ValueError, "A's 3 rows"),
        (np.eye(3), np.ones((3, 1, 1)), ValueError, "vector or a block"),
        (np.eye(3), 1.0, ValueError, "vector or a block"),
        (np.eye(3), [1, np.nan, 1], ValueError, "b holds NaN"),
        (np.eye(3), ["a", "b", "c"], TypeError, "array of numbers"),
        (np.eye(3), sp.eye_array(3), TypeError, "must be dense"),
        (np.eye(3), np.ma.masked_equal([1, 2, 3], 2), ValueError, "masked"),
        (np.eye(3) * 1e-200, np.full(3, 1e200), ValueError, "overflows"),
        (np.tri(3), np.ones(3), ValueError, "Hermitian"),
    ],
)
def test_bad_input(A, b, error, cause):
    with pytest.raises(error, match=cause):
        mt.solve(A, b)


def test_pandas_keeps_its_labels():
    pd = pytest.importorskip("pandas")
    A = pd.DataFrame([[2.0, 1], [1, 3]], index=list("ab"), columns=list("ab"))
    pd.testing.assert_series_equal(mt.solve(A, A["a"]), pd.Series([1.0, 0], A.index, name="a"))
    with pytest.raises(ValueError, match="different labels"):
        mt.solve(A, A["a"][::-1])
    pd.testing.assert_frame_equal(mt.solve(A, A.convert_dtypes()), A * 0 + np.eye(2))


@pytest.mark.parametrize("dtype", ["float64", "float32", "bfloat16"])
def test_a_tensor_gives_a_tensor(dtype):
    torch = pytest.importorskip("torch")
    x = mt.solve(GRID, torch.ones(289, dtype=getattr(torch, dtype), requires_grad=True))
    assert (x.dtype, x.requires_grad) == (torch.float64, False)
    assert residuals(GRID, x.numpy(), np.ones(289)) <= 1e-8
    with pytest.raises(TypeError, match="must be dense"):
        mt.solve(GRID, x.to_sparse())


def test_jax_in_single_precision_is_judged_as_it_is_returned():
    jax = pytest.importorskip("jax")
    b = jax.device_put(np.ones(289, np.float32))
    x = mt.solve(GRID, b, rtol=1e-4)
    assert isinstance(x, jax.Array)
    assert residuals(GRID, np.asarray(x), np.ones(289)) <= 1e-4
    with pytest.warns(mt.ConvergenceWarning, match="library that has double precision"):
        mt.solve(GRID, b)
    np.testing.assert_allclose(mt.solve(GRID / 1e45, b / 1e20, rtol=1e-4), x * 1e25, rtol=1e-3)
    with pytest.warns(mt.ConvergenceWarning, match="underflows float32"):
        mt.solve(GRID * 1e30, b / 1e20, rtol=1e-4)


@pytest.mark.parametrize("method", ["dense Cholesky", ITERATIVE])
def test_a_residual_that_rounds_to_zero_is_not_believed(restrict, method):
    """Refinement can fit the rounding of a small product. The truth is in exact arithmetic."""
    restrict(only=[method])
    rng, exactly, residuals = np.random.default_rng(0), np.vectorize(Fraction), []
    for _ in range(30):
        v = rng.standard_normal(2)
        A = np.outer(v, v) + 1e-11 * np.eye(2)
        with pytest.warns(mt.ConvergenceWarning, match="rounding allows no less"):
            x = mt.solve(A, np.ones(2))
        residuals.append(float(abs(exactly(A) @ exactly(x) - 1).max()))
    assert 1e-8 < np.median(residuals) <= max(residuals) < 1e-3  # one may be smaller by chance


@pytest.mark.parametrize("method", ["sparse Cholesky", ITERATIVE])
@pytest.mark.parametrize("scale", [1e160, 1e200])
def test_a_solution_that_underflows_is_warned_of(backend, restrict, method, scale):
    restrict(only=[method])
    with pytest.warns(mt.ConvergenceWarning, match="underflows float64; multiply b"):
        mt.solve(GRID * scale, np.ones((289, 2)) * [1, 1 / scale], backend=backend)


@pytest.mark.parametrize("method", ["sparse Cholesky", ITERATIVE])
def test_rows_of_any_size_get_their_solution_though_no_residual_can_show_it(restrict, method):
    restrict(only=[method])
    d = np.geomspace(1e-30, 1e30, 289)
    with pytest.warns(mt.ConvergenceWarning, match="rounding allows no less"):
        x = mt.solve(sp.diags_array(d) @ GRID @ sp.diags_array(d), np.ones(289))
    np.testing.assert_allclose(x, np.linalg.solve(GRID.toarray(), 1 / d) / d, rtol=1e-4)


def test_columns_that_stall_after_an_easy_pilot_go_to_a_factor(restrict, monkeypatch):
    monkeypatch.setattr(Solver, "most_steps", 4)
    monkeypatch.setattr(Operator, "batch_columns", lambda *_: 1)
    seen, A = restrict(only=[ITERATIVE, FACTORS[0]]), grid_laplacian(30)
    b = np.ones((900, 2)) * [0, 1]
    assert residuals(A, mt.solve(A, b)[:, 1], b[:, 1]) <= 1e-8
    assert seen.taken == [ITERATIVE, FACTORS[0]]
