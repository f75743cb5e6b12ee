"""The configurations that Lanczos may run in, and the operator and the problem that each gives.

With D the diagonal of a definite A and M = D^(−1/2) A D^(−1/2), log det A = Σ log D + log det M,
and tr A⁻¹ = tr(D^(−1/2) M⁻¹ D^(−1/2)). M is often better conditioned by orders of magnitude.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends.entries import SparseEntries
from ..._backends.interface import Array, DType
from ..._backends.reductions import every, reduced
from ..._backends.resources import Resources
from ..._backends.rounding import SUM_ERROR, product_error
from ..._linalg.bounds import BoundsProblem
from ..._linalg.lanczos import Lanczos, power_of_two
from ..._linalg.matrix import Matrix, Properties, in_precision, require_small_entries
from ..._linalg.preconditioners import KINDS, Congruent, PreconditionerKind, Scaling
from ..._linalg.quadrature.resolvents import Inverse, Resolvent
from ..._linalg.quadrature.shifts import Shifted
from ..._linalg.solver import Solver
from ..._linalg.tall import beside
from ..._operators.base import Operator
from ..._operators.resident import stored_like
from ..._plan.switch import allowed
from ..._sampling.run import Run
from ..question import Question
from .forecasts import Configuration, SamplingCosts, pilot_size
from .sampler import Problem

# Single-precision blocks for a double-precision matrix: with fewer rows they stay in cache and
# gain little, and with less dominance or a tighter tolerance their rounding would show. They gain
# up to 1.3 times, in benchmarks/ablation.py, from which the gains in these files all come.
_SINGLE_ROWS, _SINGLE_DOMINANCE, _SINGLE_RTOL = 2**15, 1e-5, 3e-5
# Eigenvalues of mean 1 that vary by more than this are mostly near zero: precondition at once.
# That gains over 4 times on a Matérn kernel.
_WIDE_VARIANCE = 4
_TRACES_SHARE = 4  # of the least pilot's cost, that the traces of A³ and A⁴ may take
_UNEVEN = 2  # a diagonal that varies by less is not worth scaling just to bound the spectrum
# For Taussky's theorem: a link or a margin that is a smaller share may be lost in rounding.
# The theorem gains up to 1.3 times.
_SIGNIFICANT_SHARE = 1e-3


class Configured(NamedTuple):
    """An operator with the problem to sample on it, and the means to bound its spectrum."""

    operator: Operator  # its products are counted; the problem may put it between G and G†
    problem: Problem
    bounds_problem: BoundsProblem | None  # if the integrand's bound needs more than is known


class UnresolvedError(Exception):
    """Rounding hides the preconditioned matrix's spectrum, so other methods must answer."""


def unpreconditioned(run: Run, properties: Properties, question: Question) -> Configuration:
    """Return the configuration without a preconditioner, in the precision that should suffice."""
    settings = run.settings
    if settings.precision == np.float32:
        return Configuration(single=True)
    single_suffices = (
        question.auto
        and settings.precision is None
        and properties.form == "sparse"
        and properties.rows >= _SINGLE_ROWS
        and (properties.dominance > _SINGLE_DOMINANCE or question.suits_single)
        and (settings.samples or settings.atol or settings.rtol >= _SINGLE_RTOL)
        and allowed("single precision")
    )
    configuration = Configuration(single=properties.single or bool(single_suffices))
    if properties.form == "sparse" and run.costs.walk:
        facts = properties, run.costs, settings, run.probe_columns, question.integrand
        pilot = SamplingCosts(*facts, configuration, pilot_size(properties, settings)).least_pilot()
        if properties.nnz**3 / properties.rows**2 * run.costs.walk > _TRACES_SHARE * pilot:
            return configuration._replace(degree=2)
    return configuration


def with_preconditioners(
    run: Run, properties: Properties, first: Configuration, resources: Resources
) -> list[Configuration]:
    """Return `first`, and then a configuration for each preconditioner that applies and fits."""
    if run.settings.precision == np.float32:
        return [first]
    kinds = [kind for kind in KINDS if kind.applies(properties) and allowed(kind.name)]
    kinds = [kind for kind in kinds if kind.size(properties) <= resources.memory]
    others = [Configuration(preconditioner=kind, speculative=True) for kind in kinds]
    if others and properties.variance > _WIDE_VARIANCE and not run.settings.samples:
        return [others[0]._replace(speculative=False), *others[1:]]
    return [first, *others]


