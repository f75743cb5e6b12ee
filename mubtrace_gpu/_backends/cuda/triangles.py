"""The triangles of an oriented graph, by kernels/cuda/triangles.cu and credits.cu.

The graph is on the device, with sorted rows. Its data, if any, are the cube roots of its weights.
"""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..interface import Array, Csr
from ..places import on_host
from .launch import flat, in_pieces, launch
from .layouts import rows_of
from .memory import free_bytes, packed

_EDGE_THREADS = 8  # `edge_threads` of oriented.cuh
_MASK_WORDS = 32  # one for each thread of a warp: 2048 hubs a pass


def count_at_hubs(U: Csr, hubs: int) -> int:
    """Return the number of triangles that have a node numbered below `hubs`."""
    total = cupy.zeros(1, np.uint64)
    _masked("triangles.count_shared_hubs", U, hubs, total)
    return int(on_host(total)[0])


def count(U: Csr) -> int:
    """Return the number of triangles."""
    total = cupy.zeros(1, np.uint64)
    _searching("triangles.count_triangles", U, rows_of(U), total)
    return int(on_host(total)[0])


def node_sums_at_hubs(U: Csr, hubs: int) -> Array:
    """Return each node's sum of the triangles that have a node numbered below `hubs`."""
    if U.data is None:
        _masked("credits.credit_shared_hubs", U, hubs, sums := cupy.zeros(U.n, np.float64))
        return sums
    edge_sums = cupy.zeros(U.nnz, np.float64)
    _masked("credits.weigh_shared_hubs", U, hubs, U.data, edge_sums, with_places=True)
    return _credited(U, rows_of(U), edge_sums)


def node_sums(U: Csr) -> Array:
    """Return each node's sum of its triangles."""
    rows, edge_sums = rows_of(U), cupy.zeros(U.nnz, np.float64)
    _searching("credits.weigh_triangles", U, rows, U.data, edge_sums)
    return _credited(U, rows, edge_sums)


def oriented_roots(graph: Csr, unit: float, U: Csr, rank: Array) -> Array:
    """Return the data of U, which was oriented from this weighted graph by this ranking."""
    index, roots = graph.indices.dtype, cupy.empty(U.nnz, np.float64)
    weighted = graph.indptr, graph.indices, graph.n, graph.data, np.float64(unit)
    oriented = rank, packed(U.indptr, index), packed(U.indices, index)
    launch("credits.oriented_roots", index, flat(graph.nnz), *weighted, *oriented, roots)
    return roots


def _masked(kernel: str, U: Csr, hubs: int, *arguments: Any, with_places: bool = False) -> None:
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
        launch(kernel, index, in_pieces(U.nnz, 1), *masked, *arguments)


def _searching(kernel: str, U: Csr, rows: Array, *arguments: Any) -> None:
    layout = flat(U.nnz * _EDGE_THREADS)
    launch(kernel, U.indices.dtype, layout, U.indptr, U.indices, rows, U.nnz, *arguments)


def _credited(U: Csr, rows: Array, edge_sums: Array) -> Array:
    sums = cupy.zeros(U.n, np.float64)
    arguments = U.indices, rows, U.nnz, edge_sums, sums
    launch("credits.credit_edges", U.indices.dtype, flat(U.nnz), *arguments)
    return sums
