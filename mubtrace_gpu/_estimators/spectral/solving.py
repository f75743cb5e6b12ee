"""Sampling in which each probe is solved for, as the derivatives of a log-determinant need.

It takes the course of any spectral sum. Only the pilot differs: it deepens conjugate gradients.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._linalg.funm import Prepared
from ..._linalg.lanczos import deeper
from ..._linalg.matrix import Subject
from ..._linalg.quadrature.resolvents import Inverse
from ..._operators.base import Operator
from ..._sampling.run import Run
from .forecasts import first_probes
from .pilot import Pilot, Trial, extend, foresee
from .sampler import Forms, LanczosSampler
from .solver import Solver, SolvingCourse
from .steps import Outlook, Question, Stage

_PILOT_ENTRIES = 2**24  # in each block of the probes that set the depth
_SOLVES = 6  # the work of solving for n columns with a dense factor, in factorisations


class Solved(Inverse):
    """What the plan needs to know of such sampling."""

    preconditioned = True


class Solving(ABC):
    """The solves for one block."""

    @abstractmethod
    def advance(self, depth: int) -> Forms: ...

    def finish(self) -> None:  # noqa: B027
        """The last forms are those that count."""


@dataclass(eq=False)
class SolvingSampler(LanczosSampler):
    solver: Solver = field(kw_only=True)

    def blocks(self, operator: Operator) -> float:
        return self.solver.blocks + 2

    @abstractmethod
    def begin(self, operator: Operator, X: Array) -> Solving: ...

    def solved(self, operator: Operator, X: Array) -> Forms:
        solving = self.begin(operator, X)
        forms = solving.advance(self.depth)
        solving.finish()
        return forms

    def forms(self, operator: Operator, start: int, stop: int) -> Forms:
        pieces = [
            self.solved(operator, self.block(operator, start, stop, colour))
            for colour in range(self.classes)
        ]
        return Forms(*(np.sum(part, axis=0) for part in zip(*pieces, strict=True)))


class SamplingCourse(SolvingCourse, ABC):
    def __init__(self, run: Run, subject: Subject, integrand: Solved, auto: bool) -> None:
        super().__init__(run, subject, Question(integrand, auto))
        self.request = self.request._replace(inversion=_SOLVES)

    @abstractmethod
    def _sampler(self, prepared: Prepared, first: int) -> SolvingSampler: ...

    @abstractmethod
    def _deep_enough(self, trial: Trial, solving: Any) -> bool: ...

    def _outlook(self, outlook: Outlook, stage: Stage, trial: Trial, earlier: int = 0) -> Outlook:
        return foresee(replace(outlook, stage=stage), trial, self.run.settings, earlier)

    def _go_on(self, outlook: Outlook, prepared: Prepared) -> Iterator[Pilot]:
        operator, doubt = prepared.operator, prepared.doubt
        first = first_probes(self.subject.survey, self.run.settings)
        sampler = self._sampler(prepared, first)
        count = min(first, max(_PILOT_ENTRIES // (operator.n * sampler.columns(operator)), 2))
        solving, depth, deepest = None, Solved.shallowest, sampler.solver.deepest
        while True:
            try:
                solving = solving or sampler.begin(operator, sampler.block(operator, 0, count))
                forms = solving.advance(depth)
            except MemoryError:
                if count == 1:
                    raise
                solving, count = None, count // 2
                continue
            fitted, tally = replace(sampler, depth=depth).fit(forms, count, operator)
            trial = Trial(operator, fitted, forms, tally)
            if self._deep_enough(trial, solving):
                break
            if depth >= deepest:
                doubt = doubt or f"the solves have not converged in {depth} steps"
                break
            yield Pilot(self._outlook(outlook, Stage.DEEPENING, trial))
            depth = min(deeper(depth), deepest)
        solving.finish()
        del solving
        trial = extend(self.run.on(operator), trial._replace(doubt=doubt), first)
        yield Pilot(self._outlook(outlook, Stage.READY, trial), trial)