def configure(matrix: Matrix, question: Question, configuration: Configuration) -> Configured:
    """Return the question as a problem on the matrix, scaled or preconditioned as configured."""
    precision = np.dtype(np.float32 if configuration.single else np.float64)
    integrand = question.integrand
    problem = Problem(
        integrand,
        matrix.scale,
        matrix.perturbation,
        question.offset,
        question.centred,
        question.root_masses,
        weights=question.root_masses,
        diagonal=matrix.properties.is_diagonal and not question.polarisation,
        tolerance=question.tolerance,
        polarisation=question.polarisation,
        ratio=question.ratio,
    )
    if kind := configuration.preconditioner:
        return _preconditioned(in_precision(matrix, precision), problem, kind)
    if isinstance(integrand, Resolvent) and matrix.entries:
        lower_bound = _dominance_bound(matrix, precision, tight=isinstance(integrand, Inverse))
        if not question.auto:
            return _plain_definite(in_precision(matrix, precision), problem, integrand, lower_bound)
        operator, problem = _unit_diagonal(matrix, problem, precision, configuration.degree)
        if lower_bound is None:
            return _with_bounds(operator, problem)
        assert isinstance(problem.integrand, Resolvent)
        return Configured(
            operator, replace(problem, integrand=problem.integrand.above(lower_bound)), None
        )

    matrix = in_precision(matrix, precision)
    problem = replace(problem, perturbation=matrix.perturbation)
    # Of a polarisation's columns, only x itself has moments whose means are known.
    has_moments = not question.polarisation or question.polarisation.with_trace
    if matrix.entries and question.auto and integrand.smooth and has_moments:
        entries, discs = matrix.entries_and_discs
        n, scale = matrix.properties.rows, matrix.scale
        higher = entries.higher_diagonals(1 / scale) if configuration.degree > 2 else []
        sums = _sums(discs.centres / scale, matrix.row_squares(), *higher)
        problem = replace(problem, means=np.array([n, *sums]))
    if isinstance(integrand, Shifted) and matrix.entries:
        lower_bound = _dominance_bound(matrix, precision, tight=isinstance(integrand.base, Inverse))
        if lower_bound is not None:
            known = integrand.above(lower_bound * float(matrix.diagonal.min()))
            return Configured(matrix.operator, replace(problem, integrand=known), None)
    return _with_bounds(matrix.operator, problem)


def solver_for(matrix: Matrix, kind: PreconditionerKind | None) -> tuple[Operator, Solver]:
    """Return an operator and its solver, for solves whose residuals are checked afterwards.

    Those need no bound on the spectrum. Without a preconditioner, a stored matrix is scaled.
    """
    operator, entries = matrix.operator, matrix.entries
    if kind:
        G, scale, perturbation, *_ = kind.of(matrix)
        return operator, Solver(G, False, scale, perturbation, 0.0, kind.name)
    if entries is None:
        return operator, Solver(None, True, matrix.scale, matrix.perturbation, 0.0)
    scaling = Scaling(_jacobi_scaling(matrix))
    if sparse := isinstance(entries, SparseEntries):
        scaled, squares = entries.scaled(scaling.factors, operator.dtype)
        require_small_entries(squares)
        operator = stored_like(operator, scaled.operand)
    return operator, Solver(scaling, sparse, 1.0, matrix.scaled_perturbation, 0.0)


def _sums(*vectors: Array) -> list[float]:
    return [float(reduced(vector, "sum")) for vector in vectors]


def _with_bounds(operator: Operator, problem: Problem) -> Configured:
    """Return the configured problem, with a BoundsProblem if its integrand needs bounds."""
    if not problem.integrand.needs_bounds:
        return Configured(operator, problem, None)
    G = problem.preconditioner
    M = G.congruent(operator, G.multipliers(operator)) if G else operator
    return Configured(operator, problem, BoundsProblem(M, problem.scale, problem.perturbation))


def _plain_definite(
    matrix: Matrix, problem: Problem, integrand: Resolvent, lower_bound: float | None
) -> Configured:
    """Return the problem for the plain mean, which samples A but may show definiteness on M."""
    operator, diagonal = matrix.operator, matrix.diagonal
    least = float(diagonal.min())
    if lower_bound is not None:
        return Configured(
            operator, replace(problem, integrand=integrand.above(lower_bound * least)), None
        )
    if diagonal.max() <= _UNEVEN * least:
        return _with_bounds(operator, problem)
    scaled = Congruent(operator, Scaling(_jacobi_scaling(matrix)).multipliers(operator))
    return Configured(
        operator, problem, BoundsProblem(scaled, 1.0, matrix.scaled_perturbation, least)
    )


def _jacobi_scaling(matrix: Matrix) -> Array:
    """Return the diagonal of D^(−1/2)."""
    return 1 / np.sqrt(matrix.diagonal)


