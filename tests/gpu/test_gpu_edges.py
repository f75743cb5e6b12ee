"""Edges and weights that are on the device stay there."""

import numpy as np
import pytest
import scipy.sparse
from gpu.calls import on_device

import mubtrace_gpu as mt

RNG = np.random.default_rng(0)
EDGES = RNG.integers(-50, 450, size=(30_000, 2)) * 1001
WEIGHTS = RNG.random(30_000) / 10


class Tensor:
    """Another library's array on the GPU, as PyTorch's is."""

    def __init__(self, array):
        self.shape, self._array = array.shape, array

    @property
    def __cuda_array_interface__(self):
        return self._array.__cuda_array_interface__

    def __array__(self, *arguments, **keywords):
        raise TypeError("a tensor on the GPU cannot be converted")


@pytest.mark.parametrize("edges", [EDGES, EDGES.T, abs(EDGES).astype(np.uint32), EDGES[:0]])
@pytest.mark.parametrize("foreign", [False, True])
def test_edges_stay(machine, edges, foreign):
    given = Tensor(on_device(edges)) if foreign else on_device(edges)
    machine.clear_counts()
    count, graph = mt.triangles(given, method="exact"), mt.from_edges(given)
    assert machine.counts["downloaded_bytes"] + machine.counts["uploaded_bytes"] < 1000
    expected = mt.from_edges(edges)
    assert (count.value, count.backend) == (mt.triangles(expected, method="exact").value, "cupy")
    assert np.array_equal(graph.labels.get(), expected.labels)
    assert (graph.adjacency.get() != expected.adjacency).nnz == 0


@pytest.mark.parametrize("form", ["edges", "sparse", "dense"])
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_weights_stay(machine, form):
    table = np.c_[EDGES, WEIGHTS]
    W = mt.from_edges(table, weight=2).weights
    given = {"sparse": scipy.sparse.triu(W, format="csr"), "dense": W.toarray()}.get(form, table)
    G = mt.from_edges(on_device(table), weight=2) if form == "edges" else on_device(given)
    for function in (
        mt.estrada_index,
        mt.von_neumann_entropy,
        lambda G, **k: mt.heat_trace(G, 1, **k),
    ):
        options = {"weight": True, "method": "plain", "samples": 8, "seed": 0}
        machine.clear_counts()
        found = function(G, **options)
        assert machine.counts["downloaded_bytes"] < W.data.nbytes / 3
        assert found.backend == "cupy"
        assert found.value == pytest.approx(function(W, backend="numpy", **options).value)
    with pytest.warns(UserWarning, match="weights that differ"):
        mt.von_neumann_entropy(G)


@pytest.mark.parametrize("backend_name", ["auto", "numpy"])
@pytest.mark.parametrize(
    ("function", "labels", "value"),
    [
        (mt.node_triangles, [3, 5, 9], 1),
        (mt.clustering, [3, 5, 9], 1),
        (mt.subgraph_centrality, [3, 5, 9], (np.exp(2) + 2 * np.exp(-1)) / 3),
        (mt.electrical_closeness, [3, 5, 9], 3 / 4),
        (mt.effective_resistance, [[3, 5], [3, 9], [5, 9]], 2 / 3),
    ],
)
def test_the_labels_of_edges_on_the_device_come_to_the_host(
    machine, function, labels, value, backend_name
):
    edges = on_device(np.array([[3, 5], [5, 9], [9, 3]]))
    for G in edges, mt.from_edges(edges):
        estimate = function(G, backend=backend_name)
        assert isinstance(estimate.labels, np.ndarray)
        assert estimate.labels.tolist() == labels
        np.testing.assert_allclose(estimate.value, value)
