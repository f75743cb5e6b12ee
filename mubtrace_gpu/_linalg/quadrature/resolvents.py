"""Quadrature of log x and 1/x for positive definite matrices, without the eigenvalues of T.

Both come from g(t) = ((T + t)⁻¹)₁₁, since log x = ∫ (1/(1 + t) − 1/(x + t)) dt over t > 0. With d
the pivots of T + t, g is the sum of r_j / d_j, where r_(j+1) = r_j·(β_j / d_j)². Steps that were
not taken would add r / (s − β²/d), with s unknown. The Gauss rule takes s = ∞, which gives too
little, and the Gauss–Radau rule at a lower bound on the spectrum takes an s that gives too much.
The value reported lies between: it takes the s of a recurrence whose last α and β repeat for ever.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backends.rounding import EPS, INNER_PRODUCT_ERROR
from ..bounds import MOST_STEPS, SpectralBounds
from ..errors import numerically_singular
from ..lanczos import Jacobi, Reals
from .integrands import Assessment, Integrand, Quadrature

_STEP = 0.6  # of the trapezoid rule in log t, whose error is about 4π·exp(−2π² / step) < 10⁻¹³
# Between two shifts, Gauss–Legendre panels no longer than 1 in log t are as accurate.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_FAR = 1e30  # a shift of this many times the matrix's size leaves nothing to integrate


def singular_within_rounding(T: Jacobi) -> ValueError:
    """Return the error for a T that is not positive definite by more than its rounding."""
    return numerically_singular(coarse=T.eps > EPS or T.perturbation > T.resolution.max() / 2)


def radau_node(T: Jacobi, lower_bound: float) -> Reals:
    """Return a point for each column that stays under the bound despite rounding, in T's units."""
    given = max(lower_bound / T.scale, 1e-280)
    return np.maximum(0.9 * given - T.backward_error, 1e-3 * given)


def _size(T: Jacobi) -> float:
    return max(float((T.alpha + T.beta).max()), 1e-7)


def _in_scale(T: Jacobi, shifts: Reals) -> Reals:
    """Return the shifts in units of T's scale, capped where nothing is left to integrate."""
    with np.errstate(over="ignore"):
        return np.minimum(shifts / T.scale, _FAR * _size(T))


@dataclass(frozen=True)
class Resolvent(Integrand):
    """A function of a positive definite matrix whose quadrature comes from (T + t)⁻¹."""

    lower_bound: float = 0.0  # on the eigenvalues; a quadrature needs a positive one

    most_steps = MOST_STEPS
    error_ratio = 1.5  # the value is several times closer than its bound
    needs_bounds = True

    def above(self, lower_bound: float) -> Resolvent:
        """Return the same function with this lower bound on the eigenvalues."""
        return replace(self, lower_bound=lower_bound)

    def assess(self, bounds: SpectralBounds) -> Assessment:
        points = bounds.resolution * 2.0 ** np.arange(50)
        below_nodes, below_spectrum = bounds.excludes(points, 1)
        if not (below_nodes[0] and points[0] > 0):
            return Assessment(self, fault=singular_within_rounding(bounds.jacobi))
        above_rounding = points >= bounds.backward_error
        if (below_spectrum & above_rounding).any():
            return Assessment(self.above(float(points[below_spectrum].max())), settled=True)
        unresolved = not (below_nodes & above_rounding).any()
        limit = "the rounding of its products" if unresolved else f"{bounds.jacobi.steps} steps"
        warning = (
            f"the matrix is singular, or too ill-conditioned for Lanczos to tell within {limit}"
        )
        ahead = bounds.steps_to_exclude(bounds.resolution)
        return Assessment(self.above(bounds.resolution), unresolved, warning, steps_ahead=ahead)

    def expected_steps(self, bounds_steps: float, rtol: float) -> float:
        return max(Resolvent.steps_share * bounds_steps, self.fewest_steps)

    def bears_rounding(self, T: Jacobi) -> bool:
        return bool(self.lower_bound > 2 * T.backward_error.max() * T.scale)

    def footprint(self, steps: int, shifts: int = 1) -> int:
        return steps + 248 + 8 * shifts

    def rule_work(self, steps: float, shifts: int = 1) -> float:
        return (920 + 80 * shifts) * steps

    @abstractmethod
    def quadratures(self, T: Jacobi, shifts: Reals) -> Quadrature:
        """Return the quadratures of f(x + t), along a last axis, for rising shifts t ≥ 0."""

    def quadrature(self, T: Jacobi) -> Quadrature:
        return Quadrature(*(part[:, 0] for part in self.quadratures(T, np.zeros(1))))

    def _terms(self, T: Jacobi, shifts: Reals) -> tuple[Reals, Reals, Reals]:
        """Return three terms of g(t) at each shift, in the units of T.

        They are the Gauss rule's g − 1/(α₁ + t), the likely remainder, and the largest possible
        remainder.
        """
        lower_bound = radau_node(T, self.lower_bound)[:, None]
        # Two more shifts come first. Their pivots show whether T's eigenvalues exceed the lower
        # bound, and whether they exceed the rounding.
        t = np.broadcast_to(shifts, (len(lower_bound), shifts.shape[-1]))
        shifts = np.hstack([-lower_bound, -T.resolution[:, None], t])
        alphas, squares = T.alpha[..., None], T.beta[..., None] ** 2
        pivot, residual, total = alphas[0] + shifts, np.ones_like(shifts), np.zeros_like(shifts)
        least = pivot[:, :2].copy()
        with np.errstate(all="ignore"):
            for j in range(T.steps):
                correction = squares[j] / pivot
                residual *= correction / pivot
                if j + 1 < T.steps:
                    pivot = alphas[j + 1] + shifts - correction
                    total += residual / pivot
                    np.minimum(least, pivot[:, :2], out=least)
        if not (least > 0).all():
            raise singular_within_rounding(T)
        radau = lower_bound + t + np.maximum(correction[:, :1] - correction[:, 2:], 0)
        pivot, correction, residual, total = (
            part[:, 2:] for part in (pivot, correction, residual, total)
        )
        diagonal = alphas[-1] + t
        steady = (diagonal + np.sqrt(np.maximum(diagonal**2 - 4 * squares[-1], 0))) / 2
        likely = np.maximum(np.maximum(steady - correction, pivot / 2), radau)
        return total, residual / likely, residual / radau


