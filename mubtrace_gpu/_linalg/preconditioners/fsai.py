"""The factorised sparse approximate inverse, or FSAI (Kolotilina and Yeremin, 1993).

Row i of the triangular G comes from one small solve on some earlier rows, those most strongly
coupled to it. For a covariance matrix that is Vecchia's approximation. GAG† has a unit diagonal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._backends.costs import Costs
from ..._backends.entries import SparseEntries
from ..._backends.interface import Array, Csr
from ..._backends.rounding import EPS
from ..._backends.squares import Square
from ..._operators.base import Operator
from ..errors import numerically_singular
from ..matrix import Matrix, Properties
from .base import KindOfWidth, Multiplier, Preconditioned, Preconditioner

_TIE_BREAK = 2.0**-26  # the relative rise in weight from the first row to the last


@dataclass(frozen=True)
class Triangular(Preconditioner):
    """A sparse lower triangular G, in double precision: an approximate inverse factor."""

    G: Csr

    @property
    def log_determinant(self) -> float:
        values: Array = self.G.data
        return float(np.log(values[self.G.indptr[1:] - 1].real).sum())

    def mapped(self, move: Callable[[Array], Array]) -> Triangular:
        return Triangular(self.G.mapped(move))

    @property
    def norm(self) -> float:
        values: Array = self.G.data
        sizes = Square(self.G.with_values(abs(values)))
        return math.sqrt(sizes.column_sums().max()) * math.sqrt(sizes.row_sums().max())

    def gram_diagonal(self) -> Array:
        values: Array = self.G.data
        return np.bincount(self.G.indices, abs(values) ** 2)

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        entries = operator.backend_at(self.G.data).entries(self.G)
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
class Fsai(KindOfWidth):
    """FSAI from a matrix's stored entries, with up to `width` neighbours for each row."""

    width: int = 40

    name = "fsai"

    def applies(self, properties: Properties) -> bool:
        return properties.form != "operator"

    def setup_cost(self, properties: Properties, costs: Costs) -> float:
        k, rows = self.width, properties.reals_per_entry**2 * properties.rows
        choosing = costs.dense_pass if properties.form == "dense" else 4 * k * costs.sparse_pass
        return rows * k * k * (k / 3 + 10) * costs.local_flop + properties.nnz * choosing

    def row_cost(self, properties: Properties, costs: Costs) -> float:
        product = self.width * costs.sparse_entry + costs.lanczos_row
        return 2 * properties.reals_per_entry * product

    def build(self, matrix: Matrix) -> Preconditioned:
        operator, properties = matrix.operator, matrix.properties
        if properties.single and properties.form == "dense":
            matrix = replace(matrix, entries=operator.entries())  # the copy in double precision
        if self.size(properties) > operator.backend.free_bytes():
            matrix = matrix.on_host()
        entries, (diagonal, _) = matrix.entries_and_discs
        weights = break_ties(1 / np.sqrt(diagonal), np.arange(properties.rows, like=diagonal))
        factor = entries.approximate_inverse(entries.neighbourhoods(weights, self.width))
        if factor is None:
            raise numerically_singular(coarse=False)
        # G magnifies the rounding of M's products by the square of its rows' lengths.
        values: Array = factor.data
        gain = float(((abs(values) * (diagonal**0.5)[factor.indices]) ** 2).sum()) / properties.rows
        rounding = matrix.scaled_perturbation + 4 * EPS * (1 + properties.variance) ** 0.5
        return Preconditioned(Triangular(factor), 1.0, gain * rounding, unit_diagonal=True)


@dataclass(frozen=True)
class FsaiOfOperator(Fsai):
    """FSAI for an operator whose owner can read its entries, as that of a lazy kernel can.

    `make(width, double)` returns G and the operator's diagonal. Its flag says whether the
    operator's products are in double precision.
    """

    make: Callable[[int, bool], tuple[Triangular, Array]] = field(kw_only=True)

    def applies(self, properties: Properties) -> bool:
        return True

    def build(self, matrix: Matrix) -> Preconditioned:
        operator = matrix.operator
        G, diagonal = self.make(self.width, operator.precision == np.float64)
        values: Array = G.G.data
        squares = abs(values) ** 2 / operator.n
        # G magnifies rounding as above, and no row of a unit-diagonal matrix is longer than √n.
        gain = float((squares * diagonal[G.G.indices]).sum())
        perturbation = gain * 4 * operator.eps * operator.n**0.5
        perturbation += float(squares.sum()) * matrix.perturbation
        return Preconditioned(G, 1.0, perturbation, unit_diagonal=True)
