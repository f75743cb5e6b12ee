"""The course of every spectral sum: ask the plan, take the look that it names, and ask again."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._backends.costs import CPU
from ..._backends.host_memory import free_bytes
from ..._estimate import Estimate
from ..examination import confirmed
from ..run import Run
from ..sampler import Shortcut
from . import looks
from .forecasts import first_probes
from .pilot import Pilot, refine, run_pilot
from .plan import plan
from .refusals import not_fixed
from .routes.cholesky import by_factor
from .routes.eigenvalues import by_eigenvalues
from .routes.sampling import by_sampling
from .setups import pose
from .steps import Action, Findings, Question, Request, Setup, Step
from .survey import Subject

_MEMORY_SHARE = 0.8  # of what is free, since sizes are estimates and other processes grow


def spectral_sum(run: Run, subject: Subject, question: Question) -> Estimate:
    estimate = confirmed(run.on(subject.operator, here=True), _follow_plan(run, subject, question))
    if estimate is None:
        raise not_fixed()
    return estimate


def _follow_plan(run: Run, subject: Subject, question: Question) -> Estimate:
    operator, settings = subject.operator, run.settings
    columns = operator.probe_columns(settings.probes(operator.n).stream)
    # With samples named, every backend must do the same.
    costs = CPU if settings.samples else operator.backend.costs
    free = operator.backend.free_bytes()
    memories = _MEMORY_SHARE * free_bytes(), _MEMORY_SHARE * free if free < math.inf else None
    request = Request(question, settings, columns, costs, *memories)

    step, findings, pilot = _decide(run, subject, request)
    if pilot is None or pilot.trial is None:
        return _without_lanczos(run, subject, question, step, findings)
    run, shortcut = run.on(pilot.trial.operator, pilot.outlook.drawn), None
    if fallback := step.fallback:
        shortcut = Shortcut(
            step.fallback_probes,
            lambda: _without_lanczos(run, subject, question, fallback, findings),
        )
    return by_sampling(run, pilot, shortcut)


def _decide(run: Run, subject: Subject, request: Request) -> tuple[Step, Findings, Pilot | None]:
    """The route, and its pilot if it has one. The blocks of all other pilots are freed."""
    findings = looks.at_a_glance(subject, request)
    under_way: dict[Setup, Iterator[Pilot]] = {}
    pilots: dict[Setup, Pilot] = {}
    while True:
        step = plan(subject.survey, request, findings)
        run.progress.stage(step.action.value)
        action, setup = step.action, step.setup
        if action in (Action.REORDER, Action.FILL, Action.SPLIT):
            findings = looks.look(step, subject, request, findings)
            continue
        if action is Action.PILOT:
            if setup not in under_way:
                posed = pose(subject, request.question, setup)
                first = first_probes(subject.survey, request.settings)
                under_way[setup] = run_pilot(run, posed, setup, first)
            pilots[setup] = next(under_way[setup])
        elif action in (Action.DEFLATE, Action.COLOUR):
            pilots[setup] = refine(run, subject, pilots[setup], action, step.colours)
        else:
            return step, findings, pilots[setup] if action is Action.LANCZOS else None
        findings = replace(findings, outlooks=tuple(pilot.outlook for pilot in pilots.values()))


def _without_lanczos(
    run: Run, subject: Subject, question: Question, step: Step, findings: Findings
) -> Estimate:
    run.progress.stage(step.action.value)
    # The pilots of different setups draw the same probes.
    drawn = max([run.samples, *(outlook.drawn for outlook in findings.outlooks)])
    run = run.on(subject.operator, drawn)
    route = by_eigenvalues if step.action in (Action.EIGENVALUES, Action.BLOCKS) else by_factor
    return route(run, subject, question, step, findings)
