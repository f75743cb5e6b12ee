"""What the methods for a power's trace, its diagonal and the sums of that over groups share."""

from __future__ import annotations

from .._plan.method import Method, Quote
from .._sampling.run import Run
from .._sampling.sampler import Sampler
from .exact_powers import ExactPower


class ExactPowerMethod(Method):
    """An exact method, from the stored entries or from n unit vectors."""

    names = ("exact power",)

    def __init__(self, run: Run, exact: ExactPower) -> None:
        self.exact = exact
        self._cost = exact.matvecs(run.operator.n) * run.operator.column_cost(run.costs)

    def quote(self) -> Quote:
        return Quote(self._cost, exact=True)


class SampledPowerMethod(Method):
    """A sampling method, which quotes its first samples. A probe takes so many products."""

    names = ("sampling",)

    def __init__(self, run: Run, sampler: Sampler, products: int) -> None:
        self.sample_cost = run.probe_columns * products * run.operator.column_cost(run.costs)
        self._first = min(sampler.first, run.settings.most_probes)

    def quote(self) -> Quote:
        return Quote(self._first * self.sample_cost)
