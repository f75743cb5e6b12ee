"""The weights of an undirected graph, worked out where their arrays are: host or device."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .edges import index_type
from .interface import Array, Backend, Csr
from .long_rows import row_ranges
from .places import is_device_array, on_host
from .reductions import count_true, every

_PANEL_ENTRIES = 2**18


def summed(n: int, rows: Array, columns: Array, values: Array) -> Csr:
    """Return the CSR matrix of triplets in any order. Duplicates add up, and zeros stay stored."""
    if is_device_array(rows):
        from .cuda import layouts

        return layouts.from_triplets(n, rows, columns, values)
    A = scipy.sparse.csr_array((values, (rows, columns)), shape=(n, n))
    return Csr(n, A.indptr, A.indices, A.data)


def rows_of(matrix: Csr) -> Array:
    if matrix.on_device:
        from .cuda import layouts

        return layouts.rows_of(matrix)
    return np.repeat(np.arange(matrix.n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def values_of(matrix: Csr) -> Array:
    return np.ones_like(matrix.indices, np.float64) if matrix.data is None else matrix.data


def have_one_pattern(A: Any, B: Any) -> bool:
    """Return whether two CSR matrices with as many rows and entries have them in the same places.

    They are ours or SciPy's. If only one is on a device, they are compared on the host.
    """
    pairs: Any = (A.indptr, B.indptr), (A.indices, B.indices)
    if is_device_array(A.indptr) != is_device_array(B.indptr):
        pairs = (map(on_host, pair) for pair in pairs)
    return not A.nnz or all(every(a == b) for a, b in pairs)


def kept(matrix: Csr, keep: Array) -> Csr:
    """Return the pattern of the entries for which `keep` is true."""
    before = np.zeros(matrix.nnz + 1, matrix.indptr.dtype, like=keep)
    before[1:] = np.cumsum(keep, dtype=before.dtype)
    return Csr(matrix.n, before[matrix.indptr], matrix.indices[keep])


def without_zeros(matrix: Csr) -> Csr:
    if matrix.data is None or not matrix.nnz or every(keep := matrix.data != 0):
        return matrix
    return kept(matrix, keep).with_values(matrix.data[keep])


def count_loops(matrix: Csr) -> int:
    return count_true(rows_of(matrix) == matrix.indices) if matrix.nnz else 0


def without_loops(matrix: Csr) -> Csr:
    """Return a host matrix without its diagonal entries."""
    if not len(loops := np.flatnonzero(rows_of(matrix) == matrix.indices)):
        return matrix
    indptr = matrix.indptr - np.searchsorted(loops, matrix.indptr).astype(matrix.indptr.dtype)
    data = None if matrix.data is None else np.delete(matrix.data, loops)
    return Csr(matrix.n, indptr, np.delete(matrix.indices, loops), data)


def undirected(arcs: Csr) -> Csr:
    """Return the undirected graph, without self-loops. An edge has the mean weight of its arcs."""
    if not arcs.on_device:
        return _undirected_on_host(without_loops(arcs))
    both: Any = plus_transpose(arcs.with_values(_marked(values_of(arcs))))
    return both.with_values(both.data.real / both.data.imag)


def plus_transpose(arcs: Csr) -> Csr:
    """Return A + Aᵀ without its diagonal. No entry of it may add up to zero."""
    if not arcs.on_device:
        A = without_loops(arcs).to_scipy()
        both = A + A.T
        return Csr(arcs.n, both.indptr, both.indices, both.data)
    rows = rows_of(arcs)
    proper = rows != arcs.indices
    u, v, values = rows[proper], arcs.indices[proper], values_of(arcs)[proper]
    return summed(arcs.n, *map(np.concatenate, ([u, v], [v, u], [values, values])))


def _marked(values: Array, largest: float | None = None) -> Array:
    """Return weights with an imaginary part that counts them, so that one sum gives their mean."""
    marked = values.astype(np.float64) + 1j
    if largest is None:
        largest = abs(marked.real).max() if marked.size else 0.0
    # A sum must not overflow, but halving would round a subnormal.
    return marked / 2 if largest > np.finfo(float).max / 2 else marked


def _undirected_on_host(arcs: Csr) -> Csr:
    """Return `undirected` of arcs without self-loops, a few rows at a time to spare memory."""
    n, A = arcs.n, arcs.to_scipy()
    T, largest = A.T.tocsr(), max(float(A.data.max(initial=0)), -float(A.data.min(initial=0)))

    def panel(M: Any, first: int, stop: int) -> Any:
        at = M.indptr[first : stop + 1]
        values, columns = _marked(M.data[at[0] : at[-1]], largest), M.indices[at[0] : at[-1]]
        return scipy.sparse.csr_array((values, columns, at - at[0]), shape=(stop - first, n))

    index = index_type(max(n, 2 * arcs.nnz))
    indptr, indices, data = np.zeros(n + 1, index), np.empty(2 * A.nnz, index), np.empty(2 * A.nnz)
    for first, stop in row_ranges(A.indptr.astype(np.int64) + T.indptr, _PANEL_ENTRIES):
        both, start = panel(A, first, stop) + panel(T, first, stop), int(indptr[first])
        indptr[first : stop + 1] = both.indptr.astype(index) + start
        indices[start : start + both.nnz] = both.indices
        data[start : start + both.nnz] = both.data.real / both.data.imag
    indices.resize(int(indptr[-1]), refcheck=False)
    data.resize(len(indices), refcheck=False)
    narrow = index_type(max(n, len(indices)))
    return Csr(n, indptr.astype(narrow, copy=False), indices.astype(narrow, copy=False), data)


def differ(arcs: Csr) -> bool:
    """Return whether two of the non-zeros off the diagonal are unequal."""
    if arcs.data is None or not arcs.nnz:
        return False
    ignored = rows_of(arcs) == arcs.indices
    ignored |= arcs.data == 0
    return not every(ignored | (arcs.data == arcs.data[int(ignored.view(np.uint8).argmin())]))


def laplacian(graph: Csr, normalised: bool, backend: Backend) -> Csr:
    """Return GraphKernels.laplacian for positive weights. `backend` works where the graph is."""
    L: Any = backend.graphs.laplacian(graph.with_values(None), normalised)
    if graph.on_device and not L.on_device:
        graph = graph.on_host()
    degrees, weights = backend.entries(graph).discs().radii, values_of(graph)
    links = L.data < 0
    if normalised:
        roots = degrees**0.5
        weights = weights / (roots[rows_of(graph)] * roots[graph.indices])
    else:
        L.data[~links] = degrees
    L.data[links] = -weights
    return L
