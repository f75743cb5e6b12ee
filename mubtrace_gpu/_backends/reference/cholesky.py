"""Dense Cholesky factorisation in square tiles, by LAPACK and BLAS, in double precision.

One call of `potrf` would do, but OpenBLAS's threads overrun their buffers on a large matrix: 0.3.30
crashes at 16,500 rows on two Skylake cores. Tiles also take half the memory, and let Ctrl-C and the
progress bar in between.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..factor import Factor
from ..interface import DType
from ..interrupts import flop_cost, pieces
from ..reports import report

_MAX_TILE_ROWS = 2048  # of real numbers; a product of two tiles then costs about a `PIECE`
_COMPLEX_SHRINK = 4 ** (1 / 3)
_ADJOINT = 2  # BLAS's code for it


class _TiledCholesky(Factor):
    """This factors Ā = LL†, since BLAS reads a tile in C order as its transpose.

    Each tile L[i][j] is in Fortran order.
    """

    def __init__(self, L: list[list[NDArray[Any]]], spans: list[slice]) -> None:
        self._L, self._spans, self.dtype = L, spans, L[0][0].dtype
        self.pivots = np.concatenate([row[-1].diagonal().real for row in L]) ** 2
        self.terms = np.arange(1, len(self.pivots) + 1)
        self._gemm, self._trsm, self._trsv = _routines(self.dtype, "gemm", "trsm", "trsv")

    def _forward(self, parts: list[NDArray[Any]]) -> list[NDArray[Any]]:
        """Return L⁻¹X, computed in place. X is given from its first tile that is not zero."""
        first = len(self._L) - len(parts)
        for i, row in enumerate(self._L[first:]):
            for tile, known in zip(row[first:-1], parts, strict=False):
                parts[i] = self._gemm(-1, tile, known, 1, parts[i], overwrite_c=True)
            if parts[i].shape[1] == 1:  # trsm would first repack the triangle
                parts[i] = self._trsv(row[-1], parts[i][:, 0], lower=True)[:, None]
            else:
                parts[i] = self._trsm(1, row[-1], parts[i], lower=True, overwrite_b=True)
        return parts

    def _parts(self, X: NDArray[Any]) -> list[NDArray[Any]]:
        return [np.array(X[span].conj(), self.dtype, order="F") for span in self._spans]

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        cost = flop_cost(2 * self._L[0][0].size * X.shape[1], self.dtype)  # of one tile's product
        return np.hstack([self._solve(X[:, span]) for span in pieces(X.shape[1], cost)])

    def _solve(self, X: NDArray[Any]) -> NDArray[Any]:
        parts = self._forward(self._parts(X))
        for i, row in reversed(list(enumerate(self._L))):
            parts[i] = self._trsm(1, row[-1], parts[i], lower=True, trans_a=_ADJOINT)
            for j, tile in enumerate(row[:-1]):
                parts[j] = self._gemm(-1, tile, parts[i], 1, parts[j], trans_a=_ADJOINT)
        return np.concatenate(parts).conj()

    def inverse_diagonal(self) -> NDArray[np.float64]:
        """Return the squared norms of the columns of L⁻¹, found one column of tiles at a time."""
        from scipy.linalg import get_lapack_funcs

        trtri, squares = get_lapack_funcs("trtri", dtype=self.dtype), []
        for j, row in enumerate(self._L):
            if j:
                report("inverting", 1 - (1 - j / len(self._L)) ** 3)
            corner = np.tril(trtri(row[-1], lower=True)[0])
            below = [self._gemm(-1, later[j], corner) for later in self._L[j + 1 :]]
            squares.append(_squares([corner, *self._forward(below)]))
        return np.concatenate(squares)


def _routines(dtype: DType, *names: str) -> list[Any]:
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs(names, dtype=dtype)


def _squares(parts: list[NDArray[Any]]) -> Any:
    """Return the squared norm of each column of the block that these tiles make up."""
    return sum(np.einsum("ij,ij->j", part.conj(), part).real for part in parts)


def cholesky(n: int, dtype: DType, read: Callable[[slice, slice], NDArray[Any]]) -> Factor | None:
    """Return the factor, or None if a pivot is not positive.

    `read(rows, columns)` gives a tile of A, which is not written to.
    """
    from scipy.linalg import get_lapack_funcs

    potrf = get_lapack_funcs("potrf", dtype=dtype)
    gemm, trsm, herk = _routines(dtype, "gemm", "trsm", "herk" if dtype.kind == "c" else "syrk")
    count = math.ceil(n / _MAX_TILE_ROWS * (_COMPLEX_SHRINK if dtype.kind == "c" else 1))
    spans = [slice(*ends) for ends in itertools.pairwise(n * j // count for j in range(count + 1))]
    L: list[list[NDArray[Any]]] = []
    for span in spans:
        if L:
            report("factorising", (span.start / n) ** 3)
        row: list[NDArray[Any]] = []
        *tiles, corner = (np.array(read(s, span), dtype, order="C").T for s in spans[: len(L) + 1])
        for tile, earlier in zip(tiles, L, strict=True):
            for left, right in zip(row, earlier, strict=False):
                tile = gemm(-1, left, right, 1, tile, trans_b=_ADJOINT, overwrite_c=True)
            row.append(
                trsm(1, earlier[-1], tile, side=1, lower=True, trans_a=_ADJOINT, overwrite_b=True)
            )
            corner = herk(-1, row[-1], 1, corner, lower=True, overwrite_c=True)
        corner, failed = potrf(corner, lower=True, overwrite_a=True, clean=False)
        if failed or not np.isfinite(corner.diagonal()).all():
            return None
        L.append([*row, corner])
    return _TiledCholesky(L, spans)
