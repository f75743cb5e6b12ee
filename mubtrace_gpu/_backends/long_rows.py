"""Sparse products by a library, with an error that does not grow with the length of a row.

SciPy and cuSPARSE add a row's terms as they like. So they are given a taller matrix, in which each
block of a long row is a row of its own. That takes only new row pointers. The rows of its product
are then added accurately.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .interface import Array
from .places import library_of
from .rounding import BLOCK_TERMS


class Cut(NamedTuple):
    """Row i of a matrix has become rows firsts[i] to firsts[i + 1] of a taller one."""

    indptr: Array  # of the taller matrix
    firsts: Array  # in int64


def cut_rows(indptr: Array, most: int = BLOCK_TERMS) -> Cut | None:
    """Return the cut into rows of at most so many entries, or None if no row is longer."""
    xp = library_of(indptr)
    firsts = xp.zeros(len(indptr), np.int64)
    firsts[1:] = xp.cumsum(xp.maximum(-(-xp.diff(indptr) // most), 1), dtype=np.int64)
    if (count := int(firsts[-1])) == len(indptr) - 1:
        return None
    blocks = xp.arange(count + 1, dtype=np.int64)
    rows = xp.searchsorted(firsts, blocks, side="right") - 1
    return Cut((indptr[rows] + most * (blocks - firsts[rows])).astype(indptr.dtype), firsts)


class BlockedMatrix:
    """A SciPy CSR matrix of any shape, whose products add each long row in blocks."""

    def __init__(self, A: Any) -> None:
        self._matrix, self._firsts = A, None
        if cut := cut_rows(A.indptr):
            shape, counts = (len(cut.indptr) - 1, A.shape[1]), np.diff(cut.firsts)
            self._matrix = scipy.sparse.csr_array((A.data, A.indices, cut.indptr), shape=shape)
            self._firsts, self._long = cut.firsts[:-1], np.flatnonzero(counts > 1)
            self._blocks = np.flatnonzero(np.repeat(counts > 1, counts))
            self._starts = np.cumsum(counts[self._long]) - counts[self._long]

    def __matmul__(self, X: NDArray[Any]) -> NDArray[Any]:
        Z = self._matrix @ X
        if self._firsts is None:
            return Z
        Y = Z.take(self._firsts, axis=0)
        # NumPy adds pairwise only along an axis that is contiguous.
        blocks = np.ascontiguousarray(Z.take(self._blocks, axis=0).T)
        Y[self._long] = np.add.reduceat(blocks, self._starts, axis=-1).T
        return Y


def row_totals(indptr: NDArray[Any], terms: NDArray[Any]) -> NDArray[Any]:
    """Return each row's pairwise sum, from one term for each entry of a matrix on the host."""
    totals, filled = np.zeros(len(indptr) - 1, terms.dtype), np.flatnonzero(np.diff(indptr))
    with np.errstate(over="ignore", invalid="ignore"):
        totals[filled] = np.add.reduceat(terms, indptr[filled])
    return totals
