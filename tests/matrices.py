"""Matrices and graphs with known answers."""

import numpy as np
import scipy.sparse as sp

from mubtrace_gpu._backends.edges import simple_graph
from mubtrace_gpu._backends.interface import Csr


def random_matrix(n, *, hermitian, complex_, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    if complex_:
        A = A + 1j * rng.standard_normal((n, n))
    return ((A + A.conj().T) / 2 if hermitian else A) / np.sqrt(n) + np.eye(n)


def grid_laplacian(side):
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(path, path))


def hypercube(dimension):
    nodes = np.arange(2**dimension)
    columns = (nodes[:, None] ^ (1 << np.arange(dimension))).ravel()
    return sp.csr_array((np.ones(len(columns)), (np.repeat(nodes, dimension), columns)))


def random_graph(n, density, seed=0):
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    return sp.csr_array((upper | upper.T).astype(float))


def rmat(scale, seed=0):
    """Graph500's R-MAT graph, as CSR: 16 edges are drawn for each of 2**scale shuffled nodes.

    Each bit of an edge's two ends falls in a quadrant with probability (0.57, 0.19, 0.19, 0.05).
    The benchmarks use it too.
    """
    rng = np.random.default_rng(seed)
    n = 2**scale
    ends = np.zeros((2, 16 * n), np.int32)
    for _ in range(scale):
        percent = rng.integers(100, size=16 * n, dtype=np.uint8)
        ends <<= 1
        ends[0] |= percent >= 76
        ends[1] |= ((percent >= 57) & (percent < 76)) | (percent >= 95)
    sources, targets = rng.permutation(n).astype(np.int32)[ends]
    return Csr(n, *simple_graph(n, sources, targets)).to_scipy()


def dense_triangles(A):
    """By matrix algebra, for the simple graph of any small matrix."""
    B = (A.toarray() if sp.issparse(A) else np.asarray(A)) != 0
    B = (B | B.T).astype(float)
    np.fill_diagonal(B, 0)
    return round(((B @ B) * B).sum() / 6)


def covers(estimate, truth):
    low, high = (np.asarray(bound) for bound in estimate.interval)
    truth = np.asarray(truth)
    inside = (low.real <= truth.real) & (truth.real <= high.real)
    if np.iscomplexobj(low):
        inside &= (low.imag <= truth.imag) & (truth.imag <= high.imag)
    return inside
