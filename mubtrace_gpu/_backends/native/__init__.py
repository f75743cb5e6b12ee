"""The native backend: the C++ kernels of kernels/cpu, with SIMD and threads."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._fields import Field
from ..blocks import BlockPool, aligned
from ..entries import Entries
from ..extension import find_extension, thread_count
from ..interface import (
    Array,
    Backend,
    BackendUnavailableError,
    Csr,
    DenseProduct,
    DType,
    Product,
    Stream,
    Structure,
    Values,
)
from ..laplacians import Laplacian
from ..reference import NumpyBackend, draws
from ..substitution import Solve, Triangle, factor_and_transpose
from .arguments import column_totals, csr_arrays, field_arrays, real_factors
from .entries import NativeDenseEntries, NativeSparseEntries
from .graphs import NativeGraphKernels
from .products import THIN_ROWS, LaplacianProduct, SparseProduct, ThinDenseProduct
from .symmetry import scan_symmetry


class NativeBackend(NumpyBackend):
    """This backend leaves what has no kernel, such as a unit probe, to the numpy backend."""

    name = "native"

    def __init__(self, extension: Any, kernels: Any) -> None:
        self.kernels, self._extension = kernels, extension
        self.finishes = extension.Finish
        self.graphs = NativeGraphKernels(extension, kernels)

    def describe(self) -> str:
        return f"C++, SIMD level {self.kernels.level}, threads: {thread_count()}"

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return aligned(shape, dtype, np.zeros)

    def probes(self, stream: Stream, start: int, count: int, dtype: DType) -> Array:
        if stream.kind in ("unit", "sweep"):
            return super().probes(stream, start, count, dtype)
        block = aligned((stream.n, count * stream.width), dtype)
        self.fill_probes(stream, start, block)
        return block

    def fill_probes(self, stream: Stream, start: int, block: Array) -> None:
        field = field_arrays(stream.field)
        if stream.kind == "gaussian":
            self.kernels.gaussian_probes(stream.key, start, block, thread_count())
        elif stream.kind == "complete" and stream.field:
            N = stream.field.order
            states = draws.word(stream.key, np.arange(start, start + block.shape[1] // 2))
            bases, indices = draws.draw_basis(states, N + 1), draws.draw_index(states, N)
            self.kernels.basis_vectors(field, bases, indices, N**0.5, block, thread_count())
        else:
            self.kernels.sign_probes(stream.key, start, field, block, thread_count())

    def basis_vectors(self, field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
        block = aligned((field.order, len(bases)), np.complex128)
        self.kernels.basis_vectors(field_arrays(field), bases, indices, 1.0, block, thread_count())
        return block

    def sparse_product(self, matrix: Csr, dtype: DType) -> Product:
        return SparseProduct(self, matrix, dtype)

    def laplacian_product(self, laplacian: Laplacian, dtype: DType) -> Product:
        return LaplacianProduct(self, laplacian, dtype)

    def laplacian_diagonals(self, laplacian: Laplacian, factor: float) -> list[Array]:
        L, diagonals = laplacian, np.empty((2, laplacian.n))
        arrays = L.indptr, L.graph.indices, L.numbers, L.diagonal, L.factors
        self._extension.laplacian_diagonals(*arrays, factor, *diagonals, thread_count())
        return list(diagonals)

    def dense_product(self, array: Array) -> Product:
        suited = array.dtype.kind == "f" and array.flags.c_contiguous and len(array) >= THIN_ROWS
        return (ThinDenseProduct if suited else DenseProduct)(self, array)

    def entries(self, matrix: Csr | Array, origin: Csr | Array = None) -> Entries:
        if isinstance(matrix, Csr):
            return NativeSparseEntries(matrix, self._extension, self.is_hermitian)
        real = matrix.dtype.kind == "f"
        return NativeDenseEntries(matrix, self._extension) if real else super().entries(matrix)

    def column_dots(self, X: Array, Y: Array) -> Array:
        is_complex = X.dtype.kind == "c"
        sums = np.empty((2, X.shape[1] * (2 if is_complex else 1)))
        self.kernels.column_dots(X, Y, sums, thread_count())
        if is_complex:
            return column_totals(sums[0], X) + 1j * (sums[1, ::2] - sums[1, 1::2])
        return sums[0]

    def update(self, V: Array, P: Array, b: Array) -> Array:
        factors = real_factors(b, V)
        sums = np.empty_like(factors)
        self.kernels.update(V, P, factors, sums, thread_count())
        return column_totals(sums, V)

    def recur(self, V: Array, Y: Array, P: Array, a: Array, c: Array) -> Array:
        if not (Y.dtype == V.dtype and Y.flags.c_contiguous):  # as a caller's operator may give
            return super().recur(V, Y, P, a, c)
        factors = real_factors(np.concatenate([a, c]), V)
        sums = np.empty(len(factors) // 2)
        self.kernels.recur(V, Y, P, factors, sums, thread_count())
        return column_totals(sums, V)

    def descend(self, V: Array, D: Array, X: Array, a: Array, c: Array, b: Array) -> Array:
        factors = real_factors(np.concatenate([a, c, b]), V)
        sums = np.empty(len(factors) // 3)
        self.kernels.descend(V, D, X, factors, sums, thread_count())
        return column_totals(sums, V)

    def continued_fractions(self, alpha: Array, beta: Array, x: Array, y: float) -> Array:
        found = np.empty((3, alpha.shape[1], len(x)), np.complex128)
        arrays = map(np.ascontiguousarray, (alpha, beta, x))
        self.kernels.continued_fractions(*arrays, y, found.view(np.float64).ravel(), thread_count())
        return found

    def squared_distances(self, X: Array, first: Array, second: Array) -> Array:
        distances = np.empty(len(first))
        self._extension.squared_distances(X, first, second, distances, thread_count())
        return distances

    def approximate_cholesky(
        self, matrix: Csr, excess: NDArray[np.float64], key: int
    ) -> tuple[Triangle, Triangle]:
        parts = self._extension.approximate_cholesky(*csr_arrays(matrix), excess, key)
        return factor_and_transpose(*parts)

    def triangular_solves(self, dtype: DType, *matrices: Triangle) -> list[Solve]:
        outputs = BlockPool()

        def solve(matrix: Triangle, X: Array) -> Array:
            Y = outputs.empty(X.shape, X.dtype)
            self.kernels.substitute(*matrix, X, Y, thread_count())
            return Y

        return [functools.partial(solve, matrix.astype(dtype)) for matrix in matrices]

    def is_simple(self, matrix: Csr) -> bool:
        symmetric, loops = scan_symmetry(self.kernels, matrix)
        return symmetric and not loops

    def scan_structure(self, matrix: Csr) -> Structure:
        pattern = matrix.indptr, matrix.indices, None
        return Structure(*self.kernels.scan_structure(pattern, thread_count()))

    def scan_values(self, data: NDArray[Any]) -> Values:
        if data.dtype.kind != "f":
            return super().scan_values(data)
        return Values(*self.kernels.scan_values(data[:, None], thread_count()))

    def checksum(self, raw: NDArray[Any]) -> int:
        return self._extension.checksum(raw, thread_count())

    def is_hermitian(self, matrix: Csr) -> bool:
        return scan_symmetry(self.kernels, matrix)[0]


def load() -> Backend:
    extension, reason = find_extension()
    if extension is None:
        raise BackendUnavailableError(reason)
    return NativeBackend(extension, extension.supported_levels()[0])
