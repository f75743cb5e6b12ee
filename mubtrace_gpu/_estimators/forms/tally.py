"""From the squares of some probes to an interval for each form, and to the work that is left.

With Gaussian probes, a mean of k squares is the truth times χ²ₖ / k, whatever the contrast. So the
interval needs no sample variance, and one number is kept for each form. With probes of signs, no
moment of a square is larger than that (Achlioptas, 2003), and the interval is on the safe side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._backends.interface import Array, Backend
from ..._backends.reductions import count_true, some
from ..._linalg.errors import require_finite
from ..._probes import Probes
from ..._sampling.intervals import Interval, quantile, tolerance_at
from ..._sampling.outlook import Outlook
from ..._sampling.settings import Settings
from .question import FormsQuestion
from .sampler import Squares

SOLVE_SHARE = 0.1  # of an entry's tolerance, that the error of its own solve may take
_GROWTH = 1.25  # from each number of probes that is considered to the next


class Intervals(NamedTuple):
    """Estimates with their standard errors and the ends of their intervals."""

    value: Array
    stderr: Array
    low: Array
    high: Array

    @property
    def error(self) -> Array:
        """Return the distance from each value to the farther end of its interval."""
        return np.maximum(self.high - self.value, self.value - self.low)


class StoppingPoint(NamedTuple):
    """A number of probes in all, after which solves give the entries that are still too wide."""

    probes: int
    work: float  # the nanoseconds from now on
    reachable: bool = True  # if not, the tolerance will be missed at the limit on probes


def _clipped(values: Array, least: Any, most: Any) -> Array:
    """Overwrite the values with the nearest that lie between these bounds, and return them."""
    return np.minimum(np.maximum(values, least, out=values), most, out=values)


@dataclass(eq=False)
class FormsTally:
    """The sums of the squares so far. Its arrays are all in one place, host or device."""

    question: FormsQuestion
    probes: Probes
    settings: Settings
    known: Any  # the part of each form that is not sampled
    enclosure: tuple[Any, Any] | None  # bounds on the forms that hold in any case
    root_error: float  # the relative error of K^(−1/2)
    rounding: float  # a relative bound, on the known part and the sums
    squares: Squares | None = None

    @property
    def count(self) -> int:
        return self.squares.probes if self.squares else 0

    def add(self, more: Squares) -> None:
        require_finite(more.sums)
        self.squares = self.squares + more if self.squares else more

    def _factors(self, count: int) -> tuple[float, float]:
        """Return the ends of a sampled part's interval after so many probes, over its estimate."""
        from scipy.special import chdtri

        k, tail = count * self.probes.stream.width, (1 - self.settings.confidence) / 2
        low, high = k / chdtri(k, tail), k / chdtri(k, 1 - tail)
        return low / (1 + self.root_error) ** 2, high / (1 - self.root_error) ** 2

    def forms(self) -> Intervals:
        """Return the forms' intervals."""
        assert self.squares is not None
        sampled = self.squares.sums / self.count
        if self.enclosure:  # first, or an interval that lies beyond a bound would become a point
            sampled = _clipped(sampled + self.known, *self.enclosure) - self.known
            np.maximum(sampled, 0, out=sampled)
        value, low, high = (self.known + f * sampled for f in (1, *self._factors(self.count)))
        sampled *= math.sqrt(2 / (self.count * self.probes.stream.width))
        if self.enclosure:
            value, low, high = (_clipped(part, *self.enclosure) for part in (value, low, high))
            np.minimum(sampled, (high - low) / 2, out=sampled)
        low *= 1 - self.rounding
        high *= 1 + self.rounding
        return Intervals(value, sampled, low, high)

    def _mean_form(self, count: int) -> tuple[float, float, float]:
        """Return what closeness adds to each form, with its standard error and half-width.

        That is the mean of the forms, whose errors largely cancel. So its interval is Student's,
        from the spread of the samples. The errors are those to expect after so many probes.
        """
        if not self.question.closeness:
            return 0.0, 0.0, 0.0
        assert self.squares is not None
        assert self.squares.means is not None
        means, known = self.squares.means, self.known
        sampled, stderr = float(means.sum(0)) / self.count, means.deviation / math.sqrt(count)
        skewness = max(float(means.skewness), self.probes.skewness)
        noise = stderr * quantile(max(count, 2), self.settings.confidence, skewness)
        bias = (sampled + noise) * ((1 - self.root_error) ** -2 - 1)
        known = known if isinstance(known, float) else float(known.mean())
        return known + sampled, float(stderr), float(noise + bias)

    def with_mean(self, forms: Intervals) -> Intervals:
        """Return the intervals that the tolerance applies to: the forms', or for closeness f's."""
        if not self.question.closeness:
            return forms
        mean, stderr, half = self._mean_form(self.count)
        low, high = forms.low + max(mean - half, 0), forms.high + (mean + half)
        return Intervals(forms.value + mean, forms.stderr + stderr, low, high)

    def outlook(self, products: float, sweep_costs: float | None, store: Backend) -> Outlook:
        """Return the outlook of the entries as they now are. The arguments are Outlook's."""
        tally = replace(self)

        def interval() -> Interval:
            f = tally.with_mean(tally.forms())
            value = tally.question.reported(f.value)
            scale = value / f.value if tally.question.closeness else 1
            return Interval(value, scale * f.stderr, scale * f.error, 0).mapped(store.to_host)

        def tolerance(value: Any, settings: Settings) -> Any:
            allowed = tolerance_at(value, settings)  # a closeness is a reciprocal, and so has less
            return allowed * value / (value + allowed) if tally.question.closeness else allowed

        # `stopping_point` tries only some counts, and so may draw this factor more than it needs.
        products *= _GROWTH
        return Outlook(interval, self.count, products, tolerance, sweep_costs, relative=True)

    def stopping_point(self, limit: int, probe_cost: float, solve_cost: float) -> StoppingPoint:
        """Return the cheapest way to the tolerance, with at most `limit` probes in all.

        No more contrasts are solved for than that limit, and none if a solve's cost is infinite.
        """
        assert self.squares is not None
        now = self.with_mean(self.forms())
        allowed = self.question.allowed_error(now.value, self.settings)
        (wide,) = np.nonzero(now.error > allowed)
        sampled, allowed = self.squares.sums[wide] / self.count, allowed[wide]
        best, count = StoppingPoint(limit, math.inf), self.count
        while (work := (count - self.count) * probe_cost) < best.work:
            half, unmet = self._mean_form(count)[2], len(wide)
            if count > self.count:
                unmet = count_true(sampled * (self._factors(count)[1] - 1) + half > allowed)
            if not unmet:
                return StoppingPoint(count, work)
            solvable = unmet <= limit and not (half and some(half > (1 - SOLVE_SHARE) * allowed))
            if solvable and work + unmet * solve_cost < best.work:
                best = StoppingPoint(count, work + unmet * solve_cost)
            if count >= limit:
                break
            count = min(math.ceil(_GROWTH * count), limit)
        return best if best.work < math.inf else StoppingPoint(limit, work, reachable=False)
