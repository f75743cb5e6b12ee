"""The numpy backend: NumPy and SciPy alone, and the reference for the others."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._fields import Field
from ..entries import Entries
from ..interface import Array, Backend, Csr, DType, HostBackend, Product, Stream, Structure, Values
from ..long_rows import BlockedMatrix, panels_of
from ..rounding import BLOCK_TERMS
from ..substitution import Solve, Triangle
from . import probes
from .approximate_cholesky import approximate_cholesky
from .dense_entries import NumpyDenseEntries
from .graphs import NumpyGraphKernels
from .sparse_entries import NumpySparseEntries

if TYPE_CHECKING:
    from ..laplacians import Laplacian

_SCAN_ENTRIES = 2**18


class _SparseProduct(Product):
    def __init__(self, backend: Backend, matrix: Csr, dtype: DType) -> None:
        super().__init__(backend)
        self._matrix, self._dtype = matrix, dtype

    @functools.cached_property
    def _blocked(self) -> BlockedMatrix:
        return BlockedMatrix(self._matrix.to_scipy(self._dtype))

    @functools.cached_property
    def _int32_matrix(self) -> Any:
        """Return a pattern matrix in int32, or None if A²x could overflow that for signs x."""
        matrix = self._matrix
        fits = matrix.data is None and min(matrix.longest_row**2, matrix.nnz) < 2**31
        return matrix.to_scipy(np.int32) if fits else None

    def multiply(self, X: Array) -> Array:
        return self._blocked @ X

    def cubic_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        if not stream.of_signs or self._int32_matrix is None:
            return None
        Y = self._int32_matrix @ probes.probes(stream, start, count, np.dtype(np.int32))
        return self.backend.column_dots(Y, self._int32_matrix @ Y)


class _LaplacianProduct(Product):
    """This finishes each panel of rows while it is in the cache."""

    def __init__(self, backend: Backend, laplacian: Laplacian, dtype: DType) -> None:
        super().__init__(backend)
        L = self._laplacian = laplacian.astype(dtype)
        self._panels = panels_of(L.indptr, L.graph.indices, None, L.n, dtype)

    def _by_panels(self, X: Array) -> Iterator[tuple[slice, Array]]:
        """Yield ranges of rows, each with its part of the product."""
        L = self._laplacian
        scaled = np.ascontiguousarray(X if L.factors is None else L.factors[:, None] * X)
        for panel in self._panels:
            rows = panel.rows
            panel.multiply(scaled, sums := np.empty_like(scaled[rows]), L.numbers)
            if L.factors is not None:
                sums *= L.factors[rows, None]
            yield rows, np.subtract(L.diagonal[rows, None] * X[rows], sums, out=sums)

    def multiply(self, X: Array) -> Array:
        Y = np.empty(X.shape, X.dtype)
        for rows, part in self._by_panels(X):
            Y[rows] = part
        return Y

    def step(self, V: Array, P: Array, a: Array, c: Array) -> Array:
        for rows, part in self._by_panels(V):
            P[rows] *= c
            P[rows] += part * a
        return self.backend.column_dots(V, P)


def _solve_by_levels(triangle: Triangle) -> Solve:
    """Return the solve that takes one sparse product for each level."""
    order, starts, factors, indptr, indices, values = triangle
    L = scipy.sparse.csr_array((values, indices, indptr), shape=(len(order),) * 2)
    spans = itertools.starmap(slice, itertools.pairwise(starts))
    levels = [(order[span], factors[span, None], BlockedMatrix(L[span])) for span in spans]

    def solve(X: Array) -> Array:
        Y = X.copy()
        for rows, scales, part in levels:
            Y[rows] = scales * (Y[rows] + part @ Y)
        return Y

    return solve


class NumpyBackend(HostBackend):
    name = "numpy"
    graphs = NumpyGraphKernels()

    def probes(self, stream: Stream, start: int, count: int, dtype: DType) -> Array:
        return probes.probes(stream, start, count, dtype)

    def basis_vectors(self, field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
        return probes.basis_vectors(field, bases, indices, field.order, 1.0)

    def sparse_product(self, matrix: Csr, dtype: DType) -> Product:
        return _SparseProduct(self, matrix, dtype)

    def laplacian_product(self, laplacian: Laplacian, dtype: DType) -> Product:
        return _LaplacianProduct(self, laplacian, dtype)

    def column_dots(self, X: Array, Y: Array) -> Array:
        X, wide = (X.conj(), complex) if X.dtype.kind == "c" else (X, float)
        blocks, k = len(X) // BLOCK_TERMS, X.shape[1]
        whole = blocks * BLOCK_TERMS
        stacks = (Z[:whole].reshape(blocks, BLOCK_TERMS, k) for Z in (X, Y))
        sums = np.einsum("bij,bij->bj", *stacks, dtype=wide)
        rest = np.einsum("ij,ij->j", X[whole:], Y[whole:], dtype=wide)
        # NumPy adds pairwise only along an axis that is contiguous.
        return np.ascontiguousarray(sums.T).sum(axis=1) + rest

    def update(self, V: Array, P: Array, b: Array) -> Array:
        P += V * b
        return self.column_dots(P, P).real

    def entries(self, matrix: Csr | Array, origin: Csr | Array = None) -> Entries:
        return NumpySparseEntries(matrix) if isinstance(matrix, Csr) else NumpyDenseEntries(matrix)

    def scan_structure(self, matrix: Csr) -> Structure:
        indices = matrix.indices
        if matrix.nnz and (indices.min() < 0 or indices.max() >= matrix.n):
            return Structure(in_range=False, canonical=False)
        for start in range(1, matrix.nnz, _SCAN_ENTRIES):  # in pieces: the matrix may be mapped
            stop = min(start + _SCAN_ENTRIES, matrix.nnz)
            rises = indices[start:stop] > indices[start - 1 : stop - 1]
            first, last = np.searchsorted(matrix.indptr, np.array([start, stop], indices.dtype))
            rises[matrix.indptr[first:last] - start] = True
            if not rises.all():
                return Structure(in_range=True, canonical=False)
        return Structure(in_range=True, canonical=True)

    def scan_values(self, data: NDArray[Any]) -> Values:
        if (data == 1).all():
            return Values(finite=True, all_ones=True, any_zero=False)
        return Values(bool(np.isfinite(data).all()), all_ones=False, any_zero=not data.all())

    def approximate_cholesky(
        self, matrix: Csr, excess: NDArray[np.float64], key: int
    ) -> tuple[Triangle, Triangle]:
        return approximate_cholesky(matrix, excess, key)

    def triangular_solves(self, dtype: DType, *matrices: Triangle) -> list[Solve]:
        return [_solve_by_levels(matrix.astype(dtype)) for matrix in matrices]

    def is_hermitian(self, matrix: Csr) -> bool:
        return False  # a transpose costs more than the caller's test by products


def load() -> Backend:
    return NumpyBackend()
