"""Preconditioners: matrices G for which GAG† is better conditioned than A.

log det A = log det(GAG†) − 2·log |det G|. That holds for any G, so a poor one costs time but never
accuracy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._backends import holder, store_for
from .._backends.entries import Reals, SparseEntries
from .._backends.interface import Array, Csr, Product, Stream
from .._backends.places import library_of, on_host
from .._operators.base import Operator, double
from .batches import multiply_here
from .bounds import KEY
from .errors import require_finite
from .tall import inner, kept, projection, times

Multiplier = Callable[[Array], Array]
_LEAST_LEVEL = 1e-12  # of the largest eigenvalue: a Gram matrix resolves no smaller one
_NYSTROM_BLOCKS = 4
_TIE_BREAK = 2.0**-26  # the relative rise in weight from the first row to the last


class Preconditioner(ABC):
    @abstractmethod
    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        """Return the functions X ↦ GX and X ↦ G†X, for blocks on the operator's backend."""

    @abstractmethod
    def on_host(self) -> Preconditioner:
        """Return the same G with its arrays on the host, to be sent to a cluster's workers."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """Return an upper bound on ‖G‖₂."""


class Congruent(Operator):
    """The operator GAG†, whose products are counted as A's."""

    def __init__(self, operator: Operator, multipliers: tuple[Multiplier, Multiplier]) -> None:
        super().__init__(operator.n, operator.dtype, operator.backend)
        self._operator, self._multipliers, self.meter = operator, multipliers, operator.meter

    @property
    def terms(self) -> int:
        return self._operator.terms

    def _prepare(self) -> Product:
        return _Chain(self._operator.product, *self._multipliers)


class _Chain(Product):
    def __init__(self, product: Product, left: Multiplier, right: Multiplier) -> None:
        super().__init__(product.backend)
        self._product, self._left, self._right = product, left, right

    def multiply(self, X: Array) -> Array:
        return self._left(self._product.multiply(self._right(X)))


@dataclass(frozen=True)
class Scaling(Preconditioner):
    """A real diagonal G."""

    factors: Array

    def on_host(self) -> Scaling:
        return Scaling(on_host(self.factors))

    @property
    def norm(self) -> float:
        return float(self.factors.max())

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        factors = operator.backend.to_device(self.factors.astype(operator.precision))[:, None]
        return (lambda X: X * factors,) * 2


@dataclass(frozen=True)
class Triangular(Preconditioner):
    """A sparse lower triangular G, in double precision: an approximate inverse factor."""

    G: Csr

    @property
    def log_determinant(self) -> float:
        """Return log |det G|."""
        values: Array = self.G.data
        return float(library_of(values).log(values[self.G.indptr[1:] - 1].real).sum())

    def on_host(self) -> Triangular:
        return Triangular(self.G.on_host())

    @property
    def norm(self) -> float:
        sizes = abs(self.G.on_host().to_scipy())
        return float(sizes.sum(axis=0).max() ** 0.5 * sizes.sum(axis=1).max() ** 0.5)

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        entries = holder(self.G.data, operator.backend).entries(self.G)
        assert isinstance(entries, SparseEntries)

        def multiplier(B: Csr) -> Multiplier:
            values: Array = B.data
            B = replace(B, data=values.astype(operator.dtype, copy=False))
            return operator.backend.sparse_product(B, operator.dtype).multiply

        return multiplier(self.G), multiplier(entries.adjoint())


def break_ties(factors: Array, numbers: Array) -> Array:
    """Return the rows' weights in the choice of neighbours, with ties broken towards later rows.

    `numbers` are the rows' indices. On a regular grid many entries are equal. If rounding chose
    among them, G would change with every last bit of a kernel's parameters, and the estimate with
    it.
    """
    return factors * (1 + _TIE_BREAK / len(numbers) * numbers)


@dataclass(frozen=True)
class LowRank(Preconditioner):
    """The matrix G = I + U·diag(shrinks − 1)·U†, which lowers the top eigenvalues to `level`."""

    U: Array
    shrinks: Reals
    level: float

    @property
    def log_determinant(self) -> float:
        """Return log |det G|."""
        # U is orthonormal only to rounding, which its Gram matrix allows for.
        small = np.eye(len(self.shrinks)) + (self.shrinks - 1)[:, None] * inner(self.U, self.U)
        return float(np.linalg.slogdet(small)[1])

    def on_host(self) -> LowRank:
        return replace(self, U=on_host(self.U))

    @property
    def norm(self) -> float:
        return 1.0

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        U = kept(self.U.astype(operator.dtype, copy=False), operator.backend)
        changes = holder(U).to_device((self.shrinks - 1).astype(operator.precision))
        return (lambda X: operator.backend.xp.ascontiguousarray(X + projection(U, X, changes)),) * 2


def nystrom(operator: Operator, rank: int, scale: float) -> LowRank:
    """Return the randomised Nyström preconditioner of at most this rank, in 2·rank products.

    It comes from A ≈ Y(Q†Y)⁻¹Y† with Y = AQ (Frangella, Tropp and Udell, 2023). Q spans A times
    Gaussian columns, and not those columns themselves, so that a multiple of I, such as a kernel's
    noise, does not hide the eigenvalues just above it.
    """
    size = _NYSTROM_BLOCKS * operator.n * rank * operator.dtype.itemsize
    store = store_for(operator.prepared().backend, operator.n, size)
    Q = operator.probes(Stream("gaussian", operator.n, KEY + 1), 0, rank, store)
    Q = store.xp.linalg.qr(multiply_here(operator, Q, 1) / scale)[0]
    Y = multiply_here(operator, Q, 1) / scale
    core, vectors = np.linalg.eigh(double(require_finite(inner(Q, Y))))
    del Q
    # If A is not definite the spectral bounds will show it; here its positive part serves.
    resolved = core > _LEAST_LEVEL * abs(core).max()
    B = times(Y, (vectors[:, resolved] / np.sqrt(core[resolved])).astype(Y.dtype))
    eigenvalues, vectors = np.linalg.eigh(double(inner(B, B)))
    resolved = eigenvalues > _LEAST_LEVEL * eigenvalues.max(initial=0)
    eigenvalues, vectors = eigenvalues[resolved], vectors[:, resolved]
    level = eigenvalues[0] if len(eigenvalues) else 1.0
    U = times(double(B), vectors / np.sqrt(eigenvalues))
    return LowRank(U, np.sqrt(level / eigenvalues), level * scale)