def _unit_diagonal(
    matrix: Matrix, problem: Problem, precision: DType, degree: int
) -> tuple[Operator, Problem]:
    """Return the operator and the problem for M, with control variates up to this degree.

    A sparse matrix is copied and scaled. For a dense one, the scaling is a preconditioner.
    """
    (entries, (diagonal, _)), n = matrix.entries_and_discs, matrix.properties.rows
    problem = replace(problem, scale=1.0, perturbation=matrix.scaled_perturbation)
    if isinstance(entries, SparseEntries):
        dtype = (
            np.result_type(precision, np.complex64)
            if matrix.properties.reals_per_entry == 2
            else precision
        )
        scaled, squares = entries.scaled(_jacobi_scaling(matrix), dtype)
        operator = stored_like(matrix.operator, scaled.operand)
        diagonals = [require_small_entries(squares)]
        diagonals += scaled.higher_diagonals(1.0) if degree > 2 else []
    else:  # the blocks are scaled, and not a copy of the array
        assert matrix.squares is not None
        operator, diagonals = in_precision(matrix, precision).operator, [matrix.squares]
        problem = replace(problem, preconditioner=Scaling(_jacobi_scaling(matrix)))
    if not isinstance(problem.integrand, Inverse):
        logarithm, *sums = _sums(np.log(diagonal), *diagonals)
        means = np.array([n, n, *sums])
        return operator, replace(problem, offset=problem.offset + logarithm, means=means)
    roots = problem.root_masses
    masses = np.ones_like(diagonal) if roots is None else beside(roots, diagonal) ** 2
    least = power_of_two(float((diagonal / masses).min()))
    shares = least / diagonal * masses
    means = np.array([float((shares * d).sum()) for d in (1, 1, *diagonals)])
    weights = np.sqrt(shares)
    if problem.centred:  # the constant vector's part of the traces is left out
        block = operator.backend.zeros((n, 1), operator.dtype)
        null = weights * np.sqrt(masses / masses.sum())
        block += operator.backend.to_device(null.astype(operator.precision))[:, None]
        means -= Lanczos(operator, block, 1.0).advance(2).moments()[0, : len(means)]
    integrand = replace(problem.integrand, factor=problem.integrand.factor / least)
    return operator, replace(problem, integrand=integrand, weights=weights, means=means)


def _preconditioned(matrix: Matrix, problem: Problem, kind: PreconditionerKind) -> Configured:
    """Return the problem on GAG†, for a G of this kind.

    It is log det A = log det(GAG†) − 2·log |det G|, or else x†A⁻¹x = (Gx)†(GAG†)⁻¹(Gx).
    """
    G, scale, perturbation, unit_diagonal, resolved, exact = kind.of(matrix)
    if not resolved:
        raise UnresolvedError
    problem = replace(
        problem, scale=scale, perturbation=perturbation, preconditioner=G, name=kind.name
    )
    if isinstance(problem.integrand, Inverse):
        return _with_bounds(matrix.operator, replace(problem, preconditions_probes=True))
    offset = problem.offset - 2 * G.log_determinant
    means = np.full(2, matrix.properties.rows) if unit_diagonal else None
    problem = replace(problem, offset=offset, means=means, diagonal=problem.diagonal or exact)
    return _with_bounds(matrix.operator, problem)


def _dominance_bound(matrix: Matrix, precision: DType, *, tight: bool) -> float | None:
    """Return a lower bound on M's eigenvalues from diagonal dominance, or None if it gives none.

    It costs no products. Unless `tight` is set, the bound may be far under the spectrum.
    """
    least, eps = matrix.properties.dominance, float(np.finfo(precision).eps)
    backward_error = 16 * eps + matrix.scaled_perturbation
    # It must clear the rounding of Lanczos on M, whose norm is at most 2.
    if least > max(16 * backward_error, 8 * product_error(matrix.operator.terms, eps)):
        return least - backward_error
    if tight or least < -SUM_ERROR or matrix.properties.form != "sparse" or precision == np.float32:
        return None
    if matrix.lower_bound > 2 * backward_error:
        return matrix.lower_bound - backward_error
    # Taussky's theorem: weak dominance suffices if each component has a strictly dominant row.
    # It gives no size, but a logarithm is content with the smallest that can be resolved.
    diagonal, radii = matrix.entries_and_discs[1]
    component = matrix.sparse.components(_SIGNIFICANT_SHARE * float(diagonal.max()))
    has_dominant_row = np.zeros(int(component.max()) + 1, np.bool_, like=component)
    has_dominant_row[component[radii < (1 - _SIGNIFICANT_SHARE) * diagonal]] = True
    return backward_error if every(has_dominant_row) else None
