"""The diagonal of f(A) for any f, by sampling or from unit vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from ..._backends.costs import Costs
from ..._estimate import Estimate
from ..._linalg.bounds import COLUMNS
from ..._linalg.funm import Prepared, TwoPass, preparations
from ..._linalg.matrix import Matrix
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from .estimator import SplitEstimator
from .functions import FITTING_CALLS, accurate_splits, function_splits, plain_function
from .host_staged import staged_if_full
from .lanczos_split import LanczosSplit
from .splits import Split
from .unit_vectors import UnitVectorMethod

_LEAST_PRODUCTS = 4096  # that the spectral bounds, a pilot and the first samples take
_PROBED_COLUMNS = 48  # of a pilot and the first samples
_LEAST_DEGREE = 32  # of a polynomial that is taken to match f but for rounding
_SETTING_UP = 300  # the cost of tabulating f and of its series, in Lanczos steps of no size


def _bounds_steps(prepared: Prepared) -> int:
    """Return the Lanczos steps that its spectral bounds took."""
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
        self, run: Run, matrix: Matrix, f: Callable[[Any], Any], weight: float, *, auto: bool
    ) -> None:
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
            if not run.settings.samples and alternatives.beat(
                Quote(_bounds_steps(prepared) * step)
            ):
                alternatives.take_over(run)
        prepared = staged_if_full(run, prepared)
        run = run.on(prepared.operator)
        if prepared.warning:
            run.restart_if_single()
            if alternatives.beat(Quote(fails=True)):
                alternatives.take_over(run)
        estimator = SplitEstimator(run, alternatives, matrix.entries, separable=True)
        if self._auto:
            splits = function_splits(matrix, prepared, estimator.checkpoint, weight)
            estimate = estimator.variance_reduced(splits)
        else:
            estimate = estimator.plain(plain_function(prepared, weight))
        return run.unconverged(estimate, prepared.warning)


class FunctionByUnitVectors(UnitVectorMethod):
    """The exact method for the diagonal of weight·f(A) that applies f(A) to unit vectors.

    Its pilot bounds the spectrum, and finds the degree or the steps that leave only rounding. It
    has no answer if the bounds stay unsure, or if f is so rough that nothing converges.
    """

    def __init__(self, run: Run, matrix: Matrix, f: Callable[[Any], Any], weight: float) -> None:
        super().__init__(run, matrix)
        self._costs, self._spent = run.costs, 0.0
        product = matrix.operator.column_cost(run.costs) + run.costs.call / 32
        self._product = product + matrix.operator.n * run.costs.lanczos_row
        self._column = _LEAST_DEGREE * self._product
        self._pilot: Iterator[None] | None = self._checkpoints(f, weight)

    def _checkpoints(self, f: Callable[[Any], Any], weight: float) -> Iterator[None]:
        """Run the pilot, and stop whenever the quote has changed."""
        costs, step = self._costs, _step_cost(self.matrix, self._costs, COLUMNS)
        for prepared in preparations(self.matrix, f, None):
            self._spent = _bounds_steps(prepared) * step
            self._column = max(self._column, _bounds_steps(prepared) * self._product)
            yield
        if prepared.warning:
            self._column = math.inf
            return
        self._prepared, setting_up = prepared, self._spent + _SETTING_UP * costs.call
        for split in accurate_splits(prepared, weight):
            self._split: Split = split
            self._column, self._spent = split.cost(prepared.operator, costs), setting_up
            if isinstance(split, LanczosSplit):
                self._spent += split.steps * step
                self._column = math.inf if split.exhausted else self._column
            yield

    def cost_of_a_column(self) -> float:
        return self._column

    def quote(self) -> Quote:
        quote = super().quote()
        if self._pilot is None or math.isinf(quote.cost):
            return quote
        return quote._replace(firm=False, spent=self._spent)

    def explore(self, run: Run, limit: float) -> None:
        if super().quote().exploration:
            super().explore(run, limit)
        elif self._pilot and next(self._pilot, True):
            self._pilot = None

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        return self.swept(run.on(staged_if_full(run, self._prepared).operator), self._split)
