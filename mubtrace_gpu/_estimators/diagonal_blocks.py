"""The traces of groups, for an operator that can multiply by each group's diagonal block alone.

A group then has only the noise of its own block, and is no longer multiplied once it has met the
tolerance. A Hessian is such an operator: for the 21 layers of a ResNet-18, each to ±50%, this took
about half as long as probes of all layers, in benchmarks/hessians.py.
"""

from __future__ import annotations

from dataclasses import astuple, replace

import numpy as np

from .._operators.base import Operator
from .._sampling.intervals import Interval
from .._sampling.outlook import Outlook
from .._sampling.run import Run
from .._sampling.sampler import Sampler
from .._sampling.tally import Tally
from .groups import Groups, GroupSampler, SweptGroups


class BlockSampler(GroupSampler):
    """The sampler for a block-diagonal operator, which skips each block whose probes are zero."""

    method, first, stride, growth = "blocks", 8, 4, 1.5
    _kept: Interval | None = None  # from the checkpoint at which each group met the tolerance

    def __init__(self, run: Run, groups: Groups, power: int, row_cost: float | None) -> None:
        super().__init__(run, groups, power, row_cost)
        self._settings, self._open = run.settings, np.ones(len(groups.ids), bool)

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        backend, X = operator.backend, operator.probes(self.probes.stream, start, stop - start)
        self.groups.scale(X, self._open.astype(operator.precision), backend)
        sums = self.groups.dots(X, operator.multiply(X), backend).T
        return Tally.of(self.probes.fold(sums.real, stop - start)).kept(operator)

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        assert self.row_cost is not None
        found = Sampler.interval(self, tally, operator, confidence).mapped(operator.backend.to_host)
        if self._kept:
            pairs = zip(astuple(found)[:4], astuple(self._kept), strict=False)
            value, stderr, noise, bias_bound = (np.where(self._open, *pair) for pair in pairs)
            found = Interval(value, stderr, noise, bias_bound, found.warning)
        self._kept = found
        self._open &= ~(found.half_width <= self.tolerance(found.value, self._settings))
        row_cost = self.row_cost / max(self._open.sum(), 1)  # a unit vector is in just one block
        return self.sweeps.choose(found, tally.count, row_cost, found.bias_bound)

    def outlook(self, interval: Interval, count: int, operator: Operator) -> Outlook:
        # With `samples`, all groups would be probed together.
        return replace(super().outlook(interval, count, operator), limit="max_samples")


class SweptBlocks(SweptGroups):
    """The method that samples each group's block, and sweeps those for which that is less work."""

    sampler_type = BlockSampler
