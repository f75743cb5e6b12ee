"""Matrices G that make GAG† easier than A: log det A = log det(GAG†) − 2·log |det G|.

That holds for any G, so a poor one costs time but never accuracy. Each holds only host data, and
can be sent to a cluster's workers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.entries import Reals
from ..._backends.interface import Array, Csr, Product, Stream
from ..._operators.base import Operator, double
from ..sketch import inner
from ..tally import require_finite
from .scout import KEY

Side = Callable[[Array], Array]
_LEAST_LEVEL = 1e-12  # of the largest eigenvalue: a Gram matrix resolves no smaller one


class Preconditioner(ABC):
    @abstractmethod
    def sides(self, operator: Operator) -> tuple[Side, Side]:
        """Products with G and with G†, on the operator's backend."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """log |det G|."""


class Congruent(Operator):
    """GAG†. Only A's products are counted, on its own meter."""

    def __init__(self, operator: Operator, sides: tuple[Side, Side]) -> None:
        super().__init__(operator.n, operator.dtype, operator.backend)
        self._operator, self._sides = operator, sides

    def _prepare(self) -> Product:
        return _Chain(self._operator, *self._sides)


class _Chain(Product):
    def __init__(self, operator: Operator, left: Side, right: Side) -> None:
        super().__init__(operator.backend)
        self._operator, self._left, self._right = operator, left, right

    def multiply(self, X: Array) -> Array:
        return self._left(self._operator.multiply(self._right(X)))


@dataclass(frozen=True)
class Triangular(Preconditioner):
    """A sparse lower triangular G: a diagonal scaling, or an approximate inverse factor."""

    G: Csr

    @classmethod
    def scaling(cls, factors: Reals) -> Triangular:
        steps = np.arange(len(factors) + 1)
        return cls(Csr(len(factors), steps, steps[:-1], factors))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.G.to_scipy().diagonal().real).sum())

    def sides(self, operator: Operator) -> tuple[Side, Side]:
        G = self.G.to_scipy()
        left, right = (
            operator.backend.sparse_product(
                Csr(self.G.n, B.indptr, B.indices, B.data.astype(operator.dtype)), operator.dtype
            )
            for B in (G, G.conj().T.tocsr())
        )
        return left.multiply, right.multiply


@dataclass(frozen=True)
class LowRank(Preconditioner):
    """G = I + U·diag(shrinks − 1)·U†, which takes the largest eigenvalues down to `level`."""

    U: NDArray[Any]
    shrinks: Reals
    level: float

    @property
    def log_determinant(self) -> float:
        # U is orthonormal only to rounding, which its Gram matrix allows for.
        small = np.eye(len(self.shrinks)) + (self.shrinks - 1)[:, None] * (self.U.conj().T @ self.U)
        return float(np.linalg.slogdet(small)[1])

    def sides(self, operator: Operator) -> tuple[Side, Side]:
        backend = operator.backend
        U = backend.to_device(np.ascontiguousarray(self.U, operator.dtype))
        changes = backend.to_device((self.shrinks - 1).astype(operator.precision)[:, None])

        def side(X: Array) -> Array:
            return backend.xp.ascontiguousarray(X + U @ (changes * (X.conj().T @ U).conj().T))

        return side, side


def nystrom(operator: Operator, rank: int, scale: float) -> LowRank:
    """From A ≈ Y(Q†Y)⁻¹Y† with Y = AQ (Frangella, Tropp and Udell, 2023), in 2·rank products.

    Q spans A's image of Gaussian columns, and not those columns themselves, so that a multiple of
    I, such as a kernel's noise, does not hide the eigenvalues just above it.
    """
    backend, xp = operator.backend, operator.backend.xp
    stream = Stream("gaussian", operator.n, KEY + 1)
    Q = xp.linalg.qr(operator.multiply(operator.probes(stream, 0, rank)) / scale)[0]
    Q = xp.ascontiguousarray(Q)
    Y = operator.multiply(Q) / scale
    core, axes = np.linalg.eigh(double(require_finite(inner(backend, Q, Y))))
    del Q
    # If A is not definite the scout will say so; here its positive part serves.
    kept = core > _LEAST_LEVEL * abs(core).max()
    B = Y @ backend.to_device((axes[:, kept] / np.sqrt(core[kept])).astype(Y.dtype))
    eigenvalues, axes = np.linalg.eigh(double(inner(backend, B, B)))
    kept = eigenvalues > _LEAST_LEVEL * eigenvalues.max(initial=0)
    eigenvalues, axes = eigenvalues[kept], axes[:, kept]
    level = eigenvalues[0] if len(eigenvalues) else 1.0
    U = double(backend.to_host(B)) @ (axes / np.sqrt(eigenvalues))
    return LowRank(U, np.sqrt(level / eigenvalues), level * scale)
