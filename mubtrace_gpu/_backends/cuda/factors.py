"""Dense factorisations and eigenvalues by cuSOLVER, of matrices in double precision.

CuPy reports none of cuSOLVER's failures unless it is told to.
"""

from __future__ import annotations

import cupy
import cupyx
import numpy as np

from ..entries import Spectrum
from ..factor import Factor
from ..interface import Array
from ..places import on_host
from ..reductions import label_counts, reduced
from ..reference.factors import with_errors
from .memory import packed

_PANEL_COLUMNS = 1024
_MAX_BATCHED = 256  # rows of a block: a stack goes through Jacobi's method, which is slow beyond


class _Cholesky(Factor):
    """This holds A = LL† as Lᵀ, since the solver copies a triangle that is not in Fortran order."""

    def __init__(self, L: Array) -> None:
        self._upper, self.pivots, self.dtype = L.T, L.diagonal().real ** 2, L.dtype
        self.terms = cupy.arange(1, len(L) + 1)

    def _solve(self, X: Array, trans: str) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(self._upper, packed(X, self.dtype), trans=trans)

    def solve(self, X: Array) -> Array:
        return self._solve(self._solve(X, "T").conj(), "N").conj()

    def _forms(self, X: Array) -> Array:
        """Return x†A⁻¹x for each column."""
        return reduced(cupy.abs(self._solve(X, "T")) ** 2, "sum", 0)

    def inverse_form(self, X: Array) -> float:
        return float(self._forms(X).sum())

    def inverse_diagonal(self) -> Array:
        n = len(self.pivots)
        size = max(min(_PANEL_COLUMNS, n // 8), 1)
        panels = (cupy.eye(n, min(size, n - j), -j, dtype=self.dtype) for j in range(0, n, size))
        return cupy.concatenate([self._forms(panel) for panel in panels])


def cholesky(A: Array) -> Factor | None:
    try:
        with cupyx.errstate(linalg="raise"):
            L = cupy.linalg.cholesky(A)
    except np.linalg.LinAlgError:
        return None
    return _Cholesky(L) if cupy.isfinite(L.diagonal()).min() else None


def spectrum(blocks: Array) -> Spectrum:
    """Return the spectrum of a Hermitian matrix, or of a stack of them."""
    with cupyx.errstate(linalg="raise"):
        if blocks.ndim == 2 or blocks.shape[-1] <= _MAX_BATCHED:
            eigenvalues = cupy.linalg.eigvalsh(blocks)
        else:
            eigenvalues = cupy.stack([cupy.linalg.eigvalsh(block) for block in blocks])
    return with_errors(on_host(eigenvalues))


def block_spectrum(rows: Array, columns: Array, values: Array, components: Array) -> Spectrum:
    """Return a sparse matrix's spectrum. Components of one size are stacked, in order of label."""
    n, sizes = len(components), label_counts(components)
    place = cupy.empty(n, np.int64)
    place[cupy.argsort(sizes[components] * n + components)] = cupy.arange(n, dtype=np.int64)
    rows, columns, counts = place[rows], place[columns], on_host(label_counts(sizes))
    first, spectra = 0, []
    for size in np.flatnonzero(counts).tolist():
        count = size * int(counts[size])
        blocks = cupy.zeros((count, size), values.dtype)
        inside = cupy.flatnonzero((rows >= first) & (rows < first + count))
        blocks[rows[inside] - first, (columns[inside] - first) % size] = values[inside]
        if size == 1:
            spectra.append(with_errors(on_host(blocks.real)))
        else:
            spectra.append(spectrum(blocks.reshape(-1, size, size)))
        first += count
    return Spectrum(*map(np.concatenate, zip(*spectra, strict=True)))
