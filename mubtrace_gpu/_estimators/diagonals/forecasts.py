"""The work that is still ahead, and how two ways of sampling compare.

The tolerance holds for each entry, and a few entries often need far more probes than the rest. A
unit vector gives one entry at the cost of one column. So sampling should stop where another probe
would bring fewer entries within the tolerance than it has columns.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._backends.costs import Costs
from ..._backends.interface import Array
from ..._backends.reductions import label_counts
from ..._operators.base import Operator
from ..._sampling.intervals import Interval, tolerance_at
from ..._sampling.settings import Settings
from .sampler import SplitSampler

_TALLY_PASSES = 5  # over a block, each as dear as a Lanczos step's
_LEVELS = 4  # counts of probes that are weighed, to an octave
_TINY = 1e-300


class ComponentSizes(NamedTuple):
    """The connected components of a pattern, and the sizes of the two largest."""

    labels: Array
    in_largest: Array  # for each row, whether it is in the largest component
    largest: int
    second: int

    @classmethod
    def of(cls, labels: Array) -> ComponentSizes | None:
        """Return the components with these labels, or None if there is only one."""
        sizes = label_counts(labels)
        if len(sizes) == 1:
            return None
        second, largest = np.sort(sizes)[-2:].tolist()
        return cls(labels, labels == sizes.argmax(), largest, second)


class StoppingPoint(NamedTuple):
    """The number of probes that sampling should stop at, and the work that it will take."""

    probes: int  # in all, before unit vectors give the rest
    work: float  # nanoseconds from now on
    reachable: bool  # within the limit on probes


def column_cost(sampler: SplitSampler, operator: Operator, costs: Costs) -> float:
    """Return the nanoseconds that one real column takes, without deflation."""
    return sampler.split.cost(operator, costs) + _TALLY_PASSES * operator.n * costs.lanczos_row


def probe_cost(sampler: SplitSampler, operator: Operator, costs: Costs) -> float:
    """Return the nanoseconds that one probe takes, with its deflation and colour classes."""
    cost = column_cost(sampler, operator, costs)
    if sampler.basis is not None:
        cost += 4 * operator.reals_per_entry * sampler.basis.size * costs.product_flop
    return cost * sampler.columns(operator) * sampler.classes


def probes_needed(interval: Interval, tolerance: Array, count: int) -> Array:
    """Return the probes that each entry needs, given its interval after `count` of them.

    The number is infinite where the bias bound alone is over the tolerance.
    """
    if interval.warning:
        return np.full_like(interval.noise, 2.0 * count, np.float64)
    with np.errstate(all="ignore"):
        needs = count * np.square(interval.noise / np.maximum(tolerance - interval.bias_bound, 0))
    needs = np.where(np.isnan(needs), math.inf, needs)
    return np.where(interval.half_width <= tolerance, 0, needs)


def cheapest_stop(
    needs: Array,
    counts: range,
    drawn: int,
    unit_costs: tuple[float, float],
    components: ComponentSizes | None,
) -> StoppingPoint:
    """Return the cheapest way to meet all needs with a number of probes from `counts`.

    `drawn` of them are paid for, and `unit_costs` are those of a probe and of a unit vector. The
    last count also limits the work of unit vectors.
    """
    least, most = counts[0], counts[-1]
    top = math.ceil(_LEVELS * math.log2(most / least))
    choices = np.minimum(np.ceil(least * 2 ** (np.arange(top + 1) / _LEVELS)), most)
    levels = np.searchsorted(np.asarray(choices, like=needs), needs)

    def unconverged(levels: Array) -> Any:
        converged = np.zeros(top + 2)
        found = label_counts(levels).tolist()
        converged[: len(found)] = found
        return len(levels) - np.cumsum(converged)[:-1]

    columns = unconverged(levels)
    if components:
        inside = unconverged(levels * components.in_largest)
        columns = np.maximum(inside, np.minimum(columns - inside, components.second))
    works = (choices - drawn) * unit_costs[0] + columns * unit_costs[1]
    best, allowed = int(works.argmin()), (most - drawn) * unit_costs[0]
    if works[best] <= allowed:
        return StoppingPoint(int(choices[best]), float(works[best]), True)
    return StoppingPoint(most, allowed, False)


def optimistic_tolerance(interval: Interval, settings: Settings) -> Array:
    """Return the tolerance at the largest size that a pilot makes likely for each entry.

    If rtol and atol are both zero, return that size itself.
    """
    size = abs(interval.value) + interval.stderr + _TINY
    return tolerance_at(size, settings) if settings.rtol or settings.atol else size


def variance_ratio(new: Interval, old: Interval, settings: Settings) -> float:
    """Return the new variance over the old, each summed over the entries in units of tolerance."""
    units = np.minimum(optimistic_tolerance(new, settings), optimistic_tolerance(old, settings))
    with np.errstate(over="ignore"):
        top, bottom = (
            float(np.square(np.minimum(each.stderr / units, 1e100)).sum()) for each in (new, old)
        )
    return (top + _TINY) / (bottom + _TINY)
