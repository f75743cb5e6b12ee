"""Equilibration: diagonal R and C for which RAC has rows and columns of about unit length.

log |det A| = log |det RAC| − Σ log R − Σ log C for any R and C, so a poor choice costs time or
digits, which the interval shows, but it biases nothing. Rows and columns are normalised in turn
(Sinkhorn and Knopp, 1967). That is quick from a fair start, and can stall from a bad one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backends.interface import Array
from ..._backends.reductions import every, some
from ..._backends.rounding import EPS
from ..._backends.squares import Square
from ..errors import singular

_SWEEPS, _LONG_SWEEPS, _ROUNDS = 8, 32, 2
_CONVERGED = 2.0  # sweeps stop once they change no squared length by more than this factor
_RANGE = 1e100  # of a squared factor: within it, no entry that matters has a square that underflows
_UNEVEN = 2.0**16  # the columns' squared factors differ by more only if the start was bad
_FIT_STEPS, _FIT_BITS = 100, 0.01
SINGLE_EPS = 2.0**-23  # entries in half precision are held to this too, or few would pass


class Equilibrated(NamedTuple):
    """The equilibrated matrix RAC, whose columns have unit length, with log R and log C."""

    matrix: Square
    rows: Array
    columns: Array

    @property
    def offset(self) -> float:
        """Return log |det A| − log |det RAC|."""
        return -float(self.rows.sum()) - float(self.columns.sum())


class Margins(NamedTuple):
    """The amounts by which each diagonal entry exceeds the rest of its row, and of its column."""

    rows: Array
    columns: Array

    def lower_bound(self, balanced: Equilibrated) -> float:
        """Return a lower bound on the squares of RAC's singular values, which may be 0.

        If all rows have a margin, ‖A⁻¹‖ is at most 1 / margin in the maximum norm (Varah, 1975).
        """
        logs, best = (balanced.rows, balanced.columns), -math.inf
        for margins, own, other in zip(self, logs, logs[::-1], strict=True):
            if every(margins > 0):
                best = max(best, float((np.log(margins) + own).min()) + float(other.min()))
        return math.exp(2 * min(best, 0)) / balanced.matrix.n


def checked_margins(A: Square, eps: float) -> Margins:
    """Return A's margins, or raise if its row or column sums show that it is singular.

    `eps` is the precision that its entries were rounded to.
    """
    if A.values.size < A.n:
        raise singular("it has fewer entries than rows")
    margins = []
    with np.errstate(over="ignore", invalid="ignore"):
        sizes, diagonal = A.holding(abs(A.values)), abs(A.diagonal())
        for name, add in ("row", Square.row_sums), ("column", Square.column_sums):
            totals = add(sizes)
            if some(totals == 0):
                raise singular(f"{name} {int(totals.argmin())} is zero")
            if totals.max() < math.inf and every(abs(add(A)) <= 2 * min(eps, SINGLE_EPS) * totals):
                raise singular(f"each {name} sums to zero, within rounding")
            margins.append(diagonal - (totals * (1 + A.n * EPS) - diagonal))
    return Margins(*margins)


def balance(A: Square, *, thorough: bool = False) -> Equilibrated:
    """Return the equilibration of a matrix that has no zero row or column.

    The iteration starts from A as it is. If that looks bad, or if `thorough`, it starts from the
    best of several scalings.
    """
    with np.errstate(all="ignore"):
        if not thorough and (balanced := _sinkhorn_knopp(A, check_start=True)):
            return balanced
        rows, columns = (np.rint(exponents) for exponents in _exponents(A))
        # In two halves, since a factor may overflow where its product with the entry does not.
        halves = np.clip((A.by_row(rows) + A.by_column(columns)) / 2, -1020, 1020)
        values = A.values * np.exp2(halves // 1)
        values *= np.exp2(2 * halves - halves // 1)
        balanced = _sinkhorn_knopp(A.holding(values), check_start=False)
    if balanced is None:
        raise singular("no scaling of its rows and columns brings its entries into range")
    return Equilibrated(
        balanced.matrix,
        balanced.rows + math.log(2) * rows,
        balanced.columns + math.log(2) * columns,
    )


def _sinkhorn_knopp(A: Square, *, check_start: bool) -> Equilibrated | None:
    """Return the equilibration that a few sweeps reach from A as it is.

    The result is None if the squares leave the range of doubles, or if `check_start` is set and the
    start looks bad.
    """
    squares = abs(A.values)
    squares *= squares
    r, c, converged = _sweeps(A.holding(squares), _SWEEPS)
    del squares
    if not all(every((factors > 1 / _RANGE) & (factors < _RANGE)) for factors in (r, c)):
        return None
    # A sparse matrix can seem converged while whole groups of its rows are out of scale.
    if check_start and (A.sparse or not converged) and c.max() > _UNEVEN * c.min():
        return None
    r, c = np.sqrt(r), np.sqrt(c)
    values = A.values * A.by_row(r)
    values *= A.by_column(c)
    return Equilibrated(A.holding(values), np.log(r), np.log(c))


def _sweeps(S: Square, most: int, tolerance: float = _CONVERGED) -> tuple[Array, Array, bool]:
    """Return factors r and c that make S's columns sum to 1, and whether its rows nearly do."""
    sums = S.row_sums()
    for _ in range(most):
        r = 1 / sums
        c = 1 / S.column_sums(r)
        sums = S.row_sums(c)
        if every((r * sums < tolerance) & (r * sums > 1 / tolerance)):
            return r, c, True
    return r, c, False


