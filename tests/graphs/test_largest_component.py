"""The largest component, against SciPy's components of the whole dense matrix."""

import tracemalloc

import numpy as np
import pytest
from gpu.calls import on_device
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import mubtrace_gpu as mt
from mubtrace_gpu._backends import subgraphs
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.places import on_host


def expected_rows(graph):
    found = connected_components(graph.adjacency, directed=False)[1]
    members = [np.flatnonzero(found == component) for component in set(found)]
    return min(members, key=lambda rows: (-len(rows), rows[0]))


def dense(matrix):
    return (matrix.get() if hasattr(matrix, "get") else matrix).toarray()


NODES = st.integers(0, 24)


@given(st.lists(st.tuples(NODES, NODES, st.integers(-2, 2)), min_size=3, max_size=40))
def test_it_keeps_its_labels_weights_and_arcs(backend, monkeypatch, rows):
    monkeypatch.setattr(subgraphs, "_SLAB_ENTRIES", 4)
    table = np.array(rows) * [7, 7, 1]
    graph = mt.from_edges(table, weight=2, directed=True)
    given = on_device(table) if backend == "cupy" else table
    part, kept = (
        mt.from_edges(given, weight=2, directed=True).largest_component(),
        expected_rows(graph),
    )
    assert part._pattern.on_device == (backend == "cupy")
    assert on_host(part.labels).tolist() == graph.labels[kept].tolist()
    assert (part.nodes, 2 * part.edges) == (len(kept), graph.adjacency[kept].nnz)
    for name in "adjacency", "weights", "arcs":
        expected = getattr(graph, name).toarray()[np.ix_(kept, kept)]
        assert np.array_equal(dense(getattr(part, name)), expected)


@pytest.mark.parametrize("seed", range(4))
def test_cliques_that_are_joined_by_few_edges(seed, monkeypatch):
    """Most joining edges are neither first nor last in a row, and so are found late."""
    monkeypatch.setattr(subgraphs, "_SLAB_ENTRIES", 100)
    rng = np.random.default_rng(seed)
    ids = rng.permutation(2400)
    cliques = ids.reshape(-1, 12)[:, np.transpose(np.triu_indices(12, 1))].reshape(-1, 2)
    graph = mt.from_edges(np.r_[cliques, rng.choice(ids, (150, 2))])
    assert graph.largest_component().labels.tolist() == expected_rows(graph).tolist()


def test_of_equal_components_it_is_that_of_the_first_row():
    graph = mt.from_edges([("p", "q"), ("z", "y"), ("a", "b"), ("b", "c"), ("y", "x")])
    assert graph.largest_component().labels.tolist() == ["z", "y", "x"]
    assert mt.from_edges([(4, 4), (3, 3), (5, 5)]).largest_component().labels.tolist() == [3]


@pytest.mark.parametrize("edges", [[], [(1, 1)], [(1, 2), (2, 3), (3, 4)]])
def test_a_connected_or_empty_graph_is_not_copied(edges):
    graph = mt.from_edges(edges)
    assert graph.largest_component() is graph


def test_it_warns_of_what_it_has_lost_itself():
    cycle = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 0), (0, 2)]
    part = mt.from_edges([*cycle, (7, 8), (8, 8)], directed=True).largest_component()
    assert mt.estrada_index(part).value == pytest.approx(np.exp([2, -1, -1]).sum())
    for directed in None, True:
        part = mt.from_edges([*cycle, (7, 8), (0, 0)], directed=directed).largest_component()
        with pytest.warns(UserWarning, match="dropping 1 self-loop"):
            mt.estrada_index(part)


def test_it_follows_the_edges_that_the_caller_removed():
    path = [(0, 1), (1, 2), (2, 3), (3, 4)]
    plain, directed = mt.from_edges(path), mt.from_edges([(v, u) for u, v in path], directed=True)
    for graph in plain, directed:
        graph.adjacency[1, 2] = graph.adjacency[2, 1] = 0
    assert plain.largest_component().labels.tolist() == [2, 3, 4]
    with pytest.raises(ValueError, match="arcs join nodes"):
        directed.largest_component()


def test_it_takes_little_memory_beside_its_result():
    edges = np.random.default_rng(0).integers(20_000, size=(1_500_000, 2))
    graph = mt.from_edges(np.r_[edges, [[20_000, 20_001]]])
    graph.largest_component()
    tracemalloc.start()
    part = graph.largest_component()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (part.nodes, part.edges) == (20_000, graph.edges - 1)
    assert isinstance(part._held, Csr)
    assert isinstance(graph._held, Csr)
    assert peak < 1.4 * graph._pattern.nbytes


def test_a_component_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(subgraphs, "free_bytes", lambda: 10)
    with pytest.raises(MemoryError, match=r"needs .* MB"):
        mt.from_edges([(1, 2), (2, 3), (7, 8)]).largest_component()
