"""Sampling in which each probe is solved for, as the derivatives of a log-determinant need.

The driver is that of any spectral sum. Only the pilot differs: it runs conjugate gradients.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._linalg.funm import Prepared
from ..._linalg.lanczos import more_steps
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.resolvents import Inverse
from ..._operators.base import Operator
from ..._sampling.run import Run
from .decisions import PilotForecast, Question, Stage
from .forecasts import first_probes
from .pilot import Pilot, Trial, extend, forecast_of
from .sampler import Forms, LanczosSampler
from .solver import Solver, SolvingDriver

_PILOT_ENTRIES = 2**24  # in each block of the probes that set the number of steps
_SOLVES = 6  # the work of solving for n columns with a dense factor, in factorisations


class Solved(Inverse):
    """The integrand that describes such sampling to the plan: 1/x, with preconditioning allowed."""

    preconditioned = True


class Solving(ABC):
    """The solves for one block of probes, which can be continued."""

    @abstractmethod
    def advance(self, steps: int) -> Forms:
        """Continue to this many steps in all, and return each column's form and error bounds."""

    def finish(self) -> None:  # noqa: B027
        """Accept the latest solutions as final."""


@dataclass(eq=False)
class SolvingSampler(LanczosSampler):
    """A sampler whose quadratic forms come from conjugate gradients."""

    solver: Solver = field(kw_only=True)

    def blocks(self, operator: Operator) -> float:
        return self.solver.blocks + 2

    @abstractmethod
    def begin(self, operator: Operator, X: Array) -> Solving:
        """Return the solves for the block X, before their first step."""

    def solved(self, operator: Operator, X: Array) -> Forms:
        """Return the forms of the block X after this sampler's number of steps."""
        solving = self.begin(operator, X)
        forms = solving.advance(self.steps)
        solving.finish()
        return forms

    def forms(self, operator: Operator, start: int, stop: int) -> Forms:
        pieces = [
            self.solved(operator, self.block(operator, start, stop, colour))
            for colour in range(self.classes)
        ]
        return Forms(*(np.sum(part, axis=0) for part in zip(*pieces, strict=True)))


class SamplingDriver(SolvingDriver, ABC):
    """A driver whose pilot solves for its probes, to find the steps and the variance."""

    def __init__(self, run: Run, matrix: Matrix, integrand: Solved, auto: bool) -> None:
        super().__init__(run, matrix, Question(integrand, auto))
        self.request = self.request._replace(inversion=_SOLVES)

    @abstractmethod
    def _sampler(self, prepared: Prepared, first: int) -> SolvingSampler:
        """Return the sampler that uses this solver, with `first` probes in its pilot."""

    @abstractmethod
    def _has_converged(self, trial: Trial, solving: Any) -> bool:
        """Return whether the pilot's solves are accurate enough."""

    def _forecast(
        self, forecast: PilotForecast, stage: Stage, trial: Trial, earlier: int = 0
    ) -> PilotForecast:
        return forecast_of(replace(forecast, stage=stage), trial, self.run.settings, earlier)

    def _finish_pilot(self, forecast: PilotForecast, prepared: Prepared) -> Iterator[Pilot]:
        """Yield the pilot's state at each checkpoint of its solves, and last when it is ready."""
        operator, warning = prepared.operator, prepared.warning
        first = first_probes(self.matrix.properties, self.run.settings)
        sampler = self._sampler(prepared, first)
        count = min(first, max(_PILOT_ENTRIES // (operator.n * sampler.columns(operator)), 2))
        solving, steps, most_steps = None, Solved.fewest_steps, sampler.solver.most_steps
        while True:
            try:
                solving = solving or sampler.begin(operator, sampler.block(operator, 0, count))
                forms = solving.advance(steps)
            except MemoryError:
                if count == 1:
                    raise
                solving, count = None, count // 2
                continue
            fitted, tally = replace(sampler, steps=steps).fit(forms, count, operator)
            trial = Trial(operator, fitted, forms, tally)
            if self._has_converged(trial, solving):
                break
            if steps >= most_steps:
                warning = warning or f"the solves have not converged in {steps} steps"
                break
            yield Pilot(self._forecast(forecast, Stage.ITERATING, trial))
            steps = min(more_steps(steps), most_steps)
        solving.finish()
        del solving
        trial = extend(self.run.on(operator), trial._replace(warning=warning), first)
        yield Pilot(self._forecast(forecast, Stage.READY, trial), trial)
