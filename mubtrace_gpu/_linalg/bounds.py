"""Bounds on the smallest and the largest eigenvalue, by Lanczos from a few Gaussian columns.

One eigenvector holds only 1/n of a probe, so a quadrature can level off without having seen it. But
it holds about one unit of a Gaussian column's mass, and Lanczos bounds the mass beyond any point
(the Chebyshev–Markov–Stieltjes inequalities). Once four columns together have under 0.01 there,
an eigenvalue is left beyond that point with probability P(χ²₄ < 0.01) ≈ 10⁻⁵.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Stream
from .._operators.base import Operator
from .lanczos import Jacobi, Lanczos, more_steps, steps_to_go
from .lanczos_batches import LanczosBatches

# The same columns in every run, so that what is found does not depend on the seed.
KEY, COLUMNS, _MASS = 0x5C007, 4, 0.01
FEWEST_STEPS, MOST_STEPS = 8, 8192


@dataclass(frozen=True)
class SpectralBounds:
    """What some number of Lanczos steps show of the spectrum. Points are in A's own units."""

    jacobi: Jacobi

    @property
    def last(self) -> bool:
        """Return whether no more steps are allowed, or every recurrence has ended."""
        return self.jacobi.steps >= MOST_STEPS or bool(self.jacobi.ended.all())

    @property
    def resolution(self) -> float:
        """Return the distance from zero within which an eigenvalue cannot be told from zero."""
        return float(self.jacobi.resolution.max() * self.jacobi.scale)

    @property
    def backward_error(self) -> float:
        """Return how far rounding may have moved the Ritz values."""
        return float(self.jacobi.backward_error.max() * self.jacobi.scale)

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        """Return the least and the greatest Ritz value. The spectrum extends at least this far."""
        from scipy.linalg import eigvalsh_tridiagonal

        T = self.jacobi
        found = [
            eigvalsh_tridiagonal(a, b[:-1], "i", (i, i), check_finite=False)[0]
            for a, b in zip(T.alpha.T, T.beta.T, strict=True)
            for i in (0, T.steps - 1)
        ]
        return float(min(found) * T.scale), float(max(found) * T.scale)

    def excludes(self, points: Any, side: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return two masks: the points that bound all Ritz values, and all eigenvalues.

        `side` is 1 to test the points as lower bounds, and −1 to test them as upper bounds.
        """
        T = self.jacobi
        pivots = T.pivots(np.asarray(points) / T.scale)
        outside: Any = (side * pivots > 0).all(axis=(0, 1))
        return outside, outside & (T.mass @ T.christoffel(pivots) <= _MASS)

    def steps_to_exclude(self, point: float) -> float:
        """Return a forecast of the further steps until this point is shown to be a lower bound."""
        T = self.jacobi
        pivots, earlier = T.pivots(np.array([point / T.scale])), 3 * T.steps // 4
        before, now = (
            (k, float(T.mass @ T.first(k).christoffel(pivots[:k])[:, 0]) / _MASS)
            for k in (earlier, T.steps)
        )
        return steps_to_go(before, now)

    @functools.cached_property
    def enclosure(self) -> tuple[float, float]:
        """Return an interval that holds the spectrum. After few steps it may be unbounded."""
        low, high = self.ends
        if self.jacobi.ended.all():
            return low - self.backward_error, high + self.backward_error
        margins = (high - low) * 2.0 ** np.arange(-50, 8, 0.5) + self.backward_error
        below = margins[self.excludes(low - margins, 1)[1]].min(initial=math.inf)
        above = margins[self.excludes(high + margins, -1)[1]].min(initial=math.inf)
        return low - float(below), high + float(above)


def spectral_bounds(
    operator: Operator, scale: float, perturbation: float = 0.0
) -> Iterator[SpectralBounds]:
    """Yield the bounds after more and more steps. The arguments are those of `Lanczos`."""
    stream = Stream("gaussian", operator.n, KEY)

    def start(first: int, last: int) -> Lanczos:
        return Lanczos(operator, operator.probes(stream, first, last - first), scale, perturbation)

    lanczos = LanczosBatches(operator, start, COLUMNS, operator.reals_per_entry)
    steps = FEWEST_STEPS
    while True:
        yield (bounds := SpectralBounds(lanczos.advance(steps)))
        if bounds.last:
            return
        steps = min(more_steps(steps), MOST_STEPS)


class BoundsProblem(NamedTuple):
    """A matrix whose eigenvalues, times `factor`, serve to bound those of the problem's matrix."""

    operator: Operator
    scale: float
    perturbation: float
    factor: float = 1.0

    def refinements(self, caution: float = 1) -> Iterator[SpectralBounds]:
        """Yield the bounds after more and more steps, in the units of the problem's matrix.

        The bound on the products' rounding is multiplied by `caution`.
        """
        for bounds in spectral_bounds(self.operator, self.scale, self.perturbation):
            T = bounds.jacobi
            yield SpectralBounds(
                replace(T, scale=T.scale * self.factor, product_error=T.product_error * caution)
            )
