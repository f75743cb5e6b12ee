"""The diagonal of a power, by probes or exactly."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._estimate import Estimate
from .._linalg.errors import require_finite
from .._operators.base import Operator
from .._plan.method import Alternatives, Quote
from .._probes import Probes
from .._sampling.run import Run
from .._sampling.sampler import Sampler
from .._sampling.tally import Tally
from .diagonals.estimator import SplitEstimator, has_pilot, least_work
from .diagonals.host_staged import with_room
from .diagonals.powers import PowerSplit, cheap_diagonals, power_splits
from .diagonals.sampler import DiagonalEntries
from .diagonals.splits import CandidateSplits
from .exact_powers import ExactPower
from .powers import ExactPowerMethod, SampledPowerMethod

_FEW_ROWS = 32  # with no more, a pilot has seen as many columns as there are
_PILOT_CALLS = 120  # the fixed cost of the pilots and controls, in Lanczos steps of no size


class DiagonalSampler(Sampler):
    """The mean of x̄ ∘ A^power x over probes x (Bekas, Kokiopoulou and Saad, 2007)."""

    method, plain_mean = "plain", True

    def __init__(self, operator: Operator, probes: Probes, power: int) -> None:
        super().__init__(probes)
        self.power = self.products = power
        self.real = operator.reals_per_entry == 1 or operator.hermitian_by_rows

    def blocks(self, operator: Operator) -> float:
        return 6

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        which = self.probes.stream, start, stop - start
        Y = operator.probe_images(*which)
        for _ in range(self.power - 1):
            Y = operator.multiply(Y)
        Y *= operator.probes(*which).conj()
        tally = Tally.of(self.probes.fold((Y.real if self.real else Y).T, stop - start))
        return tally.kept(operator)


def exact_diagonal(run: Run, power: int) -> ExactPower:
    """Return the means to compute entries of the diagonal of A^power without sampling."""
    return ExactPower(run, power, lambda operator: operator.hermitian_by_rows)


class ExactDiagonal(ExactPowerMethod):
    """The exact diagonal of A^power, from the stored entries or from n unit vectors."""

    def __init__(self, run: Run, power: int) -> None:
        super().__init__(run, exact_diagonal(run, power))

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        return self.exact.on(run).entries().estimate()


class SampledDiagonal(SampledPowerMethod):
    """The sampling method for the diagonal of A^power. With `auto` it reduces the variance."""

    def __init__(self, run: Run, power: int, *, auto: bool) -> None:
        operator, self._power = run.operator, power
        self._reduces_variance = auto and operator.n > _FEW_ROWS and has_pilot(run)
        self._sampler = DiagonalSampler(operator, run.settings.probes(operator.n), power)
        super().__init__(run, self._sampler, power)
        self._quote = super().quote()
        if self._reduces_variance and not run.settings.samples:
            matvecs = sum(direct.matvecs for direct in cheap_diagonals(operator, power))
            setting_up = matvecs * operator.column_cost(run.costs) + _PILOT_CALLS * run.costs.call
            self._quote = Quote(setting_up + least_work(run, PowerSplit(left=power)))

    def quote(self) -> Quote:
        return self._quote

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        if not self._reduces_variance:
            return run.sample(self._sampler, alternatives.shortcut(run, self.sample_cost))
        run = run.on(with_room(run.operator, run.settings))
        operator, exact = run.operator, exact_diagonal(run, self._power)
        entries = None if run.settings.samples else operator.entries()

        def exact_entries(rows: NDArray[np.intp]) -> DiagonalEntries:
            found = exact.entries(rows).mapped(operator.backend.to_host)
            return DiagonalEntries(rows, require_finite(found.values), found.errors, found.sizes)

        estimator = SplitEstimator(run, alternatives, entries, exact_entries=exact_entries)
        return estimator.variance_reduced(CandidateSplits(power_splits(operator, self._power)))
