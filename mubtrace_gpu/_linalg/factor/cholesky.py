"""The ways to a Cholesky factor. Each knows its cost before it starts, in nanoseconds.

A sparse factorisation's cost shows only after a symbolic analysis. Until then it tells what that
analysis would cost, and the best that it could find.

The sparse factor is our own, since CHOLMOD needs SuiteSparse on the system, and its Python bindings
have no selected inversion.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._backends.costs import Costs
from ..._backends.entries import SparseEntries
from ..._backends.factor import PAIRS_IN_GROUP, Elimination, Factor, SymbolicFactor
from ..._backends.interface import Array, Csr, DType
from ..._backends.resources import Placement, Resources
from ..._backends.rounding import EPS
from ..._backends.weights import values_of
from ..._memo import NOTHING, Memo, Memos
from ..dense_form import dense_form_cost, with_entries
from ..errors import numerically_singular
from ..matrix import Matrix, Properties
from ..tall import beside
from .base import BoundedFactor, with_error_bounds
from .laplacian import with_laplacian_bounds
from .ordering import DISSECTION_GAIN, MinimumDegree, Natural, NestedDissection, Ordering

# SuperLU holds both factors with their indices, with room to grow, and copies them for the pivots.
_LU_COPIES, _LU_ROW_BYTES = 5, 400
_COPY_BYTES = 40  # for each entry of a sparse matrix, while it is permuted
# SuperLU counts in 32 bits: both factors, and its first guess at them of 30 times the matrix.
_LU_MOST_ENTRIES, _LU_MOST_MATRIX_ENTRIES = 2**29, 2**31 // 30
_SELECTING_BYTES = 96  # for each entry of the inverse that is asked for, with its place and bound
_MEASURING_COLUMNS = 16  # the numbers for each row that `with_error_bounds` holds at once

# A function that returns the rows and the columns of some entries, on the host.
Pattern = Callable[[], tuple[NDArray[Any], NDArray[Any]]]


class Work(NamedTuple):
    """The nanoseconds of making a factor, and of each thing that it can then be asked for."""

    factorise: float = math.inf  # infinite if it is unknown, or does not fit in memory
    solve: float = 0.0  # for one real column
    inverse_diagonal: float = 0.0
    selected_inverse: float = 0.0
    pair: float = 0.0  # a forward substitution for e_u − e_v, if it is free of subtraction


class Analysis(NamedTuple):
    """The cost of the next symbolic analysis, and the least work that it could show."""

    cost: float
    best_case: Work


class Factorisation(ABC):
    """A way to factorise one positive definite matrix."""

    name: str
    has_cheap_solves = False  # its factor is far smaller than A⁻¹
    has_selected_inversion = False  # its selected inverse takes no solves
    is_subtraction_free = False  # its factor is a `LaplacianFactor`

    def __init__(self, matrix: Matrix, resources: Resources) -> None:
        self.matrix, self.properties, self.resources = matrix, matrix.properties, resources
        # A matrix that is not prepared keeps its factor here, for any method that takes over.
        self._memo = Memo() if matrix.memos.factors is NOTHING else matrix.memos.factors
        self._key: Hashable = self.name
        self._asked = False

    @property
    def is_made(self) -> bool:
        """Return whether its factor is at hand, and may be quoted as free."""
        recalled = not self.resources.repeatable and self._memo.peek(self._key) is not None
        return self._asked or recalled

    @abstractmethod
    def work(self) -> Work:
        """Return its work, as far as the analyses so far show it."""

    def analysis(self) -> Analysis | None:
        """Return the analysis that it still needs, or None if its work is known."""
        return None

    def analyse(self, limit: float) -> None:
        """Carry out that analysis. A factor that would cost more than `limit` may be given up."""
        raise NotImplementedError(f"{self.name} needs no analysis")

    @abstractmethod
    def _factorise(self) -> tuple[Matrix, Factor | None]:
        """Return the matrix with its entries where they were factorised, and its factor if any."""

    def _with_error_bounds(
        self, matrix: Matrix, factor: Factor | None, *, sharp: bool
    ) -> BoundedFactor:
        return with_error_bounds(matrix, factor, sharp=sharp)

    def factorise(self, *, sharp: bool = True) -> BoundedFactor:
        """Return the factor, which is made only once, or raise if the matrix is not definite.

        `sharp` is that of `with_error_bounds`.
        """

        def make() -> tuple[Matrix, Factor | None]:
            matrix, factor = self._factorise()
            return matrix.detached(), factor

        def errors() -> tuple[float, float]:
            return self._with_error_bounds(matrix, factor, sharp=sharp)[2:]

        matrix, factor = self._memo.get(self._key, make)
        matrix = matrix.attached(self.matrix.operator, self.matrix.memos)
        bounds, self._asked = self._memo.get((self._key, "errors", sharp), errors), True
        assert factor is not None
        return BoundedFactor(matrix, factor, *bounds)

    def discard(self) -> None:
        """Free the factor's memory for another, unless a prepared matrix keeps it."""
        self._memo, self._asked = Memo(), False

    def _by_solves(self, factor: float, solve: float) -> Work:
        """Return the work of a factor whose inverse takes a solve for each unit vector."""
        sweep = self.properties.rows * self.properties.reals_per_entry * solve
        return Work(factor, solve, sweep, sweep)


