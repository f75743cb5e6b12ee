"""Orderings of a symmetric pattern's rows, and what a factorisation would cost in them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extension import find_extension
from ..factor import Supernodes, SymbolicFactor
from ..interface import Csr
from .dissection import nested_dissection
from .factors import inverse_permutation

_MAX_MATRIX_ENTRIES = 2**31 - 1  # the compiled analysis reads 32-bit indices
_LONG_ROW = 2048
_TOO_LARGE = SymbolicFactor(None, np.inf, np.inf)


def band(matrix: Csr) -> SymbolicFactor:
    widths = np.arange(matrix.n, dtype=matrix.indptr.dtype) - matrix.indices[matrix.indptr[:-1]]
    return band_of_width(matrix.n, float(widths.max(initial=0)) + 1)


def band_of_width(n: int, diagonals: float) -> SymbolicFactor:
    return SymbolicFactor(None, n * diagonals, (n - 2 * diagonals / 3) * diagonals**2)


def fill(matrix: Csr, entries: float, flops: float, steps: float) -> SymbolicFactor | None:
    """Return the compiled minimum-degree ordering, so that all backends take one route.

    Without a compiler the size is that of the envelope in Cuthill–McKee order, which is larger, so
    a sparse factor is chosen less often. No order is then given: `order_of` makes that one for a
    Cholesky factor, and SuperLU takes its own.
    """
    if matrix.nnz > _MAX_MATRIX_ENTRIES:
        return _TOO_LARGE
    if native := find_extension()[0]:
        order = np.empty(matrix.n, np.intc)
        limits = float(entries), float(flops), float(steps)
        done, *size = native.minimum_degree(*narrow_pattern(matrix), *limits, order)
        found = analysed(matrix, order, native) if done else SymbolicFactor(None, *size)
    else:
        place = inverse_permutation(_cuthill_mckee(matrix))
        lengths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1]) + 1.0
        done, found = True, SymbolicFactor(None, lengths.sum(), np.square(lengths).sum())
    if found.entries > entries or found.flops > flops:
        return _TOO_LARGE
    return found if done else None


def dissection(matrix: Csr) -> SymbolicFactor:
    """Return METIS's ordering, whose factor only the compiled analysis can count."""
    native = find_extension()[0]
    order = nested_dissection(matrix) if native else None
    return _TOO_LARGE if order is None else analysed(matrix, order, native)


def analysed(matrix: Csr, order: NDArray[Any], extension: Any) -> SymbolicFactor:
    """Return the exact size and the supernodes of the factor, in a postorder of this order."""
    order, begins = order.astype(np.intc), np.empty(matrix.n + 1, np.intc)
    first, terms, heights = (np.empty_like(order) for _ in range(3))
    count, entries, flops = extension.elimination_tree(
        *narrow_pattern(matrix), order, first, terms, begins, heights
    )
    supernodes = Supernodes(order, first, terms, begins[: count + 1], heights[:count])
    return SymbolicFactor(order, entries, flops, supernodes)


def narrow_pattern(matrix: Csr) -> list[NDArray[Any]]:
    """Return the matrix's `indptr` and `indices` in 32 bits."""
    return [np.ascontiguousarray(array, np.intc) for array in (matrix.indptr, matrix.indices)]


def order_of(matrix: Csr, found: SymbolicFactor) -> NDArray[Any]:
    """Return the order in which `fill` counted this factor."""
    return _cuthill_mckee(matrix) if found.order is None else found.order


def _cuthill_mckee(matrix: Csr) -> NDArray[Any]:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern, degrees = matrix.to_scipy(bool), np.diff(matrix.indptr)
    # SciPy sorts a node's neighbours by insertion, which for a hub would take minutes in one call.
    if len(hubs := np.flatnonzero(degrees > _LONG_ROW)):
        pattern.indices = pattern.indices.copy()
    for hub in hubs:
        row = pattern.indices[matrix.indptr[hub] : matrix.indptr[hub + 1]]
        row[:] = row[np.argsort(degrees[row], kind="stable")]
    return reverse_cuthill_mckee(pattern, symmetric_mode=True).copy()
