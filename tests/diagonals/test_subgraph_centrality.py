import numpy as np
import pytest
import scipy.sparse as sp
from datasets import data_file
from known_diagonals import (
    ISOLATED,
    assert_sound,
    lollipop,
    of_exponential,
    of_function,
    social,
)

import mubtrace_gpu as mt


@pytest.mark.parametrize(("weighted", "samples"), [(False, None), (True, 24)])
def test_hubs_leaves_and_isolated_nodes(backend, weighted, samples):
    A = social(80, weighted=weighted)
    options = {"weight": weighted, "samples": samples, "seed": 0}
    e, truth = mt.subgraph_centrality(A, backend=backend, **options), of_exponential(A)
    assert_sound(e, truth, None if samples else 0.01)
    assert (truth[ISOLATED] == 1).all()
    other = mt.subgraph_centrality(A, backend="numpy", **options)
    np.testing.assert_allclose(e.value, other.value, rtol=1e-7)


@pytest.mark.parametrize("head", [12, 25, 40, 100])
def test_the_tolerance_holds_far_below_the_largest_value(head):
    A = lollipop(head, 60)
    assert_sound(mt.subgraph_centrality(A, seed=0), of_exponential(A), 0.01)


@pytest.mark.parametrize("head", [12, 25, 40, 100])
def test_and_when_it_is_sampled(head, only_sampling):
    A = lollipop(head, 300)
    assert_sound(mt.subgraph_centrality(A, rtol=0.2, seed=0), of_exponential(A), 0.2)


def test_the_series_of_walks_is_the_same_on_every_backend(backend):
    A = lollipop(40, 30)
    e = mt.subgraph_centrality(A, samples=32, seed=0, backend=backend)
    assert_sound(e, of_exponential(A))
    other = mt.subgraph_centrality(A, samples=32, seed=0, backend="numpy")
    np.testing.assert_allclose(e.value, other.value, rtol=1e-6)


def test_values_up_to_the_largest_double_and_no_further():
    def pair_and_path(weight):
        return sp.block_diag([[[0, weight], [weight, 0]], lollipop(2, 1)], "csr")

    e = mt.subgraph_centrality(pair_and_path(709.0), weight=True, seed=0)
    truth = np.r_[np.cosh([709, 709]), of_exponential(lollipop(2, 1))]
    np.testing.assert_allclose(e.value, truth, rtol=1e-9)
    with pytest.raises(ValueError, match=r"exp\(720\) or more, which overflows"):
        mt.subgraph_centrality(pair_and_path(720.0), weight=True)


@pytest.mark.parametrize("clique", [30, 200])  # the second overflows single precision
def test_single_precision_is_right(clique):
    A = lollipop(clique, 50)
    e = mt.subgraph_centrality(A, dtype="float32", seed=0)
    assert_sound(e, of_exponential(A), 0.01)


def test_negative_weights():
    A = -social(80, weighted=True)
    e = mt.subgraph_centrality(A, weight=True, samples=48, seed=0)
    assert_sound(e, of_function(A, np.exp))


def test_it_agrees_with_networkx_node_by_node():
    nx = pytest.importorskip("networkx")
    G = nx.les_miserables_graph()
    G.add_node("nobody")
    e, expected = mt.subgraph_centrality(G, weight=False), nx.subgraph_centrality(G)
    assert dict(zip(e.labels, e.value, strict=True)) == pytest.approx(expected, rel=1e-8)
    with pytest.warns(UserWarning, match="weight"):
        mt.subgraph_centrality(G)


@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_a_graph_without_edges(backend, n):
    e = mt.subgraph_centrality(sp.eye_array(n, format="csr"), backend=backend)
    assert (e.value.tolist(), e.method) == ([1] * n, "exact")


@pytest.mark.parametrize("name", ["ca-GrQc.txt", "facebook_combined.txt.gz"])
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_real_graphs(name):
    graph = mt.read_graph(data_file(name))
    e = mt.subgraph_centrality(graph, seed=0)
    rows = np.argsort(e.value)[np.linspace(0, graph.nodes - 1, 12).astype(int)]
    term = total = sp.eye_array(graph.nodes, format="csc")[:, rows].toarray()
    for k in range(1, 200):
        term = graph.adjacency @ term / (2 * k)
        total = total + term
    assert e.converged
    np.testing.assert_allclose(e.value[rows], (total**2).sum(axis=0), rtol=0.02)