def expect_calls(matrix: Matrix, count: int) -> None:
    """Record so many more uses of the matrix's pattern, which share the cost of its orderings.

    A pattern that has come up in k calls is taken to come up in as many again.
    """
    matrix.memos.pattern.put("calls", matrix.memos.pattern.peek("calls", 0) + count)


def factorisations(
    matrix: Matrix, resources: Resources, wanted: Pattern | None = None
) -> list[Factorisation]:
    """Return the ways to factorise this matrix. `wanted` has the entries of A⁻¹ to be asked for."""
    if matrix.properties.is_diagonal:
        return [DiagonalCholesky(matrix, resources)]
    ways: list[Factorisation] = [DenseCholesky(matrix, resources)]
    if matrix.properties.form == "sparse":
        expect_calls(matrix, 1)
        given = (lambda: matrix.sparse), matrix.properties, resources, matrix.memos.pattern
        natural, by_degree = Natural(*given), MinimumDegree(*given)
        natural.search(math.inf)
        ways.append(BandCholesky(matrix, resources, natural))
        kind = SparseCholesky if matrix.row_sums is None else LaplacianCholesky
        ways += [
            kind(matrix, resources, ordering, wanted)
            for ordering in (by_degree, NestedDissection(by_degree))
        ]
    return ways


def padded_factorisations(
    matrix: Matrix, resources: Resources, count: int, pairs: Pattern
) -> list[Factorisation]:
    """Return the sparse factorisations of a Laplacian whose pattern is given `count` more pairs."""

    @functools.cache
    def padded() -> SparseEntries:
        host = matrix.on_host()
        A = host.sparse.content
        # The patterns are added and not the values, since SciPy's sum drops zeros.
        added = scipy.sparse.csr_array((np.ones(count, bool), pairs()), (A.n, A.n))
        both = 2 * A.with_values(None).to_scipy(np.int8) + (added + added.T)
        values = np.zeros(both.nnz)
        values[both.data > 1] = values_of(A)
        entries = host.backend.entries(Csr(A.n, both.indptr, both.indices, values))
        assert isinstance(entries, SparseEntries)
        return entries

    properties = replace(matrix.properties, nnz=matrix.properties.nnz + 2 * count)
    by_degree = MinimumDegree(padded, properties, resources)
    wider = replace(matrix, properties=properties, memos=Memos())
    return [
        LaplacianCholesky(wider, resources, ordering, None)
        for ordering in (by_degree, NestedDissection(by_degree))
    ]


