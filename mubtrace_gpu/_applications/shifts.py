"""A definite sum at many shifts: by one shared run, or where that is dearer by one for each."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _arguments
from .._estimate import Axis, Estimate, selected
from .._estimators.question import Question
from .._estimators.spectral.shifts import EachShift, SharedQuadrature, naming_the_shift
from .._linalg.errors import NotDefiniteError
from .._linalg.lanczos import Reals
from .._linalg.matrix import Matrix
from .._linalg.quadrature.resolvents import Resolvent
from .._linalg.quadrature.shifts import Shifted
from .._linalg.shifting import shifted
from .._plan.method import Method
from .._sampling.run import Run
from .._sampling.settings import Settings
from .methods import MethodsForQuestion, by_best, for_sum
from .spectral_runs import with_hermitian

# Eigenvalues are found only to the rounding of the largest. With a diagonal more uneven than this
# that is too coarse for the smallest, which a factorisation or a scaled run still resolves.
_GRADED = 1e8


@dataclass(frozen=True, repr=False, eq=False)
class ShiftedEstimate(Estimate):
    """An Estimate with one value for each of `shifts`."""

    shifts: Any

    def _axis(self) -> Axis:
        return Axis(self.shifts, "shift", "value")


def shifted_sums(
    A: Any, question: Question, methods: MethodsForQuestion, given: Any, settings: Settings
) -> ShiftedEstimate:
    """Return the question's sum at the given shifts. `methods` lists those for one shift."""
    is_number = np.ndim(given) == 0
    shifts = _arguments.reals("shifts", [given] if is_number else given)
    distinct, places = np.unique(shifts, return_inverse=True)

    def work(run: Run, matrix: Matrix) -> Estimate:
        with naming_the_shift(float(distinct[0])):
            return _sums(run, matrix, question, distinct, methods)

    estimate = selected(with_hermitian(A, settings, work), 0 if is_number else places)
    return ShiftedEstimate(**vars(estimate), shifts=float(shifts[0]) if is_number else shifts)


def _sums(
    run: Run, matrix: Matrix, question: Question, shifts: Reals, methods: MethodsForQuestion
) -> Estimate:
    """Return the sums at these rising shifts, of which the first is the worst conditioned."""
    f = question.integrand
    assert isinstance(f, Resolvent)
    if matrix.entries is None:
        return by_best(run, for_sum(run, matrix, question._replace(integrand=Shifted(f, shifts))))
    lowest = shifted(matrix, float(shifts[0]))
    run, diagonal = run.on(lowest.operator), lowest.diagonal

    def one_by_one() -> Method:
        listed = functools.partial(methods, question=question)
        return EachShift(run, matrix, lowest, shifts, listed)

    graded = question.auto and diagonal.max() > _GRADED * diagonal.min()
    if len(shifts) > 1 and not graded:
        for_all = question._replace(integrand=Shifted(f, shifts - shifts[0]))
        shared = for_sum(run, lowest, for_all, SharedQuadrature)
        # A run of its own may yet tell the lowest shift's matrix from a singular matrix.
        with contextlib.suppress(NotDefiniteError):
            return by_best(run, [*shared, one_by_one()] if question.auto else shared)
    return by_best(run, [one_by_one()])
