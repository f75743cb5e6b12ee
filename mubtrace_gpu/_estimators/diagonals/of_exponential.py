"""The diagonal of exp(A) for a graph, whose entries may differ by hundreds of digits.

Lanczos and dense eigenvectors are accurate in norm, so they serve only if no row is far shorter
than the longest. Otherwise probes take the Taylor series of exp(A/2), which only adds. Unit vectors
always do, unless a weight is negative.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends.interface import Array
from ..._backends.row_powers import WalkBounds
from ..._estimate import Estimate
from ..._linalg.bounds import spectral_bounds
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix, in_precision
from ..._operators.base import Operator
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from .closed_walks import ClosedWalks, walks_rtol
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
# The row sums' error enters the bound on a sum of walks squared, so it is this share of √rtol.
_ROW_SUM_SHARE = 1e-3
_TERMS_AT_ONCE = 4  # of their series, between two checks of its tail


class Exponential(NamedTuple):
    """exp(A) for a graph's adjacency matrix, as weight·f(A) with an f that cannot overflow."""

    matrix: Matrix
    f: Callable[[Reals], Reals]
    weight: float
    upper_bound: float  # on the eigenvalues
    # Upper bounds on the row sums of exp(A/2), or None if a weight is negative.
    row_sums: Array | None

    @classmethod
    def of(cls, run: Run, matrix: Matrix) -> Exponential:
        """Return the exponential of this matrix, or raise if its diagonal overflows."""
        precision = None if run.settings.exact else run.settings.precision
        weights, row_sums, upper_bound = matrix.sparse.content.data, None, math.inf
        if weights is None or weights.min() >= 0:
            operator = with_room(in_precision(matrix, np.float64).operator, run.settings)
            error = _ROW_SUM_SHARE * min(walks_rtol(run), 1) ** 0.5
            row_sums, upper_bound = _row_sums(operator, error)
        matrix = in_precision(matrix, precision or np.float64)
        if upper_bound > LARGEST_EXPONENT:
            upper_bound = _bound_by_lanczos(matrix)
        shift = min(upper_bound, LARGEST_EXPONENT - 1e-9)
        f = functools.partial(_exponential, shift)
        return cls(matrix, f, math.exp(shift), upper_bound, row_sums)

    def walks(self, run: Run) -> ClosedWalks | None:
        """Return the graph's closed walks, unless probes must be drawn or it is on a device."""
        if self.row_sums is None or run.settings.samples or not self.matrix.sparse.for_scipy():
            return None
        atol = 0.0 if run.settings.exact else run.settings.atol
        row_sums = run.operator.backend.to_host(self.row_sums)
        bounds = WalkBounds(row_sums, self.upper_bound, walks_rtol(run), atol)
        return ClosedWalks(self.matrix.sparse, bounds)

    def series(self, error: float) -> TaylorSplit:
        """Return the shortest Taylor series with this relative error."""
        factor = _HEADROOM if self.upper_bound > 600 else 1.0
        return TaylorSplit.of(self.matrix.operator, self.upper_bound, error, factor)

    def needs_series(self) -> bool:
        """Return whether only a Taylor series can resolve every row of exp(A/2).

        That needs weights that are not negative. A row is then no shorter than its sum over √n, nor
        than 1, and Lanczos serves if its errors in norm are small beside that.
        """
        if self.row_sums is None:
            return False
        operator = self.matrix.operator
        least = _RESOLVED * operator.eps * operator.n**0.5
        return float(self.row_sums.min()) * math.exp(-self.upper_bound / 2) < least


def _row_sums(operator: Operator, error: float) -> tuple[Array | None, float]:
    """Return upper bounds on the row sums of exp(A/2), within this relative error, and on A's norm.

    A is not negative. If Az ≤ qz for the positive partial sum z, then q bounds the eigenvalues
    (Collatz and Wielandt), and the later terms are under a geometric series in z. The result is
    (None, inf) if the sums show that exp(A) overflows.
    """
    term = operator.backend.ones((operator.n, 1), operator.dtype)
    total, most = term.copy(), 2 * math.exp(LARGEST_EXPONENT / 2) * operator.n**0.5
    with np.errstate(over="ignore", invalid="ignore"):
        for j in itertools.count(1):
            term = operator.multiply(term)
            term *= 0.5 / j
            total += term
            if j % _TERMS_AT_ONCE:
                continue
            if not float(total.max()) <= most:
                break
            if (last := float((term / total).max())) > error:
                continue
            rounding = 2 * j * (operator.product_error + operator.eps)
            bound = float((operator.multiply(total) / total).max()) * (1 + rounding)
            if (rate := bound / 2 / (j + 1)) < 1 and (tail := last * rate / (1 - rate)) <= error:
                return total.ravel() * (1 + tail + rounding), bound
    return None, math.inf


def _bound_by_lanczos(matrix: Matrix) -> float:
    """Return an upper bound on the eigenvalues, or raise if the largest one overflows exp."""
    for bounds in spectral_bounds(matrix.operator, matrix.scale):
        largest, upper_bound = bounds.ends[1], bounds.enclosure[1]
        if upper_bound <= largest + 0.25 or largest > LARGEST_EXPONENT:
            break
    if largest > LARGEST_EXPONENT:
        raise ValueError(
            f"the centralities add up to about exp({largest:.0f}) or more, which overflows; "
            "divide the weights by one number, or use diagonal_function with exp(x − c)"
        )
    return upper_bound


class SampledTaylorSeries(Method):
    """The sampling method by a Taylor series that is just long enough for the tolerance."""

    names = ("sampling",)

    def __init__(self, run: Run, exponential: Exponential) -> None:
        self._matrix, self._walks = exponential.matrix, exponential.walks(run)
        settings = run.settings
        error = _SERIES_IF_FIXED if settings.samples else min(_SERIES_SHARE * settings.rtol, 1e-3)
        self._split = exponential.series(error)
        self._probe_cost = run.probe_columns * self._split.cost(self._matrix.operator, run.costs)

    def quote(self) -> Quote:
        return Quote(_LEAST_PROBES * self._probe_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        run = run.on(with_room(self._matrix.operator, run.settings))
        estimator = SplitEstimator(
            run, alternatives, self._matrix.entries, separable=True, walks=self._walks
        )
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


def _exponential(shift: float, x: Reals) -> Reals:
    return np.exp(x - shift)
