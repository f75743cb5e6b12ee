"""The ratio of two sums that come from the same probes, with Fieller's interval (1954).

The last axis of an array here has the numerators N, and then as many denominators D. A number ρ is
in the interval if the samples of N − ρD are consistent with the mean 0. Those are samples of one
quadratic form, so the interval is as sound as that of a trace, however far D's own samples scatter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.rounding import EPS
from .intervals import Interval
from .tally import Tally

_LEAST_DENOMINATOR = np.finfo(float).tiny / EPS  # the terms of a smaller sum have lost digits


@dataclass(frozen=True)
class RatioTally(Tally):
    """A tally that keeps its samples, since those of N − ρD depend on the ratio that they give."""

    samples: NDArray[Any] = field(kw_only=True)

    def __add__(self, other: Tally) -> RatioTally:
        assert isinstance(other, RatioTally)
        samples = np.concatenate([self.samples, other.samples])
        return RatioTally(**vars(super().__add__(other)), samples=samples)


class Ratio:
    """The ratios of these sums, and what errors in the sums do to them, to first order."""

    def __init__(self, sums: NDArray[Any]) -> None:
        numerator, denominator = np.split(sums, 2)
        self._size = np.abs(denominator)
        self._unit = np.where(self._size < _LEAST_DENOMINATOR, _LEAST_DENOMINATOR, denominator)
        with np.errstate(over="ignore"):
            self.value = np.nan_to_num(numerator / self._unit)

    def _relative(self, parts: Any) -> list[NDArray[Any]]:
        """Return the numerators' and the denominators' parts, both over the denominators."""
        return [half / self._unit for half in np.split(parts, 2, axis=-1)]

    def error(self, errors: Any) -> Any:
        """Return the bound on (N − ρD) / D that follows from these bounds on N and on D."""
        with np.errstate(over="ignore", invalid="ignore"):
            above, below = self._relative(np.broadcast_to(errors, 2 * len(self.value)))
            return np.nan_to_num(abs(above) + abs(self.value * below), nan=1e300, posinf=1e300)

    def residuals(self, tally: RatioTally) -> Tally:
        """Return the tally of the samples of (N − ρD) / D."""
        above, below = self._relative(tally.samples)
        plain = Tally.of(above - self.value * below, self.error(tally.bias_bound))
        return replace(plain, bias_bound_norm=self.error(tally.bias_bound_norm))

    def _least_share(self, errors: Any) -> Any:
        """Return the share of each denominator that these errors leave, which may be negative."""
        below = np.split(errors, 2)[1]
        if (zero := self._size + below < _LEAST_DENOMINATOR).any():
            raise _zero_denominator(zero)
        return (self._size - below) / abs(self._unit)

    def exact_error(self, errors: Any) -> Any:
        """Return a bound on each ratio's error, or raise if a denominator may be zero."""
        least = self._least_share(errors)
        if (least <= 0).any():
            raise _zero_denominator(least <= 0)
        return self.error(errors) / least

    def interval(self, tally: RatioTally, sums: Interval, residuals: Interval) -> Interval:
        """Return Fieller's interval, from the intervals of the sums and of the residuals.

        Its longer side is taken for both. It is infinite where the denominator may be zero.
        """
        above, below = self._relative(tally.samples - tally.samples.mean(axis=0))
        above = above - self.value * below
        with np.errstate(all="ignore"):
            above, below = (part / np.hypot.reduce(abs(part), axis=0) for part in (above, below))
            correlation = np.fmin(abs((above.conj() * below).sum(axis=0)), 1)
            least, spread = self._least_share(sums.bias_bound), abs(self._relative(sums.noise)[1])
            root = np.sqrt(least**2 - spread**2 * (1 - correlation**2))
            noise = residuals.noise * (correlation * spread + root) / (least**2 - spread**2)
            bias_bound = self.error(sums.bias_bound) / least
            noise += bias_bound * spread / (least - spread)
        noise = np.where(spread < least, noise, math.inf)
        bias_bound = np.where(least > 0, bias_bound, math.inf)
        return Interval(self.value, residuals.stderr, noise, bias_bound, residuals.warning)


def _zero_denominator(zero: NDArray[np.bool_]) -> ValueError:
    name = f"f[{zero.argmax()}]" if len(zero) > 1 else "f"
    return ValueError(
        f"normalize=True divides by tr {name}(A), which is zero within rounding. If f underflows, "
        "as exp(-beta * x) may, multiply it by a constant: measure x from the least eigenvalue"
    )
