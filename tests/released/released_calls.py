"""Calls that releases could make. Run under the latest of them, this stores their results:

python tests/released/released_calls.py FILE.pickle
"""

import pickle
import sys
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

N = 60
GRAPH = sp.csr_array(sum(np.eye(N, k=k) for k in (-7, -3, -2, -1, 1, 2, 3, 7)))
DEFINITE = sp.csr_array(sp.diags_array(GRAPH.sum(axis=1) + 1 + np.arange(N) / N) - GRAPH)
UNSYMMETRIC = np.cos(np.arange(N * N)).reshape(N, N) + (1 + 1j) * np.eye(N)
ORACLE = mt.QuadraticForm(lambda X: (X.conj() * (DEFINITE @ X)).sum(axis=0), N)
NAMED = [("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")]
SEEDED = {"samples": 16, "seed": 1}
PLAIN = {"method": "plain", **SEEDED}

CALLS = {
    **{
        f"trace, {probe}": lambda probe=probe: mt.trace(DEFINITE, power=3, probe=probe, **PLAIN)
        for probe in ("mub", "mub-complete", "rademacher", "gaussian", "unit", mt.MUB(81))
    },
    **{
        f"trace, {method}": lambda method=method: mt.trace(DEFINITE, method=method, **SEEDED)
        for method in ("hutch++", "xtrace")
    },
    "trace, complex": lambda: mt.trace(UNSYMMETRIC, power=2, **PLAIN),
    "trace, oracle": lambda: mt.trace(ORACLE, **SEEDED),
    "trace, operator": lambda: mt.trace(aslinearoperator(DEFINITE), confidence=0.9, **PLAIN),
    "trace, one sample": lambda: mt.trace(DEFINITE, method="plain", samples=1, seed=1),
    "trace, exact": lambda: mt.trace(DEFINITE, power=2, seed=1),
    "triangles, plain": lambda: mt.triangles(GRAPH, **PLAIN),
    "triangles, exact": lambda: mt.triangles(GRAPH, method="exact", seed=1),
    "diagonal, exact": lambda: mt.diagonal(DEFINITE, power=2, seed=1),
    "diagonal": lambda: mt.diagonal(DEFINITE, power=2, **SEEDED),
    "trace_function": lambda: mt.trace_function(DEFINITE, np.sqrt, **PLAIN),
    "logdet": lambda: mt.logdet(DEFINITE, **PLAIN),
    "logdet, auto": lambda: mt.logdet(DEFINITE, **SEEDED),
    "trace_inverse": lambda: mt.trace_inverse(DEFINITE, **PLAIN),
    "spectral_density": lambda: mt.spectral_density(
        DEFINITE, points=np.arange(15.0), bandwidth=1, **PLAIN
    ),
    "estrada_index": lambda: mt.estrada_index(GRAPH, log=True, **PLAIN),
    "heat_trace": lambda: mt.heat_trace(GRAPH, [0.1, 1], **PLAIN),
    "von_neumann_entropy": lambda: mt.von_neumann_entropy(GRAPH, **PLAIN),
    # Since f776e12
    "trace, groups": lambda: mt.trace(DEFINITE, power=2, groups=np.arange(N) % 4, **PLAIN),
    "logdet, shifts": lambda: mt.logdet(DEFINITE, shifts=[0, 1, 5], **PLAIN),
    "logdet, exact": lambda: mt.logdet(DEFINITE, seed=1),
    "logabsdet": lambda: mt.logabsdet(DEFINITE - sp.triu(GRAPH) / 2, **PLAIN),
    "logabsdet, exact": lambda: mt.logabsdet(UNSYMMETRIC, seed=1),
    "trace_inverse, along": lambda: mt.trace_inverse(DEFINITE, B=GRAPH, **PLAIN),
    "diagonal_inverse": lambda: mt.diagonal_inverse(DEFINITE, **PLAIN),
    "diagonal_inverse, auto": lambda: mt.diagonal_inverse(DEFINITE, **SEEDED),
    "diagonal_function": lambda: mt.diagonal_function(DEFINITE, np.sqrt, **PLAIN),
    "subgraph_centrality, labels": lambda: mt.subgraph_centrality(NAMED, seed=1),
    "triangles, wedges": lambda: mt.triangles(GRAPH, method="wedges", samples=500, seed=1),
    "transitivity": lambda: mt.transitivity(GRAPH, seed=1),
    "node_triangles, labels": lambda: mt.node_triangles(NAMED, seed=1),
    "clustering, labels": lambda: mt.clustering(NAMED, seed=1),
    "log_spanning_trees": lambda: mt.log_spanning_trees(GRAPH, **PLAIN),
    "kirchhoff_index": lambda: mt.kirchhoff_index(GRAPH, **PLAIN),
}


# These name no method, so they promise an answer but no route to it.
BY_DEFAULT = {
    *("trace, oracle", "trace, exact", "diagonal", "diagonal, exact", "logdet, auto"),
    *("logdet, exact", "logabsdet, exact", "diagonal_inverse, auto", "transitivity"),
    *("subgraph_centrality, labels", "node_triangles, labels", "clustering, labels"),
}


def result_of(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.ConvergenceWarning)
        return CALLS[name]()


if __name__ == "__main__":
    results = {name: result_of(name) for name in CALLS}
    with open(sys.argv[1], "wb") as file:
        pickle.dump((results, {name: e.to_dict() for name, e in results.items()}), file)
