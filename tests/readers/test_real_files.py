import pytest
import scipy.sparse as sp
from datasets import MANIFEST, data_file

from mubtrace_gpu._readers import read_graph, read_matrix


@pytest.mark.parametrize("name", MANIFEST)
def test_graphs(name):
    graph = read_graph(data_file(name), weight=False, directed=False)
    rank = graph.adjacency.sum(axis=1).argsort()
    U = sp.triu(graph.adjacency[rank][:, rank], format="csr")
    found = {"nodes": graph.nodes, "edges": graph.edges, "triangles": (U @ U).multiply(U).sum()}
    assert found == MANIFEST[name]["graph"]


@pytest.mark.parametrize("name", [name for name in MANIFEST if "matrix" in MANIFEST[name]])
def test_matrices(name):
    A, expected = read_matrix(data_file(name)), MANIFEST[name]["matrix"]
    assert (A.shape, A.nnz) == ((expected["n"],) * 2, expected["nnz"])
    assert A.trace() == pytest.approx(expected["trace"], rel=1e-12)
    assert ((A != A.conj().T).nnz == 0) == expected["hermitian"]
