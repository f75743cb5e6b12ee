"""Band factors and eigenvalues by LAPACK, and SuperLU's LU, of matrices in double precision.

None of them scales the matrix first: Cholesky's errors are relative to the diagonal as it is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from ..costs import CPU
from ..entries import Spectrum
from ..factor import Factor
from ..interrupts import interruptibly, pieces
from ..reports import report
from ..rounding import EPS, sum_error

# A piece of a band is at least so many times as long as wide, since `_join` costs as much as
# two widths of rows.
_LEAST_WIDTHS = 8


def _lapack(name: str, array: NDArray[Any]) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (array,))


def spectrum(blocks: NDArray[Any]) -> Spectrum:
    """Return the spectrum of a Hermitian matrix, or of a stack of them."""
    size = blocks.shape[-1]
    stack, found = blocks.reshape(-1, size, size), []
    cost = eigenvalue_flops(2 if blocks.dtype.kind == "c" else 1, size**2, size**3)
    cost *= CPU.eigenvalue_flop
    spans = pieces(len(stack), len(stack) * cost)
    for span in spans:
        if len(spans) > 1:
            report("eigenvalues", span.start / len(stack))
        found.append(interruptibly(cost, np.linalg.eigvalsh, stack[span]))
    return with_errors(np.concatenate(found))


def eigenvalue_flops(reals: int, squares: float, cubes: float) -> float:
    """Return the flops of the eigenvalues of blocks whose sizes have these sums of powers.

    An entry holds so many real numbers.
    """
    return reals**2 * 4 / 3 * cubes + 1000 * squares


def with_errors(eigenvalues: NDArray[Any]) -> Spectrum:
    """Return the eigenvalues with a backward stable solver's errors, which scale with the norm."""
    size = eigenvalues.shape[-1]
    typical = (16 + size**0.5) * EPS if size > 1 else 0
    norms = np.abs(eigenvalues).max(axis=-1).repeat(size)
    worst = typical + sum_error(size - 1)
    return Spectrum(eigenvalues.ravel(), worst * norms, typical * norms)


def inverse_permutation(order: NDArray[Any]) -> NDArray[Any]:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order), dtype=order.dtype)
    return inverse


class _Band(Factor):
    """This is a Cholesky factor in LAPACK's storage for a lower band."""

    def __init__(self, L: NDArray[Any]) -> None:
        self._L = L
        self.pivots, self.dtype, self.terms = L[0].real ** 2, L.dtype, len(L)

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        L, pbtrs = self._L, _lapack("pbtrs", self._L)
        column = len(X) * CPU.band_solve_row + L.nbytes / 8 * CPU.band_solve_entry
        Y = np.array(X, self.dtype, order="F")
        for span in pieces(X.shape[1], X.shape[1] * column):
            Y[:, span] = pbtrs(L, Y[:, span], lower=True, overwrite_b=True)[0]
        return np.ascontiguousarray(Y)


def band_cholesky(A: Any, diagonals: int) -> Factor | None:
    n = A.shape[0]
    rows, columns = np.repeat(np.arange(n), np.diff(A.indptr)), A.indices.astype(np.intp)
    # LAPACK keeps column j from its diagonal down. Entries above that go to one spare slot.
    slots = np.where(rows >= columns, columns * (diagonals - 1) + rows, n * diagonals)
    flat = np.zeros(n * diagonals + 1, A.dtype)
    flat[slots] = A.data
    L = flat[:-1].reshape(n, diagonals).T
    return _Band(L) if _factorise_band(L) and np.isfinite(L[0]).all() else None


def _factorise_band(band: NDArray[Any]) -> bool:
    """Overwrite a band with its Cholesky factor, and return whether all pivots were positive.

    LAPACK factorises one diagonal block at a time, and `_join` eliminates it from the next.
    """
    (diagonals, n), reals = band.shape, band.itemsize // 8
    row = CPU.band_row + reals * diagonals * (CPU.band_entry + reals * diagonals * CPU.band_flop)
    count = min(len(pieces(n, n * row)), max(n // (_LEAST_WIDTHS * diagonals), 1))
    for j in range(count):
        start, stop = n * j // count, n * (j + 1) // count
        if start and diagonals > 1:
            report("factorising", start / n)
            _join(band, start)
        block = band[:, start:stop]
        L, failed = interruptibly((stop - start) * row, _pbtrf, block)
        if failed:
            return False
        if L is not block:
            block[...] = L
    return True


def _pbtrf(band: NDArray[Any]) -> tuple[NDArray[Any], int]:
    return _lapack("pbtrf", band)(band, lower=True, overwrite_ab=True)


def _join(band: NDArray[Any], start: int) -> None:
    """Finish L's columns before `start`, and subtract them from those that follow.

    With w the half-width, take the w rows on each side: L₂₁ = A₂₁·L₁₁⁻†, and A₂₂ loses L₂₁·L₂₁†.
    """
    from scipy.linalg import get_blas_funcs

    w = len(band) - 1
    trsm, herk = get_blas_funcs(("trsm", "herk" if band.dtype.kind == "c" else "syrk"), (band,))
    # Entry (i, j) lies i + j·w places on. Those outside the band are other entries' places.
    A = as_strided(band[:, start - w :], (2 * w, 2 * w), (band.itemsize, w * band.itemsize))
    L21 = trsm(1, A[:w, :w], np.triu(A[w:, :w]), side=1, lower=True, trans_a=2)
    lower = np.tri(w, dtype=bool)
    np.copyto(A[w:, :w], L21, where=lower.T)
    np.copyto(A[w:, w:], herk(-1, L21, 1, A[w:, w:], lower=True), where=lower)


def superlu(A: Any, order: NDArray[Any] | None, *, pivoting: bool) -> Any:
    """Return SciPy's LU of a CSR matrix in this order or SuperLU's, or None if a pivot is zero."""
    from scipy.sparse.linalg import splu

    if order is not None:
        A = A[order]
        A = scipy.sparse.csr_array(
            (A.data, inverse_permutation(order)[A.indices], A.indptr), shape=A.shape
        )
    A = A.tocsc()
    A.indices, A.indptr = (part.astype(np.intc, copy=False) for part in (A.indices, A.indptr))
    ordering = "NATURAL" if order is not None else "COLAMD" if pivoting else "MMD_AT_PLUS_A"
    try:
        return splu(A, ordering, float(pivoting), options={"SymmetricMode": not pivoting})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
