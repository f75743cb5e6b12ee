"""Polynomials p whose diagonal is known, chosen so that f − p leaves little to sample."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from ..._backends.rounding import EPS
from ..._linalg.lanczos import Reals

# A bound keeps this share of the mean gap clear of f. The root of the gap is then smooth.
_MARGIN = 0.15
_BEYOND = 0.1  # of the spectrum's width: from its top to where a gap of even degree closes
_MOST_CANCELLATION = 1e6  # among the terms of a diagonal, against f's typical size
_FINER = 513  # points across the two cells beside a minimum
_CLIP = 1e6  # typical sizes: a constraint beyond does not bind
# The cost of fitting controls and tabulating their remainders, in Lanczos steps of no size. It is
# the 35 ms that sampling takes on a matrix of 64 rows.
FITTING_CALLS = 600


class FunctionValues(NamedTuple):
    """The values of f on an interval that holds the spectrum, and at the nodes of a Gauss rule."""

    points: Reals
    values: NDArray[Any]
    nodes: Reals
    weights: Reals  # they sum to 1
    at_nodes: NDArray[Any]
    f: Callable[[Reals], NDArray[Any]]

    @property
    def size(self) -> float:
        """Return the mean of |f| over the spectrum, or 1 if that is zero."""
        return float(self.weights @ abs(self.at_nodes)) or 1.0

    @property
    def domain(self) -> tuple[float, float]:
        low, high = float(self.points.min()), float(self.points.max())
        return low, high if high > low else low + max(abs(low), 1)

    def basis(self, x: Reals, degree: int) -> Reals:
        """Return the Vandermonde matrix of the points x, with the domain mapped to [−1, 1]."""
        low, high = self.domain
        return np.vander((2 * x - low - high) / (high - low), degree + 1, increasing=True)

    def negated(self) -> FunctionValues:
        return self._replace(values=-self.values, at_nodes=-self.at_nodes, f=lambda x: -self.f(x))


class Control(NamedTuple):
    """A polynomial p with the diagonal of p(A), which serves as a control variate."""

    polynomial: Polynomial
    diagonal: Any
    error: Any  # a bound on the error of the diagonal
    degree: int = 0  # the degree that was asked for


class PowerDiagonals(NamedTuple):
    """The diagonals of ((A − centre) / scale)^j, from j = 0."""

    diagonals: list[Any]
    scale: float = 1.0
    centre: float = 0.0


def cancels(f_values: FunctionValues, under: Control) -> bool:
    """Return whether p is so far under f that rounding would swamp an entry of p + (f − p).

    That happens if f has a pole between the spectrum and the bounds on it.
    """
    return bool(
        f_values.weights @ abs(under.polynomial(f_values.nodes))
        > _MOST_CANCELLATION * f_values.size
    )


def least_squares(f_values: FunctionValues, degree: int) -> Polynomial:
    """Return the polynomial of this degree that fits f best over the spectrum, by least squares."""
    roots = np.sqrt(f_values.weights)
    basis = f_values.basis(f_values.nodes, degree) * roots[:, None]
    fit = np.linalg.lstsq(basis, f_values.at_nodes / f_values.size * roots, 1e-8)[0]
    return Polynomial(fit * f_values.size, f_values.domain)


def highest_under(f_values: FunctionValues, degree: int) -> Polynomial:
    """Return the p of largest trace that stays a margin under f, by a linear programme."""
    from scipy.optimize import linprog

    points = np.append(f_values.points, f_values.nodes)
    values = np.append(f_values.values, f_values.at_nodes) / f_values.size
    basis, fit = f_values.basis(points, degree), np.zeros(degree + 1)
    means = f_values.weights @ f_values.basis(f_values.nodes, degree)
    if degree:
        found = linprog(-means, basis, values.clip(-_CLIP, _CLIP), bounds=(-_CLIP, _CLIP))
        fit = found.x if found.success else fit
    fit[0] += min((values - basis @ fit).min(), _least_gap(f_values, fit))
    gap = f_values.weights @ f_values.at_nodes / f_values.size - means @ fit
    fit[0] -= max(_MARGIN * gap, 1e-6)
    return Polynomial(fit * f_values.size, f_values.domain)


def _least_gap(f_values: FunctionValues, fit: Reals) -> float:
    """Return the least of f / size − p round its local minima, which may lie between the points."""
    p, x = Polynomial(fit, f_values.domain), f_values.points
    gaps = np.pad(f_values.values / f_values.size - p(x), 1, constant_values=np.inf)
    (lows,) = np.nonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    near = np.linspace(x[np.maximum(lows - 1, 0)], x[np.minimum(lows + 1, len(x) - 1)], _FINER)
    found = f_values.f(near) / f_values.size - p(near)
    return float(found[np.isfinite(found)].min(initial=np.inf))


class Gap(NamedTuple):
    """The gap 1/x − p(x) = (1 − x·s(x))²·(1 − x/end) / x, which defines a polynomial p under 1/x.

    The root of this gap may change sign, so it is as smooth as 1/√x, and no margin is needed.
    """

    s: Polynomial
    end: float

    @classmethod
    def least(cls, f_values: FunctionValues, degree: int) -> Gap:
        """Return the least gap over the spectrum for a p of this degree.

        1 − x·s is then the residual polynomial of conjugate gradients.
        """
        (low, high), terms = f_values.domain, (degree + 1) // 2
        end = math.inf if degree % 2 else high + _BEYOND * (high - low) + 1e-6 * high
        x, fit = f_values.nodes.clip(low, high), np.zeros(1)
        if terms:
            roots = np.sqrt(f_values.weights * (1 - x / end) * (low / x))
            basis = f_values.basis(x, terms - 1) * (roots * x / high)[:, None]
            fit = np.linalg.lstsq(basis, roots, 1e-8)[0] / high
        return cls(Polynomial(fit, f_values.domain), end)

    def polynomial(self) -> Polynomial:
        """Return p."""
        rest = 1 - Polynomial.identity(self.s.domain) * self.s
        return self.s * (1 + rest) + rest * rest * (1 / self.end)

    def root(self, x: Reals) -> Reals:
        """Return the square root of the gap, with the sign of 1 − x·s(x)."""
        return (1 - x * self.s(x)) * np.sqrt(1 / x - 1 / self.end)


def under_reciprocal(f_values: FunctionValues, degree: int) -> Polynomial:
    """Return the polynomial of this degree under 1/x that leaves the least gap."""
    return Gap.least(f_values, degree).polynomial()


def control(
    choose: Callable[[FunctionValues, int], Polynomial],
    f_values: FunctionValues,
    powers: PowerDiagonals,
    backward_error: float,
) -> Control:
    """Return the control that `choose` gives, at the highest degree that rounding allows.

    `backward_error` is how far the matrix that is multiplied may be from the one that the powers
    belong to.
    """
    diagonals, domain = powers.diagonals, (np.array(f_values.domain) - powers.centre) / powers.scale
    for degree in reversed(range(len(diagonals))):
        p = choose(f_values, degree)
        monomials = Polynomial(p.coef, domain).convert().coef.tolist()
        largest = float(abs(domain).max())
        terms = sum(abs(c) * largest**j for j, c in enumerate(monomials))
        if terms <= _MOST_CANCELLATION * f_values.size:
            break
    parts = [c * diagonal for c, diagonal in zip(monomials, diagonals, strict=False)]
    slope = float(abs(p.deriv()(f_values.points)).max())
    return Control(p, sum(parts), 64 * EPS * terms + backward_error * slope, degree)
