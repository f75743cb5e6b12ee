"""From samples to an interval, and from an interval to the decision to stop.

The half-width is the standard error times `quantile`, plus a bound on the bias: the error that more
samples cannot reduce, such as rounding. No sample is rejected as an outlier, which would bias the
mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.reductions import every, some
from .._backends.rounding import SUM_ERROR, sum_error
from .._operators.base import Operator
from .._operators.opaque import OpaqueOperator
from .._plurals import counted
from .._probes import Probes
from .settings import Settings
from .tally import Tally

FORECAST_QUANTILE = 2.2  # Student's quantile for a pilot's few samples would overstate the need


@dataclass(frozen=True)
class Interval:
    """The confidence interval value ± (noise + bias_bound).

    `noise` is the sampling error at the chosen confidence. More samples shrink it, but they do not
    shrink the bias bound.
    """

    value: Any
    stderr: Any
    noise: Any
    bias_bound: Any
    warning: str | None = None  # why the samples support no interval, if they do not

    @property
    def half_width(self) -> Any:
        """Return noise + bias_bound, or infinity if the samples support no interval."""
        return (self.noise + self.bias_bound) + (math.inf if self.warning else 0)

    def mapped(self, change: Callable[[Any], Any]) -> Interval:
        """Return the interval with `change` applied to its value and to each of its errors."""
        value, stderr, noise = map(change, (self.value, self.stderr, self.noise))
        return Interval(value, stderr, noise, change(self.bias_bound), self.warning)


def quantile(count: Any, confidence: float, skewness: Any) -> Any:
    """Return how many standard errors an interval needs on each side of a mean of skewed samples.

    It is Student's quantile, widened by the skewness term of the t statistic's Edgeworth expansion
    (Hall, 1992). Without that term, 32 samples of a rank-one matrix cover 91 to 93%, not 95%.
    """
    from scipy.special import ndtri, stdtrit

    level = (1 + confidence) / 2
    z = ndtri(level)
    return stdtrit(count - 1, level) * (1 + skewness**2 * max(z**4 + 2 * z**2 - 3, 0) / 18 / count)


def rounding(operator: Operator, products: int = 0) -> float:
    """Return a relative bound on the rounding of a sample that takes so many products in a row.

    It allows for a few more operations on each block, and for a library's sum of n doubles.
    """
    own = max(16 * operator.eps, products * operator.product_error)
    return own + 2 * max(products, 1) * operator.measured_error + 2 * sum_error(operator.n)


def rounding_advice(operator: Operator) -> str:
    """Return the cause of an interval that this operator's rounding fills, and what can be done."""
    otherwise = "loosen rtol, or give an atol if the value may be zero"
    error = max(operator.measured_error, operator.product_error)
    if isinstance(operator, OpaqueOperator) and error > max(
        16 * operator.eps, sum_error(operator.n)
    ):
        return (
            f"that is the operator's own rounding, of up to {error:.1g} in a product: make its "
            f"products more precisely, {otherwise}"
        )
    if operator.precision == np.float32:
        code = " with an operator that computes in it" * isinstance(operator, OpaqueOperator)
        return f"that is the rounding of single precision: use dtype='float64'{code}, {otherwise}"
    return f"that is rounding: {otherwise}"


def fewest_probes(probes: Probes, confidence: float) -> int:
    """Return the fewest probes whose spread can show a large term that takes few values.

    One stiff triangle of springs adds s₁s₂ + s₂s₃ + s₁s₃ to a sample. For a column of signs that
    is −1 three times in four, and its mean, 0, shows only once a column has given 3.
    """
    if probes.stream.kind == "gaussian":
        return 2
    return math.ceil(math.log(1 - confidence, 3 / 4) / probes.stream.width)


