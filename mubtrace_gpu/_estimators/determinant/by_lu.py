"""log |det A| from the pivots of an LU.

The first LU is the quickest that is likely to do. If its own error bound is poor, a careful one
follows, which drops the entries that do not matter, scales the rest thoroughly, and pivots.
"""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from dataclasses import replace

from ..._backends.interface import Backend
from ..._backends.resources import Resources
from ..._estimate import Estimate
from ..._linalg.errors import singular
from ..._linalg.factor.cholesky import dense_placement, superlu_cost
from ..._linalg.factor.lu import Determinant
from ..._linalg.factor.ordering import MinimumDegree
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._plan.plan import Plan
from ..._sampling.intervals import Interval, tolerance_at
from ..._sampling.run import Run
from .matrix import GeneralMatrix
from .stored import StoredMatrix

_FOR_DIGITS = 0.5e9  # the nanoseconds that a careful LU is worth, if it only adds digits
_CAREFUL_ENTRY = 1000  # the cost of scaling thoroughly and of ordering again, for each entry
_FACTORISING = 0.7  # of a sparse LU's cost; the rest reads the factors and solves with them


def lu_methods(matrix: GeneralMatrix, resources: Resources, *, careful: bool = False) -> list[ByLU]:
    """Return the LU factorisations that this matrix allows."""
    methods: list[ByLU] = [DenseLU(matrix, resources, careful)]
    if isinstance(matrix, StoredMatrix) and matrix.properties.form == "sparse":
        methods.append(SparseLU(matrix, resources, careful))
    return methods


class ByLU(Method):
    """An exact method for log |det A|."""

    def __init__(self, matrix: GeneralMatrix, resources: Resources, careful: bool) -> None:
        self._matrix, self._resources, self._careful = matrix, resources, careful

    @abstractmethod
    def determinant(self, chosen: Backend) -> tuple[Determinant, Backend]:
        """Return the result of this LU alone, and the backend that made it."""

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        determinant, backend = first = self.determinant(run.operator.backend)
        evidence = "a change within its factorisation's rounding could make a pivot zero"
        if worth := self._worth_of_care(run, determinant):
            plan = Plan(run, lu_methods(self._matrix, self._resources, careful=True))
            at_any_cost = run.settings.exact and worth == math.inf
            careful = plan.choose(None if at_any_cost else Quote(worth, fails=True))
            if isinstance(careful, ByLU):
                second = careful.determinant(run.operator.backend)
                determinant, backend = min(first, second, key=lambda pair: pair[0].error)
            else:
                evidence += ", and a more careful one, which might tell, is too large"
        (value, error, size, fragile), run = determinant, run.ending_on(backend)
        if error == math.inf:
            raise singular(evidence)
        if not fragile:
            return run.exact(value, error, size=size, name="factorisation")
        warning = (
            "the matrix is singular within the rounding of its entries to single precision; if "
            "they are exact, pass them in double precision"
        )
        return run.report(Interval(value, 0.0, 0, math.inf, warning), "factorisation")

    def _worth_of_care(self, run: Run, determinant: Determinant) -> float:
        """Return the most nanoseconds to pay for a careful LU, after one with this result."""
        if determinant.sharp:
            return 0
        if determinant.error > tolerance_at(determinant.value, run.settings):
            return math.inf
        properties = self._matrix.properties
        return max(_FOR_DIGITS - _CAREFUL_ENTRY * (properties.nnz or properties.rows**2), 0)


class DenseLU(ByLU):
    """The LU of the matrix as a dense array, with partial pivoting."""

    names = ("dense LU",)

    def __init__(self, matrix: GeneralMatrix, resources: Resources, careful: bool) -> None:
        super().__init__(matrix, resources, careful)
        flops = 2 * matrix.properties.rows**3 / 3
        copies = 1 if matrix.properties.form == "sparse" else 2  # an array's squares are kept too
        self._placement = dense_placement(matrix.properties, resources, flops, copies)

    def quote(self) -> Quote:
        return Quote(self._placement.cost, exact=True)

    def determinant(self, chosen: Backend) -> tuple[Determinant, Backend]:
        backend = self._placement.backend(chosen)
        return self._matrix.by_dense_lu(backend, careful=self._careful), backend


class SparseLU(ByLU):
    """SuperLU's factorisation, in the minimum degree ordering of a pattern that bounds its fill."""

    names = ("sparse LU",)

    def __init__(self, matrix: StoredMatrix, resources: Resources, careful: bool) -> None:
        super().__init__(matrix, resources, careful)
        system = functools.cache(lambda: matrix.sparse_system(careful=careful))
        self._stored, self._system = matrix, system
        symmetrised = replace(matrix.properties, nnz=2 * matrix.properties.nnz)
        self._ordering = MinimumDegree(lambda: system().pattern, symmetrised, resources)

    def quote(self) -> Quote:
        ordering = self._ordering
        size = ordering.symbolic or ordering.best_case()
        cost = superlu_cost(self._matrix.properties, self._resources, size)
        if ordering.symbolic:
            return Quote(cost, exact=True)
        return Quote(exact=True, exploration=Exploration(ordering.search_cost(), cost))

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("ordering")
        run.progress.show_model(self._ordering.search_cost())
        self._ordering.search(limit / self._resources.costs.lu_flop)

    def determinant(self, chosen: Backend) -> tuple[Determinant, Backend]:
        assert self._ordering.symbolic is not None
        order, cost = self._ordering.symbolic.order, _FACTORISING * self.quote().cost
        return self._stored.by_sparse_lu(self._system(), order, cost), self._stored.host
