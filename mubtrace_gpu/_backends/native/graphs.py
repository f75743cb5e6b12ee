"""Graph preparation and triangle counts, by the C++ kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..extension import reporting, thread_count
from ..graphs import Cube, Wedges
from ..interface import Array, Csr
from ..reference.graphs import NumpyGraphKernels
from ..weights import without_loops
from .arguments import csr_arrays
from .symmetry import scan_symmetry
from .wedges import NativeWedges, threads_within, triangle_weights, upward_walks

# Each node's triangles go through bit masks of hubs, in a pass for so many paths an edge. With 66,
# a power law's 100 million edges take 10 s without a pass, 9 s with one, and 18 s with seven.
_HUBS_A_PASS, _PATHS_A_PASS = 2048, 90


class NativeGraphKernels(NumpyGraphKernels):
    def __init__(self, extension: Any, kernels: Any) -> None:
        self._extension, self._kernels = extension, kernels

    def simple_graph(self, matrix: Csr) -> Csr:
        symmetric, loops = scan_symmetry(self._kernels, matrix)
        if not symmetric:
            return super().simple_graph(matrix)
        return without_loops(matrix) if loops else matrix

    def _select(self, graph: Csr, rank: Array | None, shift: int, rows: int, out: Array) -> Csr:
        """Return the pattern that kernels.h calls a Selection, with its indices in `out`."""
        indptr = np.empty(rows + 1, graph.indptr.dtype)
        select = self._kernels.select_entries
        kept = select(csr_arrays(graph), rank, shift, indptr, out, thread_count())
        return Csr(rows, indptr, out[:kept])

    def _oriented_with_ranks(self, graph: Csr) -> tuple[Csr, Array]:
        """Return the oriented graph, and each node's number in it."""
        rank, out = (np.empty(size, graph.indices.dtype) for size in (graph.n, graph.nnz // 2))
        linked = self._kernels.rank_by_degree(csr_arrays(graph), rank)
        return self._select(graph, rank, 0, linked, out), rank

    def orient(self, graph: Csr) -> Csr:
        return self._oriented_with_ranks(graph)[0]

    def hub_triangles(self, oriented: Csr, hubs: int) -> int:
        with reporting(self._extension, "triangles at hubs"):
            return self._kernels.hub_triangles(csr_arrays(oriented), hubs, thread_count())

    def drop_hubs(self, oriented: Csr, hubs: int, overwrite: bool = False) -> Csr:
        out = oriented.indices if overwrite else np.empty(oriented.nnz, oriented.indices.dtype)
        return self._select(oriented, None, hubs, oriented.n - hubs, out)

    def count_paths(self, oriented: Csr) -> int:
        return self._kernels.count_paths(csr_arrays(oriented), thread_count())

    def count_triangles(self, oriented: Csr) -> int:
        with reporting(self._extension, "counting triangles"):
            return self._kernels.count_triangles(csr_arrays(oriented), thread_count())

    def wedges(self, graph: Csr) -> Wedges:
        return NativeWedges(graph, self._extension)

    def node_triangles(self, graph: Csr) -> Array:
        (U, rank), counts = self._oriented_with_ranks(graph), np.zeros(graph.n, np.int64)
        if hubs := min(_hub_count(U.nnz, self.count_paths(U)), U.n):
            with reporting(self._extension, "triangles at hubs"):
                self._kernels.credit_triangles(csr_arrays(U), hubs, counts, thread_count())
            U = self.drop_hubs(U, hubs, overwrite=True)
        if U.nnz:
            with reporting(self._extension, "counting triangles"):
                threads = threads_within(graph, 4)
                self._kernels.credit_triangles(csr_arrays(U), 0, counts[hubs:], threads)
        return counts[rank]

    def triangle_weights(self, graph: Csr, unit: float) -> Array:
        with reporting(self._extension, "weighing triangles"):
            return triangle_weights(graph, unit, self._extension)

    def cube_diagonal(self, matrix: Csr, *, hermitian: bool, signed: bool) -> Cube:
        if matrix.data is not None or not hermitian:
            return super().cube_diagonal(matrix, hermitian=hermitian, signed=signed)
        # Triangles that weigh 1 are counted with the hubs' masks: 7 times as fast on R-MAT 16.
        graph = self.simple_graph(matrix)
        walks, degrees = 2.0 * self.node_triangles(graph), np.diff(graph.indptr)
        if graph.nnz < matrix.nnz:
            loops = np.diff(matrix.indptr) - degrees
            walks += loops * (2.0 * degrees + 1) + graph.to_scipy() @ loops
        return Cube(walks, walks, np.zeros_like(degrees))

    def _upward_walks(self, A: Csr, transpose: Csr, signed: bool) -> tuple[Array, Array]:
        with reporting(self._extension, "weighing triangles"):
            return upward_walks(A, transpose, signed, self._extension)


def _hub_count(edges: int, paths: int) -> int:
    """Return the hubs of as many passes as the paths repay, up to about √(2·edges) hubs."""
    most = max(round((2 * edges) ** 0.5 / _HUBS_A_PASS), 1)
    return _HUBS_A_PASS * min(round(paths / (_PATHS_A_PASS * max(edges, 1))), most)
