"""The driver for a stored matrix, which is equilibrated first.

The first LU is the quickest that is likely to do: a sparse one pivots on the diagonal, unless that
had a zero and is still small once rows are matched to columns. If its own bound is poor, a second
drops the entries that do not matter, scales the rest thoroughly, and pivots.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends import host_backend, moved
from ..._backends.entries import SparseEntries, SymbolicFactor
from ..._backends.interface import Csr, DType
from ..._backends.lu import dense_lu, sparse_lu
from ..._backends.places import every, on_host
from ..._backends.rounding import EPS
from ..._backends.squares import Square
from ..._linalg.bounds import BoundsProblem
from ..._linalg.factor import patterns
from ..._linalg.factor.equilibration import Equilibrated, balance, checked_margins
from ..._linalg.factor.lu import Determinant, from_pivots
from ..._linalg.matrix import Properties
from ..._operators.gram import stored_gram
from ..._operators.stored import ArrayOperator, PatternOperator
from ..._sampling.run import Run
from ..spectral import symbolic
from ..spectral.configurations import Configured
from ..spectral.decisions import Action, Analysis, Stage, Step
from ..spectral.pilot import Pilot, refine
from ..spectral.prices import Prices
from ..spectral.sampler import Problem
from .driver import DeterminantDriver, HalfLogarithm

# A lower bound from diagonal dominance serves if it clears so many roundings. Otherwise Lanczos
# finds one.
_BOUND_ROUNDINGS = 2**13
_LARGE_PIVOT = 0.5  # in a column of unit length


class _Pattern(NamedTuple):
    """A sparse matrix that is ready for an LU, on the host."""

    matrix: Square
    pivoting: bool
    envelope: SparseEntries


class StoredDriver(DeterminantDriver):
    """The driver of log |det A| for a sparse matrix or an array."""

    def __init__(self, run: Run, given_eps: float, *, auto: bool) -> None:
        operator = run.operator
        if isinstance(operator, PatternOperator):
            self._given = Square(operator.matrix)
            properties = Properties(
                operator.n, "sparse", 2 * operator.matrix.nnz, operator.reals_per_entry
            )
        else:
            assert isinstance(operator, ArrayOperator)
            self._given = Square(operator.array)
            properties = Properties(
                operator.n, "dense", 2 * operator.n**2, operator.reals_per_entry
            )
        self._margins = checked_margins(self._given, EPS)
        self._balanced = balance(self._given)
        self._host = host_backend(operator.backend)
        super().__init__(run, properties, given_eps, auto=auto)

    def _configured(self, precision: DType) -> Configured:
        operator, B, n = self.run.operator, self._balanced, self._given.n
        dtype = (
            np.result_type(precision, np.complex64) if operator.reals_per_entry == 2 else precision
        )
        gram, lower_bound = (
            stored_gram(operator, B.matrix.content, dtype),
            self._margins.lower_bound(B),
        )
        # The columns have unit length, so the trace is known: one control variate is free.
        means = np.array([n, n], float) if self.request.question.auto else None
        problem = Problem(HalfLogarithm(), 1.0, offset=B.offset, means=means)
        if lower_bound > _BOUND_ROUNDINGS * gram.product_error:
            return Configured(gram, replace(problem, integrand=HalfLogarithm(lower_bound)), None)
        return Configured(gram, problem, BoundsProblem(gram, 1.0, 0.0))

    def _explore(self, step: Step) -> None:
        if step.action is Action.PILOT:
            step = self._early_ordering() or step
        if step.action is Action.FILL:
            self.run.progress.stage(step.action.value)
            self.analysis = self._ordered(self._first_pattern, step, self.analysis)
        else:
            super()._explore(step)

    def _refined(self, pilot: Pilot, step: Step) -> Pilot:
        if step.action is not Action.COLOUR:
            return super()._refined(pilot, step)
        A = self._given.content
        backend = self.run.operator.backend if A.on_device else self._host
        links = backend.entries(backend.graphs.simple_graph(Csr(A.n, A.indptr, A.indices)))
        matrix = replace(self.matrix, entries=links)
        return refine(self.run, matrix, pilot, step.action, step.colours)

    def _early_ordering(self) -> Step | None:
        """Return a step that orders the rows, once the spectral bounds have cost as much, or None.

        The spectral bounds of A†A take more steps than the plan predicts.
        """
        request, analysis = self.request, self.analysis
        if not self._given.sparse or analysis.fill_work or not self._may_factorise:
            return None
        prices = Prices(self.matrix.properties, request)
        spent = sum(
            prices.spent(forecast)
            for forecast in analysis.forecasts
            if forecast.stage is Stage.BOUNDING
        )
        if spent < prices.ordering():
            return None
        most_flops = prices.dense(inverse=False).price / request.costs.lu_flop
        return Step(Action.FILL, prices.ordering(), most_flops=most_flops)

    @functools.cached_property
    def _first_pattern(self) -> _Pattern:
        """Return the pattern for the first sparse LU, which pivots only if the diagonal is poor."""
        given = self._balanced.matrix
        B = patterns.essential(given.on_host())
        on_diagonal = every(given.diagonal() != 0) or abs(B.diagonal()).min() >= _LARGE_PIVOT
        return self._pattern(B, pivoting=not on_diagonal)

    def _pattern(self, B: Square, *, pivoting: bool) -> _Pattern:
        pivoting = pivoting and patterns.may_pivot(B)
        return _Pattern(B, pivoting, patterns.envelope(B, self._host, pivoting=pivoting))

    def _ordered(self, pattern: _Pattern, step: Step, analysis: Analysis) -> Analysis:
        """Return the analysis with this pattern's fill-reducing order, if the step finds one."""
        matrix = replace(self.matrix, entries=pattern.envelope)
        return symbolic.analyse(step, matrix, self.request, analysis)

    def _route(
        self, pattern: _Pattern | None, most: float, fill: SymbolicFactor | None = None
    ) -> tuple[Step | None, SymbolicFactor | None]:
        """Return the cheapest LU priced at `most` or less, or None; and a sparse one's order."""
        prices = Prices(self.matrix.properties, self.request)
        routes = [prices.dense(inverse=False)]
        if pattern and not (fill and fill.entries < np.inf):
            limit = min(most, routes[0].price)
            ordering = Step(Action.FILL, limit / 4, most_flops=limit / self.request.costs.lu_flop)
            fill = self._ordered(pattern, ordering, Analysis(fill_work=limit)).fill
        if fill:
            routes.append(prices.sparse(fill, 0))
        route = min(routes, key=lambda route: route.price)
        return route if route.price <= most else None, fill

    def _cheapest_lu(self, most: float) -> Step | None:
        pattern = self._first_pattern if self._given.sparse else None
        route, fill = self._route(pattern, most, self.analysis.fill)
        self.analysis = replace(self.analysis, fill=fill)
        return route

    def _by_lu(self, run: Run, step: Step) -> tuple[Run, Determinant]:
        pattern = self._first_pattern if step.action is Action.SPARSE else None
        determinant = self._factored(self._balanced, step, pattern, self.analysis.fill)
        worth = self._worth(determinant, self._given.values.size)
        if worth and (second := self._second_lu(worth)):
            determinant, step = min((determinant, step), second, key=lambda pair: pair[0].error)
        return run.at(np.empty(0) if step.on_host else self._given.values), determinant

    def _second_lu(self, most: float) -> tuple[Determinant, Step] | None:
        """Return the result and the step of a careful LU, or None if it costs over `most`."""
        A = self._given
        if A.sparse:
            B = balance(patterns.essential(A.on_host()), thorough=True)
            pattern = self._pattern(B.matrix, pivoting=True)
            route, fill = self._route(pattern, most)
            return (self._factored(B, route, pattern, fill), route) if route else None
        if (route := self._route(None, most)[0]) is None:
            return None
        if int((A.values == 0).sum()) >= A.n - 1:  # no fewer zeros split a matrix into blocks
            A = Square(patterns.essential(A.on_host()).array())
        return self._factored(balance(A, thorough=True), route), route

    def _factored(
        self,
        balanced: Equilibrated,
        step: Step,
        pattern: _Pattern | None = None,
        fill: SymbolicFactor | None = None,
    ) -> Determinant:
        """Return log |det A| with its error bound, from the LU that the step names."""
        backend, (B, *logs) = self.run.operator.backend, balanced
        if step.action is Action.SPARSE:
            assert pattern is not None
            assert fill is not None
            B = pattern.matrix
            lu = sparse_lu(B, fill.order, pivoting=pattern.pivoting)
        else:
            store = self._host if step.on_host else backend
            place = functools.partial(moved, backend=store)
            B = Square(B.content.mapped(place) if B.sparse else place(B.content))
            lu = dense_lu(B)
        offsets = [on_host(part) for part in logs] if B.xp is np else logs
        return from_pivots(lu, B, offsets, backend, self.matrix.given_eps)
