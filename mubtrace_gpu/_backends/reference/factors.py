"""Band factors and eigenvalues by LAPACK, and SuperLU's LU, of matrices in double precision.

None of them scales the matrix first: Cholesky's errors are relative to the diagonal as it is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..entries import Spectrum
from ..factor import Factor
from ..rounding import EPS, sum_error


def _lapack(name: str, array: NDArray[Any]) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (array,))


def spectrum(blocks: NDArray[Any]) -> Spectrum:
    """Return the spectrum of a Hermitian matrix, or of a stack of them."""
    return with_errors(np.linalg.eigvalsh(blocks))


def with_errors(eigenvalues: NDArray[Any]) -> Spectrum:
    """Return the eigenvalues with a backward stable solver's errors, which scale with the norm."""
    size = eigenvalues.shape[-1]
    typical = (16 + size**0.5) * EPS if size > 1 else 0
    norms = np.broadcast_to(np.abs(eigenvalues).max(axis=-1, keepdims=True), eigenvalues.shape)
    worst = typical + sum_error(size - 1)
    return Spectrum(eigenvalues.ravel(), worst * norms.ravel(), typical * norms.ravel())


def inverse_permutation(order: NDArray[Any]) -> NDArray[Any]:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order), dtype=order.dtype)
    return inverse


class _Band(Factor):
    """This is a band factor of the matrix with its rows and columns permuted by `order`."""

    def __init__(self, L: NDArray[Any], order: NDArray[Any] | None) -> None:
        self._L, self._order = L, order
        self.pivots, self.dtype, self.terms = L[0].real ** 2, L.dtype, len(L)

    def _solve(self, X: NDArray[Any]) -> NDArray[Any]:
        return _lapack("pbtrs", self._L)(self._L, X, lower=True)[0]

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        if self._order is None:
            return np.ascontiguousarray(self._solve(X))
        Y = np.empty(X.shape, X.dtype)
        Y[self._order] = self._solve(X[self._order])
        return Y


def band_cholesky(A: Any, order: NDArray[Any] | None, diagonals: int) -> Factor | None:
    n = A.shape[0]
    place = np.arange(n) if order is None else inverse_permutation(order).astype(np.intp)
    rows, columns = np.repeat(place, np.diff(A.indptr)), place[A.indices]
    # LAPACK keeps column j from its diagonal down. Entries above that go to one spare slot.
    slots = np.where(rows >= columns, columns * (diagonals - 1) + rows, n * diagonals)
    flat = np.zeros(n * diagonals + 1, A.dtype)
    flat[slots] = A.data
    band = flat[:-1].reshape(n, diagonals).T
    L, failed = _lapack("pbtrf", band)(band, lower=True, overwrite_ab=True)
    return None if failed or not np.isfinite(L[0]).all() else _Band(L, order)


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
