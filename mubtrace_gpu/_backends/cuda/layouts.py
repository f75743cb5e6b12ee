"""Checking sparse matrices on the device, and making canonical CSR of other layouts.

CuPy's own `tocsr` takes about 72 bytes an entry. Here one key an entry is sorted in place.
"""

from __future__ import annotations

from collections.abc import Callable

import cupy
import numpy as np

from ..edges import index_type
from ..interface import Array, Csr, DType, Structure, Values
from ..places import on_host
from ..reductions import every
from .launch import flat, launch
from .memory import free_bytes, packed

_POSITION_BYTES = 128  # of temporaries, for each position in a panel that may hold an entry
_MIN_PANELS = 4  # even where there is room, since CuPy's pool keeps what they took


class Sorted(Csr):
    """This marks a matrix on the device whose rows are known to be sorted."""


def scan_structure(matrix: Csr) -> Structure:
    totals = cupy.zeros(2, np.uint64)
    arguments = matrix.indptr, matrix.indices, matrix.n, matrix.nnz, totals
    launch("graphs.check_pattern", matrix.indices.dtype, flat(matrix.nnz), *arguments)
    outside, disordered = on_host(totals)
    return Structure(in_range=not outside, canonical=not (outside or disordered))


def scan_values(data: Array) -> Values:
    totals = cupy.zeros(3, np.uint64)
    types = data.dtype, np.int32
    launch("entries.check_values", types, flat(data.size), data, data.size, totals)
    infinite, others, zeros = on_host(totals)
    return Values(finite=not infinite, all_ones=not others, any_zero=bool(zeros))


def rows_of(matrix: Csr) -> Array:
    """Return the row index of each stored entry."""
    rows = cupy.empty(matrix.nnz, matrix.indices.dtype)
    launch("graphs.entry_rows", rows.dtype, flat(len(rows)), matrix.indptr, matrix.n, rows)
    return rows


def sort(keys: Array) -> Array:
    if len(keys) > 1:
        # Thrust takes its workspace from CuPy's pool through a callback, a poor place to run out.
        # Taking that much first, and handing it back, raises a plain MemoryError instead.
        cupy.empty(len(keys) * 9 // 8, np.uint64)
        keys.sort()
    return keys


def distinct(keys: Array, *, loops: bool) -> Array:
    """Return sorted keys without their duplicates, and without self-loops unless `loops`."""
    keep = cupy.empty(len(keys), np.bool_)
    launch("graphs.mark_edges", np.int32, flat(len(keys)), keys, len(keys), int(loops), keep)
    return keys if every(keep) else keys[keep]


def from_keys(n: int, keys: Array) -> Sorted:
    nnz = len(keys)
    index = index_type(max(n, nnz))
    indptr, indices = cupy.empty(n + 1, index), cupy.empty(nnz, index)
    launch("graphs.keys_to_rows", index, flat(max(n + 1, nnz)), keys, n, nnz, indptr, indices)
    return Sorted(n, indptr, indices)


def require_keys(n: int) -> None:
    if n >= 2**32:
        raise MemoryError("the GPU's keys hold row numbers below 2**32")


def pattern_of(n: int, rows: Array, columns: Array) -> Csr:
    """Return the pattern of entries that are in any order and may repeat."""
    require_keys(n)
    keys = rows.astype(np.uint64)
    keys <<= np.uint64(32)
    keys |= columns.astype(np.uint64)
    return from_keys(n, distinct(sort(keys), loops=True))


def from_triplets(n: int, rows: Array, columns: Array, values: Array) -> Csr:
    """Return the CSR matrix, with duplicates summed in the values' own floating-point type."""
    B, values = pattern_of(n, rows, columns), packed(values, values.dtype)
    index, sums = B.indices.dtype, cupy.zeros(B.nnz, values.dtype)
    triplets = packed(rows, index), packed(columns, index), values, len(values)
    arguments = B.indptr, B.indices, *triplets, sums
    launch("entries.add_triplets", (values.dtype, index), flat(len(values)), *arguments)
    return Csr(n, B.indptr, B.indices, sums)


def from_diagonals(n: int, offsets: Array, data: Array) -> Csr:
    """Return the non-zeros of SciPy's DIA layout. Rows are sorted unless an offset is repeated."""
    index = index_type(2 * n + data.size)
    if not data.size:
        return Csr(n, cupy.zeros(n + 1, index), cupy.zeros(0, index), cupy.zeros(0, data.dtype))
    order, width = cupy.argsort(offsets), min(n, data.shape[1])
    shifts = cupy.clip(offsets[order].astype(np.int64), -n, n).astype(index)

    def panel(first: int, last: int) -> tuple[Array, ...]:
        columns = cupy.arange(first, last, dtype=index)[:, None] + shifts
        values = data[order, cupy.clip(columns, 0, width - 1)]
        return (columns >= 0) & (columns < width) & (values != 0), columns, values

    return _from_panels(n, len(offsets), panel, data.dtype)


def from_dense(array: Array) -> Csr:
    """Return the pattern of a square array's non-zeros."""
    columns = cupy.arange(len(array), dtype=index_type(len(array)))

    def panel(first: int, last: int) -> tuple[Array, ...]:
        keep = array[first:last] != 0
        return keep, cupy.broadcast_to(columns, keep.shape)

    return _from_panels(len(array), len(array), panel)


def _from_panels(
    n: int, width: int, panel: Callable[[int, int], tuple[Array, ...]], dtype: DType | None = None
) -> Csr:
    """Return the CSR matrix of a sequence of row panels, which are counted and then copied.

    `panel(first, last)` covers `width` positions in each of those rows. It gives the mask of those
    that hold an entry, their columns, and with a dtype their values.
    """

    def spans() -> list[tuple[int, int]]:
        size = max(min(free_bytes() // (_POSITION_BYTES * max(width, 1)), -(-n // _MIN_PANELS)), 1)
        return [(first, min(first + size, n)) for first in range(0, n, size)]

    indptr = cupy.zeros(n + 1, np.int64)
    for first, last in spans():
        indptr[first + 1 : last + 1] = panel(first, last)[0].astype(np.int64).sum(axis=1)
    indptr = cupy.cumsum(indptr)
    nnz = int(indptr[-1])
    indptr = indptr.astype(index_type(max(n, nnz)), copy=False)
    arrays = [cupy.empty(nnz, each) for each in (indptr.dtype, dtype) if each is not None]
    end = 0
    for first, last in spans():
        keep, *parts = panel(first, last)
        begin, end = end, int(indptr[last])
        for array, part in zip(arrays, parts, strict=True):
            array[begin:end] = part[keep]
    return Csr(n, indptr, *arrays)
