"""An operator, which can be scaled only for a dense LU, once its entries are known."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._backends.interface import Backend, DType
from ..._backends.lu import dense_lu
from ..._backends.squares import Square
from ..._linalg.bounds import BoundsProblem
from ..._linalg.dense_form import dense_form
from ..._linalg.errors import not_the_adjoint
from ..._linalg.factor.equilibration import balance, checked_margins
from ..._linalg.factor.lu import Determinant, from_pivots
from ..._linalg.factor.operator_errors import row_errors_of
from ..._linalg.lanczos import power_of_two
from ..._linalg.matrix import Matrix, Properties, checked_matrix, in_precision, linear_behaviour
from ..._operators.base import Operator
from ..._operators.gram import NoAdjointError, adjoint_error, gram
from ..._operators.opaque import agreeing_in
from ..spectral.configurations import Configured
from ..spectral.sampler import Problem
from .matrix import GeneralMatrix, HalfLogarithm

_UNLUCKY = 3  # a few pairs of vectors may understate an adjoint's error by this factor


class OperatorMatrix(GeneralMatrix):
    """A matrix that is known only through its products."""

    def __init__(
        self, operator: Operator, given_eps: float, adjoint: Callable[[], Operator]
    ) -> None:
        """`adjoint` is called only if its products are needed."""
        self._operator, self._given_eps, self._adjoint = operator, given_eps, adjoint
        self._behaviour = linear_behaviour(operator)
        self._scale = power_of_two(self._behaviour.norm)
        single = operator.precision == np.float32
        self.properties = Properties(operator.n, "operator", 0, operator.reals_per_entry, single)
        self._dense: tuple[Operator, Square] | None = None

    @functools.cached_property
    def _gram(self) -> Matrix:
        """Return A†A / scale² as a checked matrix. Raise if the adjoint is missing or wrong."""
        forward = self._operator
        try:
            backward = self._adjoint()
        except NoAdjointError:
            if not self._behaviour.hermitian:
                raise
            backward = forward
        error = adjoint_error(forward, backward)
        measured_error = forward.measured_error + backward.measured_error
        if not forward.within_rounding(error, measured_error):
            raise not_the_adjoint(error)
        # An error within the products' own rounding is allowed for already.
        self._mismatch = _UNLUCKY * max(error - _UNLUCKY * (2 * forward.eps + measured_error), 0)
        return checked_matrix(gram(forward, backward, self._scale), math.inf, definite=True)

    def gram(self, precision: DType, *, controls: bool) -> Configured:
        matrix = in_precision(self._gram, precision)
        perturbation = matrix.perturbation + 2 * self._mismatch * matrix.scale
        offset = matrix.properties.rows * math.log(self._scale)
        problem = Problem(HalfLogarithm(), matrix.scale, perturbation, offset)
        return Configured(
            matrix.operator, problem, BoundsProblem(matrix.operator, matrix.scale, perturbation)
        )

    def by_dense_lu(self, backend: Backend, *, careful: bool) -> Determinant:
        if self._dense is None:
            operator = agreeing_in(self._operator, np.dtype(np.float64))
            self._dense = operator, Square(dense_form(operator, backend, "F"))
            checked_margins(self._dense[1], operator.eps)
        operator, A = self._dense
        B = balance(A, thorough=careful)
        row_errors, offsets = row_errors_of(operator, A, B, backend), [B.rows, B.columns]
        lu = dense_lu(B.matrix)
        return from_pivots(lu, B.matrix, offsets, backend, self._given_eps, row_errors)
