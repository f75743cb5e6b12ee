"""The sum of f over all eigenvalues: of a diagonal, of each component, or of the dense matrix."""

from __future__ import annotations

import math

import numpy as np

from ...._backends import holder, moved
from ...._backends.entries import Spectrum
from ...._backends.places import library_of, on_host
from ...._backends.rounding import SUM_ERROR
from ...._estimate import Estimate
from ...run import Run
from ..steps import Action, Findings, Question, Step
from ..survey import Subject
from .sweep import with_entries

_CLEAR_GAP = 1e4  # in units of the solver's rounding
_TYPICAL_SHARE = 0.25  # of its bound, that rounding stays under
_VALUES_AT_ONCE = 2**22


def by_eigenvalues(
    run: Run, subject: Subject, question: Question, step: Step, findings: Findings
) -> Estimate:
    subject, f = with_entries(subject, step, definite=False), question.integrand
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


def with_zeros(spectrum: Spectrum, subject: Subject) -> Spectrum:
    """Eigenvalues within the solver's rounding of zero become zero.

    They are exactly so if they scatter round zero as mere rounding does, while all others, and all
    rows that are not zero, are far larger. Otherwise they stay uncertain.
    """
    (eigenvalues, errors, resolutions), (centres, radii) = spectrum, subject.stored[1]
    # One of the wrong sign for a semidefinite matrix may be as far out as the worst case.
    sign = np.sign(eigenvalues[np.abs(eigenvalues).argmax()])
    null = (-errors <= sign * eigenvalues) & (sign * eigenvalues <= resolutions) & (errors > 0)
    if null.any():
        shares = eigenvalues[null] / resolutions[null]
        scattered = np.median(np.abs(shares)) <= _TYPICAL_SHARE
        centred = abs(shares.sum()) <= max(_TYPICAL_SHARE * len(shares) ** 0.5, 2)
        rows = abs(centres) + radii
        least_row = float(library_of(rows).where(rows > 0, rows, math.inf).min())
        others = np.append(np.abs(eigenvalues[~null]), least_row)
        apart = others[others > 0].min(initial=math.inf) > _CLEAR_GAP * resolutions[null].max()
        errors = np.where(null, 0 if scattered and centred and apart else 2 * errors, errors)
    return Spectrum(np.where(null, 0, eigenvalues), errors + subject.noise, resolutions)