def mean_interval(
    tally: Tally,
    probes: Probes,
    confidence: float,
    *,
    relative_rounding: float,
    product_rounding: float = 0.0,
    skewness: float,
    offset: Any = 0.0,
    known_deviation: float | None = None,
    equal_samples: float = 0,
    earlier: int = 0,
) -> Interval:
    """Return the confidence interval for `offset` plus the mean of the samples.

    `skewness` is the least to allow for, since few samples tend to miss a long tail. Samples that
    agree within `relative_rounding` count as equal. The bias bound allows for the larger of that
    and `product_rounding`. `known_deviation`, `equal_samples` and `earlier` are as in `Sampler`.
    """
    count = tally.count
    mean = tally.sum(16 * relative_rounding) / count
    deviation = np.maximum(tally.deviation, known_deviation or 0)
    size = abs(mean) + abs(offset) + deviation
    least_spread = relative_rounding * size
    bias_bound = tally.bias_bound / count + max(relative_rounding, product_rounding) * size
    if count < 2:
        unknown = deviation + math.inf
        return Interval(offset + mean, unknown, unknown, bias_bound, "one sample has no error bar")
    stderr = deviation / math.sqrt(count)
    noise = stderr * quantile(count, confidence, np.maximum(tally.skewness, skewness))
    # The samples' bounds are a sample too, so their mean enters by its upper confidence limit.
    noise = noise + tally.bias_bound_deviation / math.sqrt(count) * quantile(
        count, confidence, skewness
    )

    def to_see(k: float) -> int:
        """Return how many samples show an outcome of probability 1/k, but for half the risk."""
        return math.ceil(k * math.log(2 / (1 - confidence)))

    stream, warning = probes.stream, None
    if stream.kind == "unit":
        if known_deviation is None and count < to_see(stream.n):
            warning = (
                "unit probes see only the diagonal entries that they draw, and "
                f"{to_see(stream.n)} are needed to rule out a large one; use probe='mub'"
            )
    elif count + equal_samples < to_see(4) and every(deviation <= least_spread):
        # A quadratic form in signs that varies at all does so with probability 1/4 or more.
        advice = f"draw at least {to_see(4) + earlier}"
        warning = f"{count} equal samples may be chance; {advice}"
        if some(deviation > SUM_ERROR * abs(mean)):
            warning = f"rounding may be all that {count} samples differ by; {advice}"
    elif count + equal_samples + earlier < (fewest := fewest_probes(probes, confidence)):
        warning = (
            f"{counted(count, 'probe')} can miss a large term by chance; draw at least {fewest}"
        )
    if stream.kind == "complete" and stream.field:
        # One basis's share of the trace can sit in a single vector of it.
        N = stream.field.order
        if count < to_see(N * (N + 1)):
            noise = noise + (abs(mean) + deviation) / (N + 1)
    return Interval(offset + mean, stderr, noise, bias_bound, warning)


def shortfall(interval: Interval, tolerance: Any) -> float:
    """Return the factor by which the sample count must grow, or 0 if the tolerance is met.

    This is the stopping rule. The factor is infinite if the bias bound alone exceeds the tolerance.
    """
    if every(interval.half_width <= tolerance):
        return 0.0
    allowed_noise = np.maximum(tolerance - interval.bias_bound, 0)
    with np.errstate(all="ignore"):
        factors = np.square(np.divide(interval.noise, allowed_noise))
    factor = float(np.max(np.where(interval.noise + interval.bias_bound <= tolerance, 1, factors)))
    return math.inf if math.isnan(factor) else max(factor, 2 if interval.warning else 1)


def forecast_shortfall(interval: Interval, tolerance: Any) -> float:
    """Return the same factor as a forecast, without the caution that few samples call for."""
    noise = np.minimum(interval.noise, FORECAST_QUANTILE * interval.stderr)
    return shortfall(Interval(interval.value, 0, noise, interval.bias_bound), tolerance)


def tolerance_at(value: Any, settings: Settings) -> Any:
    """Return the half-width that is allowed at this value: atol + rtol·|value|."""
    return settings.atol + settings.rtol * abs(value)
