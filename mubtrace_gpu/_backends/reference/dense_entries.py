"""The passes over a square array, a panel of rows at a time."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..entries import Asymmetry, Discs, Entries, Reals, Spectrum
from ..factor import Factor
from ..interface import Csr
from . import factors as lapack
from .cholesky import cholesky
from .local_solves import if_finite, inverse_rows

_PANEL_ENTRIES = 2**18
_TILE = 256


class NumpyDenseEntries(Entries):
    def __init__(self, array: NDArray[Any]) -> None:
        # A real Hermitian array is its own transpose, so either layout can be read in C order.
        self.content = array.T if array.flags.f_contiguous and array.dtype.kind == "f" else array
        self.nnz = array.size
        self._double = np.result_type(array.dtype, np.float64)
        size = max(_PANEL_ENTRIES // len(array), 1)
        self._panels = [slice(i, i + size) for i in range(0, len(array), size)]

    def discs(self) -> Discs:
        return Discs(self.content.diagonal().real.astype(float), self._radii())

    def _radii(self) -> Reals:
        radii = []
        for panel in self._panels:
            sizes = np.abs(self.content[panel].astype(self._double, copy=False), order="C")
            np.fill_diagonal(sizes[:, panel], 0)
            with np.errstate(over="ignore"):
                radii.append(sizes.sum(axis=1))
        return np.concatenate(radii)

    def asymmetry(self, factors: Reals) -> Asymmetry | None:
        A, unit = self.content, float(factors.min()) ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            worst, scaled, plain = self._row_asymmetry(factors, unit).T
            if not worst.any():
                return None
            i = int(worst.argmax())
            j = int((np.abs(A[i] - A[:, i].conj()) * factors).argmax())
            norms = (2 * scaled.sum()) ** 0.5, (2 * plain.sum()) ** 0.5 / unit
        return Asymmetry(worst[i], (min(i, j), max(i, j)), *norms)

    def _row_asymmetry(self, factors: Reals, unit: float) -> Reals:
        """Return what dense_gaps in kernels/cpu/dense.cpp does.

        The diagonal is included, since that of a complex matrix need not be real.
        """
        A, sums = self.content, np.zeros((len(factors), 3))
        for i in range(0, len(A), _TILE):
            for j in range(0, i + 1, _TILE):
                rows, columns = slice(i, i + _TILE), slice(j, j + _TILE)
                gaps = A[rows, columns] - A[columns, rows].conj().T
                if gaps.any():
                    gaps = np.tril(np.abs(gaps), i - j).astype(float)
                    scaled = gaps * np.outer(factors[rows], factors[columns])
                    sums[rows, 0] = np.maximum(sums[rows, 0], scaled.max(axis=1))
                    sums[rows, 1:] += np.square([scaled, gaps * unit]).sum(axis=2).T
        return sums

    def hermitian_part(self) -> Entries:
        A, mean = self.content, np.empty(self.content.shape, self._double)
        for i in range(0, len(A), _TILE):
            for j in range(0, i + 1, _TILE):
                rows, columns = slice(i, i + _TILE), slice(j, j + _TILE)
                tile = A[rows, columns].astype(self._double) / 2 + A[columns, rows].conj().T / 2
                mean[rows, columns], mean[columns, rows] = tile, tile.conj().T
        entries = copy.copy(self)
        entries.content = mean
        return entries

    def squares(self, factors: Reals) -> Reals:
        squares = []
        for panel in self._panels:
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = self.content[panel] * np.outer(factors[panel], factors)
                squares.append(np.square(np.abs(scaled), order="C").sum(axis=1))
        return np.concatenate(squares)

    def neighbourhoods(self, factors: Reals, width: int) -> Csr:
        n = len(factors)
        lengths, chosen = np.minimum(np.arange(n), width), np.zeros((n, width + 1), np.int64)
        chosen[:, :-1] = self._strongest_earlier(factors, width)
        chosen[np.arange(n), lengths] = np.arange(n)
        indices = chosen[np.arange(width + 1) <= lengths[:, None]]
        return Csr(n, np.append(0, np.cumsum(lengths + 1, dtype=np.int64)), indices)

    def _strongest_earlier(self, factors: Reals, width: int) -> NDArray[np.int64]:
        """Return the columns that strongest_earlier in kernels/cpu/dense.cpp chooses."""
        chosen = np.tile(np.arange(width), (len(factors), 1))
        for i in range(width + 1, len(factors)):
            sizes = np.abs(self.content[i, :i]) * factors[:i]
            strong = np.flatnonzero(sizes >= np.partition(sizes, i - width)[i - width])
            chosen[i] = np.sort(strong[np.argsort(sizes[strong], kind="stable")[-width:]])
        return chosen

    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        return if_finite(pattern, self._inverse_rows(pattern))

    def _inverse_rows(self, pattern: Csr) -> NDArray[Any]:
        return inverse_rows(pattern, lambda i, j: self.content[i, j], self._double)

    def cholesky(self) -> Factor | None:
        return cholesky(len(self.content), self._double, lambda i, j: self.content[i, j])

    def spectrum(self) -> Spectrum:
        return lapack.spectrum(self.content.astype(self._double, copy=False))
