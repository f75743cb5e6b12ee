"""What the methods for log det A hand to their caller besides: the gradient A⁻¹, and A⁻¹Y."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from .._backends.interface import Array
from .._linalg.factor.cholesky import Pattern
from .._linalg.preconditioners import Preconditioner, Triangular
from .._sampling.settings import Settings
from .spectral.advice import advised

MOST_ERROR = 1e-2  # a relative error, with rounding, beyond which the caller is warned
SOLUTION_ACCURACY = 1e-8  # the relative error in the energy norm to which A⁻¹Y is iterated


class Collector(Protocol):
    """A receiver of the gradient in pieces, which keeps what its caller needs of it."""

    def add(self, left: Array, right: Array) -> None:
        """Add the Hermitian part of left·right† to the sum that `finish` weighs."""

    def finish(self, weight: float, control: float, G: Preconditioner | None) -> None:
        """Set the gradient to weight times that sum, plus control·G†G. None stands for G = I."""

    def take_columns(self, first: int, block: Array) -> None:
        """Take the exact inverse's columns from `first` on, in place of `add` and `finish`."""

    def take_entries(self, entries: NDArray[Any]) -> None:
        """Take the exact inverse's entries on the pattern that `Access` gave, in their place."""


class Access(NamedTuple):
    """What a caller can do with its operator beyond products, and what it wants of A⁻¹."""

    diagonal: bool = True  # it can differentiate the trace, as the control variate needs
    # This returns an approximate inverse factor with so many neighbours, and the operator's
    # diagonal. The flag says whether the operator's products are in double precision.
    approximate_inverse: Callable[[int, bool], tuple[Triangular, Array]] | None = None
    # The only entries of the gradient that are wanted, if it has few.
    pattern: Pattern | None = None


class Solution(NamedTuple):
    """The block A⁻¹Y, with the quadratic form tr Y†A⁻¹Y."""

    block: Array
    form: float
    error: float  # bounds the form's relative error, and each column's in the energy norm


@dataclass
class Gradient:
    """The caller's side of a call. The method that is taken leaves its results here."""

    access: Access
    new_collector: Callable[[], Collector] | None  # None if A⁻¹ is not wanted
    Y: Array | None = None  # a block to solve for, in double precision
    collector: Collector | None = None
    solution: Solution | None = None

    @property
    def columns(self) -> int:
        """Return the number of Y's columns, or 0 if there is no Y."""
        return 0 if self.Y is None else int(self.Y.shape[1])


def inaccuracy(
    settings: Settings, error: float, solution: Solution | None, *, single: bool
) -> str | None:
    """Return a warning if the gradient's relative error, or the solution's, may be too large.

    `single` says that the caller's numbers are coarser than double precision.
    """
    term = None if error <= MOST_ERROR else "the gradient"
    if solution and solution.form:
        tolerance = max(settings.rtol, settings.atol / abs(solution.form), 10 * SOLUTION_ACCURACY)
        if not solution.error <= min(tolerance, MOST_ERROR):
            term, error = "the quadratic term", solution.error
    cause = f"the matrix is so ill-conditioned that {term} may be off by {error:.2g} of its size"
    double = ["make the matrix in double precision"] * single
    return term and advised(cause, ["add to the diagonal", *double])
