"""Diagonals from the sparse rows of a Hermitian matrix's powers, on the host.

Row i of A^k has an entry for each node within k steps of i, and its inner products with itself and
with row i of A^(k−1) are entry i of the diagonals of A^2k and A^(2k−1). On a mesh that is little
work, whatever n is. kernels/cpu/row_powers.cpp has the twins of these functions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .rounding import EPS

if TYPE_CHECKING:
    from .interface import Csr

_PANEL_ENTRIES, _FIRST_ROWS = 2**19, 16


class WalkBounds(NamedTuple):
    """These bound the tail of a sum of closed walks, and set the tolerance that it must meet."""

    row_sums: NDArray[np.float64]  # upper bounds on those of exp(A/2)
    norm: float  # an upper bound on the eigenvalues of A
    rtol: float
    atol: float


class WalkSums(NamedTuple):
    """Partial sums of the Taylor series of some diagonal entries of exp(A)."""

    values: NDArray[np.float64]
    errors: NDArray[np.float64]  # bounds, which are infinite for the rows that were given up
    work: NDArray[np.float64]  # the stored entries that were read


class _Panels:
    """This yields ranges of rows, each sized by how many entries the last range came to hold.

    Each product and sum of SciPy's clears a workspace of n numbers. With fewer entries than that in
    a panel, the work would grow as n².
    """

    def __init__(self, count: int, n: int) -> None:
        self._count, self._most, self.entries = count, max(_PANEL_ENTRIES, 4 * n), 0

    def __iter__(self) -> Iterator[slice]:
        start, size = 0, _FIRST_ROWS
        while start < self._count:
            self.entries = 1
            yield slice(start, start + size)
            start, size = start + size, min(math.ceil(size * self._most / self.entries), 8 * size)

    def held(self, rows: Any) -> Any:
        """Return these sparse rows, after counting their entries."""
        self.entries = max(self.entries, rows.nnz)
        return rows


def _unit_rows(rows: NDArray[Any], A: Any) -> Any:
    """Return these rows of the identity, with the type of A's indices."""
    places = rows.astype(A.indices.dtype), np.arange(len(rows) + 1, dtype=A.indices.dtype)
    return scipy.sparse.csr_array((np.ones(len(rows)), *places), shape=(len(rows), A.shape[0]))


def _inner_products(rows: Any, last: Any) -> tuple[Any, Any]:
    """Return each sparse row's inner product with that of `last`, and with itself."""
    parts = abs(rows.data) ** 2, rows.indices, rows.indptr
    squares = scipy.sparse.csr_array(parts, shape=rows.shape)
    return rows.multiply(last.conj(copy=False)).sum(axis=1).real, squares.sum(axis=1)


def centred_diagonals(matrix: Csr, steps: int, centre: float, factor: float) -> NDArray[np.float64]:
    """Return the diagonals of S, S², … up to S^(2·steps), for S = factor·(A − centre·I)."""
    A, n = matrix.in_double().to_scipy(), matrix.n
    S = (A - centre * scipy.sparse.eye_array(n, format="csr")) * factor
    diagonals, panels, every_row = np.empty((2 * steps, n)), _Panels(n, n), np.arange(n)
    for span in panels:
        rows = _unit_rows(every_row[span], S)
        for k in range(steps):
            last, rows = rows, panels.held(rows @ S)
            diagonals[2 * k : 2 * k + 2, span] = _inner_products(rows, last)
    return diagonals


def closed_walk_sums(matrix: Csr, rows: NDArray[Any], bounds: WalkBounds, limit: float) -> WalkSums:
    """Return these diagonal entries of exp(A), for an A that is not negative.

    A row's Taylor series is summed until its error is within the tolerance, or is mostly rounding.
    It is given up before it would read more than `limit` stored entries.

    After k products the sum has the terms up to degree 2k, the last of which is ‖u‖² for
    u = A^k e / √(2k)!. The tail has two bounds. One is the geometric series ‖u‖²(θ + θ² + …) with
    θ = ‖A‖ / (2k + 1). The other is not harmed by a hub that is far away. Let r(x) be the series of
    exp(x/2) from degree k on, and c² = 4^k k!² / (2k)!. From degree 2k on, no coefficient of exp(x)
    is above that of c²r(x)². And c·r(A)e is u plus a vector whose 1-norm t is c times the tail of
    the row sum of exp(A/2). So the tail is at most (‖u‖ + t)² − ‖u‖².

    The value adds a guess at the tail from the last terms' decay, of at most half the bound.
    """
    A = matrix.in_double().to_scipy()
    found = WalkSums(np.ones(len(rows)), *np.zeros((2, len(rows))))
    degrees, panels = np.diff(A.indptr).astype(float), _Panels(len(rows), matrix.n)
    row_sums, norm, rtol, atol = bounds

    def reads(U: Any) -> Any:
        parts = degrees[U.indices], U.indices, U.indptr
        return scipy.sparse.csr_array(parts, shape=U.shape).sum(axis=1)

    for span in panels:
        values, errors, work = (part[span] for part in found)
        U, row_sum, ratio = _unit_rows(rows[span], A), row_sums[rows[span]], 1.0
        sums, even, rest = values.copy(), values.copy(), row_sum - 1
        live, ahead = np.arange(len(values)), reads(U)
        going = ahead > 0
        for degree in itertools.count(2, 2):
            dear = going & (work[live] + ahead > limit)
            errors[live[dear]] = math.inf
            if not len(kept := np.flatnonzero(going & ~dear)):
                break
            live, last, growth = live[kept], U[kept], math.sqrt(degree / (degree - 1))
            work[live] += ahead[kept]
            U = panels.held(last * (growth / degree) @ A)
            (cross, squares), ahead, ratio = _inner_products(U, last), reads(U), ratio * growth
            terms, decay = growth * cross + squares, squares / np.where(even, even, math.inf)[kept]
            sums, even, row_sum = sums[kept] + terms, squares, row_sum[kept]
            rest, rounding = rest[kept] - U.sum(axis=1) / ratio, 2 * (work[live] + 4 * degree) * EPS
            with np.errstate(over="ignore"):
                t = ratio * (rest + rounding * row_sum)
                geometric = even * norm / (degree + 1 - norm) if degree + 1 > norm else math.inf
                tail = np.where(ahead, np.minimum(t * (2 * np.sqrt(even) + t), geometric), 0)
                guess = np.minimum(terms * decay, tail / 2)
            values[live] = value = sums + guess
            errors[live] = error = tail - guess + rounding * value
            going = error > np.maximum(atol + rtol * sums, 2 * rounding * value)
    return found
