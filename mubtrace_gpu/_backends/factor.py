"""The one interface of a Cholesky factor, whether it is diagonal, dense, banded or sparse."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .places import library_of, on_host

if TYPE_CHECKING:
    from .interface import Array, Csr, DType

_PANEL_COLUMNS, _PANEL_ENTRIES = 512, 2**24
PAIRS_IN_GROUP = 16  # that kernels/cpu/cholesky/solve.h substitutes at once


class Supernodes(NamedTuple):
    """These come from kernels/cpu/elimination_tree.cpp. All but `terms` follow `order`."""

    order: NDArray[Any]  # a postorder of the elimination tree
    first: NDArray[Any]  # each column's first descendant
    terms: NDArray[Any]  # for each row of the matrix, the entries in that row of L
    begins: NDArray[Any]  # each supernode's first column, and last the number of columns
    heights: NDArray[Any]  # each supernode's number of rows


def lengths_in_panels(begins: Any, heights: NDArray[Any]) -> NDArray[Any]:
    """Return the length of each column in panels that begin and end at these columns."""
    return np.repeat(heights + begins[:-1], np.diff(begins)) - np.arange(begins[-1])


class SymbolicFactor(NamedTuple):
    """A symbolic factorisation is an ordering, with the size of the Cholesky factor under it."""

    order: NDArray[Any] | None  # None: a band's natural order, or as `orderings.fill` says
    entries: float
    flops: float  # the sum of the squared lengths of the factor's columns
    supernodes: Supernodes | None = None  # if the compiled analysis has counted those


class Factor(ABC):
    """A factorisation of a positive definite matrix A, in double precision.

    Any factor can give entries of A⁻¹ by solving for the unit vectors. One that knows a cheaper way
    overrides that.
    """

    pivots: Array  # positive; their product is the determinant
    terms: Any  # for each row of the matrix, or for all alike, the entries in that row of L
    dtype: DType

    @abstractmethod
    def solve(self, X: Array) -> Array:
        """Return A⁻¹X, for a block in the same memory as the pivots."""

    def inverse_columns(self) -> Iterator[tuple[int, Array]]:
        """Yield all of A⁻¹ in blocks of columns, each with the number of its first column."""
        xp, n = library_of(self.pivots), len(self.pivots)
        size = max(min(_PANEL_COLUMNS, _PANEL_ENTRIES // n, n // 8), 1)
        for first in range(0, n, size):
            yield first, self.solve(xp.eye(n, min(size, n - first), -first, dtype=self.dtype))

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of A⁻¹, in the same memory as the pivots."""
        pieces = [block[first:].diagonal().real.copy() for first, block in self.inverse_columns()]
        return library_of(self.pivots).concatenate(pieces)

    def selected_inverse(self, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
        """Return the entries of A⁻¹ in these rows and columns. All three are on the host."""
        xp, entries = library_of(self.pivots), np.empty(len(rows), self.dtype)
        order = np.argsort(columns)
        ordered = columns[order]
        for first, block in self.inverse_columns():
            inside = order[slice(*np.searchsorted(ordered, [first, first + block.shape[1]]))]
            places = xp.asarray(rows[inside]), xp.asarray(columns[inside] - first)
            entries[inside] = on_host(block[places])
        return entries


class LaplacianFactor(Factor):
    """A factor of a grounded Laplacian, made on the host without a subtraction.

    It also gives the resistances bᵀA⁻¹b, for b = e_u − e_v, without forming entries of A⁻¹.
    """

    @abstractmethod
    def selected_resistances(self, u: NDArray[Any], v: NDArray[Any]) -> NDArray[np.float64]:
        """Return the resistances of pairs that lie in the factor's pattern, all in one pass."""

    @abstractmethod
    def substituted_pairs(self, u: NDArray[Any], v: NDArray[Any]) -> NDArray[np.float64]:
        """Return two rows for any pairs: with y = L⁻¹b, the resistances ‖y‖², and Σ |yⱼ|·Lⱼⱼ."""


class Elimination(ABC):
    """A backend's plan for a sparse Cholesky factor on the host, with the memory it needs."""

    matrix: Csr
    order: NDArray[Any]  # a postorder of the elimination tree
    first: NDArray[Any]  # in that order, each column's first descendant
    factor_bytes: float  # at the peak of the factorisation
    inverse_bytes: float  # at the peak of a selected inversion, with the factor
    laplacian_bytes: float  # that a `LaplacianFactor` adds to both

    @property
    def dtype(self) -> DType:
        """Return the type of the factor's entries."""
        return np.result_type(float if self.matrix.data is None else self.matrix.data.dtype, float)

    def with_values(self, matrix: Csr) -> Elimination:
        """Return the plan for another matrix of this pattern, real or complex as this one is.

        The two share all that depends on the pattern alone, and may be used in different threads.
        """
        other = copy.copy(self)
        other.matrix = matrix
        return other

    @abstractmethod
    def column_lengths(self) -> NDArray[Any]:
        """Return, in `order`, the numbers stored for each column of L from its diagonal down."""

    @abstractmethod
    def factorise(self, row_sums: NDArray[np.float64] | None = None) -> Factor | None:
        """Return the factor, or None if a pivot is not positive and finite.

        Given the `row_sums` of a grounded Laplacian, it ignores the diagonal, and returns a
        `LaplacianFactor`.
        """

    def holds(self, rows: NDArray[Any], columns: NDArray[Any]) -> bool:
        """Return whether all these entries lie in the pattern of L + L†.

        Entry (i, j) of L does if row i of A has an entry in the subtree of j (Davis, 2006, chapter
        4). The zeros that a backend stores besides do not count, so that all give one answer.
        """
        if not len(rows):
            return True
        pattern, n = self.matrix.with_values(None).to_scipy(bool), self.matrix.n
        # SciPy cannot index by arrays that PyTorch owns, so these are copies.
        new = ~np.asarray(pattern[np.array(rows), np.array(columns)]).ravel()
        if not new.any():
            return True
        place, links = np.argsort(self.order).astype(np.int64), pattern.tocoo()
        j, i = np.sort([place[rows[new]], place[columns[new]]], axis=0)
        keys = np.sort(place[links.row] * n + place[links.col])
        before = np.searchsorted(keys, i * n + self.first[j])
        return bool((np.searchsorted(keys, i * n + j, "right") > before).all())
