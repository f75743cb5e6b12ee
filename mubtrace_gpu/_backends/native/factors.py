"""The supernodal Cholesky factor of kernels/cpu/cholesky, on the gemm of SciPy's BLAS."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extension import find_extension, reporting, thread_count
from ..factor import (
    PAIRS_IN_GROUP,
    Elimination,
    Factor,
    LaplacianFactor,
    Supernodes,
    lengths_in_panels,
)
from ..interface import Csr
from ..reference.orderings import narrow_pattern
from ..reports import report
from ..weights import values_of

# Beside the panels. A row in a supernode's list takes 4 bytes, and may start an update of 12.
_LISTED_ROW_BYTES, _SUPERNODE_BYTES, _ROW_BYTES, _THREAD_ROW_BYTES = 16, 96, 48, 8


@functools.cache
def routines(extension: Any, kind: str) -> Any:
    """Return SciPy's gemm for real ("f") or complex ("c") numbers, or None if it is ILP64."""
    from scipy.linalg import cython_blas

    capsule = vars(cython_blas)["__pyx_capi__"]["dgemm" if kind == "f" else "zgemm"]
    # A capsule's name is its C signature. Integers of another width would give wrong numbers.
    return extension.Blas(capsule) if " int *" in repr(capsule) else None


class SupernodalElimination(Elimination):
    """The elimination of a matrix by the supernodes that its ordering's analysis found."""

    def __init__(self, matrix: Csr, supernodes: Supernodes, extension: Any) -> None:
        self.matrix, self.order, self.first = matrix, supernodes.order, supernodes.first
        self._supernodes, self._native = supernodes, extension
        self._pattern = narrow_pattern(matrix)
        # The layout is made by the first factorisation, since most plans are only priced.
        given = *self._pattern, supernodes.order, supernodes.begins, supernodes.heights
        self._layout = functools.cache(functools.partial(extension.SupernodalLayout, *given))
        sizes = np.diff(supernodes.begins).astype(float) * supernodes.heights
        panels = self.dtype.itemsize * sizes.sum()
        scratch = self.dtype.itemsize * sizes.max() + _THREAD_ROW_BYTES * matrix.n
        lists = _LISTED_ROW_BYTES * supernodes.heights.sum(dtype=float)
        lists += _SUPERNODE_BYTES * len(sizes) + _ROW_BYTES * matrix.n
        self.factor_bytes = panels + lists + thread_count() * scratch
        self.inverse_bytes = self.factor_bytes + panels
        self.laplacian_bytes = (3 + thread_count() * PAIRS_IN_GROUP) * 8 * matrix.n

    def column_lengths(self) -> NDArray[Any]:
        return lengths_in_panels(self._supernodes.begins, self._supernodes.heights)

    def factorise(self, row_sums: NDArray[np.float64] | None = None) -> Factor | None:
        layout, pattern = self._layout(), self._pattern
        blas = routines(self._native, self.dtype.kind)
        panels, pivots = np.zeros(layout.stored, self.dtype), np.empty(self.matrix.n)
        data = np.ascontiguousarray(values_of(self.matrix), self.dtype)
        more = np.zeros((0 if row_sums is None else self.matrix.n, 2), self.dtype)
        if row_sums is not None:
            more[:, 0] = -row_sums[self.order]
        arrays = panels, more, *pattern, data, pivots
        progress = functools.partial(report, "factorising")
        if not layout.factorise(blas, *arrays, thread_count(), progress):
            return None
        made = layout, blas, panels, pivots, self._supernodes.terms
        return SupernodalFactor(*made) if row_sums is None else SupernodalLaplacian(more, *made)


class SupernodalFactor(Factor):
    """A supernodal Cholesky factor, whose selected inverse costs about twice as much again."""

    def __init__(
        self,
        layout: Any,
        blas: Any,
        panels: NDArray[Any],
        pivots: NDArray[np.float64],
        terms: NDArray[Any],
    ) -> None:
        self._layout, self._blas, self._panels = layout, blas, panels
        self.pivots, self.terms, self.dtype = pivots, terms, panels.dtype

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        X = np.ascontiguousarray(X.astype(self.dtype, casting="same_kind", copy=False))
        Y = np.empty_like(X)
        self._layout.solve(self._blas, self._panels, X, Y, thread_count())
        return Y

    def _invert(self, rows: Any, columns: Any, more: Any = ()) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the diagonal of A⁻¹, and its entries in these rows and columns.

        Given a Laplacian's `more` rows, the entries are resistances instead.
        """
        diagonal, entries = np.empty(len(self.pivots)), np.empty(len(rows), self.dtype)
        places = (np.ascontiguousarray(part, np.intc) for part in (rows, columns))
        top = np.empty(self._layout.in_top, self.dtype)
        arrays = self._panels, np.asarray(more, self.dtype), top, diagonal, *places, entries
        progress = functools.partial(report, "selected inversion")
        self._layout.invert(self._blas, *arrays, thread_count(), progress)
        return diagonal, entries

    def inverse_diagonal(self) -> NDArray[np.float64]:
        return self._invert([], [])[0]

    def selected_inverse(self, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
        """Return these entries of A⁻¹, all of which must lie in the factor's pattern."""
        return self._invert(rows, columns)[1]


class SupernodalLaplacian(SupernodalFactor, LaplacianFactor):
    """A supernodal factor with the two `more` rows of kernels/cpu/cholesky/layout.h."""

    def __init__(self, more: NDArray[np.float64], *made: Any) -> None:
        super().__init__(*made)
        self._more = more

    def selected_resistances(self, u: NDArray[Any], v: NDArray[Any]) -> NDArray[np.float64]:
        return self._invert(u, v, self._more)[1]

    def substituted_pairs(self, u: NDArray[Any], v: NDArray[Any]) -> NDArray[np.float64]:
        ends, sums = (np.ascontiguousarray(end, np.intc) for end in (u, v)), np.empty((2, len(u)))
        with reporting(find_extension()[0], "substituting pairs"):
            self._layout.substitute_pairs(self._blas, self._panels, *ends, *sums, thread_count())
        return sums
