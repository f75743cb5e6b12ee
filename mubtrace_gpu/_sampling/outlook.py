"""What an interval says of the probes still to come, and the keywords that would need fewer.

Nothing here is computed unless a run is long, and nothing here reads the clock.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .intervals import FORECAST_QUANTILE, Interval, tolerance_at
from .settings import Settings

_ROUND = [float(f"{digit}e{power}") for power in range(-307, 308) for digit in (1, 2, 5)]
_STRIDE = 16  # probes: the most by which a checkpoint may overshoot the need
_LOOSEST_RTOL = 0.5  # a looser one would not even fix a value's sign with much to spare


class Remedy(NamedTuple):
    """A keyword with its value, the most probes that would then be ahead, and what it gives up."""

    setting: str
    probes: float
    loss: str


def work_with_sweeps(ahead: NDArray[Any], sweep_costs: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the entries by falling need, and the work if the first 0, 1, 2, … of them are swept.

    `ahead` holds the samples that each entry still needs, and `sweep_costs` the work of computing
    it from unit vectors instead, in samples.
    """
    order = np.argsort(-ahead, kind="stable")
    swept = np.cumsum(np.broadcast_to(sweep_costs, ahead.shape)[order])
    return order, np.append(0, swept) + np.append(ahead[order], 0)


