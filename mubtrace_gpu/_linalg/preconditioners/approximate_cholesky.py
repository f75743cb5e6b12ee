"""The approximate Cholesky preconditioner, for a real sparse matrix that is diagonally dominant.

G is the inverse of a random sparse factor C whose CCᵀ has A as its mean. How that is drawn is in
_backends/reference/approximate_cholesky.py. Unlike diagonal scaling or FSAI, it leaves a condition
number that hardly grows with a graph's diameter or with the spread of its weights.

The factor is made and kept on the host. A device sends its blocks there for each solve.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backends.costs import Costs
from ..._backends.entries import Reals
from ..._backends.interface import Array, HostBackend
from ..._backends.rounding import EPS, SUM_ERROR
from ..._backends.substitution import Solve, Triangle
from ..._backends.weights import values_of
from ..._operators.base import Operator
from ..bounds import KEY
from ..matrix import Matrix, Properties
from .base import Multiplier, Preconditioned, Preconditioner, PreconditionerKind

# A row's radius may exceed its diagonal entry by this share, as it does after rounding to single
# precision. The factor is then that of a slightly larger matrix.
_NEARLY_DOMINANT = 1e-5
# The factor's entries for each edge: 1.2 on a web graph, 1.8 on a mesh and 3.1 on a 3D grid.
_FILL = 2.5


@dataclass(frozen=True)
class InverseFactor(Preconditioner):
    """The matrix G = C⁻¹, for a C that is triangular in the order of elimination."""

    C: Triangle
    transposed: Triangle
    norm_bound: float

    @property
    def norm(self) -> float:
        return self.norm_bound

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.C.factors).sum())

    def mapped(self, move: Callable[[Array], Array]) -> InverseFactor:
        return self

    def gram_diagonal(self) -> None:
        return None

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        backend, dtype = operator.backend, operator.dtype
        forward, backward = backend.host.triangular_solves(dtype, self.C, self.transposed)

        def on_host(solve: Solve, X: Array) -> Array:
            return backend.to_device(solve(np.ascontiguousarray(backend.to_host(X), dtype)))

        return functools.partial(on_host, forward), functools.partial(on_host, backward)


@dataclass(frozen=True)
class ApproximateCholesky(PreconditionerKind):
    """The approximate Cholesky factor of a matrix's stored entries."""

    name = "approxchol"

    def applies(self, properties: Properties) -> bool:
        suited = properties.form == "sparse" and properties.reals_per_entry == 1
        return suited and properties.dominance >= -_NEARLY_DOMINANT and properties.rows < 2**31 - 1

    def setup_cost(self, properties: Properties, costs: Costs) -> float:
        entries = _entries(properties) + properties.rows
        return entries * costs.elimination_entry + properties.nnz * costs.bus_entry

    def row_cost(self, properties: Properties, costs: Costs) -> float:
        entries = _entries(properties) / properties.rows
        return 2 * (entries * costs.substitution_entry + costs.substitution_row)

    def size(self, properties: Properties) -> float:
        # The factor twice, the formed matrix, the edges that wait, and the nodes' vectors.
        return 24 * _entries(properties) + 36 * properties.nnz + 160 * properties.rows

    def build(self, matrix: Matrix) -> Preconditioned:
        operator, matrix = matrix.operator, matrix.on_host()
        host, A, (diagonal, radii) = (
            operator.backend.host,
            matrix.sparse.content,
            matrix.entries_and_discs[1],
        )
        excess = matrix.row_sums
        if excess is None:  # what rounding can explain would differ between backends
            excess = np.where(diagonal - radii > SUM_ERROR * diagonal, diagonal - radii, 0)
        A = A.with_values(values_of(A).astype(np.float64, copy=False))
        # A pivot is zero if the matrix is singular or nearly so, which the spectral bounds decide.
        C, transposed = (
            T._replace(factors=np.where(np.isinf(T.factors), diagonal[T.rows] ** -0.5, T.factors))
            for T in host.approximate_cholesky(A, excess, KEY)
        )
        norm, gain = _norms(host, C, transposed, diagonal)
        # With z = G†q, rounding moves q†GAG†q by a share of |z|ᵀ|A||z|, which is at most 2·zᵀDz.
        rounding = 2 * (operator.product_error + 4 * EPS) + matrix.scaled_perturbation
        return Preconditioned(InverseFactor(C, transposed, norm), 1.0, gain**2 * rounding)


def _entries(properties: Properties) -> float:
    """Return the number of entries to expect off the factor's diagonal."""
    return _FILL * (properties.nnz - properties.rows) / 2


def _norms(
    host: HostBackend, C: Triangle, transposed: Triangle, diagonal: Reals
) -> tuple[float, float]:
    """Return upper bounds on ‖G‖ and on ‖GD^(1/2)‖, where D is A's diagonal.

    Their squares are spectral radii, and so are at most the largest entries of |G|ᵀ|G|·1 and of
    |G|ᵀ|G|·D·1. If C has signs, its comparison matrix has an inverse that is at least |G|.
    """
    unit = math.sqrt(diagonal.max()) * math.sqrt(diagonal.min())
    X = np.column_stack([np.full_like(diagonal, unit), diagonal])
    if C.values.min(initial=0) < 0:
        C, transposed = (T._replace(values=abs(T.values)) for T in (C, transposed))
    forward, backward = host.triangular_solves(X.dtype, C, transposed)
    X = backward(forward(X))
    return math.sqrt(X[:, 0].max()) / math.sqrt(unit), math.sqrt(X[:, 1].max())
