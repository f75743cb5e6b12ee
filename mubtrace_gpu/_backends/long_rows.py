"""Sparse products by a library, with an error that does not grow with the length of a row.

SciPy and cuSPARSE add a row's terms as they like. So they are given a taller matrix, in which each
block of a long row is a row of its own. That takes only new row pointers. The rows of its product
are then added accurately.
"""

from __future__ import annotations

import copy
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .interface import Array
from .rounding import BLOCK_TERMS

_PANEL_ENTRIES = 2**17


class RowSplit(NamedTuple):
    """Row i of a matrix has become rows offsets[i] to offsets[i + 1] of a taller one."""

    indptr: Array  # of the taller matrix
    offsets: Array  # in int64


def cut_rows(indptr: Array, most: int = BLOCK_TERMS) -> RowSplit | None:
    """Return the split into rows of at most `most` entries, or None if no row is longer."""
    offsets = np.zeros(len(indptr), np.int64, like=indptr)
    offsets[1:] = np.cumsum(np.maximum(-(-np.diff(indptr) // most), 1), dtype=np.int64)
    if (count := int(offsets[-1])) == len(indptr) - 1:
        return None
    blocks = np.arange(count + 1, dtype=np.int64, like=indptr)
    rows = np.searchsorted(offsets, blocks, side="right") - 1
    return RowSplit((indptr[rows] + most * (blocks - offsets[rows])).astype(indptr.dtype), offsets)


class BlockedMatrix:
    """This wraps a SciPy CSR matrix of any shape, so that products sum each long row in blocks."""

    def __init__(self, A: Any) -> None:
        self._matrix, self._panels = A, []
        if np.diff(A.indptr).max(initial=0) > BLOCK_TERMS:
            self._panels = panels_of(A.indptr, A.indices, A.data, A.shape[1], A.dtype)

    def __matmul__(self, X: NDArray[Any]) -> NDArray[Any]:
        if not self._panels:
            return self._matrix @ X
        Y = np.empty((self._matrix.shape[0], X.shape[1]), np.result_type(self._matrix.dtype, X))
        X = np.ascontiguousarray(X, Y.dtype)
        for panel in self._panels:
            panel.multiply(X, Y[panel.rows])
        return Y


def row_ranges(indptr: Array, entries: int) -> list[tuple[int, int]]:
    """Return the first and the stop of successive ranges of rows, each of about so many entries."""
    ends = np.searchsorted(indptr, np.arange(entries, indptr[-1], entries, dtype=indptr.dtype))
    return list(itertools.pairwise(sorted({0, *ends.tolist(), len(indptr) - 1})))


def panels_of(
    indptr: Array, indices: Array, data: Array | None, columns: int, dtype: Any
) -> list[Panel]:
    """Return the panels of a matrix on the host. Without data they share one panel of ones."""
    ranges = row_ranges(indptr, _PANEL_ENTRIES)
    ones = np.ones(np.diff(indptr[np.array(ranges)]).max() if data is None else 0, dtype)
    panels = []
    for first, last in ranges:
        begin, end = indptr[[first, last]]
        values = ones[: end - begin] if data is None else data[begin:end]
        panels.append(Panel(slice(first, last), indptr, indices[begin:end], values, columns))
    return panels


class Panel:
    """A panel is a range of rows, split into blocks, whose product fits in the cache."""

    def __init__(
        self, rows: slice, indptr: Array, indices: Array, data: Array, columns: int
    ) -> None:
        """The row pointers are the whole matrix's, and the indices and data the panel's."""
        self.rows, indptr = rows, indptr[rows.start : rows.stop + 1] - indptr[rows.start]
        indptr, offsets = cut_rows(indptr) or (indptr, np.arange(len(indptr)))
        # Given views, the constructor would copy them.
        B = self._taller = scipy.sparse.csr_array((len(indptr) - 1, columns), dtype=data.dtype)
        B.data, B.indices, B.indptr = data, indices, indptr
        counts = np.diff(offsets)
        self._offsets, self._long = offsets[:-1], np.flatnonzero(counts > 1)
        self._blocks = np.flatnonzero(np.repeat(counts > 1, counts))
        self._starts = np.cumsum(counts[self._long]) - counts[self._long]

    def multiply(self, X: NDArray[Any], Y: NDArray[Any], numbers: Array | None = None) -> None:
        """Set Y to the product with X. An entry's column is numbers[its index], if given."""
        B = self._taller
        if numbers is not None:
            B = copy.copy(B)
            B.indices = numbers[B.indices]
        Z = B @ X
        Z.take(self._offsets, axis=0, out=Y, mode="clip")  # a mode that needs no buffer
        # NumPy adds pairwise only along an axis that is contiguous.
        blocks = np.ascontiguousarray(Z.take(self._blocks, axis=0).T)
        Y[self._long] = np.add.reduceat(blocks, self._starts, axis=1).T


def row_totals(indptr: NDArray[Any], terms: NDArray[Any]) -> NDArray[Any]:
    """Return each row's pairwise sum, from one term for each entry of a matrix on the host."""
    totals, filled = np.zeros(len(indptr) - 1, terms.dtype), np.flatnonzero(np.diff(indptr))
    with np.errstate(over="ignore", invalid="ignore"):
        totals[filled] = np.add.reduceat(terms, indptr[filled])
    return totals
