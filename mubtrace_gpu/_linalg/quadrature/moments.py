"""How far ∫ f dμ can be from the Gauss rule, for any μ on an interval that has the rule's moments.

Let x_i and w_i be the rule, and p the next orthonormal polynomial, so that 1/p = Σ c_i / (z − x_i).
There are two bounds, and the smaller is taken.

1. Any two such distribution functions differ at z by at most Christoffel's function λ(z)
   (Chebyshev, Markov and Stieltjes). So the error is at most ∫ λ |df|. This serves jumps.
2. The rule is exact for Hermite's interpolant H of f at the nodes, so the error is ∫ r dμ with
   r = f − H = g·p², where g(z) = Σ c_i·c_j·f[x_i, x_j, z]. As ∫ p² dμ = 1, any set of points adds
   at most its largest |g|. And by the inequalities above, the cell between two nodes holds at most
   their two weights, and so adds at most that times its largest |r|. Each cell is counted in the
   way that gives the least total. This serves kinks, and falls geometrically for a smooth f.

With m nodes the bound falls as about 1/m for a jump, and as 1/m² for a kink. H's slopes are
differences. Any slopes give a true bound, and good ones a tight one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lanczos import Jacobi, Reals
from .tables import Table

_DIFFERENCE = 1e-4  # the step of a slope, as a share of the way to the nearest node
CANCELLATION = 64 * 2.0**-52  # the rounding of a sum of f's values, such as r, relative to f
_ENTRIES_AT_ONCE = 2**16


class Rule(NamedTuple):
    """The Gauss rules of several columns, as (columns, m), with their nodes in rising order."""

    nodes: Reals
    firsts: Reals  # the first entry of each eigenvector of T, whose square is the weight
    residuals: Reals  # its last entry, times the last β
    backward_error: Reals  # (columns, 1)

    @classmethod
    def of(cls, T: Jacobi) -> Rule:
        """Return the Gauss rules of these Jacobi matrices."""
        nodes, vectors = T.eigen()
        residuals = vectors[:, -1] * (T.beta[-1] * T.scale)[:, None]
        return cls(nodes, vectors[:, 0], residuals, T.backward_error[:, None] * T.scale)


def error_bound(f: Callable[[Reals], NDArray[Any]], table: Table, rule: Rule) -> Reals:
    """Return a bound on each rule's error: the smaller of the module's two bounds."""
    x, weights, c = rule.nodes, rule.firsts**2, rule.firsts * rule.residuals
    unit = float(np.abs(x).max() + rule.backward_error.max()) or 1.0
    low, high = np.minimum(table.points[0], x[:, :1]), np.maximum(table.points[-1], x[:, -1:])
    gaps = np.diff(np.hstack([low, x, high]))
    nearest = np.minimum(gaps[:, :-1], gaps[:, 1:])
    at_nodes = f(x)

    def partial_fractions(z: Reals, *numerators: Any) -> list[NDArray[Any]]:
        """Return Σ a_i / (z − x_i) for each numerator a, and then Σ residual_i² / (z − x_i)²."""
        stacked, pieces = np.stack(numerators, axis=-1) / unit, []
        squares = np.square(rule.residuals / unit)[..., None]
        for part in np.array_split(z / unit, 1 + z.size * x.shape[1] // _ENTRIES_AT_ONCE, axis=1):
            inverses = part[..., None] - (x / unit)[:, None]
            np.divide(1, inverses, out=inverses, where=inverses != 0)
            sums = inverses @ stacked
            pieces.append(np.concatenate([sums, np.square(inverses, out=inverses) @ squares], -1))
        return list(np.moveaxis(np.concatenate(pieces, axis=1), -1, 0))

    def beside_nodes(distance: Reals) -> Reals:
        return np.clip(np.hstack([x - distance, x + distance]), low, high)

    # h(z) = Σ c_j·f[x_j, z], and g(z) = Σ c_i·h[x_i, z].
    z = beside_nodes(np.maximum(_DIFFERENCE * nearest, rule.backward_error / 8))
    u, v, _ = partial_fractions(z, c, c * at_nodes)
    h_at_nodes = np.mean(np.split(f(z) * u - v, 2, axis=1), axis=0)

    # Besides f's own table: between the nodes, and as far from each as its mass is spread.
    spread = np.minimum(np.abs(rule.residuals), nearest / 4)
    extra = np.hstack([beside_nodes(spread), (x[:, 1:] + x[:, :-1]) / 2])
    z, values = (
        np.hstack([per_column, np.broadcast_to(shared, (len(x), len(shared)))])
        for per_column, shared in ((extra, table.points), (f(extra), table.values))
    )
    u, v, w, poles = partial_fractions(z, c, c * at_nodes, c * h_at_nodes)
    u = u.real
    g, christoffel = np.abs((values * u - v) * u - w), np.minimum(u * u / poles.real, 1)

    # All points in order, each node before any point that equals it. Those tell nothing new.
    order = np.argsort(np.hstack([x, z]), axis=1, kind="stable")
    cells, columns = np.cumsum(order < x.shape[1], axis=1), np.arange(len(x))[:, None]
    order += columns * order.shape[1]
    node_below = columns * x.shape[1] + np.maximum(cells - 1, 0)

    def merged(of_nodes: Any, of_points: Any) -> Any:
        return np.concatenate([of_nodes, of_points], axis=1).take(order)

    apart = (merged(x, z) != x.take(node_below)) | (cells == 0)
    values, mass = merged(at_nodes, values), merged(weights, christoffel)
    mass = np.where(apart, mass, weights.take(node_below))
    by_variation = (np.maximum(mass[:, 1:], mass[:, :-1]) * np.abs(np.diff(values))).sum(axis=1)

    g = merged(np.zeros_like(x), g) * apart
    r = np.where(g > 0, g / merged(np.ones_like(x), u * u), 0)
    # Right beside a node, g is the rounding of r over a tiny p².
    noise = CANCELLATION * np.abs(at_nodes).take(node_below)
    g = np.where(r <= np.maximum(noise, CANCELLATION * np.abs(values)), 0, g)
    by_remainder = cheapest_split(g, r, cells, weights)
    return np.fmin(by_variation, by_remainder) + CANCELLATION * (weights * abs(at_nodes)).sum(1)


def cheapest_split(g: Reals, r: Reals, cells: NDArray[Any], weights: Reals) -> Reals:
    """Return each column's least bound on ∫ r dμ, over all thresholds t.

    The bound is t, plus mass times the largest |r| for each cell whose largest |g| exceeds t.
    `cells` gives the cell of each point at which g and r were evaluated.
    """
    columns, m = weights.shape
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    places = starts // cells.shape[1], cells.ravel()[starts]
    largest_g, largest_r = np.zeros((2, columns, m + 1))
    largest_g[places] = np.maximum.reduceat(g.ravel(), starts)
    largest_r[places] = np.maximum.reduceat(r.ravel(), starts)
    masses, zeros = np.zeros((columns, m + 1)), np.zeros((columns, 1))
    masses[:, 1:] = weights
    masses[:, :-1] += weights
    order = np.argsort(-largest_g, axis=1) + np.arange(columns)[:, None] * (m + 1)
    by_mass = np.hstack([zeros, np.cumsum((masses * largest_r).take(order), axis=1)])
    return np.fmin.reduce(np.hstack([largest_g.take(order), zeros]) + by_mass, axis=1)
