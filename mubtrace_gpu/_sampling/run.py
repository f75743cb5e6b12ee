"""The sampling loop, and the account of one call's work.

An adaptive run looks at its interval after the sampler's first probes, and then where the tolerance
is predicted to be met. These checkpoints depend on the samples alone.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.costs import CPU, Costs
from .._backends.interface import Array, Backend
from .._backends.reductions import every, some
from .._backends.resources import Resources
from .._backends.rounding import EPS
from .._estimate import ConvergenceWarning, Estimate, History, frozen
from .._linalg.batches import Result, multiply_here
from .._linalg.errors import require_finite
from .._operators.base import Operator
from .._operators.checks import PrecisionError
from .._operators.opaque import OpaqueOperator
from .._probes import Probes
from .._warn import warn
from .intervals import Interval, forecast_shortfall, rounding_advice, shortfall, tolerance_at
from .outlook import Outlook
from .progress import Progress
from .sampler import Sampler, Shortcut
from .settings import Settings
from .tally import Tally
from .tasks import Evaluator, Task, evaluate_here

# An exact method's bound on its own rounding is a worst case, often a hundred times the real error.
# These are shares of the sum of the terms' sizes. A bound up to the first meets any tolerance, and
# with a bound up to the second the answer is called exact.
ALWAYS_ENOUGH, _STILL_EXACT = 1e-8, 1e-5
_NEGLIGIBLE = 1e-12  # a bound under this share of the value is left out of the interval
# With fewer samples, the next checkpoint's quantile is much smaller than this one's, so that this
# interval overstates the need. On a 100³ grid the Kirchhoff index then draws 16 probes, and not 24.
_FEW_SAMPLES = 16
_EXACT_ADVICE = "that is what the rounding of an exact method may come to, for this matrix"


class Run:
    """One call of an estimator. Every decision depends on counted work alone, never on batches."""

    def __init__(
        self,
        operator: Operator,
        settings: Settings,
        evaluator: Evaluator = evaluate_here,
        multiplier: Callable[[Operator, Array, int], Array] = multiply_here,
    ) -> None:
        self.operator, self.settings = operator, settings
        self.samples, self.random_bits = 0, 0.0
        self._evaluator, self._multiplier = evaluator, multiplier
        self._last_backend: Backend | None = None
        # This says whether the call can start again in double precision.
        self.takes_double: Callable[[], bool] = lambda: False
        remote = evaluator is not evaluate_here
        self.progress = Progress(settings.progress, operator, settings, remote=remote)

    def close(self) -> None:
        self.progress.close()

    def on(self, operator: Operator, drawn: int = 0, *, here: bool = False) -> Run:
        """Return a copy of this run for another form of its matrix, with `drawn` probes counted.

        `here` keeps its work off the cluster.
        """
        run = copy.copy(self)
        if here:
            run._evaluator, run._multiplier = evaluate_here, multiply_here
        run.operator, run.samples = operator, drawn
        run.random_bits = drawn and drawn * self.settings.probes(operator.n).bits
        return run

    def ending_on(self, backend: Backend) -> Run:
        """Return a copy of this run for an answer from this backend, which it then names."""
        run = copy.copy(self)
        run._last_backend = backend
        return run

    @property
    def costs(self) -> Costs:
        """Return the table of unit costs that this run's methods are quoted with.

        With a fixed sample count it is the CPU's, so that all backends choose alike.
        """
        return CPU if self.settings.samples else self.operator.backend.costs

    def resources(self) -> Resources:
        """Return the unit costs with the memory that is free now."""
        resources = Resources.of(self.operator.backend, self.costs)
        return resources._replace(repeatable=bool(self.settings.samples))

    @property
    def probe_columns(self) -> int:
        """Return the number of real columns that one of this run's probes takes."""
        return self.operator.probe_columns(self.settings.probes(self.operator.n).stream)

    def evaluate(self, task: Task[Result], start: int, stop: int) -> Iterator[Result]:
        """Yield the task's results for probes `start` to `stop`, a batch at a time."""
        return self._evaluator(self.operator, task, start, stop)

    def multiply(self, X: Array, power: int) -> Array:
        """Return A^power·X, computed in this process or on the run's cluster."""
        return self._multiplier(self.operator, X, power)

    def drew(self, probes: Probes, count: int) -> None:
        """Count probes that were evaluated. The columns of the identity are not samples."""
        if probes.stream.kind != "sweep":
            self.samples += count
            self.random_bits += count * probes.bits
        self.progress.advance(count)

    def expect(
        self, sampler: Sampler, probes: float, *, at_least: bool = False, sure: float = math.inf
    ) -> None:
        """Say that so many of the sampler's probes are ahead, as in `Progress.expect`."""
        each, width = sampler.matvecs(self.operator), probes * sampler.columns(self.operator)
        self.progress.expect(
            probes, each=each, width=width, cause=sampler.effort, at_least=at_least, sure=sure
        )

    def outlook(self, sampler: Sampler, interval: Interval, count: int) -> Outlook:
        """Return what the sampler's interval, of `count` samples, says of the work ahead."""
        return sampler.outlook(interval, count, self.operator)

    def tallies(self, sampler: Sampler, stop: int, tally: Tally | None = None) -> Iterator[Tally]:
        """Extend a tally to `stop` probes, yielding it after each batch."""
        for batch in self.evaluate(sampler, tally.count if tally else 0, stop):
            self.drew(sampler.probes, batch.count)
            with np.errstate(over="ignore", invalid="ignore"):
                tally = tally + batch if tally else batch
            yield tally

    def tally(self, sampler: Sampler, stop: int, *, pilot: bool = False) -> Tally:
        """Return the tally of the sampler's first `stop` probes. More will follow a `pilot`."""
        self.expect(sampler, stop, at_least=pilot)
        for tally in self.tallies(sampler, stop):  # noqa: B007
            pass
        return tally

    def sample(
        self, sampler: Sampler, shortcut: Shortcut | None = None, pilot: Tally | None = None
    ) -> Estimate:
        """Sample until the tolerance or the sample limit is reached, and return the Estimate.

        Sampling continues from `pilot`, a tally of the same sampler, and gives way to `shortcut` if
        that is less work. Probes that this run drew for other purposes count against the limit.
        """
        settings, tally = self.settings, pilot
        adaptive = settings.samples is None
        count = pilot.count if pilot else 0
        limit = max(settings.most_probes - self.samples + count, 1)
        needed: float = max(sampler.first, count) if adaptive else limit
        trajectory: list[tuple[int, Any, Any]] = []
        interval, may_warn, forecast = None, adaptive, needed
        while True:
            # The next checkpoint is where the tolerance should be met, unless that is far ahead.
            stop = min(needed, sampler.growth * count) if adaptive and count else needed
            ahead = min(max(forecast, stop), limit) - count
            if adaptive and shortcut and shortcut.beats(ahead):
                return shortcut.finish()
            misses = may_warn and interval and self._will_miss(sampler, interval, count, limit)
            whole, sure = ahead + self.sweep_ahead(), min(stop, limit) - count
            if misses:
                may_warn = False
                self.progress.missing(count)
            self.expect(sampler, whole, at_least=adaptive and not interval, sure=sure)
            stop = min(sampler.stride * math.ceil(stop / sampler.stride), limit)
            for tally in self.tallies(sampler, stop, tally):  # noqa: B020
                next_record = trajectory[-1][0] * 1.2 if trajectory else 0
                if tally.head is not None and tally.count > max(len(tally.head), next_record):
                    current = sampler.interval(tally, self.operator, settings.confidence)
                    trajectory.append((tally.count, current.value, current.half_width))
            assert tally is not None
            count = tally.count
            interval = sampler.interval(tally, self.operator, settings.confidence)
            tolerance = sampler.tolerance(interval.value, settings)
            factor = shortfall(interval, tolerance) if adaptive else 0
            self.progress.offer(self.outlook(sampler, interval, count))
            needed = max(count * factor, count + 1)
            forecast = count * forecast_shortfall(interval, tolerance) if factor else 0
            if count < _FEW_SAMPLES:
                needed = min(needed, max(forecast, 2 * count))
            # If the bias bound alone exceeds the tolerance, sampling helps only down to that bound.
            bias_limited = some(
                (interval.bias_bound > tolerance) & (interval.noise <= interval.bias_bound)
            )
            if bias_limited and not (adaptive and interval.warning):
                self.restart_if_single()
            if factor and bias_limited and not interval.warning:
                if shortcut and shortcut.beats(limit - count):
                    return shortcut.finish()
                advice = f"more samples would not help; {self.bias_advice(sampler)}"
            elif not factor or count >= limit:
                advice = cap_advice(settings)
            else:
                continue
            to_host = self.operator.backend.to_host
            interval = interval.mapped(to_host)
            failure = missed(interval, to_host(tolerance), advice) if factor else None
            history = History(
                count, tally.head, trajectory, sampler.offset, sampler.skewness, interval.bias_bound
            )
            return self.sampled(sampler, interval, failure, history)

    def sweep_ahead(self) -> float:
        """Return the work, in probes, of the unit vectors that will follow the sampling."""
        return 0.0

    def restart_if_single(self) -> None:
        """Have the call start again in double precision, if it is in single and can."""
        if self.operator.precision == np.float32 and self.takes_double():
            self.operator.meter.single = True
            raise PrecisionError("single precision cannot meet the tolerance")

    def bias_advice(self, sampler: Sampler) -> str:
        """Return why a sampler's bias bound exceeds the tolerance, and what can be done."""
        single = self.operator.precision == np.float32
        if single and sampler.bias_advice:
            return f"{sampler.bias_advice}, or compute in double precision"
        return sampler.bias_advice or rounding_advice(self.operator)

    def _will_miss(self, sampler: Sampler, interval: Interval, count: int, limit: int) -> bool:
        """Return whether even an optimistic forecast exceeds a `limit` that is still far ahead."""
        from scipy.special import ndtri

        settings = self.settings
        if interval.warning or 4 * count > limit:
            return False
        # Assume a spread three standard errors lower, and the largest value in the interval.
        stderr = interval.stderr * max(1 - 3 / math.sqrt(count), 0) * math.sqrt(count / limit)
        noise = ndtri((1 + settings.confidence) / 2) * stderr
        tolerance = sampler.tolerance(abs(interval.value) + interval.half_width, settings)
        return not every(noise <= tolerance)

    def warn(self, failure: str) -> None:
        warn(failure, ConvergenceWarning)

    def unconverged(self, estimate: Estimate, warning: str | None) -> Estimate:
        """Return the estimate as it is, or if there is a warning, issue that and mark it so."""
        if not warning:
            return estimate
        self.warn(warning)
        return replace(estimate, converged=False)

    def exact(
        self,
        value: Any,
        error: Any = 0.0,
        *,
        size: Any = 0.0,
        name: str = "exact",
        tolerance: Callable[[Any, Settings], Any] = tolerance_at,
    ) -> Estimate:
        """Return the Estimate of an answer that needed no sampling and is within `error`.

        `size` is the sum of its terms' sizes. Where rounding matters, the interval shows it, and
        where it matters much the method is `name` and not "exact".
        """
        if not isinstance(value, int):
            value = require_finite(value)
        if some(error != 0):
            size = np.maximum(size, abs(value))
            error = np.where(error <= _NEGLIGIBLE * abs(value), 0, error)
        to_host = self.operator.backend.to_host
        value = to_host(value)
        zero = frozen(np.zeros(np.shape(value)), copy=False)
        if not some(error != 0):
            return self.conclude(value, zero, (value, value), "exact")
        error, size = to_host(error), to_host(size)
        interval, failure = Interval(value, zero, 0, error), None
        allowed = np.maximum(tolerance(value, self.settings), ALWAYS_ENOUGH * size)
        if not self.settings.samples and np.any(error > allowed):
            operator = self.operator  # stored entries were worked in double, whatever its precision
            single = isinstance(operator, OpaqueOperator) and operator.eps > EPS
            coarse = name == "sweep" and (operator.measured_error or single)
            advice = rounding_advice(operator) if coarse else _EXACT_ADVICE
            failure = missed(interval, allowed, advice)
        exact = not failure and np.all(error <= _STILL_EXACT * size)
        return self.report(interval, "exact" if exact else name, failure)

    def sampled(
        self, sampler: Sampler, interval: Interval, failure: str | None = None, history: Any = None
    ) -> Estimate:
        """Return the Estimate of an interval that comes from this sampler alone."""
        estimate = self.report(interval, sampler.method, failure, history)
        return replace(estimate, _plain_mean=sampler.plain_mean, _sketched=sampler.sketched)

    def report(
        self, interval: Interval, method: str, failure: str | None = None, history: Any = None
    ) -> Estimate:
        """Return the interval's Estimate, and warn if the run failed or there is no interval."""
        failure = f"no interval can be given: {interval.warning}" if interval.warning else failure
        value, half = require_finite(interval.value), interval.half_width
        if np.iscomplexobj(value):
            half = np.stack([half, half], axis=-1).view(np.complex128)[..., 0]
        bounds = value - half, value + half
        return self.conclude(value, interval.stderr, bounds, method, failure, history)

    def conclude(
        self,
        value: Any,
        stderr: Any,
        bounds: Any,
        method: str,
        failure: str | None = None,
        history: Any = None,
    ) -> Estimate:
        """Return the Estimate with the account of this run's work, and warn of any `failure`."""
        self.progress.finish()
        if failure:
            self.warn(failure)
        remote = sorted(self.operator.meter.remote_backends)
        backend = self._last_backend or self.operator.home
        return Estimate(
            value=_host_value(value),
            stderr=_host_value(stderr),
            interval=(_host_value(bounds[0]), _host_value(bounds[1])),
            confidence=self.settings.confidence,
            converged=not failure,
            samples=self.samples,
            matvecs=self.operator.meter.matvecs,
            random_bits=math.ceil(self.random_bits),
            seed=self.settings.seed,
            method=method,
            backend="+".join(remote or [backend.name, *backend.helpers]),
            _history=history,
        )


def missed(interval: Interval, tolerance: Any, advice: str) -> str:
    """Return the message for a missed tolerance, which quotes the entry that misses by most."""
    half, tolerance = map(np.ravel, np.broadcast_arrays(interval.half_width, tolerance))
    worst = np.argmax(half - tolerance)
    return (
        f"the interval is ±{half[worst]:.3g}, above the tolerance {tolerance[worst]:.3g}: {advice}"
    )


def cap_advice(settings: Settings) -> str:
    """Return the advice for a run that has reached `max_samples`."""
    return (
        f"max_samples={settings.max_samples} was reached; raise it, loosen rtol, or give an atol "
        "if the value may be zero"
    )


def _host_value(value: Any) -> Any:
    """Return a Python number, or a read-only host array, for an Estimate to hold."""
    if isinstance(value, int):
        return value
    array = frozen(value)
    return array if array.ndim else array.item()
