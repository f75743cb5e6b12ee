"""The methods of each public function of a matrix. `_plan` chooses among those of one list.

Exact methods come first, and so win a tie. `auto` is False only for method="plain", and a list
then has the plain mean alone, except that of the diagonal of a power.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.resources import Resources
from .._estimate import Estimate
from .._estimators.determinant.by_lu import lu_methods
from .._estimators.determinant.matrix import GeneralMatrix
from .._estimators.determinant.quadrature import GramQuadrature
from .._estimators.diagonal import ExactDiagonal, SampledDiagonal
from .._estimators.diagonals.closed_walks import ByClosedWalks
from .._estimators.diagonals.of_exponential import (
    Exponential,
    SampledTaylorSeries,
    TaylorByUnitVectors,
)
from .._estimators.diagonals.of_function import FunctionByUnitVectors, SampledFunctionDiagonal
from .._estimators.diagonals.of_inverse import SampledInverseDiagonal
from .._estimators.direct.base import FactorMethod
from .._estimators.direct.block_eigenvectors import BlockEigenvectors
from .._estimators.direct.derivative import (
    DerivativeBySelectedInversion,
    DerivativeBySolves,
    DerivativeByUnitVectors,
)
from .._estimators.direct.eigenvalues import BlockEigenvalues, Eigenvalues
from .._estimators.direct.eigenvectors import Eigenvectors
from .._estimators.direct.forms import exact_forms
from .._estimators.direct.gradient import GradientFromFactor
from .._estimators.direct.logdet import LogdetFromFactor
from .._estimators.direct.product import ProductByEigenvectors
from .._estimators.direct.selected_inversion import InverseDiagonal, InverseTrace
from .._estimators.direct.solves import SampledInverse
from .._estimators.direction import Direction
from .._estimators.examination import confirmed
from .._estimators.forms.method import SampledForms
from .._estimators.forms.question import FormsQuestion
from .._estimators.gradient import Gradient
from .._estimators.groups import Groups
from .._estimators.question import Question
from .._estimators.solve import DirectSolve, IterativeSolve, System
from .._estimators.spectral.configurations import unpreconditioned, with_preconditioners
from .._estimators.spectral.derivative import SampledDerivative
from .._estimators.spectral.forecasts import Configuration
from .._estimators.spectral.gradient import (
    GradientByUnitVectors,
    SampledGradient,
    fixed_configuration,
)
from .._estimators.spectral.groups import SampledGroups
from .._estimators.spectral.kernel_polynomial import KernelPolynomial
from .._estimators.spectral.quadrature import LanczosQuadrature
from .._linalg.errors import NotDefiniteError, not_fixed
from .._linalg.factor.cholesky import Factorisation, factorisations
from .._linalg.grounded import Grounded
from .._linalg.matrix import Matrix
from .._linalg.preconditioners import ApproximateCholesky
from .._linalg.quadrature.arbitrary import Arbitrary
from .._linalg.quadrature.resolvents import Inverse, Logarithm
from .._plan.method import Method, Quote
from .._plan.plan import Plan, covered_by_samples
from .._sampling.run import Run

Methods = Callable[[Run, Matrix], list[Method]]
MethodsForQuestion = Callable[..., list[Method]]  # such as `for_logdet`

# Approximate Cholesky leaves no polynomial control variates. On grids and on ca-AstroPh its samples
# have 4 to 25 times the variance for a log-determinant, and 2 to 4 times for an inverse's diagonal.
# For its trace that is 1.4 to 2.5 times on grids, but thousands of times on a random graph.
_SUM_VARIANCE, _DIAGONAL_VARIANCE = 10, 3


def by_best(run: Run, methods: list[Method]) -> Estimate:
    """Return the estimate by the best of these methods. Raise if the operator proves random."""
    try:
        answer = Plan(run, methods).answer()
    except NotDefiniteError:
        # For a Laplacian this says only that products have lost a weak edge in their rounding. A
        # factorisation without subtractions keeps it, so that is tried if it is affordable.
        direct = (each for each in methods if isinstance(each, FactorMethod))
        plan = Plan(run, [each for each in direct if each.factorisation.is_subtraction_free])
        restarts = run.settings.may_restart and run.operator.precision == np.float32
        if restarts or not plan.beat(Quote(fails=True)):
            raise
        answer = plan.answer()
    estimate = confirmed(run.on(run.operator, here=True), answer)
    if estimate is None:
        raise not_fixed()
    return estimate


def for_power_diagonal(run: Run, power: int, *, auto: bool) -> list[Method]:
    """Return the methods for the diagonal of a power. Even its plain mean may end exactly."""
    exact = [] if run.settings.samples else [ExactDiagonal(run, power)]
    return [*exact, SampledDiagonal(run, power, auto=auto)]


def for_sum(
    run: Run,
    matrix: Matrix,
    question: Question,
    sampled: type[LanczosQuadrature] = LanczosQuadrature,
) -> list[Method]:
    """Return the methods for the sum of any function of the eigenvalues."""
    configuration = unpreconditioned(run, matrix.properties, question)
    sampling = sampled(run, matrix, question, configuration)
    if not question.auto:
        return [sampling]
    resources, sparse = run.resources(), matrix.properties.form == "sparse"
    if question.polarisation:
        return [ProductByEigenvectors(matrix, question, resources), sampling]
    by_blocks = [BlockEigenvalues(matrix, question, resources)] if sparse else []
    return [Eigenvalues(matrix, question, resources), *by_blocks, sampling]


def for_density(run: Run, matrix: Matrix, question: Question) -> list[Method]:
    """Return the methods for the smoothed density, which has a sampling method for lattices."""
    *exact, lanczos = for_sum(run, matrix, question)
    single = unpreconditioned(run, matrix.properties, question).single
    return [*exact, KernelPolynomial.of(run, matrix, question, single=single) or lanczos]


def for_logdet(run: Run, matrix: Matrix, question: Question) -> list[Method]:
    """Return the methods for log det A."""
    resources = run.resources()
    configurations = _configurations(run, matrix, question.auto, resources, _SUM_VARIANCE)
    ways = factorisations(matrix, resources) if question.auto else []
    return [
        *(LogdetFromFactor(way, question.offset) for way in ways),
        *(LanczosQuadrature(run, matrix, question, each) for each in configurations),
    ]


def for_inverse_trace(run: Run, matrix: Matrix, question: Question) -> list[Method]:
    """Return the methods for tr A⁻¹.

    The probes start near the eigenvectors that rounding moves most. So of the preconditioners it
    takes only approximate Cholesky, whose perturbation is that of the worst vector.
    """
    assert isinstance(question.integrand, Inverse)
    weight, resources = question.integrand.factor, run.resources()
    listed = _configurations(run, matrix, question.auto, resources, _SUM_VARIANCE)
    configurations = [
        unpreconditioned(run, matrix.properties, question),
        *(each for each in listed if isinstance(each.preconditioner, ApproximateCholesky)),
    ]
    ways = factorisations(matrix, resources) if question.auto else []
    # To a tolerance, sampling the solves was never faster than the best of the others.
    solving = [way for way in ways if way.has_cheap_solves and run.settings.samples]
    return [
        *(InverseTrace(way, weight, question) for way in ways),
        *(SampledInverse(run, way, weight, question) for way in solving),
        *(LanczosQuadrature(run, matrix, question, each) for each in configurations),
    ]


def for_derivative(run: Run, matrix: Matrix, B: Direction, *, auto: bool) -> list[Method]:
    """Return the methods for tr(A⁻¹B)."""
    resources = run.resources()
    configurations = _configurations(run, matrix, auto, resources)
    sampling = [SampledDerivative(run, matrix, B, each, auto=auto) for each in configurations]
    if not auto:
        return [*sampling]
    ways, exact = _exact_derivatives(run, matrix, B, resources)
    solving = [DerivativeBySolves(run, way, B) for way in ways if way.has_cheap_solves]
    return [*exact, *solving, *sampling]


def for_inverse_groups(
    run: Run, matrix: Matrix, groups: Groups, B: Direction | None, *, auto: bool
) -> list[Method]:
    """Return the methods for the sums over groups of the diagonal of A⁻¹, or of A⁻¹B."""
    resources = run.resources()
    configurations = _configurations(run, matrix, auto, resources)
    sampling = [SampledGroups(run, matrix, groups, B, each, auto=auto) for each in configurations]
    if not auto:
        return [*sampling]
    if B is None:
        ways = factorisations(matrix, resources)
        return [*(InverseDiagonal(way, groups) for way in ways), *sampling]
    return [*_exact_derivatives(run, matrix, B, resources, groups)[1], *sampling]


def _exact_derivatives(
    run: Run, matrix: Matrix, B: Direction, resources: Resources, groups: Groups | None = None
) -> tuple[list[Factorisation], list[Method]]:
    """Return A's factorisations, and the exact methods for tr(A⁻¹B) that use them."""
    product = B.on(matrix.operator.backend).column_cost(run.costs)
    selectable = B.has_entries if matrix.properties.is_diagonal else B.is_sparse
    ways = factorisations(matrix, resources, B.pattern if selectable else None)
    selecting = [way for way in ways if selectable and way.has_selected_inversion]
    return ways, [
        *(DerivativeBySelectedInversion(way, B, groups) for way in selecting),
        *(DerivativeByUnitVectors(way, B, product, groups) for way in ways),
    ]


