"""The sums of a diagonal over groups of rows, from one run. Here it is the diagonal of a power.

Every probe gives a sample for every group. A small group has the noise of its rows' whole length
against a small trace, and would set the length of the run. But it is cheap to sweep, that is, to
compute exactly from its rows' unit vectors. So each checkpoint chooses which groups to sweep.

A group that is too large for that may still have mostly the noise of other groups' columns. With D
constant on each group, D⁻¹AD has the diagonal of A, and its block (g, h) is A's times d_h / d_g. So
a large d_g quietens group g at the others' expense, and a pilot may choose D to balance them.
"""

from __future__ import annotations

import copy
import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array, Backend, Csr, Product
from .._estimate import Estimate
from .._operators.base import Operator, double
from .._operators.opaque import OpaqueOperator
from .._plan.method import Alternatives
from .._plan.switch import allowed
from .._plurals import counted
from .._sampling.intervals import FORECAST_QUANTILE, Interval, tolerance_at
from .._sampling.outlook import Outlook, work_with_sweeps
from .._sampling.run import Run
from .._sampling.sampler import Sampler
from .._sampling.settings import Settings
from .._sampling.tally import Tally
from .diagonal import exact_diagonal
from .powers import ExactPowerMethod, SampledPowerMethod

_SPARE_IDS = 2**16  # ids above this and the number of rows are labels, not positions in a result
_LISTED = 5  # groups that a warning lists
# Runs of one group's rows that are so long on average are taken one by one, without a copy.
_LONG_RUN = 2**14
_PILOT = 16  # probes, for the plain sampler and for the balanced one
# Balancing is tried if the plain mean has this much work ahead, in samples, so that a vain attempt
# costs 6% at most, and if it is forecast to gain this factor.
_LONG_WORK, _LEAST_GAIN = 256, 2
# The standard errors by which a pilot must contradict the prior, to change D. Simulated with the
# block norms of a ResNet-18, the worst layer's relative variance is 90 without D, and with 2.2, 4
# and 6 errors it is 16, 6.3 and 5.9 in the median, and 62, 17 and 8 once in ten runs.
_SURE = 6
# D's entries, over the noisiest group's. Single precision must keep the digits of the least.
_SCALE_RANGE = 2.0**-2, 2.0**9


class Groups:
    """A partition of the rows. Only the `ids` that have rows take part in a run."""

    def __init__(self, given: Any, n: int) -> None:
        numbers = _checked(given, n)
        counts = np.bincount(numbers)
        self.ids = np.flatnonzero(counts)
        self.sizes = counts[self.ids]
        self.of_row = (np.cumsum(counts > 0) - 1)[numbers]
        self._adders: dict[str, Product] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_adders": {}}

    def sums(self, X: Array, backend: Backend) -> Array:
        """Return the sum of each group's rows of X, in double precision, where X is."""
        if backend.name not in self._adders:
            # Backends multiply by square matrices, so the rows after the last group's are empty.
            n = len(self.of_row)
            indptr = np.full(n + 1, n, np.int32 if n < 2**31 else np.int64)
            indptr[: len(self.ids)] = np.cumsum(self.sizes) - self.sizes
            members = np.argsort(self.of_row, kind="stable").astype(indptr.dtype)
            adder = backend.sparse_product(Csr(n, indptr, members), np.dtype(np.float64))
            self._adders[backend.name] = adder
        X = np.ascontiguousarray(double(X), like=X)
        return (
            self._adders[backend.name].multiply(X.view(np.float64))[: len(self.ids)].view(X.dtype)
        )

    @functools.cached_property
    def _runs(self) -> tuple[list[slice], Groups] | None:
        """Return the runs of adjacent rows of one group, and their groups, if they are long."""
        changes, n = self.of_row[1:] != self.of_row[:-1], len(self.of_row)
        if (np.count_nonzero(changes) + 1) * _LONG_RUN > n:
            return None
        starts = [0, *(np.flatnonzero(changes) + 1).tolist()]
        runs = list(itertools.starmap(slice, itertools.pairwise([*starts, n])))
        return runs, Groups(self.of_row[starts], len(starts))

    def dots(self, X: Array, Y: Array, backend: Backend) -> Array:
        """Return x†y over each group's rows, for each pair of columns. Y may be overwritten."""
        if self._runs is None:
            Y *= X.conj()
            return self.sums(Y, backend)
        runs, groups = self._runs
        return groups.sums(np.stack([backend.column_dots(X[run], Y[run]) for run in runs]), backend)

    def scale(self, X: Array, factors: NDArray[Any], backend: Backend) -> None:
        """Multiply each group's rows of X by its factor, in place."""
        if self._runs is None:
            X *= backend.to_device(factors[self.of_row])[:, None]
            return
        runs, groups = self._runs
        for run, group in zip(runs, groups.of_row, strict=True):
            X[run] *= factors[group]

    def totals(self, vector: Array, operator: Operator) -> NDArray[Any]:
        """Return the sum of each group's entries of a vector, on the host."""
        backend = operator.backend_at(vector)
        with np.errstate(over="ignore", invalid="ignore"):  # reported by Run.exact
            return backend.to_host(self.sums(vector[:, None], backend))[:, 0]

    def by_id(self, estimate: Estimate) -> Estimate:
        """Return the estimate indexed by group id, with an exact zero for each unused id."""
        zeros = np.zeros(int(self.ids[-1]) + 1)
        return _with_arrays(estimate, [_put(zeros, self.ids, part) for part in _arrays(estimate)])


