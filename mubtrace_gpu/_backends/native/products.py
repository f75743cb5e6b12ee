"""Products of a stored matrix with blocks, and with sign probes straight from their seeds."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..blocks import BlockPool, aligned
from ..extension import thread_count
from ..interface import Array, Csr, DenseProduct, DType, Product, Stream
from ..laplacians import Laplacian
from .arguments import column_totals, csr_arrays, field_arrays, real_factors
from .wavefront import CHUNK_ROWS, Chunks, Phase, levels_of, phases_for

if TYPE_CHECKING:
    from . import NativeBackend

# With more columns BLAS is faster, and with fewer rows a product is too short for our threads.
_THIN_COLUMNS, THIN_ROWS = 32, 1024
_MIN_SYMMETRIC_ROW = 12  # entries
# From this mean length of a row, and so many factors that they leave the cache, a Laplacian scales
# a copy of the block and reads no factor for each entry. That takes 0.7 of the time on 4 million
# rows of 48 entries.
_MIN_SCALED_ROW, _MANY_FACTORS = 16, 2**18
_NO_BLOCK = 2**-20  # of work whose scratch is the same for any batch


class _RowProduct(Product):
    """This runs the kernel of product.h, on the arrays of a matrix."""

    backend: NativeBackend

    def __init__(self, backend: NativeBackend, arrays: Any) -> None:
        super().__init__(backend)
        self._arrays, self._outputs = arrays, BlockPool()

    def _laplacian_arrays(self, X: Array) -> Any:
        return None

    def _run(
        self, finish: str, X: Array, Y: Array, *factors: Array, added: Array | None = None
    ) -> NDArray[np.float64]:
        sums = np.empty(X.shape[1] * (2 if X.dtype.kind == "c" else 1))
        a, c = factors or (sums, sums)
        how = self.backend.finishes[finish]
        arrays = self._arrays, self._laplacian_arrays(X)
        self.backend.kernels.product(*arrays, X, Y, added, how, a, c, sums, thread_count())
        return sums

    def multiply(self, X: Array) -> Array:
        Y = self._outputs.empty(X.shape, X.dtype)
        self._run("store", X, Y)
        return Y

    def multiply_add(self, X: Array, Z: Array, c: Array) -> Array:
        Y, factors = self._outputs.empty(X.shape, X.dtype), real_factors(c, X)
        self._run("store", X, Y, factors, factors, added=Z)
        return Y

    def form(self, X: Array, Y: Array) -> Array:
        return super().form(X, Y) if X.dtype.kind == "c" else self._run("form", Y, X)

    def step(self, V: Array, P: Array, a: Array, c: Array) -> Array:
        return column_totals(self._run("step", V, P, real_factors(a, V), real_factors(c, V)), V)


class LaplacianProduct(_RowProduct):
    def __init__(self, backend: NativeBackend, laplacian: Laplacian, dtype: DType) -> None:
        super().__init__(backend, (laplacian.indptr, laplacian.graph.indices, None))
        self._laplacian = laplacian.astype(dtype)

    def _laplacian_arrays(self, X: Array) -> Any:
        L, spread = self._laplacian, None
        repays = L.n >= _MANY_FACTORS and L.nnz >= _MIN_SCALED_ROW * L.n
        if L.numbers is not None or (L.factors is not None and repays):
            spread = self._outputs.empty((L.graph.n, X.shape[1]), X.dtype)
        return L.diagonal, L.factors, L.numbers, spread


class SparseProduct(_RowProduct):
    def __init__(self, backend: NativeBackend, matrix: Csr, dtype: DType) -> None:
        super().__init__(backend, csr_arrays(matrix))
        self._matrix, self._dtype = matrix, np.dtype(dtype)
        self._phases: dict[tuple[int, int], list[Phase]] = {}

    def symmetric_form(self, X: Array) -> Array:
        # Where rows are short, packing half of each costs what that saves.
        halved = X.dtype.kind == "f" and self._matrix.nnz >= _MIN_SYMMETRIC_ROW * self._matrix.n
        return self._run("half", X, X) if halved else self.form(X, X)

    @functools.cached_property
    def _levels(self) -> list[Chunks]:
        return levels_of(self._matrix)

    def chebyshev(self, V: Array, P: Array, a: float, b: float, steps: int) -> Array:
        A, threads, key = self._matrix, thread_count(), (steps, V.shape[1])
        if key not in self._phases:
            row_bytes = 2 * V[0].nbytes + (V.itemsize + A.indices.itemsize) * A.nnz / A.n
            self._phases[key] = phases_for(self._levels, steps, row_bytes, threads)
        parts, run = 2 if V.dtype.kind == "c" else 1, self.backend.kernels.chebyshev
        sums = np.empty(steps * -(-A.n // CHUNK_ROWS) * 2 * V.shape[1] * parts)
        for phase in self._phases[key]:
            run(self._arrays, V, P, a, b, *phase, CHUNK_ROWS, steps, sums, threads)
        return sums.reshape(steps, -1, 2, V.shape[1], parts).sum(axis=1).sum(axis=-1)

    def _from_seeds(self, stream: Stream) -> bool:
        return stream.of_signs and self._dtype.kind == "f"

    def _seeded_product(self, stream: Stream, start: int, Y: Array) -> NDArray[np.float64]:
        """Set Y = AX. If Y has no rows, return xᵀAx for each column instead."""
        sums, batch = np.empty(Y.shape[1] + 31), (stream.key, start, field_arrays(stream.field))
        self.backend.kernels.seeded_product(
            csr_arrays(self._matrix), *batch, Y, sums, thread_count()
        )
        return sums[: Y.shape[1]]

    def probe_images(self, stream: Stream, start: int, count: int) -> Array | None:
        if not self._from_seeds(stream):
            return None
        Y = self._outputs.empty((stream.n, count * stream.width), self._dtype)
        self._seeded_product(stream, start, Y)
        return Y

    def probe_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        if not self._from_seeds(stream):
            return None
        return self._seeded_product(stream, start, np.empty((0, count * stream.width), self._dtype))

    def form_blocks(self, stream: Stream, left: int, right: int) -> float:
        if self._from_seeds(stream):
            if (left, right) == (0, 1) or ((left, right) == (1, 2) and self._matrix.data is None):
                return _NO_BLOCK
            if left == 1 and right <= 2:
                return 1
        return super().form_blocks(stream, left, right)

    @functools.cached_property
    def _half(self) -> tuple[Csr, int]:
        """Return B and f with yᵀAy = f·yᵀBy. For a simple graph, half the entries suffice."""
        A = self._matrix
        return (self.backend.graphs.drop_hubs(A, 0), 2) if self.backend.is_simple(A) else (A, 1)

    def cubic_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        A = self._matrix
        if A.data is not None or not stream.of_signs:
            return None
        B, factor = self._half
        columns = count * stream.width
        scratch = aligned((68 * A.n + 8192,), np.uint8)
        sums = np.empty(columns + 32)
        for first in range(0, columns, 32):
            batch = stream.key, start + first // stream.width, field_arrays(stream.field)
            outputs = min(columns - first, 32), scratch, sums[first:]
            if not self.backend.kernels.cubic_forms(
                csr_arrays(A), csr_arrays(B), *batch, *outputs, thread_count()
            ):
                return None
        return factor * sums[:columns]


class ThinDenseProduct(DenseProduct):
    backend: NativeBackend

    def multiply(self, X: Array) -> Array:
        A = self._array
        if X.shape[1] > _THIN_COLUMNS or X.dtype != A.dtype or not X.flags.c_contiguous:
            return super().multiply(X)
        Y = aligned(X.shape, X.dtype)
        self.backend.kernels.thin_product(A, X, Y, thread_count())
        return Y
