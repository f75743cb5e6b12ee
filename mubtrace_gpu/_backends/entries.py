"""The passes over a stored matrix that every backend provides, to prepare a spectral sum.

Nothing that is given is written to. Vectors of one number a row are host arrays of doubles. All
but `discs` and `asymmetry` take the matrix to be Hermitian.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .interface import Array, Csr, DType

Reals: TypeAlias = NDArray[np.float64]


class Discs(NamedTuple):
    """Gershgorin's: the real part of the diagonal, and each row's sum of the other |a_ij|."""

    centres: Reals
    radii: Reals


class Asymmetry(NamedTuple):
    """K = A − A†, with S the diagonal matrix of the caller's factors."""

    worst: float  # the largest entry of |SKS|
    place: tuple[int, int]  # where that is
    scaled_norm: float  # ‖SKS‖_F
    norm: float  # ‖K‖_F


class Spectrum(NamedTuple):
    eigenvalues: Reals
    errors: Reals  # how far the solver's rounding may have moved each


class Elimination(NamedTuple):
    """An order of the rows, and the size of the Cholesky factor in that order."""

    order: NDArray[Any] | None  # None: as they are, for a band; else the solver's own
    entries: float
    flops: float  # the sum of the squared lengths of the factor's columns


class Factor(ABC):
    """A factorisation of a positive definite matrix, in double precision."""

    pivots: Reals  # positive; their product is the determinant
    dtype: DType

    @abstractmethod
    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        """A⁻¹X for a host block."""

    def inverse_form(self, X: NDArray[Any]) -> float:
        """tr X†A⁻¹X."""
        return float(np.einsum("ij,ij->", X.conj(), self.solve(X)).real)


class DenseFactor(Factor):
    @abstractmethod
    def inverse_trace(self) -> float:
        """tr A⁻¹."""


class Entries(ABC):
    content: Any  # a Csr or a square array, from which products can be made
    stored: int  # entries
    longest_row: int

    @abstractmethod
    def discs(self) -> Discs: ...

    @abstractmethod
    def asymmetry(self, factors: Reals) -> Asymmetry | None:
        """None if A† = A, bit for bit and in pattern."""

    @abstractmethod
    def hermitian_part(self) -> Entries:
        """(A + A†) / 2, in double precision."""

    @abstractmethod
    def squares(self, factors: Reals) -> Reals:
        """Each row's sum of |s_i·a_ij·s_j|²."""

    def higher_diagonals(self, factor: float) -> list[Reals]:
        """The diagonals of (factor·A)³ and (factor·A)⁴, or none if they are much work."""
        return []

    @abstractmethod
    def neighbourhoods(self, factors: Reals, width: int) -> Csr:
        """For each row, itself and up to `width` earlier rows that it is most coupled to in SAS."""

    @abstractmethod
    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        """The lower triangular G on this pattern for which GAG† is nearest I, with diagonal 1.

        This is FSAI (Kolotilina and Yeremin, 1993). None if a principal submatrix is not definite.
        """

    @abstractmethod
    def cholesky(self) -> DenseFactor | None:
        """None if a pivot is not positive, as for the other factorisations."""

    @abstractmethod
    def spectrum(self) -> Spectrum: ...


class SparseEntries(Entries):
    content: Csr

    @abstractmethod
    def scaled(self, factors: Reals, dtype: DType) -> tuple[SparseEntries, Reals]:
        """SAS in this type, and its `squares`."""

    @abstractmethod
    def row_sums(self) -> Array: ...

    @abstractmethod
    def colours(self, count: int) -> NDArray[np.uint8]:
        """One of `count` ≤ 32 colours for each row, different within distance 2 while they last."""

    @abstractmethod
    def components(self, weakest: float = 0.0) -> NDArray[Any]:
        """Each row's connected component, from 0, if only entries above `weakest` are links."""

    @abstractmethod
    def block_spectrum(self, components: NDArray[Any]) -> Spectrum:
        """The spectrum, one component at a time."""

    @abstractmethod
    def band(self, *, reorder: bool) -> Elimination:
        """The band as it is, or in reverse Cuthill–McKee order. It has entries / n diagonals."""

    @abstractmethod
    def fill(self, entries: float, flops: float, steps: float) -> Elimination | None:
        """An order with little fill. A factor past the first two limits is of infinite size.

        None if the search ran out of steps.
        """

    @abstractmethod
    def band_factor(self, band: Elimination) -> Factor | None: ...

    @abstractmethod
    def sparse_factor(self, fill: Elimination) -> Factor | None: ...
