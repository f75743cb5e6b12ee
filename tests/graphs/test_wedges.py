"""Wedge sampling, and the choice among the routes to a count."""

import itertools
import math

import igraph
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import covers, dense_triangles, hypercube, random_graph, rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.extension import find_extension
from mubtrace_gpu._backends.native import wedges as native_wedges
from mubtrace_gpu._backends.reference.draws import word
from mubtrace_gpu._backends.reference.wedges import draw_wedges
from mubtrace_gpu._estimators import triangles as routes
from mubtrace_gpu._estimators import wedges as sampling
from mubtrace_gpu._operators import as_arcs


def bipartite(side, extra):
    """Complete, with `extra` disjoint edges within one side: each is in `side` triangles."""
    A = np.kron([[0, 1], [0, 0]], np.ones((side, side), bool))
    A[2 * np.arange(extra), 2 * np.arange(extra) + 1] = 1
    return sp.csr_array(A + A.T)


@pytest.fixture
def nothing_is_instant(monkeypatch):
    """Small graphs are treated as large ones, on which a draw is cheap beside a count."""
    monkeypatch.setattr(routes, "_INSTANT", 0)
    monkeypatch.setattr(routes, "_DRAW", 1)


@given(
    n=st.integers(3, 60),
    density=st.floats(0.05, 1),
    index=st.sampled_from("il"),
    pruned=st.floats(0, 1.5),
)
def test_draws_against_a_list_of_all_wedges(n, density, index, pruned, backend, monkeypatch):
    least = int(pruned * density * n)
    for module in "native.wedges", "reference.wedges", *["cuda.wedges"] * (backend == "cupy"):
        monkeypatch.setattr(f"mubtrace_gpu._backends.{module}.min_pruned_degree", lambda _: least)
    A = random_graph(n, density)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    dense, closed = A.toarray(), []

    def rank(u):
        degree = int(dense[u].sum())
        dropped = max(degree.bit_length() - 4, 0)
        return degree >> dropped << dropped, u

    for u in range(n):
        row = np.flatnonzero(dense[u])
        higher = {v: rank(v) > rank(u) for v in row}
        row = [v for v in row if higher[v] or len(row) < least]
        closed += [dense[a, b] * higher[a] * higher[b] for i, a in enumerate(row) for b in row[:i]]
    assert sum(closed) == dense_triangles(A)
    if closed:
        arcs, chosen = as_arcs(A, backend, pattern=True)
        wedges = chosen.graphs.wedges(chosen.graphs.simple_graph(arcs))
        assert wedges.total == len(closed)
        drawn = [w * len(closed) >> 64 for w in word(7, np.arange(11, 300)).tolist()]
        assert wedges.count_closed(7, 11, 300) == np.array(closed)[drawn].sum()


@given(total=st.integers(1, 2**63 - 1), key=st.integers(0, 2**64 - 1))
def test_draws_among_any_number_of_wedges(total, key):
    truth = [w * total >> 64 for w in word(key, np.arange(20)).tolist()]
    assert draw_wedges(key, np.arange(20), total).tolist() == truth
    if extension := find_extension()[0]:
        extension.draw_wedges(key, 0, total, numbers := np.empty(20, np.int64))
        assert numbers.tolist() == truth


def test_draws_depend_on_the_seed_alone(backend, monkeypatch):
    A, options = rmat(9), {"method": "wedges", "rtol": 0.03, "seed": 5}
    expected = mt.triangles(A, backend="numpy", **options)
    monkeypatch.setattr(sampling, "_BATCH", 1000)
    monkeypatch.setattr(native_wedges, "_BATCH", 300)
    monkeypatch.setenv("MUBTRACE_NUM_THREADS", "3")
    e = mt.triangles(A, backend=backend, **options)
    assert (e.value, e.interval, e.samples) == (expected.value, expected.interval, expected.samples)
    assert (e.method, e.matvecs, e.backend) == ("wedges", 0, backend)
    assert e.value != mt.triangles(A, backend=backend, **options | {"seed": 6}).value


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("A", "budget"),
    [
        (random_graph(80, 0.3), {"samples": 10}),
        (random_graph(80, 0.3), {"rtol": 0.02}),
        (random_graph(80, 0.995), {"samples": 300}),
        (bipartite(40, 1), {"samples": 1000}),
        (bipartite(40, 1), {"rtol": 0.5}),
        (bipartite(40, 1), {"rtol": 0, "atol": 25}),
        (bipartite(40, 0), {"samples": 100}),
    ],
)
def test_coverage(A, budget):
    truth, count = dense_triangles(A), 400
    runs = [mt.triangles(A, method="wedges", seed=seed, **budget) for seed in range(count)]
    assert all(e.converged and e.method == "wedges" for e in runs)
    assert np.mean([covers(e, truth) for e in runs]) >= 0.95 - 3 * (0.0475 / count) ** 0.5
    if "samples" in budget:
        errors = np.array([e.value - truth for e in runs])
        assert abs(errors.mean()) <= 4 * errors.std() / count**0.5
    else:
        rtol, atol = budget["rtol"], budget.get("atol", 0)
        assert all(e._half_width() <= atol + rtol * e.value for e in runs)


