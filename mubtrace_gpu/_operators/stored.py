"""Sparse and dense matrices."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.costs import Costs
from .._backends.entries import Entries
from .._backends.graphs import Cube, cube_steps
from .._backends.interface import Backend, Csr, DType, Product
from .._backends.laplacians import Laplacian, LaplacianEntries
from .._backends.reductions import every
from .._backends.rounding import sparse_terms
from .base import DirectDiagonal, Operator, StoredOperator, double
from .checks import not_finite

# A multiplication inside SciPy's sparse-times-sparse costs as much as this many in a block product.
_SPARSE_PRODUCT_COST = 40
# `cube_diagonal` costs so many multiplications for each entry and for each step, which take about
# 27 ns and 0.55 ns on SNAP's graphs, R-MAT and meshes. A Hermitian matrix takes half.
_CUBE_ENTRY, _CUBE_STEP = 130, 3.2
_PANEL_ENTRIES = 2**22


class PatternOperator(StoredOperator):
    """This is a sparse matrix, such as a graph's adjacency matrix, on the host or the device."""

    def __init__(self, matrix: Csr, dtype: DType, backend: Backend) -> None:
        super().__init__(matrix.n, dtype, backend)
        self.matrix = matrix

    def _prepare(self) -> Product:
        return self.backend.sparse_product(self.matrix, self.dtype)

    def entries(self) -> Entries:
        return self.backend.entries(self.matrix)

    @property
    def terms(self) -> int:
        return sparse_terms(self.matrix.longest_row)

    @property
    def nonnegative(self) -> bool:
        return self.matrix.data is None or _nonnegative(self.matrix.data)

    @property
    def integral(self) -> bool:
        if (data := self.matrix.data) is None or data.dtype.kind == "c":
            return data is None
        # The first few entries nearly always settle it, if the answer is no.
        return all(every(np.rint(part) == part) for part in (data[:64], data))

    def _direct_cube(self, backend: Backend, entry_cost: float, step_cost: float) -> DirectDiagonal:
        """Return the way to the diagonal of A³. The costs are in multiplications of a product."""

        def bounded() -> Cube:
            facts = {"hermitian": self.mirrored, "signed": not self.nonnegative}
            return backend.for_graph().graphs.cube_diagonal(self.matrix, **facts)

        size = self.matrix.nnz + self.n
        work = entry_cost * size + step_cost * cube_steps(self.matrix)
        return DirectDiagonal(work / size, lambda: bounded().values, bounded=bounded)

    def walk_terms(self, power: int) -> int:
        """Return the effective length of a sum over closed walks. Walks of ones add up exactly."""
        return 0 if self.matrix.data is None else max(power - 2, 0) * self.matrix.longest_row

    def in_precision(self, precision: DType) -> Operator:
        other: Any = super().in_precision(precision)
        if (data := self.matrix.data) is not None:
            other.matrix = dataclasses.replace(self.matrix, data=data.astype(other.dtype))
        return other

    def column_cost(self, costs: Costs) -> float:
        return (
            self.reals_per_entry * self.matrix.nnz * costs.sparse_entry + self.n * costs.lanczos_row
        )


def _nonnegative(values: Any) -> bool:
    return values.dtype.kind != "c" and (not values.size or bool(values.min() >= 0))


