"""A Cholesky factor, with bounds on what its rounding does to the determinant and the inverse.

The factor is that of M + E, where M is A scaled to a unit diagonal and E is rounding. Row i of E
comes from sums with as many terms as row i of the factor has entries, and the diagonal matrix D
holds the bounds on those. E moves log det by at most the trace of K = D^½·M⁻¹·D^½, and A⁻¹ by a
share ‖K‖. Solves with random columns measure both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.costs import Costs
from ..._backends.factor import Factor
from ..._backends.interface import Array, Backend, DType, Product
from ..._backends.reductions import real_inner
from ..._backends.rounding import EPS, SUM_ERROR, sum_error
from ..._operators.base import Operator
from ..bounds import KEY
from ..errors import numerically_singular
from ..matrix import Matrix

_COLUMNS = 2
_SAFETY_FACTOR = 1e4  # two columns underestimate the trace by this factor once in 10,000 times


class Bounded(NamedTuple):
    """A number or an array, with a bound on its error and the sum of its terms' sizes."""

    value: Any
    error: Any
    size: Any


class BoundedFactor(NamedTuple):
    """A matrix with its Cholesky factor, and bounds on the effects of the factor's rounding."""

    matrix: Matrix  # with its entries
    factor: Factor
    logdet_error: float  # absolute
    inverse_error: float  # as a share of √((A⁻¹)ᵢᵢ·(A⁻¹)ⱼⱼ), for entry (i, j) of A⁻¹

    @property
    def backend(self) -> Backend:
        """Return the backend whose blocks the factor solves for."""
        return self.matrix.backend

    def logdet(self, offset: float = 0.0) -> Bounded:
        """Return offset + log det A."""
        terms = np.log(self.factor.pivots)
        size = abs(offset) + float(abs(terms).sum())
        error = self.logdet_error + SUM_ERROR * size
        return Bounded(offset + float(terms.sum()), error, len(terms) + size)

    def inverse_diagonal(self) -> Bounded:
        """Return the diagonal of A⁻¹. An entry that overflows is infinite."""
        with np.errstate(over="ignore", invalid="ignore"):
            diagonal = self.factor.inverse_diagonal()
            return Bounded(diagonal, self.inverse_error * diagonal, diagonal)

    def inverse_trace(self) -> Bounded:
        """Return tr A⁻¹."""
        with np.errstate(over="ignore", invalid="ignore"):
            trace = float(self.factor.inverse_diagonal().sum())
        return Bounded(trace, self.inverse_error * trace, trace)

    def selected_inverse(self, rows: NDArray[Any], columns: NDArray[Any]) -> Bounded:
        """Return the entries of A⁻¹ in these rows and columns, on the host."""
        every_row = np.arange(self.matrix.properties.rows)
        places = (np.concatenate([every_row, part]) for part in (rows, columns))
        with np.errstate(over="ignore", invalid="ignore"):
            diagonal, entries = np.split(self.factor.selected_inverse(*places), [len(every_row)])
            roots = np.sqrt(diagonal.real)
            sizes = roots[rows] * roots[columns]
            return Bounded(entries, self.inverse_error * sizes, sizes)


class Solves(Operator):
    """An operator whose products solve with a factor. Each solve counts as a product with A.

    `error` bounds a product's relative error, and `cost` is that of one real column.
    """

    def __init__(
        self,
        cholesky: BoundedFactor,
        multiply: Callable[[Array], Array],
        dtype: DType,
        error: float,
        cost: float,
    ) -> None:
        super().__init__(cholesky.matrix.properties.rows, dtype, cholesky.backend)
        self.meter = cholesky.matrix.operator.meter
        self._multiply, self._error, self._cost = multiply, error, cost

    def _prepare(self) -> Product:
        return _SolvesProduct(self.backend, self._multiply)

    @property
    def terms(self) -> int:
        return 0  # they are counted in the factor's error

    @property
    def measured_error(self) -> float:
        return self._error

    def column_cost(self, costs: Costs) -> float:
        return self._cost


class _SolvesProduct(Product):
    def __init__(self, backend: Backend, multiply: Callable[[Array], Array]) -> None:
        super().__init__(backend)
        self._multiply = multiply

    def multiply(self, X: Array) -> Array:
        return self._multiply(X)


def with_error_bounds(matrix: Matrix, factor: Factor | None, *, sharp: bool) -> BoundedFactor:
    """Return the factor with its error bounds, which a few solves measure.

    `sharp` spends two more solves on a closer estimate of `inverse_error`. A matrix that has no
    factor, or is singular within its rounding, is refused.
    """
    if factor is None:
        raise numerically_singular(coarse=matrix.given_eps > EPS)
    diagonal = matrix.diagonal
    D = SUM_ERROR + sum_error(factor.terms) + matrix.scaled_perturbation
    roots, n = diagonal**0.5 * D**0.5, len(diagonal)
    least = float((D + 0 * diagonal).sum())

    def scaled(X: Array) -> Array:
        for j in range(_COLUMNS):  # in place, and far quicker than broadcasting over so few
            X[:, j] *= roots
        return X

    X = scaled(matrix.backend.white_noise(n, _COLUMNS, KEY).astype(factor.dtype, copy=False))
    with np.errstate(over="ignore", invalid="ignore"):
        Y = factor.solve(X)
        forms = real_inner(X, Y)
        del D, X  # the peak of a small factor's memory is in these solves
        Y = scaled(Y)
        length = real_inner(Y, Y) ** 0.5
        # The mean may fall far short if one eigenvalue is most of the trace. The quotient does not.
        norm = trace = max(forms / _COLUMNS, length * length / (forms or 1), least)
        if sharp or not trace * _SAFETY_FACTOR < 1:  # two more steps of the power method
            for _ in range(2):
                Y /= length
                Y = scaled(factor.solve(scaled(Y)))
                norm = length = real_inner(Y, Y) ** 0.5
    if not norm < 1:
        raise numerically_singular(coarse=matrix.scaled_perturbation > SUM_ERROR)
    return BoundedFactor(matrix, factor, max(trace, norm) + n * SUM_ERROR, norm)
