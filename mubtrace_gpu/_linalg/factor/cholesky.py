"""A Cholesky factor, with bounds on what its rounding does to the determinant and the inverse.

The factor is that of M + E, where M is A scaled to a unit diagonal and E is rounding. Row i of E
comes from sums with as many terms as row i of the factor has entries, and the diagonal matrix D
holds the bounds on those. E moves log det by at most the trace of K = D^½·M⁻¹·D^½, and A⁻¹ by a
share ‖K‖. Solves with Gaussian columns measure both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backends import holder
from ..._backends.entries import Factor
from ..._backends.interface import Array, DType, Stream
from ..._backends.rounding import EPS, SUM_ERROR, sum_error
from ..bounds import KEY
from ..errors import numerically_singular
from ..matrix import Matrix

_COLUMNS = 2
_SAFETY_FACTOR = 1e4  # two columns underestimate the trace by this factor once in 10,000 times


class Factorised(NamedTuple):
    """A matrix with its Cholesky factor, and bounds on the effects of the factor's rounding."""

    matrix: Matrix  # with its entries
    factor: Factor
    logdet_error: float  # absolute
    inverse_error: float  # as a share of A⁻¹, and so of each entry of its diagonal


class DiagonalFactor(Factor):
    """The factor of a diagonal matrix, whose pivots are its entries."""

    def __init__(self, pivots: Array, dtype: DType) -> None:
        self.pivots, self.dtype, self.terms = pivots, dtype, 1

    def solve(self, X: Array) -> Array:
        return X / self.pivots[:, None]


def measured(matrix: Matrix, factor: Factor | None, *, sharp: bool) -> Factorised:
    """Return the factor with its error bounds, which a few solves measure.

    `sharp` spends two more solves on a closer estimate of `inverse_error`. A matrix that has no
    factor, or is singular within its rounding, is refused.
    """
    if factor is None:
        raise numerically_singular(coarse=matrix.given_eps > EPS)
    diagonal = matrix.diagonal
    D = SUM_ERROR + sum_error(factor.terms) + matrix.scaled_perturbation
    roots, n = (diagonal**0.5 * D**0.5)[:, None], len(diagonal)
    backend = holder(diagonal, matrix.operator.backend)
    X = backend.probes(Stream("gaussian", n, KEY), 0, _COLUMNS, np.dtype(np.float64))
    X = X.astype(factor.dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        Y = roots * factor.solve(roots * X)
        forms = float((X.conj() * Y).real.sum())
        # The mean may fall far short if one eigenvalue is most of the trace. The quotient does not.
        least = float((D + 0 * diagonal).sum())
        norm = trace = max(forms / _COLUMNS, _norm(Y) ** 2 / (forms or 1), least)
        if sharp or not trace * _SAFETY_FACTOR < 1:  # two more steps of the power method
            for _ in range(2):
                Y = roots * factor.solve(roots * (Y / _norm(Y)))
            norm = _norm(Y)
    if not norm < 1:
        raise numerically_singular(coarse=matrix.scaled_perturbation > SUM_ERROR)
    return Factorised(matrix, factor, max(trace, norm), norm)


def _norm(X: Array) -> float:
    return float((abs(X) ** 2).sum()) ** 0.5