def _checked(given: Any, n: int) -> NDArray[Any]:
    """Return the group ids as an array. Raise unless each row has a valid one."""
    if np.ma.is_masked(given):
        raise ValueError("groups has masked entries; give every row a group")
    numbers = np.asarray(given)
    if numbers.shape != (n,):
        raise ValueError(
            f"groups must have one integer for each of the {n} rows, got shape {numbers.shape}"
        )
    remedy = "to number any labels from 0, pass np.unique(labels, return_inverse=True)[1]"
    if numbers.dtype.kind not in "iu":
        raise TypeError(f"groups must be integers, got dtype {numbers.dtype}; {remedy}")
    if numbers.min() < 0:
        raise ValueError(f"groups must not be negative, got {numbers.min()}; {remedy}")
    if numbers.max() > max(n, _SPARE_IDS):
        raise ValueError(
            f"groups are positions in the result, but {n} rows have ids up to {numbers.max()}; "
            f"{remedy}"
        )
    return numbers.astype(np.intp, copy=False)


class Sweeps:
    """The choice of the groups to sweep, which each checkpoint of a run makes anew.

    The last interval leaves out the `chosen` groups, and of the others `lagging` miss the
    tolerance. `cost` is the work of sweeping those chosen, in samples.
    """

    def __init__(self, groups: Groups, settings: Settings) -> None:
        self.groups, self.cost = groups, 0.0
        self.last: tuple[Interval, Any] | None = None  # the interval given, and each group's cost
        self.chosen = self.lagging = np.zeros(len(groups.ids), bool)
        self._settings = replace(settings, client=None)  # a Task pickles as data alone

    def choose(
        self, plain: Interval, count: int, row_cost: float | None, bias_bound: Any
    ) -> Interval:
        """Choose the groups, and return the interval of `count` samples with no error for those.

        `row_cost` is the work of sweeping one row, in samples, or None if no group may be swept.
        `bias_bound` is as much of the interval's as a sweep is expected to remove.
        """
        settings = self._settings
        self.chosen, self.cost = np.zeros_like(self.chosen), 0.0
        self.last = plain, None if row_cost is None else row_cost * self.groups.sizes
        if settings.samples or plain.warning:
            return plain
        tolerance = tolerance_at(plain.value, settings)
        if row_cost is not None:
            with np.errstate(all="ignore"):
                needed = count * (plain.noise / np.maximum(tolerance - bias_bound, 0)) ** 2
            ahead = np.fmin(needed, settings.max_samples) - count
            ahead = np.where(plain.noise + bias_bound > tolerance, ahead, 0)
            self.chosen = _cheaper_to_sweep(ahead, row_cost * self.groups.sizes)
            self.cost = row_cost * float(self.groups.sizes[self.chosen].sum())
        self.lagging = (plain.half_width > tolerance) & ~self.chosen
        stderr, noise, bias_bound = (
            np.where(self.chosen, 0, x) for x in (plain.stderr, plain.noise, plain.bias_bound)
        )
        return Interval(plain.value, stderr, noise, bias_bound)

    def merged(self, sampled: Estimate, swept: Estimate) -> Estimate:
        """Return the estimate of all groups. `swept` has the chosen ones, or else them all."""
        if len(swept.value) == len(self.chosen):
            return swept
        pairs = zip(_arrays(sampled), _arrays(swept), strict=True)
        both = _with_arrays(swept, [_put(old, self.chosen, new) for old, new in pairs])
        converged = sampled.converged and swept.converged
        return replace(both, method=f"{sampled.method}+sweep", converged=converged)


