"""The sums for A + tI at many t from one run: Lanczos on A + tI gives the matrix T + tI.

Scaling and preconditioning do not commute with a shift, so such a run has neither.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bounds import SpectralBounds
from ..errors import numerically_singular
from ..lanczos import Jacobi, Reals
from .integrands import Assessment, Integrand, Quadrature
from .resolvents import Resolvent


class Shifted(Integrand):
    """The function f(x + t) for each shift t, along a last axis.

    The lower bound of `base` is one on the spectrum of A + tI for the least t.
    """

    needs_bounds = True

    def __init__(self, base: Resolvent, shifts: Reals) -> None:
        self.base, self._shifts, self.shape = base, shifts, shifts.shape
        self._least = float(shifts.min())
        self.most_steps, self.error_ratio = base.most_steps, base.error_ratio
        self.worth_deflating, self.steps_share = base.worth_deflating, base.steps_share

    def above(self, lower_bound: float) -> Shifted:
        """Return the same function with this lower bound for the least shifted matrix."""
        return Shifted(self.base.above(lower_bound), self._shifts)

    def __call__(self, x: Reals) -> Reals:
        if not x.min() + self._least > 0:
            raise numerically_singular(coarse=False)
        return self.base(x[..., None] + self._shifts)

    def sensitivity(self, x: Reals, values: NDArray[Any], backward_error: Any) -> Reals:
        """Return how much f changes if x moves down, where f is steeper and may have no value."""
        return np.abs(values - self(x - backward_error))

    def quadrature(self, T: Jacobi) -> Quadrature:
        return self.base.quadratures(_shifted(T, self._least), self._shifts - self._least)

    def assess(self, bounds: SpectralBounds) -> Assessment:
        assessment = self.base.assess(SpectralBounds(_shifted(bounds.jacobi, self._least)))
        assert isinstance(assessment.integrand, Resolvent)
        return assessment._replace(integrand=Shifted(assessment.integrand, self._shifts))

    def expected_steps(self, bounds_steps: float, rtol: float) -> float:
        return self.base.expected_steps(bounds_steps, rtol)

    def bears_rounding(self, T: Jacobi) -> bool:
        return self.base.bears_rounding(_shifted(T, self._least))

    def image(self, T: Jacobi, output: int) -> Reals:
        return self.base.image(_shifted(T, float(self._shifts[output])), 0)

    def footprint(self, steps: int) -> int:
        return self.base.footprint(steps, len(self._shifts))

    def rule_work(self, steps: float) -> float:
        return self.base.rule_work(steps, len(self._shifts))


def _shifted(T: Jacobi, shift: float) -> Jacobi:
    """Return the T of A + shift·I, which keeps the rounding of A's products whatever cancels."""
    if not shift:
        return T
    return replace(T, alpha=T.alpha + shift / T.scale, cancelled=float(T.size.max()))
