"""Exact answers for weights that span twelve orders of magnitude, against rational arithmetic."""

import functools
import itertools
import math
import signal
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from signals import stopped_by

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.reference import multifrontal

HOSTS = [name for name in mt.available_backends() if name != "cupy"]
each_host = pytest.mark.parametrize("host", HOSTS)
SELECTION, SUBSTITUTION = "sparse Cholesky", "substitution with sparse Cholesky"
rational = np.vectorize(Fraction, otypes=[object])


def path(n):
    return sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)


def grid(*sides):
    return functools.reduce(sp.kronsum, map(path, sides))


def weighted(A, seed=0, decades=6):
    upper = sp.triu(A, 1, "csr").astype(float)
    upper.data = 10 ** np.random.default_rng(seed).uniform(-decades, decades, upper.nnz)
    return sp.csr_array(upper + upper.T)


def bridged(sizes, weights):
    """Two cliques, whose last and first nodes are joined by an edge of 1e-6."""
    cliques = (weight * (1 - np.eye(size)) for size, weight in zip(sizes, weights, strict=True))
    W, bridge = sp.block_diag(list(cliques), "csr"), ([1e-6], ([sizes[0] - 1], [sizes[0]]))
    bridge = sp.csr_array(bridge, W.shape)
    return sp.csr_array(W + bridge + bridge.T)


def laplacian(W):
    return sp.csr_array(sp.diags_array(W.sum(axis=1)) - W)


def inverse_and_determinant(W, added):
    """Invert W's Laplacian plus `added` in rational arithmetic, by Gauss and Jordan."""
    n, W = W.shape[0], rational(W.toarray())
    rows, pivots = np.hstack([np.diag(W.sum(axis=1)) - W + added, rational(np.eye(n))]), []
    for j in range(n):
        pivots.append(rows[j, j])
        row = rows[j] / pivots[-1]
        rows -= np.outer(rows[:, j], row)
        rows[j] = row
    return rows[:, n:], math.prod(pivots)


def resistances(Z):
    return Z.diagonal()[:, None] + Z.diagonal() - 2 * Z


def elimination(W, host):
    """The plan for a matrix with this graph's pattern, and a diagonal that must not be read."""
    A = sp.csr_array(sp.eye_array(W.shape[0]) - W).sorted_indices()
    entries = get_backend(host).entries(Csr(A.shape[0], A.indptr, A.indices, A.data))
    return entries.elimination(entries.fill(np.inf, np.inf, np.inf))


def check(estimate, truth, widest=1e-7):
    """The answer is exact, right to ten digits in every entry, and within its narrow interval."""
    truth, (low, high) = np.asarray(truth, float), estimate.interval
    assert (estimate.method, estimate.converged) == ("exact", True)
    np.testing.assert_allclose(estimate.value, truth, rtol=1e-10)
    assert np.all(abs(estimate.value - truth) <= np.maximum(high - low, 2e-12 * abs(truth)) / 2)
    assert np.all(high - low <= widest * abs(truth))


GRAPHS = {
    "ladder": weighted(grid(2, 6)),
    "heavy clusters": bridged((7, 5), (1e6 * np.pi, 1e6 / 3)),
    "mild": weighted(grid(3, 4), decades=1),
}


@functools.cache
def pseudo_inverse_and_trees(name):
    n = GRAPHS[name].shape[0]
    Z, determinant = inverse_and_determinant(GRAPHS[name], Fraction(1, n))
    return Z - Fraction(1, n), determinant / n


@each_host
@given(n=st.integers(1, 8), density=st.floats(0, 1), seed=st.integers(0, 2**32 - 1))
def test_a_factor_with_any_ties_to_the_ground(host, n, density, seed):
    rng = np.random.default_rng(seed)
    W = weighted(sp.csr_array(rng.random((n, n)) < density), seed)
    ties = 10 ** rng.uniform(-6, 6, n)
    _, roots = np.unique(sp.csgraph.connected_components(W)[1], return_index=True)
    ties[np.setdiff1d(np.flatnonzero(rng.random(n) < 0.7), roots)] = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multifrontal, "_NARROWEST", 1 + seed % 4)
        factor = elimination(W, host).factorise(ties)
    Z, determinant = inverse_and_determinant(W, np.diag(rational(ties)))
    R, pairs = resistances(Z).astype(float), np.triu_indices(n, 1)
    assert factor.pivots.prod() == pytest.approx(float(determinant), rel=1e-13, abs=0)
    np.testing.assert_allclose(factor.solve(np.eye(n)), Z.astype(float), rtol=1e-13)
    np.testing.assert_allclose(factor.inverse_diagonal(), Z.diagonal().astype(float), rtol=1e-13)
    np.testing.assert_allclose(factor.selected_resistances(*W.nonzero()), R[W.nonzero()], 1e-13)
    np.testing.assert_allclose(factor.substituted_pairs(*pairs)[0], R[pairs], rtol=1e-13)


