"""Wedge samples and the triangles of each node: kernels/shared/wedges.h in NumPy."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..graphs import Wedges, min_pruned_degree, wedge_offsets
from ..interface import Csr
from ..weights import kept
from .draws import word
from .factors import inverse_permutation

_DRAWS_AT_ONCE = 2**16
_PANEL_PRODUCTS = 2**23


def _ranks(graph: Csr) -> NDArray[Any]:
    degrees = np.diff(graph.indptr)
    doublings = np.maximum(np.frexp(degrees)[1] - 4, 0)
    return inverse_permutation(np.argsort(8 * doublings + (degrees >> doublings), kind="stable"))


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
        self._ranks = _ranks(graph)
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


def triangle_weights(graph: Csr, unit: float) -> NDArray[Any]:
    """Return each node's weighted triangles. A graph without weights gives integer counts.

    With U the edges that point upwards, a triangle u → v → w is an entry (u, w) of U² ∘ U, and an
    entry (v, w) of UᵀU ∘ U. Those are made in panels of rows, so that no product is ever whole.
    """
    keep = _pruning_mask(graph, _ranks(graph), 0)
    roots = None if graph.data is None else np.cbrt(graph.data[keep] / unit)
    U = dataclasses.replace(kept(graph, keep), data=roots).to_scipy(np.int64)
    sums, lengths = np.zeros(graph.n, U.dtype), np.diff(U.indptr)
    for left in U, U.T.tocsr():
        products = np.append(0, np.cumsum(lengths[left.indices], dtype=np.int64))[left.indptr[1:]]
        cuts = np.flatnonzero(np.diff(products // _PANEL_PRODUCTS)) + 1
        for a, b in itertools.pairwise([0, *cuts, graph.n]):
            found = (left[a:b] @ U).multiply(U[a:b])
            sums[a:b] += found.sum(axis=1)
            if left is U:
                sums += found.sum(axis=0)
    return sums
