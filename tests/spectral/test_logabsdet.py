"""log |det A| against dense algebra and closed forms, by each route."""

import doctest
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from datasets import data_file
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial import KDTree

import mubtrace_gpu as mt
from mubtrace_gpu._backends import resources
from mubtrace_gpu._backends.squares import Square
from mubtrace_gpu._linalg.factor import patterns
from mubtrace_gpu._plan import decide
from mubtrace_gpu._plan.switch import restricted


def neighbours(n, k=6):
    """Row-standardised weights of each random point's k nearest neighbours."""
    points = np.random.default_rng(n).random((n, 2))
    nearest = KDTree(points).query(points, k + 1)[1][:, 1:]
    return sp.csr_array(
        (np.full(n * k, 1 / k), nearest.ravel(), np.arange(0, n * k + 1, k)), (n, n)
    )


def spatial(n, rho):
    return sp.eye_array(n, format="csr") - rho * neighbours(n)


def convection(side, drift=0.3):
    """A grid's convection and diffusion, with its log-determinant from its eigenvalues."""
    T = sp.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(side, side))
    angles = np.arange(1, side + 1) * np.pi / (side + 1)
    values = 2 - 2 * np.sqrt(complex(1 - drift**2)) * np.cos(angles)
    return sp.csr_array(sp.kronsum(T, T)), np.log(abs(np.add.outer(values, values))).sum()


def dense_truth(A):
    A = A.toarray() if sp.issparse(A) else A
    return np.linalg.slogdet(A.astype(np.result_type(A.dtype, float)))[1]


def holds(e, truth):
    rounding = 1e-11 * (1 + abs(truth))
    return e.converged and e.interval[0] - rounding <= truth <= e.interval[1] + rounding


def assert_exact(e, truth):
    assert (e.method, type(e.value)) == ("exact", float)
    assert e.value == pytest.approx(truth, rel=1e-9, abs=1e-8)
    assert holds(e, truth)


