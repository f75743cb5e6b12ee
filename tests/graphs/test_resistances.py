"""Resistances, closeness and Kemeny's constant, against dense algebra and closed forms."""

import functools
import itertools
import json
import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs.electrical import FACTORS, FAMILIES, adjacency, held, resistances
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._linalg.chebyshev import InverseRoot

PAIRS = np.random.default_rng(0).integers(64, size=(100, 2))
# Each has its call, and its truth from the adjacency matrix and all resistances.
QUANTITIES = {
    "edges": (mt.effective_resistance, lambda A, R: R[sp.triu(A, format="csr").nonzero()]),
    "pairs": (
        functools.partial(mt.effective_resistance, pairs=PAIRS),
        lambda A, R: R[tuple(PAIRS.T)],
    ),
    "closeness": (mt.electrical_closeness, lambda A, R: 1 / R.sum(axis=1)),
    "kemeny": (mt.kemeny_constant, lambda A, R: A.sum(axis=0) @ R @ A.sum(axis=0) / A.sum() / 2),
}


@functools.cache
def case(family, quantity):
    A, (call, truth) = FAMILIES[family](), QUANTITIES[quantity]
    return functools.partial(call, A, weight=True), truth(A, resistances(A))


@given(
    weights=st.dictionaries(
        st.sampled_from(list(itertools.combinations(range(7), 2))),
        st.sampled_from([0, 1e-2, 0.5, 1, 40]),
        max_size=10,
    )
)
def test_any_small_graph(weights, backend):
    G = nx.empty_graph(7)
    G.add_weighted_edges_from((u, v, w) for (u, v), w in weights.items())
    A, pairs = nx.to_scipy_sparse_array(G).astype(float), list(np.ndindex(7, 7))
    R, found = resistances(A), mt.effective_resistance(G, pairs, weight=True, backend=backend)
    assert_allclose(found.value, R.ravel(), rtol=1e-9)
    assert (found.method, found.labels.tolist()) == ("exact", list(map(list, pairs)))
    edges = mt.effective_resistance(G, weight=True, backend=backend)
    assert edges.labels.tolist() == sorted(list(edge) for edge, w in weights.items() if w)
    assert_allclose(edges.value, R[tuple(edges.labels.T)], rtol=1e-9)


def test_closed_forms(backend):
    n, steps = 40, np.arange(40)
    cycle, clique = nx.cycle_graph(n), nx.complete_graph(n)
    found = mt.effective_resistance(cycle, np.c_[0 * steps, steps], backend=backend)
    assert_allclose(found.value, steps * (n - steps) / n)
    assert_allclose(mt.effective_resistance(clique, backend=backend).value, 2 / n)
    assert_allclose(mt.electrical_closeness(cycle, backend=backend).value, 6 / (n * n - 1))
    assert mt.kemeny_constant(cycle, backend=backend).value == pytest.approx((n * n - 1) / 6)
    assert mt.kemeny_constant(nx.star_graph(n), backend=backend).value == pytest.approx(n - 0.5)


def test_a_view_of_edges_gives_pairs_in_its_order():
    G = nx.Graph([("c", "d"), ("a", "b"), ("b", "c"), ("c", "a")])
    found = mt.effective_resistance(G, G.edges)
    assert found.labels.tolist() == list(map(list, G.edges))
    assert_allclose(found.value, [1, 2 / 3, 2 / 3, 2 / 3])


@pytest.mark.parametrize("weight", [False, "weight"])
def test_networkx_agrees(weight):
    G, theirs = nx.les_miserables_graph(), weight or None
    found = mt.electrical_closeness(G, weight=weight)
    expected = nx.current_flow_closeness_centrality(G, weight=theirs)
    assert dict(zip(found.labels, found.value, strict=True)) == pytest.approx(expected)
    kemeny = nx.kemeny_constant(G, weight=theirs)
    assert mt.kemeny_constant(G, weight=weight).value == pytest.approx(kemeny)
    pair = "Myriel", "Cosette"
    distance = nx.resistance_distance(G, *pair, weight=theirs, invert_weight=False)
    assert mt.effective_resistance(G, [pair], weight=weight).value == pytest.approx([distance])


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_every_backend_samples_the_same(backend, quantity):
    call, truth = case("power law", quantity)
    found, expected = (call(samples=8, seed=3, backend=each) for each in (backend, "numpy"))
    assert (found.method, found.samples) == (expected.method, 8)
    assert_allclose(found.value, expected.value, rtol=1e-7)
    assert held(found, truth) > 0.9


