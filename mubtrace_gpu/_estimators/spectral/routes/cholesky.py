"""log det A and tr A⁻¹ from a dense, band or sparse Cholesky factor."""

from __future__ import annotations

import numpy as np

from ...._backends.entries import DenseFactor, Factor
from ...._backends.places import library_of
from ...._backends.rounding import SUM_ERROR
from ...._estimate import Estimate
from ...._linalg.dense_form import with_entries
from ...._linalg.factor.cholesky import DiagonalFactor, Factorised, measured
from ...._linalg.matrix import Matrix
from ...._linalg.quadrature.resolvents import Inverse
from ...._sampling.run import Run
from ..decisions import Action, Analysis, Request, Step
from .solves import by_solves, exact_inverse_trace


def factorised(matrix: Matrix, step: Step, analysis: Analysis, *, sharp: bool) -> Factorised:
    """Return the Cholesky factor that the step names, with bounds on its rounding errors.

    If `sharp`, the relative error of the inverse is measured and not just bounded.
    """
    matrix = with_entries(matrix, on_host=step.on_host, definite=True)
    factor: Factor | None
    if step.action is Action.EIGENVALUES and matrix.properties.is_diagonal:
        factor = DiagonalFactor(matrix.diagonal, np.result_type(matrix.operator.dtype, float))
    elif step.action is Action.BAND and analysis.band:
        factor = matrix.sparse.band_factor(analysis.band)
    elif step.action is Action.SPARSE and analysis.fill:
        factor = matrix.sparse.sparse_factor(analysis.fill)
    else:
        factor = matrix.stored[0].cholesky()
    return measured(matrix, factor, sharp=sharp)


def exact_logdet(run: Run, cholesky: Factorised, offset: float = 0.0) -> Estimate:
    """Return offset + log det A, from the factor's pivots."""
    terms = library_of(cholesky.factor.pivots).log(cholesky.factor.pivots)
    size = len(terms) + abs(offset) + float(abs(terms).sum())
    value, error = offset + float(terms.sum()), cholesky.logdet_error + SUM_ERROR * size
    return run.at(terms).exact(value, error, size=size, route="factorisation")


def by_factor(
    run: Run, matrix: Matrix, request: Request, step: Step, analysis: Analysis
) -> Estimate:
    """Return log det A or tr A⁻¹ from a factor."""
    question, integrand = request.question, request.question.integrand
    cholesky = factorised(matrix, step, analysis, sharp=integrand.by_solves)
    if not isinstance(integrand, Inverse):
        return exact_logdet(run, cholesky, question.offset)
    factor, run = cholesky.factor, run.at(cholesky.factor.pivots)
    if not isinstance(factor, DenseFactor):
        symbolic = analysis.band if step.action is Action.BAND else analysis.fill
        assert symbolic is not None
        return by_solves(run, cholesky, request, step, symbolic)
    with np.errstate(over="ignore"):
        trace = factor.inverse_trace()
        return exact_inverse_trace(run, factor, question, trace, cholesky.inverse_error)