class GroupSampler(Sampler):
    """The mean over probes x of each group's sum of x̄ ∘ A^power x.

    `row_cost` is that of `Sweeps.choose`.
    """

    method, plain_mean = "plain", True
    scales: NDArray[Any] | None = None  # D's entry for each group, if D⁻¹AD is sampled

    def __init__(self, run: Run, groups: Groups, power: int, row_cost: float | None) -> None:
        operator = run.operator
        super().__init__(run.settings.probes(operator.n))
        self.groups, self.power, self.row_cost = groups, power, row_cost
        self.products = power
        self.real = operator.reals_per_entry == 1 or operator.hermitian_by_rows
        self.sweeps = Sweeps(groups, run.settings)

    def balanced(self, scales: NDArray[Any]) -> GroupSampler:
        """Return the sampler for D⁻¹AD, whose probes are independent of this one's."""
        other = copy.copy(self)
        other.method, other.scales, other.probes = "balanced", scales, self.probes.fork(0)
        # Any group that is underrated by chance would now set the next checkpoint. In the
        # simulation above, at rtol=0.5, this takes 199 products where the usual growth takes 263.
        other.growth = 1.5
        return other

    def blocks(self, operator: Operator) -> float:
        # The sums and their tally are double, whatever the blocks are.
        share = len(self.groups.ids) / operator.n
        copies = 2 if self.groups._runs is None else 1
        return 2 + (copies + 4 * share) * 8 / operator.precision.itemsize

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        backend, which = operator.backend, (self.probes.stream, start, stop - start)
        X = operator.probes(*which)
        if self.scales is not None:
            self.groups.scale(X, self.scales, backend)
        # A stored matrix may multiply unscaled probes faster from their seeds.
        seeded = self.scales is None and not isinstance(operator, OpaqueOperator)
        Y = operator.probe_images(*which) if seeded else operator.multiply(X)
        for _ in range(self.power - 1):
            Y = operator.multiply(Y)
        sums = self.groups.dots(X, Y, backend).T
        if self.scales is not None:
            sums = sums / backend.to_device(double(self.scales) ** 2)
        samples = self.probes.fold(sums.real if self.real else sums, stop - start)
        return Tally.of(samples).kept(operator)

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        plain = super().interval(tally, operator, confidence).mapped(operator.backend.to_host)
        return self.sweeps.choose(plain, tally.count, self.row_cost, plain.bias_bound)


def _cheaper_to_sweep(ahead: NDArray[Any], sweep_costs: NDArray[Any]) -> NDArray[np.bool_]:
    """Return a mask of the groups to sweep, so that sweeping and sampling take the least work.

    `ahead` holds the samples that each group still needs, and `sweep_costs` the work of its sweep,
    in samples.
    """
    order, work = work_with_sweeps(ahead, sweep_costs)
    chosen = np.zeros(len(ahead), bool)
    chosen[order[: work.argmin()]] = True
    return chosen


class GroupRun(Run):
    """A run whose warnings say which groups they are about."""

    def __init__(self, run: Run, sweeps: Sweeps) -> None:
        vars(self).update(vars(run))
        self._sweeps = sweeps

    def sweep_ahead(self) -> float:
        return self._sweeps.cost

    def outlook(self, sampler: Sampler, interval: Interval, count: int) -> Outlook:
        groups, (interval, costs) = self._sweeps.groups, self._sweeps.last or (interval, None)

        def name(i: int) -> str:
            return f"group {groups.ids[i]} ({counted(int(groups.sizes[i]), 'row')})"

        return replace(super().outlook(sampler, interval, count), sweep_costs=costs, name=name)

    def warn(self, failure: str) -> None:
        if len(ids := self._sweeps.groups.ids[self._sweeps.lagging]):
            listed = ", ".join(map(str, ids[:_LISTED])) + ", …" * (len(ids) > _LISTED)
            failure += (
                f". The tolerance holds for each group, and is not met by group {listed}; a trace "
                "at or near zero meets only an atol"
            )
        super().warn(failure)


def sampled_groups(run: Run, groups: Groups, power: int) -> Estimate:
    """Return the plain mean for every group."""
    sampler = GroupSampler(run, groups, power, None)
    return GroupRun(run, sampler.sweeps).sample(sampler)


class ExactGroups(ExactPowerMethod):
    """The exact sums of all groups."""

    def __init__(self, run: Run, groups: Groups, power: int) -> None:
        super().__init__(run, exact_diagonal(run, power))
        self._groups = groups

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        return self.of(run, np.ones(len(self._groups.ids), bool))

    def of(self, run: Run, chosen: NDArray[np.bool_]) -> Estimate:
        """Return the exact sums of the chosen groups, or of all if that costs no more."""
        groups, operator, exact = self._groups, run.operator, self.exact.on(run)
        rows = np.flatnonzero(chosen[groups.of_row])
        if exact.is_direct(len(rows)):
            found, chosen = exact.entries(), np.ones_like(chosen)
        else:
            found = exact.entries(rows).mapped(lambda x: _put(np.zeros(operator.n), rows, x))
        return found.mapped(lambda part: groups.totals(part, operator)[chosen]).estimate()


