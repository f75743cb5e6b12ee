"""Factorisations and eigenvalues by LAPACK and SuperLU, of matrices in double precision.

None of them scales the matrix first: Cholesky's errors are relative to the diagonal as it is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..entries import DenseFactor, Factor, Spectrum

_PANEL_COLUMNS = 256


def _lapack(name: str, array: NDArray[Any]) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (array,))


def spectrum(blocks: NDArray[Any]) -> Spectrum:
    """Of a stack of Hermitian matrices. A backward stable solver errs by a share of each norm."""
    eigenvalues, size = np.linalg.eigvalsh(blocks), blocks.shape[-1]
    share = (16 + size**0.5) * 2.0**-52 if size > 1 else 0
    errors = share * np.abs(eigenvalues).max(axis=-1, keepdims=True)
    return Spectrum(eigenvalues.ravel(), np.broadcast_to(errors, eigenvalues.shape).ravel())


class _Cholesky(DenseFactor):
    """LAPACK reads an array in C order as its transpose, so this is the factor of Ā."""

    def __init__(self, L: NDArray[Any]) -> None:
        self._L, self.pivots = L, L.diagonal().real ** 2
        self.entries, self.dtype = L.size / 2, L.dtype

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        return _lapack("potrs", self._L)(self._L, X.conj(), lower=True)[0].conj()

    def into_inverse_trace(self) -> float:
        inverse = _lapack("trtri", self._L)(self._L, lower=True, overwrite_c=True)[0]
        del self._L
        starts = range(0, len(inverse), _PANEL_COLUMNS)
        panels = (np.triu(inverse.T[j : j + _PANEL_COLUMNS, j:]) for j in starts)
        return float(sum(np.einsum("ij,ij->", panel.conj(), panel).real for panel in panels))


def cholesky(A: NDArray[Any]) -> DenseFactor | None:
    """Overwrites an array in C order."""
    L, failed = _lapack("potrf", A)(A.T, lower=True, overwrite_a=True, clean=False)
    return None if failed or not np.isfinite(L.diagonal()).all() else _Cholesky(L)


class _Reordered(Factor):
    def __init__(
        self, order: NDArray[Any] | None, diagonal: NDArray[Any], entries: float, solve: Any
    ) -> None:
        self._order, self._solve = order, solve
        self.pivots, self.entries, self.dtype = diagonal.real, entries, diagonal.dtype

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        if self._order is None:
            return np.ascontiguousarray(self._solve(X))
        Y = np.empty(X.shape, X.dtype)
        Y[self._order] = self._solve(X[self._order])
        return Y


def places(order: NDArray[Any]) -> NDArray[Any]:
    """Each row's place in an order."""
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order), dtype=order.dtype)
    return inverse


def band_cholesky(A: Any, order: NDArray[Any] | None, diagonals: int) -> Factor | None:
    rows, columns = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), A.indices
    if order is not None:
        rows, columns = (places(order)[part] for part in (rows, columns))
    lower = np.flatnonzero(rows >= columns)
    band = np.zeros((diagonals, A.shape[0]), A.dtype, order="F")
    band[(rows - columns)[lower], columns[lower]] = A.data[lower]
    L, failed = _lapack("pbtrf", band)(band, lower=True, overwrite_ab=True)
    if failed or not np.isfinite(L[0]).all():
        return None
    solve = _lapack("pbtrs", L)
    return _Reordered(order, L[0] ** 2, L.size, lambda X: solve(L, X, lower=True)[0])


def sparse_lu(A: Any, order: NDArray[Any] | None) -> Factor | None:
    """Without pivoting, this is Cholesky's factorisation with each entry stored twice."""
    from scipy.sparse.linalg import splu

    if order is not None:
        A = A[order]
        A = scipy.sparse.csr_array((A.data, places(order)[A.indices], A.indptr), shape=A.shape)
    A = A.tocsc()
    A.indices, A.indptr = (part.astype(np.intc, copy=False) for part in (A.indices, A.indptr))
    ordering = "MMD_AT_PLUS_A" if order is None else "NATURAL"
    try:
        lu = splu(A, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
    pivots = lu.U.diagonal()
    # SuperLU leaves the diagonal only where a pivot is zero.
    definite = (
        np.array_equal(lu.perm_r, lu.perm_c) and (np.isfinite(pivots) & (pivots.real > 0)).all()
    )
    return _Reordered(order, pivots, lu.nnz / 2, lu.solve) if definite else None
