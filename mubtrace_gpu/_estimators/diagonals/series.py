"""g(A)X by a Chebyshev series, for a g that is continuous on an interval that holds the spectrum.

A series takes one pass where Lanczos takes two. It is also the same polynomial q for every column,
so no row of q(A) − g(A) is longer than the largest |q − g|. Lanczos bounds only a whole column's
error, which asks √n times as much. It stays the better way where a few eigenvalues lie far out.

The series of a rough g, such as a root with its branch point at the interval's end, converges only
as a power of the degree. That serves a loose tolerance, and Lanczos takes over for a tight one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..._backends.costs import Costs
from ..._backends.interface import Array
from ..._linalg.chebyshev import Expansion, apply_series
from ..._operators.base import Operator
from .lanczos_split import LanczosSplit
from .splits import Sides, Split

_LESS_ERROR = 1e-3  # the factor on the error, for a more accurate split


@dataclass(frozen=True, kw_only=True, eq=False)
class ChebyshevSplit(Split):
    """A split whose L is the Chebyshev series q(A) of this degree, and whose R is L or I."""

    expansion: Expansion
    degree: int
    row_cost: float = 0.0  # the nanoseconds that a preconditioner adds for each row
    fallback: LanczosSplit | None = None  # the same split by Lanczos, if the series is rough

    adjustable = True

    @property
    def products(self) -> int:
        return self.degree

    @property
    def bias(self) -> float:
        return float(self.expansion.errors[self.degree])

    @property
    def converges_slowly(self) -> bool:
        return not self.expansion.smooth

    def sides(self, operator: Operator, X: Array) -> Sides:
        interval, coefficients = self.expansion[:2]
        total = apply_series(operator, X, interval, coefficients[: self.degree + 1])
        return Sides(total, total if self.squares else X)

    def adjoint_sides(self, operator: Operator, X: Array) -> Sides:
        return self.sides(operator, X)._replace(errors=self.bias)

    def cost(self, operator: Operator, costs: Costs) -> float:
        passes = operator.n * (costs.lanczos_row + self.row_cost)
        return self.degree * (operator.column_cost(costs) + passes + costs.call / 32)

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        error = factor * self.bias
        series = replace(self, degree=self.expansion.degree_for(error))
        if self.fallback is None or series.bias <= error:
            return series
        other, attained = self.fallback.with_error(operator, X, error)
        # The greatest accuracy is for unit vectors, on which Lanczos errs √n times less than on X.
        return other if attained < series.bias or not factor else series

    def more_accurate(self) -> Split:
        return replace(self, degree=self.expansion.degree_for(_LESS_ERROR * self.bias))
