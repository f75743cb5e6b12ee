"""Stored matrices on the device. What does not fit is streamed through it in panels of rows."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import cupy
import numpy as np

from ..interface import Array, Backend, Csr, DType, Product, Stream
from ..rounding import BLOCK_TERMS
from . import signs, spmm
from .launch import MAX_GRID_Y
from .long_rows import BlockedRows
from .memory import free_bytes, packed, upload

_PANEL_BYTES = 2**28


def _panel_bytes() -> int:
    return min(free_bytes() // 8, _PANEL_BYTES)


class PanelledDenseProduct(Product):
    """This product cuts its panels along the array's slow axis, so that each is contiguous."""

    def __init__(self, backend: Backend, array: Array) -> None:
        super().__init__(backend)
        self._by_rows = array.flags.c_contiguous
        lines, room = array if self._by_rows else array.T, backend.room(len(array))
        fits = isinstance(array, cupy.ndarray) or array.nbytes <= room
        resident = len(lines) if fits else int(max(room - _panel_bytes(), 0) // lines[0].nbytes)
        self._resident, self._streamed = upload(lines[:resident]), lines[resident:]

    def multiply(self, X: Array) -> Array:
        if not len(self._streamed):
            return cupy.ascontiguousarray(
                (self._resident if self._by_rows else self._resident.T) @ X
            )
        Y, first = cupy.zeros(X.shape, X.dtype), 0
        # Cut for each product: a preconditioner or a basis may have taken memory since the last.
        size = max(_panel_bytes() // self._streamed[0].nbytes, 1)
        streamed = (self._streamed[i : i + size] for i in range(0, len(self._streamed), size))
        for panel in filter(len, (self._resident, *streamed)):
            last = first + len(panel)
            if self._by_rows:
                Y[first:last] = upload(panel) @ X
            else:
                Y += upload(panel).T @ X[first:last]
            first = last
        return Y


class _RowPanel:
    """A panel is a range of sparse rows on the device.

    cuSPARSE is given each block of a long row as a row of its own, which keeps to rounding.py.
    """

    def __init__(self, columns: int, rows: BlockedRows, indices: Array, data: Array) -> None:
        self._rows, self._panel = rows, spmm.Panel(columns, rows.indptr, indices, data)

    def multiply(self, X: Array, buffer: Array | None = None) -> Array:
        return self._rows.added(self._panel.multiply(X, None if self._rows.is_cut else buffer))


class SparseProduct(Product):
    def __init__(self, backend: Backend, matrix: Csr, dtype: DType) -> None:
        super().__init__(backend)
        self._dtype = np.dtype(dtype)
        stays = matrix.on_device or matrix.nbytes <= backend.room(matrix.n)
        self._matrix = matrix.mapped(upload) if stays else matrix
        self._ones = cupy.empty(0, dtype)
        if not self._matrix.on_device:
            _ = self._panels  # now, so that the batch is sized from what they leave

    def multiply(self, X: Array, buffer: Array | None = None) -> Array:
        """Return AX. It may overwrite `buffer`, an earlier product of the same shape."""
        if X.ndim != 2 or len(X) != self._matrix.n:
            raise ValueError(f"a block must have shape ({self._matrix.n}, k), got {X.shape}")
        if not np.can_cast(X.dtype, self._dtype, "same_kind"):
            raise TypeError(f"a {self._dtype} matrix cannot take a {X.dtype} block")
        X = packed(X, self._dtype)
        panels = self._panels if X.size else []
        if len(panels) == 1 and panels[0][2] is not None and panels[0][:2] == (0, len(X)):
            return panels[0][2].multiply(X, buffer)
        Y = cupy.zeros(X.shape, X.dtype) if buffer is None else buffer
        for first, last, kept in panels:
            # Into an array of its own: CUDA 12.2 to 12.4 miscompute into a misaligned view.
            Y[first:last] = (kept or self._panel(first, last)).multiply(X)[first - last :]
        return Y

    @functools.cached_property
    def _panels(self) -> list[tuple[int, int, _RowPanel | None]]:
        """Return (first row, last row, the panel if it is resident) for rows that have entries."""
        matrix, itemsize = self._matrix, self._dtype.itemsize
        entry_bytes = itemsize + matrix.indices.itemsize
        most, room = spmm.MAX_ENTRIES, self.backend.room(matrix.n)
        if not matrix.on_device:
            most = min(most, _panel_bytes() // entry_bytes)
        elif matrix.data is None:
            most = min(most, free_bytes() // 4 // itemsize)  # panels share one array of ones
        if matrix.on_device and 0 < matrix.nnz <= most:
            data = self._values(0, matrix.nnz)
            return [(0, matrix.n, _RowPanel(matrix.n, self._rows, matrix.indices, data))]
        panels = []
        for first, last in _panel_rows(matrix.indptr, most) if matrix.nnz else ():
            entries = int(matrix.indptr[last] - matrix.indptr[first])
            room -= entries * entry_bytes + (last - first) * matrix.indptr.itemsize
            stays = matrix.on_device or room >= most * entry_bytes
            panels.append((first, last, self._panel(first, last) if stays else None))
        return panels

    def _panel(self, first: int, last: int) -> _RowPanel:
        """Return these rows. A view starts at an aligned entry, which may add one row on top."""
        matrix = self._matrix
        begin, end = int(matrix.indptr[first]), int(matrix.indptr[last])
        lead = begin % 4 if matrix.on_device else 0
        begin -= lead
        indptr = matrix.indptr[first : last + 1] - matrix.indptr.dtype.type(begin)
        if lead:
            indptr = cupy.concatenate([cupy.zeros(1, indptr.dtype), indptr])
        indices = upload(matrix.indices[begin:end])
        return _RowPanel(matrix.n, BlockedRows(indptr), indices, self._values(begin, end))

    def _values(self, begin: int, end: int) -> Array:
        if self._matrix.data is not None:
            return packed(self._matrix.data[begin:end], self._dtype)
        ones = self._ones
        if len(ones) < end - begin:
            size = min((end - begin) * 9 // 8, self._matrix.nnz)  # later panels differ a little
            ones = self._ones = cupy.ones(size, self._dtype)
        return ones[: end - begin]

    @functools.cached_property
    def _rows(self) -> BlockedRows:
        short = self._matrix.longest_row <= BLOCK_TERMS
        return BlockedRows(self._matrix.indptr, short=short)

    @functools.cached_property
    def _longest_row(self) -> Array:
        return cupy.diff(self._matrix.indptr).max()

    def _from_seeds(self, stream: Stream, count: int) -> bool:
        real, groups = self._dtype.kind == "f", -(-count * stream.width // 32)
        return stream.of_signs and real and self._matrix.on_device and 0 < groups <= MAX_GRID_Y

    def probe_images(self, stream: Stream, start: int, count: int) -> Array | None:
        if not self._from_seeds(stream, count):
            return None
        return signs.images(self._matrix, self._rows, self._dtype, stream, start, count)

    def probe_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        suited = self._from_seeds(stream, count)
        return signs.forms(self._matrix, self._dtype, stream, start, count) if suited else None

    def cubic_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        matrix = self._matrix
        if not self._from_seeds(stream, count) or matrix.data is not None or matrix.n >= 2**31:
            return None
        # A group is 32 columns wide, however few are used.
        if 2 * count * stream.width < 32 and 132 * matrix.n > self.backend.room(matrix.n):
            return None
        return signs.cubic_forms(matrix, self._longest_row, stream, start, count)


def _panel_rows(indptr: Array, most: int) -> Iterator[tuple[int, int]]:
    """Yield ranges of rows with 1 to `most` entries. A longer row is a range by itself."""
    nnz = int(indptr[-1])

    def last_row_from(entry: int) -> int:
        sought = np.full_like(indptr[:1], min(entry, nnz))  # another type would convert indptr
        return int(np.searchsorted(indptr, sought, side="right")[0]) - 1

    first = last_row_from(0)
    while (begin := int(indptr[first])) < nnz:
        last = max(last_row_from(begin + most), first + 1)
        yield first, last
        first = last_row_from(int(indptr[last]))
