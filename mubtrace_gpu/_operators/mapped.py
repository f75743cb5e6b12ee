"""A CSR matrix in memory-mapped files, which may exceed memory and is never copied whole."""

from __future__ import annotations

import functools
import itertools
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._backends.interface import Array, Backend, Csr, DType, Product
from .._backends.long_rows import BlockedMatrix
from .base import DirectDiagonal, double
from .checks import not_finite, out_of_range
from .csr import compressed
from .stored import SparseOperator

_PANEL_ENTRIES = 2**17
# Columns are found by a pass over the whole matrix, so it is cut into only about so many panels.
_COLUMN_PANELS = 32


def is_mapped(A: Any) -> bool:
    """Return whether A is CSR, has its entries in a file, and is larger than a panel."""

    def in_file(array: Any) -> bool:
        while isinstance(array, np.ndarray | memoryview):
            array = array.obj if isinstance(array, memoryview) else array.base
        return type(array) is mmap.mmap  # a saved graph's mapping is of a subclass

    if not scipy.sparse.issparse(A) or A.format != "csr":
        return False
    return (in_file(A.data) or in_file(A.indices)) and len(A.data) > _PANEL_ENTRIES


class MappedOperator(SparseOperator):
    """This operator reads the files as they are. Unless `ready`, it converts a panel at a time."""

    def __init__(self, A: Any, dtype: DType, backend: Backend) -> None:
        super().__init__(compressed(A, A.shape[0]), dtype, backend)
        host, data = backend.host, self.matrix.data
        assert data is not None
        in_range, canonical = host.scan_structure(self.matrix)
        if not in_range:
            raise out_of_range("csr", self.n)
        for start in range(0, len(data), _PANEL_ENTRIES):
            given = data[start : start + _PANEL_ENTRIES]
            with np.errstate(over="ignore"):
                if not np.isfinite(given.astype(dtype, copy=False)).all():
                    raise not_finite(dtype, as_given=not np.isfinite(given).all())
        laid_out = data.flags.c_contiguous and data.flags.aligned
        self.ready = canonical and data.dtype == dtype and laid_out

    def _prepare(self) -> Product:
        return super()._prepare() if self.ready else _PanelProduct(self.backend, self.matrix)

    @functools.cached_property
    def mirrored(self) -> bool:
        return self.ready and super().mirrored

    def diagonal(self) -> NDArray[Any]:
        panels = _row_panels(self.matrix, self.dtype)
        return double(np.concatenate([panel.diagonal(start) for start, panel in panels]))

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        # The kernel for A³ would hold half of the matrix in memory.
        return self._by_products(power) if power == 3 else super().direct_diagonal(power)

    def _diagonal_of_power(self, power: int) -> Any:
        """Return diag(A^power), reading each panel's columns in place of a whole transpose."""
        A, wide = self.matrix.to_scipy(), np.result_type(self.dtype, np.float64)

        def converted(part: Any) -> Any:
            return _cast(_cast(part, self.dtype), wide)

        sums = []
        budget = max(_PANEL_ENTRIES, self.matrix.nnz // _COLUMN_PANELS)
        for a, b in _row_ranges(np.cumsum(self._panel_entries(power)), budget):
            left, right = converted(A[a:b]), converted(A[:, a:b])
            if power > 2:
                used = np.unique(left.indices)
                left = left[:, used] @ converted(A[used])
            if power > 3:
                used = np.flatnonzero(np.diff(right.indptr))
                right = converted(A[:, used]) @ right[used]
            sums.append(left.multiply(right.T).sum(axis=1))
        return np.concatenate(sums)

    def _panel_entries(self, power: int) -> NDArray[np.float64]:
        """Return, for each index, a bound on the entries that its row and column add to a panel."""

        def patterns() -> Iterator[tuple[slice, Any]]:
            pattern = Csr(self.n, self.matrix.indptr, self.matrix.indices)
            for start, panel in _row_panels(pattern, np.dtype(np.float64)):
                yield slice(start, start + panel.shape[0]), panel

        rows = columns = np.ones(self.n)
        entries = np.zeros(self.n)
        for _ in range((power + 1) // 2):
            rows = np.concatenate([panel @ rows for _, panel in patterns()])
            columns = sum((columns[span] @ panel for span, panel in patterns()), np.zeros(self.n))
            entries += rows + columns
        return entries


class _PanelProduct(Product):
    """This product is SciPy's, on the host, which accepts unsorted rows and duplicates."""

    def __init__(self, backend: Backend, matrix: Csr) -> None:
        super().__init__(backend)
        self._matrix = matrix

    def multiply(self, X: Array) -> Array:
        X = self.backend.to_host(X)
        Y = np.empty(X.shape, X.dtype)
        for start, panel in _row_panels(self._matrix, X.dtype):
            Y[start : start + panel.shape[0]] = BlockedMatrix(panel) @ X
        return self.backend.to_device(Y)


def _row_ranges(ends: NDArray[Any], budget: int) -> Iterator[tuple[int, int]]:
    """Return ranges of rows with about `budget` entries, given the cumulative row lengths."""
    inner = np.searchsorted(ends, np.arange(budget, ends[-1], budget))
    return itertools.pairwise(sorted({0, *inner.tolist(), len(ends)}))


def _row_panels(matrix: Csr, dtype: DType) -> Iterator[tuple[int, Any]]:
    indptr, data = matrix.indptr, matrix.data
    for a, b in _row_ranges(indptr[1:], _PANEL_ENTRIES):
        span = slice(indptr[a], indptr[b])
        indices = matrix.indices[span]
        values = np.ones(len(indices), dtype) if data is None else data[span].astype(dtype)
        arrays = values, indices, indptr[a : b + 1] - indptr[a]
        yield a, scipy.sparse.csr_array(arrays, shape=(b - a, matrix.n))


def _cast(A: Any, dtype: DType) -> Any:
    """Return A in this dtype. SciPy's astype would first sum duplicates, which may overflow."""
    arrays = A.data.astype(dtype, copy=False), A.indices, A.indptr
    return scipy.sparse.csr_array(arrays, shape=A.shape)