def test_no_closed_wedge_is_no_proof_of_none(backend):
    e = mt.triangles(bipartite(60, 1), method="wedges", samples=50, seed=0, backend=backend)
    assert e.value == e.interval[0] == 0 < e.stderr
    assert e.interval[1] > 60


@pytest.mark.parametrize("method", ["auto", "wedges"])
@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.usefixtures("nothing_is_instant")
def test_rare_triangles_are_counted(method, extra, backend):
    e = mt.triangles(bipartite(90, extra), method=method, rtol=1e-3, seed=0, backend=backend)
    assert (e.value, e.method, e.converged) == (90 * extra, "exact", True)


def test_without_wedges_there_is_nothing_to_draw(backend):
    e = mt.triangles(nx.star_graph(9), method="wedges", samples=5, backend=backend)
    assert (e.value, e.method) == (0, "exact")


def test_only_a_limit_that_is_passed_cuts_a_run_short():
    A = random_graph(100, 0.1)
    e = mt.triangles(A, method="wedges", seed=0)
    assert e.converged
    assert e.samples > 100_000
    with pytest.warns(mt.ConvergenceWarning, match="max_samples=100000 was reached"):
        e = mt.triangles(A, method="wedges", max_samples=100_000, seed=0)
    assert (e.converged, e.samples) == (False, 100_000)
    assert abs(e.value - dense_triangles(A)) < 4 * e.stderr


@pytest.mark.large
def test_the_route_of_auto():
    A = rmat(18)
    truth = mt.triangles(A, method="exact").value
    for options, method in [
        ({}, "wedges"),
        ({"probe": "mub"}, "hubs"),
        ({"samples": 20}, "hubs"),
        ({"max_samples": 500}, "hubs"),
        ({"rtol": 3e-3}, "hubs"),
        ({"rtol": 1e-8}, "exact"),
    ]:
        e = mt.triangles(A, seed=0, **options)
        assert (e.method, e.converged) == (method, True)
        assert abs(e.value - truth) <= 4 * e.stderr < 0.021 * truth


def test_hubs_by_name_draws_probes(backend):
    A = random_graph(120, 0.3)
    e = mt.triangles(A, method="hubs", rtol=0.05, seed=0, backend=backend)
    assert (e.method, e.converged) == ("hubs", True)
    assert 0 < abs(e.value - dense_triangles(A)) < 4 * e.stderr


@pytest.mark.large
def test_more_wedges_than_32_bits_number(backend):
    n = 3000
    e = mt.triangles(sp.csr_array(np.ones((n, n), bool)), seed=0, backend=backend)
    assert (e.value, e.method) == (math.comb(n, 3), "wedges")
    assert e.interval[0] < e.interval[1] == e.value


@pytest.mark.parametrize("method", ["auto", "wedges", "hubs", "plain", "exact"])
def test_transitivity(method, backend):
    G = nx.powerlaw_cluster_graph(150, 5, 0.5, seed=0)
    truth = nx.transitivity(G)
    assert truth == pytest.approx(igraph.Graph.from_networkx(G).transitivity_undirected())
    e = mt.transitivity(G, method=method, rtol=0, atol=0.02, seed=0, backend=backend)
    assert e.method == {"auto": "exact"}.get(method, method)
    assert e._half_width() <= 0.02
    assert abs(e.value - truth) <= 4 * e.stderr


@pytest.mark.parametrize(
    ("G", "truth"),
    [(np.zeros((0, 0)), 0), (np.eye(3), 0), ([(0, 1)], 0), (hypercube(3), 0), (np.ones((7, 7)), 1)],
)
def test_transitivity_at_its_ends(G, truth, backend):
    for method, samples in itertools.product(["auto", "wedges"], [None, 40]):
        e = mt.transitivity(G, method=method, samples=samples, seed=0, backend=backend)
        assert type(e.value) is float
        assert covers(e, truth) if samples else e.value == truth


def test_a_plot_of_wedges():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    e = mt.triangles(random_graph(60, 0.3), method="wedges", seed=0)
    ax = e.plot(figure.subplots())
    assert ax.get_xlabel() == "wedges"
    assert ax.lines[0].get_xydata()[-1].tolist() == [e.samples, e.value]


def test_a_wedge_that_does_not_exist_is_refused():
    if "native" not in mt.available_backends():
        pytest.skip("no native backend")
    wedges = get_backend("native").graphs.wedges(as_arcs(1 - np.eye(4), "native", pattern=True)[0])
    wedges.total *= 100
    with pytest.raises(ValueError, match="no such wedge"):
        wedges.count_closed(0, 0, 50)
