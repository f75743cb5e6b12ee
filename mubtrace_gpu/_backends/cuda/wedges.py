"""Wedge samples, by kernels/cuda/wedges.cu."""

from __future__ import annotations

import cupy
import numpy as np

from ..graphs import Wedges, min_pruned_degree, wedge_offsets
from ..interface import Csr
from ..places import on_host
from ..weights import kept
from .launch import flat, launch
from .memory import upload


class DeviceWedges(Wedges):
    def __init__(self, graph: Csr) -> None:
        graph = graph.mapped(upload)
        n, nnz, index = graph.n, graph.nnz, graph.indices.dtype
        self._classes, keep = cupy.empty(n, np.uint8), cupy.empty(nnz, np.bool_)
        launch("wedges.degree_classes", index, flat(n), graph.indptr, n, self._classes)
        ranked = graph.indptr, graph.indices, n, nnz, self._classes, min_pruned_degree(graph)
        launch("wedges.sift_rows", index, flat(nnz), *ranked, keep)
        self._lists = kept(graph, keep)
        self._offsets = wedge_offsets(cupy.diff(self._lists.indptr))
        self.total = int(self._offsets[-1])

    def count_closed(self, key: int, start: int, stop: int) -> int:
        U, total = self._lists, cupy.zeros(1, np.uint64)
        table = U.indptr, U.indices, U.n, self._classes, self._offsets
        draws = np.uint64(key), start, stop
        launch("wedges.count_closed", U.indices.dtype, flat(stop - start), *table, *draws, total)
        return int(on_host(total)[0])
