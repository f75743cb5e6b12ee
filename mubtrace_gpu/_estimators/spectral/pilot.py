"""The pilot, whose few probes set the number of Lanczos steps and estimate the variance.

A pilot reports after every few steps, so that the plan can leave it for another route at any time.
Once it is ready, it can be refined by deflation or by colouring.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._linalg.lanczos import more_steps
from ..._linalg.matrix import Matrix
from ..._operators.base import Operator
from ..._sampling.intervals import Interval, rounding, shortfall
from ..._sampling.run import Run
from ..._sampling.settings import Settings
from ..._sampling.tally import Tally
from .configurations import Configured
from .decisions import Action, Configuration, PilotForecast, Stage
from .deflation import deflate
from .improvements import COLOUR_PILOT
from .sampler import Forms, FormsTask, LanczosSampler

_PILOT_ENTRIES = 2**26  # in the block that sets the steps, whatever memory the backend has
# The share of the tolerance that the quadrature may take. It is larger after many steps, where each
# further one is dear.
_SHARE, _LATE_SHARE, _MANY_STEPS = 0.15, 0.4, 256
# However small the noise, no error under this share of the tolerance is sought. With a fixed sample
# count the tolerance is only a scale, and the least error sought is a share of the noise besides.
_NEGLIGIBLE, _NEGLIGIBLE_IF_FIXED, _FIXED_SHARE = 0.02, 1e-5, 0.05
_ROUNDING_SHARE = 0.25  # of the interval, that single precision may take
# In single precision, the spectral bounds must clear this many times their rounding, since a
# probe's may be larger.
_CAUTION = 4
_QUANTILE = 2.2  # for forecasts: the wide one of a few samples would overstate the need


class Trial(NamedTuple):
    """A sampler with the quadratic forms and the tally of its first probes."""

    operator: Operator
    sampler: LanczosSampler
    forms: Forms
    tally: Tally
    warning: str | None = None  # why the error bound may not hold


class Pilot(NamedTuple):
    """A pilot's forecast and, once it is ready, its trial."""

    forecast: PilotForecast
    trial: Trial | None = None


def run_pilot(
    run: Run, configured: Configured, configuration: Configuration, first: int
) -> Iterator[Pilot]:
    """Yield the pilot's state as it bounds the spectrum and then iterates on `first` probes.

    The last state is either READY or NEEDS_DOUBLE.
    """
    operator, problem, bounds_problem = configured
    may_use_double = configuration.single and run.settings.precision is None
    forecast, warning = PilotForecast(configuration, Stage.BOUNDING), None
    for bounds in (
        bounds_problem.refinements(_CAUTION if may_use_double else 1) if bounds_problem else ()
    ):
        assessment = problem.integrand.assess(bounds)
        forecast, warning = replace(forecast, bounds_steps=bounds.jacobi.steps), assessment.warning
        done = assessment.settled or bounds.last
        if may_use_double and (assessment.fault or (warning and done)):
            yield Pilot(replace(forecast, stage=Stage.NEEDS_DOUBLE))
            return
        if assessment.fault:
            raise assessment.fault
        if done:
            problem = replace(problem, integrand=assessment.integrand)
            break
        yield Pilot(forecast)

    if warning:
        run.on(operator).restart_if_single()
    settings = run.settings
    sampler = LanczosSampler(settings.probes(operator.n), problem, first)
    done = False
    for trial, done in _iterate(operator, sampler, settings, warning, may_use_double):
        if not done:
            yield Pilot(forecast_of(replace(forecast, stage=Stage.ITERATING), trial, settings))
    if not done:
        yield Pilot(replace(forecast, stage=Stage.NEEDS_DOUBLE))
    elif may_use_double and _rounding_matters(trial, settings):
        yield Pilot(forecast_of(replace(forecast, stage=Stage.NEEDS_DOUBLE), trial, settings))
    else:
        yield _ready(forecast, extend(run.on(operator), trial, first), settings)