N = 60
RNG = np.random.default_rng(0)
G, H = RNG.standard_normal((2, N, N))
K = spatial(N, 0.8).toarray()
ROWS, COLUMNS = 10 ** RNG.uniform(-140, 140, (2, N))
MILD = 10 ** RNG.uniform(-3, 3, (2, N))
SHUFFLE = np.ix_(RNG.permutation(N), RNG.permutation(N))
GROWING = np.eye(N) - np.tri(N, k=-1)  # partial pivoting doubles its last column at each step
GROWING[:, -1] = 1
FORMS = {"dense": np.array, "sparse": sp.csr_array, "operator": aslinearoperator}
KINDS = {
    "gaussian": (G, dense_truth(G)),
    "spatial": (K, dense_truth(K)),
    "scaled": (ROWS[:, None] * K * COLUMNS, dense_truth(K) + np.log([ROWS, COLUMNS]).sum()),
    "shuffled": (K[SHUFFLE], dense_truth(K)),
    "indefinite": (G + G.T, dense_truth(G + G.T)),
    "definite": (K @ K.T, 2 * dense_truth(K)),
    "skew": (G - G.T, dense_truth(G - G.T)),
    "complex": (K + 0.3j * K.T, dense_truth(K + 0.3j * K.T)),
    "single": (K.astype(np.float32), dense_truth(K.astype(np.float32))),
    "integer": (np.rint(3 * G).astype(int), dense_truth(np.rint(3 * G))),
    "growing": (GROWING, (N - 1) * np.log(2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_by_lu(form, backend):
    for A, truth in KINDS.values():
        before = A.copy()
        assert_exact(mt.logabsdet(FORMS[form](A), backend=backend, seed=0), truth)
        assert np.array_equal(A, before)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["shuffled", "complex", "single"])
def test_products_give_one_answer_on_every_backend(kind, form, backend):
    A, truth = KINDS[kind]
    e, reference = (
        mt.logabsdet(FORMS[form](A), samples=24, seed=1, backend=name)
        for name in (backend, "numpy")
    )
    assert (e.samples, e.method[:7]) == (24, "lanczos")
    assert abs(e.value - truth) < 4 * e.stderr < 0.2 * N
    assert e.value == pytest.approx(reference.value, abs=0.01 * e.stderr)


@pytest.mark.parametrize("kind", ["scaled", "indefinite", "definite", "growing"])
@pytest.mark.parametrize("method", ["auto", "plain"])
def test_hard_kinds_by_products(kind, method):
    A, truth = KINDS[kind]
    e = mt.logabsdet(A, method=method, samples=24, seed=2)
    assert e.converged
    assert abs(e.value - truth) < 4 * e.stderr < 0.3 * N


@pytest.mark.parametrize("rho", [0.01, 0.5, 0.99, 1 - 1e-6, -1, 1.5])
def test_nearest_neighbour_weights(rho):
    A = spatial(600, rho)
    e, truth = mt.logabsdet(A, seed=0), dense_truth(A)
    assert holds(e, truth)
    assert e.value == pytest.approx(truth, rel=1e-6)


def test_a_sparse_lu_on_every_backend(backend):
    A, truth = convection(40)
    for phase in 1, np.exp(1j):
        assert_exact(mt.logabsdet(phase * A, rtol=1e-9, backend=backend, seed=0), truth)


def test_a_large_matrix_is_sampled_unless_digits_are_asked_for():
    block = spatial(400, 0.6)
    A, truth = sp.block_diag([block] * 60, "csr"), 60 * dense_truth(block)
    e = mt.logabsdet(A, rtol=0.03, seed=0)
    assert e.method.startswith("lanczos")
    assert abs(e.value - truth) < 4 * e.stderr < 0.1 * abs(truth)
    assert_exact(mt.logabsdet(A, rtol=0, atol=1e-3, seed=0), truth)


def test_the_exact_method_takes_no_products_where_the_default_samples():
    block = spatial(400, 0.6)
    A, truth = sp.block_diag([block] * 60, "csr"), 60 * dense_truth(block)
    for B, times, route in (A, 1, "sparse LU"), (A @ A.T, 2, "Cholesky"):
        with restricted() as seen:
            e = mt.logabsdet(B, method="exact", rtol=0.5)
        assert_exact(e, times * truth)
        assert e.samples == 0
        assert seen.taken[0].endswith(route)
        assert not any(name.startswith("sampling") for name in seen.offered)


@pytest.mark.parametrize("kind", ["spatial", "definite", "indefinite", "complex", "growing"])
def test_the_exact_method_on_every_form(kind, backend):
    A, truth = KINDS[kind]
    no_adjoint = LinearOperator(A.shape, matvec=A.__matmul__, matmat=A.__matmul__, dtype=A.dtype)
    for given_as in A, sp.csr_array(A), no_adjoint:
        assert_exact(mt.logabsdet(given_as, method="exact", backend=backend), truth)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["spatial", "definite"])
def test_the_exact_method_refuses_what_does_not_fit(kind, form, monkeypatch):
    A = FORMS[form](KINDS[kind][0])
    with pytest.raises(ValueError, match="samples=8"):
        mt.logabsdet(A, method="exact", samples=8)
    monkeypatch.setattr(resources, "free_bytes", lambda: 1000)
    with pytest.raises(ValueError, match="fit in the free memory"):
        mt.logabsdet(A, method="exact", backend="numpy")


def test_the_exact_method_pivots_however_long_that_takes(monkeypatch, restrict):
    """The diagonal is too small to pivot on, so the first LU cannot rule out a singular matrix."""
    A = replaced(G, np.diag_indices(N), 1e-30)
    restrict(without=["dense LU"])
    monkeypatch.setattr(decide, "RESCUE", 0)
    assert_exact(mt.logabsdet(sp.csr_array(A), method="exact"), dense_truth(A))
    restrict(only=["sparse LU"])
    with pytest.raises(ValueError, match="more careful one"):
        mt.logabsdet(sp.csr_array(A))


def test_products_that_cannot_tell_name_the_exact_method(only_sampling):
    for method in "auto", "plain":
        with pytest.raises(ValueError, match="method='exact'"):
            mt.logabsdet(SINGULAR["repeated row"], method=method, seed=0)


def test_a_shuffled_grid_is_matched_quickly_and_then_factorised():
    A, truth = convection(150)
    rng = np.random.default_rng(0)
    A = A[rng.permutation(150**2)][:, rng.permutation(150**2)]
    assert_exact(mt.logabsdet(A, seed=0), truth)
    A.data = rng.uniform(1, 2, A.nnz)  # now the largest entries show no way
    assert patterns.essential(Square(patterns._csr(A))).diagonal().all()


def test_few_products_are_spent_before_a_cheap_lu():
    n = 50_000
    A = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n, n))
    e = mt.logabsdet(2 * A, seed=0)
    assert_exact(e, n * np.log(2))
    assert e.matvecs < 200


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_shuffled_triangle_is_exact_however_ill_conditioned(form):
    T = np.triu(np.random.default_rng(1).standard_normal((200, 200)))
    A = T[np.random.default_rng(2).permutation(200)]
    assert_exact(mt.logabsdet(FORMS[form](A)), np.log(abs(T.diagonal())).sum())


