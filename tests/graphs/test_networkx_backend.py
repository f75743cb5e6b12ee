"""Through the backend, NetworkX's functions give what they give without it."""

import copy
import functools
import json
import math
import os
import pickle
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from unittest import mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import _nx_mubtrace
from mubtrace_gpu import _networkx
from mubtrace_gpu._networkx import Interface

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*cached graph:UserWarning")
NETWORKX = tuple(int(part) for part in nx.__version__.split(".")[:2])
recent = pytest.mark.skipif(NETWORKX < (3, 5), reason="needs NetworkX 3.5's settings and errors")

FUNCTIONS = ("average_clustering", "clustering", "transitivity", "triangles")
OF_NETWORKS = (
    *("current_flow_closeness_centrality", "effective_graph_resistance"),
    *("kemeny_constant", "resistance_distance"),
)
LABELS = [0, 1, 2, 3, -7, 2**70, "a", "ab", (0, 1), frozenset({2}), 2.5]


def outcome(name, G, *args, **options):
    try:
        return getattr(nx, name)(G, *args, **options)
    except (nx.NetworkXException, ZeroDivisionError, AttributeError, KeyError) as error:
        return error


def assert_same(name, G, *args, **options):
    """A repr shows types, order, every bit of a float, and an error's message."""
    ours = outcome(name, G, *args, backend="mubtrace", **options)
    assert repr(ours) == repr(outcome(name, G, *args, **options))


def assert_close(name, G, *args, **options):
    ours = outcome(name, G, *args, backend="mubtrace", **options)
    theirs = outcome(name, G, *args, **options)
    if isinstance(theirs, Exception):
        assert type(ours) is type(theirs)
        return
    assert ours == pytest.approx(theirs, rel=1e-12, abs=1e-13)
    if isinstance(theirs, dict):
        assert list(ours) == list(theirs)


def assert_all_same(G):
    for name in FUNCTIONS:
        assert_same(name, G)
    assert_close("clustering", G, weight="weight")


@st.composite
def graphs(draw, weights=None, kinds=(nx.Graph,)):
    """Dense enough for triangles, with self-loops, isolated nodes and labels of mixed types."""
    nodes = draw(st.permutations(LABELS))[: draw(st.integers(0, len(LABELS)))]
    G = draw(st.sampled_from(kinds))()
    G.add_nodes_from(nodes)
    pairs = [(u, v) for i, u in enumerate(nodes) for v in nodes[i:]]
    if G.is_directed() or G.is_multigraph():
        pairs += [(v, u) for u, v in pairs]
    pairs = [pair for pair in pairs if draw(st.booleans())]
    for u, v in draw(st.permutations(pairs)):
        value = None if weights is None else draw(st.none() | weights)
        G.add_edge(u, v, **({} if value is None else {"w": value}))
    return G


NODES = st.none() | st.sampled_from(LABELS) | st.lists(st.sampled_from([*LABELS, "missing"]))


@pytest.fixture
def karate():
    return nx.karate_club_graph()


@pytest.fixture
def snapshots(monkeypatch):
    """The weight of each reading of a graph's edges."""
    made = []

    class Counted(_networkx.Triangles):
        def __init__(self, G, weight):
            made.append(weight)
            super().__init__(G, weight)

    monkeypatch.setattr(_networkx, "Triangles", Counted)
    return made


@pytest.fixture
def preferred(monkeypatch):
    monkeypatch.setattr(nx.config.backend_priority, "algos", ["mubtrace"])


@given(graphs(), NODES, st.booleans())
def test_unweighted_answers_are_identical(G, nodes, count_zeros):
    assert_same("transitivity", G)
    for chosen in (None, nodes):
        assert_same("triangles", G, chosen)
        assert_same("clustering", G, nodes=chosen)
        assert_same("average_clustering", G, chosen, None, count_zeros)


@given(graphs(kinds=[nx.DiGraph]), NODES, st.booleans())
def test_directed_answers_are_identical(G, nodes, count_zeros):
    for chosen in (None, nodes):
        assert_same("clustering", G, nodes=chosen)
        assert_same("average_clustering", G, chosen, None, count_zeros)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@given(st.data(), NODES, st.booleans())