@each_host
def test_a_component_without_a_tie_has_no_factor(host):
    assert elimination(sp.block_diag([path(3), path(2)]), host).factorise(np.eye(5)[0]) is None


@pytest.mark.parametrize("name", GRAPHS)
def test_every_function(name, backend):
    W, (Z, trees) = GRAPHS[name], pseudo_inverse_and_trees(name)
    R, degrees = resistances(Z), rational(W.toarray()).sum(axis=1)
    given, pairs = {"weight": True, "backend": backend}, np.triu_indices(len(Z), 1)
    edges = mt.effective_resistance(W, **given)
    check(edges, R[tuple(edges.labels.T)])
    check(mt.effective_resistance(W, np.transpose(pairs), **given), R[pairs])
    check(mt.electrical_closeness(W, **given), 1 / R.sum(axis=1))
    check(mt.kirchhoff_index(W, **given), R.sum() / 2)
    check(mt.kemeny_constant(W, **given), degrees @ R @ degrees / (2 * degrees.sum()))
    check(mt.log_spanning_trees(W, **given), math.log(trees))
    check(mt.diagonal_inverse(laplacian(W), pseudo=True, backend=backend), Z.diagonal())


@each_host
@pytest.mark.parametrize("method", [SELECTION, SUBSTITUTION])
def test_both_routes_to_pairs(method, host, restrict):
    R, seen = resistances(pseudo_inverse_and_trees("ladder")[0]), restrict(only=[method])
    pairs = np.array(list(itertools.combinations(range(12), 2)))[::3]
    estimate = mt.effective_resistance(GRAPHS["ladder"], pairs, weight=True, backend=host)
    check(estimate, R[tuple(pairs.T)])
    assert seen.taken == [method]


@each_host
def test_the_bound_on_a_substitution_shows_what_sixty_orders_of_magnitude_lose(host, restrict):
    W, pairs = weighted(grid(3, 4), 1, decades=30), np.triu_indices(12, 1)
    R = resistances(inverse_and_determinant(W, 1)[0])[pairs].astype(float)
    seen = restrict(only=[SUBSTITUTION])
    low, high = mt.effective_resistance(
        W, np.transpose(pairs), weight=True, atol=1e300, backend=host
    ).interval
    assert np.all((low <= R * (1 + 1e-12)) & (R <= high * (1 + 1e-12)))
    assert np.any(high > 1.001 * R)
    assert set(seen.taken) == {SUBSTITUTION}


@pytest.mark.filterwarnings("ignore:.*rounding allows no less")
@pytest.mark.parametrize("name", GRAPHS)
def test_a_solution_is_accurate_beside_its_largest_entry(name, backend):
    """The currents go through one edge, come from a product, and are random."""
    W, Z = GRAPHS[name], pseudo_inverse_and_trees(name)[0]
    (u, v), x = sp.triu(W).nonzero(), np.random.default_rng(0).standard_normal(len(Z))
    B = np.c_[0.3 * (np.eye(len(Z))[:, u] - np.eye(len(Z))[:, v]), laplacian(W) @ x, x]
    X, truth = mt.solve(laplacian(W), B, pseudo=True, backend=backend), Z @ rational(B)
    assert np.all(abs(X - truth).max(axis=0) <= 1e-9 * abs(truth).max(axis=0))


def test_a_dense_factor_gives_way_only_if_it_loses_digits(restrict):
    for name, taken in ("mild", []), ("heavy clusters", [SELECTION]):
        seen = restrict(without=["band Cholesky"])
        mt.kirchhoff_index(GRAPHS[name], weight=True)
        assert seen.taken == ["dense Cholesky", *taken]


@pytest.mark.long
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_a_factor_answers_where_a_pilot_finds_the_graph_disconnected(dtype, restrict):
    """Two copies of a graph have its trees twice over, times the weight of their bridge."""
    n, rng = 2500, np.random.default_rng(0)
    half = sp.csr_array((np.ones(5 * n), tuple(rng.integers(n, size=(2, 5 * n)))), (n, n))
    half = 1e6 * weighted(half + half.T + path(n), decades=0)
    W = sp.block_diag([half, half], "csr") + sp.csr_array(
        ([1e-6] * 2, ([0, n], [n, 0])), (2 * n,) * 2
    )
    truth = 2 * np.linalg.slogdet(laplacian(half).toarray()[1:, 1:])[1] + math.log(1e-6)
    given = {"weight": True, "seed": 0, "dtype": dtype}
    check(mt.log_spanning_trees(W, **given), truth)
    restrict(without=[SELECTION])
    with pytest.raises(ValueError, match="tied to the rest too weakly"):
        mt.log_spanning_trees(W, **given)


