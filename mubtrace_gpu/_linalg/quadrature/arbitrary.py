"""The caller's own f, of which nothing is known but its values.

The error of its quadrature is bounded by what the moments allow, over the whole of an interval
that holds the spectrum. The spectral bounds are refined until f varies little in the margins of
that interval, beyond the outermost Ritz values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._operators.checks import PrecisionError
from ..bounds import SpectralBounds
from ..lanczos import Jacobi, Reals
from .integrands import Assessment, Integrand, Quadrature
from .moments import Rule, error_bound
from .tables import Table, tabulate

_TEST_POINTS = 257  # at which f is evaluated between the Ritz values, and in each margin
_MARGIN_RANGE = 2  # f may range this many times as far in the margins as between the nodes
_TABLE_STEPS = 128  # f is tabulated between the Ritz values of at most so many Lanczos steps
_OUTSIDE_DOMAIN = ArithmeticError, AssertionError, ValueError


@dataclass(frozen=True)
class Arbitrary(Integrand):
    """A function that is known only by its values, with an interval that holds the spectrum."""

    f: Callable[[Any], Any]
    # The rounding of a semidefinite matrix's entries can take an eigenvalue this far past zero.
    # If f ends at zero, as a root does, such an eigenvalue counts as zero.
    past_zero: float = 0.0
    interval: tuple[float, float] = (0.0, 0.0)  # holds the spectrum, and f is defined on it
    bounds: SpectralBounds | None = None  # the bounds that the interval came from
    name: str = "f"  # in messages

    fewest_steps, error_ratio, rules, needs_bounds = 8, 1.5, 3, True

    def _evaluate(self, x: Reals) -> NDArray[Any]:
        """Return f(x) in double precision, or raise unless f gives one number for each entry."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.f(x.flatten()))
        if values.dtype.kind not in "biufc":
            raise TypeError(f"{self.name} must return numbers, but returned dtype {values.dtype}")
        if values.shape != (x.size,):
            raise ValueError(
                f"{self.name} must act on each entry of an array, but it turned shape "
                f"{(x.size,)} into {values.shape}"
            )
        return values.astype(complex if values.dtype.kind == "c" else float).reshape(x.shape)

    def _value_or_nan(self, x: float) -> Any:
        """Return f at a point that may be outside its domain, or NaN if f raises there."""
        try:
            return self._evaluate(np.array([x]))[0]
        except _OUTSIDE_DOMAIN:
            return np.nan

    def tolerant(self, x: Reals) -> NDArray[Any]:
        """Return f(x), in which NaN and infinity are allowed.

        If f ends at zero, points within `past_zero` past zero count as zero.
        """
        for side in (-1, 1) if np.abs(x).min(initial=np.inf) <= self.past_zero else ():
            past = (side * x > 0) & (side * x <= self.past_zero)
            if past.any() and np.isnan(self._value_or_nan(side * np.finfo(float).tiny)):
                x = np.where(past, 0, x)
        return self._evaluate(x)

    def __call__(self, x: Reals) -> NDArray[Any]:
        values = self.tolerant(x)
        if (bad := ~np.isfinite(values)).any():
            raise _not_finite(self.name, x[bad][0])
        return values

    def sensitivity(self, x: Reals, values: NDArray[Any], backward_error: Any) -> Reals:
        """Return the larger change in f when x moves up or down, as far as f is defined.

        Both directions are tried, since a jump may lie on one side only.
        """
        sensitivities = []
        for moved, inner, outer in (
            (x - backward_error, x.min(), -1),
            (x + backward_error, x.max(), 1),
        ):
            edge = self._domain_edge(inner, outer * (outer * moved).max())[0]
            moved = np.maximum(moved, edge) if outer < 0 else np.minimum(moved, edge)
            sensitivities.append(np.nan_to_num(np.abs(self.tolerant(moved) - values), nan=0))
        return np.maximum(*sensitivities)

    def _domain_edge(self, inner: float, outer: float) -> tuple[float, bool]:
        """Return how far f is defined from `inner` towards `outer`, and whether a pole is there.

        One eigenvalue at a pole decides the sum, so the spectral bounds must rule it out.
        """
        if min(inner, outer) <= 0 <= max(inner, outer) and not np.isfinite(self._value_or_nan(0.0)):
            return inner, True
        if np.isfinite(beyond := self._value_or_nan(outer)):
            return outer, False
        if min(inner, outer) <= 0 <= max(inner, outer):
            inner = 0.0
        for _ in range(64):
            middle = inner / 2 + outer / 2
            if np.isfinite(value := self._value_or_nan(middle)):
                inner = middle
            else:
                outer, beyond = middle, value
        return inner, bool(np.isinf(beyond))

    def assess(self, bounds: SpectralBounds) -> Assessment:
        # An end may have been rounded past zero by as much as the backward error.
        (low, high), zero, backward_error = bounds.ends, bounds.resolution, bounds.backward_error
        low *= not -backward_error <= low <= zero
        high *= not -zero <= high <= backward_error
        ends = np.sort([low, high]) + 0.0
        inside = self.tolerant(np.linspace(ends[0], ends[1], _TEST_POINTS))
        if not np.isfinite(inside[[0, -1]]).all():
            end = ends[int(np.isfinite(inside[0]))]
            return Assessment(self, fault=_not_finite(self.name, end))
        edges = [self._domain_edge(*pair) for pair in zip(ends, bounds.enclosure, strict=True)]
        (low, high), poles = zip(*edges, strict=True)
        if any(poles) or not np.isfinite(high - low):
            warning = "is not finite just beyond the spectrum, and an eigenvalue there was not"
            # No further step can rule out a pole that is within rounding of the nodes.
            unresolved = any(
                self._domain_edge(x, x + 2 * backward_error * side)[1]
                for x, side in zip(ends, (-1, 1), strict=True)
            )
            known = replace(self, interval=tuple(ends), bounds=bounds)
            return Assessment(known, unresolved, f"{self.name} {warning} ruled out")
        margins = self.tolerant(np.linspace([low, ends[1]], [ends[0], high], _TEST_POINTS))
        near, far = (
            np.abs(part[np.isfinite(part)] - inside[0]).max() for part in (inside, margins)
        )
        settled = far <= _MARGIN_RANGE * near or bounds.jacobi.steps >= self.most_steps
        return Assessment(replace(self, interval=(low, high), bounds=bounds), bool(settled))

    @functools.cached_property
    def _table(self) -> Table:
        assert self.bounds is not None
        nodes = self.bounds.jacobi.first(_TABLE_STEPS).gauss()[0].ravel()
        return tabulate(self.tolerant, *self.interval, nodes, self.bounds.resolution)

    def sampled(self, count: int) -> Table:
        """Return f's table with `count` evenly spaced points added, wherever f is finite."""
        points = np.union1d(self._table.points, np.linspace(*self.interval, count))
        values = self.tolerant(points)
        return Table(*(part[np.isfinite(values)] for part in (points, values)))

    def footprint(self, steps: int) -> int:
        return steps * steps + 16 * (5 * steps + len(self._table.points))

    def quadrature(self, T: Jacobi) -> Quadrature:
        return self.by_rule(Rule.of(T), T.ended)

    def by_rule(self, rule: Rule, ended: NDArray[np.bool_]) -> Quadrature:
        """Return the quadrature by these Gauss rules, which are exact where Lanczos has ended."""
        nodes, firsts, _, backward_error = rule
        values = self(nodes)
        value, rounding = (
            (firsts**2 * terms).sum(axis=1)
            for terms in (values, self.sensitivity(nodes, values, 2 * backward_error))
        )
        truncation, unfinished = np.zeros(len(nodes)), ~ended
        if unfinished.any():
            with np.errstate(all="ignore"):
                rule = Rule(*(part[unfinished] for part in rule))
                truncation[unfinished] = error_bound(self.tolerant, self._table, rule)
        return Quadrature(value, np.nan_to_num(truncation, nan=1e300, posinf=1e300), rounding)


def _not_finite(name: str, x: float) -> ValueError:
    return PrecisionError(
        f"{name} returned NaN or infinity at {x:.6g}; it must be finite from the matrix's smallest "
        "eigenvalue to its largest"
    )
