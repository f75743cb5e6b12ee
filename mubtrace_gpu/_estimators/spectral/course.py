"""The course of every spectral sum: ask the plan, take the look that it names, and ask again."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._backends.costs import CPU
from ..._backends.host_memory import free_bytes
from ..._estimate import Estimate
from ..._linalg.errors import not_fixed
from ..._linalg.matrix import Subject
from ..._linalg.quadrature.resolvents import Resolvent
from ..._linalg.quadrature.shifts import Shifted
from ..._sampling.run import Run
from ..._sampling.sampler import Shortcut
from ..examination import confirmed
from . import looks
from .advice import for_definite, for_keywords
from .forecasts import RESCUE, first_probes
from .pilot import Pilot, refine, run_pilot
from .plan import plan
from .prices import Prices
from .routes.cholesky import by_factor
from .routes.eigenvalues import by_eigenvalues
from .routes.sampling import by_sampling
from .setups import pose
from .steps import Action, Question, Request, Setup, Step

_MEMORY_SHARE = 0.8  # of what is free, since sizes are estimates and other processes grow
_LOOKS = Action.REORDER, Action.FILL, Action.SPLIT, Action.PILOT, Action.DEFLATE, Action.COLOUR


def spectral_sum(run: Run, subject: Subject, question: Question) -> Estimate:
    course = Course(run, subject, question)
    return course.finish(course.decide())


class Course:
    """One sum's looks and pilots, and then its route."""

    def __init__(self, run: Run, subject: Subject, question: Question) -> None:
        operator, settings = subject.operator, run.settings
        columns = operator.probe_columns(settings.probes(operator.n).stream)
        # With samples named, every backend must do the same.
        costs = CPU if settings.samples else operator.backend.costs
        free = operator.backend.free_bytes()
        memories = _MEMORY_SHARE * free_bytes(), _MEMORY_SHARE * free if free < math.inf else None
        self.run, self.subject = run, subject
        self.request = Request(question, settings, columns, costs, *memories)
        self.findings = looks.at_a_glance(subject, self.request)
        self.pilots: dict[Setup, Pilot] = {}
        self._under_way: dict[Setup, Iterator[Pilot]] = {}

    def steps(self) -> Iterator[Step]:
        """Each look before it is taken, and last the route."""
        while (step := plan(self.subject.survey, self.request, self.findings)).action in _LOOKS:
            yield step
            self._look(step)
        yield step

    def decide(self) -> Step:
        *_, route = self.steps()
        return route

    def _look(self, step: Step) -> None:
        run, subject, request, setup = self.run, self.subject, self.request, step.setup
        run.progress.stage(step.action.value)
        if step.action is Action.PILOT:
            if setup not in self._under_way:
                self._under_way[setup] = self._pilot(setup)
            self.pilots[setup] = next(self._under_way[setup])
        elif step.action in (Action.DEFLATE, Action.COLOUR):
            self.pilots[setup] = self._refined(self.pilots[setup], step)
        else:
            self.findings = looks.look(step, subject, request, self.findings)
        outlooks = tuple(pilot.outlook for pilot in self.pilots.values())
        self.findings = replace(self.findings, outlooks=outlooks)

    def _pilot(self, setup: Setup) -> Iterator[Pilot]:
        posed = pose(self.subject, self.request.question, setup)
        first = first_probes(self.subject.survey, self.request.settings)
        return run_pilot(self.run, posed, setup, first)

    def _refined(self, pilot: Pilot, step: Step) -> Pilot:
        return refine(self.run, self.subject, pilot, step.action, step.colours)

    def finish(self, route: Step) -> Estimate:
        estimate = confirmed(self.run.on(self.subject.operator, here=True), self._follow(route))
        if estimate is None:
            raise not_fixed()
        return estimate

    def _follow(self, route: Step) -> Estimate:
        pilot = self.pilots[route.setup] if route.action is Action.LANCZOS else None
        self.pilots, self._under_way = {}, {}  # which frees the other pilots' blocks
        if pilot is None or pilot.trial is None:
            return self._without_lanczos(self.run, route)
        run, shortcut = self.run.on(pilot.trial.operator, pilot.outlook.drawn), None
        if fallback := route.fallback:
            shortcut = Shortcut(route.fallback_probes, lambda: self._without_lanczos(run, fallback))
        run.progress.stage(route.action.value)
        return by_sampling(run, pilot, shortcut, self.remedies())

    def remedies(self) -> list[str]:
        """Return what the caller can do if Lanczos does not converge."""
        request, survey = self.request, self.subject.survey
        integrand, auto = request.question.integrand, request.question.auto
        if isinstance(integrand, Resolvent | Shifted):
            return for_definite(survey, request.settings, auto=auto)
        in_reach = Prices(survey, request).eigenvalues().price <= RESCUE
        return integrand.remedies() + (for_keywords(request.settings, auto) if in_reach else [])

    def _without_lanczos(self, run: Run, step: Step) -> Estimate:
        run.progress.stage(step.action.value)
        # The pilots of different setups draw the same probes.
        drawn = max([run.samples, *(outlook.drawn for outlook in self.findings.outlooks)])
        return self._direct(run.on(self.subject.operator, drawn), step)

    def _direct(self, run: Run, step: Step) -> Estimate:
        route = by_eigenvalues if step.action in (Action.EIGENVALUES, Action.BLOCKS) else by_factor
        return route(run, self.subject, self.request.question, step, self.findings)
