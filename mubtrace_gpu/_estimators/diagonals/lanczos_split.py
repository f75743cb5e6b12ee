"""The splits whose L is applied by Lanczos or by conjugate gradients, and the steps they need."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backends.costs import Costs
from ..._backends.interface import Array, Stream
from ..._backends.reductions import reduced
from ..._linalg.bounds import KEY
from ..._linalg.funm import Action, TwoPass
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from .splits import Sides, Split

# Until a pilot has shown the need: the bound on a row's error, as a share of a typical row. That
# bound is the length of a whole column's error.
_FIRST_ERROR = 5e-3
_MORE_STEPS = 1.5  # the factor on the steps, for a more accurate split
# The steps taken are at least this share of a forecast, since convergence may quicken.
_LEAST_SHARE = 1 / 3
_RULE_ENTRY, _RULE_CALLS, _RULE_POINTS = 100, 15, 200  # the cost of bounding one column's error


def pilot_rtol(operator: Operator) -> float:
    """Return the relative error that a column may have, until a pilot has shown the need."""
    return _FIRST_ERROR / math.sqrt(operator.n)


def _test_column(operator: Operator) -> Array:
    """Return the column that steps are counted on, which is the same in every run."""
    return operator.probes(Stream("rademacher", operator.n, KEY), 0, 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class KrylovSplit(Split):
    """A split whose L takes the same number of steps on all blocks, however they are batched."""

    function: TwoPass | Solver
    steps: int = 0
    row_cost: float = 0.0  # the nanoseconds that a preconditioner adds for each row

    adjustable = True

    @property
    def products(self) -> int:
        return self.function.passes * self.steps

    @property
    def exhausted(self) -> bool:
        """Return whether it has reached its limit on steps."""
        return self.steps >= self.function.most_steps

    def cost(self, operator: Operator, costs: Costs) -> float:
        step = operator.column_cost(costs) + costs.call / 16
        step += operator.n * (costs.lanczos_row + self.row_cost)
        return self.function.passes * self.steps * step

    def more_accurate(self) -> Split:
        return replace(
            self, steps=min(math.ceil(_MORE_STEPS * self.steps), self.function.most_steps)
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class LanczosSplit(KrylovSplit):
    """A split whose L is a function of A that Lanczos applies, and whose R is L or I."""

    function: TwoPass

    def sides(self, operator: Operator, X: Array) -> Sides:
        images = self.function.apply(operator, X, steps=self.steps)
        return Sides(images.block, images.block if self.squares else X, images.error)

    def cost(self, operator: Operator, costs: Costs) -> float:
        rule = _RULE_CALLS * costs.call + _RULE_ENTRY * self.steps * (self.steps + _RULE_POINTS)
        return super().cost(operator, costs) + rule

    def lengthened(
        self, operator: Operator, rtol: float, X: Array | None = None
    ) -> Iterator[LanczosSplit]:
        """Yield the split with forecasts of the steps that meet `rtol`, and last with those steps.

        A forecast takes the error to fall geometrically. If the limit on steps is reached first,
        the last split is exhausted.
        """
        X, most = _test_column(operator) if X is None else X, self.function.most_steps
        for T, found in self.function.first_pass(operator, X, rtol=rtol):
            if T.steps < most and not found.meets(rtol):
                with np.errstate(all="ignore"):
                    digits = np.log(np.maximum(rtol, found.rounding / found.lengths))
                    share = float((np.log(found.truncation / found.lengths) / digits).min())
                steps = T.steps / (min(share, 1) if share > _LEAST_SHARE else _LEAST_SHARE)
                yield replace(self, steps=min(int(steps), most - 1))
        yield replace(self, steps=T.steps)

    def with_error(self, operator: Operator, X: Array, error: float) -> tuple[LanczosSplit, float]:
        """Return the split whose error on X's columns is at most this, or else the least it can be.

        The error that it attains is returned with it.
        """
        for T, found in self.function.first_pass(operator, X):
            if (attained := float((found.truncation * T.mass**0.5).max())) <= error:
                break
        return replace(self, steps=T.steps), attained

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        if factor:
            ((_, found),) = self.function.first_pass(operator, X, steps=self.steps)
            factor *= float((found.truncation / (found.lengths + 1e-300)).max())
        *_, split = self.lengthened(operator, factor, X)
        return split


@dataclass(frozen=True, kw_only=True, eq=False)
class ConjugateGradientSplit(KrylovSplit):
    """A split with L = SA⁻¹S for a diagonal S, and R = I. Conjugate gradients apply it."""

    function: Solver
    balance: Array | None = None  # S

    def _images(self, operator: Operator, X: Array, **accuracy: Any) -> Action:
        """Return LX with its error bounds, for the `steps` or the `rtol` that is given."""
        if self.balance is None:
            images = self.function.apply(operator, X, **accuracy)
        else:
            S = operator.backend.to_device(self.balance).astype(operator.precision)[:, None]
            images = self.function.apply(operator, X * S, **accuracy)
            images = images._replace(block=images.block * S)
        unit = self.function.inverse_root_norm
        return images._replace(truncation=images.truncation / unit, rounding=images.rounding / unit)

    def sides(self, operator: Operator, X: Array) -> Sides:
        images = self._images(operator, X, steps=self.steps)
        return Sides(images.block, X, images.error)

    def with_pilot_steps(self, operator: Operator) -> ConjugateGradientSplit:
        """Return the split with the steps for a pilot."""
        images = self._images(operator, _test_column(operator), rtol=pilot_rtol(operator))
        return replace(self, steps=images.steps)

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        if factor:
            images = self._images(operator, X, steps=self.steps)
            forms = reduced(X.conj() * images.block, "sum", 0)
            energies = abs(operator.backend.to_host(forms)) ** 0.5
            factor *= float((images.truncation / (energies + 1e-300)).max())
        return replace(self, steps=self._images(operator, X, rtol=factor).steps)
