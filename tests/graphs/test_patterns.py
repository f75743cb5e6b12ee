"""An unweighted graph stores no values until `.adjacency` is read."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._readers import Graph

KITE = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 0), (3, 4)]


def has_ones(graph):
    return hasattr(graph._held, "tocsr")


def test_the_adjacency_matrix_is_made_once_and_shares_the_indices():
    graph = mt.from_edges(KITE)
    pattern = graph._pattern
    assert repr(graph) == "Graph(nodes=5, edges=6)"
    assert "adjacency" in dir(graph)
    assert pattern.data is None
    assert not has_ones(graph)
    assert graph.adjacency is graph.adjacency
    assert np.shares_memory(graph.adjacency.indices, pattern.indices)
    assert graph.adjacency.data.tolist() == [1.0] * 12


def test_a_graph_is_still_a_frozen_dataclass():
    graph = mt.from_edges(KITE)
    assert [each.name for each in dataclasses.fields(graph)][:2] == ["adjacency", "labels"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        graph.adjacency = None
    with pytest.raises(AttributeError, match="adjacent"):
        graph.adjacent  # noqa: B018
    renamed = dataclasses.replace(graph, labels=np.array(list("abcde")))
    by_name = Graph(adjacency=graph.adjacency, labels=graph.labels, nodes=5, edges=6)
    assert renamed.adjacency is graph.adjacency is by_name.adjacency
    assert mt.triangles(renamed).value == mt.triangles(by_name).value == 2


def test_a_change_to_the_adjacency_matrix_reaches_shallow_copies_only(backend):
    graph = mt.from_edges(KITE)
    shallow, deep = copy.copy(graph), copy.deepcopy(graph)
    pickled = pickle.loads(pickle.dumps(graph))
    assert not any(map(has_ones, (graph, shallow, deep, pickled)))
    assert mt.triangles(graph, backend=backend).value == 2
    shallow.adjacency[0, 1] = shallow.adjacency[1, 0] = 0
    shallow.adjacency.eliminate_zeros()
    copies = graph, shallow, pickle.loads(pickle.dumps(graph)), deep, pickled
    assert [mt.triangles(each, backend=backend).value for each in copies] == [1, 1, 1, 2, 2]
    assert graph._pattern.nnz == 10
    shallow.adjacency.indices[0] = 99
    with pytest.raises(ValueError, match="out of the range"):
        mt.triangles(graph, backend=backend)


def test_a_pickle_that_holds_the_matrix_opens():
    """The releases pickled a graph as its class and a dictionary of these fields."""
    old = object.__new__(Graph)
    adjacency = mt.from_edges(KITE).adjacency
    vars(old).update(adjacency=adjacency, labels=np.arange(5), nodes=5, edges=6, _summary="")
    graph = pickle.loads(pickle.dumps(old))
    assert mt.triangles(graph).value == 2
    assert graph._pattern.indices.tolist() == adjacency.indices.tolist()


CALLS = {
    "triangles": mt.triangles,
    "hubs": lambda G, **o: mt.triangles(G, method="hubs", samples=16, **o),
    "wedges": lambda G, **o: mt.transitivity(G, method="wedges", samples=99, **o),
    "clustering": mt.clustering,
    "estrada": mt.estrada_index,
    "centrality": mt.subgraph_centrality,
    "heat": lambda G, **o: mt.heat_trace(G, [0.5, 2], **o),
    "entropy": lambda G, **o: mt.von_neumann_entropy(G, samples=16, **o),
    "trees": mt.log_spanning_trees,
    "kirchhoff": mt.kirchhoff_index,
    "resistances": lambda G, **o: mt.effective_resistance(G, samples=8, **o),
    "trace": lambda G, **o: mt.trace(G, power=4, dtype="float32", **o),
    "diagonal": lambda G, **o: mt.diagonal(G, power=3, **o),
    "function": lambda G, **o: mt.trace_function(G, np.cos, samples=16, dtype="float32", **o),
    "logabsdet": mt.logabsdet,
    "second matrix": lambda G, **o: mt.trace_inverse(np.eye(5) + 1, B=G, **o),
    "prepared": lambda G, **o: mt.trace(mt.prepare(G).with_values(G), power=3, **o),
    "prepared graph": lambda G, **o: mt.triangles(mt.prepare(G), **o),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_no_function_makes_the_ones_or_writes_to_the_pattern(call, backend):
    graph = mt.from_edges(KITE)
    graph._pattern.indptr.flags.writeable = graph._pattern.indices.flags.writeable = False
    found = call(graph, backend=backend, seed=1)
    expected = call(mt.from_edges(KITE).adjacency, backend=backend, seed=1)
    assert not has_ones(graph)
    assert found.method == expected.method
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-5)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("threads", ["1", "3"])
def test_rows_are_selected_in_batches_and_in_place(index, threads, monkeypatch):
    """The graph fills several batches of select.h, and its hub's row several chunks."""
    if "native" not in mt.available_backends():
        pytest.skip("needs the compiled extension")
    monkeypatch.setenv("MUBTRACE_NUM_THREADS", threads)
    n, ends = 200_000, np.random.default_rng(0).integers(150_000, size=(800_000, 2))
    ends[:300_000, 0] = 7
    A = mt.from_edges(ends).adjacency
    indptr = np.append(A.indptr, np.full(n - A.shape[0], A.nnz))
    graph = Csr(n, indptr.astype(index), A.indices.astype(index))
    native, reference = (get_backend(name).graphs for name in ("native", "numpy"))
    U, truth = native.orient(graph), reference.orient(graph)
    assert (U.to_scipy() != truth.to_scipy()).nnz == 0
    rest = native.drop_hubs(U, 5, overwrite=True)
    assert np.shares_memory(rest.indices, U.indices)
    assert (rest.to_scipy() != truth.to_scipy()[5:, 5:]).nnz == 0
