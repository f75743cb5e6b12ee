"""The passes over a CSR matrix."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..entries import (
    HUB_REACH,
    PATHS_AN_ENTRY,
    Asymmetry,
    Discs,
    Reals,
    SparseEntries,
    Spectrum,
    walk_steps,
)
from ..factor import Elimination, Factor, SymbolicFactor
from ..interface import Csr, DType
from ..long_rows import row_totals
from ..weights import have_one_pattern, summed, values_of
from . import factors as lapack
from . import orderings
from .cholesky import cholesky
from .local_solves import if_finite, inverse_rows
from .multifrontal import MultifrontalElimination

_PANEL_ROWS, _MOST_PANELS = 2**14, 32


class NumpySparseEntries(SparseEntries):
    def __init__(self, matrix: Csr) -> None:
        self.content, self.nnz = matrix, matrix.nnz

    def _with(self, matrix: Csr) -> NumpySparseEntries:
        entries = copy.copy(self)
        entries.content, entries.nnz = matrix, matrix.nnz
        return entries

    def _rows(self) -> NDArray[Any]:
        return np.repeat(np.arange(self.content.n), np.diff(self.content.indptr))

    def _panel_rows(self) -> int:
        """Return the rows in a panel. Panels are few, since SciPy clears n numbers for each."""
        return max(_PANEL_ROWS, self.content.n // _MOST_PANELS)

    def _double(self) -> Any:
        return self.content.in_double().to_scipy()

    def discs(self) -> Discs:
        data, on = self._double().data, self._rows() == self.content.indices
        parts = data.real * on, np.abs(data) * ~on
        return Discs(*(row_totals(self.content.indptr, part) for part in parts))

    def asymmetry(self, factors: Reals) -> Asymmetry | None:
        A = self._double()
        mirror = A.conj().T.tocsr()
        if have_one_pattern(A, mirror) and np.array_equal(A.data, mirror.data):
            return None
        gaps = abs(A - mirror).tocoo()
        if not gaps.nnz:  # a stored zero has no mirror
            return Asymmetry(0, (0, 0), 0, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = gaps.data * (factors[gaps.row] * factors[gaps.col])
            norms = np.hypot.reduce(scaled), np.hypot.reduce(gaps.data)
        worst = scaled.argmax()
        return Asymmetry(scaled[worst], (int(gaps.row[worst]), int(gaps.col[worst])), *norms)

    def adjoint(self) -> Csr:
        A = self._double().conj().T.tocsr()
        return Csr(self.content.n, A.indptr, A.indices, A.data)

    def hermitian_part(self) -> SparseEntries:
        half = self._double() / 2
        mirror = half.conj().T.tocsr()
        if have_one_pattern(half, mirror):
            return self._with(self.content.with_values(half.data + mirror.data))
        rows, columns = self._rows(), self.content.indices  # SciPy's sum would drop the zeros
        both = [rows, columns], [columns, rows], [half.data, half.data.conj()]
        return self._with(summed(self.content.n, *map(np.concatenate, both)))

    def _scale(self, factors: Reals, dtype: DType, *, keep: bool) -> tuple[Any, Reals]:
        rows, matrix = self._rows(), self.content
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = (values_of(matrix) * (factors[rows] * factors[matrix.indices])).astype(dtype)
            return scaled, row_totals(matrix.indptr, np.square(np.abs(scaled), dtype=float))

    def squares(self, factors: Reals) -> Reals:
        data = self.content.data
        double = np.result_type(float if data is None else data, np.float64)
        return self._scale(factors, double, keep=False)[1]

    def scaled(self, factors: Reals, dtype: DType) -> tuple[SparseEntries, Reals]:
        data, squares = self._scale(factors, dtype, keep=True)
        return self._with(self.content.with_values(data)), squares

    def row_sums(self) -> NDArray[Any]:
        return row_totals(self.content.indptr, self._double().data)

    def higher_diagonals(self, factor: float) -> list[Reals]:
        degrees = np.diff(self.content.indptr).astype(float)
        cheap = np.square(degrees, out=degrees).sum() <= PATHS_AN_ENTRY * self.nnz
        return list(self._power_diagonals(factor)) if cheap else []

    def _power_diagonals(self, factor: float) -> Reals:
        A, diagonals = self._double() * factor, np.empty((2, self.content.n))
        size = self._panel_rows()
        for i in range(0, self.content.n, size):
            panel = A[i : i + size]
            square = panel @ A
            for diagonal, other in zip(diagonals, (panel, square), strict=True):
                diagonal[i : i + size] = square.multiply(other.conj()).sum(axis=1).real
        return diagonals

    def colours(self, count: int) -> NDArray[np.uint8]:
        """Return a greedy distance-2 colouring, which tries the colours in rotation.

        near[k] is the set of colours on k and its neighbours, so the work is linear in the entries
        even with hubs. A hub's set starts afresh whenever it is full, which spreads the colours
        evenly round it, and it yields to the sets of other neighbours.
        """
        matrix = self.content
        colours = np.empty(matrix.n, np.uint8)
        starts, is_hub = matrix.indptr.tolist(), (np.diff(matrix.indptr) >= count).tolist()
        near, own, every, colour = [0] * matrix.n, [0] * matrix.n, (1 << count) - 1, -1
        for i in range(matrix.n):
            row, free = matrix.indices[starts[i] : starts[i + 1]].tolist(), every & ~near[i]
            for k in sorted(row, key=is_hub.__getitem__):
                free = free & ~near[k] or free
            while not free >> (colour := (colour + 1) % count) & 1:
                pass
            colours[i], own[i] = colour, 1 << colour
            for k in (i, *row):
                near[k] = own[k] if near[k] | own[i] == every else near[k] | own[i]
        return colours

    def components(self, weakest: float = 0.0) -> NDArray[Any]:
        from scipy.sparse.csgraph import connected_components

        # SciPy wants values in double precision, though it reads none.
        links = self.content.with_values(np.broadcast_to(1.0, self.nnz)).to_scipy()
        if weakest and np.abs(values_of(self.content)).min() <= weakest:
            links = abs(self.content.to_scipy()) > weakest
        # In a symmetric pattern the strong components are the components, and need no transpose.
        return connected_components(links, connection="strong")[1]

    def neighbourhoods(self, factors: Reals, width: int) -> Csr:
        """Return the rows within as many steps as give about `width`, by paths that avoid hubs.

        A hub, with over 2·width entries, has only its own. A row with more than `width` keeps those
        nearest the diagonal.
        """
        n = self.content.n
        pattern = self.content.with_values(None).to_scipy(bool)
        is_hub = np.diff(pattern.indptr) > 2 * width
        onward = scipy.sparse.diags_array(~is_hub, dtype=bool) @ pattern

        def within(rows: slice, steps: int) -> Any:
            found, ends = pattern[rows], onward[rows]
            for _ in range(steps - 1):
                found = found + (ends := ends @ onward)
            return found

        def reached(stride: int, steps: int) -> int:
            sizes = np.diff(within(slice(0, n, stride), steps).indptr)
            walks = pattern[::stride] @ np.where(is_hub, 1, np.diff(pattern.indptr))
            return int(np.where(is_hub[::stride], walks.clip(max=HUB_REACH * width), sizes).sum())

        steps = walk_steps(n, width, reached)
        lengths, indices, size = [], [], self._panel_rows()
        for first in range(0, n, size):
            panel = scipy.sparse.tril(within(slice(first, first + size), steps), first, "csr")
            panel.sort_indices()
            sizes = np.diff(panel.indptr)
            after = np.repeat(panel.indptr[1:], sizes) - np.arange(panel.nnz)
            lengths.append(np.minimum(sizes, width + 1))
            indices.append(panel.indices[after <= width + 1])
        indptr = np.append(0, np.cumsum(np.concatenate(lengths), dtype=np.int64))
        return Csr(n, indptr, np.concatenate(indices, dtype=np.int64))

    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        return if_finite(pattern, self._inverse_rows(pattern))

    def _inverse_rows(self, pattern: Csr) -> NDArray[Any]:
        A = self._double()

        def read(rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
            rows, columns = np.broadcast_arrays(rows, columns)
            return np.reshape(A[rows.ravel(), columns.ravel()], rows.shape)

        return inverse_rows(pattern, read, A.dtype)

    def cholesky(self) -> Factor | None:
        A = self._double()
        return cholesky(self.content.n, A.dtype, lambda i, j: A[i, j].toarray())

    def spectrum(self) -> Spectrum:
        return lapack.spectrum(self._double().toarray())

    def block_spectrum(self, components: NDArray[Any]) -> Spectrum:
        sizes = np.bincount(components)[components]
        order = np.lexsort((components, sizes))
        A, spectra = self._double()[order], []
        columns = lapack.inverse_permutation(order)[A.indices]
        for size, first, count in zip(*np.unique(sizes[order], True, False, True), strict=True):
            starts = A.indptr[first : first + count + 1]
            span, rows = slice(starts[0], starts[-1]), np.repeat(np.arange(count), np.diff(starts))
            blocks = np.zeros((count, size), A.dtype)
            blocks[rows, (columns[span] - first) % size] = A.data[span]
            spectra.append(lapack.spectrum(blocks.reshape(-1, size, size)))
        return Spectrum(*map(np.concatenate, zip(*spectra, strict=True)))

    def band(self) -> SymbolicFactor:
        return orderings.band(self.content)

    def fill(self, entries: float, flops: float, steps: float) -> SymbolicFactor | None:
        return orderings.fill(self.content, entries, flops, steps)

    def dissection(self) -> SymbolicFactor:
        return orderings.dissection(self.content)

    def band_factor(self, band: SymbolicFactor) -> Factor | None:
        return lapack.band_cholesky(self._double(), round(band.entries / self.content.n))

    def elimination(self, fill: SymbolicFactor) -> Elimination:
        return MultifrontalElimination(self.content, orderings.order_of(self.content, fill))
