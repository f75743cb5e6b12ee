"""A matrix F as a part whose diagonal is known, and a product LR† whose factors multiply blocks.

For a probe x, (Lx) ∘ conj(Rx) is unbiased for the diagonal of LR†. The plain mean takes R = I
(Bekas, Kokiopoulou and Saad, 2007), and the noise of an entry is then the length of F's row,
however small the entry is. With R = L an entry is a mean of squares, whose noise is at most √2
times the entry itself.

One such way to write F is called a split, and the blocks LX and RX are its sides for the block X.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._backends.costs import Costs
from ..._backends.interface import Array
from ..._backends.reductions import reduced
from ..._operators.base import Operator


class Sides(NamedTuple):
    """The blocks LX and RX.

    Unless it is the same array as `left`, `right` is exact but for rounding.
    """

    left: Array
    right: Array
    errors: Any = 0.0  # on the host: bounds on the length of the error in each column of `left`

    def terms(self) -> Array:
        """Return the entrywise product (LX) ∘ conj(RX)."""
        return self.left * (self.right.conj() if self.right.dtype.kind == "c" else self.right)


@dataclass(frozen=True, kw_only=True, eq=False)
class Split(ABC):
    """A way to write the diagonal of F as weights · (known + the diagonal of LR†)."""

    known: Any = 0.0  # a number, or one for each row
    weights: Any = 1.0  # likewise
    known_error: Any = 0.0  # likewise
    real: bool = True  # the diagonal is real
    squares: bool = False  # R is L
    has_adjoint: bool = True  # L† can be applied; if not, R is I
    in_energy: bool = False  # the error of row i of LX is at most `errors` · √|Fᵢᵢ / weightᵢ|
    error: float = 0.0  # of an entry of LR†, relative to the lengths of its two rows
    names: tuple[str, ...] = ()  # in a result's method

    adjustable: ClassVar[bool] = False  # its sides have errors that more work would lessen

    @property
    def bias(self) -> float:
        """Return a bound on the error of each row of L, which the errors of `sides` leave out."""
        return 0.0

    @property
    def converges_slowly(self) -> bool:
        """Return whether its errors fall only as a power of the work."""
        return False

    @property
    @abstractmethod
    def products(self) -> int:
        """Return the products that the sides of one column take."""

    @abstractmethod
    def sides(self, operator: Operator, X: Array) -> Sides:
        """Return LX and RX, without writing to X."""

    def adjoint_sides(self, operator: Operator, X: Array) -> Sides:
        """Return L†X and R†X, or their conjugates. A unit column's error includes the bias."""
        return self.sides(operator, X)

    @abstractmethod
    def cost(self, operator: Operator, costs: Costs) -> float:
        """Return the nanoseconds that the sides of one real column take."""

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        """Return the split with `factor` times its errors on a block like X; for 0, the least."""
        return self

    def more_accurate(self) -> Split:
        """Return a far more accurate split, for the few columns whose errors do not average out."""
        return self


# This is shown each split on the way to one that is accurate enough. It returns False if an earlier
# split is less work than this one would be, and does not return if an exact method is.
Checkpoint = Callable[[Split], bool]


class HigherDegreeSplits(NamedTuple):
    """Splits with a control of higher degree, which is computed when the first is taken."""

    work: float  # nanoseconds ahead with these splits, the control's cost included
    splits: Iterator[Split]


class CandidateSplits(NamedTuple):
    """The splits of one matrix that a pilot compares.

    `higher_degree` takes the nanoseconds of work ahead, and returns further splits if a control of
    higher degree may repay its cost.
    """

    splits: Iterator[Split]
    higher_degree: Callable[[float], HigherDegreeSplits | None] = lambda cost_ahead: None


def row_lengths(X: Array) -> Array:
    """Return the 2-norm of each row, in double precision and without overflow."""
    sizes = abs(X).astype(np.float64, copy=False)
    largest = reduced(sizes.T, "max", 0)
    sizes /= np.where(largest > 0, largest, 1)[:, None]
    return largest * np.sqrt(reduced((sizes * sizes).T, "sum", 0))