@pytest.mark.parametrize("name", ["west0479.mtx", "1138_bus.mtx", "mhd1280b.mtx"])
def test_real_matrices(name):
    A = mt.read_matrix(data_file(name))
    truth = dense_truth(A)
    for B in A, sp.csr_array(A[::-1]):
        e = mt.logabsdet(B, rtol=1e-7, seed=0)
        assert holds(e, truth)
        assert e.value == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(
    ("A", "truth"),
    [
        ([[-2]], np.log(2)),
        ([[1e-310]], np.log(1e-310)),
        ([[3j]], np.log(3)),
        ([[False, True], [True, True]], 0),
        ([[1e308, 1e308], [-1e308, 1e308]], np.log(2) + 2 * np.log(1e308)),
    ],
)
def test_tiny_matrices(A, truth):
    for form in np.array, sp.csr_array:
        assert_exact(mt.logabsdet(form(np.array(A))), truth)


def test_an_operator_needs_its_adjoint_only_for_products():
    forward = LinearOperator(K.shape, matvec=lambda x: K @ x, dtype=float)
    assert_exact(mt.logabsdet(forward), dense_truth(K))
    with pytest.raises(TypeError, match="rmatvec"):
        mt.logabsdet(forward, samples=8)
    both = LinearOperator(K.shape, lambda x: K @ x, lambda x: K.T @ x, dtype=float)
    S = K + K.T - 5 * np.eye(N)
    hermitian = LinearOperator(K.shape, matvec=lambda x: S @ x, dtype=float)
    for operator, A in (both, K), (hermitian, S):
        e = mt.logabsdet(operator, samples=24, seed=0)
        assert abs(e.value - dense_truth(A)) < 4 * e.stderr


