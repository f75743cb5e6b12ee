"""The diagonal of f(A) by sampling, for any f."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._estimate import Estimate
from ..._linalg.funm import function_of
from ..._linalg.matrix import Matrix
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from .estimator import SplitEstimator
from .functions import function_splits, plain_function
from .host_staged import staged_if_full

_LEAST_PRODUCTS = 4096  # that the spectral bounds, a pilot and the first samples take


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
        prepared = staged_if_full(run, function_of(matrix, self._f, run.settings.precision))
        run = run.on(prepared.operator)
        if prepared.warning:
            run.restart_if_single()
            if alternatives.beat(Quote(fails=True)):
                alternatives.take_over(run)
        estimator = SplitEstimator(run, alternatives, matrix.entries, separable=True)
        if self._auto:
            estimate = estimator.variance_reduced(function_splits(matrix, prepared, weight))
        else:
            estimate = estimator.plain(plain_function(prepared, weight))
        return run.unconverged(estimate, prepared.warning)
