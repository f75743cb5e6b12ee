"""The sampling of a diagonal. Pilots choose how, and an exact method may take over at any stage.

    1. Each split gets the same few probes, and the one with least variance for its work is kept.
       If much work is ahead, so do splits with a control of higher degree.
    2. Its basis doubles for as long as that lowers the variance enough to repay.
       Before and after each step, a graph's closed walks give the entries that they can.
    3. A sparse matrix's rows are coloured, if enough probes are still ahead to split each.
    4. New probes are drawn, and unit vectors give the entries that would need many more.

The pilots' probes give no samples, since they had a say in these choices. Before each piece of
work, and at each checkpoint of a split's search for its steps, the least work that is then sure to
follow is quoted to the exact methods.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.entries import Entries, SparseEntries
from ..._backends.interface import Array
from ..._backends.reductions import every, some
from ..._estimate import Estimate
from ..._linalg.tall import projection
from ..._plan.decide import PAYBACK, PREMIUM
from ..._plan.method import Alternatives, Quote
from ..._plan.switch import allowed
from ..._plurals import counted
from ..._sampling.intervals import FORECAST_QUANTILE, Interval, fewest_probes, tolerance_at
from ..._sampling.run import ALWAYS_ENOUGH, Run, missed
from .closed_walks import ClosedWalks
from .deflation import PilotBlock
from .forecasts import (
    ComponentSizes,
    StoppingPoint,
    cheapest_stop,
    column_cost,
    optimistic_tolerance,
    probe_cost,
    probes_needed,
    variance_ratio,
)
from .sampler import DiagonalEntries, Found, SplitSampler
from .splits import CandidateSplits, Split
from .twins import first_twins
from .unit_vectors import FIRST_UNIT_VECTORS, by_unit_vectors

_PILOT = 1  # the label of the pilot's stream of probes
_PILOT_COLUMNS = 8  # real columns; twice as many if the budget is ample
_CLEAR_GAIN = 0.8  # a change must bring variance times work under this share
_BASIS_SHARE = 0.25  # of the work ahead, that widening a basis may take
_MOST_RANK, _MOST_ENTRIES = 512, 2**26  # of a basis
# With a fixed sample count, a basis keeps within either of these, so that memory does not grow with
# the count.
_FIXED_RANK, _FIXED_ENTRIES = 64, 2**17
_BASIS_COPIES = 6  # blocks of its size that are alive while it grows
_TALL_FLOPS = 24  # to orthonormalise a column, for each entry of the basis
_LEAST_COLOURS, _MOST_COLOURS = 4, 32
_REPEATS = 24  # the probes that must still be ahead once each is split into colours
# The weight of the unit vectors that colouring may spare. Counting them gains up to 1.4 times, in
# benchmarks/ablation.py.
_SPARED_WEIGHT = 0.4
# The errors of the sides may take this share of the tolerance, or of the noise if that is less,
# but need never be under the last share of the tolerance. A rough series heeds the tolerance alone.
_SHARE, _NEGLIGIBLE = 0.1, 1e-5
# One row's closed walks may take this share of a pilot and the first samples, so that a sample of
# rows that is tried in vain adds an eighth.
_ROW_SHARE = 2**-10
_MOST_BIAS = 0.05  # of an entry's size: with more bias, a pilot cannot judge it


def has_pilot(run: Run) -> bool:
    """Return whether the budget and the kind of probe allow a pilot."""
    return _pilot_probes(run) > 0


def least_work(run: Run, split: Split) -> float:
    """Return the nanoseconds that a pilot and the first samples take with this split."""
    sampler = SplitSampler(run.settings.probes(run.operator.n), split)
    return (_pilot_probes(run) + sampler.first) * probe_cost(sampler, run.operator, run.costs)


def _spare_probes(run: Run) -> int:
    """Return how many probes of the budget may be spent without giving samples."""
    settings, probes = run.settings, run.settings.probes(run.operator.n)
    budget = settings.most_probes
    return budget - max(fewest_probes(probes, settings.confidence) + 2, math.ceil(budget / 3), 8)


def _pilot_probes(run: Run) -> int:
    """Return the number of probes in a pilot, or 0 if there can be none."""
    stream = run.settings.probes(run.operator.n).stream
    count = max(_PILOT_COLUMNS // run.operator.probe_columns(stream), 4)
    if stream.kind == "unit" or _spare_probes(run) < 2 * count:
        return 0
    return 2 * count if _spare_probes(run) >= 8 * count else count


def _has_dominant_subspace(pilot: PilotBlock) -> bool:
    """Return whether a few directions hold much of the pilot's variance."""
    return pilot.share_left(pilot.row_weights()) < _CLEAR_GAIN


