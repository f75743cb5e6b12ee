"""The triangles of an oriented graph, by kernels/cuda/triangles.cu and credits.cu.

The graph is on the device, with sorted rows. Its data, if any, are the first values of its edges,
and `back` has the second, as credits.cu describes them.
"""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..interface import Array, Csr, DType
from ..places import on_host
from .launch import flat, in_pieces, launch
from .layouts import rows_of
from .memory import free_bytes, packed

_EDGE_THREADS = 8  # `edge_threads` of oriented.cuh
_MASK_WORDS = 32  # one for each thread of a warp: 2048 hubs a pass


def count_at_hubs(U: Csr, hubs: int) -> int:
    """Return the number of triangles that have a node numbered below `hubs`."""
    total = cupy.zeros(1, np.uint64)
    _masked("triangles.count_shared_hubs", U.indices.dtype, U, hubs, total)
    return int(on_host(total)[0])


def count(U: Csr) -> int:
    """Return the number of triangles."""
    total = cupy.zeros(1, np.uint64)
    _searching("triangles.count_triangles", U.indices.dtype, U, rows_of(U), total)
    return int(on_host(total)[0])


def node_sums_at_hubs(U: Csr, back: Array | None, hubs: int) -> Array:
    """Return each node's sum of the triangles that have a node numbered below `hubs`."""
    types = _types(U)
    if U.data is None:
        _masked("credits.credit_shared_hubs", types, U, hubs, sums := cupy.zeros(U.n, np.float64))
        return sums
    edge_sums = cupy.zeros(U.nnz, types[0])
    _masked("credits.weigh_shared_hubs", types, U, hubs, U.data, back, edge_sums, with_places=True)
    return _credited("credits.credit_edges", U, rows_of(U), edge_sums)


def node_sums(U: Csr, back: Array | None) -> Array:
    """Return each node's sum of its triangles."""
    rows, edge_sums = rows_of(U), cupy.zeros(U.nnz, _types(U)[0])
    _searching("credits.weigh_triangles", _types(U), U, rows, U.data, back, edge_sums)
    return _credited("credits.credit_edges", U, rows, edge_sums)


def loop_sums(U: Csr, back: Array, loops: Array) -> Array:
    """Return each node's sum of the closed walks along one loop, and an edge in both directions."""
    return _credited("credits.credit_loops", U, rows_of(U), U.data, back, loops)


def oriented_values(
    matrix: Csr, U: Csr, rank: Array, back: Array | None = None, loops: Array | None = None
) -> Array:
    """Return the data of U, which was oriented from this matrix's graph by this ranking.

    Unless the matrix is a simple graph, it also fills `back` and `loops`, which start at zero.
    """
    dtype, index = _types(matrix)
    forth = cupy.zeros(U.nnz, dtype)
    given = matrix.indptr, matrix.indices, matrix.n, matrix.data
    oriented = rank, packed(U.indptr, index), packed(U.indices, index), forth, back, loops
    launch("credits.orient_values", (dtype, index), flat(matrix.nnz), *given, *oriented)
    return forth


def _types(U: Csr) -> tuple[DType, DType]:
    return np.dtype(np.float64) if U.data is None else U.data.dtype, U.indices.dtype


def _masked(
    kernel: str, types: Any, U: Csr, hubs: int, *arguments: Any, with_places: bool = False
) -> None:
    """Run a kernel on the hubs' masks, in as many passes as their number and the memory need."""
    index, rows = U.indices.dtype, rows_of(U)
    word_bytes = 8 + with_places * index.itemsize
    fit = free_bytes() // (2 * word_bytes * U.n)
    width = max(min(-(-hubs // 64), _MASK_WORDS, fit), 1)
    words = cupy.empty((U.n, width), np.uint64)
    places = cupy.empty((U.n, width), index) if with_places else None
    arguments = (places, *arguments) if with_places else arguments
    for first in range(0, hubs, 64 * width):
        words.fill(0)
        filling = U.indices, rows, U.nnz, first, min(first + 64 * width, hubs), width, words, places
        launch("triangles.fill_masks", index, flat(U.nnz), *filling)
        masked = U.indptr, U.indices, U.n, first, width, words
        launch(kernel, types, in_pieces(U.nnz, 1), *masked, *arguments)


def _searching(kernel: str, types: Any, U: Csr, rows: Array, *arguments: Any) -> None:
    layout = flat(U.nnz * _EDGE_THREADS)
    launch(kernel, types, layout, U.indptr, U.indices, rows, U.nnz, *arguments)


def _credited(kernel: str, U: Csr, rows: Array, *arguments: Any) -> Array:
    sums = cupy.zeros(U.n, _types(U)[0])
    launch(kernel, _types(U), flat(U.nnz), U.indices, rows, U.nnz, *arguments, sums)
    return sums
