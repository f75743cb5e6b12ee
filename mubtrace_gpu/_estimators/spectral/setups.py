"""The matrix as Lanczos sees it, in the setup that the plan names.

With D the diagonal of a definite A and M = D^(−1/2) A D^(−1/2), log det A = Σ log D + log det M,
and tr A⁻¹ = tr(D^(−1/2) M⁻¹ D^(−1/2)). M is often better conditioned by orders of magnitude.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._backends.entries import SparseEntries
from ..._backends.interface import Array, DType
from ..._backends.places import every, library_of
from ..._backends.rounding import EPS, SUM_ERROR, product_error
from ..._linalg.bounds import Scouting
from ..._linalg.errors import numerically_singular
from ..._linalg.lanczos import Lanczos, power_of_two
from ..._linalg.matrix import Subject, in_precision, require_small_entries
from ..._linalg.preconditioners import Congruent, Scaling, Triangular, nystrom, untied
from ..._linalg.quadrature.resolvents import Inverse, Resolvent
from ..._linalg.quadrature.shifts import Shifted
from ..._operators.base import Operator
from ..._operators.resident import stored_like
from .prices import PRECONDITIONER_COPIES
from .sampler import Problem
from .steps import Question, Setup

_UNEVEN = 2  # a diagonal that varies by less is not worth scaling for the scout alone
# For Taussky's theorem: a link or a margin that is a smaller share may be lost in rounding.
_FIRM = 1e-3


class Posed(NamedTuple):
    operator: Operator  # whose products are counted; the problem may put it between G and G†
    problem: Problem
    scouting: Scouting | None  # if the integrand's bound needs more than is known


def pose(subject: Subject, question: Question, setup: Setup) -> Posed:
    precision = np.dtype(np.float32 if setup.single else np.float64)
    integrand = question.integrand
    problem = Problem(
        integrand,
        subject.scale,
        subject.noise,
        question.offset,
        question.centred,
        diagonal=subject.survey.diagonal,
        tolerance=question.tolerance,
    )
    if setup.preconditioner:
        build = _by_nystrom if setup.preconditioner == "nystrom" else _by_approximate_inverse
        return scouted(*build(in_precision(subject, precision), problem, setup.size))
    if isinstance(integrand, Resolvent) and subject.entries:
        floor = _dominant_floor(subject, precision, tight=isinstance(integrand, Inverse))
        if not question.auto:
            return _plain_definite(in_precision(subject, precision), problem, integrand, floor)
        operator, problem = _unit_diagonal(subject, problem, precision, setup.degree)
        if floor is None:
            return scouted(operator, problem)
        assert isinstance(problem.integrand, Resolvent)
        return Posed(operator, replace(problem, integrand=problem.integrand.above(floor)), None)

    subject = in_precision(subject, precision)
    problem = replace(problem, noise=subject.noise)
    if subject.entries and question.auto and integrand.smooth:
        (entries, discs), n, scale = subject.stored, subject.survey.rows, subject.scale
        higher = entries.higher_diagonals(1 / scale) if setup.degree > 2 else []
        sums = _sums(discs.centres / scale, subject.row_squares(), *higher)
        problem = replace(problem, means=np.array([n, *sums]))
    if isinstance(integrand, Shifted) and subject.entries:
        floor = _dominant_floor(subject, precision, tight=isinstance(integrand.base, Inverse))
        if floor is not None:
            known = integrand.above(floor * float(subject.stored[1].centres.min()))
            return Posed(subject.operator, replace(problem, integrand=known), None)
    return scouted(subject.operator, problem)


def _sums(*vectors: Array) -> list[float]:
    return [float(vector.sum()) for vector in vectors]


def scouted(operator: Operator, problem: Problem) -> Posed:
    if not problem.integrand.scouts:
        return Posed(operator, problem, None)
    G = problem.preconditioner
    acting = Congruent(operator, G.sides(operator)) if G else operator
    return Posed(operator, problem, Scouting(acting, problem.scale, problem.noise))


def _plain_definite(
    subject: Subject, problem: Problem, integrand: Resolvent, floor: float | None
) -> Posed:
    """The samples are A's own, but definiteness is still shown on M."""
    operator, diagonal = subject.operator, subject.stored[1].centres
    least = float(diagonal.min())
    if floor is not None:
        return Posed(operator, replace(problem, integrand=integrand.above(floor * least)), None)
    if diagonal.max() <= _UNEVEN * least:
        return scouted(operator, problem)
    scaled = Congruent(operator, Scaling(_unit_factors(subject)).sides(operator))
    return Posed(operator, problem, Scouting(scaled, 1.0, subject.scaled_noise, least))


def _unit_factors(subject: Subject) -> Array:
    """D^(−1/2)."""
    diagonal = subject.stored[1].centres
    return 1 / library_of(diagonal).sqrt(diagonal)


