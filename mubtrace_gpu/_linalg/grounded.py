"""A singular matrix L whose null vectors are its components' constants, and a definite M for it.

Tie one node of each component to the ground, by adding some c > 0 to its diagonal entry. The result
M is definite and as sparse as L, and nothing is approximated: L⁺ = P M⁻¹ P, where P removes each
component's mean. An operator has no entries to change, and gets a multiple of I − P added instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends.interface import Array, Backend, Csr, DType, Product
from .._backends.laplacians import Laplacian
from .._backends.reductions import label_counts, reduced
from .._backends.weights import rows_of
from .._operators.base import Operator
from .._operators.resident import stored_like
from .matrix import Matrix
from .wrapper import Wrapper

_TIE = 3  # c, in units of the node's degree; a stronger tie hardly betters the conditioning


class Components(NamedTuple):
    """The connected components of a matrix's rows."""

    labels: Array  # each row's component, from 0
    sizes: Array  # each component's number of rows

    @classmethod
    def of(cls, labels: Array) -> Components:
        return cls(labels.astype(np.int64, copy=False), label_counts(labels))

    @classmethod
    def connected(cls, backend: Backend, n: int) -> Components:
        """Return the single component of n rows, in this backend's memory."""
        return cls.of(backend.zeros((n,), np.dtype(np.int64)))

    def mapped(self, move: Callable[[Array], Array]) -> Components:
        return Components(move(self.labels), move(self.sizes))

    def sums(self, X: Array) -> Array:
        """Return a block's column sums within each component, with a row for each component."""
        if len(self.sizes) == 1:
            return reduced(X, "sum", 0)[None]
        if X.dtype.kind == "c":
            return self.sums(X.real) + 1j * self.sums(X.imag)
        width = X.shape[1]
        bins = self.labels[:, None] * width + np.arange(width, like=X)
        return np.bincount(bins.ravel(), X.ravel()).reshape(-1, width)

    def spread(self, values: Array) -> Array:
        """Return each row's value from its component's, in an array that broadcasts to the rows."""
        return values if len(self.sizes) == 1 else values[self.labels]

    def centre(self, X: Array) -> Array:
        """Subtract each component's mean from each column in place, and return X."""
        X -= self.spread(self.sums(X) / self.sizes[:, None])
        return X

    def centre_closely(self, X: Array) -> Array:
        """Centre X twice, since the rounding of a large mean may be much of what it leaves."""
        return self.centre(self.centre(X))


class Ground(NamedTuple):
    """The ties that make M of L, in arrays that are where L was."""

    components: Components
    degrees: Array  # L's diagonal, with 1 for a row of zeros
    roots: Array  # the row of each component that is tied
    ties: Array  # c, for each component

    @classmethod
    def of(cls, degrees: Array, components: Components) -> Ground:
        """Return ties at a node of about the highest degree in each component.

        Whatever the rounding, it is the first from the middle on: a chain that hangs by its end is
        worse conditioned.
        """
        n, (labels, sizes) = len(degrees), components
        nodes = (np.arange(n, like=degrees) + n // 2) % n
        classes = np.rint(8 * np.log2(degrees[nodes])).astype("int64")
        order = np.argsort(labels[nodes] * 2**16 - classes, kind="stable")
        roots = nodes[order[np.cumsum(sizes) - sizes]]
        return cls(components, degrees, roots, _TIE * degrees[roots])

    def mapped(self, move: Callable[[Array], Array]) -> Ground:
        return Ground(self.components.mapped(move), *map(move, self[1:]))

    def row_sums(self) -> Array:
        """Return the sums of M's rows."""
        sums = np.zeros_like(self.degrees)
        sums[self.roots] = self.ties
        return sums


class Grounded(NamedTuple):
    """The definite matrix M, with what is needed to get L⁺ from it."""

    matrix: Matrix
    components: Components
    ground: Ground | None  # None if L is an operator

    def normalised(self) -> Operator:
        """Return L scaled to a unit diagonal. Unlike M's, its eigenvalues owe nothing to a tie."""
        assert self.ground is not None
        operator = self.matrix.operator
        factors = self.matrix.backend.to_device(self.ground.degrees) ** -0.5
        scaled = self.matrix.sparse.scaled(factors, operator.dtype)[0].operand
        if isinstance(scaled, Laplacian):
            return stored_like(operator, replace(scaled, diagonal=np.ones_like(scaled.diagonal)))
        assert isinstance(scaled, Csr)
        values: Array = scaled.data
        values[rows_of(scaled) == scaled.indices] = 1
        return stored_like(operator, scaled)


class DeflatedOperator(Wrapper):
    """An operator with its null vectors given the eigenvalue `shift`, by Hotelling's deflation.

    Each component has one null vector: the part of `null` that lies in it.
    """

    def __init__(
        self, operator: Operator, components: Components, null: Array, shift: float
    ) -> None:
        super().__init__(operator, operator.backend)
        self._components = components.mapped(operator.backend.to_device)
        null = operator.backend.to_device(null)[:, None]
        squares = self._components.spread(self._components.sums(null * null))
        self._null = null * (shift / squares) ** 0.5

    def in_precision(self, precision: DType) -> Operator:
        """Return itself, since the operator within has its best precision already."""
        return self

    def _prepare(self) -> Product:
        return _DeflatedProduct(self._operator.product, self._components, self._null)


class _DeflatedProduct(Product):
    def __init__(self, product: Product, components: Components, null: Array) -> None:
        super().__init__(product.backend)
        self._product, self._components, self._null = product, components, null
        self._columns: Array = None  # the null vector, in each column of a block

    def step(self, V: Array, P: Array, a: Array, c: Array) -> Array:
        """Take the backend's own passes if there is one null vector. That is twice as fast."""
        if len(self._components.sizes) > 1 or V.dtype != self._null.dtype:
            return super().step(V, P, a, c)
        if self._columns is None or self._columns.shape != V.shape:
            self._columns = self.backend.zeros(V.shape, V.dtype)
            self._columns += self._null
        dots = self._product.step(V, P, a, c)
        coordinates = self.backend.column_dots(self._columns, V)
        self.backend.update(self._columns, P, a * coordinates)
        return dots + a * coordinates * coordinates

    def multiply(self, X: Array) -> Array:
        Y = self._product.multiply(X)
        Y += self._null * self._components.spread(self._components.sums(self._null * X))
        return Y