@each_host
def test_a_ground_far_from_most_nodes_is_moved(host):
    """The first ground is in the heavy pair, so the clique's entries cancel 5,000-fold."""
    m, weak, strong = 150, Fraction(1e-6), Fraction(1e6)
    # The sums of the resistances from a node to the clique, and to the pair.
    inner = [2 * Fraction(m - 1, m) + 2 * (Fraction(2, m) + 1 / weak) + 1 / strong] * (m - 1)
    near = 2 * Fraction(m - 1, m) + m / weak + 1 / strong
    sums = np.array([*inner, inner[0] - Fraction(4, m), near, near + m / strong])
    L = sp.block_diag([laplacian(bridged((m, 2), (1, 1e6))), [[0]], laplacian(path(2))], "csr")
    estimate = mt.diagonal_inverse(L, pseudo=True, method="exact", backend=host)
    check(estimate, [*(sums - sums.sum() / (2 * (m + 2))) / (m + 2), 0, 0.25, 0.25], widest=1e-9)


@each_host
@pytest.mark.parametrize("n", [2000, pytest.param(100_000, marks=pytest.mark.long)])
def test_a_cycle_has_its_closed_forms(n, host):
    r, nodes = 10 ** np.random.default_rng(n).uniform(-6, 6, n), np.arange(n)
    W = sp.csr_array((1 / r, (nodes, (nodes + 1) % n)), (n, n))
    W, total = W + W.T, math.fsum(r)
    given = {"weight": True, "method": "exact", "backend": host}
    edges = mt.effective_resistance(W, np.c_[nodes, (nodes + 1) % n], **given)
    check(edges, r * (total - r) / total)
    check(mt.log_spanning_trees(W, **given), math.log(total) - math.fsum(np.log(r)))
    starts = nodes[:: n // 20]
    arcs = np.array([math.fsum(r[start : start + 3]) for start in starts])
    pairs = mt.effective_resistance(W, np.c_[starts, starts + 3], **given)
    check(pairs, arcs * (1 - arcs / total), widest=1e-5)


@each_host
@pytest.mark.parametrize("n", [2000, pytest.param(100_000, marks=pytest.mark.long)])
def test_a_tree_has_its_closed_forms(n, host):
    rng, children = np.random.default_rng(n), np.arange(1, n)
    parents, w = (children - rng.integers(1, 9, n - 1)).clip(0), 10 ** rng.uniform(-6, 6, n - 1)
    W, below = sp.csr_array((w, (children, parents)), (n, n)), np.ones(n)
    for child in children[::-1]:
        below[parents[child - 1]] += below[child]
    index = mt.kirchhoff_index(W + W.T, weight=True, method="exact", backend=host)
    check(index, math.fsum(below[1:] * (n - below[1:]) / w))


@pytest.mark.long
@pytest.mark.skipif("native" not in HOSTS, reason="the factor is compiled")
def test_panels_in_slices_meet_fosters_theorem_and_the_reference(monkeypatch):
    """The last 1,100 rows of this factor are dense, and the first ones are subtrees."""
    n, rng = 2500, np.random.default_rng(0)
    links = sp.csr_array((np.ones(6 * n), tuple(rng.integers(n, size=(2, 6 * n)))), (n, n))
    W, ties, results = weighted(links + links.T + path(n)), np.eye(1, n)[0], []
    u, v = sp.triu(W).nonzero()
    for host, threads in ("numpy", 1), ("native", 1), ("native", 5):
        monkeypatch.setattr(
            "mubtrace_gpu._backends.native.factors.thread_count", lambda t=threads: t
        )
        plan = elimination(W, host)
        factor = plan.factorise(ties)
        R, some = factor.selected_resistances(u, v), factor.substituted_pairs(u[::50], v[::50])[0]
        assert plan.column_lengths().max() > 1024
        assert W[u, v] @ R == pytest.approx(n - 1, rel=1e-13)
        np.testing.assert_allclose(some, R[::50], rtol=1e-12)
        results.append(np.r_[R, some, factor.inverse_diagonal()])
    np.testing.assert_allclose(results[1], results[0], rtol=1e-12)
    np.testing.assert_array_equal(results[1], results[2])


@pytest.mark.skipif("native" not in HOSTS, reason="the factor is compiled")
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no interval timer")
def test_a_signal_stops_a_substitution():
    """These pairs would take seconds."""
    factor = elimination(grid(16, 16, 16), "native").factorise(np.eye(1, 4096)[0])
    ends = np.random.default_rng(0).integers(4096, size=(2, 500_000), dtype=np.intc)
    sums = np.full(ends.shape, np.nan)

    def substitute():
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        factor._layout.substitute_pairs(factor._blas, factor._panels, *ends, *sums, 1)

    with stopped_by(signal.SIGVTALRM):
        substitute()
    assert np.isnan(sums).any()


@pytest.mark.parametrize("W", [grid(9, 9, 9), path(1500)])
def test_the_reference_keeps_within_its_quoted_memory(W):
    plan, (u, v) = elimination(W, "numpy"), W.nonzero()
    tracemalloc.start()
    try:
        factor = plan.factorise(np.eye(1, W.shape[0])[0])
        factor.selected_resistances(u, v)
        factor.substituted_pairs(u[:100], v[:100])
        assert tracemalloc.get_traced_memory()[1] <= plan.inverse_bytes + plan.laplacian_bytes
    finally:
        tracemalloc.stop()
