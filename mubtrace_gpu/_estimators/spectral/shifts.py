"""The sums for A + tI at many t: by one run for all, or each by a plan of its own.

A run for all t is a method for the integrand `Shifted`. It can be neither scaled nor preconditioned
nor factorised, so a plan for each t may be far cheaper. On the Laplacian of soc-Epinions1, where
scaling gains much, 100 shifts from 1 to 100 take 20 times the products of the first alone.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._estimate import Estimate
from ..._linalg.errors import NotDefiniteError
from ..._linalg.factor.cholesky import expect_calls
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix
from ..._linalg.shifting import shifted
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._plan.plan import Plan
from ..._sampling.run import Run
from .quadrature import LanczosQuadrature

# Forming and checking a shifted matrix, and making its plan: in Lanczos steps of no size, and in
# passes over the entries.
_FORMING_CALLS, _FORMING_PASSES = 16, 8


@contextlib.contextmanager
def naming_the_shift(shift: float) -> Iterator[None]:
    """Put the shift before the refusal of a matrix that is not definite, unless it names one."""
    try:
        yield
    except NotDefiniteError as error:
        if not str(error).startswith("with the shift"):
            error.args = (f"with the shift {shift!r}, {error}",)
        raise


class SharedQuadrature(LanczosQuadrature):
    """The one sampling run for all shifts.

    If `max_samples` is too few for it, other ways may well do, as they can scale and factorise. So
    it then quotes its failure, however little work the limit would allow it.
    """

    def quote(self) -> Quote:
        quote, forecast = super().quote(), self.forecast
        if quote.firm and forecast and forecast.needed > self.cost_model.settings.most_probes:
            return quote._replace(cost=math.inf, fails=True)
        return quote


class EachShift(Method):
    """The method that chooses among `methods(run, matrix)` for each of the rising shifts.

    The first shift is the hardest, and `hardest` is the matrix plus that. Its cost stands for each.
    """

    names = ("each shift",)

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        hardest: Matrix,
        shifts: Reals,
        methods: Callable[[Run, Matrix], list[Method]],
    ) -> None:
        self._matrix, self._shifts, self._methods = matrix, shifts.tolist(), methods
        expect_calls(matrix, len(shifts) - 1)
        self._plan = Plan(run.on(hardest.operator), methods(run, hardest))
        properties, costs = hardest.properties, run.costs
        entry = costs.sparse_pass if properties.form == "sparse" else costs.dense_pass
        self._forming = _FORMING_CALLS * costs.call + _FORMING_PASSES * properties.nnz * entry
        self._least, self._exact = self._plan.least_cost, run.settings.exact
        self._chosen: Quote | None = None

    def quote(self) -> Quote:
        others = len(self._shifts) - 1
        if self._chosen is None:
            # An ordering is quoted for each shift at its share, but is all paid for by the first.
            first = self._least + others * self._plan.least_exploration
            exploration = Exploration(first, others * (self._forming + self._least))
            return Quote(exact=self._exact, exploration=exploration)
        chosen = self._chosen
        later = others and others * (self._forming + chosen.spent + chosen.cost)  # not 0·∞
        return chosen._replace(cost=chosen.cost + later)

    def explore(self, run: Run, limit: float) -> None:
        method = self._plan.choose()
        self._chosen = method.quote() if method else Quote()

    def release(self) -> None:
        self._plan.release()

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        run.progress.repeat(len(self._shifts) - 1)
        found = [self._plan.answer()]
        for shift in self._shifts[1:]:
            run.progress.repeat(len(self._shifts) - 1 - len(found))
            with naming_the_shift(shift):
                matrix = shifted(self._matrix, shift)
                found.append(Plan(run.on(matrix.operator), self._methods(run, matrix)).answer())
        return _joined(found)


def _joined(found: list[Estimate]) -> Estimate:
    """Return one result for runs that drew the same probes, and share one count of products."""
    columns = ((e.value, e.stderr, *e.interval) for e in found)
    value, stderr, low, high = map(np.array, zip(*columns, strict=True))
    return replace(
        max(found, key=lambda e: (e.stderr > 0, e.interval[1] > e.interval[0], e.samples)),
        value=value,
        stderr=stderr,
        interval=(low, high),
        converged=all(e.converged for e in found),
        matvecs=found[-1].matvecs,
    )
