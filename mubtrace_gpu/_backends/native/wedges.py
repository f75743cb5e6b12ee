"""Wedge samples and weighted triangles, by kernels/cpu/wedges.cpp."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extension import thread_count
from ..graphs import Wedges, min_pruned_degree
from ..interface import Array, Csr

_BATCH = 2**17  # draws, which are sorted so that they meet the nodes in order


def _classes(graph: Csr, extension: Any) -> NDArray[np.uint8]:
    classes = np.empty(graph.n, np.uint8)
    extension.degree_classes(graph.indptr, classes)
    return classes


class NativeWedges(Wedges):
    def __init__(self, graph: Csr, extension: Any) -> None:
        index, offsets = graph.indices.dtype, np.empty(graph.n + 1, np.int64)
        ranked = graph.indptr, graph.indices, _classes(graph, extension), min_pruned_degree(graph)
        # The lists fill their array from the front, and the rest of it is never touched.
        self._table = *ranked, np.empty(graph.n, index), np.empty(graph.nnz, index), offsets
        extension.sift_rows(*self._table, thread_count())
        self._native, self.total = extension, int(offsets[-1])

    def count_closed(self, key: int, start: int, stop: int) -> int:
        closed = 0
        for first in range(start, stop, _BATCH):
            numbers = np.empty(min(_BATCH, stop - first), np.int64)
            self._native.draw_wedges(key, first, self.total, numbers)
            numbers.sort()
            closed += self._native.count_closed(*self._table, numbers, thread_count())
        return closed


def threads_within(graph: Csr, node_bytes: int) -> int:
    """Return how many threads may each take `node_bytes` a node, within 4 bytes an entry in all."""
    return min(thread_count(), max(4 * graph.nnz // (node_bytes * graph.n), 2))


def triangle_weights(graph: Csr, unit: float, extension: Any) -> NDArray[np.float64]:
    sums = np.zeros(graph.n)
    extension.triangle_weights(*_ranked(graph, extension), unit, sums, threads_within(graph, 8))
    return sums


def upward_walks(A: Csr, transpose: Csr, signed: bool, extension: Any) -> tuple[Array, Array]:
    assert A.data is not None
    sums, sizes = np.zeros(A.n, A.data.dtype), np.zeros(A.n * signed)
    arrays = *_ranked(A, extension), *_ranked(transpose, extension)
    extension.upward_walks(*arrays, sums, sizes, threads_within(A, sums.itemsize))
    return sums, sizes if signed else sums


def _ranked(matrix: Csr, extension: Any) -> tuple[Array, ...]:
    return matrix.indptr, matrix.indices, matrix.data, _classes(matrix, extension)
