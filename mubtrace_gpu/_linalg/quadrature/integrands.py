"""The functions that are summed, each with a way to bound the error of its quadrature."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..bounds import SpectralBounds
from ..lanczos import Jacobi, Reals

# The share of the tolerance that the quadrature may take. It is larger after many steps, where each
# further one is dear: that gains up to 1.5 times, in benchmarks/ablation.py.
_SHARE, _LATE_SHARE, _MANY_STEPS = 0.15, 0.4, 256
# However small the noise, no error under this share of the tolerance is sought. With a fixed sample
# count the tolerance is only a scale, and the least error sought is a share of the noise besides.
_NEGLIGIBLE, _NEGLIGIBLE_IF_FIXED, _FIXED_SHARE = 0.02, 1e-5, 0.05


class Quadrature(NamedTuple):
    """The value of x†f(A)x / ‖x‖², and two bounds on its error. Columns are the first axis."""

    value: NDArray[Any]
    truncation: Reals  # the part of the error that falls with more steps
    rounding: Reals  # the part that does not


class Assessment(NamedTuple):
    """What the spectral bounds so far mean for an integrand."""

    integrand: Integrand  # with what its bound needs to know of the spectrum
    settled: bool = False  # the spectral bounds need no more steps
    warning: str | None = None  # why the bound may not hold, if no more steps are taken
    fault: ValueError | None = None  # why there is no such sum, unless rounding is to blame
    steps_ahead: float | None = None  # a forecast of the further steps, if it has one


class Accuracy(NamedTuple):
    """What a pilot shows of the sum, from which follows the error that its quadrature may have."""

    value: Any
    tolerance: Any
    noise: Any  # the standard error of a mean over `columns`
    columns: int  # the real columns that are sure to be drawn
    fixed: bool  # the number of samples was given


class Integrand(ABC):
    """An immutable function f of the eigenvalues. Its values may be arrays, along a last axis."""

    shape: tuple[int, ...] = ()
    # These count Lanczos steps. Up to `cheap_steps` of them, the quadrature's error is brought
    # under the sampling error, and not just under the tolerance.
    fewest_steps, cheap_steps, most_steps = 4, 128, 1024
    error_ratio = 0.5  # the error bound that is small enough, in standard errors
    rules = 1  # eigendecompositions in a quadrature
    smooth = True  # a parabola may explain much of f
    worth_deflating = True  # a few eigenvalues may dominate the sum
    needs_bounds = False  # its bound needs to know where the spectrum ends
    has_noiseless_outputs = False  # so that rounding is held to the tolerance, and not the noise
    steps_share = 0.7  # a pilot typically needs this share of the steps of the spectral bounds

    @abstractmethod
    def __call__(self, x: Reals) -> NDArray[Any]: ...

    @abstractmethod
    def quadrature(self, T: Jacobi) -> Quadrature:
        """Return x†f(A)x / ‖x‖² for each column of T, with bounds on its error."""

    def assess(self, bounds: SpectralBounds) -> Assessment:
        """Return what these spectral bounds mean for f, and whether they suffice."""
        return Assessment(self, settled=True)

    def expected_steps(self, bounds_steps: float, rtol: float) -> float:
        """Return the steps to expect of a pilot, if the spectral bounds would take so many."""
        return self.fewest_steps

    def goal(self, accuracy: Accuracy, steps: int) -> Any:
        """Return the error to allow the quadrature after so many steps."""
        _, tolerance, noise, _, fixed = accuracy
        goal = (_SHARE if steps < _MANY_STEPS else _LATE_SHARE) * tolerance
        if steps < self.cheap_steps:
            negligible = (_NEGLIGIBLE_IF_FIXED if fixed else _NEGLIGIBLE) * tolerance
            goal = np.minimum(goal, np.maximum(self.error_ratio * noise, negligible))
        return np.maximum(goal, _FIXED_SHARE * noise) if fixed else goal

    def steps_to_go(self, T: Jacobi, excess: float) -> int | None:
        """Return the further steps that divide the error by `excess`, if its rate is known."""
        return None

    def bears_rounding(self, T: Jacobi) -> bool:
        """Return whether T's rounding is too small to move a node to where f has no value."""
        return True

    def sensitivity(self, x: Reals, values: NDArray[Any], backward_error: Any) -> Reals:
        """Return how far f moves from its `values` at x if x moves by `backward_error`.

        The move is upwards, since f may end at zero.
        """
        return np.abs(self(x + backward_error) - values)

    def footprint(self, steps: int) -> int:
        """Return the number of entries in the largest array of one column's quadrature."""
        return steps * (steps + math.prod(self.shape))

    def rule_work(self, steps: float) -> float:
        """Return the cost of one column's quadrature, in flops at the speed of NumPy's loops."""
        return steps * (80 * steps * self.rules + 40 * math.prod(self.shape))

    def importance(self, nodes: Reals, weights: Reals, output: int) -> Reals:
        """Return how much each node of a Gauss rule matters to one output, which is |f| there."""
        return np.abs(self(nodes).reshape(*nodes.shape, -1)[..., output])

    def image(self, T: Jacobi, output: int) -> Reals:
        """Return g(T)e₁ up to a factor, as (steps, columns), where g is the importance."""
        nodes, vectors = T.eigen()
        values = self.importance(nodes, vectors[:, 0] ** 2, output)
        values = values / (values.max() or 1)
        return np.einsum("cji,ci->jc", vectors, values * vectors[:, 0])


@dataclass(frozen=True)
class Bracketed(Integrand):
    """An f whose Gauss rule and Gauss–Radau rule at `end` lie on either side of the truth.

    That is so if its derivatives beyond the first alternate in sign and `end` is under the
    spectrum, or if they have one sign and `end` is over it.
    """

    f: Callable[[Reals], Reals]
    end: float
    shape: tuple[int, ...] = ()
    likely_steps: float = 0.0  # of a pilot, if f is known to be steep

    rules = 2

    def __call__(self, x: Reals) -> Reals:
        return self.f(x)

    def expected_steps(self, bounds_steps: float, rtol: float) -> float:
        return max(min(self.likely_steps, bounds_steps), self.fewest_steps)

    def quadrature(self, T: Jacobi) -> Quadrature:
        (nodes, weights), (radau_nodes, radau_weights) = T.gauss(), T.radau(self.end)
        values = self(nodes)
        moved = self.sensitivity(nodes, values, T.backward_error[:, None] * T.scale)
        gauss, rounding = _weighted(weights, values), _weighted(weights, moved)
        radau = _weighted(radau_weights, self(radau_nodes))
        return Quadrature((gauss + radau) / 2, np.abs(gauss - radau) / 2, rounding)


def _weighted(weights: Reals, values: Reals) -> Reals:
    """Return Σ weight·value over the nodes of each column's rule."""
    return np.einsum("cm,cm...->c...", weights, values)