def test_a_dask_array_by_either_route():
    A, truth = KINDS["complex"]
    chunked = pytest.importorskip("dask.array").from_array(A, chunks=N // 2)
    assert_exact(mt.logabsdet(chunked), truth)
    e, expected = (mt.logabsdet(B, samples=8, seed=0) for B in (chunked, aslinearoperator(A)))
    assert e.value == pytest.approx(expected.value)


def test_a_wrong_adjoint_is_refused():
    C = K + 0.3j * K.T
    unconjugated = LinearOperator(C.shape, lambda x: C @ x, lambda x: C.T @ x, dtype=complex)
    with pytest.raises(ValueError, match="not the adjoint"):
        mt.logabsdet(unconjugated, samples=8)


def replaced(A, row, values):
    A = A.copy()
    A[row] = values
    return A


MARKOV = spatial(N, 1).toarray()
SINGULAR = {
    "zero": 0 * G,
    "zero column": replaced(G, 7, 0).T,
    "nilpotent": np.triu(G, 1),
    "repeated row": replaced(K, 5, K[9]),
    "combination": replaced(G, 5, 0.3 * G[9] + G[1]),
    "low rank": G[:, 1:] @ H[1:],
    "complex low rank": (G + 1j * H)[:, 1:] @ H[1:],
    "semidefinite": G[:, 1:] @ G[:, 1:].T,
    "odd skew": (G - G.T)[1:, 1:],
    "rho of one": MARKOV,
    "scaled Markov": MILD[0][:, None] * MARKOV * MILD[1],
    "by its pattern": replaced(G, slice(3), np.arange(N) < 2),
    "single low rank": (G[:, 1:] @ H[1:]).astype(np.float32),
    "single Markov": (MILD[0][:, None] * MARKOV * MILD[1]).astype(np.float32),
}


def is_refused(A, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mt.ConvergenceWarning)
        with pytest.raises((ValueError, mt.ConvergenceWarning), match="singular"):
            mt.logabsdet(A, seed=0, **keywords)


@pytest.mark.parametrize("kind", SINGULAR)
def test_a_singular_matrix_gets_no_confident_number(kind):
    for form in FORMS.values():
        is_refused(form(SINGULAR[kind]))
        is_refused(form(SINGULAR[kind]), method="exact")
    is_refused(SINGULAR[kind], samples=8)


def test_singular_matrices_on_every_backend(backend):
    for form in FORMS.values():
        is_refused(form(SINGULAR["repeated row"]), backend=backend)
    is_refused(sp.csr_array(SINGULAR["repeated row"]), backend=backend, method="plain")


def test_one_singular_block_among_many_rows_is_found():
    A = sp.block_diag([spatial(10_000, 0.3), [[1, 2], [3, 6]]], "csr")
    is_refused(A)
    is_refused(aslinearoperator(A), samples=8)


def test_what_single_precision_cannot_tell_is_not_converged():
    A = SINGULAR["single low rank"]
    with pytest.warns(mt.ConvergenceWarning, match="double precision"):
        e = mt.logabsdet(A)
    assert (e.converged, e.interval) == (False, (-np.inf, np.inf))
    assert holds(mt.logabsdet(A.astype(float)), dense_truth(A))


@pytest.mark.parametrize("kind", ["spatial", "indefinite"])
def test_logdet_points_here(kind):
    with pytest.raises(ValueError, match=r"use logabsdet\(\)"):
        mt.logdet(KINDS[kind][0])


def integer_determinant(A):
    """Bareiss's elimination, which never rounds."""
    A, last = [list(map(int, row)) for row in A], 1
    while A:
        A.sort(key=lambda row: not row[0])
        if not (top := A.pop(0))[0]:
            return 0
        A = [[(top[0] * x - r[0] * t) // last for x, t in zip(r, top, strict=True)][1:] for r in A]
        last = top[0]
    return abs(last)


@given(st.integers(1, 12), st.floats(0.2, 1), st.sampled_from(["dense", "sparse"]), st.integers(0))
def test_scaled_integers_against_exact_arithmetic(n, density, form, seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < density)
    rows, columns = rng.integers(-200, 200, (2, n))
    scaled = FORMS[form](np.ldexp(A.astype(float), rows[:, None] + columns))
    if determinant := integer_determinant(A):
        truth = np.log(float(determinant)) + np.log(2) * (rows.sum() + columns.sum())
        assert_exact(mt.logabsdet(scaled), truth)
    else:
        is_refused(scaled)


@given(st.integers(1, 40), st.floats(0.02, 0.2), st.integers(0))
def test_the_matching_is_a_largest_one(n, density, seed):
    rng = np.random.default_rng(seed)
    A = sp.csr_matrix(rng.random((n, n)) * (rng.random((n, n)) < density))
    rows = patterns._matched_rows(patterns._csr(A))
    columns = np.flatnonzero(rows >= 0)
    assert len(set(rows[columns])) == len(columns) == structural_rank(A)
    assert A.toarray()[rows[columns], columns].all()


def test_the_recipe_of_a_spatial_regression():
    page = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text("utf-8")
    page = page.partition("## A spatial regression")[2].partition("\n## ")[0]
    names = {}
    for example in doctest.DocTestParser().get_examples(re.sub("```.*", "", page)):
        exec(example.source, names)
    W, X, y, n = (names[name] for name in "WXyn")
    eigenvalues = np.linalg.eigvals(W.toarray())

    def profile(rho):
        z = y - rho * W @ y
        residual = z - X @ np.linalg.solve(X.T @ X, X.T @ z)
        return np.log(abs(1 - rho * eigenvalues)).sum() - n / 2 * np.log(residual @ residual / n)

    for rho in -0.5, 0.3, 0.99:
        assert names["profile"](rho) == pytest.approx(profile(rho), abs=0.01)
    assert names["fit"].x == pytest.approx(max(np.arange(0, 1, 1e-3), key=profile), abs=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("rho", "form", "keywords"),
    [
        (0.5, "sparse", {"samples": 12}),
        (0.9, "sparse", {"method": "plain", "rtol": 0.2}),
        (0.6j, "operator", {"samples": 12}),
    ],
)
def test_intervals_cover(rho, form, keywords):
    A, runs = spatial(200, rho), 150
    truth, A = dense_truth(A), FORMS[form](A)
    hits = sum(holds(mt.logabsdet(A, seed=seed, **keywords), truth) for seed in range(runs))
    assert hits >= 0.95 * runs - 2.5 * (0.95 * 0.05 * runs) ** 0.5
