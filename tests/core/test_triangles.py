import math

import numpy as np
import pytest
import scipy.sparse as sp
from datasets import data_file
from hypothesis import given
from hypothesis import strategies as st
from matrices import dense_triangles, random_graph, rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._operators import as_arcs

PUBLISHED = {
    "cit-HepTh.txt.gz": 1_478_735,
    "ca-AstroPh.txt.gz": 1_351_441,
    "ca-GrQc.txt": 48_260,
    "wiki-Vote.txt.gz": 608_389,
}


@pytest.mark.large
@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.filterwarnings("ignore:.*the graph is directed")
def test_the_graphs_of_the_paper(name, backend):
    graph, truth = mt.read_graph(data_file(name)), PUBLISHED[name]
    exact = mt.triangles(graph, method="exact", backend=backend)
    assert (exact.value, type(exact.value), exact.stderr) == (truth, int, 0)
    assert mt.triangles(graph, seed=0, backend=backend).value == pytest.approx(truth, rel=0.01)
    for method in ("auto", "plain"):
        e = mt.triangles(graph, method=method, samples=64, seed=0, backend=backend)
        assert 0 < abs(e.value - truth) < 4 * e.stderr


@given(
    n=st.integers(1, 40),
    edges=st.lists(
        st.tuples(st.integers(0, 39), st.integers(0, 39), st.integers(-1, 2)), max_size=300
    ),
    index=st.sampled_from([np.int32, np.int64]),
)
def test_any_entries_make_one_simple_graph(n, edges, index, backend):
    """Unsorted, repeated, cancelling, explicitly zero, one-way and diagonal entries."""
    rows, columns, values = np.array(edges, int).reshape(-1, 3).T
    order = np.argsort(rows % n, kind="stable")
    indptr = np.searchsorted((rows % n)[order], np.arange(n + 1))
    A = sp.csr_array(
        (values[order], (columns % n)[order].astype(index), indptr.astype(index)), shape=(n, n)
    )
    truth, before = dense_triangles(A), A.indices.copy()
    for G in (A, A.toarray(), A.tocoo()):
        assert mt.triangles(G, method="exact", backend=backend).value == truth
    np.testing.assert_array_equal(A.indices, before)


@given(n=st.integers(3, 150), density=st.floats(0.05, 1), share=st.floats(0, 1))
def test_hubs_and_the_rest_add_up(n, density, share, backend):
    A = random_graph(n, density)
    arcs, chosen = as_arcs(A, backend, pattern=True)
    U = chosen.graphs.orient(chosen.graphs.simple_graph(arcs))
    hubs = int(share * U.n)
    order = np.argsort(-np.diff(A.indptr), kind="stable")[hubs:]
    rest = dense_triangles(A[order][:, order])
    assert chosen.graphs.hub_triangles(U, hubs) == dense_triangles(A) - rest
    if hubs < U.n:
        assert chosen.graphs.count_triangles(chosen.graphs.drop_hubs(U, hubs)) == rest


@pytest.mark.large
def test_a_count_beyond_32_bits():
    n = 3000
    e = mt.triangles(sp.csr_array(np.ones((n, n), bool)), method="exact")
    assert e.value == math.comb(n, 3) > 2**32


@pytest.mark.large
def test_a_skewed_graph_agrees_with_sparse_algebra(backend):
    A = rmat(13)
    L = sp.tril(A).tocsr()
    truth = int((L @ L).multiply(L).sum())
    assert mt.triangles(A, method="exact", backend=backend).value == truth
    e, reference = (mt.triangles(A, samples=32, seed=0, backend=b) for b in (backend, "numpy"))
    assert (e.method, e.samples, e.value) == ("hubs", 32, pytest.approx(reference.value, rel=1e-12))
    assert 0 < abs(e.value - truth) < 4 * e.stderr
    assert (
        e.stderr < mt.triangles(A, method="plain", samples=32, seed=0, backend=backend).stderr / 100
    )


@pytest.mark.large
@pytest.mark.parametrize("aligned", [False, True])
def test_a_row_too_long_for_narrow_integers(aligned, backend):
    """A hub joined to every node where the first probe column is positive drives y past int16."""
    from mubtrace_gpu._probes import make_probes

    n = 150_000
    probes = make_probes("mub", n, seed=0)
    X = get_backend("numpy").probes(probes.stream, 0, 8, np.dtype(float))
    leaves = 1 + np.flatnonzero(X[1:, 0] > 0) if aligned else np.arange(1, n)
    rows, columns = np.r_[0 * leaves, leaves[:-1]], np.r_[leaves, leaves[1:]]
    A = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    A = A + A.T
    Y = A @ X
    assert (abs(Y).max() > 2**15) == aligned
    e = mt.triangles(A, method="plain", samples=8, seed=0, backend=backend)
    assert e.value == pytest.approx((Y * (A @ Y)).sum() / (6 * 16), rel=1e-13)


@pytest.mark.parametrize("method", ["auto", "wedges", "hubs", "plain", "exact"])
@pytest.mark.parametrize("G", [np.zeros((0, 0)), [[1]], sp.csr_array((5, 5)), sp.eye_array(4)])
def test_no_edges(G, method, backend):
    e = mt.triangles(G, method=method, backend=backend)
    assert (e.value, e.method, e.converged) == (0, "exact", True)


def test_plain_is_the_trace_of_the_cube(backend):
    A = random_graph(50, 0.3)
    options = {"method": "plain", "samples": 40, "seed": 2, "backend": backend}
    weighted = 3.5 * sp.triu(A) + sp.eye_array(50)
    expected = mt.trace(A.toarray(), power=3, **options).value / 6
    assert mt.triangles(weighted, **options).value == pytest.approx(expected, rel=1e-12)


def test_tiny_and_huge_weights_are_edges(backend):
    A = sp.csr_array(np.array([[0, 1e-300, 0], [0, 0, 1e300], [1j, 0, 0]]))
    assert mt.triangles(A, dtype="float32", backend=backend).value == 1
