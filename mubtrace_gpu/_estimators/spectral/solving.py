"""Sampling in which each probe is solved for by conjugate gradients.

The derivatives of a log-determinant need that, and so does the diagonal of an inverse.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._linalg.bounds import BoundsProblem
from ..._linalg.funm import PreparedFunction
from ..._linalg.lanczos import more_steps
from ..._linalg.matrix import Matrix
from ..._linalg.preconditioners import Scaling
from ..._linalg.quadrature.resolvents import Inverse, Logarithm, Resolvent
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from ..._sampling.run import Run
from ..question import Question
from .advice import remedies_if_definite
from .configurations import configure
from .forecasts import Configuration, Forecast, Stage
from .pilot import Pilot, PilotSample, extend, forecast_of, ready
from .piloted import PilotedMethod
from .sampler import Forms, LanczosSampler, Problem

_PILOT_ENTRIES = 2**24  # in each block of the probes that set the number of steps
_NEAR = 8  # a lower bound within this factor of the least Ritz value is not worth improving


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
        return Forms.summed(pieces)


class SolvingMethod(PilotedMethod):
    """A sampling method whose pilot begins by preparing a solver.

    A solve takes the steps of a quadrature of 1/x, and is quoted as one. With `auto` the matrix is
    scaled to a unit diagonal, unless the configuration has a preconditioner. A solution's rounding
    grows with the condition number, which a quadrature's need not. So blocks are in single
    precision only on request, or if the configuration's is `accurate` enough.
    """

    prepared: PreparedFunction  # its function is a Solver
    problem: Problem  # that of log det A, whose integrand has a lower bound on M's eigenvalues

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        configuration: Configuration,
        refinements: Iterable[str] = (),
        *,
        auto: bool,
        accurate: bool = False,
    ) -> None:
        if not accurate:
            configuration = configuration._replace(single=run.settings.precision == np.float32)
        super().__init__(run, matrix.properties, Inverse(), configuration, refinements)
        self.matrix, self.auto = matrix, auto

    @abstractmethod
    def _solving_pilot(self, run: Run, forecast: Forecast) -> Iterator[Pilot]:
        """Yield the pilot's states from when the solver is prepared."""

    def remedies(self) -> list[str]:
        """Return what the caller can do if the solves do not converge."""
        return remedies_if_definite(
            self.matrix.properties, self.cost_model.settings, auto=self.auto
        )

    def _colours(self, count: int) -> Array:
        return self.matrix.sparse.colours(count)

    def release(self) -> None:
        super().release()
        vars(self).pop("prepared", None)
        vars(self).pop("problem", None)

    def _pilot(self, run: Run) -> Iterator[Pilot]:
        matrix, forecast, warning = self.matrix, Forecast(), None
        question = Question(Logarithm(), self.auto)  # its scaling and preconditioner serve A⁻¹ too
        operator, problem, bounds_problem = configure(
            matrix, question, self.cost_model.configuration
        )
        G, logarithm = problem.preconditioner, problem.integrand
        assert isinstance(logarithm, Resolvent)
        applied, known = G is None, logarithm.lower_bound
        if applied and self.auto and matrix.entries:
            G = Scaling(matrix.diagonal**-0.5)
        solver = Solver(G, applied, problem.scale, problem.perturbation, known, problem.name)
        # Diagonal dominance may have given a lower bound, but one far under the spectrum.
        M = solver.preconditioned(operator)
        bounds_problem = bounds_problem or BoundsProblem(M, problem.scale, problem.perturbation)
        for bounds in bounds_problem.refinements():
            integrand, settled, warning, fault, ahead = logarithm.assess(bounds)
            if fault:
                raise fault
            assert isinstance(integrand, Resolvent)
            solver.lower_bound = max(known, integrand.lower_bound)
            forecast = replace(forecast, bounds_steps=bounds.jacobi.steps)
            if settled or (known and _NEAR * known >= bounds.ends[0]):
                break
            yield Pilot(replace(forecast, steps_ahead=ahead))
        if warning and not known:
            run.on(operator).restart_if_single()
        self.prepared = PreparedFunction(operator, solver, None if known else warning)
        self.problem = replace(problem, integrand=logarithm.above(solver.lower_bound))
        yield from self._solving_pilot(run, forecast)


class SolvedForms(SolvingMethod):
    """A method that solves for each probe, and takes a bilinear form of the solution."""

    @abstractmethod
    def _sampler(self, run: Run, operator: Operator, solver: Solver) -> SolvingSampler:
        """Return the sampler that uses this solver."""

    @abstractmethod
    def _has_converged(self, pilot_sample: PilotSample, solving: Any) -> bool:
        """Return whether the pilot's solves are accurate enough."""

    def _solving_pilot(self, run: Run, forecast: Forecast) -> Iterator[Pilot]:
        (operator, solver, warning), first = self.prepared, self.cost_model.pilot_probes
        assert isinstance(solver, Solver)
        sampler = self._sampler(run, operator, solver)
        forecast = replace(forecast, stage=Stage.ITERATING)
        count = min(first, max(_PILOT_ENTRIES // (operator.n * sampler.columns(operator)), 2))
        solving, steps = None, Inverse.fewest_steps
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
            pilot_sample = PilotSample(operator, fitted, forms, tally)
            if self._has_converged(pilot_sample, solving):
                break
            if steps >= solver.most_steps:
                warning = warning or f"the solves have not converged in {steps} steps"
                break
            yield Pilot(forecast_of(forecast, pilot_sample, run.settings))
            steps = min(more_steps(steps), solver.most_steps)
        solving.finish()
        del solving
        pilot_sample = extend(run.on(operator), pilot_sample._replace(warning=warning), first)
        yield ready(forecast, pilot_sample, run.settings)