def test_weighted_answers_agree(kind, data, nodes, count_zeros):
    G = data.draw(graphs(st.integers(0, 5) | st.floats(1e-6, 1e6), [kind]))
    G.add_edge("x", "y", w=0.5)  # so that the largest weight is not 0
    assert_close("clustering", G, nodes, "w")
    assert_close("average_clustering", G, nodes, weight="w", count_zeros=count_zeros)
    ours, theirs = nx.clustering(G, weight="w", backend="mubtrace"), nx.clustering(G, weight="w")
    assert [type(c) for c in ours.values()] == [float if c else int for c in theirs.values()]


@pytest.mark.parametrize(
    ("weights", "loop"),
    [
        ((1, 2, 3, 4), 100),
        ((1, 2, 3, 0), 1),
        ((0, 0, 0, 0), 5),
        ((1e300, 2e300, 1.7e308, 1e308), 1),
        ((1e-300, 2e-300, 3e-300, 1e-300), 0),
        ((True, np.int8(2), np.float64(3), 2**70), np.bool_(True)),
    ],
)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_self_loops_zeros_and_extremes_in_the_largest_weight(weights, loop, kind):
    G = kind()
    for (u, v), w in zip([(0, 1), (1, 2), (2, 0), (2, 3), (1, 1)], [*weights, loop], strict=True):
        G.add_edge(u, v, weight=w)
    expected = pytest.approx(nx.clustering(G, weight="weight"), rel=1e-12, abs=0)
    assert nx.clustering(G, weight="weight", backend="mubtrace") == expected


@pytest.mark.parametrize("weight", ["absent", 0, False, True, ("a", 1), len])
def test_any_key_names_a_weight(karate, weight):
    karate.add_edges_from([(0, 1, {0: 9, 1: 4, ("a", 1): 2})])
    assert_close("clustering", karate, weight=weight)


@pytest.mark.parametrize(
    "G", [nx.Graph(), nx.empty_graph(3), nx.Graph([(0, 0)]), nx.star_graph(4)], ids=str
)
def test_graphs_without_triangles(G):
    assert_all_same(G)
    assert_same("clustering", G, weight="weight")
    assert_same("average_clustering", G, count_zeros=False)


@pytest.mark.parametrize(
    "label", [lambda v: 99 - 3 * v, lambda v: 7 * v % 101, lambda v: v << 60, np.uint8, str]
)
def test_labels_with_and_without_a_table(karate, label):
    G = nx.relabel_nodes(karate, label)
    G.add_nodes_from([1, 7, 14])  # which the edges below name by equal objects of other types
    G.add_edges_from([(True, 7.0), (np.int64(7), 14), (14, 1)])
    assert_all_same(G)


@pytest.mark.parametrize("name", ["triangles", "clustering", "average_clustering"])
@pytest.mark.parametrize(
    "nodes", [99, 1.0, "text", [], [5, 99, 2.0, 5], [[1]], {3: 0}, range(9), np.arange(4)], ids=repr
)
def test_odd_choices_of_nodes(karate, name, nodes):
    assert_same(name, karate, nodes)


@recent
@pytest.mark.parametrize("name", ["triangles", "clustering", "average_clustering"])
def test_an_iterator_of_nodes_is_read_once(karate, name, request):
    function = getattr(nx, name)
    G = nx.disjoint_union_all([karate] * 8)
    expected = function(G, [8, 2, -1])
    assert function(G, iter([8, 2, -1]), backend="mubtrace") == expected
    request.getfixturevalue("preferred")
    assert function(G.copy(), iter([8, 2, -1])) == expected


class Thin(nx.Graph):
    """All edges share one dict of attributes."""

    def edge_attr_dict_factory(self, shared={"weight": 2}):  # noqa: B006
        return shared


class WithoutZero(nx.Graph):
    """What it shows is not what `_adj` holds."""

    @property
    def adj(self):
        return {
            u: {v: edge for v, edge in row.items() if 0 not in (u, v)}
            for u, row in self._adj.items()
        }

    def adjacency(self):
        return iter(self.adj.items())


