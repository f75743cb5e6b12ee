"""A definite sum at many shifts: by one shared run, or where that is dearer by one for each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _arguments
from .._backends import weights
from .._backends.interface import Array, Csr
from .._backends.places import library_of
from .._estimate import Axis, Estimate, frozen
from .._estimators.spectral.decisions import Action, Configuration, Question, Step
from .._estimators.spectral.driver import Driver, spectral_sum
from .._estimators.spectral.forecasts import RESCUE, first_probes
from .._estimators.spectral.prices import Prices
from .._linalg.errors import NotDefiniteError, require_finite
from .._linalg.lanczos import Reals
from .._linalg.matrix import Matrix, of_entries
from .._linalg.quadrature.resolvents import Resolvent
from .._linalg.quadrature.shifts import Shifted
from .._operators.resident import stored_like
from .._sampling.run import Run
from .._sampling.settings import Settings
from .spectral_runs import with_hermitian

# Eigenvalues are found only to the rounding of the largest. With a diagonal more uneven than this
# that is too coarse for the smallest, which a factorisation or a scaled run still resolves.
_GRADED = 1e8
_LEAST_RUN = 2  # a whole run's price, over that of starting its pilot


@dataclass(frozen=True, repr=False, eq=False)
class ShiftedEstimate(Estimate):
    """An Estimate with one value for each of `shifts`."""

    shifts: Any

    def _axis(self) -> Axis:
        return Axis(self.shifts, "shift", "value")


def shifted_sums(A: Any, question: Question, given: Any, settings: Settings) -> ShiftedEstimate:
    single = np.ndim(given) == 0
    shifts = _arguments.reals("shifts", [given] if single else given)
    distinct, places = np.unique(shifts, return_inverse=True)

    def work(run: Run, matrix: Matrix) -> Estimate:
        sums = _Sums(run, matrix, question, distinct)
        try:
            return sums.estimate()
        except NotDefiniteError as error:
            error.args = (f"with the shift {sums.at_hand!r}, {error}",)
            raise

    estimate = with_hermitian(A, settings, work)
    value, stderr, low, high = (
        float(x[0]) if single else frozen(x[places])
        for x in (estimate.value, estimate.stderr, *estimate.interval)
    )
    estimate = replace(estimate, value=value, stderr=stderr, interval=(low, high), _history=None)
    return ShiftedEstimate(**vars(estimate), shifts=float(shifts[0]) if single else shifts)


class _Sums:
    """The shifts are in rising order, so the first is the hardest."""

    def __init__(self, run: Run, matrix: Matrix, question: Question, shifts: Reals) -> None:
        self._run, self._matrix, self._question, self._shifts = run, matrix, question, shifts
        self.at_hand = float(shifts[0])

    def estimate(self) -> Estimate:
        if self._matrix.entries is None:
            return spectral_sum(self._run, self._matrix, self._for_all(self._shifts))
        hardest = _shifted(self._matrix, self.at_hand)
        alone, diagonal = Driver(self._run, hardest, self._question), hardest.diagonal
        graded = self._question.auto and diagonal.max() > _GRADED * diagonal.min()
        if len(self._shifts) > 1 and not graded:
            shared = Driver(self._run, hardest, self._for_all(self._shifts - self.at_hand))
            try:
                if route := self._unless_dearer(shared, alone):
                    return shared.finish(route)
            except NotDefiniteError:  # a run of its own may yet tell it from a singular matrix
                alone = Driver(self._run, hardest, self._question)
            del shared
        found = [alone.finish(alone.decide())]
        del alone, hardest
        for self.at_hand in self._shifts[1:].tolist():  # noqa: B020
            matrix = _shifted(self._matrix, self.at_hand)
            found.append(spectral_sum(self._run, matrix, self._question))
        return _joined(found)

    def _for_all(self, shifts: Reals) -> Question:
        assert isinstance(self._question.integrand, Resolvent)
        return self._question._replace(integrand=Shifted(self._question.integrand, shifts))

    def _unless_dearer(self, shared: Driver, alone: Driver) -> Step | None:
        """Return the shared run's route, or None once it costs more than a run for each shift.

        That run's own pilot is paid for only if even its least price could win.
        """
        if not self._question.auto:
            return shared.decide()
        count, each, known = len(self._shifts), _least_price(alone), False
        for step in shared.steps():
            if _price(shared, step) > count * each and not known:
                each, known = _price(alone, alone.decide()), True
            if _price(shared, step) > count * each:
                return None
        return step


def _least_price(driver: Driver) -> float:
    properties, request, band = driver.matrix.properties, driver.request, driver.analysis.band
    prices = Prices(properties, request)
    return min(
        _LEAST_RUN * prices.start(Configuration(), first_probes(properties, request.settings)),
        prices.dense(inverse=request.question.integrand.by_solves).price,
        prices.band(band, 0).price if band else math.inf,
    )


def _price(driver: Driver, step: Step) -> float:
    """Return the nanoseconds spent and those of this step, and far more if sampling must fail."""
    forecasts, prices = driver.analysis.forecasts, Prices(driver.matrix.properties, driver.request)
    settings, in_vain = driver.request.settings, False
    if step.action is Action.LANCZOS:
        forecast, trial = driver.pilots[step.configuration]
        assert trial is not None
        in_vain = bool(trial.warning) or forecast.needed > (
            settings.samples or settings.max_samples
        )
    return sum(map(prices.spent, forecasts)) + step.price + in_vain * RESCUE


def _shifted(matrix: Matrix, shift: float) -> Matrix:
    """Return a stored matrix plus shift·I, checked as a definite one."""
    (entries, discs), operator = matrix.stored, matrix.operator
    if shift:
        with np.errstate(over="ignore"):
            require_finite(discs.centres + shift)
        operator = stored_like(operator, _plus_identity(entries.content, shift))
        entries = operator.entries() or entries
    moved = of_entries(operator, entries, matrix.given_eps, definite=True)
    # A's perturbation was scaled by its rows' sizes, and M scales it by the new diagonal.
    diagonal = moved.diagonal
    with np.errstate(over="ignore"):
        growth = float(((abs(discs.centres) + discs.radii) / diagonal).max())
    scaled = min(matrix.perturbation / float(diagonal.min()), matrix.scaled_perturbation * growth)
    return replace(moved, perturbation=matrix.perturbation, scaled_perturbation=scaled)


def _plus_identity(A: Csr | Array, shift: float) -> Csr | Array:
    """Return A + shift·I as a copy in double precision."""
    values = weights.values_of(A) if isinstance(A, Csr) else A
    xp = library_of(values)
    values = values.astype(np.result_type(values.dtype, np.float64), order="C")
    if not isinstance(A, Csr):
        values.reshape(-1)[:: len(values) + 1] += shift
        return values
    rows = weights.rows_of(A)
    if len(diagonal := xp.flatnonzero(rows == A.indices)) == A.n:
        values[diagonal] += shift
        return Csr(A.n, A.indptr, A.indices, values)
    every_row = xp.arange(A.n, dtype=rows.dtype)
    parts = [rows, every_row], [A.indices, every_row], [values, xp.full(A.n, shift, values.dtype)]
    return weights.summed(A.n, *map(xp.concatenate, parts))


def _joined(found: list[Estimate]) -> Estimate:
    """Return one result for runs that drew the same probes, and share one count of products."""
    columns = ((e.value, e.stderr, *e.interval) for e in found)
    value, stderr, low, high = map(np.array, zip(*columns, strict=True))
    return replace(
        max(found, key=lambda e: (e.method != "exact", e.samples)),
        value=value,
        stderr=stderr,
        interval=(low, high),
        converged=all(e.converged for e in found),
        matvecs=found[-1].matvecs,
    )
