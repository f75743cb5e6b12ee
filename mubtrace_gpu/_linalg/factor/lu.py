"""log |det B| from the pivots of an LU, and how far rounding may have moved it.

The factors are those of B + E. For any positive diagonal X, let Y hold bounds on the lengths of
the rows of EX, and N = X⁻¹(LU)⁻¹Y. Then E moves log |det| by at most √n·‖N‖_F, to first order, and
could make the matrix singular only if ‖N‖ were near 1. A solve with Gaussian columns measures N.

X starts as I. Where that gives a poor bound, it moves towards the lengths of the rows of (LU)⁻¹Y.
That is the power method for the scaling of least condition number (Bauer, 1963), so the bound
does not hold a bad scaling against a matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends import get_backend, holder
from ..._backends.interface import Array, Backend, Csr, Stream
from ..._backends.lu import LU, sparse_lu
from ..._backends.rounding import EPS
from ..._backends.squares import Square
from ..bounds import KEY
from .equilibration import SINGLE_EPS

# An entry is rounded in its scaling and its division, and by EPS / 2 in each subtraction.
_ROUNDINGS = 8
_COLUMNS = 4
_NONSINGULAR = 0.25  # ‖N‖_F under this rules out a singular matrix
_RESCALINGS = 4
_RANGE = 1e70  # of X: no entry whose square underflows can matter
_SHARP = 1e-9  # a bound under this share of the terms' sizes is not worth improving

# Maps the diagonal of X to bounds on the row lengths of EX, for an error E that B had already.
RowErrors = Callable[[Array], Array]


class Determinant(NamedTuple):
    """The logarithm of a determinant's absolute value, with a bound on its absolute error."""

    value: float
    error: float  # infinite if the matrix may be singular
    size: float  # the sum of the terms' sizes
    fragile: bool = False  # the rounding of the caller's entries may hide that it is singular

    @property
    def sharp(self) -> bool:
        """Return whether the error bound is too small to be worth improving."""
        return self.error <= _SHARP * self.size


UNKNOWN = Determinant(0.0, math.inf, 0.0)


def from_pivots(
    lu: LU | None,
    B: Square,
    offsets: list[Array],
    backend: Backend,
    given_eps: float,
    row_errors: RowErrors | None = None,
) -> Determinant:
    """Return log |det B| less the sum of all the offsets, with its error bound.

    The result is UNKNOWN if there is no LU, or if a term is not finite.
    """
    if lu is None:
        return UNKNOWN
    with np.errstate(all="ignore"):
        terms = [np.log(abs(lu.pivots)), *(-offset for offset in offsets)]
        value = math.fsum(float(part.sum()) for part in terms[1:]) + float(terms[0].sum())
        size = B.n + sum(float(abs(part).sum()) for part in terms)
        if not math.isfinite(size):
            return UNKNOWN
        backend = holder(B.values, backend)
        error = _rounding(lu, B, backend, row_errors, _SHARP * size)
        entry_error = min(given_eps, SINGLE_EPS) / 2
        fragile = (
            given_eps > EPS
            and _rounding(lu, B, backend, row_errors, math.inf, entry_error) == math.inf
        )
    return Determinant(value, error + 4 * EPS * size, size, fragile)


def by_superlu(
    B: Csr, order: Array | None, pivoting: bool, offsets: list[Array], host: str, given_eps: float
) -> Determinant:
    """Return `from_pivots` of a sparse LU, on the backend named `host`.

    A child process can run this, and the factors, which cannot be pickled, then stay there.
    """
    matrix = Square(B)
    lu = sparse_lu(matrix, order, pivoting=pivoting)
    return from_pivots(lu, matrix, offsets, get_backend(host), given_eps)


def _rounding(
    lu: LU,
    B: Square,
    backend: Backend,
    row_errors: RowErrors | None,
    enough: float,
    entry_error: float = 0,
) -> float:
    """Return a bound on the error of log |det B|, which is infinite if B may be singular.

    Rescaling stops once the bound is at most `enough`. `entry_error` is the relative error of B's
    entries.
    """
    n, squares = B.n, abs(B.values)
    squares *= squares
    shares = EPS * (_ROUNDINGS + lu.terms / 2)
    x, least = B.ones(), math.inf
    for attempt in range(1 + _RESCALINGS):
        row_squares = B.holding(squares).row_sums(x * x)
        y = shares * np.sqrt(lu.squares(x * x) + row_squares) + entry_error * np.sqrt(row_squares)
        y += row_errors(x) if row_errors else 0
        # Each attempt takes new columns, since X is fitted to the old ones.
        G = backend.probes(
            Stream("gaussian", n, KEY), attempt * _COLUMNS, _COLUMNS, np.dtype(float)
        )
        solutions = abs(lu.solve((G * y[:, None]).astype(B.values.dtype, copy=False))) / x[:, None]
        rows = (solutions * solutions).mean(axis=1)
        norm = float(rows.sum()) ** 0.5
        if norm < _NONSINGULAR:
            before, least = least, min(least, n**0.5 * norm / (1 - norm / _NONSINGULAR / 2))
            if least <= enough or least > before / 4:
                break
        x = x * solutions.sum(axis=1)
        middle = (float(x.max()) ** 0.5) * (float(x.min()) ** 0.5)
        if not 0 < middle < math.inf:
            break
        x = np.clip(x / middle, 1 / _RANGE, _RANGE)
    return least