def for_gradient(run: Run, matrix: Matrix, gradient: Gradient, *, auto: bool) -> list[Method]:
    """Return the methods for log det A, with its gradient and a solve if they are wanted.

    An operator whose entries cannot be read is made dense only for method="exact", or if it has so
    few rows that a fixed sample count would be exact.
    """
    resources, access, settings = run.resources(), gradient.access, run.settings
    if matrix.entries and not (gradient.new_collector or gradient.columns or settings.samples):
        return for_logdet(run, matrix, Question(Logarithm(), auto))
    fixed = fixed_configuration(run, matrix.properties, access, resources) if auto else None
    configurations = [fixed] if fixed else _configurations(run, matrix, auto, resources)
    sampling = [SampledGradient(run, matrix, gradient, each, auto=auto) for each in configurations]
    if not auto:
        return [*sampling]
    readable = matrix.entries or access.approximate_inverse
    if readable or settings.exact or covered_by_samples(matrix.properties.rows, settings):
        ways = factorisations(matrix, resources, access.pattern if gradient.new_collector else None)
        return [*(GradientFromFactor(way, gradient) for way in ways), *sampling]
    return [*map(GradientByUnitVectors, sampling), *sampling]


def for_solve(run: Run, matrix: Matrix, system: System) -> list[Method]:
    """Return the methods for A⁻¹B."""
    resources = run.resources()
    configurations = _configurations(run, matrix, True, resources)
    return [
        *(DirectSolve(way, system) for way in factorisations(matrix, resources)),
        *(IterativeSolve(run, matrix, system, each) for each in configurations),
    ]


