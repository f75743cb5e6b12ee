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

from . import row_powers
from .factor import Elimination, Factor, SymbolicFactor

if TYPE_CHECKING:
    from .interface import Array, Csr, DType

Reals: TypeAlias = NDArray[np.float64]

# Up to here, the rows of A² take less time than the first probes. The control variates of degree 3
# and 4 that they allow gain up to 5.2 times, in benchmarks/ablation.py.
PATHS_AN_ENTRY = 32
_MAX_STEPS = 3  # steps to a neighbour, in an approximate inverse
# Two steps from a hub of R-MAT 12 to 18 reach 22 to 61 times the default width. Counting all that
# they reach lets one intercept cut every row to one step: 128 iterations on a grid, against 70.
HUB_REACH = 32


class Discs(NamedTuple):
    """Gershgorin's discs have centres Re a_ii, and radii that sum the row's other |a_ij|."""

    centres: Array
    radii: Array


class Asymmetry(NamedTuple):
    """These measure K = A − A†. S is the diagonal matrix of the caller's scale factors."""

    worst: float  # the largest entry of |SKS|
    place: tuple[int, int]  # where that is
    scaled_norm: float  # ‖SKS‖_F
    norm: float  # ‖K‖_F


class Spectrum(NamedTuple):
    """Eigenvalues and their errors are kept on the host, where the caller's function runs."""

    eigenvalues: Reals
    errors: Reals  # worst-case bounds on the solver's rounding errors
    resolutions: Reals  # typical errors, which hold unless many terms of its sums are equal


class Entries(ABC):
    content: Any  # a Csr or a square array
    nnz: int  # the number of stored entries

    @property
    def operand(self) -> Any:
        """Return what products are made from: the content, or a Laplacian that is not formed."""
        return self.content

    def on_host(self) -> Entries:
        """Return the same matrix with the host's passes."""
        return self

    @abstractmethod
    def discs(self) -> Discs: ...

    @abstractmethod
    def asymmetry(self, factors: Array) -> Asymmetry | None:
        """Return the size of A − A†, or None if A† = A, bit for bit and in pattern."""

    @abstractmethod
    def hermitian_part(self) -> Entries:
        """Return (A + A†) / 2, in double precision.

        A sparse one stores every entry of A and of A†, so that its pattern follows from A's alone.
        """

    @abstractmethod
    def squares(self, factors: Array) -> Array:
        """Return each row's sum of |s_i·a_ij·s_j|², where s is `factors`."""

    def higher_diagonals(self, factor: float) -> list[Array]:
        """Return the diagonals of (factor·A)³ and (factor·A)⁴, or [] if they cost too much."""
        return []

    @abstractmethod
    def neighbourhoods(self, factors: Array, width: int) -> Csr:
        """Return a pattern for FSAI.

        Each row has itself and up to `width` earlier rows, those most strongly coupled to it in
        SAS.
        """

    @abstractmethod
    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        """Return the lower triangular G on this pattern with GAG† nearest I and of unit diagonal.

        This is FSAI (Kolotilina and Yeremin, 1993). The result is None if a principal submatrix is
        not positive definite.
        """

    @abstractmethod
    def cholesky(self) -> Factor | None:
        """Return the dense Cholesky factor, or None if a pivot is not positive."""

    @abstractmethod
    def spectrum(self) -> Spectrum: ...


class SparseEntries(Entries):
    content: Csr

    def for_scipy(self) -> Csr | None:
        """Return the matrix if SciPy can read it without a transfer, or else None."""
        return None if self.content.on_device else self.content

    def centred_diagonals(self, steps: int, centre: float, factor: float) -> Reals:
        """Return what the function of this name in row_powers.py does, for a matrix on the host."""
        return row_powers.centred_diagonals(self.content, steps, centre, factor)

    def closed_walk_sums(
        self, rows: NDArray[np.intp], bounds: row_powers.WalkBounds, limit: float
    ) -> row_powers.WalkSums:
        """Return what the function of this name in row_powers.py does, for a matrix on the host."""
        return row_powers.closed_walk_sums(self.content, rows, bounds, limit)

    @abstractmethod
    def scaled(self, factors: Array, dtype: DType) -> tuple[SparseEntries, Array]:
        """Return SAS in this type, with S = diag(factors), and its `squares`."""

    @abstractmethod
    def adjoint(self) -> Csr:
        """Return A†, in double precision."""

    @abstractmethod
    def row_sums(self) -> Array: ...

    @abstractmethod
    def colours(self, count: int) -> Array:
        """Return a distance-2 colouring of the rows, as far as `count` ≤ 32 colours allow."""

    @abstractmethod
    def components(self, weakest: float = 0.0) -> Array:
        """Return each row's connected component, from 0. Only entries above `weakest` are edges."""

    @abstractmethod
    def block_spectrum(self, components: Array) -> Spectrum:
        """Return the spectrum, computed one connected component at a time."""

    @abstractmethod
    def band(self) -> SymbolicFactor:
        """Return the band that holds the entries, which has entries / n diagonals."""

    @abstractmethod
    def fill(self, entries: float, flops: float, steps: float) -> SymbolicFactor | None:
        """Return a fill-reducing ordering, or None if the search takes more than `steps`.

        A factor that exceeds `entries` or `flops` is reported as of infinite size.
        """

    @abstractmethod
    def dissection(self) -> SymbolicFactor:
        """Return a nested dissection ordering. Its size is infinite if none can be had."""

    @abstractmethod
    def band_factor(self, band: SymbolicFactor) -> Factor | None: ...

    @abstractmethod
    def elimination(self, fill: SymbolicFactor) -> Elimination:
        """Return the plan of a sparse Cholesky factor in this ordering."""


def walk_steps(n: int, width: int, reached: Callable[[int, int], int]) -> int:
    """Return the most steps, up to three, that give a row about `width` earlier neighbours.

    `reached(stride, steps)` counts the neighbours of every stride-th row. No walk starts from a
    hub, which counts as its walks of two steps, up to HUB_REACH·width.
    """
    steps, stride = 1, 1 + n // 128
    while steps < _MAX_STEPS and reached(stride, steps + 1) <= 2 * width * len(range(0, n, stride)):
        steps += 1
    return steps