def _unit_diagonal(
    subject: Subject, problem: Problem, precision: DType, degree: int
) -> tuple[Operator, Problem]:
    (entries, (diagonal, _)), n = subject.stored, subject.survey.rows
    problem = replace(problem, scale=1.0, noise=subject.scaled_noise)
    xp = library_of(diagonal)
    if isinstance(entries, SparseEntries):
        dtype = np.result_type(precision, np.complex64) if subject.survey.parts == 2 else precision
        scaled, squares = entries.scaled(_unit_factors(subject), dtype)
        operator = stored_like(subject.operator, scaled.content)
        diagonals = [require_small_entries(squares)]
        diagonals += scaled.higher_diagonals(1.0) if degree > 2 else []
    else:  # the blocks are scaled, and not a copy of the array
        assert subject.squares is not None
        operator, diagonals = in_precision(subject, precision).operator, [subject.squares]
        problem = replace(problem, preconditioner=Scaling(_unit_factors(subject)))
    if not isinstance(problem.integrand, Inverse):
        logarithm, *sums = _sums(xp.log(diagonal), *diagonals)
        means = np.array([n, n, *sums])
        return operator, replace(problem, offset=problem.offset + logarithm, means=means)
    least = power_of_two(float(diagonal.min()))
    shares = least / diagonal
    means = np.array([float((shares * d).sum()) for d in (1, 1, *diagonals)])
    weights = xp.sqrt(shares)
    if problem.centred:  # the constant vector's part of the traces is left out
        block = operator.backend.zeros((n, 1), operator.dtype)
        block += operator.backend.to_device(weights.astype(operator.precision))[:, None]
        means -= Lanczos(operator, block, 1.0).advance(2).moments()[0, : len(means)] / n
    integrand = replace(problem.integrand, factor=problem.integrand.factor / least)
    return operator, replace(problem, integrand=integrand, weights=weights, means=means)


def _by_approximate_inverse(
    subject: Subject, problem: Problem, width: int
) -> tuple[Operator, Problem]:
    operator, n = subject.operator, subject.survey.rows
    if subject.survey.single and subject.survey.form == "dense":
        subject = replace(subject, entries=operator.entries())  # the copy in double precision
    if 8 * PRECONDITIONER_COPIES * operator.parts * n * width > operator.backend.free_bytes():
        subject = subject.on_host()
    entries, (diagonal, _) = subject.stored
    weights = untied(_unit_factors(subject), library_of(diagonal).arange(n))
    factor = entries.approximate_inverse(entries.neighbourhoods(weights, width))
    if factor is None:
        raise numerically_singular(coarse=False)
    G = Triangular(factor)
    # G magnifies the rounding of M's products by the square of its rows' lengths.
    values: Array = factor.data
    gain = float(((abs(values) * (diagonal**0.5)[factor.indices]) ** 2).sum()) / n
    noise = gain * (subject.scaled_noise + 4 * EPS * (1 + subject.survey.spread) ** 0.5)
    offset = problem.offset - 2 * G.log_determinant
    changes: dict[str, Any] = {"preconditioner": G, "means": np.array([n, n]), "name": "fsai"}
    return operator, replace(problem, scale=1.0, noise=noise, offset=offset, **changes)


def _by_nystrom(subject: Subject, problem: Problem, rank: int) -> tuple[Operator, Problem]:
    G = nystrom(subject.operator, rank, subject.scale)
    # The products round as A's do, though the eigenvalues are now smaller.
    noise = subject.noise + 8 * subject.operator.eps * subject.scale
    offset = problem.offset - 2 * G.log_determinant
    changes: dict[str, Any] = {
        "preconditioner": G,
        "scale": power_of_two(G.level),
        "name": "nystrom",
    }
    return subject.operator, replace(problem, noise=noise, offset=offset, **changes)


def _dominant_floor(subject: Subject, precision: DType, *, tight: bool) -> float | None:
    """A bound under M's eigenvalues from diagonal dominance, which costs no products."""
    least, eps = subject.survey.dominance, float(np.finfo(precision).eps)
    blur = 16 * eps + subject.scaled_noise
    # It must clear the rounding of Lanczos on M, whose norm is at most 2.
    if least > max(16 * blur, 8 * product_error(subject.operator.terms, eps)):
        return least - blur
    if tight or least < -SUM_ERROR or subject.survey.form != "sparse" or precision == np.float32:
        return None
    if subject.floor > 2 * blur:
        return subject.floor - blur
    # Taussky's theorem: weak dominance suffices if each component has a strictly dominant row.
    # It gives no size, but a logarithm is content with the smallest that can be resolved.
    diagonal, radii = subject.stored[1]
    component = subject.sparse.components(_FIRM * float(diagonal.max()))
    firm = library_of(component).zeros(int(component.max()) + 1, np.bool_)
    firm[component[radii < (1 - _FIRM) * diagonal]] = True
    return blur if every(firm) else None
