"""Each node's triangles and clustering coefficient."""

import math
import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from datasets import data_file
from hypothesis import given
from hypothesis import strategies as st
from matrices import random_graph, rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend, native
from mubtrace_gpu._backends.extension import find_extension
from mubtrace_gpu._operators import as_arcs

NODE = st.integers(0, 14)


def by_label(e):
    return dict(zip(e.labels.tolist(), e.value.tolist(), strict=True))


def by_algebra(A):
    return (A @ A).multiply(A).sum(axis=1) / 2


@given(edges=st.lists(st.tuples(NODE, NODE), max_size=120))
def test_against_networkx_and_igraph(edges, backend):
    """With self-loops, repeated edges and isolated nodes."""
    multiple = nx.MultiGraph(edges)
    multiple.add_nodes_from(range(16))
    G = nx.Graph(multiple)
    counts, shares = (f(multiple, backend=backend) for f in (mt.node_triangles, mt.clustering))
    assert (counts.value.dtype, counts.method, counts.converged) == (np.int64, "exact", True)
    assert by_label(counts) == nx.triangles(G)
    assert by_label(shares) == nx.clustering(G)
    other = igraph.Graph.from_networkx(G).simplify().transitivity_local_undirected(mode="zero")
    assert shares.value == pytest.approx(other)
    assert mt.transitivity(multiple, backend=backend).value == nx.transitivity(G)


@given(
    weights=st.dictionaries(
        st.tuples(NODE, NODE).filter(lambda ends: ends[0] < ends[1]),
        st.sampled_from([0, -2, 1e-40, 0.3, 1, 7, 1e40]),
        max_size=70,
    )
)
def test_weights_as_networkx_takes_them(weights, backend):
    G = nx.Graph([(0, 20, {"w": 0.5}), *((u, v, {"w": w}) for (u, v), w in weights.items())])
    truth = nx.clustering(G, weight="w")
    sizes = nx.clustering(
        nx.from_numpy_array(abs(nx.to_numpy_array(G, weight="w"))), weight="weight"
    )
    found = mt.clustering(G, weight="w", backend=backend)
    assert found.labels.tolist() == list(G)
    assert found.value == pytest.approx(list(truth.values()), abs=1e-14 * max(sizes.values()))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize("form", [sp.csr_array, sp.triu, np.asarray])
def test_a_matrix_of_weights(dtype, form, backend):
    upper = np.triu(np.random.default_rng(0).integers(0, 4, (30, 30)), 1)
    truth = nx.clustering(nx.from_numpy_array(upper + upper.T), weight="weight")
    for loops in 0, 99:
        W = form((upper + upper.T + loops * np.eye(30)).astype(dtype))
        found = mt.clustering(W, weight=True, directed=False, backend=backend)
        assert by_label(found) == pytest.approx(truth, rel=1e-13)
    with pytest.warns(UserWarning, match="weights that differ"):
        plain = mt.clustering(W, directed=False, backend=backend)
    assert by_label(plain) == nx.clustering(nx.from_numpy_array(upper + upper.T))


def test_weights_that_have_no_largest():
    with pytest.raises(ValueError, match="the largest of them, but that is 0"):
        mt.clustering(mt.from_edges([(0, 1, 0.0), (1, 2, -1.0)], weight=2), weight=True)


@pytest.mark.parametrize("G", [np.zeros((0, 0)), [[1]], sp.csr_array((5, 5)), nx.empty_graph(3)])
def test_no_edges(G, backend):
    n = len(G) if isinstance(G, nx.Graph) else np.shape(G)[0]
    for e in mt.node_triangles(G, backend=backend), mt.clustering(G, weight=True, backend=backend):
        assert by_label(e) == dict.fromkeys(range(n), 0)


def test_labels_and_the_result():
    table = pd.DataFrame(np.ones((3, 3)), list("cab"), list("cab"))
    e = mt.node_triangles(table, samples=5, seed=3)
    assert by_label(e) == {"c": 1, "a": 1, "b": 1}
    assert pickle.loads(pickle.dumps(e)) == e
    assert e.to_dict()["interval"] == [[1, 1, 1]] * 2
    assert not any(a.flags.writeable for a in (e.value, e.stderr, e.labels, *e.interval))


