"""Bounds for a Laplacian's factor that was made without a subtraction, and its resistances.

Cholesky's method finds each pivot by a subtraction, which loses a weak edge beside a strong one.
This factor takes it as the sum of its column instead (Grassmann, Taksar and Heyman, 1985).

Rounding in column j changes the weights of the edges that its elimination removes and adds by a
share εⱼ, which grows with the lengths of row j and column j. So it changes every resistance by at
most that share (Rayleigh's monotonicity law), whatever the weights are. Columns in different
branches of the elimination tree act on different parts of the graph, so the shares add up only
along a path of that tree.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.factor import Elimination, Factor, LaplacianFactor
from ..._backends.interface import Array, Csr
from ..._backends.places import on_host
from ..._backends.reductions import reduced
from ..._backends.rounding import EPS
from ..._backends.weights import rows_of, values_of
from ..grounded import Components
from ..matrix import Matrix
from .base import Bounded, BoundedFactor

# A solution is refined if M⁻¹|b| is so many times larger. Across an edge of 1e6, in a graph with a
# bridge of 1e-6, that takes the error from 3e-3 to 2e-15.
_MOST_CANCELLATION = 1e6


def _heaviest_path(elimination: Elimination, weights: NDArray[Any]) -> float:
    """Return the largest sum of the columns' weights along a path of the elimination tree."""
    # A column lies on the paths from its descendants, which are a run that ends with itself.
    entering = np.bincount(elimination.first, weights, len(weights))
    return float((np.cumsum(entering - weights) + weights).max())


def with_laplacian_bounds(
    matrix: Matrix, factor: Factor, elimination: Elimination
) -> BoundedFactor:
    """Return the factor with its error bounds, which depend on its pattern alone."""
    lengths = elimination.column_lengths()
    shares = EPS * (factor.terms[elimination.order] + lengths + 4.0)
    # A change of rank k moves the log-determinant by at most k times its share.
    logdet_error = float((shares * lengths).sum())
    return BoundedFactor(matrix, factor, logdet_error, _heaviest_path(elimination, shares))


def selected_resistances(cholesky: BoundedFactor, u: NDArray[Any], v: NDArray[Any]) -> Bounded:
    """Return the resistances of pairs in the factor's pattern, by selected inversion.

    That runs on the resistances themselves, since entries of the inverse would cancel at a strong
    edge far from the ground.
    """
    assert isinstance(cholesky.factor, LaplacianFactor)
    with np.errstate(over="ignore", invalid="ignore"):
        value = cholesky.factor.selected_resistances(u, v)
    return Bounded(value, 2 * cholesky.inverse_error * value, value)


def substituted_resistances(
    cholesky: BoundedFactor, elimination: Elimination, u: NDArray[Any], v: NDArray[Any]
) -> Bounded:
    """Return the resistances of any pairs, by forward substitution.

    Its rounding acts as a small current that leaks to the ground. No potential exceeds the pair's
    resistance, so the leak's first-order effect is relative. That of second order is its square
    times a resistance to the ground, which is at most the sum of 1 / pivot along a path.
    """
    factor = cholesky.factor
    assert isinstance(factor, LaplacianFactor)
    longest_sum = min(
        factor.terms.max(), 2 * _heaviest_path(elimination, np.ones(len(factor.pivots)))
    )
    with np.errstate(over="ignore", invalid="ignore"):
        value, currents = factor.substituted_pairs(u, v)
        leaks = EPS * (longest_sum + elimination.column_lengths().max()) * currents
        second_order = leaks**2 * _heaviest_path(elimination, 1 / factor.pivots)
        return Bounded(value, 2 * cholesky.inverse_error * value + second_order, value)


def pseudo_solution(cholesky: BoundedFactor, components: Components, B: Array) -> Array:
    """Return L⁺B up to constants, with an error that is small beside each column's largest entry.

    The substitutions err by some roundings of M⁻¹|b|. That is far larger than the solution if b
    sends currents through strong edges alone, and one step of refinement then mends it.
    """
    factor, centred = cholesky.factor, components.centre_closely(B.copy())
    solved = factor.solve(np.concatenate([centred, abs(centred).max(axis=1)[:, None]], 1))
    X, largest = solved[:, :-1], reduced(solved[:, -1:], "max", 0)
    for j in np.flatnonzero(on_host(reduced(abs(X), "max", 0) < largest / _MOST_CANCELLATION)):
        residual = _residual(cholesky.matrix.sparse.content, B[:, j], X[:, j])
        X[:, j] += factor.solve(components.centre(residual[:, None]))[:, 0]
    return X


def _residual(M: Csr, b: Array, x: Array) -> Array:
    """Return b − Lx from the edges' currents, each of which is the same number at both its ends.

    Their leading bits are split off and added exactly, so that no current is lost at a node.
    """
    rows = rows_of(M)
    inflows = np.concatenate([values_of(M) * (x[rows] - x[M.indices]), b])
    rows = np.concatenate([rows, np.arange(M.n, like=rows)])
    large = 4 * np.bincount(rows, abs(inflows))[rows]
    leading = (large + inflows) - large
    return np.bincount(rows, leading) + np.bincount(rows, inflows - leading)