def _iterate(
    operator: Operator,
    sampler: LanczosSampler,
    settings: Settings,
    warning: str | None,
    may_use_double: bool,
) -> Iterator[tuple[Trial, bool]]:
    """Yield a trial at each checkpoint of Lanczos, and whether it is the final one.

    The iteration ends when the quadrature's error is small beside the noise and the tolerance. All
    later probes take as many steps, and each brings its own error bound into the interval. If the
    precision may be doubled and must be, no final trial is yielded. That is checked here because
    the spectral bounds may be those of a scaled matrix.
    """
    probes, integrand = sampler.probes, sampler.problem.integrand
    count = min(sampler.first, max(_PILOT_ENTRIES // (operator.n * sampler.columns(operator)), 2))
    lanczos, steps = sampler.lanczos_batches(operator, count), integrand.fewest_steps
    negligible = _NEGLIGIBLE_IF_FIXED if settings.samples else _NEGLIGIBLE
    while True:
        T = lanczos.advance(steps)
        if may_use_double and not integrand.bears_rounding(T):
            return
        forms = Forms.of(T, integrand)
        fitted, tally = replace(sampler, steps=steps).fit(forms, count, operator)
        error, rounding_bound = (
            probes.fold(part, count).mean(axis=0) for part in (forms.truncation, forms.rounding)
        )
        value = sampler.offset + tally.sum(rounding(operator)) / count
        # A noisy value may overstate the truth, and with it the tolerance.
        least = np.maximum(abs(value) - 2 * tally.deviation / math.sqrt(count), abs(value) / 10)
        tolerance = sampler.tolerance(least, settings)
        noise = tally.deviation / math.sqrt(settings.samples or sampler.first)
        goal = (_SHARE if steps < _MANY_STEPS else _LATE_SHARE) * tolerance
        if steps < integrand.cheap_steps:
            goal = np.minimum(
                goal, np.maximum(integrand.error_ratio * noise, negligible * tolerance)
            )
        if settings.samples:
            goal = np.maximum(goal, _FIXED_SHARE * noise)
        # The worst case for long rows is no reason to stop early.
        goal = np.maximum(goal, rounding_bound * (T.resolution / (T.backward_error + 1e-300)).max())
        if steps >= integrand.most_steps or np.all(error <= goal):
            break
        yield Trial(operator, fitted, forms, tally), False
        steps = min(more_steps(steps), integrand.most_steps)

    del lanczos
    if probes.stream.kind != "unit" and count >= 8:
        # Where this many columns all ended early, later ones will too.
        ends = int((T.beta != 0).sum(axis=0).max()) + 1
        fitted = replace(fitted, steps=max(min(steps, ends + 1), 4))
    if settings.samples and np.any(error > np.maximum(tolerance, 2 * noise) + rounding_bound):
        warning = warning or (
            f"the quadrature has not converged in {steps} Lanczos steps, and its error fills the "
            "interval"
        )
    yield Trial(operator, fitted, forms, tally, warning), True


def _interval(trial: Trial, settings: Settings) -> tuple[Interval, Any]:
    """Return the trial's confidence interval, and the tolerance at its value."""
    interval = trial.sampler.interval(trial.tally, trial.operator, settings.confidence)
    return interval, trial.sampler.tolerance(interval.value, settings)


def _rounding_matters(trial: Trial, settings: Settings) -> bool:
    """Return whether rounding takes too large a share of the width that the interval may have."""
    (interval, width), tally = _interval(trial, settings), trial.tally
    if settings.samples:
        width = 2 * tally.deviation / math.sqrt(settings.samples)
    truncation = trial.sampler.probes.fold(trial.forms.truncation, tally.count).mean(axis=0)
    return bool(np.any(interval.bias_bound - truncation > _ROUNDING_SHARE * width))


def forecast_of(
    forecast: PilotForecast, trial: Trial, settings: Settings, earlier: int = 0
) -> PilotForecast:
    """Return the forecast with the trial's steps, spread and predicted number of probes.

    `earlier` is the number of probes that were drawn before this trial.
    """
    (interval, tolerance), count = _interval(trial, settings), trial.tally.count
    bias_bound = interval.bias_bound if forecast.stage is Stage.READY else 0
    optimistic = Interval(
        interval.value, 0, np.minimum(interval.noise, _QUANTILE * interval.stderr), bias_bound
    )
    if settings.samples:
        needed: float = settings.samples - earlier
    elif trial.warning or np.any(bias_bound > tolerance):
        needed = math.inf
    else:  # with a finite bound, to tell this from the case above
        needed = min(count * shortfall(optimistic, tolerance), 1e30)
    return replace(
        forecast,
        steps=trial.sampler.steps,
        count=count,
        drawn=earlier + count,
        needed=needed,
        peak=float(_relative_deviations(trial).max()),
        classes=trial.sampler.classes,
    )


def _relative_deviations(trial: Trial) -> Any:
    """Return, for each output, one sample's standard deviation as a share of the sum."""
    tally = trial.tally
    size = np.abs(trial.sampler.offset + tally.sum(0) / tally.count)
    with np.errstate(over="ignore"):
        return np.ravel(tally.deviation / np.maximum(size, 1e-300))


def _ready(forecast: PilotForecast, trial: Trial, settings: Settings, earlier: int = 0) -> Pilot:
    return Pilot(forecast_of(replace(forecast, stage=Stage.READY), trial, settings, earlier), trial)


def extend(run: Run, trial: Trial, stop: int) -> Trial:
    """Return the trial with probes up to `stop`, and the control variates fitted to them all."""
    if stop <= trial.tally.count:
        return trial
    return _fitted(run, trial, trial.sampler, [trial.forms], trial.tally.count, stop)


def _fitted(
    run: Run, trial: Trial, sampler: LanczosSampler, pieces: list[Forms], start: int, stop: int
) -> Trial:
    """Return the sampler's trial, fitted to `pieces` and the probes from `start` to `stop`."""
    run.progress.expect(stop - start)
    forms = Forms.joined([*pieces, *run.evaluate(FormsTask(sampler), start, stop)])
    run.drew(sampler.probes, stop - start)
    sampler, tally = sampler.fit(forms, stop, trial.operator)
    return trial._replace(sampler=sampler, forms=forms, tally=tally)


def refine(run: Run, matrix: Matrix, pilot: Pilot, action: Action, colours: int) -> Pilot:
    """Return a pilot with deflation or colouring, on new probes.

    If deflation is of no use, the pilot keeps its trial, and records that deflation was tried.
    """
    forecast, trial = replace(pilot.forecast, tried=pilot.forecast.tried | {action}), pilot.trial
    assert trial is not None
    sampler: LanczosSampler | None
    if action is Action.COLOUR:
        sampler = trial.sampler.variant(
            2, colours=matrix.sparse.colours(colours), first=COLOUR_PILOT
        )
    else:
        sampler = deflate(
            trial.operator, trial.sampler, trial.tally, int(_relative_deviations(trial).argmax())
        )
    return restarted(run, forecast, trial, sampler)


def restarted(
    run: Run, forecast: PilotForecast, trial: Trial, sampler: LanczosSampler | None
) -> Pilot:
    """Return a pilot on the first probes of `sampler`, or on the old trial if that is None."""
    if sampler is None:
        return Pilot(forecast, trial)
    settings = run.settings
    count = min(sampler.first, (settings.samples or settings.max_samples) - forecast.drawn)
    trial = _fitted(run.on(trial.operator), trial, sampler, [], 0, count)
    return _ready(forecast, trial, settings, forecast.drawn)
