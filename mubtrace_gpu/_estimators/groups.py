"""The sums of a diagonal over groups of rows, from one run. Here it is the diagonal of a power.

Every probe gives a sample for every group. A small group has the noise of its rows' whole length
against a small trace, and would set the length of the run. But it is cheap to sweep, that is, to
compute exactly from its rows' unit vectors. So each checkpoint chooses which groups to sweep.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array, Backend, Csr, Product
from .._estimate import Estimate
from .._operators.base import Operator, double
from .._plan.method import Alternatives
from .._plurals import counted
from .._sampling.intervals import Interval, tolerance_at
from .._sampling.outlook import Outlook, work_with_sweeps
from .._sampling.run import Run
from .._sampling.sampler import Sampler
from .._sampling.settings import Settings
from .._sampling.tally import Tally
from .diagonal import diagonal_terms, exact_diagonal
from .powers import ExactPowerMethod, SampledPowerMethod

_SPARE_IDS = 2**16  # ids above this and the number of rows are labels, not positions in a result
_LISTED = 5  # groups that a warning lists


class Groups:
    """A partition of the rows. Only the `ids` that have rows take part in a run."""

    def __init__(self, given: Any, n: int) -> None:
        numbers = _checked(given, n)
        self.ids, self.of_row, self.sizes = np.unique(
            numbers, return_inverse=True, return_counts=True
        )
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
    return numbers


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

    method = "plain"

    def __init__(self, run: Run, groups: Groups, power: int, row_cost: float | None) -> None:
        operator = run.operator
        super().__init__(run.settings.probes(operator.n))
        self.groups, self.power, self.row_cost = groups, power, row_cost
        self.products = power
        self.real = operator.reals_per_entry == 1 or operator.hermitian_by_rows
        self.sweeps = Sweeps(groups, run.settings)

    def blocks(self, operator: Operator) -> float:
        # The sums and their tally are double, whatever the blocks are.
        share = len(self.groups.ids) / operator.n
        return 2 + (2 + 4 * share) * 8 / operator.precision.itemsize

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        Y = diagonal_terms(operator, self.probes, self.power, start, stop)
        sums = self.groups.sums(Y.real if self.real else Y, operator.backend)
        return Tally.of(self.probes.fold(sums.T, stop - start)).kept(operator)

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

    def __init__(self, run: Run, groups: Groups, power: int, exact: ExactGroups) -> None:
        matvecs, self._exact = run.probe_columns * power, exact
        self._sampler = GroupSampler(run, groups, power, exact.exact.row_matvecs / matvecs)
        super().__init__(run, self._sampler, power)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        sweeps = self._sampler.sweeps
        sampling = GroupRun(run, sweeps)
        estimate = sampling.sample(self._sampler, alternatives.shortcut(sampling, self.sample_cost))
        if not sweeps.chosen.any():
            return estimate
        swept = self._exact.of(run.on(run.operator, sampling.samples), sweeps.chosen)
        return sweeps.merged(estimate, swept)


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
