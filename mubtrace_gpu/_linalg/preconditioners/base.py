"""What every preconditioner offers, the operator GAG†, and diagonal scaling."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backends.costs import Costs
from ..._backends.interface import Array, Backend, Product
from ..._operators.base import Operator
from ..bounds import FEWEST_STEPS
from ..matrix import Matrix, Properties

Multiplier = Callable[[Array], Array]
_COPIES = 8  # of G's entries, with its adjoint or its sketch, and the indices


class Preconditioner(ABC):
    """A matrix G, which is applied on both sides of A."""

    @abstractmethod
    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        """Return the functions X ↦ GX and X ↦ G†X, for blocks on the operator's backend."""

    def congruent(self, operator: Operator, sides: tuple[Multiplier, Multiplier]) -> Operator:
        """Return GAG† as an operator, given A and G's `multipliers` for it."""
        return Congruent(operator, sides)

    @abstractmethod
    def mapped(self, move: Callable[[Array], Array]) -> Preconditioner:
        """Return the same G with `move` applied to each of its long arrays."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """Return an upper bound on ‖G‖₂."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """Return log |det G|."""

    @abstractmethod
    def gram_diagonal(self) -> Array | None:
        """Return the diagonal of G†G, or None if that is as hard to find as A⁻¹'s."""


class Preconditioned(NamedTuple):
    """A preconditioner G, with what Lanczos needs to know of GAG†."""

    G: Preconditioner
    scale: float  # see Lanczos
    perturbation: float  # see matrix.py
    unit_diagonal: bool = False
    resolved: bool = True  # if not, rounding hides GAG†'s spectrum, though A may be definite
    exact: bool = False  # GAG† is the identity but for rounding


class PreconditionerKind(ABC):
    """A way to make a preconditioner, which knows its costs in nanoseconds before it starts."""

    name: str  # in a result's method
    bounds_steps = FEWEST_STEPS  # that the spectral bounds of GAG† are expected to take

    @abstractmethod
    def applies(self, properties: Properties) -> bool:
        """Return whether it can be made for such a matrix, and may be of use."""

    @abstractmethod
    def setup_cost(self, properties: Properties, costs: Costs) -> float:
        """Return the cost of making it."""

    @abstractmethod
    def row_cost(self, properties: Properties, costs: Costs) -> float:
        """Return what G and G† add to a product, for each row of one real column."""

    @abstractmethod
    def size(self, properties: Properties) -> float:
        """Return the bytes that it takes to make and to hold."""

    def of(self, matrix: Matrix) -> Preconditioned:
        """Return what `build` does, which a prepared matrix keeps."""
        return matrix.memos.factors.get(self, lambda: self.build(matrix))

    @abstractmethod
    def build(self, matrix: Matrix) -> Preconditioned:
        """Return the preconditioner of a definite matrix whose blocks are in double precision."""


@dataclass(frozen=True)
class KindOfWidth(PreconditionerKind):
    """A kind whose G holds `width` numbers for each row."""

    width: int

    def size(self, properties: Properties) -> float:
        return _COPIES * properties.entry_bytes * properties.rows * self.width


class Congruent(Operator):
    """The operator GAG†, whose products are counted as A's. `middle` replaces A's own product."""

    def __init__(
        self,
        operator: Operator,
        multipliers: tuple[Multiplier, Multiplier],
        middle: Multiplier | None = None,
    ) -> None:
        super().__init__(operator.n, operator.dtype, operator.backend)
        self._operator, self._multipliers, self.meter = operator, multipliers, operator.meter
        self._middle = middle

    @property
    def terms(self) -> int:
        return self._operator.terms

    def _prepare(self) -> Product:
        product, (left, right) = self._operator.product, self._multipliers
        return _Chain(product.backend, left, self._middle or product.multiply, right)


class _Chain(Product):
    def __init__(
        self, backend: Backend, left: Multiplier, middle: Multiplier, right: Multiplier
    ) -> None:
        super().__init__(backend)
        self._left, self._middle, self._right = left, middle, right

    def multiply(self, X: Array) -> Array:
        return self._left(self._middle(self._right(X)))


@dataclass(frozen=True)
class Scaling(Preconditioner):
    """A real diagonal G."""

    factors: Array

    def mapped(self, move: Callable[[Array], Array]) -> Scaling:
        return Scaling(move(self.factors))

    @property
    def norm(self) -> float:
        return float(self.factors.max())

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.factors).sum())

    def gram_diagonal(self) -> Array:
        return self.factors**2

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        factors = operator.backend.to_device(self.factors.astype(operator.precision))[:, None]
        return (lambda X: X * factors,) * 2