class Logarithm(Resolvent):
    """The function log x, whose sum over the eigenvalues is log det A."""

    worth_deflating = False
    most_steps, steps_share = 2048, 0.1

    def __call__(self, x: Reals) -> Reals:
        return np.log(x)

    def expected_steps(self, bounds_steps: float, rtol: float) -> float:
        """Return no more than 1 / √rtol, as the error falls with the steps' square at worst."""
        most = max((rtol + 1e-300) ** -0.5, self.fewest_steps)
        return min(super().expected_steps(bounds_steps, rtol), most)

    def quadratures(self, T: Jacobi, shifts: Reals) -> Quadrature:
        starts, count = _in_scale(T, shifts), len(shifts)
        points, weights, firsts = _rule_from(
            starts, max(self.lower_bound / T.scale, 1e-280), _size(T)
        )
        terms = self._terms(T, np.concatenate([starts, points]))
        pieces = (np.add.reduceat(term[:, count:] * weights, firsts, axis=1) for term in terms)
        gauss, likely, most = (piece[:, ::-1].cumsum(axis=1)[:, ::-1] for piece in pieces)
        alpha = T.alpha[0][:, None]
        inverse = 1 / (alpha + starts) + terms[0][:, :count]
        value = np.log(alpha * T.scale + shifts) - gauss - likely
        # A relative error of x is an absolute one of log x.
        rounding = T.backward_error[:, None] * inverse + 1e-12 * gauss + INNER_PRODUCT_ERROR
        return Quadrature(value, np.maximum(likely, most - likely), rounding)


def _rule_from(starts: Reals, lower_bound: float, size: float) -> tuple[Reals, Reals, Any]:
    """Return points and weights for ∫ dt from each start to the next, or from the last to ∞.

    The third result is the index of each integral's first point.
    """
    origin = 1e-3 * lower_bound  # g has no pole above minus this
    ends = np.log(starts + origin)
    panels = (np.diff(ends) // 1 + 1).astype(np.intp)
    halves = np.repeat(np.diff(ends) / panels / 2, panels)[:, None]
    firsts = np.concatenate([[0], panels.cumsum()])
    places = np.arange(firsts[-1]) - np.repeat(firsts[:-1], panels)
    inner = np.exp(
        np.repeat(ends[:-1], panels)[:, None] + halves * (2 * places[:, None] + 1 + _NODES)
    )
    # Past the last start, t·g is linear in t under the lowest point, and falls as t⁻² over the top.
    lowest, top = 1e-7 * (lower_bound + starts[-1]), 1e7 * (size + starts[-1])
    outer = np.exp(_STEP * np.arange(math.log(lowest) // _STEP, math.log(top) / _STEP))
    outer_weights = _STEP * outer
    outer_weights[0] /= -math.expm1(-_STEP)
    points = np.concatenate([np.maximum(inner.ravel() - origin, 0), starts[-1] + outer])
    weights = np.concatenate([(inner * halves * _WEIGHTS).ravel(), outer_weights])
    return points, weights, len(_NODES) * firsts


@dataclass(frozen=True)
class Inverse(Resolvent):
    """The function factor / x, whose sum over the eigenvalues is factor·tr A⁻¹."""

    factor: float = 1.0

    def __call__(self, x: Reals) -> Reals:
        return self.factor / x

    def quadratures(self, T: Jacobi, shifts: Reals) -> Quadrature:
        starts, count = _in_scale(T, shifts), len(shifts)
        moves = 0 * T.backward_error, T.backward_error
        points = np.hstack([starts + move[:, None] for move in moves])
        gauss, likely, most = self._terms(T, points)
        exact, moved = np.split(gauss + 1 / (T.alpha[0][:, None] + points), 2, axis=1)
        gauss, likely, most = (term[:, :count] for term in (gauss, likely, most))
        unit = (starts < _FAR * _size(T)) * (self.factor / T.scale)
        value = self.factor / (T.alpha[0][:, None] * T.scale + shifts) + (gauss + likely) * unit
        truncation = np.maximum(likely, most - likely)
        return Quadrature(value, truncation * unit, abs(exact - moved) * unit)

    def image(self, T: Jacobi, output: int) -> Reals:
        pivots = T.pivots(0.0)[..., 0]
        lower = T.beta / pivots
        image = np.vstack([np.ones_like(T.mass), np.cumprod(-lower[:-1], axis=0)]) / pivots
        for j in reversed(range(T.steps - 1)):
            image[j] -= lower[j] * image[j + 1]
        return image / np.abs(image).max()
