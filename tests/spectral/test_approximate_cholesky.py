"""The approximate Cholesky factor against dense algebra, and the functions that it serves."""

import functools
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import grid_graph as grid
from matrices import covers, grid_laplacian, random_graph

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._linalg.preconditioners import ApproximateCholesky, approximate_cholesky

HOSTS = [name for name in mt.available_backends() if name != "cupy"]
each_host = pytest.mark.parametrize("host", HOSTS)
F64 = np.dtype(np.float64)


@pytest.fixture
def forced(restrict):
    return restrict(only=["sampling with approxchol", "conjugate gradients with approxchol"])


def with_hub(W):
    spokes = np.ones((1, W.shape[0]))
    return sp.block_array([[W, spokes.T], [spokes, None]], format="csr")


def weighted(W, decades=0.0, *, signed=False, seed=0):
    upper, rng = sp.triu(W, 1, "csr").astype(float), np.random.default_rng(seed)
    upper.data = 10 ** rng.uniform(-decades, decades, upper.nnz)
    upper.data *= rng.choice([-1, 1], upper.nnz) if signed else 1
    return sp.csr_array(upper + upper.T)


def dominant(W, excess):
    return sp.csr_array(sp.diags_array(abs(W).sum(axis=1) + excess) - W).sorted_indices()


def tie(W):
    return np.eye(1, W.shape[0])[0]


def factor(W, excess, host, key=0, index=np.int32):
    A = dominant(W, excess)
    matrix = Csr(len(excess), A.indptr.astype(index), A.indices.astype(index), A.data)
    return get_backend(host).approximate_cholesky(matrix, excess, key)


def dense(triangle):
    rows, _, factors, indptr, indices, values = triangle
    C = np.zeros((len(rows),) * 2)
    C[rows] = -sp.csr_array((values, indices, indptr), shape=C.shape).toarray()
    C[rows, rows] = 1 / factors
    return C


def product(W, excess, host, key=0):
    C = dense(factor(W, excess, host, key)[0])
    return C @ C.T


# The factor


@pytest.mark.parametrize("signed", [False, True])
def test_the_factors_mean_is_the_matrix(signed):
    W, excess = weighted(random_graph(9, 0.8), 0.5, signed=signed), np.arange(9) % 3 / 2
    draws = np.array([product(W, excess, HOSTS[0], key) for key in range(400)])
    stderr = draws.std(axis=0) / 400**0.5
    assert stderr.max() > 0.01
    assert (abs(draws.mean(axis=0) - dominant(W, excess)) <= 4.5 * stderr + 1e-12).all()


@each_host
def test_a_forest_is_factorised_exactly(host):
    rng, n = np.random.default_rng(0), 200
    parents = (rng.random(n - 1) * np.arange(1, n)).astype(int)
    tree = sp.csr_array((np.ones(n - 1), (parents, np.arange(1, n))), shape=(n, n))
    W = weighted(sp.block_diag([tree, grid(30), sp.csr_array((1, 1))]), 3, signed=True)
    excess = rng.random(W.shape[0])
    A = dominant(W, excess).toarray()
    scales = np.outer(A.diagonal(), A.diagonal()) ** 0.5
    assert abs((product(W, excess, host) - A) / scales).max() < 1e-14


@each_host
def test_a_weak_tie_survives_twelve_orders_of_magnitude(host):
    """The row sums are kept, so 1ᵀCCᵀ1 is the tie, and C⁻ᵀC⁻¹ takes the tie's column to 1."""
    W = weighted(grid(8, 8, 4), 6)
    excess = 1e-9 * tie(W)
    forward, backward = get_backend(host).triangular_solves(F64, *factor(W, excess, host))
    np.testing.assert_allclose(backward(forward(excess[:, None].copy())), 1, rtol=1e-12)


