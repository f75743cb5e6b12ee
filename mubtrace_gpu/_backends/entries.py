"""The passes over a stored matrix that every backend provides, to prepare a spectral sum.

Nothing that is given is written to. Vectors of one number a row are where the matrix is, host or
device. All but `discs`, `asymmetry` and `adjoint` take the matrix to be Hermitian.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .interface import Array, Csr, DType

Reals: TypeAlias = NDArray[np.float64]

PATHS_AN_ENTRY = 32  # up to here, the rows of A² take less time than the first probes
_FURTHEST = 3  # steps to a neighbour, in an approximate inverse


class Discs(NamedTuple):
    """Gershgorin's: the real part of the diagonal, and each row's sum of the other |a_ij|."""

    centres: Array
    radii: Array


class Asymmetry(NamedTuple):
    """K = A − A†, with S the diagonal matrix of the caller's factors."""

    worst: float  # the largest entry of |SKS|
    place: tuple[int, int]  # where that is
    scaled_norm: float  # ‖SKS‖_F
    norm: float  # ‖K‖_F


class Spectrum(NamedTuple):
    """On the host, where the caller's function is."""

    eigenvalues: Reals
    errors: Reals  # how far the solver's rounding may have moved each
    resolutions: Reals  # and how far it does, unless many terms of its sums are equal


class Elimination(NamedTuple):
    """An order of the rows, and the size of the Cholesky factor in that order."""

    order: NDArray[Any] | None  # None: as they are, for a band; else the solver's own
    entries: float
    flops: float  # the sum of the squared lengths of the factor's columns


class Factor(ABC):
    """A factorisation of a positive definite matrix, in double precision."""

    pivots: Array  # positive; their product is the determinant
    terms: Any  # for each row of the matrix, or for all alike, the entries in that row of L
    dtype: DType

    @abstractmethod
    def solve(self, X: Array) -> Array:
        """A⁻¹X, for a block that is where the pivots are."""

    def inverse_form(self, X: Array) -> float:
        """tr X†A⁻¹X."""
        return float(np.einsum("ij,ij->", X.conj(), self.solve(X)).real)


class DenseFactor(Factor):
    @abstractmethod
    def inverse_trace(self) -> float:
        """tr A⁻¹."""


class Entries(ABC):
    content: Any  # a Csr or a square array, from which products can be made
    stored: int  # entries

    def on_host(self) -> Entries:
        """The same matrix with the host's passes."""
        return self

    @abstractmethod
    def discs(self) -> Discs: ...

    @abstractmethod
    def asymmetry(self, factors: Array) -> Asymmetry | None:
        """None if A† = A, bit for bit and in pattern."""

    @abstractmethod
    def hermitian_part(self) -> Entries:
        """(A + A†) / 2, in double precision."""

    @abstractmethod
    def squares(self, factors: Array) -> Array:
        """Each row's sum of |s_i·a_ij·s_j|²."""

    def higher_diagonals(self, factor: float) -> list[Array]:
        """The diagonals of (factor·A)³ and (factor·A)⁴, or none if they are much work."""
        return []

    @abstractmethod
    def neighbourhoods(self, factors: Array, width: int) -> Csr:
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
    def scaled(self, factors: Array, dtype: DType) -> tuple[SparseEntries, Array]:
        """SAS in this type, and its `squares`."""

    @abstractmethod
    def adjoint(self) -> Csr:
        """A†, in double precision."""

    @abstractmethod
    def row_sums(self) -> Array: ...

    @abstractmethod
    def colours(self, count: int) -> Array:
        """One of `count` ≤ 32 colours for each row, different within distance 2 while they last."""

    @abstractmethod
    def components(self, weakest: float = 0.0) -> Array:
        """Each row's connected component, from 0, if only entries above `weakest` are links."""

    @abstractmethod
    def block_spectrum(self, components: Array) -> Spectrum:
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


def walk_steps(n: int, width: int, reached: Callable[[int, int], int]) -> int:
    """The most steps, up to three, that leave a sparse row about `width` earlier neighbours.

    `reached(stride, steps)` counts the neighbours of every stride-th row.
    """
    steps, stride = 1, 1 + n // 128
    while steps < _FURTHEST and reached(stride, steps + 1) <= 2 * width * len(range(0, n, stride)):
        steps += 1
    return steps
