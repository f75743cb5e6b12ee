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
from ...._linalg.matrix import Subject
from ...._sampling.run import Run
from ..steps import Action, Findings, Question, Step

_VALUES_AT_ONCE = 2**22


def by_eigenvalues(
    run: Run, subject: Subject, question: Question, step: Step, findings: Findings
) -> Estimate:
    subject, f = with_entries(subject, on_host=step.on_host, definite=False), question.integrand
    entries, discs = subject.stored
    if subject.survey.diagonal:
        spectrum = Spectrum(on_host(discs.centres), *np.zeros((2, len(discs.centres))))
    elif step.action is Action.BLOCKS and findings.blocks:
        labels = moved(findings.blocks.labels, holder(discs.centres))
        spectrum = subject.sparse.block_spectrum(labels)
    else:
        spectrum = entries.spectrum()
    eigenvalues, errors, _ = with_zeros(spectrum, subject)

    value, size, error = question.offset, abs(question.offset), 0.0
    pieces = 1 + len(errors) * math.prod(f.shape) // _VALUES_AT_ONCE
    with np.errstate(over="ignore"):
        for x, blur in zip(
            np.array_split(eigenvalues, pieces), np.array_split(errors, pieces), strict=True
        ):
            terms = np.ascontiguousarray(f(x).T)  # NumPy adds pairwise along a contiguous axis
            value, size = value + terms.sum(axis=-1), size + np.abs(terms).sum(axis=-1)
            error = error + (f.sway(x, blur).sum(axis=0) if blur.any() else 0)
    run, error = run.at(discs.centres), error + SUM_ERROR * size
    return run.exact(value, error, size=size, route="eigenvalues", tolerance=question.tolerance)