@pytest.mark.parametrize("quantity", ["edges", "pairs", "closeness"])
@pytest.mark.parametrize("tolerance", [{"rtol": 0.15}, {"rtol": 0, "atol": 1e-3}])
def test_each_entry_meets_the_tolerance(restrict, quantity, tolerance):
    restrict(without=FACTORS)
    call, truth = case("weighted", quantity)
    found = call(seed=0, **tolerance)
    allowed = tolerance.get("atol", 0) + tolerance["rtol"] * found.value
    assert found.converged
    assert (abs(np.array(found.interval) - found.value) <= allowed).all()
    assert held(found, truth) > 0.9


def test_a_few_pairs_are_solved_for_without_probes(restrict, backend):
    restrict(without=FACTORS)
    A = FAMILIES["hub"]()
    found = mt.effective_resistance(A, PAIRS[:5], rtol=1e-6, backend=backend)
    assert (found.samples, found.converged, found.method.endswith("solves")) == (0, True, True)
    assert_allclose(found.value, resistances(A)[tuple(PAIRS[:5].T)], rtol=1e-6)


@pytest.mark.parametrize("options", [{"method": "exact"}, {"samples": 64}])
def test_fosters_theorem(options):
    """Plain samples sum to a χ² of n − 3 degrees of freedom, and 128 of those vary by 0.5%."""
    A = sp.block_diag([FAMILIES["weighted"](), sp.csr_array((1, 1)), FAMILIES["grid"]()], "csr")
    found = mt.effective_resistance(A, weight=True, seed=0, **options)
    total = found.value @ np.ravel(A[tuple(found.labels.T)])
    assert total == pytest.approx(A.shape[0] - 3, rel=0.025 if found.samples else 1e-10)


def test_no_sampled_resistance_is_impossible():
    A = FAMILIES["tree"]()
    found, degrees = mt.effective_resistance(A, samples=8, seed=0), A.sum(axis=1)
    least = degrees[found.labels].min(axis=1)
    assert ((1 / least <= found.value) & (found.value <= 1)).all()
    assert_allclose(found.interval[0][least == 1], 1)


def test_an_edge_of_a_cycle_never_passes_for_a_bridge():
    found = mt.effective_resistance(nx.cycle_graph(100), samples=8, seed=15)
    assert (found.value == 1).any()
    assert (found.interval[0] < 0.99).all()
    assert found.stderr.all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("quantity", ["edges", "closeness", "kemeny"])
def test_the_weights_unit_does_not_matter(quantity, scale):
    A, call = FAMILIES["regular"](), QUANTITIES[quantity][0]
    factor = {"edges": 1 / scale, "closeness": scale, "kemeny": 1}[quantity]
    for options in {"method": "exact"}, {"samples": 8, "seed": 0, "method": "plain"}:
        expected = call(A, weight=True, **options).value * factor
        assert_allclose(call(A * scale, weight=True, **options).value, expected, rtol=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("family", FAMILIES)
def test_coverage(restrict, family, quantity):
    """Entries may all move together, so the mean over the seeds is allowed three of its errors."""
    restrict(without=FACTORS)
    call, truth = case(family, quantity)
    for seeds, options in (40, {"samples": 8}), (4, {"rtol": 0.2}):
        shares = [held(call(seed=seed, **options), truth) for seed in range(seeds)]
        assert np.mean(shares) + 3 * np.std(shares) / seeds**0.5 >= 0.95
        least = 0.95 - 3 * (0.95 * 0.05 / seeds) ** 0.5 if quantity == "kemeny" else 0.93
        assert np.mean(shares) >= least  # for a single number, the hits are binomial


@pytest.mark.statistical
@pytest.mark.parametrize("probe", ["mub", "mub-complete", "rademacher", "gaussian"])
@pytest.mark.parametrize("method", ["auto", "plain"])
def test_coverage_for_each_kind_of_probe(probe, method):
    """A hypercube's eigenvectors are vectors of the bases. 40 × 100 pairs vary by under 0.7%."""
    call, truth = case("hypercube", "pairs")
    runs = (call(samples=12, probe=probe, method=method, seed=seed) for seed in range(40))
    assert np.mean([held(run, truth) for run in runs]) >= 0.93


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"samples": 2}, "draw at least 6"), ({"samples": 40, "probe": "unit"}, "unit probes")],
)
def test_probes_that_support_no_interval(options, cause):
    with pytest.warns(mt.ConvergenceWarning, match=cause):
        found = mt.effective_resistance(FAMILIES["grid"](), seed=0, **options)
    assert not found.converged
    assert np.isinf(found.interval[1]).all()