class SweptGroups(SampledPowerMethod):
    """The plain mean, after which `exact` gives the groups that would need too many probes."""

    sampler_type = GroupSampler

    def __init__(self, run: Run, groups: Groups, power: int, exact: ExactGroups) -> None:
        matvecs, self._exact = run.probe_columns * power, exact
        self._sampler = self.sampler_type(run, groups, power, exact.exact.row_matvecs / matvecs)
        super().__init__(run, self._sampler, power)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        sweeps = self._sampler.sweeps
        sampling = GroupRun(run, sweeps)
        shortcut = alternatives.shortcut(sampling, self.sample_cost)
        sampler, pilot = self._sampler, None
        # A run that is sure to be short cannot repay the pilots.
        short = run.settings.max_samples < 4 * _PILOT or (shortcut and shortcut.beats(_LONG_WORK))
        shared = type(sampler) is GroupSampler and len(sweeps.chosen) > 1
        if shared and not short and allowed("balancing"):
            sampler, pilot = _better_sampler(sampling, sampler)
        estimate = sampling.sample(sampler, shortcut, pilot)
        if not sweeps.chosen.any():
            return estimate
        swept = self._exact.of(run.on(run.operator, sampling.samples), sweeps.chosen)
        return sweeps.merged(estimate, swept)


def _better_sampler(run: Run, plain: GroupSampler) -> tuple[GroupSampler, Tally]:
    """Return the plain sampler or a balanced one, whichever has less work ahead, and its tally.

    If group g needs k_g samples, d_g = √k_g is a step of the power method towards equal needs, and
    cannot raise the greatest. The forecast and the prior below take ‖A_gh‖ to be a product a_g·a_h,
    as for a matrix of low rank. Where that is false, the second pilot shows it.
    """
    assert plain.row_cost is not None
    sweep_costs = plain.row_cost * plain.groups.sizes

    def pilot(sampler: GroupSampler) -> tuple[Tally, NDArray[Any], NDArray[Any]]:
        tally = run.tally(sampler, _PILOT, pilot=True)
        on_host = tally.mapped(run.operator.backend.to_host)
        return tally, abs(on_host.sum(0)) / _PILOT, on_host.deviation

    def needs(size: NDArray[Any], deviation: NDArray[Any]) -> NDArray[Any]:
        ratio = FORECAST_QUANTILE * deviation / tolerance_at(size, run.settings)
        return np.fmin(np.where(deviation > 0, ratio, 0), 1e100) ** 2

    def work(needed: NDArray[Any]) -> float:
        swept = _cheaper_to_sweep(needed, sweep_costs)
        return float(sweep_costs[swept].sum() + needed[~swept].max(initial=0))

    tally, size, deviation = pilot(plain)
    if not deviation.any():
        return plain, tally
    with np.errstate(all="ignore"):
        shares = (deviation / deviation.max()) ** 2
        shares /= shares.sum()
        # A noisy group's trace is unknown as yet. The prior is in proportion to its variance.
        prior, stderr = shares * size.sum(), deviation / _PILOT**0.5
        cautious, size = (
            np.clip(prior, size - errors * stderr, size + errors * stderr)
            for errors in (_SURE, FORECAST_QUANTILE)
        )
        needed = needs(cautious, deviation)
        forecast = max(np.minimum(shares * needed, sweep_costs).sum(), plain.first) + _PILOT
        needed[shares * needed >= sweep_costs] = 0  # such a group is swept in any case
        ahead = work(needs(size, deviation))
    if ahead < max(_LONG_WORK, _LEAST_GAIN * forecast) or not needed.any():
        return plain, tally
    noisiest = np.argmax(deviation * (needed > 0))
    scales = np.clip(np.sqrt(needed) / np.sqrt(needed[noisiest]), *_SCALE_RANGE)
    balanced = plain.balanced((scales / scales.max() ** 0.5).astype(run.operator.precision))
    other, other_size, other_deviation = pilot(balanced)
    with np.errstate(all="ignore"):
        noise = FORECAST_QUANTILE * other_deviation / _PILOT**0.5
        size = np.clip(size, other_size - noise, other_size + noise)
        gains = work(needs(size, other_deviation)) < work(needs(size, deviation))
    return (balanced, other) if gains else (plain, tally)


def _put(old: NDArray[Any], places: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only copy of `old` with `new` at these places."""
    merged = old.astype(np.result_type(old, new))
    merged[places] = new
    merged.flags.writeable = False
    return merged


def _arrays(estimate: Estimate) -> list[NDArray[Any]]:
    return [estimate.value, estimate.stderr, *estimate.interval]


def _with_arrays(estimate: Estimate, arrays: list[NDArray[Any]]) -> Estimate:
    value, stderr, low, high = arrays
    return replace(estimate, value=value, stderr=stderr, interval=(low, high))
