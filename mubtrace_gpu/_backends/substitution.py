"""Sparse triangular matrices on the host whose rows fall into few levels, and solves with them.

The rows of one level need only those of earlier levels, so each level is one sparse product
(Anderson and Saad, 1989). Rows keep their own numbers, and no block is ever permuted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Arrays = tuple[NDArray[np.int64], NDArray[np.int32], NDArray[Any]]  # of a CSR matrix
Solve = Callable[[NDArray[Any]], NDArray[Any]]  # from a block to a new one


class Triangle(NamedTuple):
    """A matrix whose row rows[i] has 1 / factors[i] on the diagonal, and minus CSR row i off it."""

    rows: NDArray[np.int32]  # in the order of a solve
    levels: NDArray[np.int64]  # where each level starts in `rows`, and where the last ends
    factors: NDArray[Any]
    indptr: NDArray[np.int64]
    indices: NDArray[np.int32]
    values: NDArray[Any]

    def astype(self, dtype: Any) -> Triangle:
        """Return the matrix with its numbers in this real type."""
        factors, values = (part.astype(dtype, copy=False) for part in (self.factors, self.values))
        return self._replace(factors=factors, values=values)


def factor_and_transpose(
    order: NDArray[np.int32],
    levels: NDArray[np.int64],
    pivots: NDArray[np.float64],
    rows: Arrays,
    columns: Arrays,
) -> tuple[Triangle, Triangle]:
    """Return a Cholesky factor and its transpose. A pivot of zero gives an infinite factor.

    The rows are in the order of elimination, and the columns in the opposite order.
    """
    with np.errstate(divide="ignore"):
        factors = 1 / np.sqrt(pivots)
    backwards = order[::-1].copy(), len(order) - levels[::-1], factors[::-1].copy()
    return Triangle(order, levels, factors, *rows), Triangle(*backwards, *columns)
