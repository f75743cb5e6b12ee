"""The sampling methods for the diagonals of f(A), A⁻¹ and exp(A)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._backends.entries import SparseEntries
from ..._estimate import Estimate
from ..._linalg.bounds import spectral_bounds
from ..._linalg.funm import Prepared, function_of
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix, in_precision
from ..._linalg.solver import Solver
from ..._plan.method import Alternatives, Method, Quote
from ..._plan.plan import covered_by_samples
from ..._sampling.run import Run
from ..spectral.advice import advised
from ..spectral.forecasts import Configuration, Forecast, Stage
from ..spectral.pilot import Pilot
from ..spectral.solving import SolvingMethod
from .estimator import SplitEstimator
from .functions import function_splits, inverse_splits, plain_function, plain_inverse
from .host_staged import with_room
from .powers import TaylorSplit
from .splits import CandidateSplits

_LEAST_PRODUCTS = 4096  # that the spectral bounds, a pilot and the first samples take
_INVERSE_PROBES = 256  # that the diagonal of an inverse is taken to need, until its pilot has run
_STEPS_A_ROOT = 3  # of a typical solve, for each unit of √(condition number)
LARGEST_EXPONENT = math.log(np.finfo(float).max)
_HEADROOM = 2.0**-32  # a factor that keeps the sums of squares of exp(A/2) finite
# Lanczos resolves a row of exp(A/2) down to this many roundings of the longest, for each √n.
_RESOLVED = 1e10
# The Taylor series' error is the first share of rtol, or with a fixed sample count the second share
# of an entry.
_SERIES_SHARE, _SERIES_IF_FIXED = 0.02, 1e-10


class SampledFunctionDiagonal(Method):
    """The sampling method for the diagonal of weight·f(A)."""

    names = ("sampling",)

    def __init__(
        self, run: Run, matrix: Matrix, f: Callable[[Any], Any], weight: float, *, auto: bool
    ) -> None:
        self._matrix, self._f, self._weight, self._auto = matrix, f, weight, auto
        self._product_cost = matrix.operator.column_cost(run.costs) + run.costs.call / 8

    def quote(self) -> Quote:
        return Quote(_LEAST_PRODUCTS * self._product_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        run.progress.stage("bounding the spectrum")
        matrix, weight = self._matrix, self._weight
        prepared = _staged_if_full(run, function_of(matrix, self._f, run.settings.precision))
        run = run.on(prepared.operator)
        if prepared.warning:
            run.restart_if_single()
            if alternatives.beat(Quote(fails=True)):
                alternatives.take_over(run)
        estimator = SplitEstimator(run, alternatives, _pattern(matrix), separable=True)
        if self._auto:
            estimate = estimator.variance_reduced(function_splits(matrix, prepared, weight))
        else:
            estimate = estimator.plain(plain_function(prepared, weight))
        return run.unconverged(estimate, prepared.warning)


class SampledInverseDiagonal(SolvingMethod):
    """The sampling method for the diagonal of A⁻¹.

    Its pilot draws no probe. It predicts a solve's steps from those that the spectral bounds took.
    """

    def __init__(
        self, run: Run, matrix: Matrix, configuration: Configuration, *, auto: bool
    ) -> None:
        super().__init__(run, matrix, configuration, auto=auto)
        least = min(_INVERSE_PROBES, run.settings.max_samples)
        self.costs = replace(self.costs, pilot_probes=0, least_probes=least)

    def _solving_pilot(self, run: Run, forecast: Forecast) -> Iterator[Pilot]:
        steps = forecast.bounds_steps or math.ceil(
            _STEPS_A_ROOT * math.sqrt(2 / self.matrix.properties.dominance)
        )
        probes = run.settings.samples or self.costs.least_probes
        needed = math.inf if self.prepared.warning else probes
        yield Pilot(replace(forecast, stage=Stage.READY, steps=steps, needed=needed))

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        prepared = _staged_if_full(run, self.prepared)
        run = run.on(prepared.operator)
        estimator = SplitEstimator(run, alternatives, _pattern(self.matrix))
        if self.auto:
            estimate = estimator.variance_reduced(inverse_splits(run, self.matrix, prepared))
        else:
            estimate = estimator.plain(plain_inverse(prepared))
        warning = prepared.warning and advised(prepared.warning, self.remedies())
        return run.unconverged(estimate, warning)


class Exponential(NamedTuple):
    """exp(A) for a graph's adjacency matrix, as weight·f(A) with an f that cannot overflow."""

    matrix: Matrix
    f: Callable[[Reals], Reals]
    weight: float
    upper_bound: float  # on the eigenvalues

    @classmethod
    def of(cls, run: Run, matrix: Matrix) -> Exponential:
        """Return the exponential of this matrix, or raise if its diagonal overflows."""
        matrix = in_precision(matrix, run.settings.precision or np.float64)
        for bounds in spectral_bounds(matrix.operator, matrix.scale):
            largest, upper_bound = bounds.ends[1], bounds.enclosure[1]
            if upper_bound <= largest + 0.25 or largest > LARGEST_EXPONENT:
                break
        if largest > LARGEST_EXPONENT:
            raise ValueError(
                f"the centralities add up to about exp({largest:.0f}) or more, which overflows; "
                "divide the weights by one number, or use diagonal_function with exp(x − c)"
            )
        shift = min(upper_bound, LARGEST_EXPONENT - 1e-9)
        f = functools.partial(_exponential, shift, 1.0)
        return cls(matrix, f, math.exp(shift), upper_bound)

    def needs_series(self, run: Run) -> bool:
        """Return whether only a Taylor series can resolve every row of exp(A/2).

        That needs weights that are not negative. A row is then no shorter than its sum over √n, nor
        than 1, and Lanczos serves if its errors in norm are small beside that.
        """
        matrix, weights = self.matrix, self.matrix.sparse.content.data
        if weights is not None and weights.min() < 0:
            return False
        operator = with_room(matrix.operator, run.settings)
        least = _RESOLVED * operator.eps * operator.n**0.5
        if math.exp(-self.upper_bound / 2) >= least or least >= 1:
            return least >= 1
        half = functools.partial(_exponential, self.upper_bound, 0.5)
        function = function_of(matrix, half, run.settings.precision).function
        sums = function.apply(operator, operator.backend.ones((operator.n, 1), operator.dtype))
        return not float(sums.block.min()) - sums.error[0] >= least


