"""Orders of a symmetric pattern's rows, and what a factorisation would cost in them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..entries import Elimination
from ..extension import find_extension
from ..interface import Csr
from .factors import places

# SuperLU counts in 32 bits: both factors, and its first guess at them of 30 times the matrix.
_MOST_FACTOR_ENTRIES, _MOST_MATRIX_ENTRIES = 2**29, 2**31 // 30
_TOO_LARGE = Elimination(None, np.inf, np.inf)


def band(matrix: Csr, *, reorder: bool) -> Elimination:
    order = _cuthill_mckee(matrix) if reorder else None
    return band_of_width(matrix.n, order, float(_reaches(matrix, order).max(initial=0)) + 1)


def band_of_width(n: int, order: NDArray[Any] | None, diagonals: float) -> Elimination:
    return Elimination(order, n * diagonals, (n - 2 * diagonals / 3) * diagonals**2)


def fill(matrix: Csr, entries: float, flops: float, steps: float) -> Elimination | None:
    """Every backend takes the compiled ordering, so that all take one route.

    Without a compiler SuperLU orders the rows itself, and the price is that of the envelope in
    Cuthill–McKee order, which is higher.
    """
    if matrix.nnz > _MOST_MATRIX_ENTRIES:
        return _TOO_LARGE
    entries = min(entries, _MOST_FACTOR_ENTRIES)
    if native := find_extension()[0]:
        order = np.empty(matrix.n, np.intc)
        arrays = (array.astype(np.intc, copy=False) for array in (matrix.indptr, matrix.indices))
        limits = float(entries), float(flops), float(steps)
        done, *size = native.minimum_degree(*arrays, *limits, order)
        found = Elimination(order, *size)
    else:
        lengths = _reaches(matrix, _cuthill_mckee(matrix)) + 1.0
        done, found = True, Elimination(None, lengths.sum(), np.square(lengths).sum())
    if found.entries > entries or found.flops > flops:
        return _TOO_LARGE
    return found if done else None


def _cuthill_mckee(matrix: Csr) -> NDArray[Any]:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(matrix.to_scipy(bool), symmetric_mode=True).copy()


def _reaches(matrix: Csr, order: NDArray[Any] | None) -> NDArray[Any]:
    """How far left of the diagonal each row reaches. No row may be empty."""
    starts = matrix.indptr[:-1]
    if order is None:
        return np.arange(matrix.n, dtype=starts.dtype) - matrix.indices[starts]
    place = places(order)
    return place - np.minimum.reduceat(place[matrix.indices], starts)
