"""A⁻¹X by conjugate gradients, on the scaled or preconditioned matrix that the plan chooses.

That rests on A⁻¹ = G†(GAG†)⁻¹G, which holds for any G.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._linalg import funm
from ..._linalg.bounds import MOST_STEPS, BoundsProblem
from ..._linalg.cg import ConjugateGradients
from ..._linalg.funm import MatrixFunction, Prepared, assessments, copied, step_counts
from ..._linalg.matrix import Matrix
from ..._linalg.preconditioners import Congruent, Multiplier, Preconditioner, Scaling
from ..._linalg.quadrature.resolvents import Logarithm, Resolvent
from ..._operators.base import Operator
from ..._sampling.run import Run
from .configurations import Configured, configure
from .decisions import Action, Configuration, PilotForecast, Question, Stage
from .driver import Driver
from .pilot import Pilot
from .sampler import Problem

# Weaker diagonal dominance may give a lower bound far under the spectrum, so Lanczos is run to find
# a better one.
_FIRM_DOMINANCE = 1e-3
_STEPS_A_ROOT = 3  # of a typical solve, for each unit of √(condition number)


def inverse_of(run: Run, matrix: Matrix, *, auto: bool = True, probes: int = 64) -> Prepared:
    """Return a solver for a matrix that was checked with `definite`. Raise if it is not definite.

    With `auto` the matrix is scaled, or preconditioned if solving for so many probes repays that.
    """
    driver = SolvingDriver(run, matrix, Question(Logarithm(), auto), probes)
    driver.request = driver.request._replace(factorise=False)
    return driver.prepared[driver.decide().configuration]


@dataclass(eq=False)
class Solver(MatrixFunction):
    """The product with A⁻¹ = G†M⁻¹G, where M = GAG†.

    `problem` is that of log det A, whose integrand holds a lower bound on M's eigenvalues.
    """

    problem: Problem
    G: Preconditioner | None  # the problem's own, or the scaling that its operator has undergone
    _placed: dict[str, Any] = field(default_factory=dict, init=False)

    blocks, passes, most_steps = 8, 1, MOST_STEPS

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem.on_host(), "G": self.G and self.G.on_host(), "_placed": {}}

    @property
    def lower_bound(self) -> float:
        assert isinstance(self.problem.integrand, Resolvent)
        return self.problem.integrand.lower_bound

    @functools.cached_property
    def inverse_root_norm(self) -> float:
        """Return a bound on ‖A⁻¹‖^½. An error's length is at most this times its energy norm."""
        return (self.G.norm if self.G else 1.0) / math.sqrt(self.lower_bound)

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        """Return the functions that multiply by G and by G†, each into a new block."""
        if self.G is None:
            return (functools.partial(copied, operator),) * 2
        if "G" not in self._placed:
            self._placed["G"] = self.G.multipliers(operator)
        return self._placed["G"]

    def acting(self, operator: Operator) -> Operator:
        """Return M as an operator."""
        return (
            Congruent(operator, self.multipliers(operator))
            if self.problem.preconditioner
            else operator
        )

    def start(self, operator: Operator, block: Array) -> ConjugateGradients:
        """Return conjugate gradients on M for this block, which they overwrite."""
        scale, perturbation = self.problem.scale, self.problem.perturbation
        return ConjugateGradients(
            self.acting(operator), block, scale, perturbation, self.lower_bound
        )

    def apply(
        self, operator: Operator, X: Array, *, steps: int | None = None, rtol: float = 0.0
    ) -> funm.Action:
        """Return A⁻¹X with error bounds, after `steps` steps or at a relative error of `rtol`."""
        left, right = self.multipliers(operator)
        cg = self.start(operator, left(X))
        for at in step_counts(steps, 4, self.most_steps):
            T, size, truncation, rounding = cg.advance(at)
            if np.all(truncation <= np.maximum(rtol * size, rounding)):
                break
        lengths = self.inverse_root_norm * truncation, self.inverse_root_norm * rounding
        return funm.Action(right(cg.solution()), *lengths, T)


class SolvingDriver(Driver):
    """A driver that chooses the solver for a caller who will solve for about `probes` probes.

    Each pilot prepares a Solver. It draws no probe, and predicts the steps of a solve from those
    that the spectral bounds took.
    """

    ruled_out = frozenset({Action.DEFLATE, Action.COLOUR})

    def __init__(self, run: Run, matrix: Matrix, question: Question, probes: int = 0) -> None:
        super().__init__(run, matrix, question)
        self.probes = probes
        self.prepared: dict[Configuration, Prepared] = {}

    def _pilot(self, configuration: Configuration) -> Iterator[Pilot]:
        forecast = PilotForecast(configuration, Stage.BOUNDING, tried=self.ruled_out)
        if configuration.single and self.run.settings.precision != np.float32:
            # A solution's rounding grows with the condition number, which a quadrature's need not.
            yield Pilot(replace(forecast, stage=Stage.NEEDS_DOUBLE))
            return
        matrix, question = self.matrix, self.request.question
        operator, problem, bounds_problem = self._configured(configuration)
        G = problem.preconditioner
        if G is None and question.auto and matrix.entries:
            G = Scaling(matrix.diagonal**-0.5)
        solver, warning = Solver(problem, G), None
        if bounds_problem or matrix.properties.dominance < _FIRM_DOMINANCE:
            known = solver.lower_bound
            bounds_problem = bounds_problem or BoundsProblem(
                solver.acting(operator), problem.scale, problem.perturbation
            )
            for steps, integrand, warning in assessments(bounds_problem, problem.integrand):
                assert isinstance(integrand, Resolvent)
                lower_bound, forecast = (
                    max(known, integrand.lower_bound),
                    replace(forecast, bounds_steps=steps),
                )
                solver.problem = replace(problem, integrand=integrand.above(lower_bound))
                if warning:
                    yield Pilot(forecast)
            warning = None if known else warning
        if warning:
            self.run.on(operator).restart_if_single()
        self.prepared[configuration] = Prepared(operator, solver, warning)
        yield from self._finish_pilot(forecast, self.prepared[configuration])

    def _configured(self, configuration: Configuration) -> Configured:
        """Return the problem of log det A, whose scaling and preconditioner also serve A⁻¹."""
        return configure(
            self.matrix, self.request.question._replace(integrand=Logarithm()), configuration
        )

    def _finish_pilot(self, forecast: PilotForecast, prepared: Prepared) -> Iterator[Pilot]:
        """Yield this solver's ready pilot, with the steps that a solve is predicted to take."""
        steps = forecast.bounds_steps or _STEPS_A_ROOT * math.sqrt(
            2 / self.matrix.properties.dominance
        )
        needed = math.inf if prepared.warning else self.probes
        yield Pilot(
            replace(forecast, stage=Stage.READY, steps=math.ceil(steps), count=1, needed=needed)
        )