@pytest.mark.parametrize(
    "make",
    [
        lambda G: G.subgraph([33, 8, 2, 0, 32, 1]),
        lambda G: G.subgraph(range(30)).edge_subgraph(list(G.edges)[:40]),
        lambda G: nx.restricted_view(G, [2], [(0, 1)]),
        lambda G: G.copy(as_view=True),
        lambda G: nx.DiGraph(G.edges(data=True)).to_undirected(as_view=True),
        nx.freeze,
        lambda G: Thin(list(G.edges)),
        lambda G: WithoutZero(list(G.edges)),
    ],
)
def test_views_and_subclasses(karate, make):
    assert_all_same(make(karate))


@pytest.mark.parametrize(
    "make",
    [
        lambda G: G.reverse(copy=False),
        lambda G: G.subgraph(range(20)),
        lambda G: nx.subgraph_view(G, filter_edge=lambda u, v: (u + 2 * v) % 5),
        lambda G: nx.Graph(G).to_directed(as_view=True),
    ],
)
def test_directed_views(karate, make):
    G = make(nx.DiGraph(edge for edge in karate.to_directed().edges(data=True) if edge[0] % 3))
    assert_same("clustering", G)
    assert_close("clustering", G, weight="weight")


def test_a_neighbour_that_only_equals_its_node():
    assert_all_same(nx.Graph([(0, 1), (1, 2), (2 + 0j, 0)]))


def test_a_view_follows_its_graph(karate):
    view = karate.subgraph(range(20))
    assert_all_same(view)
    karate.remove_edge(0, 1)
    assert_all_same(view)


def test_a_lopsided_view_is_declined(karate):
    with pytest.raises(NotImplementedError):
        nx.triangles(nx.subgraph_view(karate, filter_edge=lambda u, v: u < v), backend="mubtrace")
    lopsided = nx.subgraph_view(karate, filter_edge=lambda u, v: u < v)
    with pytest.raises(NotImplementedError):
        nx.clustering(lopsided.to_directed(as_view=True), backend="mubtrace")
    with pytest.raises(NotImplementedError):
        nx.kemeny_constant(lopsided, backend="mubtrace")
    directed = karate.to_directed()
    directed.add_edge(0, 1, weight=99)
    view = directed.to_undirected(as_view=True)
    assert_same("clustering", view)
    with pytest.raises(NotImplementedError):
        nx.clustering(view, weight="weight", backend="mubtrace")
    with pytest.raises(NotImplementedError):
        nx.kemeny_constant(view, weight="weight", backend="mubtrace")


def declines(name, *args, **options):
    answer = Interface.can_run(name, args, options)
    return answer is False or (isinstance(answer, str) and NETWORKX > (3, 2))


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_other_kinds_of_graph_are_declined(karate, kind):
    G = kind(karate)
    taken = {nx.DiGraph: FUNCTIONS[:2], nx.MultiGraph: OF_NETWORKS}.get(kind, ())
    assert tuple(name for name in FUNCTIONS + OF_NETWORKS if not declines(name, G)) == taken
    assert declines("triangles", G=G, nodes=0)


@pytest.mark.parametrize(
    "value",
    [-1, math.nan, math.inf, None, "3", 1j, [1], Fraction(1, 2), Decimal(2), 10**400],
    ids=type,
)
def test_other_weights_are_declined(karate, value):
    karate.add_edge(4, 4, weight=value)
    assert declines("clustering", karate, None, "weight")
    assert declines("average_clustering", karate, weight="weight")
    assert declines("resistance_distance", karate, 0, 1, "weight")
    assert declines("current_flow_closeness_centrality", karate, "weight")
    assert_same("clustering", karate)


def test_a_largest_weight_of_zero_is_declined():
    assert declines("clustering", nx.Graph([(0, 1, {"w": 0}), (1, 2, {"w": 0.0})]), weight="w")


@recent
def test_what_is_declined_is_left_to_networkx(karate, snapshots, request):
    G = nx.complete_graph(30, nx.DiGraph)
    with pytest.raises(NotImplementedError, match="for the given arguments"):
        nx.transitivity(G, backend="mubtrace")
    with pytest.raises(nx.NetworkXNotImplemented):
        nx.triangles(G, backend="mubtrace")
    request.getfixturevalue("preferred")
    assert nx.transitivity(G) == 1
    with pytest.raises(nx.NetworkXNotImplemented):
        nx.clustering(nx.MultiGraph(G))
    assert snapshots == []


