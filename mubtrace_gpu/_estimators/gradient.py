"""The gradient A⁻¹ of log det A, as its methods hand it to their caller."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from .._backends.interface import Array
from .._backends.rounding import EPS
from .._estimate import Estimate
from .._linalg.factor.cholesky import Pattern
from .._linalg.matrix import Matrix
from .._linalg.preconditioners import Preconditioner, Triangular
from .._sampling.run import Run
from .spectral.advice import advised

MOST_ERROR = 1e-2  # a relative error, with rounding, beyond which the caller is warned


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
    pattern: Pattern | None = (
        None  # the only entries of the gradient that are wanted, if it has few
    )


@dataclass
class Gradient:
    """The caller's side of a gradient. The method that is taken leaves its collector here.

    `new_collector` returns None if only the value is wanted. The value is the same either way.
    """

    access: Access
    new_collector: Callable[[], Collector | None]
    collector: Collector | None = None


def checked_for_accuracy(run: Run, matrix: Matrix, estimate: Estimate, error: float) -> Estimate:
    """Return the estimate, unconverged and with a warning if the gradient's error is large."""
    if not estimate.converged or error <= MOST_ERROR:
        return estimate
    cause = f"the matrix is so ill-conditioned that the gradient may be off by {error:.0%}"
    double = ["make the matrix in double precision"] * (matrix.given_eps > EPS)
    return run.unconverged(estimate, advised(cause, ["add to the diagonal", *double]))
