"""Graph preparation and triangle counts, by kernels/cuda/graphs.cu and triangles.cu."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..edges import index_type
from ..graphs import Cube, GraphKernels, Wedges, hub_count
from ..interface import Array, Csr
from ..places import on_host
from ..weights import values_of
from . import triangles, wedges
from .launch import flat, launch
from .layouts import Sorted, distinct, from_keys, require_keys, sort
from .memory import upload


class CupyGraphKernels(GraphKernels):
    def simple_graph(self, matrix: Csr) -> Csr:
        graph = _pattern(matrix)
        if not _count("graphs.count_flaws", graph, graph.nnz, graph.n, graph.nnz):
            return graph
        return from_keys(graph.n, distinct(_sorted_arcs(graph, mirrored=True), loops=False))

    def drop_isolated(self, graph: Csr) -> Csr:
        return super().drop_isolated(_pattern(graph))

    def laplacian(self, graph: Csr, normalised: bool) -> Csr:
        n, size = graph.n, graph.n + graph.nnz
        index = np.result_type(index_type(size), graph.indices.dtype)
        graph = _pattern(graph).mapped(lambda array: array.astype(index, copy=False))
        columns, values = cupy.empty(size, index), cupy.empty(size, np.float64)
        _launch("graphs.laplacian_rows", graph, graph.nnz, n, int(normalised), columns, values)
        return Csr(n, graph.indptr + cupy.arange(n + 1, dtype=index), columns, values)

    def orient(self, graph: Csr) -> Csr:
        return _oriented_with_ranks(graph)[0]

    def hub_triangles(self, oriented: Csr, hubs: int) -> int:
        graph, hubs = _pattern(oriented), min(hubs, oriented.n)
        return triangles.count_at_hubs(graph, hubs) if graph.nnz and hubs else 0

    def drop_hubs(self, oriented: Csr, hubs: int, overwrite: bool = False) -> Csr:
        graph = _in_order(oriented)
        n, hubs, index = graph.n, min(hubs, graph.n), graph.indices.dtype
        lengths = cupy.empty(n - hubs + 1, index)
        _launch("graphs.tail_lengths", graph, len(lengths), n, hubs, lengths)
        indptr = cupy.cumsum(lengths, dtype=index)
        indices = cupy.empty(int(on_host(indptr[-1:])[0]), index)
        _launch("graphs.copy_tails", graph, len(indices), n, hubs, indptr, len(indices), indices)
        return Sorted(n - hubs, indptr, indices)

    def count_paths(self, oriented: Csr) -> int:
        graph = _pattern(oriented)
        return _count("triangles.count_paths", graph, graph.nnz, graph.nnz)

    def count_triangles(self, oriented: Csr) -> int:
        return triangles.count(_in_order(oriented))

    def wedges(self, graph: Csr) -> Wedges:
        return wedges.DeviceWedges(graph)

    def node_triangles(self, graph: Csr) -> Array:
        return self.triangle_weights(graph.with_values(None), 1.0).astype(np.int64)

    def triangle_weights(self, graph: Csr, unit: float) -> Array:
        graph = graph.mapped(upload)
        U, rank = _oriented_with_ranks(graph)
        if graph.data is not None:
            U = U.with_values(cupy.cbrt(triangles.oriented_values(graph, U, rank) / unit))
        return self._node_sums(U, None, cupy.zeros(graph.n))[rank]

    def cube_diagonal(self, matrix: Csr, *, hermitian: bool, signed: bool) -> Cube:
        matrix = matrix.mapped(upload).in_double()
        graph = self.simple_graph(matrix)
        U, rank = _oriented_with_ranks(graph)
        back, loops = (cupy.zeros(size, values_of(matrix).dtype) for size in (U.nnz, matrix.n))
        forth = triangles.oriented_values(matrix, U, rank, back, loops)

        def diagonal(forth: Array, back: Array, loops: Array) -> Array:
            sums = loops * loops * loops
            sums[: U.n] += triangles.loop_sums(U.with_values(forth), back, loops)
            return self._node_sums(U.with_values(forth), back, sums)[rank]

        sums = diagonal(forth, back, loops)
        sizes = diagonal(abs(forth), abs(back), abs(loops)) if signed else sums
        return Cube(sums, sizes, 2 * cupy.diff(graph.indptr).astype(np.int64))

    def _node_sums(self, U: Csr, back: Array | None, sums: Array) -> Array:
        """Return `sums`, after adding to it the weights of each node's triangles."""
        if hubs := hub_count(U, self, exact=True, must_sample=False):
            sums[: U.n] += triangles.node_sums_at_hubs(U, back, hubs)
            forth, back = (x if x is None else x[U.indices >= hubs] for x in (U.data, back))
            U = self.drop_hubs(U, hubs).with_values(forth)
        if U.nnz:
            sums[hubs : hubs + U.n] += triangles.node_sums(U, back)
        return sums


def _oriented_with_ranks(graph: Csr) -> tuple[Csr, Array]:
    """Return the oriented graph, and each node's number in it. Isolated nodes come after it."""
    graph = _pattern(graph)
    n, nnz, index = graph.n, graph.nnz, graph.indices.dtype
    order, linked = cupy.empty(n, np.uint64), cupy.zeros(1, np.uint64)
    launch("graphs.degree_keys", index, flat(n), graph.indptr, n, order, linked)
    rank = cupy.empty(n, np.uint32)
    launch("graphs.rank_nodes", index, flat(n), sort(order), n, rank)
    keys, filled = cupy.empty(nnz // 2, np.uint64), cupy.zeros(1, np.uint64)
    _launch("graphs.upward_keys", graph, nnz, n, nnz, rank, filled, keys)
    nodes, arcs = map(int, on_host(cupy.concatenate([linked, filled])))
    if 2 * arcs != nnz:
        raise ValueError("only a simple undirected graph can be oriented")
    return from_keys(nodes, sort(keys)), rank


def _launch(kernel: str, graph: Csr, threads: int, *arguments: Any) -> None:
    launch(kernel, graph.indices.dtype, flat(threads), graph.indptr, graph.indices, *arguments)


def _count(kernel: str, graph: Csr, threads: int, *arguments: Any) -> int:
    total = cupy.zeros(1, np.uint64)
    _launch(kernel, graph, threads, *arguments, total)
    return int(on_host(total)[0])


def _pattern(matrix: Csr) -> Csr:
    require_keys(matrix.n)
    kind = Sorted if isinstance(matrix, Sorted) else Csr
    return kind(matrix.n, upload(matrix.indptr), upload(matrix.indices))


def _in_order(oriented: Csr) -> Csr:
    graph = _pattern(oriented)
    if isinstance(graph, Sorted):
        return graph
    return from_keys(graph.n, _sorted_arcs(graph, mirrored=False))


def _sorted_arcs(graph: Csr, mirrored: bool) -> Array:
    keys = cupy.empty(graph.nnz * (1 + mirrored), np.uint64)
    _launch("graphs.arc_keys", graph, graph.nnz, graph.n, graph.nnz, int(mirrored), keys)
    return sort(keys)
