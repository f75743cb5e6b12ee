"""The diagonal of a power, by probes or exactly."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._backends.entries import SparseEntries
from .._backends.interface import Array
from .._backends.places import on_host
from .._estimate import Estimate
from .._linalg.errors import require_finite
from .._operators.base import Operator
from .._probes import Probes
from .._sampling.run import Run
from .._sampling.sampler import Sampler, Shortcut
from .._sampling.tally import TALLY_VECTORS, Tally
from .diagonals.driver import Driver, Exact, costs_of, has_pilot
from .diagonals.host_staged import with_room
from .diagonals.powers import power_splits
from .diagonals.sampler import Found
from .diagonals.splits import Family
from .exact_powers import ExactPower

_FEW_ROWS = 32  # with no more, a pilot has seen as many columns as there are


def diagonal_terms(operator: Operator, probes: Probes, power: int, start: int, stop: int) -> Array:
    """Return x̄ ∘ A^power x for each column x of the probes from `start` to `stop`."""
    which = probes.stream, start, stop - start
    Y = operator.probe_images(*which)
    for _ in range(power - 1):
        Y = operator.multiply(Y)
    Y *= operator.probes(*which).conj()
    return Y


class DiagonalSampler(Sampler):
    """The mean of x̄ ∘ A^power x over probes x (Bekas, Kokiopoulou and Saad, 2007)."""

    method = "plain"

    def __init__(self, operator: Operator, probes: Probes, power: int) -> None:
        super().__init__(probes)
        self.power = self.products = power
        self.real = operator.reals_per_entry == 1 or operator.hermitian_by_rows
        size = TALLY_VECTORS * 8 * operator.reals_per_entry * operator.n
        self.stays = size <= operator.backend.room(operator.n)

    def blocks(self, operator: Operator) -> float:
        return 6

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        Y = diagonal_terms(operator, self.probes, self.power, start, stop)
        tally = Tally.of(self.probes.fold((Y.real if self.real else Y).T, stop - start))
        return tally if self.stays else tally.on_host()


def exact_diagonal(run: Run, power: int) -> ExactPower:
    """Return the means to compute entries of the diagonal of A^power without sampling."""
    return ExactPower(run, power, lambda operator: operator.hermitian_by_rows)


def power_diagonal(run: Run, power: int, *, auto: bool) -> Estimate:
    """Return the estimate of the diagonal of A^power, for an operator that is not random."""
    operator, settings = run.operator, run.settings
    sampler = DiagonalSampler(operator, settings.probes(operator.n), power)
    exact, shortcut = exact_diagonal(run, power), None
    if not settings.samples:
        samples = exact.matvecs(operator.n) / (sampler.columns(operator) * power)
        shortcut = Shortcut(samples, lambda: exact.entries().estimate())
    at_once = shortcut and shortcut.samples <= sampler.first
    if not auto or at_once or operator.n <= _FEW_ROWS or not has_pilot(run):
        return run.sample(sampler, shortcut)
    if (staged := with_room(operator, settings)) is not operator:
        return power_diagonal(run.on(staged), power, auto=auto)
    price = exact.matvecs(operator.n) * operator.column_cost(costs_of(run))
    route = shortcut and Exact(price, lambda _: shortcut.finish())
    entries = operator.entries() if shortcut else None
    pattern = entries if isinstance(entries, SparseEntries) else None

    def settle(rows: NDArray[np.intp]) -> Found:
        found = exact.entries(rows).mapped(on_host)
        return Found(rows, require_finite(found.values), found.errors, found.sizes)

    driver = Driver(run, lambda cost_ahead: route, pattern, settle=settle)
    return driver.reduced(Family(power_splits(operator, power)))
