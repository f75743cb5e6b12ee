"""The pilot of a quadrature, whose few probes set the Lanczos steps and estimate the variance.

It first bounds the spectrum, if the integrand needs that. It then takes steps until the
quadrature's error meets `Integrand.goal`. A pilot in single precision starts again in double if it
cannot tell the matrix from a singular one, or if rounding would take much of the interval.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._linalg.lanczos import more_steps, steps_to_go
from ..._linalg.quadrature.integrands import Accuracy
from ..._operators.base import Operator
from ..._sampling.intervals import Interval, forecast_shortfall
from ..._sampling.run import Run
from ..._sampling.settings import Settings
from ..._sampling.tally import Tally
from .configurations import Configured
from .forecasts import Forecast, SamplingCosts, Stage
from .sampler import Forms, FormsTask, LanczosSampler

_PILOT_ENTRIES = 2**26  # in the block that sets the steps, whatever memory the backend has
_ROUNDING_SHARE = 0.25  # of the interval, that single precision may take
# In single precision, the spectral bounds must clear this many times their rounding, since a
# probe's may be larger.
_CAUTION = 4


class PilotSample(NamedTuple):
    """The quadratic forms and the tally of a sampler's first probes, with that sampler."""

    operator: Operator
    sampler: LanczosSampler
    forms: Forms
    tally: Tally
    warning: str | None = None  # why the error bound may not hold


class Pilot(NamedTuple):
    """A pilot's forecast and, once it is ready, its sample."""

    forecast: Forecast
    pilot_sample: PilotSample | None = None


class NeedsDoubleError(Exception):
    """Single precision cannot settle the question, so the pilot must start again in double."""


def run_pilot(run: Run, configured: Configured, costs: SamplingCosts) -> Iterator[Pilot]:
    """Yield the pilot's state as it bounds the spectrum, as it iterates, and when it is ready."""
    (operator, problem, bounds_problem), settings = configured, run.settings
    may_use_double = costs.configuration.single and settings.precision is None
    forecast, warning = Forecast(), None
    caution = _CAUTION if may_use_double else 1
    for bounds in bounds_problem.refinements(caution) if bounds_problem else ():
        assessment = problem.integrand.assess(bounds)
        forecast, warning = replace(forecast, bounds_steps=bounds.jacobi.steps), assessment.warning
        done = assessment.settled or bounds.last
        if may_use_double and (assessment.fault or (warning and done)):
            raise NeedsDoubleError
        if assessment.fault:
            raise assessment.fault
        if done:
            problem = replace(problem, integrand=assessment.integrand)
            break
        yield Pilot(replace(forecast, steps_ahead=assessment.steps_ahead))

    if warning:
        run.on(operator).restart_if_single()
    sampler = LanczosSampler(settings.probes(operator.n), problem, costs.pilot_probes)
    for pilot_sample, ahead in _iterate(operator, sampler, settings, warning, may_use_double):
        if ahead != 0:
            iterating = replace(forecast, stage=Stage.ITERATING, steps_ahead=ahead)
            yield Pilot(forecast_of(iterating, pilot_sample, settings))
    if may_use_double and _rounding_matters(pilot_sample, settings):
        raise NeedsDoubleError
    yield ready(forecast, extend(run.on(operator), pilot_sample, costs.pilot_probes), settings)