@dataclass(frozen=True, eq=False)
class Outlook:
    """A run's interval after `count` samples, of which each takes `products` products.

    It outlives its sampler, so that an exact method's warning can offer a looser tolerance too.
    """

    interval: Callable[[], Interval]  # this returns it on the host
    count: int
    products: float
    tolerance: Callable[[Any, Settings], Any] = tolerance_at
    sweep_costs: Any = None  # as in `work_with_sweeps`, if entries may be swept
    name: Callable[[int], str] = "entry {}".format
    limit: str = "samples"  # the keyword that ends this same method after so many probes
    relative: bool = False  # the noise is a share of the value, so that the two err together

    @functools.cached_property
    def _on_host(self) -> Interval:
        return self.interval()

    def _needs(self, settings: Settings, *, hopeful: bool) -> NDArray[Any]:
        """Return the samples that each entry needs, at the low or the high end of what is likely.

        Few samples may misjudge both their spread, and the value that `rtol` is a share of.
        """
        interval, doubt = self._on_host, 1 / math.sqrt(self.count)
        size, noise, bias = abs(interval.value), interval.noise, interval.bias_bound
        if hopeful:  # a ratio may have no finite interval yet, which is no reason for hope
            noise = np.where(np.isinf(noise), FORECAST_QUANTILE * interval.stderr, noise)
            bias = np.where(np.isinf(bias), 0, bias)
        unsure = 0 if self.relative else noise
        with np.errstate(all="ignore"):
            if hopeful:
                room = self.tolerance(size + unsure, settings) - bias
                room = np.where(room > 0, room, bias)  # where sampling then ends
                noise = np.minimum(noise, FORECAST_QUANTILE * interval.stderr) / (1 + 2 * doubt)
            else:
                room = np.maximum(self.tolerance(np.maximum(size - unsure, 0), settings) - bias, 0)
                noise = noise * (1 + doubt * (1 + self.relative))
            return np.ravel(np.where(noise > 0, self.count * np.square(np.divide(noise, room)), 0))

    def probes_ahead(self, settings: Settings, *, hopeful: bool) -> float:
        """Return the work that these settings leave, in probes, whatever their limit."""
        ahead = np.maximum(self._needs(settings, hopeful=hopeful) - self.count, 0)
        if self.sweep_costs is None:
            return float(ahead.max())
        costs = np.broadcast_to(self.sweep_costs, ahead.shape)
        return float(work_with_sweeps(ahead[ahead > 0], costs[ahead > 0])[1].min())

    def _hardest(self, settings: Settings) -> tuple[str, float, float, float]:
        """Return the name, size, tolerance and noise of the entry that sets the run's length."""
        interval = self._on_host
        parts = abs(interval.value), self.tolerance(interval.value, settings), interval.noise
        size, tolerance, noise = map(np.ravel, np.broadcast_arrays(*parts))
        with np.errstate(all="ignore"):
            needs = self.count * np.square(np.where(noise > 0, noise / tolerance, 0))
        if self.sweep_costs is not None:
            order, work = work_with_sweeps(np.maximum(needs - self.count, 0), self.sweep_costs)
            swept = order[: work.argmin()]
            needs = np.maximum(needs - self.count, 0)
            needs[swept] = np.broadcast_to(self.sweep_costs, needs.shape)[swept]
        i = int(needs.argmax())
        return self.name(i) if np.ndim(interval.value) else "", size[i], tolerance[i], noise[i]

    def driver(self, settings: Settings) -> str:
        """Return a clause that says which tolerance asks for the work."""
        name, size, tolerance, noise = self._hardest(settings)
        if math.isinf(noise):
            return (
                f"{name or 'the value'} has no finite interval so far, as a ratio has none while "
                "its denominator may be zero"
            )
        asked = f"its tolerance is ±{tolerance:.2g}"
        found = f"{name or 'the value'} is {size:.2g} ± {noise:.2g} in size so far, and {asked}"
        return found + ": a value at or near zero meets only an atol" * bool(size <= noise)

    def remedies(self, settings: Settings, probes: float, most: float) -> Iterator[Remedy]:
        """Yield the least round `atol` and `rtol` that should leave at most so many `probes`.

        Failing that, yield a keyword's loosest useful value, if it leaves at `most` so many.
        """

        def ahead(keyword: str, value: Any, *, hopeful: bool = False) -> float:
            left = self.probes_ahead(replace(settings, **{keyword: value}), hopeful=hopeful)
            return _STRIDE * max(float(np.ceil(left / _STRIDE)), 1)

        def least(keyword: str, values: list[float]) -> float | None:
            values = [x for x in values if x > getattr(settings, keyword)]
            fits = bisect.bisect(values, False, key=lambda x: ahead(keyword, x) <= enough)
            return values[min(fits, len(values) - 1)] if values else None

        enough, most = max(probes, _STRIDE), max(most, _STRIDE)
        useful = bisect.bisect(_ROUND, False, key=lambda x: self._swamps(settings, x))
        atol, left = least("atol", _ROUND[:useful]), math.inf
        if atol and (left := ahead("atol", atol)) <= most:
            yield Remedy(f"atol={atol:g}", left, self._loss(settings, atol))
        if rtol := least("rtol", [x for x in _ROUND if x <= _LOOSEST_RTOL]):
            setting, loss = f"rtol={rtol:g}", f"allows an error of {100 * rtol:.3g}%"
            if (sure := ahead("rtol", rtol)) <= most:
                yield Remedy(setting, sure, loss)
            elif left > enough and ahead("rtol", rtol, hopeful=True) <= most:
                # The samples so far cannot tell some value from zero, so no time is promised.
                hedge = "should need far fewer probes, unless a value is near zero"
                yield Remedy(setting, math.inf, f"{hedge}, and {loss}")

    def _allowed(self, settings: Settings, atol: float) -> NDArray[Any]:
        """Return the error that this `atol` allows in each value."""
        value = self._on_host.value
        tolerance = tolerance_at if np.size(value) > 1 else self.tolerance  # as of a logarithm
        return np.ravel(tolerance(value, replace(settings, atol=atol, rtol=0)))

    def _swamps(self, settings: Settings, atol: float) -> bool:
        """Return whether this `atol` exceeds most values. One near zero counts as its error."""
        sizes = np.ravel(np.maximum(abs(self._on_host.value), self._on_host.stderr))
        with np.errstate(over="ignore"):
            exceeded = (sizes <= self._allowed(settings, atol))[sizes > 0]
        return bool(2 * exceeded.sum() > exceeded.size)

    def _loss(self, settings: Settings, atol: float) -> str:
        """Return a clause that says what this `atol` gives up."""
        sizes, allowed = np.ravel(abs(self._on_host.value)), self._allowed(settings, atol)
        lost, loss = int(np.sum(sizes <= allowed)), "allows an error of that size"
        if len(sizes) > 1:
            loss += f" in each of the {len(sizes):,} values"
            return loss + f", which exceeds {lost:,} of them" * bool(lost)
        if lost:
            return f"{loss}, which exceeds the value itself"
        return f"{loss}, or {100 * float(allowed.max()) / sizes[0]:.2g}% of the value"

    def width_after(self, settings: Settings, samples: int) -> str:
        """Return the interval to expect from so many samples, for the hardest entry."""
        name, _, _, noise = self._hardest(settings)
        width = f"an interval of ±{noise * math.sqrt(self.count / samples):.2g} or more"
        width = "an interval that may be infinite" if math.isinf(noise) else width
        return f"{width} for {name}" if name else width
