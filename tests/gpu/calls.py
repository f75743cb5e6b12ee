"""One call of each kind, on a grid, for the tests of residency and memory."""

import functools
import importlib

import numpy as np
import scipy.sparse
from matrices import grid_laplacian

import mubtrace_gpu as mt

# The function, its keywords, and the most launches on a 70² grid, with CuPy's own kernels.
CALLS = {
    "trace": (mt.trace, {}, 25),
    "trace of a square": (mt.trace, {"power": 2}, 40),
    "trace of a cube": (mt.trace, {"power": 3}, 110),
    "plain trace": (mt.trace, {"power": 5, "method": "plain", "samples": 16}, 40),
    "xtrace": (mt.trace, {"power": 3, "method": "xtrace", "samples": 16}, 60),
    "hutch++": (mt.trace, {"power": 3, "method": "hutch++", "samples": 16}, 75),
    "plain diagonal": (mt.diagonal, {"power": 5, "method": "plain", "samples": 100}, 135),
    "diagonal": (mt.diagonal, {"power": 5, "samples": 24}, 640),
    "exact diagonal": (mt.diagonal, {"power": 3}, 160),
    "diagonal_inverse": (mt.diagonal_inverse, {"samples": 16}, 860),
    "diagonal_function": (mt.diagonal_function, {"f": np.sqrt, "samples": 16}, 1400),
    "centrality": (mt.subgraph_centrality, {"samples": 16}, 2400),
    "triangles": (mt.triangles, {"samples": 16}, 45),
    "wedges": (mt.triangles, {"method": "wedges", "samples": 500}, 30),
    "exact triangles": (mt.triangles, {"method": "exact"}, 30),
    "transitivity": (mt.transitivity, {"samples": 16}, 55),
    "node_triangles": (mt.node_triangles, {}, 35),
    "clustering": (mt.clustering, {}, 45),
    "spanning trees": (mt.log_spanning_trees, {"samples": 16}, 1450),
    "edge resistances": (mt.effective_resistance, {"samples": 16}, 3400),
    "logdet": (mt.logdet, {"samples": 16}, 180),
    "plain logdet": (mt.logdet, {"samples": 16, "method": "plain", "dtype": "float32"}, 130),
    "logabsdet": (mt.logabsdet, {"samples": 16}, 1300),
    "trace_inverse": (mt.trace_inverse, {"samples": 16}, 190),
    "trace_function": (mt.trace_function, {"f": np.sqrt, "samples": 16}, 250),
    "density": (mt.spectral_density, {"points": 20, "samples": 8}, 400),
    "estrada": (mt.estrada_index, {"samples": 16}, 310),
    "heat": (mt.heat_trace, {"times": [0.1, 3], "samples": 16}, 210),
    "entropy": (mt.von_neumann_entropy, {"samples": 16}, 295),
}
GRAPH_FUNCTIONS = (
    *(mt.triangles, mt.transitivity, mt.node_triangles, mt.clustering, mt.log_spanning_trees),
    *(mt.estrada_index, mt.heat_trace, mt.von_neumann_entropy, mt.subgraph_centrality),
    *(
        mt.kirchhoff_index,
        mt.effective_resistance,
        mt.electrical_closeness,
        mt.kemeny_constant,
        mt.from_edges,
    ),
)


def _labels(A):
    return np.arange(A.shape[0]) % 3


def _doubled(A):
    return on_device(2 * A.get())  # CuPy's own product would look at each row with one thread


def _with_new_values(A, **options):
    return mt.logdet(mt.prepare(A).with_values(_doubled(A)), **options)


def _from_edges(A, **options):
    return mt.triangles(mt.from_edges(on_device(np.transpose(A.get().nonzero()))), **options)


# Calls whose arguments depend on the matrix, or that move more over the bus. Each has the function
# that it is for, and takes a matrix on the device, with weights if it is a graph, and `samples`.
OTHER_CALLS = {
    "solve": (mt.solve, lambda A, **_: mt.solve(A, on_device(np.ones(A.shape[0])))),
    "prepare": (mt.prepare, _with_new_values),
    "from_edges": (mt.from_edges, _from_edges),
    "triplets": (mt.logdet, lambda A, **o: mt.logdet(on_device(A.get(), "coo"), **o)),
    "shifts": (mt.logdet, lambda A, **o: mt.logdet(A, shifts=[0, 1], **o)),
    "trace by groups": (mt.trace, lambda A, **o: mt.trace(A, power=5, groups=_labels(A), **o)),
    "inverse by groups": (
        mt.trace_inverse,
        lambda A, **o: mt.trace_inverse(A, groups=_labels(A), **o),
    ),
    "inverse times B": (mt.trace_inverse, lambda A, **o: mt.trace_inverse(A, B=_doubled(A), **o)),
    "ratios": (
        mt.trace_function,
        lambda A, **o: mt.trace_function(A, [np.sqrt, np.log], B=_doubled(A), normalize=True, **o),
    ),
    "exact logdet": (mt.logdet, lambda A, **_: mt.logdet(A, method="exact")),
    "exact inverse": (mt.diagonal_inverse, lambda A, **_: mt.diagonal_inverse(A, method="exact")),
    "weighted clustering": (mt.clustering, lambda A, **_: mt.clustering(A, weight=True)),
    "directed clustering": (
        mt.clustering,
        lambda A, **_: mt.clustering(A, weight=True, directed=True),
    ),
    "resistances": (mt.kirchhoff_index, functools.partial(mt.kirchhoff_index, weight=True)),
    "closeness": (mt.electrical_closeness, functools.partial(mt.electrical_closeness, weight=True)),
    "Kemeny's constant": (mt.kemeny_constant, functools.partial(mt.kemeny_constant, weight=True)),
    "pairs": (
        mt.effective_resistance,
        lambda A, **_: mt.effective_resistance(A, [(0, 5), (1, 9)], weight=True),
    ),
    "weighted heat": (mt.heat_trace, lambda A, **o: mt.heat_trace(A, 1.0, weight=True, **o)),
}


def input_for(function, side):
    """A definite matrix with an uneven diagonal, or a graph with triangles and an isolated node."""
    L = scipy.sparse.csr_array(grid_laplacian(side))
    if function is mt.logabsdet:
        L = L + scipy.sparse.triu(L, 1, "csr") / 2
    if function not in GRAPH_FUNCTIONS:
        return L + scipy.sparse.diags_array(1 + np.arange(side**2) % 3 / 2, format="csr")
    upper = scipy.sparse.triu(abs(L) + scipy.sparse.eye_array(side**2, k=side + 1), 1)
    return scipy.sparse.block_diag([upper + upper.T, scipy.sparse.csr_array((1, 1))], "csr")


def on_device(A, layout="csr"):
    if not scipy.sparse.issparse(A):
        return importlib.import_module("cupy").asarray(A)
    return getattr(importlib.import_module("cupyx.scipy.sparse"), f"{layout}_matrix")(A)


def size_of(A):
    arrays = (A.data, A.indices, A.indptr) if hasattr(A, "indptr") else (A,)
    return sum(array.nbytes for array in arrays)


def assert_same(found, expected, rtol=1e-7):
    assert (found.method, found.samples) == (expected.method, expected.samples)
    np.testing.assert_allclose(found.value, expected.value, rtol=rtol, atol=1e-12)