def _iterate(
    operator: Operator,
    sampler: LanczosSampler,
    settings: Settings,
    warning: str | None,
    may_use_double: bool,
) -> Iterator[tuple[PilotSample, float | None]]:
    """Yield a pilot sample at each checkpoint, with the steps ahead: None if unknown, 0 if done.

    The iteration ends when the quadrature's error is small beside the noise and the tolerance. All
    later probes take as many steps, and each brings its own error bound into the interval. Whether
    single precision will do is checked again here, as the spectral bounds may be a scaled matrix's.
    """
    integrand = sampler.problem.integrand
    count = min(sampler.first, max(_PILOT_ENTRIES // (operator.n * sampler.columns(operator)), 2))
    lanczos, steps = sampler.lanczos_batches(operator, count), integrand.fewest_steps
    probes, earlier = settings.samples or sampler.first, None
    while True:
        T = lanczos.advance(steps)
        if may_use_double and not integrand.bears_rounding(T):
            raise NeedsDoubleError
        forms = sampler.forms_of(T)
        fitted, tally = replace(sampler, steps=steps).fit(forms, count, operator)
        value, deviation, error, rounding_bound = sampler.summary(forms, tally, operator)
        tolerance = sampler.tolerance(least_size(value, deviation, count), settings)
        noise, columns = deviation / math.sqrt(probes), probes * sampler.columns(operator)
        accuracy = Accuracy(value, tolerance, noise, columns, fixed=bool(settings.samples))
        goal = integrand.goal(accuracy, steps)
        # The worst case for long rows is no reason to stop early.
        goal = np.maximum(goal, rounding_bound * (T.resolution / (T.backward_error + 1e-300)).max())
        if steps >= integrand.most_steps or np.all(error <= goal):
            break
        with np.errstate(all="ignore"):
            excess = float(np.max(np.where(error <= goal, 1, error / goal)))
        ahead, earlier = earlier and steps_to_go(earlier, (steps, excess)), (steps, excess)
        following = min(more_steps(steps), integrand.most_steps)
        if known := integrand.steps_to_go(T, excess):  # so that no step need be in vain
            ahead, following = known, min(following, steps + known)
        yield PilotSample(operator, fitted, forms, tally), ahead
        steps = following

    del lanczos  # whose blocks would otherwise stay while the pilot is extended
    if settings.samples and np.any(error > np.maximum(tolerance, 2 * noise) + rounding_bound):
        warning = warning or (
            f"the quadrature has not converged in {steps} Lanczos steps, and its error fills the "
            "interval"
        )
    yield PilotSample(operator, fitted, forms, tally, warning), 0


def least_size(value: Any, deviation: Any, count: int) -> Any:
    """Return a low estimate of a sum's size, since a noisy mean may overstate the tolerance."""
    return np.maximum(abs(value) - 2 * deviation / math.sqrt(count), abs(value) / 10)


def _interval(pilot_sample: PilotSample, settings: Settings) -> tuple[Interval, Any]:
    """Return the pilot sample's confidence interval, and the tolerance at its value."""
    interval = pilot_sample.sampler.interval(
        pilot_sample.tally, pilot_sample.operator, settings.confidence
    )
    return interval, pilot_sample.sampler.tolerance(interval.value, settings)


def _rounding_matters(pilot_sample: PilotSample, settings: Settings) -> bool:
    """Return whether rounding takes too large a share of the width that the interval may have."""
    operator, sampler, forms, tally, _ = pilot_sample
    interval, width = _interval(pilot_sample, settings)
    _, deviation, truncation, _ = sampler.summary(forms, tally, operator)
    if settings.samples and not sampler.problem.integrand.has_noiseless_outputs:
        width = 2 * deviation / math.sqrt(settings.samples)
    return bool(np.any(interval.bias_bound - truncation > _ROUNDING_SHARE * width))


def forecast_of(
    forecast: Forecast, pilot_sample: PilotSample, settings: Settings, earlier: int = 0
) -> Forecast:
    """Return the forecast with the pilot sample's steps, variation and predicted number of probes.

    `earlier` is the number of probes that were drawn before this pilot sample.
    """
    (interval, tolerance), count = _interval(pilot_sample, settings), pilot_sample.tally.count
    bias_bound = interval.bias_bound if forecast.stage is Stage.READY else 0
    if pilot_sample.warning or (not settings.samples and np.any(bias_bound > tolerance)):
        needed = math.inf
    elif settings.samples:
        needed = settings.samples - earlier
    else:  # the cap keeps this finite, since infinity means that no count would do
        factor = forecast_shortfall(replace(interval, bias_bound=bias_bound), tolerance)
        needed = min(count * factor, 1e30)
    return replace(
        forecast,
        steps=pilot_sample.sampler.steps,
        count=count,
        drawn=earlier + count,
        needed=needed,
        variation=float(relative_deviations(pilot_sample).max()),
        classes=pilot_sample.sampler.classes,
    )


def relative_deviations(pilot_sample: PilotSample) -> Any:
    """Return, for each output, one sample's standard deviation as a share of the sum."""
    tally = pilot_sample.tally
    size = np.abs(pilot_sample.sampler.offset + tally.sum(0) / tally.count)
    with np.errstate(over="ignore"):
        return np.ravel(tally.deviation / np.maximum(size, 1e-300))


def ready(
    forecast: Forecast, pilot_sample: PilotSample, settings: Settings, earlier: int = 0
) -> Pilot:
    """Return the pilot that has ended with this pilot sample."""
    return Pilot(
        forecast_of(replace(forecast, stage=Stage.READY), pilot_sample, settings, earlier),
        pilot_sample,
    )


def extend(run: Run, pilot_sample: PilotSample, stop: int) -> PilotSample:
    """Return the pilot sample extended to probe `stop`, with its control variates refitted."""
    _, sampler, forms, tally, _ = pilot_sample
    if stop <= tally.count:
        return pilot_sample
    return _fitted(run, pilot_sample, sampler, [forms], tally.count, stop)


def _fitted(
    run: Run,
    pilot_sample: PilotSample,
    sampler: LanczosSampler,
    pieces: list[Forms],
    start: int,
    stop: int,
) -> PilotSample:
    """Return the sampler's pilot sample, fitted to `pieces` and probes `start` to `stop`."""
    samples = run.settings.samples
    run.expect(sampler, max(stop, samples or 0) - start, at_least=not samples)
    forms = Forms.joined([*pieces, *run.evaluate(FormsTask(sampler), start, stop)])
    run.drew(sampler.probes, stop - start)
    sampler, tally = sampler.fit(forms, stop, pilot_sample.operator)
    return pilot_sample._replace(sampler=sampler, forms=forms, tally=tally)


def restarted(
    run: Run, forecast: Forecast, pilot_sample: PilotSample, sampler: LanczosSampler
) -> Pilot:
    """Return a ready pilot on the first probes of a refined sampler."""
    count = min(sampler.first, run.settings.most_probes - forecast.drawn)
    pilot_sample = _fitted(run.on(pilot_sample.operator), pilot_sample, sampler, [], 0, count)
    return ready(forecast, pilot_sample, run.settings, forecast.drawn)
