"""Quadratic forms bᵀL⁺b of many contrasts b, which are vectors that sum to zero on each component.

For those, L⁺ may be replaced by the inverse of the grounded matrix. An effective resistance is the
form of a difference of two unit vectors, and an entry of L⁺'s diagonal that of a centred one.

Any trial vector g splits a form into a known part and a square (Dirichlet's principle):

    bᵀL⁺b = (2·gᵀb − gᵀLg) + E (bᵀx − gᵀLx)²,    where x is random with covariance L⁺.

Here g is b over L's diagonal D, so the square comes from x and its Jacobi step D⁻¹Lx. Only the
square has to be sampled, and on a graph of high degrees it is a small part.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.interface import Array, Backend, DType
from .._backends.reductions import row_squares
from .._operators.base import double
from .grounded import Components


class Contrasts(ABC):
    """A list of contrasts. The arrays that its methods take and return are where its own are."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def mapped(self, move: Callable[[Array], Array]) -> Contrasts:
        """Return the same contrasts with `move` applied to each of their arrays."""

    @abstractmethod
    def block(self, backend: Backend, n: int, which: Array, dtype: DType) -> Array:
        """Return the contrasts with these numbers as the columns of a block of n rows."""

    @abstractmethod
    def known_parts(self, degrees: Array) -> Array:
        """Return 2·gᵀb − gᵀLg for each contrast, given L's diagonal."""

    @abstractmethod
    def squares(self, backend: Backend, X: Array, steps: Array | None) -> Array:
        """Return the sum over X's columns x of |bᵀx − gᵀLx|², for each contrast.

        `steps` is D⁻¹LX, or None for g = 0. Both blocks are overwritten, and X is left with
        bᵀx − gᵀLx if there is one contrast for each row.
        """

    def enclosure(self, degrees: Array) -> tuple[Any, Any] | None:
        """Return lower and upper bounds on the forms that hold without sampling, if any do."""
        return None


@dataclass(frozen=True)
class Differences(Contrasts):
    """The contrasts e_u − e_v of a graph, for pairs of different nodes in one component."""

    first: Array  # u
    second: Array  # v
    weights: Any  # of the edge between the two, or 0 if there is none; one number or an array
    are_edges: bool  # every pair is an edge

    def __len__(self) -> int:
        return len(self.first)

    def mapped(self, move: Callable[[Array], Array]) -> Differences:
        weights = self.weights if isinstance(self.weights, float) else move(self.weights)
        return Differences(move(self.first), move(self.second), weights, self.are_edges)

    def block(self, backend: Backend, n: int, which: Array, dtype: DType) -> Array:
        B, columns = backend.zeros((n, len(which)), dtype), np.arange(len(which), like=which)
        B[self.first[which], columns] = 1
        B[self.second[which], columns] = -1
        return B

    def known_parts(self, degrees: Array) -> Array:
        u, v = degrees[self.first], degrees[self.second]
        return (1 - self.weights / v) / u + (1 - self.weights / u) / v

    def squares(self, backend: Backend, X: Array, steps: Array | None) -> Array:
        if steps is not None:
            X -= steps
        return backend.squared_distances(X, self.first, self.second)

    def enclosure(self, degrees: Array) -> tuple[Any, Any]:
        """Return the resistances if all other nodes were joined into one, and if they were cut off.

        By Rayleigh's monotonicity law these are bounds. They meet at an edge to a leaf.
        """
        least = 1 / np.minimum(degrees[self.first], degrees[self.second])
        with np.errstate(divide="ignore"):
            return least, 1 / self.weights


@dataclass(frozen=True)
class Deviations(Contrasts):
    """The contrasts e_i − π of all rows, where π is uniform on i's component and sums to 1."""

    components: Components

    def __len__(self) -> int:
        return len(self.components.labels)

    def mapped(self, move: Callable[[Array], Array]) -> Deviations:
        return Deviations(self.components.mapped(move))

    def block(self, backend: Backend, n: int, which: Array, dtype: DType) -> Array:
        B = backend.zeros((n, len(which)), dtype)
        B[which, np.arange(len(which), like=which)] = 1
        return self.components.centre(B)

    def _own_entries(self) -> Array:
        """Return each contrast's entry in its own row, of which alone g is made."""
        return self.components.spread(1 - 1 / self.components.sizes)

    def known_parts(self, degrees: Array) -> Array:
        return self._own_entries() ** 2 / degrees

    def squares(self, backend: Backend, X: Array, steps: Array | None) -> Array:
        self.components.centre(X)
        if steps is not None:
            steps *= self._own_entries()[:, None]
            X -= steps
        return row_squares(double(X).view(np.float64))