@recent
def test_conversion_is_chosen_where_it_pays(karate, snapshots, preferred):
    G = nx.circulant_graph(500, [1, 2])
    nx.clustering(karate), nx.clustering(G, 7), nx.triangles(G, [1, 2, 3])
    nx.triangles(nx.cycle_graph(300))
    assert snapshots == []
    nx.clustering(G, range(250))
    assert snapshots == [None]
    assert Interface.should_run("clustering", (G, 7), {}) is True
    nx.clustering(G, 7, "weight")
    assert snapshots == [None, "weight"]


@recent
def test_a_graph_is_read_once_until_it_changes(karate, snapshots):
    for name in FUNCTIONS:
        assert_same(name, karate)
    for node in karate:
        assert_close("clustering", karate, node, "weight")
    assert snapshots == [None, "weight"]
    karate.add_edge(0, 9, weight=50)
    assert_all_same(karate)
    assert snapshots == [None, "weight"] * 2


@recent
def test_the_cache_can_be_turned_off(karate, snapshots):
    with nx.config(cache_converted_graphs=False):
        assert_close("clustering", karate, weight="weight")
        karate[0][1]["weight"] = 50
        assert_close("clustering", karate, weight="weight")
    assert snapshots == ["weight"] * 2


def test_results_and_copies_share_nothing_with_the_cache(karate):
    before = copy.deepcopy(karate)
    nx.triangles(karate, backend="mubtrace").clear()
    for twin in (copy.deepcopy(karate), pickle.loads(pickle.dumps(karate))):
        assert_all_same(twin)
        twin.remove_node(0)
        assert_all_same(twin)
    assert_all_same(karate)
    assert nx.utils.graphs_equal(karate, before)
    assert b"mubtrace_gpu" not in pickle.dumps(karate)


def assert_alike(name, G, *args, **options):
    """The same types, keys in the same order, and errors with the same words."""

    def check(ours, theirs):
        assert type(ours) is type(theirs)
        if isinstance(theirs, Exception):
            assert ours.args == theirs.args
        elif isinstance(theirs, dict):
            assert list(ours) == list(theirs)
            for node in theirs:
                check(ours[node], theirs[node])
        else:
            assert math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=1e-12)

    check(
        outcome(name, G, *args, backend="mubtrace", **options), outcome(name, G, *args, **options)
    )


END = st.none() | st.sampled_from([*LABELS, "missing"])
NETWORKS = graphs(st.integers(1, 5) | st.floats(0.01, 100), [nx.Graph, nx.MultiGraph])


@recent
@given(NETWORKS, END, END, st.sampled_from([None, "w"]), st.booleans(), st.booleans())
def test_networks_agree(G, first, second, weight, invert, all_weighted):
    """NetworkX's pseudo-inverse can mistake the null vector for another, so it is given a floor."""
    for *_, edge in G.edges(data=True) if all_weighted else ():
        edge.setdefault("w", 2)
    with mock.patch("numpy.linalg.pinv", functools.partial(np.linalg.pinv, rcond=1e-11)):
        for ends in (first, second), (None, None), [*G, None, None][:2]:
            assert_alike("resistance_distance", G, *ends, weight, invert)
    assert_alike("effective_graph_resistance", G, weight, invert_weight=invert)
    assert_alike("kemeny_constant", G, weight=weight)
    if len(G) != 1:
        assert_alike("information_centrality", G, weight)


@recent
@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
@pytest.mark.parametrize("value", [0, 0.0, 3])
def test_zeros_and_self_loops_in_networks_and_their_views(karate, kind, value):
    G = kind(karate)
    G.add_weighted_edges_from([(0, 1, value), (0, 9, value), (2, 2, value), (3, 3, 7)])
    for each in G, G.subgraph(range(14)):
        for name in OF_NETWORKS:
            assert_alike(name, each, weight="weight")
        assert_alike("effective_graph_resistance", each, "weight", False)
        assert_alike("resistance_distance", each, nodeB=5, weight="weight", invert_weight=False)