class SparseOperator(PatternOperator):
    """This is a sparse matrix whose arrays are on the host."""

    @functools.cached_property
    def mirrored(self) -> bool:
        test = functools.partial(self.backend.host.is_hermitian, self.matrix)
        return self.memos.checks.get("mirrored", test)

    def _test_hermitian(self) -> bool:
        return self.mirrored or super()._test_hermitian()

    def diagonal(self) -> NDArray[Any]:
        return double(self.matrix.to_scipy(bool).diagonal())

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        if power == 3:
            share = 0.5 if self.hermitian else 1.0
            return self._direct_cube(self.backend.host, share * _CUBE_ENTRY, share * _CUBE_STEP)
        return self._by_products(power) if power in (2, 4) else super().direct_diagonal(power)

    def _by_products(self, power: int) -> DirectDiagonal:
        # Forming A² takes about Σ degree² multiplications.
        degrees = np.diff(self.matrix.indptr).astype(np.float64)
        work = self.matrix.nnz + (power - 2) * float(np.square(degrees).sum())
        matvecs = _SPARSE_PRODUCT_COST * work / (self.matrix.nnz + self.n)
        compute = functools.partial(self._diagonal_of_power, power)
        return DirectDiagonal(matvecs, compute, self.walk_terms(power))

    def _diagonal_of_power(self, power: int) -> Any:
        """Return diag(B²) as the row sums of B ∘ Bᵀ, a panel at a time. B is A or A²."""
        A = self.matrix.to_scipy()
        A = A.astype(np.result_type(A.dtype, np.float64), copy=False)
        T = A.T.tocsr()
        cuts = [0, self.n]
        if power > 2:
            entries = np.cumsum(_square_entries(A) + _square_entries(T))
            cuts[1:1] = np.flatnonzero(np.diff(entries // _PANEL_ENTRIES)) + 1
        sums = []
        for a, b in itertools.pairwise(cuts):
            left, right = (M[a:b] @ M if power > 2 else M for M in (A, T))
            sums.append(left.multiply(right).sum(axis=1))
        return np.concatenate(sums)


def _square_entries(A: Any) -> NDArray[np.int64]:
    """Return a bound on the number of entries in each row of A²."""
    reached = np.cumsum(np.diff(A.indptr)[A.indices], dtype=np.int64)
    return np.diff(np.concatenate([[0], reached])[A.indptr])


class LaplacianOperator(StoredOperator):
    """This is an unweighted graph's Laplacian, on the host or the device. It is not formed."""

    def __init__(self, laplacian: Laplacian, dtype: DType, backend: Backend) -> None:
        super().__init__(laplacian.n, dtype, backend)
        self.laplacian = laplacian

    def _prepare(self) -> Product:
        return self.backend.laplacian_product(self.laplacian, self.dtype)

    def entries(self) -> Entries:
        return LaplacianEntries(self.laplacian, self.backend_at(self.laplacian.diagonal))

    @property
    def terms(self) -> int:
        # Beyond a stored row's roundings, it has the diagonal term, two factors and one product.
        return sparse_terms(self.laplacian.graph.longest_row + 4)

    def column_cost(self, costs: Costs) -> float:
        return self.laplacian.nnz * costs.sparse_entry + self.n * costs.lanczos_row


class ArrayOperator(StoredOperator):
    """This is a dense matrix, on the host or the device."""

    array: Any

    def _prepare(self) -> Product:
        return self.backend.dense_product(self.array)

    def entries(self) -> Entries:
        return self.backend.entries(self.array)

    @property
    def nonnegative(self) -> bool:
        return _nonnegative(self.array)

    def in_precision(self, precision: DType) -> Operator:
        other: Any = super().in_precision(precision)
        other.array = self.array.astype(other.dtype)
        return other


class DenseOperator(ArrayOperator):
    """This is a dense matrix on the host."""

    def __init__(self, array: NDArray[Any], dtype: DType, backend: Backend) -> None:
        super().__init__(len(array), dtype, backend)
        with np.errstate(over="ignore"):
            # BLAS needs one contiguous axis.
            self.array = np.require(array, dtype, ["A"] if array.flags.f_contiguous else ["C", "A"])
        flat, size = self.array.ravel("K"), 4 * _PANEL_ENTRIES
        if len(flat) < _PANEL_ENTRIES:  # too few to start threads for
            finite = bool(np.isfinite(flat).all())
        else:
            pieces = (flat[i : i + size] for i in range(0, len(flat), size))
            finite = all(backend.host.scan_values(piece).finite for piece in pieces)
        if not finite:
            raise not_finite(dtype, as_given=not np.isfinite(array).all())

    def diagonal(self) -> NDArray[Any]:
        return double(self.array.diagonal().copy())

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        if power != 2:
            return super().direct_diagonal(power)
        A, wide = self.array, np.result_type(self.dtype, np.float64)
        return DirectDiagonal(0, lambda: np.einsum("ij,ji->i", A, A, dtype=wide))
