"""tr A⁻¹ with a sparse factor: by sampling its solves, or by selected inversion."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ...._backends import host_backend
from ...._backends.costs import Costs
from ...._backends.entries import Factor, SymbolicFactor
from ...._backends.interface import Array, Backend, Product
from ...._backends.places import library_of
from ...._estimate import Estimate
from ...._linalg.factor.cholesky import Factorised
from ...._linalg.factor.selected_inversion import SelectedInversion
from ...._linalg.quadrature.resolvents import Inverse
from ...._linalg.tall import centre
from ...._operators.base import Operator
from ...._sampling.run import Run
from ...._sampling.sampler import Shortcut
from ...exact_powers import exact_trace
from ...pilot import choose_and_run
from ...plain import PlainSampler
from ...sketch import Sketch
from ..decisions import Action, Question, Request, Step
from ..forecasts import PAYBACK

_ENTRY_BYTES = 24  # a finished sparse factor keeps two triangles of doubles, with their indices


class Solves(Product):
    """The product with scale·A⁻¹. If `centred`, the mean is removed before and after."""

    def __init__(self, backend: Backend, factor: Factor, scale: float, centred: bool) -> None:
        super().__init__(host_backend(backend))
        self.factor, self._scale, self._centred = factor, scale, centred

    def multiply(self, X: Array) -> Array:
        Y = centre(self.factor.solve(centre(X.copy()))) if self._centred else self.factor.solve(X)
        Y *= self._scale
        return Y


class _Inverse(Operator):
    """A⁻¹ as an operator on the host, where the factor is. Each solve counts as a product."""

    def __init__(self, matrix: Operator, solves: Solves, error: float, price: float) -> None:
        super().__init__(matrix.n, solves.factor.dtype, solves.backend)
        self.meter, self._solves, self._error, self._price = matrix.meter, solves, error, price

    def _prepare(self) -> Product:
        return self._solves

    @property
    def terms(self) -> int:
        return 0  # they are counted in the factor's error

    @property
    def measured_error(self) -> float:
        return self._error

    def column_cost(self, costs: Costs) -> float:
        return self._price


def by_solves(
    run: Run, cholesky: Factorised, request: Request, step: Step, symbolic: SymbolicFactor
) -> Estimate:
    """Return tr A⁻¹ from a sparse factor, by sampling its solves unless an exact way is less work.

    The exact ways are selected inversion and a solve for each unit vector. The probes start again
    from the first.
    """
    (matrix, factor, _, error), question = cholesky, request.question
    assert isinstance(question.integrand, Inverse)
    solves = Solves(matrix.operator.backend, factor, question.integrand.factor, question.centred)
    operator = _Inverse(matrix.operator, solves, error, step.solve_price)
    run, probes = run.on(operator, here=True), run.settings.probes(operator.n)
    plain = PlainSampler(probes, 0, 1)
    sweep = None if run.settings.samples else exact_trace(run, plain)

    def sample(price: float, invert: Callable[[], Estimate]) -> Estimate:
        """Return the estimate by sampling, with selected inversion on offer at this price."""
        run.progress.stage("solving")
        run.samples = run.random_bits = 0
        inversion = Shortcut(price / (step.solve_price * plain.columns(operator)), invert)
        shortcut = inversion if sweep and inversion.samples < sweep.samples else sweep
        return choose_and_run(Sketch(run, probes, 1), plain, shortcut)

    def analyse_fronts() -> Estimate:
        """Return the estimate by selected inversion, if its fronts bear out its rough price."""
        inversion = SelectedInversion(matrix, symbolic, band=step.action is Action.BAND)
        in_use = _ENTRY_BYTES * matrix.properties.reals_per_entry * symbolic.entries
        price = inversion.price if in_use + inversion.bytes <= request.memory else math.inf

        def invert() -> Estimate:
            run.progress.stage("selected inversion")
            diagonal, share = inversion.diagonal()
            return exact_inverse_trace(run, factor, question, diagonal.sum(), max(share, error))

        return invert() if price <= PAYBACK * rough_price else sample(price, invert)

    rough_price = SelectedInversion.rough_price(matrix.properties, symbolic)
    estimate = sample(rough_price, analyse_fronts)
    if estimate.method in ("exact", "factorisation"):
        return estimate
    return replace(estimate, method=f"solves+{estimate.method}")


def exact_inverse_trace(
    run: Run, factor: Factor, question: Question, trace: float, error: float
) -> Estimate:
    """Return the sum that is wanted, from tr A⁻¹ and a bound on its relative error."""
    assert isinstance(question.integrand, Inverse)
    n, weight = len(factor.pivots), question.integrand.factor
    ones = library_of(factor.pivots).ones((n, 1), factor.dtype)
    constant = factor.inverse_form(ones) / n if question.centred else 0
    whole = weight * float(trace)
    return run.exact(whole - weight * constant, error * whole, route="factorisation")
