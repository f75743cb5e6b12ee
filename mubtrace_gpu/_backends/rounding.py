"""The model of rounding that every bound is built on.

A sum of k terms, added in any order, errs by at most k·eps/2 times the sum of their magnitudes
(Higham, 2002, chapter 4). That is no mere worst case: equal terms, such as a hub's or an
intercept's, all round the same way and come close to it. So no bound assumes that errors cancel.

    sum                                       how it is added        effective length
    a row of a sparse product                 in blocks              its own, and at most 96
    an inner product of two columns           in blocks              128, in double precision
    a row's radius, degree or squares         with compensation      32, in double precision
    a row of a dense product, or of a factor  as a library likes     all of them

A block has 64 terms, and the blocks' sums are added with compensation or pairwise: see
kernels/shared/sums.h and long_rows.py. The counts are the same on every backend. An
inner product of columns in single precision may be a plain sum of doubles, which is far more
accurate than they are.
"""

from __future__ import annotations

from typing import Any

EPS = 2.0**-52
BLOCK_TERMS = 64
_BLOCKED_ROW_TERMS = BLOCK_TERMS + 32  # no path through NumPy's pairwise sum of blocks is longer
_MIN_TERMS = 8  # which leaves room for the multiplications, and for scaling the result
# Where terms cancel, rounding is measured: four random columns are multiplied again at this scale.
OTHER_SCALE = 0.6
LEAST_SEEN = 1 / 38  # they show less than this share of the error once in a million times


def sum_error(terms: Any, eps: float = EPS) -> Any:
    """Return the bound on a sum's error, relative to the sum of its terms' magnitudes."""
    return terms * (eps / 2)


def product_error(terms: int, eps: float) -> float:
    """Return the bound on the error of Ax relative to |A|·|x|, for rows of so many terms."""
    return sum_error(max(terms, _MIN_TERMS), eps)


def sparse_terms(longest_row: int) -> int:
    """Return the effective length of the sums in a product, given the matrix's longest row."""
    return longest_row if longest_row <= BLOCK_TERMS else _BLOCKED_ROW_TERMS


INNER_PRODUCT_ERROR: float = sum_error(2 * BLOCK_TERMS)
# Of a row's radius, degree or squares, and of the sum of a vector by NumPy or CuPy.
SUM_ERROR: float = sum_error(32)