def _exponents(A: Square) -> tuple[Array, Array]:
    """Return log₂ R and log₂ C, from the best of several starts.

    With columns of unit length, |det RAC| ≤ 1 (Hadamard). So the larger det RC, the better.
    """
    logs = A.holding(np.log2(abs(A.values)))  # −∞ for a zero
    tries = (_improved(logs, *start, _SWEEPS) for start in _starts(logs))
    best = max(
        tries, key=lambda pair: np.nan_to_num(float((pair[0] + pair[1]).sum()), nan=-math.inf)
    )
    for _ in range(_ROUNDS):
        best = _improved(logs, *best, _LONG_SWEEPS)
    return best


def _starts(logs: Square) -> Iterator[tuple[Array, Array]]:
    """Yield starting values of log₂ R and log₂ C.

    Each undoes one kind of bad scaling: of rows, of columns, of both alike, and of any kind.
    """
    zeros = np.zeros(logs.n, like=logs.values)
    yield zeros, zeros
    yield zeros, -_near_largest(logs, zeros, zeros, columns=True)
    if every(np.isfinite(diagonal := logs.diagonal())):
        yield -diagonal / 2, -diagonal / 2
    yield _fitted(logs)


def _powers(logs: Square, rows: Array, columns: Array, power: float) -> Square:
    """Return the entries of |RAC| to this power, from log₂ of |A|, R and C."""
    exponents = logs.values + logs.by_row(rows)
    exponents += logs.by_column(columns)
    exponents *= power
    return logs.holding(np.exp2(exponents, out=exponents))


def _near_largest(logs: Square, r: Array, c: Array, *, columns: bool) -> Array:
    """Return log₂ of the largest entry in each row or column of |RAC|, or a little more.

    It comes from a sum of fourth roots, which cannot overflow.
    """
    roots = _powers(logs, r, c, 1 / 4)
    return 4 * np.log2(roots.column_sums() if columns else roots.row_sums())


def _improved(logs: Square, r: Array, c: Array, sweeps: int) -> tuple[Array, Array]:
    """Return log₂ R and log₂ C after at most so many sweeps from r and c."""
    r = r - _near_largest(logs, r, c, columns=False)
    squares = _powers(logs, r, c, 2)
    if not every(squares.column_sums() > 1 / _RANGE):
        c = c - _near_largest(logs, r, c, columns=True)
        squares = _powers(logs, r, c, 2)
    more_r, more_c, _ = _sweeps(squares, sweeps, _CONVERGED**0.1)
    return r + np.log2(more_r) / 2, c + np.log2(more_c) / 2


def _fitted(logs: Square) -> tuple[Array, Array]:
    """Return log₂ R and log₂ C from the least-squares fit of Curtis and Reid (1972).

    No scaling of A can mislead that fit, though tiny entries can. With the rows' unknowns
    eliminated, conjugate gradients find the columns'.
    """
    present = np.isfinite(logs.values)
    pattern, sizes = logs.holding(present), logs.holding(np.where(present, logs.values, 0))
    in_row, in_column, totals = pattern.row_sums(), pattern.column_sums(), sizes.row_sums()
    residual = pattern.column_sums(totals / in_row) - sizes.column_sums()
    c, direction, last = np.zeros_like(residual), np.zeros_like(residual), 1.0
    for _ in range(_FIT_STEPS):
        step = residual / in_column
        if abs(step).max() < _FIT_BITS:
            break
        size = float((residual * step).sum())
        direction, last = step + size / last * direction, size
        product = in_column * direction - pattern.column_sums(pattern.row_sums(direction) / in_row)
        length = size / (direction * product).sum()
        c, residual = c + length * direction, residual - length * product
    return -(totals + pattern.row_sums(c)) / in_row, c