def test_the_limit_on_samples(restrict):
    restrict(without=FACTORS)
    call, truth = case("grid", "edges")
    with pytest.warns(mt.ConvergenceWarning, match="max_samples=20 was reached"):
        found = call(rtol=0.01, max_samples=20, seed=0)
    assert (found.converged, found.samples) == (False, 20)
    assert held(found, truth) > 0.9


@pytest.mark.long
def test_memory_does_not_grow_with_the_samples():
    A, peaks = adjacency(nx.random_regular_graph(8, 20_000, seed=0)), []
    for samples in 32, 32, 256:
        tracemalloc.start()
        mt.effective_resistance(A, samples=samples, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@given(condition=st.floats(1, 1e5), low=st.floats(1e-9, 1e9), error=st.floats(1e-5, 0.05))
def test_the_series_of_the_inverse_root(condition, low, error):
    root = InverseRoot.of(low, low * condition, error)
    x = np.geomspace(low, low * condition, 2001)
    p = np.polynomial.Chebyshev(root.coefficients, root.interval)
    assert abs(p(x) * x**0.5 - 1).max() <= root.error + 1e-12 <= error + 1e-12


def test_a_weak_bridge_does_not_ask_for_an_endless_series():
    """Lanczos ends at once on so small a graph, and the series would need millions of terms."""
    A = adjacency(nx.barbell_graph(5, 0))
    A[4, 5] = A[5, 4] = 1e-11
    call = functools.partial(mt.effective_resistance, A, [(0, 9)], weight=True)
    with pytest.raises(ValueError, match=r"too ill-conditioned to sample.*method='exact'"):
        call(method="plain", seed=0)
    assert_allclose(call(method="exact").value, 1e11 + 0.8, rtol=1e-13)
    assert held(call(samples=8, seed=0), 1e11 + 0.8)


def test_sampling_that_loses_a_bridge_names_the_remedy():
    A = adjacency(nx.barbell_graph(40, 0))
    A[39, 40] = A[40, 39] = 1e-30
    calls = {
        functools.partial(mt.effective_resistance, A, [(0, 79)], weight=True): 1e30,
        functools.partial(mt.diagonal_inverse, sp.csgraph.laplacian(A), pseudo=True): 1e30 / 4,
    }
    for call, truth in calls.items():
        with pytest.raises(ValueError, match=r"too weakly.*method='exact', without `samples`"):
            call(samples=8, seed=0)
        assert_allclose(call(method="exact").value, truth, rtol=1e-12)


# Input and output


@pytest.mark.parametrize("function", [mt.electrical_closeness, mt.kemeny_constant])
def test_a_disconnected_graph_is_refused(function):
    graph = mt.from_edges([(0, 1), (1, 2), (5, 6)])
    with pytest.raises(ValueError, match=r"2 components.*largest_component\(\)"):
        function(graph)
    assert_allclose(function(graph.largest_component()).value, function(nx.path_graph(3)).value)


def test_two_edges_of_numbers_are_a_matrix_and_a_warning_says_so():
    edges = [(0, 1), (1, 2)]
    with pytest.warns(UserWarning, match="2 × 2 adjacency matrix.*from_edges"):
        assert mt.kirchhoff_index(edges).value == pytest.approx(1)
    assert mt.kirchhoff_index(mt.from_edges(edges)).value == pytest.approx(4)


def test_graphs_without_edges():
    lone = np.zeros((1, 1))
    assert mt.kemeny_constant(lone).value == 0
    assert mt.effective_resistance(lone).labels.shape == (0, 2)
    assert mt.effective_resistance(np.zeros((2, 2)), [(0, 1), (1, 1)]).value.tolist() == [np.inf, 0]
    assert mt.effective_resistance([(0, 1)], []).labels.shape == (0, 2)
    with pytest.raises(ValueError, match="only one node"):
        mt.electrical_closeness(lone)


def test_self_loops_change_only_kemenys_constant():
    G = nx.Graph([(0, 1), (1, 2), (2, 2)])
    assert_allclose(mt.effective_resistance(G).value, [1, 1])
    with pytest.warns(UserWarning, match="dropping 1 self-loop changes this answer"):
        assert mt.kemeny_constant(G).value == pytest.approx(1.5)


def test_pairs_in_any_form():
    pandas = pytest.importorskip("pandas")
    edges, pairs = [(10, 30), (30, 20), (20, 2**62)], [(10, 2**62), (20, 10)]
    for each in pairs, iter(pairs), np.array(pairs), np.uint64(pairs), pandas.DataFrame(pairs):
        found = mt.effective_resistance(edges, each)
        assert_allclose(found.value, [3, 2])
        assert_array_equal(found.labels, pairs)
    grid = mt.effective_resistance(nx.grid_2d_graph(2, 2), [((0, 0), (1, 1))])
    assert grid.to_dict()["labels"] == [[[0, 0], [1, 1]]]
    assert pickle.loads(pickle.dumps(grid)) == grid


@pytest.mark.parametrize(
    ("pairs", "kind", "message"),
    [
        ((0, 1), ValueError, r"as \[\(u, v\)\] does, but item 0 is 0"),
        ([(0, 1, 2)], ValueError, "item 0"),
        (["01"], ValueError, "item 0"),
        (np.zeros((2, 3), int), ValueError, r"shape \(2, 3\)"),
        ("pairs.csv", TypeError, "got str"),
        (3, TypeError, "got int"),
        ([(0, 1), (1, "2")], ValueError, "pair 1 has the node '2', which is not in the graph"),
        (np.array([[0, -1]]), ValueError, "the node -1"),
        (np.array([[0, 3]]), ValueError, "the node 3"),
        ([(0, 1.5)], ValueError, "the node 1.5"),
    ],
)
def test_bad_pairs(pairs, kind, message):
    with pytest.raises(kind, match=message):
        mt.effective_resistance(nx.path_graph(3), pairs)


def test_the_command(tmp_path, capsys):
    graph, pairs = tmp_path / "graph.csv", tmp_path / "pairs.csv"
    graph.write_text("source,target,weight\na,b,2\nb,c,4\nd,e,1\n")
    pairs.write_text("from,to\nc,a\na,d\n")
    command = ["effective-resistance", str(graph), "--weight"]
    assert main([*command, "--csv"]) == 0
    header, *rows = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert header == ["source", "target", "value", "low", "high"]
    assert {u + v: float(r) for u, v, r, *_ in rows} == pytest.approx(
        {"ab": 0.5, "bc": 0.25, "de": 1}
    )
    assert main([*command, "--pairs", str(pairs), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["labels"] == [["c", "a"], ["a", "d"]]
    assert found["value"] == [pytest.approx(0.75), None]
    pairs.write_text("a,b\nb,z\n")
    assert main([*command, "--pairs", str(pairs)]) == 2
    assert "'z' is not a node of the graph" in capsys.readouterr().err
    assert main(["kemeny", str(graph), "--weight"]) == 2
    assert "--largest-component" in capsys.readouterr().err


@pytest.mark.parametrize("count", [3, 100])
def test_a_plot_leaves_out_infinite_resistances(count):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    edges = [(i, i + 1) for i in range(count)] + [(-1, -2)]
    mt.effective_resistance(edges, [(0, i) for i in range(-1, count)]).plot(ax)
    assert count - 1 <= ax.get_ylim()[1] < np.inf