def _largest_ratio(top: Array, bottom: Array) -> float:
    with np.errstate(over="ignore"):
        return float((top / (bottom + 1e-300)).max())


def _of_first_twins(values: Array, sampler: SplitSampler) -> Array:
    """Return the values, with zero in each row for which an earlier twin stands."""
    if (twins := sampler.twins) is None:
        return values
    return np.where(twins == np.arange(len(twins), like=twins), values, 0)


@dataclass(eq=False)
class SplitEstimator:
    """The estimate of one diagonal from its splits, from the pilots to the answer."""

    run: Run
    alternatives: Alternatives
    entries: Entries | None = None  # if they are sparse, their pattern gives colours
    separable: bool = False  # that pattern is symmetric, and its components are worth finding
    # This returns the entries of some rows, where there is a better way than the split's own unit
    # vectors.
    exact_entries: Callable[[Array], DiagonalEntries] | None = None
    walks: ClosedWalks | None = None  # of a graph whose exponential this is

    def __post_init__(self) -> None:
        self.operator, self.settings = self.run.operator, self.run.settings
        self.probes, self.costs = self.settings.probes(self.operator.n), self.run.costs
        self.adaptive = self.settings.samples is None
        self.pattern = self.entries if isinstance(self.entries, SparseEntries) else None
        self._best_ahead = math.inf  # the nanoseconds ahead with the best pilot so far

    def checkpoint(self, split: Split) -> bool:
        """Return whether a pilot and the first samples with this split could beat the best pilot.

        If so, give way to an exact method that beats them in turn.
        """
        if (ahead := least_work(self.run, split)) >= self._best_ahead:
            return False
        self._give_way(sampler := SplitSampler(self.probes, split), ahead)
        self._expect_pilot(sampler)
        return True

    def _expect_pilot(self, sampler: SplitSampler) -> None:
        """Tell `run.progress` of a pilot and the first samples, which another may shorten."""
        probes = self.settings.samples_here or _pilot_probes(self.run) + sampler.first
        each = sampler.matvecs(self.operator)
        self.run.progress.expect(
            probes * each,
            "products",
            width=probes * sampler.columns(self.operator),
            cause=f"a probe should take {counted(round(each), 'product')}",
            at_least=True,
            sure=probes * each / 2,
            probe=each,
        )

    def _offer(self, sampler: SplitSampler, interval: Interval, count: int) -> None:
        """Give `run.progress` this interval. Unit vectors can give any of its entries."""
        probe, unit = self._unit_costs(sampler)
        outlook = self.run.outlook(sampler, interval, count)
        self.run.progress.offer(replace(outlook, sweep_costs=unit / probe))

    def plain(self, split: Split) -> Estimate:
        """Return the plain mean, with as many steps as the first few probes show to be needed."""
        sampler = SplitSampler(self.probes, split)
        count = min(self.settings.most_probes, _PILOT_COLUMNS // 2)
        if count > 1:
            self._expect_pilot(sampler)
            sampler = self._tuned(PilotBlock.of(self.operator, self.settings, sampler, count))
        return self._sampled(sampler)

    def variance_reduced(self, candidates: CandidateSplits) -> Estimate:
        """Return the estimate with variance reduction, unless an exact method takes over."""
        self.run.progress.stage("pilot")
        count, first = _pilot_probes(self.run), SplitSampler(self.probes, next(candidates.splits))
        if not count:
            return self._finish(first)
        self.checkpoint(first.split)
        best = self._best(self._pilot(first.split, count), candidates.splits)
        self.run.drew(self.probes, count)
        higher = self.adaptive and allowed("higher controls") and not _has_dominant_subspace(best)
        # No control spares the first samples, and its splits need pilots of their own.
        least = least_work(self.run, best.sampler.split)
        if higher and (stronger := candidates.higher_degree(self._cost_ahead(best) - least)):
            self._give_way(best.sampler, least + stronger.work / PREMIUM)
            self.run.progress.stage("control")
            best = self._best(best, stronger.splits)
        best = self._with_walks(self._with_twins(best))
        best = self._deflated(best) if allowed("deflation") else best
        self._offer(best.sampler, best.interval, best.count)
        self._give_way(best.sampler, self._cost_ahead(best))
        sampler, classes = self._tuned(best), self._classes(best, self._stopping_point(best))
        noiseless = every(best.interval.stderr <= best.interval.bias_bound)
        earlier = self.run.samples if best.rank else count * noiseless
        del best
        colours = self._colours(classes)
        return self._finish(
            replace(sampler, probes=self.probes, colours=colours, equal_samples=earlier)
        )

    def _pilot(self, split: Split, count: int) -> PilotBlock:
        """Return the split's pilot, with any series long enough to show the smallest entries."""
        while True:
            sampler = SplitSampler(self.probes.fork(_PILOT), split)
            pilot = PilotBlock.of(self.operator, self.settings, sampler, count)
            sizes = abs(pilot.interval.value) + pilot.interval.stderr + self.settings.atol
            if (
                not split.bias
                or (relative_bias := _largest_ratio(pilot.truncation, sizes)) <= _MOST_BIAS
            ):
                return pilot
            more_accurate = split.tuned(
                self.operator, pilot.block, min(_MOST_BIAS / relative_bias, 0.1) ** 2
            )
            if more_accurate.bias >= split.bias:
                return pilot
            self.checkpoint(split := more_accurate)

    def _best(self, best: PilotBlock, splits: Iterator[Split]) -> PilotBlock:
        """Return the pilot of least variance for its work, among `best` and the splits' own.

        To a tolerance, a split gets no pilot unless that and its first samples could save work.
        """
        self._best_ahead = self._cost_ahead(best) if self.adaptive else math.inf
        for split in splits:
            if not self.checkpoint(split):
                continue
            if self._work_ratio(pilot := self._pilot(split, best.count), best) < 1:
                best = pilot
                self._best_ahead = self._cost_ahead(best) if self.adaptive else math.inf
        return best

    # Costs

    def _probe_cost(self, sampler: SplitSampler) -> float:
        """Return the nanoseconds that one probe takes."""
        return probe_cost(sampler, self.operator, self.costs)

    def _unit_costs(self, sampler: SplitSampler) -> tuple[float, float]:
        """Return the nanoseconds that one probe takes, and that one unit vector takes."""
        unit = self.operator.reals_per_entry * column_cost(sampler, self.operator, self.costs)
        return self._probe_cost(sampler), unit

    def _work_ratio(self, new: PilotBlock, old: PilotBlock) -> float:
        """Return the new pilot's work over the old one's, at equal error."""
        ratio = variance_ratio(new.interval, old.interval, self.settings)
        return ratio * self._probe_cost(new.sampler) / self._probe_cost(old.sampler)

    @property
    def _probes_left(self) -> int:
        """Return how many more probes the budget allows, and at least one."""
        return max(self.settings.most_probes - self.run.samples, 1)

    @functools.cached_property
    def _components(self) -> ComponentSizes | None:
        if not (self.separable and self.pattern):
            return None
        return ComponentSizes.of(self.operator.backend.to_device(self.pattern.components()))

    def _needs(self, pilot: PilotBlock) -> Array:
        """Return the probes that each entry is predicted to need, if sampled as this pilot is."""
        optimistic = Interval(pilot.interval.value, 0, FORECAST_QUANTILE * pilot.interval.stderr, 0)
        tolerance = optimistic_tolerance(pilot.interval, self.settings)
        return _of_first_twins(probes_needed(optimistic, tolerance, pilot.count), pilot.sampler)

    def _stopping_point(self, pilot: PilotBlock) -> StoppingPoint:
        """Return the probes and the work that sampling as this pilot does is predicted to take."""
        sampler, left = pilot.sampler, self._probes_left
        if not self.adaptive:
            return StoppingPoint(left, left * self._probe_cost(sampler), True)
        needs, counts = self._needs(pilot), range(min(sampler.first, left), left + 1)
        return cheapest_stop(needs, counts, 0, self._unit_costs(sampler), self._components)

    def _give_way(self, sampler: SplitSampler, ahead: float) -> None:
        """Leave the sampling for an exact method, if one beats so many nanoseconds of it."""
        ahead = min(ahead, self._probes_left * self._probe_cost(sampler) / PREMIUM)
        if self.adaptive and self.alternatives.beat(Quote(ahead)):
            self.alternatives.take_over(self.run)

    # Refinements

    def _deflated(self, base: PilotBlock) -> PilotBlock:
        """Return the best pilot among `base` and its deflations by a basis that keeps doubling."""
        operator, width = self.operator, self.operator.probe_columns(self.probes.stream)
        width //= operator.reals_per_entry
        room = operator.backend.room(operator.n) / (8 * operator.reals_per_entry * _BASIS_COPIES)
        most = (
            min(_MOST_RANK, int(min(_MOST_ENTRIES, room)) // operator.n, operator.n // 2) // width
        )
        if not self.adaptive:
            flat = max(_FIXED_RANK, _FIXED_ENTRIES // operator.n) // width
            most = min(most, flat, _spare_probes(self.run) - self.run.samples)
        best = pilot = base
        drawn, improving = 0, _has_dominant_subspace(base)
        while improving and (
            more := min(max(drawn, base.count), most - drawn, self._probes_left // 2)
        ):
            dense = _TALL_FLOPS * operator.n * (drawn + more) * width**2 * self.costs.product_flop
            cost = more * (2 * self._probe_cost(base.sampler) + operator.reals_per_entry**2 * dense)
            if not self._worth_widening(cost, best):
                break
            self.run.progress.stage("deflating")
            self.run.expect(base.sampler, 2 * more, at_least=True)
            last = pilot
            pilot = last.deflated_by(last.sketch(last.row_weights(), drawn, drawn + more))
            self.run.drew(self.probes, more)
            drawn += more
            if pilot is last:
                break
            # With a fixed sample count, the probes of a wider basis are lost to the mean.
            penalty = 1 if self.adaptive else (self._probes_left + more) / self._probes_left
            improving = self._work_ratio(pilot, last) * penalty < _CLEAR_GAIN
            if self._work_ratio(pilot, best) < (1 if best.rank else _CLEAR_GAIN):
                best = pilot = self._with_walks(pilot)
        return best

    def _with_twins(self, pilot: PilotBlock) -> PilotBlock:
        """Return the pilot in which one of a graph's equal rows stands for the others.

        That halves the products on web-NotreDame.
        """
        if not (self.walks and allowed("twins")):
            return pilot
        twins = self.operator.backend.to_device(first_twins(self.walks.entries.content))
        return pilot.with_sampler(replace(pilot.sampler, twins=twins))

    def _with_walks(self, pilot: PilotBlock) -> PilotBlock:
        """Return the pilot with the entries that closed walks give for less work than probes."""
        if not (self.walks and allowed("walks")):
            return pilot
        sampler, backend = pilot.sampler, self.operator.backend
        budget = self._cost_ahead(pilot) - sampler.first * self._probe_cost(sampler)
        most = _ROW_SHARE * least_work(self.run, sampler.split)
        rows = np.flatnonzero(backend.to_host(self._needs(pilot) > sampler.first))
        rows, values, errors, _ = self.walks.within(rows, budget / PAYBACK, most)
        if not len(rows):
            return pilot
        rows, values, errors = map(backend.to_device, (rows, values, errors))
        zeros = np.zeros_like(pilot.interval.value)
        found = Found(*(part.copy() for part in sampler.found or (zeros > 0, zeros, zeros)))
        found.rows[rows], found.values[rows], found.errors[rows] = True, values, errors
        return pilot.with_sampler(replace(sampler, found=found))

    def _worth_widening(self, cost: float, pilot: PilotBlock) -> bool:
        """Return whether a wider basis is worth this many nanoseconds."""
        if not self.adaptive:
            return True
        repaid, ahead = cost / _BASIS_SHARE, self._stopping_point(pilot).work
        return repaid <= ahead and not self.alternatives.beat(Quote(repaid / PREMIUM))

    def _classes(self, pilot: PilotBlock, ahead: StoppingPoint) -> int:
        """Return the number of colour classes to split each probe into, or 1 for no colouring.

        Splitting a probe into k classes costs k times the work, and gains that much or more. It may
        also spare some unit vectors, which is less sure.
        """
        if not (self.adaptive and self.pattern and allowed("colours")):
            return 1
        spared = ahead.work / self._probe_cost(pilot.sampler) - ahead.probes
        count = min(int((ahead.probes + _SPARED_WEIGHT * spared) / _REPEATS), _MOST_COLOURS)
        return count if count >= _LEAST_COLOURS else 1

    def _cost_ahead(self, pilot: PilotBlock) -> float:
        """Return the nanoseconds of work ahead, if colouring gains what it typically does."""
        ahead = self._stopping_point(pilot)
        classes = self._classes(pilot, ahead)
        least = 2 * classes * _REPEATS * self._probe_cost(pilot.sampler)
        return min(ahead.work, max(ahead.work / classes, least))

    def _colours(self, count: int) -> Array | None:
        """Return each row's colour among `count`, or None if there is to be no colouring."""
        if not self.pattern or count == 1:
            return None
        self.run.progress.stage("colouring")
        return self.operator.backend.to_device(self.pattern.colours(count))

    def _tuned(self, pilot: PilotBlock) -> SplitSampler:
        """Return the pilot's sampler, made just accurate enough for the tolerance and the noise."""
        sampler, interval, settings = pilot.sampler, pilot.interval, self.settings
        if not sampler.split.adjustable:
            return sampler
        tolerance = optimistic_tolerance(interval, settings)
        noise = interval.stderr * math.sqrt(pilot.count / (settings.samples or sampler.first))
        goal = noise
        if self.adaptive:
            goal = tolerance if sampler.split.converges_slowly else np.minimum(noise, tolerance)
        goal = np.maximum(_SHARE * goal, _NEGLIGIBLE * tolerance)
        ratio = _largest_ratio(pilot.truncation, goal)
        if not ratio:
            return sampler
        X = np.ascontiguousarray(pilot.block[:, :1], like=pilot.block)
        X = X if sampler.basis is None else X - projection(sampler.basis, X)
        return replace(sampler, split=sampler.split.tuned(self.operator, X, 1 / ratio))

    # The answer

    def _sampled(self, sampler: SplitSampler) -> Estimate:
        """Return the estimate from probes alone."""
        run, settings = self.run, self.settings
        run.progress.stage("sampling")
        if self.adaptive:
            return run.sample(sampler)
        interval, truncation = sampler.interval_and_truncation(
            run.tally(sampler, self._probes_left), self.operator, settings.confidence
        )
        failure = None
        if some(truncation > np.maximum(tolerance_at(interval.value, settings), interval.noise)):
            run.restart_if_single()
            failure = f"sampling is not what limits some intervals; {run.bias_advice(sampler)}"
        return run.sampled(sampler, interval.mapped(self.operator.backend.to_host), failure)

    def _finish(self, sampler: SplitSampler) -> Estimate:
        """Return the estimate from probes, and from unit vectors where those are less work."""
        if not self.adaptive:
            return self._sampled(sampler)
        run, settings, limit = self.run, self.settings, self._probes_left
        stop, tally = min(sampler.first, limit), None
        self._give_way(sampler, stop * self._probe_cost(sampler))
        work = 0.0  # in probes, with that of the unit vectors that will follow them
        while True:
            run.progress.stage("sampling")
            sure = stop - (tally.count if tally else 0)
            run.expect(sampler, max(work, sure), at_least=not tally, sure=sure)
            for tally in run.tallies(sampler, stop, tally):  # noqa: B007, B020
                pass
            assert tally is not None
            interval = sampler.interval(tally, self.operator, settings.confidence)
            needs = probes_needed(interval, tolerance_at(interval.value, settings), stop)
            needs, counts = _of_first_twins(needs, sampler), range(stop, limit + 1)
            ahead = cheapest_stop(needs, counts, stop, self._unit_costs(sampler), self._components)
            work = ahead.work / self._probe_cost(sampler)
            self._offer(sampler, interval, stop)
            self._give_way(sampler, ahead.work)
            if not ahead.reachable:
                return run.sample(sampler, pilot=tally)
            if ahead.probes == stop:
                return self._with_exact_entries(
                    sampler, interval.mapped(self.operator.backend.to_host)
                )
            # The next checkpoint is where the tolerance is predicted, but no prediction is trusted
            # far ahead.
            stop = min(ahead.probes, 2 * stop)
            stop = min(sampler.stride * math.ceil(stop / sampler.stride), limit)

    def _with_exact_entries(self, sampler: SplitSampler, interval: Interval) -> Estimate:
        """Return the estimate once unit vectors have replaced the intervals that are too wide.

        That can only raise the coverage.
        """
        run, settings = self.run, self.settings
        rows = np.flatnonzero(interval.half_width > tolerance_at(interval.value, settings))
        if not len(rows):
            return run.sampled(sampler, interval)
        parts = interval.value, interval.stderr, interval.noise, interval.bias_bound
        value, stderr, noise, bias_bound = (np.array(part) for part in parts)
        twins = (
            np.arange(len(value))
            if sampler.twins is None
            else run.operator.backend.to_host(sampler.twins)
        )
        enough, open_ = np.zeros(len(value)), np.isin(np.arange(len(value)), twins[rows])
        for split in self._by_rising_accuracy(sampler.split):
            tried, failed = 0, 0
            for found in self._entries(split, np.flatnonzero(open_)):
                if np.iscomplexobj(found.values):
                    value = value.astype(complex, copy=False)
                value[found.rows], bias_bound[found.rows] = found.values, found.errors
                stderr[found.rows] = noise[found.rows] = 0
                enough[found.rows] = ALWAYS_ENOUGH * found.sizes
                met = found.errors <= np.maximum(
                    tolerance_at(found.values, settings), enough[found.rows]
                )
                open_[found.rows] = ~met
                tried, failed = tried + len(met), failed + int((~met).sum())
                if split.adjustable and tried >= FIRST_UNIT_VECTORS and 2 * failed > tried:
                    break
            if not open_.any():
                break
        warning = interval.warning if open_.any() else None
        interval = Interval(value, stderr, noise, bias_bound, warning).mapped(lambda x: x[twins])
        widest, failure = np.maximum(tolerance_at(value, settings), enough)[twins], None
        if np.any(interval.half_width > widest):
            run.restart_if_single()
            most = self._probes_left * self._probe_cost(sampler)
            if self.alternatives.beat(Quote(most, fails=True)):
                self.alternatives.take_over(run)
            advice = f"more samples would not help; {run.bias_advice(sampler)}"
            failure = missed(interval, widest, advice)
        return run.report(interval, f"{sampler.method}+sweep", failure)

    def _by_rising_accuracy(self, split: Split) -> Iterator[Split]:
        """Yield the split, and then its most accurate form if that is another."""
        yield split
        X = self.operator.probes(self.probes.fork(_PILOT).stream, 0, 1)
        if (most_accurate := split.tuned(self.operator, X, 0)) is not split:
            yield most_accurate

    def _entries(self, split: Split, rows: Array) -> Iterator[DiagonalEntries]:
        """Yield these rows' entries of the diagonal in batches, each from its unit vector."""
        self.run.progress.stage("unit vectors")
        if self.exact_entries:
            yield self.exact_entries(rows)
        else:
            yield from by_unit_vectors(self.run, split, rows, self._components)