class _DiagonalFactor(Factor):
    """The factor of a diagonal matrix, whose pivots are its entries."""

    def __init__(self, pivots: Array, dtype: DType) -> None:
        self.pivots, self.dtype, self.terms = pivots, dtype, 1

    def solve(self, X: Array) -> Array:
        return X / self.pivots[:, None]

    def inverse_diagonal(self) -> Array:
        return 1 / self.pivots

    def selected_inverse(self, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
        return np.where(rows == columns, 1 / beside(self.pivots, rows)[rows], 0).astype(self.dtype)


class DiagonalCholesky(Factorisation):
    """The factorisation of a diagonal matrix, which takes no work and rounds nothing."""

    name, has_selected_inversion = "diagonal", True

    def work(self) -> Work:
        return Work(0.0, self.properties.rows * self.resources.costs.lanczos_row)

    def _factorise(self) -> tuple[Matrix, Factor | None]:
        dtype = np.result_type(self.matrix.operator.dtype, float)
        return self.matrix, _DiagonalFactor(self.matrix.diagonal, dtype)

    def _with_error_bounds(
        self, matrix: Matrix, factor: Factor | None, *, sharp: bool
    ) -> BoundedFactor:
        assert factor is not None
        error = matrix.scaled_perturbation
        return BoundedFactor(matrix, factor, self.properties.rows * error, error + EPS)


def dense_placement(
    properties: Properties, resources: Resources, flops: float, copies: float
) -> Placement:
    """Return where a dense factorisation of so many real flops runs, and what it costs there.

    It holds this many copies of the matrix, and three times as many for an operator.
    """

    def work(costs: Costs) -> float:
        factorising = properties.reals_per_entry**2 * flops * costs.flop
        return dense_form_cost(properties, costs) + factorising

    copies *= 3 if properties.form == "operator" else 1
    return resources.place(work, properties.entry_bytes * copies * properties.rows**2)


class DenseCholesky(Factorisation):
    """The factorisation of the matrix as a dense array, by LAPACK or cuSOLVER."""

    name = "dense Cholesky"

    def __init__(self, matrix: Matrix, resources: Resources) -> None:
        super().__init__(matrix, resources)
        n = self.properties.rows
        self._placement = dense_placement(self.properties, resources, n**3 / 3, 1)
        # Inverting the factor takes as many flops again, and solving for n columns six times that.
        again = dense_placement(self.properties, resources, 2 * n**3 / 3, 1).cost
        inverse = again - self._placement.cost if again < math.inf else 0.0
        solve = 6 * inverse / (n * self.properties.reals_per_entry)
        self._work = Work(self._placement.cost, solve, inverse, 6 * inverse)

    def work(self) -> Work:
        return self._work

    def _factorise(self) -> tuple[Matrix, Factor | None]:
        matrix = with_entries(self.matrix, self._placement, definite=True)
        return matrix, matrix.entries_and_discs[0].cholesky()


class _Ordered(Factorisation):
    """A factorisation of a sparse matrix in some ordering, on the host."""

    has_cheap_solves = True

    def __init__(self, matrix: Matrix, resources: Resources, ordering: Ordering) -> None:
        super().__init__(matrix, resources)
        self.ordering, self._key = ordering, (self.name, ordering.name)

    @abstractmethod
    def _work_in(self, symbolic: SymbolicFactor) -> Work:
        """Return the work of a factor of this size."""

    def work(self) -> Work:
        return self._work_in(self.ordering.symbolic) if self.ordering.symbolic else Work()

    def analysis(self) -> Analysis | None:
        if self.ordering.symbolic:
            return None
        calls = 1 if self.resources.repeatable else self.matrix.memos.pattern.peek("calls", 1)
        best_case = self._work_in(self.ordering.best_case())
        return Analysis(self.ordering.search_cost() / calls, best_case)

    def analyse(self, limit: float) -> None:
        # A factor that is somewhat too dear shows whether nested dissection is worth a try.
        self.ordering.search(DISSECTION_GAIN * limit / self.resources.costs.supernodal_flop)

    @property
    def _symbolic(self) -> SymbolicFactor:
        assert self.ordering.symbolic is not None
        return self.ordering.symbolic


class BandCholesky(_Ordered):
    """LAPACK's factorisation of a band, in the given order of the rows.

    It takes 0.3 to 0.7 of the time of the sparse factor and its ordering at half-widths of 1 to 60.
    """

    name = "band Cholesky"

    def _work_in(self, symbolic: SymbolicFactor) -> Work:
        properties, costs = self.properties, self.resources.costs
        reals = properties.reals_per_entry
        work = properties.rows * costs.band_row
        work += properties.nnz * (costs.band_copy_entry + costs.bus_entry)
        work += reals * symbolic.entries * costs.band_entry
        work += reals**2 * symbolic.flops * costs.band_flop
        size = properties.entry_bytes * symbolic.entries + _COPY_BYTES * properties.nnz
        solve = properties.rows * costs.band_solve_row
        solve += reals * symbolic.entries * costs.band_solve_entry
        return self._by_solves(self.resources.cost(work, size), solve)

    def _factorise(self) -> tuple[Matrix, Factor | None]:
        matrix = self.matrix.on_host()
        return matrix, matrix.sparse.band_factor(self._symbolic)


def superlu_cost(properties: Properties, resources: Resources, symbolic: SymbolicFactor) -> float:
    """Return the cost of SuperLU's factors, each of this size, or infinity if they do not fit."""
    if symbolic.entries > _LU_MOST_ENTRIES or properties.nnz > _LU_MOST_MATRIX_ENTRIES:
        return math.inf
    costs, reals = resources.costs, properties.reals_per_entry
    work = properties.rows * costs.lu_row + properties.nnz * costs.bus_entry
    work += reals * symbolic.entries * costs.lu_entry + reals**2 * symbolic.flops * costs.lu_flop
    size = _LU_COPIES * (properties.entry_bytes + 4) * symbolic.entries
    size += _LU_ROW_BYTES * properties.rows + _COPY_BYTES * properties.nnz
    return resources.cost(work, size)


class SparseCholesky(_Ordered):
    """The supernodal factorisation, whose selected inverse costs about twice as much again.

    Its time is quoted from the factor's entries and flops, which are the same on every backend.
    Its memory is the backend's own.
    """

    name, has_selected_inversion = "sparse Cholesky", True

    def __init__(
        self, matrix: Matrix, resources: Resources, ordering: Ordering, wanted: Pattern | None
    ) -> None:
        super().__init__(matrix, resources, ordering)
        self._wanted, self._holds_wanted = wanted, True
        self._elimination: Elimination | None = None
        self._plan_elimination()

    def _work_in(self, symbolic: SymbolicFactor) -> Work:
        properties, costs, plan = self.properties, self.resources.costs, self._elimination
        n, reals, number = properties.rows, properties.reals_per_entry, properties.entry_bytes
        entries, flops = reals * symbolic.entries, reals**2 * symbolic.flops
        work = n * costs.supernodal_row + properties.nnz * (costs.sparse_pass + costs.bus_entry)
        work += entries * costs.supernodal_entry + flops * costs.supernodal_flop
        solve = n * costs.supernodal_solve_row + entries * costs.supernodal_solve_entry
        inverse = n * costs.inversion_row + entries * costs.inversion_entry
        inverse += flops * costs.inversion_flop
        selected = (
            inverse + properties.nnz * costs.selected_entry if self._holds_wanted else math.inf
        )

        least = number * symbolic.entries
        besides: float = (number + 4) * properties.nnz + number * _MEASURING_COLUMNS * n
        besides += plan.laplacian_bytes if plan and self.is_subtraction_free else 0
        size = besides + (plan.factor_bytes if plan else least)
        inverting = besides + (plan.inverse_bytes if plan else least)
        cost, selecting = self.resources.cost, inverting + _SELECTING_BYTES * properties.nnz
        return Work(cost(work, size), solve, cost(inverse, inverting), cost(selected, selecting))

    def analyse(self, limit: float) -> None:
        super().analyse(limit)
        self._plan_elimination()

    def _plan_elimination(self) -> None:
        """Find the backend's plan for the factor, if the ordering is known."""
        if not (symbolic := self.ordering.symbolic) or symbolic.entries == math.inf:
            return

        def plan() -> Elimination:  # which must not keep these values alive
            elimination = self.ordering.pattern().elimination(symbolic)
            return elimination.with_values(elimination.matrix.with_values(None))

        key = self._key, self.properties.reals_per_entry
        self._elimination = self.matrix.memos.pattern.get(key, plan)
        self._holds_wanted = self._wanted is None or self._elimination.holds(*self._wanted())

    @property
    def elimination(self) -> Elimination:
        """Return the backend's plan for the factor, once the ordering is known."""
        assert self._elimination is not None
        return self._elimination

    def _factor(self, row_sums: NDArray[Any] | None) -> Factor | None:
        values = self.ordering.pattern().on_host().content
        return self.elimination.with_values(values).factorise(row_sums)

    def _factorise(self) -> tuple[Matrix, Factor | None]:
        matrix = self.matrix.on_host()
        return matrix, self._factor(matrix.row_sums)


class LaplacianCholesky(SparseCholesky):
    """The supernodal factorisation of a grounded Laplacian, which is accurate for any weights."""

    is_subtraction_free = True

    def _work_in(self, symbolic: SymbolicFactor) -> Work:
        work = super()._work_in(symbolic)
        if self._elimination is None:  # at best, a pair reaches next to nothing
            return work
        return work._replace(pair=self._pair_cost if symbolic.supernodes else work.solve)

    @functools.cached_property
    def _pair_cost(self) -> float:
        """Return the cost of the supernodes that a group of random pairs reaches, for each pair."""
        assert self._symbolic.supernodes is not None
        _, first, _, begins, heights = self._symbolic.supernodes
        costs, ends = self.resources.costs, begins[1:]
        reached = 1 - (1 - (ends - first[ends - 1]) / len(first)) ** (2 * PAIRS_IN_GROUP)
        each = np.diff(begins) * (costs.pair_row + heights * costs.pair_entry)
        return float((reached * each).sum())

    def _with_error_bounds(
        self, matrix: Matrix, factor: Factor | None, *, sharp: bool
    ) -> BoundedFactor:
        if factor is None:
            raise numerically_singular(coarse=False)
        return with_laplacian_bounds(matrix, factor, self.elimination)

    def regrounded(self, cholesky: BoundedFactor, ties: NDArray[Any]) -> BoundedFactor | None:
        """Return a second factor, with these ties to the ground, or None if it does not fit."""
        if self.elimination.inverse_bytes + self.elimination.factor_bytes > self.resources.memory:
            return None
        factor = self._factor(ties)
        return cholesky._replace(factor=factor) if factor else None
