"""The one interface of a Cholesky factor, whether it is diagonal, dense, banded or sparse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .places import library_of, on_host

if TYPE_CHECKING:
    from .interface import Array, DType

_PANEL_COLUMNS, _PANEL_ENTRIES = 512, 2**24


class SymbolicFactor(NamedTuple):
    """A symbolic factorisation is an ordering, with the size of the Cholesky factor under it."""

    order: NDArray[Any] | None  # None: the natural order for a band, else the solver's own
    entries: float
    flops: float  # the sum of the squared lengths of the factor's columns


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

    def inverse_form(self, X: Array) -> float:
        """Return tr X†A⁻¹X."""
        return float(np.einsum("ij,ij->", X.conj(), self.solve(X)).real)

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