@pytest.mark.skipif(len(HOSTS) < 2, reason="needs the native backend")
@given(
    st.integers(1, 40),
    st.floats(0, 1),
    st.sampled_from([0, 1, 6]),
    st.booleans(),
    st.sampled_from([np.int32, np.int64]),
    st.integers(0, 2**32),
)
def test_both_backends_make_one_factor(n, density, decades, signed, index, seed):
    W = weighted(random_graph(n, density, seed), decades, signed=signed, seed=seed)
    excess = np.random.default_rng(seed).choice([1e-3, 1.0], n)
    (C, transposed), (twin, _) = (factor(W, excess, host, seed, index) for host in HOSTS)
    assert (list(C.rows), list(C.levels)) == (list(twin.rows), list(twin.levels))
    np.testing.assert_allclose(dense(C), dense(twin), rtol=1e-9)
    np.testing.assert_array_equal(dense(transposed), dense(C).T)


@each_host
@pytest.mark.parametrize(("dtype", "columns"), [("f8", 1), ("f8", 47), ("f4", 16)])
def test_the_solves_are_those_of_the_dense_factor(host, dtype, columns):
    W = weighted(with_hub(grid(12, 12)), 1, signed=True)
    triangles = factor(W, tie(W), host)
    X = np.random.default_rng(0).standard_normal((W.shape[0], columns)).astype(dtype)
    given, solves = X.copy(), get_backend(host).triangular_solves(X.dtype, *triangles)
    for triangle, solve in zip(triangles, solves, strict=True):
        np.testing.assert_allclose(
            dense(triangle) @ solve(X), given, atol=200 * np.finfo(dtype).eps
        )
    np.testing.assert_array_equal(X, given)


@pytest.mark.skipif(len(HOSTS) < 2, reason="needs the native backend")
def test_threads_change_no_bit_of_a_solve(monkeypatch):
    W, found = with_hub(grid(20, 20, 20)), []
    X = np.random.default_rng(0).standard_normal((W.shape[0], 32))
    for host, threads in ("numpy", 1), ("native", 1), ("native", 5):
        monkeypatch.setenv("MUBTRACE_NUM_THREADS", str(threads))
        forward, backward = get_backend(host).triangular_solves(F64, *factor(W, tie(W), host))
        found.append(backward(forward(X)))
    np.testing.assert_array_equal(found[1], found[2])
    np.testing.assert_allclose(found[0], found[1], atol=1e-11 * abs(found[0]).max())


