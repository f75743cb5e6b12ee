"""The randomised Nyström preconditioner, which needs only products with A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.costs import Costs
from ..._backends.entries import Reals
from ..._backends.interface import Array, Stream
from ..._operators.base import Operator, double
from ..batches import multiply_here
from ..bounds import KEY
from ..errors import require_finite
from ..lanczos import power_of_two
from ..matrix import Matrix, Properties
from ..tall import beside, inner, kept, orthonormal, projection, times
from .base import KindOfWidth, Multiplier, Preconditioned, Preconditioner

_LEAST_LEVEL = 1e-12  # of the largest eigenvalue: a Gram matrix resolves no smaller one
_NYSTROM_BLOCKS = 4  # of the rank's width, that are alive while it is made


@dataclass(frozen=True)
class LowRank(Preconditioner):
    """The matrix G = I + U·diag(shrinks − 1)·U†, which lowers the top eigenvalues to `level`."""

    U: Array
    shrinks: Reals
    level: float

    @property
    def log_determinant(self) -> float:
        # U is orthonormal only to rounding, which its Gram matrix allows for.
        small = np.eye(len(self.shrinks)) + (self.shrinks - 1)[:, None] * inner(self.U, self.U)
        return float(np.linalg.slogdet(small)[1])

    def mapped(self, move: Callable[[Array], Array]) -> LowRank:
        return replace(self, U=move(self.U))

    @property
    def norm(self) -> float:
        return 1.0

    def gram_diagonal(self) -> Array:
        return 1 + abs(self.U) ** 2 @ beside(self.shrinks**2 - 1, self.U)

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        U = kept(self.U.astype(operator.dtype, copy=False), operator.backend)
        changes = beside((self.shrinks - 1).astype(operator.precision), U)
        return (lambda X: np.ascontiguousarray(X + projection(U, X, changes), like=X),) * 2


@dataclass(frozen=True)
class Nystrom(KindOfWidth):
    """The Nyström preconditioner whose rank is at most `width`."""

    name = "nystrom"

    def applies(self, properties: Properties) -> bool:
        return properties.form != "sparse" and 4 * self.width <= properties.rows

    def setup_cost(self, properties: Properties, costs: Costs) -> float:
        columns = self.width * properties.reals_per_entry
        algebra = 20 * properties.rows * columns**2 * costs.flop
        return 2 * properties.product_cost(costs, columns) + algebra

    def row_cost(self, properties: Properties, costs: Costs) -> float:
        flops = 8 * properties.reals_per_entry * self.width
        return flops * costs.product_flop + 4 * costs.lanczos_row

    def build(self, matrix: Matrix) -> Preconditioned:
        G = _nystrom(matrix.operator, self.width, matrix.scale)
        # The products round as A's do, though the eigenvalues are now smaller.
        perturbation = matrix.perturbation + 8 * matrix.operator.eps * matrix.scale
        return Preconditioned(G, power_of_two(G.level), perturbation)


def _nystrom(operator: Operator, rank: int, scale: float) -> LowRank:
    """Return the randomised Nyström preconditioner of at most this rank, in 2·rank products.

    It comes from A ≈ Y(Q†Y)⁻¹Y† with Y = AQ (Frangella, Tropp and Udell, 2023). Q spans A times
    Gaussian columns, and not those columns themselves, so that a multiple of I, such as a kernel's
    noise, does not hide the eigenvalues just above it.
    """
    size = _NYSTROM_BLOCKS * operator.n * rank * operator.dtype.itemsize
    store = operator.allocated().backend.with_room(operator.n, size)
    Q = operator.probes(Stream("gaussian", operator.n, KEY + 1), 0, rank, store)
    Q = orthonormal(multiply_here(operator, Q, 1) / scale)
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
