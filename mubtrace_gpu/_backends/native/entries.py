"""The passes over a real matrix that kernels/cpu has. The others are the numpy backend's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..entries import Asymmetry, Discs, Reals
from ..extension import thread_count
from ..factor import Elimination, SymbolicFactor
from ..interface import Csr, DType
from ..reference.dense_entries import NumpyDenseEntries
from ..reference.sparse_entries import NumpySparseEntries
from ..row_powers import WalkBounds, WalkSums
from .arguments import csr_arrays
from .factors import SupernodalElimination, routines


class NativeSparseEntries(NumpySparseEntries):
    def __init__(self, matrix: Csr, extension: Any, is_hermitian: Callable[[Csr], bool]) -> None:
        super().__init__(matrix)
        self._native, self._is_hermitian = extension, is_hermitian

    @property
    def _real(self) -> bool:
        return self.content.data is None or self.content.data.dtype.kind == "f"

    def _arrays(self) -> tuple[Any, Any, Any]:
        A = self.content
        return A.indptr, A.indices, np.empty(0) if A.data is None else A.data  # empty for ones

    def discs(self) -> Discs:
        if not self._real:
            return super().discs()
        discs = Discs(*np.empty((2, self.content.n)))
        self._native.discs(*self._arrays(), *discs, thread_count())
        return discs

    def asymmetry(self, factors: Reals) -> Asymmetry | None:
        return None if self._is_hermitian(self.content) else super().asymmetry(factors)

    def _scale(self, factors: Reals, dtype: DType, *, keep: bool) -> tuple[Any, Reals]:
        if not self._real or dtype.kind == "c":
            return super()._scale(factors, dtype, keep=keep)
        outputs = np.empty(self.nnz * keep, dtype), np.empty(self.content.n)
        self._native.scale_entries(*self._arrays(), factors, *outputs, thread_count())
        return outputs

    def _power_diagonals(self, factor: float) -> Reals:
        if not self._real:
            return super()._power_diagonals(factor)
        diagonals = np.empty((2, self.content.n))
        self._native.power_diagonals(*self._arrays(), factor, *diagonals, thread_count())
        return diagonals

    def _arrays_in_double(self) -> tuple[Any, Any, Any]:
        indptr, indices, data = self._arrays()
        return indptr, indices, data.astype(float, copy=False)

    def centred_diagonals(self, steps: int, centre: float, factor: float) -> Reals:
        if not self._real:
            return super().centred_diagonals(steps, centre, factor)
        A, diagonals = self._arrays_in_double(), np.empty((2 * steps, self.content.n))
        self._native.centred_diagonals(*A, float(centre), float(factor), diagonals, thread_count())
        return diagonals

    def closed_walk_sums(
        self, rows: NDArray[np.intp], bounds: WalkBounds, limit: float
    ) -> WalkSums:
        A, found = self._arrays_in_double(), np.empty((self.content.n, 3))
        numbers = bounds.row_sums, *map(float, (*bounds[1:], limit))
        self._native.closed_walk_sums(*A, rows.astype(np.int64), *numbers, found, thread_count())
        return WalkSums(*found.take(rows, axis=0).T)

    def elimination(self, fill: SymbolicFactor) -> Elimination:
        if fill.supernodes is None or not routines(self._native, "f" if self._real else "c"):
            return super().elimination(fill)
        return SupernodalElimination(self.content, fill.supernodes, self._native)

    def colours(self, count: int) -> NDArray[np.uint8]:
        colours = np.empty(self.content.n, np.uint8)
        self._native.colour_rows(self.content.indptr, self.content.indices, count, colours)
        return colours

    def _inverse_rows(self, pattern: Csr) -> NDArray[Any]:
        if not self._real:
            return super()._inverse_rows(pattern)
        A, values = csr_arrays(self.content.in_double()), np.empty(pattern.nnz)
        self._native.approximate_inverse(
            *A, pattern.indptr, pattern.indices, values, thread_count()
        )
        return values


class NativeDenseEntries(NumpyDenseEntries):
    def __init__(self, array: NDArray[Any], extension: Any) -> None:
        super().__init__(array)
        self._native = extension

    def _radii(self) -> Reals:
        radii = np.empty(len(self.content))
        self._native.dense_radii(self.content, radii, thread_count())
        return radii

    def _row_asymmetry(self, factors: Reals, unit: float) -> Reals:
        sums = np.empty((len(factors), 3))
        self._native.dense_gaps(self.content, factors, unit, sums, thread_count())
        return sums

    def squares(self, factors: Reals) -> Reals:
        squares = np.empty(len(factors))
        self._native.dense_squares(self.content, factors, squares, thread_count())
        return squares

    def _strongest_earlier(self, factors: Reals, width: int) -> NDArray[np.int64]:
        chosen = np.zeros((len(factors), width), np.int64)
        self._native.strongest_earlier(self.content, factors, chosen, thread_count())
        return chosen

    def _inverse_rows(self, pattern: Csr) -> NDArray[Any]:
        A, values = self.content.astype(float, copy=False), np.empty(pattern.nnz)
        self._native.approximate_inverse(A, pattern.indptr, pattern.indices, values, thread_count())
        return values
