"""Wedge samples and the triangles of each node, by kernels/cuda/wedges.cu."""

from __future__ import annotations

import dataclasses

import cupy
import numpy as np

from ..graphs import Wedges, min_pruned_degree, wedge_offsets
from ..interface import Array, Csr
from ..places import on_host
from ..weights import kept
from .entries import DeviceSparseEntries
from .launch import flat, launch
from .memory import upload


def _classes(graph: Csr) -> Array:
    n, classes = graph.n, cupy.empty(graph.n, np.uint8)
    launch("wedges.degree_classes", graph.indices.dtype, flat(n), graph.indptr, n, classes)
    return classes


def _pruning_mask(graph: Csr, classes: Array, min_degree: int) -> Array:
    """Return whether each entry's column outranks its row, or the row is below `min_degree`."""
    keep = cupy.empty(graph.nnz, np.bool_)
    arguments = graph.indptr, graph.indices, graph.n, graph.nnz, classes, min_degree, keep
    launch("wedges.sift_rows", graph.indices.dtype, flat(graph.nnz), *arguments)
    return keep


class DeviceWedges(Wedges):
    def __init__(self, graph: Csr) -> None:
        graph = graph.mapped(upload)
        self._classes = _classes(graph)
        self._lists = kept(graph, _pruning_mask(graph, self._classes, min_pruned_degree(graph)))
        self._offsets = wedge_offsets(cupy.diff(self._lists.indptr))
        self.total = int(self._offsets[-1])

    def count_closed(self, key: int, start: int, stop: int) -> int:
        U, total = self._lists, cupy.zeros(1, np.uint64)
        table = U.indptr, U.indices, U.n, self._classes, self._offsets
        draws = np.uint64(key), start, stop
        launch("wedges.count_closed", U.indices.dtype, flat(stop - start), *table, *draws, total)
        return int(on_host(total)[0])


def triangle_weights(graph: Csr, unit: float) -> Array:
    """Return each node's weighted triangles. If the graph has no weights, each weighs 1."""
    graph = graph.mapped(upload)
    U = kept(graph, keep := _pruning_mask(graph, _classes(graph), 0))
    roots = None if graph.data is None else cupy.cbrt(graph.data[keep] / unit)
    del keep
    sums = cupy.empty(graph.nnz, np.float64)
    whole = graph.indptr, graph.indices, graph.data, np.float64(unit)
    arguments = U.indptr, U.indices, U.n, roots, *whole, sums
    launch("wedges.edge_triangles", U.indices.dtype, flat(graph.nnz), *arguments)
    return DeviceSparseEntries(dataclasses.replace(graph, data=sums)).row_sums()
