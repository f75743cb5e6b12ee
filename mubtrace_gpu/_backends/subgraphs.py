"""Passes over a graph that may fill most of the memory: its symmetry, components and subgraphs.

They work where the graph is. On the host they go through its rows in slabs, and so take memory for
each node but none for each edge.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import scipy.sparse

from . import holder, host_backend
from .entries import SparseEntries
from .host_memory import free_bytes
from .interface import Array, Csr
from .long_rows import row_ranges
from .reductions import reduced
from .weights import count_loops, rows_of

_SLAB_ENTRIES = 2**17  # `induced` takes 50% longer with 2**15, and 35% longer with 2**20


def _slabs(matrix: Csr, entries: int) -> Iterator[tuple[slice, Csr]]:
    """Return ranges of rows with about so many entries, each with its part of the matrix."""
    if matrix.on_device:
        yield slice(0, matrix.n), matrix
        return
    indptr = matrix.indptr
    for a, b in row_ranges(indptr, entries):
        span = slice(indptr[a], indptr[b])
        data = None if matrix.data is None else matrix.data[span]
        yield slice(a, b), Csr(b - a, indptr[a : b + 1] - indptr[a], matrix.indices[span], data)


def is_simple(matrix: Csr) -> bool:
    """Return whether a matrix of ones or doubles is symmetric and stores nothing on its diagonal.

    On the host, the salted hashes of the entries above and below the diagonal must have equal sums.
    """
    if not matrix.nnz:
        return True
    if matrix.on_device:
        backend = holder(matrix.indptr)
        asymmetry = backend.entries(matrix).asymmetry(backend.ones(matrix.n))
        return asymmetry is None and not count_loops(matrix)
    if host_backend().is_simple(matrix):
        return True
    salt, balance = np.frombuffer(os.urandom(8), np.uint64), 0
    for span, slab in _slabs(matrix, _SLAB_ENTRIES):
        rows, columns = rows_of(slab) + span.start, slab.indices
        if (rows == columns).any():
            return False
        hashes = _mixed(np.minimum(rows, columns).astype(np.uint64) + salt)
        hashes = _mixed(hashes + np.maximum(rows, columns).astype(np.uint64))
        if slab.data is not None:
            hashes = _mixed(hashes ^ (slab.data + 0.0).view(np.uint64))  # -0 as +0
        balance += int(hashes.sum()) - 2 * int((hashes * (rows < columns)).sum())
    return balance % 2**64 == 0


def _mixed(words: Array) -> Array:
    for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # those of SplitMix64
        words *= np.uint64(factor)
        words ^= words >> np.uint64(31)
    return words


def components(graph: Csr) -> Array:
    """Return each node's connected component in a simple graph, as a number from 0.

    On the host this is Afforest (Sutton, Ben-Nun and Barak, 2018). Two edges of each node join most
    of a large component. Its rows can then be skipped, since an edge that leaves it is also in the
    row of its other end. On 10⁸ edges that takes a ninth of the time of SciPy's search.
    """
    if graph.on_device:
        return cast(SparseEntries, holder(graph.indptr).entries(graph)).components()
    degrees = np.diff(graph.indptr)
    linked = np.flatnonzero(degrees).astype(degrees.dtype)
    found = np.arange(graph.n, dtype=degrees.dtype)
    for places in graph.indptr[linked], graph.indptr[1:][linked] - 1:
        found = _joined(found, linked, graph.indices[places])
    pending = found != np.bincount(found, minlength=1).argmax()
    # Joining takes a pass over the nodes, so it waits for about as many edges.
    for span, slab in _slabs(graph, max(graph.n, _SLAB_ENTRIES)):
        wanted = pending[span]
        nodes = np.arange(span.start, span.stop, dtype=degrees.dtype)[wanted]
        neighbours = slab.indices[np.repeat(wanted, degrees[span])]
        found = _joined(found, np.repeat(nodes, degrees[nodes]), neighbours)
    return found


def _joined(found: Array, sources: Array, targets: Array) -> Array:
    """Return each node's component after adding these edges to those that gave `found`."""
    from scipy.sparse.csgraph import connected_components

    u, v = found[sources], found[targets]
    if not (apart := u != v).any():
        return found
    count, ends = int(found.max()) + 1, (u[apart], v[apart])
    narrow = tuple(end.astype(np.int32, copy=False) for end in ends) if count < 2**31 else ends
    links = scipy.sparse.csr_array((np.ones(len(ends[0])), narrow), shape=(count, count))
    return connected_components(links, directed=False)[1][found]


def induced(matrix: Csr, keep: Array) -> Csr | None:
    """Return the rows and columns for which `keep` is true, in their order.

    It is None if an entry of a kept row is in another column.
    """
    index, degrees = matrix.indices.dtype, np.diff(matrix.indptr)
    numbers = np.cumsum(keep, dtype=index) * keep - 1
    lengths = degrees[keep]
    indptr = np.zeros(len(lengths) + 1, index, like=keep)
    indptr[1:] = np.cumsum(lengths, dtype=index)
    needed = int(indptr[-1]) * (index.itemsize + 8 * (matrix.data is not None))
    if not matrix.on_device and needed > (free := free_bytes()):
        raise MemoryError(
            f"this part of the graph needs {needed // 10**6:,} MB, and {free // 10**6:,} MB are "
            "free; if the graph was not read from a saved file, save it and read that"
        )
    indices = np.empty(int(indptr[-1]), index, like=keep)
    data: Any = None if matrix.data is None else np.empty_like(indices, matrix.data.dtype)
    done = 0
    for span, slab in _slabs(matrix, _SLAB_ENTRIES) if len(indices) else ():
        kept = keep[rows_of(slab)] if slab.on_device else np.repeat(keep[span], degrees[span])
        columns = numbers.take(slab.indices[kept])
        if len(columns) and int(reduced(columns, "min")) < 0:
            return None
        indices[done : done + len(columns)] = columns
        if slab.data is not None:
            data[done : done + len(columns)] = slab.data[kept]
        done += len(columns)
    return Csr(len(lengths), indptr, indices, data)
