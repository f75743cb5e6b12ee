"""The sums for A + tI at many t from one run: Lanczos on A + tI gives the matrix T + tI.

Scaling and preconditioning do not commute with a shift, so such a run has neither.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..bounds import SpectralBounds
from ..errors import numerically_singular
from ..lanczos import Jacobi, Reals
from .integrands import Assessment, Integrand, Quadrature
from .resolvents import Resolvent


class Shifted(Integrand):
    """f(x + t) for each t. The floor of `base` is one under the spectrum of the least shifted."""

    needs_bounds = True

    def __init__(self, base: Resolvent, shifts: Reals) -> None:
        self.base, self._shifts, self.shape = base, shifts, shifts.shape
        self._least = float(shifts.min())
        self.most_steps, self.leeway = base.most_steps, base.leeway
        self.peaked, self.steps_share = base.peaked, base.steps_share

    def above(self, lower_bound: float) -> Shifted:
        return Shifted(self.base.above(lower_bound), self._shifts)

    def __call__(self, x: Reals) -> Reals:
        if not x.min() + self._least > 0:
            raise numerically_singular(coarse=False)
        return self.base(x[..., None] + self._shifts)

    def sensitivity(self, x: Reals, backward_error: Any) -> Reals:
        """Downwards, where f is steeper, and may turn out to have no value."""
        return np.abs(self(x) - self(x - backward_error))

    def quadrature(self, T: Jacobi) -> Quadrature:
        return self.base.quadratures(_moved(T, self._least), self._shifts - self._least)

    def assess(self, bounds: SpectralBounds) -> Assessment:
        assessment = self.base.assess(SpectralBounds(_moved(bounds.jacobi, self._least)))
        assert isinstance(assessment.integrand, Resolvent)
        return assessment._replace(integrand=Shifted(assessment.integrand, self._shifts))

    def bears_rounding(self, T: Jacobi) -> bool:
        return self.base.bears_rounding(_moved(T, self._least))

    def image(self, T: Jacobi, output: int) -> Reals:
        return self.base.image(_moved(T, float(self._shifts[output])), 0)

    def footprint(self, steps: int) -> int:
        return self.base.footprint(steps, len(self._shifts))

    def rule_work(self, steps: float) -> float:
        return self.base.rule_work(steps, len(self._shifts))


def _moved(T: Jacobi, shift: float) -> Jacobi:
    """That of A + shift·I, which keeps the rounding of A's products however much cancels."""
    if not shift:
        return T
    return replace(T, alpha=T.alpha + shift / T.scale, cancelled=float(T.size.max()))