def for_logabsdet(run: Run, matrix: GeneralMatrix, *, auto: bool) -> list[Method]:
    """Return the methods for log |det A| of a matrix that is not positive definite."""
    exact = lu_methods(matrix, run.resources()) if auto else []
    return [*exact, GramQuadrature(run, matrix, auto=auto)]


def for_inverse_diagonal(run: Run, matrix: Matrix, *, auto: bool) -> list[Method]:
    """Return the methods for the diagonal of A⁻¹."""
    resources = run.resources()
    configurations = _configurations(run, matrix, auto, resources, _DIAGONAL_VARIANCE)
    return [
        *map(InverseDiagonal, factorisations(matrix, resources) if auto else []),
        *(SampledInverseDiagonal(run, matrix, each, auto=auto) for each in configurations),
    ]


def for_forms(run: Run, grounded: Grounded, question: FormsQuestion, *, auto: bool) -> list[Method]:
    """Return the methods for resistances, closeness or the diagonal of a pseudo-inverse."""
    matrix, resources = grounded.matrix, run.resources()
    configurations = _configurations(run, matrix, auto, resources)
    return [
        *(exact_forms(matrix, resources, question) if auto else []),
        *(SampledForms(run, grounded, question, each, auto=auto) for each in configurations),
    ]


def for_function_diagonal(
    run: Run, matrix: Matrix, f: Callable[[Any], Any], weight: float = 1.0, *, auto: bool
) -> list[Method]:
    """Return the methods for the diagonal of weight·f(A)."""
    sampling = SampledFunctionDiagonal(run, matrix, f, weight, auto=auto)
    if not auto:
        return [sampling]
    arguments = matrix, Arbitrary(f, matrix.past_zero), weight, run.resources()
    by_blocks = [BlockEigenvectors(*arguments)] if matrix.properties.form == "sparse" else []
    unit_vectors = FunctionByUnitVectors(run, matrix, f, weight)
    return [Eigenvectors(*arguments), *by_blocks, unit_vectors, sampling]


def for_exponential_diagonal(run: Run, matrix: Matrix, *, auto: bool) -> list[Method]:
    """Return the methods for the diagonal of exp(A), for a graph's adjacency matrix."""
    exponential = Exponential.of(run, matrix)
    matrix, f, weight, _, row_sums = exponential
    if not auto or row_sums is None:
        return for_function_diagonal(run, matrix, f, weight, auto=auto)
    walks = exponential.walks(run)
    series = [
        TaylorByUnitVectors(run, exponential),
        *([ByClosedWalks(run, walks)] if walks else []),
    ]
    if exponential.needs_series():
        return [*series, SampledTaylorSeries(run, exponential)]
    *eigenvectors, _, _ = for_function_diagonal(run, matrix, f, weight, auto=auto)
    sampling = SampledFunctionDiagonal(run, matrix, f, weight, auto=auto, walks=walks)
    return [*eigenvectors, *series, sampling]


def _configurations(
    run: Run, matrix: Matrix, auto: bool, resources: Resources, variance: float = 1
) -> list[Configuration]:
    """Return the configurations of Lanczos on a definite matrix: as it is, and preconditioned.

    `variance` is that of the samples under approximate Cholesky, over that of the others.
    """
    first = unpreconditioned(run, matrix.properties, Question(Logarithm(), auto))
    listed = with_preconditioners(run, matrix.properties, first, resources) if auto else [first]
    return [
        each._replace(variance=variance)
        if isinstance(each.preconditioner, ApproximateCholesky)
        else each
        for each in listed
    ]
