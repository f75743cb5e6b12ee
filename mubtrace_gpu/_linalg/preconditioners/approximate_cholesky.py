"""The approximate Cholesky preconditioner, for a real sparse matrix that is diagonally dominant.

G is the inverse of a random sparse factor C whose CCᵀ has A as its mean. How that is drawn is in
_backends/reference/approximate_cholesky.py. Unlike diagonal scaling or FSAI, it leaves a condition
number that hardly grows with a graph's diameter or with the spread of its weights. But a step
costs 3 to 10 plain ones and has no polynomial controls, so scaling wins where it needs few steps
too, as on R-MAT graphs. The draws are fixed, so the factor is the same for every seed and backend.

G magnifies a product's rounding by up to the longest expected time that a random walk takes to
reach the ground. Where that would show, a grounded Laplacian is multiplied edge by edge.

The factor is made and kept on the host. A device sends its blocks there for each solve.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._backends.costs import Costs
from ..._backends.entries import Reals
from ..._backends.interface import Array, Csr, HostBackend
from ..._backends.long_rows import BlockedMatrix
from ..._backends.rounding import BLOCK_TERMS, EPS, SUM_ERROR, product_error
from ..._backends.substitution import Triangle
from ..._backends.weights import values_of
from ..._operators.base import Operator
from ..bounds import KEY
from ..matrix import Matrix, Properties
from .base import Congruent, Multiplier, Preconditioned, Preconditioner, PreconditionerKind

# A row's radius may exceed its diagonal entry by this share, as it does after rounding to single
# precision. The factor is then that of a slightly larger matrix.
_NEARLY_DOMINANT = 1e-5
# The factor's entries for each edge: 1.2 on a web graph, 1.8 on a mesh and 3.1 on a 3D grid.
_FILL = 2.5
# The rounding of the two solves, and of a product in edge form, is magnified by ‖GD^(1/2)‖ and not
# by its square. This allows for 64 sums of the greatest effective length.
_SOLVE_ERROR = 64 * product_error(2 * BLOCK_TERMS, EPS)
# The eigenvalues of GAG† are above 0.3 or so. The first perturbation would show in an interval of
# 0.1%, and the second leaves none of any use.
_NOTICEABLE, _MOST_PERTURBATION = 2.0**-14, 2.0**-5
_EDGE_COLUMNS = 8  # at once, since each has a number for every edge


@dataclass(frozen=True)
class EdgeForm:
    """A grounded Laplacian, whose product has the rows s_u·x_u + Σ w·(x_u − x_v).

    Where x is nearly constant on heavy edges, the usual product is all rounding, and this is not.
    """

    incidence: Any  # a sparse matrix, with a row for each edge
    weighted: BlockedMatrix  # its transpose, times the weights w
    row_sums: Reals  # s

    @classmethod
    def of(cls, A: Csr, row_sums: Reals) -> EdgeForm:
        """Return the form of a matrix on the host, whose diagonal is not read."""
        lower = scipy.sparse.tril(A.to_scipy(), -1)
        ends, count = np.column_stack([lower.col, lower.row]).ravel(), lower.nnz
        parts = np.tile([1.0, -1.0], count), ends, 2 * np.arange(count + 1)
        B = scipy.sparse.csr_array(parts, shape=(count, A.n))
        return cls(B, BlockedMatrix(scipy.sparse.csr_array(B.T * -lower.data)), row_sums)

    def multiply(self, X: Array) -> Array:
        Y = self.row_sums[:, None] * X
        for first in range(0, X.shape[1], _EDGE_COLUMNS):
            columns = slice(first, first + _EDGE_COLUMNS)
            Y[:, columns] += self.weighted @ (self.incidence @ X[:, columns])
        return Y


@dataclass(frozen=True)
class InverseFactor(Preconditioner):
    """The matrix G = C⁻¹, for a C that is triangular in the order of elimination."""

    C: Triangle
    transposed: Triangle
    norm_bound: float
    edges: EdgeForm | None  # A itself, if GAG† needs its product in that form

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
        solves = operator.backend.host.triangular_solves(operator.dtype, self.C, self.transposed)
        return _on_host(operator, solves[0]), _on_host(operator, solves[1])

    def congruent(self, operator: Operator, sides: tuple[Multiplier, Multiplier]) -> Operator:
        middle = _on_host(operator, self.edges.multiply) if self.edges else None
        return Congruent(operator, sides, middle)


def _on_host(operator: Operator, multiply: Multiplier) -> Multiplier:
    """Return the same function of a block, for blocks on the operator's backend."""
    backend, dtype = operator.backend, operator.dtype
    return lambda X: backend.to_device(multiply(np.ascontiguousarray(backend.to_host(X), dtype)))


@dataclass(frozen=True)
class ApproximateCholesky(PreconditionerKind):
    """The approximate Cholesky factor of a matrix's stored entries."""

    name = "approxchol"
    bounds_steps = 12  # 8 on social graphs, and 12 to 22 on grids, meshes and a web graph

    def applies(self, properties: Properties) -> bool:
        suited = properties.form == "sparse" and properties.reals_per_entry == 1
        return suited and properties.dominance >= -_NEARLY_DOMINANT and properties.nnz < 2**31 - 1

    def setup_cost(self, properties: Properties, costs: Costs) -> float:
        entries = _entries(properties) + properties.rows
        return entries * costs.elimination_entry + properties.nnz * costs.bus_entry

    def row_cost(self, properties: Properties, costs: Costs) -> float:
        entries = _entries(properties) / properties.rows
        return 2 * (entries * costs.substitution_entry + costs.substitution_row)

    def size(self, properties: Properties) -> float:
        # The factor twice, the formed matrix, the edges that wait, and the nodes' vectors.
        return 24 * _entries(properties) + 48 * properties.nnz + 160 * properties.rows

    def build(self, matrix: Matrix) -> Preconditioned:
        operator, matrix = matrix.operator, matrix.on_host()
        host, excess = operator.backend.host, matrix.row_sums
        diagonal, radii = matrix.entries_and_discs[1]
        if excess is None:  # what rounding can explain would differ between backends
            excess = np.where(diagonal - radii > SUM_ERROR * diagonal, diagonal - radii, 0)
        A = matrix.sparse.content
        A = A.with_values(values_of(A).astype(np.float64, copy=False))
        # A pivot is zero if the matrix is singular or nearly so, which the spectral bounds decide.
        C, transposed = (
            T._replace(factors=np.where(np.isinf(T.factors), diagonal[T.rows] ** -0.5, T.factors))
            for T in host.approximate_cholesky(A, excess, KEY)
        )
        norm, gain = _norms(host, C, transposed, diagonal)
        # With z = G†q, a product with A moves q†GAG†q by a share of |z|ᵀ|A||z| ≤ 2·zᵀDz. The
        # diagonal of a grounded Laplacian is rounded too.
        share = 2 * operator.product_error + SUM_ERROR + matrix.scaled_perturbation
        of_product, edges = share * gain * gain, None
        if of_product > _NOTICEABLE and matrix.row_sums is not None:
            of_product, edges = 0.0, EdgeForm.of(A, excess)
        perturbation = of_product + _SOLVE_ERROR * gain
        G = InverseFactor(C, transposed, norm, edges)
        # The clique of two neighbours is its own tree, so nothing is drawn for it.
        exact = np.diff(transposed.indptr).max() <= 2 and (radii / diagonal).max() <= 1 + SUM_ERROR
        resolved = perturbation <= _MOST_PERTURBATION
        return Preconditioned(G, 1.0, perturbation, resolved=resolved, exact=bool(exact))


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
