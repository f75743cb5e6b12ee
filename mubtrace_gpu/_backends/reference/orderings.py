"""Orderings of a symmetric pattern's rows, and what a factorisation would cost in them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extension import find_extension
from ..factor import SymbolicFactor
from ..interface import Csr
from .factors import inverse_permutation

# SuperLU counts in 32 bits: both factors, and its first guess at them of 30 times the matrix.
_MAX_FACTOR_ENTRIES, _MAX_MATRIX_ENTRIES = 2**29, 2**31 // 30
_TOO_LARGE = SymbolicFactor(None, np.inf, np.inf)


def band(matrix: Csr, *, reorder: bool) -> SymbolicFactor:
    order = _cuthill_mckee(matrix) if reorder else None
    return band_of_width(matrix.n, order, float(_row_bandwidths(matrix, order).max(initial=0)) + 1)


def band_of_width(n: int, order: NDArray[Any] | None, diagonals: float) -> SymbolicFactor:
    return SymbolicFactor(order, n * diagonals, (n - 2 * diagonals / 3) * diagonals**2)


def fill(matrix: Csr, entries: float, flops: float, steps: float) -> SymbolicFactor | None:
    """Return the compiled minimum-degree ordering, so that all backends take one route.

    Without a compiler SuperLU orders the rows itself, and the cost is that of the envelope in
    Cuthill–McKee order, which is higher.
    """
    if matrix.nnz > _MAX_MATRIX_ENTRIES:
        return _TOO_LARGE
    entries = min(entries, _MAX_FACTOR_ENTRIES)
    if native := find_extension()[0]:
        order = np.empty(matrix.n, np.intc)
        arrays = (array.astype(np.intc, copy=False) for array in (matrix.indptr, matrix.indices))
        limits = float(entries), float(flops), float(steps)
        done, *size = native.minimum_degree(*arrays, *limits, order)
        found = SymbolicFactor(order, *size)
    else:
        lengths = _row_bandwidths(matrix, _cuthill_mckee(matrix)) + 1.0
        done, found = True, SymbolicFactor(None, lengths.sum(), np.square(lengths).sum())
    if found.entries > entries or found.flops > flops:
        return _TOO_LARGE
    return found if done else None


def _cuthill_mckee(matrix: Csr) -> NDArray[Any]:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(matrix.to_scipy(bool), symmetric_mode=True).copy()


def _row_bandwidths(matrix: Csr, order: NDArray[Any] | None) -> NDArray[Any]:
    """Return the distance from each row's first entry to the diagonal. No row may be empty."""
    starts = matrix.indptr[:-1]
    if order is None:
        return np.arange(matrix.n, dtype=starts.dtype) - matrix.indices[starts]
    place = inverse_permutation(order)
    return place - np.minimum.reduceat(place[matrix.indices], starts)
