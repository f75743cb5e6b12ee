"""LU factorisations of any square matrix, in double precision: by LAPACK, cuSOLVER or SuperLU."""

from __future__ import annotations

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from . import holder
from .interface import Array
from .interrupts import LONG, flop_cost
from .panel_lu import lu_by_panels
from .places import on_host
from .reductions import some
from .reference.factors import inverse_permutation, superlu
from .squares import Square

_PANEL_ENTRIES, _MIN_PANELS = 2**22, 8


class LU(ABC):
    """PAQ = LU has no zero pivot. Vectors are in A's own order, and in the pivots' memory."""

    pivots: Array
    terms: Array  # for each row, how many others were subtracted from it

    @abstractmethod
    def solve(self, X: Array) -> Array:
        """Return A⁻¹X."""

    @abstractmethod
    def squares(self, weights: Array) -> Array:
        """Return |L|²·|U|²·weights, where the squares are entrywise."""


class _Dense(LU):
    def __init__(self, solve: Callable[..., Array], factors: Array, swaps: Array) -> None:
        self._solve, self._factors, self._swaps = solve, factors, swaps
        order = list(range(len(factors)))
        for i, j in enumerate(on_host(swaps).tolist()):
            order[i], order[j] = order[j], order[i]
        self._row_positions = holder(factors).to_device(inverse_permutation(np.array(order)))
        self.pivots, self.terms = factors.diagonal(), self._row_positions

    def solve(self, X: Array) -> Array:
        return self._solve((self._factors, self._swaps), X)

    def squares(self, weights: Array) -> Array:
        F, n = self._factors, len(weights)
        size = max(min(_PANEL_ENTRIES // n, n // _MIN_PANELS), 128)
        panels = [(a, min(a + size, n)) for a in range(0, n, size)]
        upper = np.zeros(n, like=weights)
        for a, b in panels:
            upper[:b] += _squared_panel(abs(F[:b, a:b]), a, upper=True) @ weights[a:b]
        total = upper.copy()
        for a, b in panels:
            total[a:] += _squared_panel(abs(F[a:, a:b]), 0, upper=False) @ upper[a:b]
        return total[self._row_positions]


def _squared_panel(sizes: Array, first: int, *, upper: bool) -> Array:
    """Return a panel squared entrywise, in place, with one triangle of its diagonal block."""
    sizes *= sizes
    diagonal_block = sizes[first : first + sizes.shape[1]]
    diagonal_block[...] = np.triu(diagonal_block) if upper else np.tril(diagonal_block, -1)
    return sizes


def dense_lu(A: Square) -> LU | None:
    """Return the LU factors with partial pivoting, made where A is, or None if a pivot is zero."""
    F = A.array()
    if A.on_device:
        from .cuda import factors

        found, solve = factors.lu_factor(F), factors.lu_solve
    else:
        from scipy import linalg

        solve = functools.partial(linalg.lu_solve, check_finite=False)
        long = flop_cost(2 * A.n**3 / 3, A.values.dtype) > LONG
        if not (long and (found := lu_by_panels(F))):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Diagonal number")
                found = linalg.lu_factor(F, overwrite_a=True, check_finite=False)
    return None if not found or some(found[0].diagonal() == 0) else _Dense(solve, *found)


class _Sparse(LU):
    def __init__(self, lu: Any, order: NDArray[Any]) -> None:
        self._lu, self._order, place = lu, order, inverse_permutation(order)
        self._rows, self._columns = lu.perm_r[place], inverse_permutation(lu.perm_c[place])
        L, U = lu.L, lu.U
        self.pivots = U.diagonal()
        self.terms = np.bincount(L.indices, minlength=len(order))[self._rows]
        with np.errstate(over="ignore"):
            self._L, self._U = (
                scipy.sparse.csc_array((abs(F.data) ** 2, F.indices, F.indptr), shape=F.shape)
                for F in (L, U)
            )

    def solve(self, X: Array) -> Array:
        Y = np.empty(X.shape, X.dtype)
        Y[self._order] = self._lu.solve(X[self._order])
        return Y

    def squares(self, weights: Array) -> Array:
        return (self._L @ (self._U @ weights[self._columns]))[self._rows]


def sparse_lu(A: Square, order: NDArray[Any] | None, *, pivoting: bool) -> LU | None:
    """Return the LU factors, made on the host, or None if a pivot is zero.

    Columns are taken in this order, or else in SuperLU's own. Without `pivoting`, the pivots are on
    the diagonal wherever that is not zero.
    """
    if (lu := superlu(A.content.to_scipy(), order, pivoting=pivoting)) is None:
        return None
    return _Sparse(lu, np.arange(A.n) if order is None else order)
