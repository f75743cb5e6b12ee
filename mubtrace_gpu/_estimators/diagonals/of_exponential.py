"""The diagonal of exp(A) for a graph, whose entries may differ by hundreds of digits.

Lanczos and dense eigenvectors are accurate in norm, so they serve only if no row is far shorter
than the longest. Otherwise probes take the Taylor series of exp(A/2), which only adds. Unit vectors
always do, unless a weight is negative.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._estimate import Estimate
from ..._linalg.bounds import spectral_bounds
from ..._linalg.funm import function_of
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix, in_precision
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from .estimator import SplitEstimator
from .host_staged import with_room
from .powers import TaylorSplit
from .splits import CandidateSplits
from .unit_vectors import UnitVectorMethod

LARGEST_EXPONENT = math.log(np.finfo(float).max)
_HEADROOM = 2.0**-32  # a factor that keeps the sums of squares of exp(A/2) finite
# Lanczos resolves a row of exp(A/2) down to this many roundings of the longest, for each √n.
# Where that suffices it gains up to 3.7 times over the Taylor series, in benchmarks/ablation.py.
_RESOLVED = 1e10
# The Taylor series' error is the first share of rtol, or with a fixed sample count the second share
# of an entry.
_SERIES_SHARE, _SERIES_IF_FIXED = 0.02, 1e-10
_LEAST_PROBES = 24  # of a pilot and the first samples


class Exponential(NamedTuple):
    """exp(A) for a graph's adjacency matrix, as weight·f(A) with an f that cannot overflow."""

    matrix: Matrix
    f: Callable[[Reals], Reals]
    weight: float
    upper_bound: float  # on the eigenvalues

    @classmethod
    def of(cls, run: Run, matrix: Matrix) -> Exponential:
        """Return the exponential of this matrix, or raise if its diagonal overflows."""
        precision = None if run.settings.exact else run.settings.precision
        matrix = in_precision(matrix, precision or np.float64)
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

    @property
    def nonnegative(self) -> bool:
        """Return whether no weight is negative, so that a Taylor series only adds."""
        weights = self.matrix.sparse.content.data
        return weights is None or bool(weights.min() >= 0)

    def series(self, error: float) -> TaylorSplit:
        """Return the shortest Taylor series with this relative error."""
        factor = _HEADROOM if self.upper_bound > 600 else 1.0
        return TaylorSplit.of(self.matrix.operator, self.upper_bound, error, factor)

    def needs_series(self, run: Run) -> bool:
        """Return whether only a Taylor series can resolve every row of exp(A/2).

        That needs weights that are not negative. A row is then no shorter than its sum over √n, nor
        than 1, and Lanczos serves if its errors in norm are small beside that.
        """
        if not self.nonnegative:
            return False
        matrix = self.matrix
        operator = with_room(matrix.operator, run.settings)
        least = _RESOLVED * operator.eps * operator.n**0.5
        if math.exp(-self.upper_bound / 2) >= least or least >= 1:
            return least >= 1
        half = functools.partial(_exponential, self.upper_bound, 0.5)
        function = function_of(matrix, half, matrix.operator.precision).function
        sums = function.apply(operator, operator.backend.ones((operator.n, 1), operator.dtype))
        return not float(sums.block.min()) - sums.error[0] >= least


class SampledTaylorSeries(Method):
    """The sampling method by a Taylor series that is just long enough for the tolerance."""

    names = ("sampling",)

    def __init__(self, run: Run, exponential: Exponential) -> None:
        settings, self._matrix = run.settings, exponential.matrix
        error = _SERIES_IF_FIXED if settings.samples else min(_SERIES_SHARE * settings.rtol, 1e-3)
        self._split = exponential.series(error)
        self._probe_cost = run.probe_columns * self._split.cost(self._matrix.operator, run.costs)

    def quote(self) -> Quote:
        return Quote(_LEAST_PROBES * self._probe_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        run = run.on(with_room(self._matrix.operator, run.settings))
        estimator = SplitEstimator(run, alternatives, self._matrix.entries, separable=True)
        return estimator.variance_reduced(CandidateSplits(iter([self._split])))


class TaylorByUnitVectors(UnitVectorMethod):
    """The exact method that applies the whole Taylor series to unit vectors."""

    def __init__(self, run: Run, exponential: Exponential) -> None:
        super().__init__(run, in_precision(exponential.matrix, np.float64))
        self._split = exponential._replace(matrix=self.matrix).series(0.0)
        self._column = self._split.cost(self.matrix.operator, run.costs)

    def cost_of_a_column(self) -> float:
        return self._column

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        return self.swept(run.on(with_room(self.matrix.operator, run.settings)), self._split)


def _exponential(shift: float, rate: float, x: Reals) -> Reals:
    return np.exp(rate * (x - shift))
