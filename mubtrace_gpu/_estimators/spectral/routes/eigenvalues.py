"""The sum of f over all eigenvalues: of a diagonal, of each component, or of the dense matrix."""

from __future__ import annotations

import math

import numpy as np

from ...._backends import holder, moved
from ...._backends.entries import Spectrum
from ...._backends.places import on_host
from ...._backends.rounding import SUM_ERROR
from ...._estimate import Estimate
from ...._linalg.dense_form import with_entries
from ...._linalg.factor.eigenvalues import with_zeros
from ...._linalg.matrix import Matrix
from ...._sampling.run import Run
from ..decisions import Action, Analysis, Question, Step

_VALUES_AT_ONCE = 2**22


def by_eigenvalues(
    run: Run, matrix: Matrix, question: Question, step: Step, analysis: Analysis
) -> Estimate:
    """Return the sum from all eigenvalues, with a bound on the effect of their rounding."""
    matrix, f = with_entries(matrix, on_host=step.on_host, definite=False), question.integrand
    entries, discs = matrix.stored
    if matrix.properties.is_diagonal:
        spectrum = Spectrum(on_host(discs.centres), *np.zeros((2, len(discs.centres))))
    elif step.action is Action.BLOCKS and analysis.blocks:
        labels = moved(analysis.blocks.labels, holder(discs.centres))
        spectrum = matrix.sparse.block_spectrum(labels)
    else:
        spectrum = entries.spectrum()
    eigenvalues, errors, _ = with_zeros(spectrum, matrix)

    value, size, error = question.offset, abs(question.offset), 0.0
    pieces = 1 + len(errors) * math.prod(f.shape) // _VALUES_AT_ONCE
    with np.errstate(over="ignore"):
        for x, backward_error in zip(
            np.array_split(eigenvalues, pieces), np.array_split(errors, pieces), strict=True
        ):
            terms = np.ascontiguousarray(f(x).T)  # NumPy adds pairwise along a contiguous axis
            value, size = value + terms.sum(axis=-1), size + np.abs(terms).sum(axis=-1)
            error = error + (
                f.sensitivity(x, backward_error).sum(axis=0) if backward_error.any() else 0
            )
    run, error = run.at(discs.centres), error + SUM_ERROR * size
    return run.exact(value, error, size=size, route="eigenvalues", tolerance=question.tolerance)
