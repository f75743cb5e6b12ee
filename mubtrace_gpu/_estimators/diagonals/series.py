"""g(A)X by a Chebyshev series, for a g that is smooth on an interval that holds the spectrum.

A series takes one pass where Lanczos takes two. It is also the same polynomial q for every column,
so no row of q(A) − g(A) is longer than the largest |q − g|. Lanczos bounds only a whole column's
error, which asks √n times as much. It stays the better way where a few eigenvalues lie far out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._backends.costs import Costs
from ..._backends.interface import Array
from ..._backends.rounding import EPS
from ..._operators.base import Operator
from ..spectral.arbitrary import Arbitrary
from ..spectral.lanczos import Reals
from .splits import Sides, Split

_NODES = 2**9, 2**13  # tried in turn; the degree may reach half of them
_RESOLVED = 1e-9  # of g's largest value: what the whole series may miss
_CLOSER = 1e-3  # times the error


class Expansion(NamedTuple):
    interval: tuple[float, float]
    coefficients: Reals
    errors: Reals  # for each degree, with the rounding

    @classmethod
    def of(cls, g: Arbitrary, blur: float) -> Expansion | None:
        """None unless g is real and smooth. Products are those of a matrix within `blur` of A."""
        from scipy.fft import dct

        low, high = g.interval
        middle, half = low / 2 + high / 2, high / 2 - low / 2
        if not half > 1e3 * blur:
            return None
        points, values = g.sampled(2)
        for count in _NODES:
            at_nodes = g.tolerant(middle + half * np.cos(np.pi * (np.arange(count) + 0.5) / count))
            if np.iscomplexobj(at_nodes) or not np.isfinite(at_nodes).all():
                return None
            size = float(abs(at_nodes).max()) or 1.0
            c = dct(at_nodes / size)[: count // 2] / count
            c[0] /= 2
            c = c[: np.flatnonzero(abs(c) > 2 * EPS).max(initial=0) + 2]
            # The table has g's narrow features, which the nodes may have stepped over.
            series = np.polynomial.chebyshev.chebval((points - middle) / half, c)
            if (missed := float(abs(series - values / size).max())) <= _RESOLVED:
                tails = np.append(np.cumsum(abs(c[:0:-1]))[::-1], 0)
                # By Markov's inequality, the slope of term k is at most k².
                rounding = np.cumsum(abs(c) * (1 + np.arange(len(c)) ** 2)) * (blur / half)
                return cls(g.interval, size * c, size * (tails + 2 * missed + rounding))
        return None

    def degree_for(self, error: float) -> int:
        """The least with no more than this error, or with about the least that there is."""
        return max(int((self.errors <= max(error, 1.5 * self.errors.min())).argmax()), 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Series(Split):
    """L = q(A), and R is L or I."""

    expansion: Expansion
    degree: int
    extra_row: float = 0.0  # products with the entries of a row, for a preconditioner

    adjustable = True

    @property
    def bias(self) -> float:
        return float(self.expansion.errors[self.degree])

    def sides(self, operator: Operator, X: Array) -> Sides:
        (low, high), backend = self.expansion.interval, operator.backend
        middle, half = low / 2 + high / 2, high / 2 - low / 2
        ones = backend.xp.ones(X.shape[1])
        term, earlier, total = (backend.zeros(X.shape, operator.dtype) for _ in range(3))
        term += X
        first: Any = ones / half, ones * (-middle / half), -ones
        later = 2 * first[0], 2 * first[1], first[2]
        for k, c in enumerate(self.expansion.coefficients[: self.degree + 1].tolist()):
            if k:
                scale, shift, minus = later if k > 1 else first
                operator.recur(term, earlier, scale, minus)
                backend.update(term, earlier, shift)
                term, earlier = earlier, term
            backend.update(term, total, c * ones)
        return Sides(total, total if self.squares else X)

    def adjoint_sides(self, operator: Operator, X: Array) -> Sides:
        return self.sides(operator, X)._replace(errors=self.bias)

    def price(self, operator: Operator, costs: Costs) -> float:
        passes = operator.n * (costs.lanczos_row + self.extra_row * costs.sparse_entry)
        return self.degree * (operator.column_cost(costs) + passes + costs.call / 32)

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        return replace(self, degree=self.expansion.degree_for(factor * self.bias))

    def closer(self) -> Split:
        return replace(self, degree=self.expansion.degree_for(_CLOSER * self.bias))