GRAPHS = {
    "grid": lambda: grid(7, 7, 7),
    "wide weights": lambda: weighted(grid(7, 7, 7), 3),
    "signed": lambda: weighted(grid(18, 18), 1, signed=True),
    "hub": lambda: with_hub(grid(18, 18)),
    "clique": lambda: random_graph(150, 1),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_condition_number_is_small_and_the_norm_is_bounded(name, forced, monkeypatch):
    W, built, build = GRAPHS[name](), [], ApproximateCholesky.build
    monkeypatch.setattr(
        ApproximateCholesky, "build", lambda *given: built.append(build(*given)) or built[-1]
    )
    A = dominant(W, tie(W))
    mt.solve(A, tie(W))
    G = pickle.loads(pickle.dumps(built[0].G))
    inverse = np.linalg.inv(dense(G.C))
    assert np.linalg.cond(inverse @ A @ inverse.T) < 12
    assert np.linalg.norm(inverse, 2) <= G.norm
    assert G.log_determinant == pytest.approx(np.linalg.slogdet(inverse)[1])
    assert len(G.C.values) < 3 * W.nnz / 2


# The functions


def calls(A):
    """Return each function of A that the preconditioner serves, with its true value."""
    Z, groups = np.linalg.inv(A.toarray().astype(float)), np.arange(A.shape[0]) % 2
    B = sp.diags_array(1.0 + groups).tocsr()
    return [
        (functools.partial(mt.logdet, A), -np.linalg.slogdet(Z)[1]),
        (functools.partial(mt.trace_inverse, A), Z.trace()),
        (functools.partial(mt.trace_inverse, A, B=B), (Z @ B).trace()),
        (functools.partial(mt.trace_inverse, A, groups=groups), np.bincount(groups, Z.diagonal())),
        (functools.partial(mt.diagonal_inverse, A), Z.diagonal()),
    ]


def graph_calls(W):
    L = dominant(W, 0).toarray()
    roots = L.diagonal() ** -0.5
    values, normalised = (np.linalg.eigvalsh(each)[1:] for each in (L, roots * L * roots[:, None]))
    truths = {
        mt.kirchhoff_index: len(L) * (1 / values).sum(),
        mt.kemeny_constant: (1 / normalised).sum(),
        mt.log_spanning_trees: np.log(values).sum() - math.log(len(L)),
    }
    return [(functools.partial(f, W, weight=True), truth) for f, truth in truths.items()]


def test_every_function_has_it_and_all_backends_agree(backend, forced):
    W = weighted(grid(8, 8), 1, signed=True)
    A = dominant(W, tie(W))
    for call, truth in calls(A) + graph_calls(abs(W)):
        e, twin = (call(samples=16, seed=0, backend=each) for each in (backend, HOSTS[0]))
        assert "approxchol" in e.method
        np.testing.assert_allclose(e.value, twin.value, rtol=1e-8)
        assert (abs(e.value - truth) <= 3 * (e.interval[1] - e.value)).all()
        assert np.median((e.interval[1] - e.value) / truth) < 0.5
    b = np.arange(128.0).reshape(64, 2)
    assert np.linalg.norm(A @ mt.solve(A, b, backend=backend) - b) <= 1e-8 * np.linalg.norm(b)
    assert forced.taken[-1] == "conjugate gradients with approxchol"


@pytest.mark.parametrize("unit", [1e-280, 1e280])
def test_the_units_of_the_matrix_do_not_matter(unit, forced):
    A, options = grid_laplacian(8), {"samples": 16, "seed": 0}
    e, scaled = (mt.trace_inverse(each, **options) for each in (A, unit * A))
    np.testing.assert_allclose(np.multiply(scaled.interval, unit), e.interval, rtol=1e-9)


def test_a_single_precision_laplacian_is_dominant_enough(forced):
    W = weighted(grid(12, 12), 1)
    A = dominant(W, tie(W)).astype(np.float32)
    assert (A.astype(float).sum(axis=1) < 0).any()
    e = mt.trace_inverse(A, seed=0)
    assert "approxchol" in e.method
    assert abs(e.value - calls(A)[1][1]) <= 2 * (e.interval[1] - e.value)


def test_it_is_offered_to_dominant_real_matrices_alone(restrict):
    A, phases = grid_laplacian(8), sp.diags_array(np.exp(1j * np.arange(64)))
    for matrix in A, A @ A, phases @ A @ phases.conj(), A.toarray():
        seen = restrict()
        mt.logdet(matrix)
        assert ("sampling with approxchol" in seen.offered) == (matrix is A)


def test_a_diagonal_samples_only_what_a_jacobi_step_leaves(forced):
    """With 64 real columns, squares of the whole would have a relative error of √(2/64) = 0.18."""
    W = random_graph(200, 0.1)
    A = dominant(W, 1)
    e = mt.diagonal_inverse(A, samples=64, probe="rademacher", seed=0)
    assert np.sqrt(np.mean((e.value / np.linalg.inv(A.toarray()).diagonal() - 1) ** 2)) < 0.04


@pytest.mark.parametrize("ring", [False, True])
def test_an_exact_factor_gives_an_interval_from_few_equal_samples(ring, forced):
    W = grid(600).tolil()
    W[0, -1] = W[-1, 0] = ring
    A = dominant(sp.csr_array(W), 1e-3 * tie(W))
    e = mt.logdet(A, samples=8, seed=0)
    # The tie times the number of spanning trees is the determinant.
    assert covers(e, math.log(1e-3 * (600 if ring else 1)))
    assert e.interval[1] - e.interval[0] < 1e-3


def test_a_singular_component_is_refused(forced):
    A = sp.block_diag([grid_laplacian(6), dominant(grid(6, 6), 0)])
    with pytest.raises(ValueError, match=r"singular|definite"):
        mt.logdet(A, seed=0)


def two_cliques(size):
    """Two cliques with weights of 1e6, and between their first nodes an edge of 1e-6."""
    W = sp.block_diag([1e6 * (1 - np.eye(size))] * 2, "lil")
    W[0, size] = W[size, 0] = 1e-6
    return sp.csr_array(W)


def test_a_bridge_that_the_diagonal_has_lost_is_sampled(backend, forced):
    """Cayley's formula counts each clique's trees, and its resistances are 2 / (size·weight)."""
    size, options = 40, {"weight": True, "seed": 0, "backend": backend}
    trees = 2 * ((size - 2) * math.log(size) + (size - 1) * math.log(1e6)) + math.log(1e-6)
    e = mt.log_spanning_trees(two_cliques(size), rtol=0, atol=0.3, **options)
    assert abs(e.value - trees) < 0.6
    e = mt.kirchhoff_index(two_cliques(size), rtol=1e-3, **options)
    assert e.value == pytest.approx(size**2 * 1e6, rel=2e-3)
    assert forced.taken == ["sampling with approxchol"] * 2


def test_where_rounding_hides_its_spectrum_another_method_answers(restrict, monkeypatch):
    monkeypatch.setattr(ApproximateCholesky, "setup_cost", lambda *_: -1e9)  # so it is tried first
    monkeypatch.setattr(approximate_cholesky, "_SOLVE_ERROR", 1.0)
    A, seen = grid_laplacian(20), restrict(only=["sampling with approxchol", "sampling"])
    e = mt.logdet(A, seed=0)
    assert seen.taken == ["sampling"]
    assert e.value == pytest.approx(np.linalg.slogdet(A.toarray())[1], rel=0.02)


def test_the_plan_builds_it_only_where_it_repays(only_sampling):
    W = weighted(grid(16, 16, 16), 3)
    assert "approxchol" in mt.kirchhoff_index(W, weight=True, rtol=0.05, seed=0).method
    A = dominant(grid(16, 16, 16), 0.1)  # whose control variates are worth more than its steps
    assert "controls" in mt.logdet(A, samples=64, seed=0).method
    assert "approxchol" not in mt.trace_inverse(dominant(grid(16, 16, 16), 1), seed=0).method


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["wide weights", "signed", "hub"])
def test_intervals_cover(name, forced):
    """At a true rate of 95%, the share of 200 intervals has a standard deviation of 1.5 points."""
    W = GRAPHS[name]()
    cases = calls(dominant(W, tie(W))) + graph_calls(abs(W))
    shares = [
        np.mean([covers(call(samples=32, seed=seed), truth).mean() for seed in range(25)])
        for call, truth in cases
    ]
    assert np.mean(shares) >= 0.91
    assert min(shares) >= 0.8


def test_a_fixed_sample_count_keeps_the_controls_on_a_random_graph():
    """With the preconditioner, the same probes give an interval 80 times as wide."""
    n, rng = 8000, np.random.default_rng(1)
    arcs = sp.coo_array((np.ones(30_000), rng.integers(n, size=(2, 30_000))), shape=(n, n))
    upper = sp.triu(arcs + arcs.T, 1) + sp.eye_array(n, k=1)
    W = sp.csr_array(upper + upper.T)
    found = mt.trace_inverse(sp.diags_array(W.sum(axis=1) + 1e-3) - W, samples=32, seed=0)
    assert "controls" in found.method
    assert found.stderr < 1e-4 * found.value
