"""The exact trace of a sparse matrix's cube, and directed clustering, against SciPy.

SciPy's is `(A @ A).multiply(A.T).sum()`, which runs on one core, and for clustering the same
product for A + Aᵀ. The answers are compared, and a time is the best of some calls. A signed graph
has a fifth of its edges made negative at random, and the R-MAT matrices are not symmetric.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from problems import arcs, graph, mesh
from timing import parser, print_hardware, row, seconds, show, table, timed

import mubtrace_gpu as mt


def signed(name: str) -> Any:
    """A graph in which one edge in five is negative."""
    upper = sp.triu(graph(name), format="csr")
    upper.data = np.random.default_rng(0).choice([-1.0, 1.0], upper.nnz, p=[0.2, 0.8])
    return sp.csr_array(upper + upper.T)


def gaussian(A: Any, dtype: Any = float) -> Any:
    """An unsymmetric matrix with this pattern."""
    parts = np.random.default_rng(0).standard_normal((2, A.nnz))
    values = parts[0] + 1j * parts[1] if dtype is complex else parts[0]
    return sp.csr_array((values, A.indices, A.indptr), shape=A.shape)


MATRICES = {
    "wiki-Vote, signed": lambda: signed("wiki-Vote"),
    "soc-Epinions1, signed": lambda: signed("soc-Epinions1"),
    "web-NotreDame, directed": lambda: arcs("web-NotreDame"),
    "R-MAT 14, Gaussian": lambda: gaussian(graph("rmat-14")),
    "R-MAT 14, complex": lambda: gaussian(graph("rmat-14"), complex),
    "Delaunay mesh, Laplacian": lambda: mesh(200_000, 0.1),
}


def trace(backend: str) -> None:
    title = 'trace(A, power=3, method="exact") against (A @ A).multiply(A.T).sum()'
    table(title, "matrix", "entries", "SciPy", "ours", "ratio", 'what "auto" takes')
    for name, make in MATRICES.items():
        A = make()
        call = functools.partial(mt.trace, A, power=3, seed=0, backend=backend)
        theirs, truth = timed(lambda A=A: (A @ A).multiply(A.T).sum(), 0.5)
        ours = seconds(functools.partial(call, method="exact"), 0.5)
        np.testing.assert_allclose(call(method="exact").value, truth, rtol=1e-10)
        row(name, f"{A.nnz:,}", show(theirs), show(ours), f"{theirs / ours:.1f}×", call().method)


def scipy_clustering(A: Any) -> Any:
    """Fagiolo's coefficients of a 0/1 matrix."""
    A = A - sp.diags_array(A.diagonal())
    S = A + A.T
    degrees = S.sum(axis=1)
    possible = degrees * (degrees - 1) - 2 * A.multiply(A.T).sum(axis=1)
    return (S @ S).multiply(S).sum(axis=1) / np.maximum(2 * possible, 1)


def clustering(backend: str) -> None:
    table("clustering(directed=True) against SciPy", "graph", "SciPy", "ours", "ratio")
    for name in "wiki-Vote", "cit-HepTh", "soc-Epinions1":
        A = arcs(name)
        call = functools.partial(mt.clustering, A, directed=True, backend=backend)
        theirs, truth = timed(functools.partial(scipy_clustering, A), 0.5)
        np.testing.assert_array_equal(call().value, truth)
        ours = seconds(call, 0.5)
        row(name, show(theirs), show(ours), f"{theirs / ours:.1f}×")


JOBS = {f.__name__: f for f in (trace, clustering)}

if __name__ == "__main__":
    arguments = parser(__doc__, JOBS).parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend)
