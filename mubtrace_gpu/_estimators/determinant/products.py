"""The driver for an operator. Only the dense route can scale it, once its entries are known."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends import host_backend
from ..._backends.interface import DType
from ..._backends.lu import dense_lu
from ..._backends.squares import Square
from ..._linalg.bounds import BoundsProblem
from ..._linalg.dense_form import dense_form
from ..._linalg.errors import not_the_adjoint
from ..._linalg.factor.equilibration import balance, checked_margins
from ..._linalg.factor.lu import UNKNOWN, Determinant, from_pivots
from ..._linalg.factor.operator_errors import row_errors_of
from ..._linalg.lanczos import power_of_two
from ..._linalg.matrix import Matrix, Properties, checked_matrix, in_precision, linear_behaviour
from ..._operators.base import Operator
from ..._operators.gram import NoAdjointError, adjoint_error, gram
from ..._operators.opaque import agreeing_in
from ..._sampling.run import Run
from ..spectral.configurations import Configured
from ..spectral.decisions import Step
from ..spectral.sampler import Problem
from .driver import DeterminantDriver, HalfLogarithm

_UNLUCKY = 3  # a few pairs of vectors may understate an adjoint's error by this factor


class OperatorDriver(DeterminantDriver):
    """The driver of log |det A| for a matrix that is known only through its products."""

    def __init__(
        self, run: Run, given_eps: float, adjoint: Callable[[], Operator], *, auto: bool
    ) -> None:
        """`adjoint` is called only if its products are needed."""
        operator, self._adjoint = run.operator, adjoint
        self._behaviour = linear_behaviour(operator)
        self._scale = power_of_two(self._behaviour.norm)
        properties = Properties(
            operator.n, "operator", 0, operator.reals_per_entry, operator.precision == np.float32
        )
        super().__init__(run, properties, given_eps, auto=auto)

    @functools.cached_property
    def _gram(self) -> Matrix:
        """Return A†A / scale² as a checked matrix. Raise if the adjoint is missing or wrong."""
        forward = self.run.operator
        try:
            backward = self._adjoint()
        except NoAdjointError:
            if not self._behaviour.hermitian:
                raise
            backward = forward
        error, measured_error = (
            adjoint_error(forward, backward),
            forward.measured_error + backward.measured_error,
        )
        if not forward.within_rounding(error, measured_error):
            raise not_the_adjoint(error)
        # An error within the products' own rounding is allowed for already.
        self._mismatch = _UNLUCKY * max(error - _UNLUCKY * (2 * forward.eps + measured_error), 0)
        return checked_matrix(gram(forward, backward, self._scale), math.inf, definite=True)

    def _configured(self, precision: DType) -> Configured:
        matrix = in_precision(self._gram, precision)
        perturbation = matrix.perturbation + 2 * self._mismatch * matrix.scale
        offset = matrix.properties.rows * math.log(self._scale)
        problem = replace(Problem(HalfLogarithm(), matrix.scale, perturbation), offset=offset)
        return Configured(
            matrix.operator, problem, BoundsProblem(matrix.operator, matrix.scale, perturbation)
        )

    def _by_lu(self, run: Run, step: Step) -> tuple[Run, Determinant]:
        operator = agreeing_in(run.operator, np.dtype(np.float64))
        store = host_backend(operator.backend) if step.on_host else operator.backend
        A, best = Square(dense_form(operator, store, "F")), UNKNOWN
        checked_margins(A, operator.eps)
        for thorough in (False, True):
            B = balance(A, thorough=thorough)
            row_errors = row_errors_of(operator, A, B, store)
            offsets, eps = [B.rows, B.columns], self.matrix.given_eps
            attempt = from_pivots(dense_lu(B.matrix), B.matrix, offsets, store, eps, row_errors)
            best = min(best, attempt, key=lambda each: each.error)
            if self._worth(best, A.values.size) <= step.price:
                break
        return run.at(A.values), best
