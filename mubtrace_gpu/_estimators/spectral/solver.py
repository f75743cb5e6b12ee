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
from ..._linalg.bounds import DEEPEST, Scouting
from ..._linalg.cg import ConjugateGradients
from ..._linalg.funm import Images, MatrixFunction, Prepared, copied, depths, readings
from ..._linalg.matrix import Subject
from ..._linalg.preconditioners import Congruent, Preconditioner, Scaling, Side
from ..._linalg.quadrature.resolvents import Logarithm, Resolvent
from ..._operators.base import Operator
from ..._sampling.run import Run
from .course import Course
from .pilot import Pilot
from .sampler import Problem
from .setups import Posed, pose
from .steps import Action, Outlook, Question, Setup, Stage

# Weaker diagonal dominance may put a floor far under the spectrum, so the scout finds a better one.
_FIRM_DOMINANCE = 1e-3
_STEPS_A_ROOT = 3  # of a typical solve, for each unit of √(condition number)


def inverse_of(run: Run, subject: Subject, *, auto: bool = True, probes: int = 64) -> Prepared:
    """A⁻¹, for a subject that was surveyed as definite. Refuses one that is not.

    With `auto` the matrix is scaled, or preconditioned if solving for so many probes repays that.
    """
    course = SolvingCourse(run, subject, Question(Logarithm(), auto), probes)
    course.request = course.request._replace(factorise=False)
    return course.prepared[course.decide().setup]


@dataclass(eq=False)
class Solver(MatrixFunction):
    """A⁻¹ = G†M⁻¹G with M = GAG†. `problem` is that of log det A, so it has M's floor too."""

    problem: Problem
    G: Preconditioner | None  # the problem's own, or the scaling that its operator has undergone
    _placed: dict[str, Any] = field(default_factory=dict, init=False)

    blocks, passes, deepest = 8, 1, DEEPEST

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem.on_host(), "G": self.G and self.G.on_host(), "_placed": {}}

    @property
    def floor(self) -> float:
        assert isinstance(self.problem.integrand, Resolvent)
        return self.problem.integrand.floor

    @functools.cached_property
    def reach(self) -> float:
        """A bound on ‖A⁻¹‖^½: an error's length is at most this times its energy."""
        return (self.G.norm if self.G else 1.0) / math.sqrt(self.floor)

    def sides(self, operator: Operator) -> tuple[Side, Side]:
        """Products with G and with G†, each into a new block."""
        if self.G is None:
            return (functools.partial(copied, operator),) * 2
        if "G" not in self._placed:
            self._placed["G"] = self.G.sides(operator)
        return self._placed["G"]

    def acting(self, operator: Operator) -> Operator:
        """M."""
        return (
            Congruent(operator, self.sides(operator)) if self.problem.preconditioner else operator
        )

    def start(self, operator: Operator, block: Array) -> ConjugateGradients:
        """On M, from a block that it overwrites."""
        scale, noise = self.problem.scale, self.problem.noise
        return ConjugateGradients(self.acting(operator), block, scale, noise, self.floor)

    def apply(
        self, operator: Operator, X: Array, *, depth: int | None = None, rtol: float = 0.0
    ) -> Images:
        left, right = self.sides(operator)
        gradients = self.start(operator, left(X))
        for at in depths(depth, 4, self.deepest):
            T, size, truncation, rounding = gradients.advance(at)
            if np.all(truncation <= np.maximum(rtol * size, rounding)):
                break
        lengths = self.reach * truncation, self.reach * rounding
        return Images(right(gradients.solution()), *lengths, T)


class SolvingCourse(Course):
    """The plan's looks, for a caller that will solve for about so many probes.

    Each pilot prepares a Solver. It draws no probe, and foresees the depth from the scout's.
    """

    ruled_out = frozenset({Action.DEFLATE, Action.COLOUR})

    def __init__(self, run: Run, subject: Subject, question: Question, probes: int = 0) -> None:
        super().__init__(run, subject, question)
        self.probes = probes
        self.prepared: dict[Setup, Prepared] = {}

    def _pilot(self, setup: Setup) -> Iterator[Pilot]:
        outlook = Outlook(setup, Stage.SCOUTING, tried=self.ruled_out)
        if setup.single and self.run.settings.precision != np.float32:
            # A solution's rounding grows with the condition number, which a quadrature's need not.
            yield Pilot(replace(outlook, stage=Stage.BLURRED))
            return
        subject, question = self.subject, self.request.question
        operator, problem, scouting = self._posed(setup)
        G = problem.preconditioner
        if G is None and question.auto and subject.entries:
            G = Scaling(subject.stored[1].centres ** -0.5)
        solver, doubt = Solver(problem, G), None
        if scouting or subject.survey.dominance < _FIRM_DOMINANCE:
            known = solver.floor
            scouting = scouting or Scouting(solver.acting(operator), problem.scale, problem.noise)
            for depth, integrand, doubt in readings(scouting, problem.integrand):
                assert isinstance(integrand, Resolvent)
                floor, outlook = max(known, integrand.floor), replace(outlook, scouted=depth)
                solver.problem = replace(problem, integrand=integrand.above(floor))
                if doubt:
                    yield Pilot(outlook)
            doubt = None if known else doubt
        if doubt:
            self.run.on(operator).restart_if_single()
        self.prepared[setup] = Prepared(operator, solver, doubt)
        yield from self._go_on(outlook, self.prepared[setup])

    def _posed(self, setup: Setup) -> Posed:
        return pose(self.subject, self.request.question._replace(integrand=Logarithm()), setup)

    def _go_on(self, outlook: Outlook, prepared: Prepared) -> Iterator[Pilot]:
        """From a Solver to an outlook that is ready."""
        depth = outlook.scouted or _STEPS_A_ROOT * math.sqrt(2 / self.subject.survey.dominance)
        needed = math.inf if prepared.doubt else self.probes
        yield Pilot(
            replace(outlook, stage=Stage.READY, depth=math.ceil(depth), count=1, needed=needed)
        )
