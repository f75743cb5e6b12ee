"""Wedge samples and the triangles of each node: kernels/shared/wedges.h in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..graphs import Wedges, min_pruned_degree, wedge_offsets
from ..interface import Array, Csr
from ..reports import reported
from ..weights import kept, rows_of
from .draws import word
from .factors import inverse_permutation

_DRAWS_AT_ONCE = 2**16
_PANEL_PRODUCTS = 2**23


def _classes(matrix: Csr) -> NDArray[np.uint8]:
    degrees = np.diff(matrix.indptr)
    doublings = np.maximum(np.frexp(degrees)[1] - 4, 0)
    return (8 * doublings + (degrees >> doublings)).astype(np.uint8)


def _pruning_mask(graph: Csr, ranks: NDArray[Any], min_degree: int) -> NDArray[np.bool_]:
    """Return whether each entry's column outranks its row, or the row is below `min_degree`."""
    degrees, index = np.diff(graph.indptr), graph.indices.dtype
    thresholds = np.where(degrees < min_degree, -1, ranks).astype(index)
    return ranks.astype(index)[graph.indices] > np.repeat(thresholds, degrees)


def draw_wedges(key: int, draws: NDArray[Any], total: int) -> NDArray[np.int64]:
    """Return each draw's wedge: the upper 64 bits of its random word times the total."""
    words, low = word(key, draws), 2**32 - 1
    w1, w0, t1, t0 = words >> 32, words & low, total >> 32, total & low
    middle = w1 * t0 + (w0 * t0 >> 32)
    return (w1 * t1 + (middle >> 32) + ((w0 * t1 + (middle & low)) >> 32)).astype(np.int64)


class NumpyWedges(Wedges):
    def __init__(self, graph: Csr) -> None:
        self._ranks = inverse_permutation(np.argsort(_classes(graph), kind="stable"))
        self._lists = kept(graph, _pruning_mask(graph, self._ranks, min_pruned_degree(graph)))
        self._offsets = wedge_offsets(np.diff(self._lists.indptr))
        self.total = int(self._offsets[-1])

    def count_closed(self, key: int, start: int, stop: int) -> int:
        U, ranks, closed = self._lists, self._ranks, 0
        for first in range(start, stop, _DRAWS_AT_ONCE):
            draws = np.arange(first, min(first + _DRAWS_AT_ONCE, stop))
            numbers = np.sort(draw_wedges(key, draws, self.total))
            u = np.searchsorted(self._offsets, numbers, "right") - 1
            t = numbers - self._offsets[u]
            i = ((1 + np.sqrt(8 * t + 1)) / 2).astype(np.int64)
            ends = np.array([U.indices[U.indptr[u] + k] for k in (i, t - i * (i - 1) // 2)])
            lower, upper = np.where(ranks[ends[0]] < ranks[ends[1]], ends, ends[::-1])
            above = ranks[lower] > ranks[u]
            closed += _count_entries(U, lower[above], upper[above])
        return closed


def _count_entries(U: Csr, rows: NDArray[Any], columns: NDArray[Any]) -> int:
    """Return how many of the pairs (row, column) are stored, by vectorised binary search."""
    at, length = U.indptr[rows], U.indptr[rows + 1] - U.indptr[rows]
    at, length, columns = (part[length > 0] for part in (at, length, columns))
    while (half := length // 2).any():
        at += half * (U.indices[at + half] <= columns)
        length -= half
    return int(np.count_nonzero(U.indices[at] == columns))


def upward_walks(A: Csr, transpose: Csr, signed: bool = False) -> tuple[Array, Array]:
    """Return the diagonals of AUA and |A||U||A|, as GraphKernels.cube_diagonal describes them.

    The first is the row sums of AU ∘ Aᵀ, which is made in panels of rows so that it is never whole.
    """
    rows, columns = rows_of(A), A.indices
    keep = _classes(A)[columns] + (columns > rows) > _classes(transpose)[rows]
    keep |= (loops := columns == rows)
    U = kept(A, keep).with_values(None if A.data is None else A.data[keep]).to_scipy()
    U.data[loops[keep]] /= 2
    products = np.append(0, np.cumsum(np.diff(U.indptr)[columns], dtype=np.int64))[A.indptr[1:]]
    cuts = [0, *np.flatnonzero(np.diff(products // _PANEL_PRODUCTS)) + 1, A.n]

    def diagonal(left: Any, middle: Any, right: Any) -> Array:
        spans = reported("weighing triangles", cuts)
        panels = ((left[a:b] @ middle).multiply(right[a:b]) for a, b in spans)
        return np.concatenate([panel.sum(axis=1) for panel in panels])

    factors = A.to_scipy(), U, transpose.to_scipy()
    sums = diagonal(*factors)
    return sums, diagonal(*map(abs, factors)) if signed else sums