@pytest.mark.large
def test_a_hub_of_a_million_neighbours(backend):
    """A wheel."""
    n, rim = 10**6, np.arange(1, 10**6 + 1)
    A = sp.coo_array((np.ones(2 * n), (np.r_[rim, rim], np.r_[0 * rim, np.roll(rim, 1)])))
    A = sp.csr_array(A + A.T)
    assert (mt.node_triangles(A, backend=backend).value == np.r_[n, 0 * rim + 2]).all()
    truth = np.r_[2 / (n - 1), 0 * rim + 2 / 3]
    for weight in False, True:
        found = mt.clustering(3 * A, weight=weight, backend=backend).value
        np.testing.assert_allclose(found, truth, rtol=1e-12)
    paths = math.comb(n, 2) + 3 * n
    assert mt.transitivity(A, method="exact", backend=backend).value == 3 * n / paths
    assert mt.triangles(A, method="wedges", backend=backend).value == pytest.approx(n, rel=0.02)


@pytest.mark.large
def test_counts_that_add_up_past_32_bits():
    if "native" not in mt.available_backends():
        pytest.skip("too slow without the native backend")
    n = 3000
    counts = mt.node_triangles(sp.csr_array(np.ones((n, n), bool))).value
    assert (counts == math.comb(n - 1, 2)).all()
    assert counts.sum() == 3 * math.comb(n, 3) > 2**33


@pytest.mark.large
def test_published_figures(backend):
    graph = mt.read_graph(data_file("facebook_combined.txt.gz"))
    assert mt.node_triangles(graph, backend=backend).value.sum() == 3 * 1_612_010
    assert round(mt.clustering(graph, backend=backend).value.mean(), 4) == 0.6055


@pytest.mark.parametrize("index", "il")
def test_hub_masks_at_each_simd_level(index, monkeypatch):
    extension = find_extension()[0] or pytest.skip("no native backend")
    A = sp.block_diag([rmat(12), random_graph(150, 0.8)], "csr")
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    graph, truth = as_arcs(A, "native", pattern=True)[0], by_algebra(A)
    for kernels in extension.supported_levels():
        for hubs in 0, 70, 2048, 3000:
            monkeypatch.setattr(native.graphs, "_hub_count", lambda *_, k=hubs: k)
            found = native.NativeBackend(extension, kernels).graphs.node_triangles(graph)
            np.testing.assert_array_equal(found, truth)


@pytest.mark.parametrize("weight", [5e-324, 1.5e-323, 1.7e308])
def test_weights_at_the_ends_of_the_range(weight, backend):
    for A in weight * np.ones((3, 3)), np.triu(weight * np.ones((3, 3))):
        found = mt.clustering(A, weight=True, directed=False, backend=backend)
        assert found.value.tolist() == [1, 1, 1]


def test_the_same_bits_for_any_thread_count(monkeypatch):
    W = sp.triu(rmat(13), format="csr")
    W.data = np.random.default_rng(0).lognormal(0, 3, W.nnz)
    found = set()
    for threads in 1, 2, 7:  # more than the cores, which the environment variable cannot ask for
        for module in native.graphs, native.wedges:
            monkeypatch.setattr(module, "thread_count", lambda count=threads: count)
        results = mt.node_triangles(W), mt.clustering(W, weight=True, directed=False)
        found.add(tuple(e.value.tobytes() for e in results))
    assert len(found) == 1
    reference = get_backend("numpy").graphs
    graph = reference.simple_graph(as_arcs(W, "numpy", pattern=True)[0])
    np.testing.assert_array_equal(results[0].value, reference.node_triangles(graph))


def test_an_arc_of_weight_zero_is_an_arc_where_weights_are_ignored(backend):
    arcs = [(0, 1, 1.0), (1, 2, 2.0), (2, 0, 1.0), (2, 3, 0.0)]
    graph = mt.from_edges(arcs, weight=2, directed=True)
    expected = nx.clustering(nx.DiGraph([arc[:2] for arc in arcs]))
    found = mt.clustering(graph, weight=False, directed=True, backend=backend)
    assert found.value.tolist() == pytest.approx([expected[u] for u in range(4)])
