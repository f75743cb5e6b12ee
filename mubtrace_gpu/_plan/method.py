"""A method is one way to a call's answer. It quotes its own cost, in nanoseconds of counted work.

A cost is often unknown at first: that of sampling until a pilot has run, and that of a sparse
factorisation until the rows are ordered. Work that is done to learn a cost is an exploration.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, NoReturn, Protocol

from .._estimate import Estimate
from .._sampling.run import Run
from .._sampling.sampler import Shortcut


class Exploration(NamedTuple):
    """An exploration that may be in vain: its cost, and the least that would then remain."""

    cost: float
    best_case: float


class Quote(NamedTuple):
    """What a method knows of its cost so far."""

    cost: float = math.inf  # from now to the answer; infinite if unknown, or if it does not fit
    exact: bool = False
    firm: bool = True  # if not, the cost is the forecast of a pilot that has not ended
    fails: bool = False  # it will miss the tolerance, and `cost` is what avoiding that is worth
    spent: float = 0.0  # the cost of its pilot so far
    exploration: Exploration | None = None


class Alternatives(Protocol):
    """The exact methods that a sampling method gives way to, if its work ahead grows."""

    def beat(self, quote: Quote) -> bool:
        """Return whether one of them is better than going on as this quote says."""

    def take_over(self, run: Run) -> NoReturn:
        """Leave the sampling method for the best of them. `run` has counted its probes."""

    def shortcut(self, run: Run, sample_cost: float, *, fails: bool = False) -> Shortcut | None:
        """Return them as `Run.sample` takes them, or None if there are none.

        `fails` is that of the running method's quote.
        """


class Method(ABC):
    """A way to a call's answer."""

    # What it is and what it builds on, such as ("solves", "band Cholesky"). The progress bar and
    # the private switch use these.
    names: tuple[str, ...]
    drawn = 0  # probes that its pilot has drawn

    @property
    def name(self) -> str:
        return " with ".join(self.names)

    @abstractmethod
    def quote(self) -> Quote:
        """Return its present quote. That takes no work on the matrix."""

    def explore(self, run: Run, limit: float) -> None:
        """Take its pilot one checkpoint further, or carry out the exploration that it quoted.

        An exact answer is known to cost `limit`, so it may give up on anything dearer.
        """
        raise NotImplementedError(f"{self.name} has nothing to explore")

    @abstractmethod
    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        """Return the estimate. `run` has counted the probes of all the pilots."""

    def release(self) -> None:  # noqa: B027
        """Free the blocks that its pilot holds, since it will not be asked again."""