class SampledTaylorSeries(Method):
    """The sampling method for the diagonal of exp(A) by the Taylor series of exp(A/2).

    It has no rival, since dense eigenvectors are also accurate only in norm.
    """

    names = ("sampling",)

    def __init__(self, run: Run, exponential: Exponential) -> None:
        self._exponential = exponential
        self._product_cost = exponential.matrix.operator.column_cost(run.costs)

    def quote(self) -> Quote:
        return Quote(_LEAST_PRODUCTS * self._product_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        (matrix, *_, upper_bound), settings = self._exponential, run.settings
        operator = with_room(matrix.operator, settings)
        error = _SERIES_IF_FIXED if settings.samples else min(_SERIES_SHARE * settings.rtol, 1e-3)
        split = TaylorSplit.of(
            operator, upper_bound, error, _HEADROOM if upper_bound > 600 else 1.0
        )
        estimator = SplitEstimator(run.on(operator), alternatives, matrix.sparse, separable=True)
        if covered_by_samples(operator.n, settings):
            return estimator.by_unit_vectors(split)
        return estimator.variance_reduced(CandidateSplits(iter([split])))


def _pattern(matrix: Matrix) -> SparseEntries | None:
    return matrix.entries if isinstance(matrix.entries, SparseEntries) else None


def _staged_if_full(run: Run, prepared: Prepared) -> Prepared:
    """Return the prepared function, staged through the host if its device is too full."""
    if (operator := with_room(prepared.operator, run.settings)) is prepared.operator:
        return prepared
    if isinstance(prepared.function, Solver):  # no other function holds long arrays
        prepared = prepared._replace(function=prepared.function.on(operator.backend))
    return prepared._replace(operator=operator)


def _exponential(shift: float, rate: float, x: Reals) -> Reals:
    return np.exp(rate * (x - shift))
