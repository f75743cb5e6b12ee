"""The diagonal of f(A) for any f, by sampling or from unit vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._backends.costs import Costs
from ..._estimate import Estimate
from ..._linalg.bounds import COLUMNS
from ..._linalg.funm import PreparedFunction, TwoPass, preparations
from ..._linalg.matrix import Matrix
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from .closed_walks import ClosedWalks
from .controls import FITTING_CALLS
from .estimator import SplitEstimator
from .functions import accurate_splits, function_splits, plain_function
from .host_staged import staged_if_full
from .lanczos_split import LanczosSplit
from .splits import Split
from .unit_vectors import UnitVectorMethod

_LEAST_PRODUCTS = 4096  # that the spectral bounds, a pilot and the first samples take
_PROBED_COLUMNS = 48  # of a pilot and the first samples
_LEAST_DEGREE = 32  # of a polynomial that is taken to match f but for rounding
_SETTING_UP = 300  # the cost of tabulating f and of its series, in Lanczos steps of no size


def _bounds_steps(prepared: PreparedFunction) -> int:
    """Return the Lanczos steps that the function's spectral bounds took."""
    assert isinstance(prepared.function, TwoPass)
    assert prepared.function.integrand.bounds is not None
    return prepared.function.integrand.bounds.jacobi.steps


def _step_cost(matrix: Matrix, costs: Costs, columns: int) -> float:
    """Return the nanoseconds of a Lanczos step on a narrow block."""
    properties = matrix.properties
    columns = max(columns * properties.reals_per_entry, costs.narrowest)
    passes = columns * properties.rows * costs.lanczos_row
    return costs.call + properties.product_cost(costs, columns) + passes


class SampledFunctionDiagonal(Method):
    """The sampling method for the diagonal of weight·f(A)."""

    names = ("sampling",)

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        f: Callable[[Any], Any],
        weight: float,
        *,
        auto: bool,
        walks: ClosedWalks | None = None,
    ) -> None:
        self._walks = walks
        self._matrix, self._f, self._weight, self._auto = matrix, f, weight, auto
        product = matrix.operator.column_cost(run.costs) + run.costs.call / 8
        self._least_cost = _LEAST_PRODUCTS * product + FITTING_CALLS * run.costs.call

    def quote(self) -> Quote:
        return Quote(self._least_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        run.progress.stage("bounding the spectrum")
        matrix, weight = self._matrix, self._weight
        step = _step_cost(matrix, run.costs, _PROBED_COLUMNS)
        for prepared in preparations(matrix, self._f, run.settings.precision):
            # An f that needs many steps for the bounds needs about as many for each probe.
            ahead = Quote(_bounds_steps(prepared) * step)
            if not run.settings.samples and alternatives.beat(ahead):
                alternatives.take_over(run)
        prepared = staged_if_full(run, prepared)
        run = run.on(prepared.operator)
        if prepared.warning:
            run.restart_if_single()
            if alternatives.beat(Quote(fails=True)):
                alternatives.take_over(run)
        estimator = SplitEstimator(
            run, alternatives, matrix.entries, separable=True, walks=self._walks
        )
        if self._auto:
            splits = function_splits(run, matrix, prepared, estimator.checkpoint, weight)
            estimate = estimator.variance_reduced(splits)
        else:
            estimate = estimator.plain(plain_function(prepared, weight))
        return run.unconverged(estimate, prepared.warning)


class _Forecast(NamedTuple):
    """What the pilot of the unit vectors has shown. Costs are in nanoseconds."""

    column: float  # the cost of one real column; infinite if f(A) cannot be applied accurately
    spent: float = 0.0
    prepared: PreparedFunction | None = None
    split: Split | None = None


def _series_cost(matrix: Matrix, costs: Costs, degree: int) -> float:
    """Return the nanoseconds of one real column, for a series of this degree or the least one."""
    operator = matrix.operator
    term = operator.column_cost(costs) + operator.n * costs.lanczos_row + costs.call / 32
    return max(degree, _LEAST_DEGREE) * term


def _forecasts(
    matrix: Matrix, f: Callable[[Any], Any], weight: float, costs: Costs
) -> Iterator[_Forecast]:
    """Yield the state at each checkpoint of the spectral bounds and of the search for steps."""
    step = _step_cost(matrix, costs, COLUMNS)
    for prepared in preparations(matrix, f, None):
        steps = _bounds_steps(prepared)
        yield _Forecast(_series_cost(matrix, costs, steps), steps * step)
    setting_up = steps * step + _SETTING_UP * costs.call
    if prepared.warning:
        yield _Forecast(math.inf)
        return
    for split in accurate_splits(prepared, weight):
        column, spent = split.cost(prepared.operator, costs), setting_up
        if isinstance(split, LanczosSplit):
            column, spent = math.inf if split.exhausted else column, spent + split.steps * step
        yield _Forecast(column, spent, prepared, split)


class FunctionByUnitVectors(UnitVectorMethod):
    """The exact method for the diagonal of weight·f(A) that applies f(A) to unit vectors.

    Its pilot bounds the spectrum, and finds the degree or the steps that leave only rounding. It
    has no answer if the bounds stay unsure, or if f is so rough that nothing converges.
    """

    def __init__(self, run: Run, matrix: Matrix, f: Callable[[Any], Any], weight: float) -> None:
        super().__init__(run, matrix)
        self._forecast = _Forecast(_series_cost(matrix, run.costs, 0))
        self._pilot, self._ended = _forecasts(matrix, f, weight, run.costs), False
        self._setting_up = _SETTING_UP * run.costs.call

    def cost_of_a_column(self) -> float:
        return self._forecast.column

    def quote(self) -> Quote:
        quote = super().quote()
        if self._ended or math.isinf(quote.cost):
            return quote
        ahead = 0 if self._forecast.split else self._setting_up
        cost, search = quote.cost, quote.exploration
        search = search and search._replace(best_case=search.best_case + ahead)
        spent = self._forecast.spent
        return Quote(cost + ahead, exact=True, firm=False, spent=spent, exploration=search)

    def explore(self, run: Run, limit: float) -> None:
        if super().quote().exploration:
            super().explore(run, limit)
        elif forecast := next(self._pilot, None):
            self._forecast = forecast
        else:
            self._ended = True

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        _, _, prepared, split = self._forecast
        assert prepared is not None
        assert split is not None
        return self.swept(run.on(staged_if_full(run, prepared).operator), split)
