"""Graph preparation and triangle counts, by the C++ kernels."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..extension import thread_count
from ..graphs import Wedges
from ..interface import Array, Csr
from ..reference.graphs import NumpyGraphKernels
from ..weights import without_loops
from .arguments import csr_arrays
from .symmetry import scan_symmetry
from .wedges import NativeWedges, threads_within, triangle_weights

# Each node's triangles go through bit masks of hubs if there are enough paths for each edge.
_HUBS_A_PASS, _MIN_PATHS_AN_EDGE = 2048, 45


class NativeGraphKernels(NumpyGraphKernels):
    def __init__(self, extension: Any, kernels: Any) -> None:
        self._extension, self._kernels = extension, kernels

    def simple_graph(self, matrix: Csr) -> Csr:
        symmetric, loops = scan_symmetry(self._kernels, matrix)
        if not symmetric:
            return super().simple_graph(matrix)
        return without_loops(matrix) if loops else matrix

    def _select(self, graph: Csr, rank: Array | None, shift: int, rows: int) -> Csr:
        staged = np.empty_like(graph.indices, subok=False)
        select = functools.partial(
            self._kernels.select_entries, csr_arrays(graph), rank, shift, staged
        )
        indptr = np.empty(rows + 1, graph.indptr.dtype)
        indices = np.empty(select(indptr, None, thread_count()), indptr.dtype)
        if len(indices):
            select(indptr, indices, thread_count())
        return Csr(rows, indptr, indices)

    def _oriented_with_ranks(self, graph: Csr) -> tuple[Csr, Array]:
        """Return the oriented graph, and each node's number in it."""
        rank = np.empty(graph.n, graph.indices.dtype)
        return self._select(
            graph, rank, 0, self._kernels.rank_by_degree(csr_arrays(graph), rank)
        ), rank

    def orient(self, graph: Csr) -> Csr:
        return self._oriented_with_ranks(graph)[0]

    def hub_triangles(self, oriented: Csr, hubs: int) -> int:
        return self._kernels.hub_triangles(csr_arrays(oriented), hubs, thread_count())

    def drop_hubs(self, oriented: Csr, hubs: int) -> Csr:
        return self._select(oriented, None, hubs, oriented.n - hubs)

    def count_paths(self, oriented: Csr) -> int:
        return self._kernels.count_paths(csr_arrays(oriented), thread_count())

    def count_triangles(self, oriented: Csr) -> int:
        return self._kernels.count_triangles(csr_arrays(oriented), thread_count())

    def wedges(self, graph: Csr) -> Wedges:
        return NativeWedges(graph, self._extension)

    def node_triangles(self, graph: Csr) -> Array:
        (U, rank), counts = self._oriented_with_ranks(graph), np.zeros(graph.n, np.int64)
        if hubs := min(_hub_count(U.nnz, self.count_paths(U)), U.n):
            self._kernels.credit_triangles(csr_arrays(U), hubs, counts, thread_count())
            U = self.drop_hubs(U, hubs)
        if U.nnz:
            self._kernels.credit_triangles(
                csr_arrays(U), 0, counts[hubs:], threads_within(graph, 4)
            )
        return counts[rank]

    def triangle_weights(self, graph: Csr, unit: float) -> Array:
        return triangle_weights(graph, unit, self._extension)


def _hub_count(edges: int, paths: int) -> int:
    """Return about √(2·edges), in whole passes, or 0 if following every path is less work."""
    passes = max(round((2 * edges) ** 0.5 / _HUBS_A_PASS), 1)
    return _HUBS_A_PASS * passes * (paths > _MIN_PATHS_AN_EDGE * edges)