def test_resistances_of_twelve_orders_of_magnitude():
    """In a path they add up. NetworkX's pseudo-inverse loses most of the digits."""
    G, lengths = nx.path_graph(60), np.logspace(-6, 6, 59)[7 * np.arange(59) % 59]
    nx.set_edge_attributes(G, dict(zip(G.edges, lengths.tolist(), strict=True)), "r")
    found = nx.resistance_distance(G, 0, weight="r", backend="mubtrace")
    np.testing.assert_allclose(list(found.values()), np.r_[0, np.cumsum(lengths)], rtol=1e-9)


@recent
def test_networks_that_cannot_be_matched(karate):
    closeness = "current_flow_closeness_centrality"
    assert declines(closeness, karate, dtype=np.float32)
    assert declines(closeness, karate, solver="qr")
    assert declines(closeness, nx.empty_graph(1))
    karate[0][11]["weight"] = 0  # the only edge of node 11
    assert declines(closeness, karate, "weight")
    assert declines("kemeny_constant", karate, weight="weight")
    assert declines("effective_graph_resistance", karate, "weight", False)
    assert_alike("effective_graph_resistance", karate, "weight")
    karate.add_edge(0, 11, weight=-1)
    assert_alike("kemeny_constant", karate, weight="weight")


@recent
def test_a_network_follows_its_graph_and_shares_nothing(karate):
    nx.information_centrality(karate, backend="mubtrace").clear()
    assert_alike("information_centrality", karate)
    karate.add_edge(0, 9)
    assert_alike("information_centrality", karate)
    assert Interface.should_run("kemeny_constant", (nx.path_graph(9),), {}) is not True
    assert Interface.should_run("kemeny_constant", (nx.path_graph(999),), {}) is True


def test_the_functions_are_announced():
    names = sorted(FUNCTIONS + OF_NETWORKS)
    assert list(_nx_mubtrace.get_info()["functions"]) == names
    assert all("mubtrace" in getattr(nx, name).__doc__ for name in names if hasattr(nx, name))


def python(*arguments, cwd, **variables):
    command, env = [sys.executable, *arguments], os.environ | variables
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_networkx_loads_nothing_heavy(tmp_path):
    code = "import sys, networkx; print(*sys.modules)"
    loaded = set(python("-W", "error", "-c", code, cwd=tmp_path).split())
    assert "_nx_mubtrace" in loaded
    assert not loaded & {"numpy", "scipy", "mubtrace_gpu"}


# A plugin that counts the calls which the backend answered, and notes which tests it declined.
WITNESS = """
import collections, functools, json, os
import _nx_mubtrace
from mubtrace_gpu._networkx import Interface

answered, declined = collections.Counter(), set()

def watch(name, function):
    @functools.wraps(function)
    def watched(*args, **kwargs):
        try:
            result = function(*args, **kwargs)
        except NotImplementedError:
            declined.add(os.environ["PYTEST_CURRENT_TEST"])
            raise
        if name != "can_run":
            answered[name] += 1
        elif result is not True:
            declined.add(os.environ["PYTEST_CURRENT_TEST"])
        return result
    setattr(Interface, name, staticmethod(watched))

for name in ("can_run", *_nx_mubtrace.get_info()["functions"]):
    watch(name, getattr(Interface, name))

def pytest_sessionfinish():
    with open("witness.json", "w") as file:
        json.dump([answered, sorted(declined)], file)
"""


def test_networkx_own_tests_pass_on_the_backend(tmp_path):
    (tmp_path / "witness.py").write_text(WITNESS)
    python(
        *("-m", "pytest", "-q", "-p", "witness", "-p", "no:cacheprovider"),
        *("--pyargs", "networkx.algorithms.tests.test_cluster"),
        "networkx.algorithms.tests.test_distance_measures",
        "networkx.algorithms.centrality.tests.test_current_flow_closeness",
        *("-k", "test_cluster or Resistance or Kemeny or FlowCloseness"),
        cwd=tmp_path,
        NETWORKX_TEST_BACKEND="mubtrace",
        NETWORKX_FALLBACK_TO_NX="True",
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
    )
    answered, declined = json.loads((tmp_path / "witness.json").read_text())
    assert set(answered) == {name for name in FUNCTIONS + OF_NETWORKS if hasattr(nx, name)}
    assert [test for test in declined if "signed" not in test and "neg_weight" not in test] == []
