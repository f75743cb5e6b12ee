"""The diagonals of high powers of a sparse matrix, for a control of high degree.

The rows of S^k give the diagonals up to that of S^2k. On a mesh such a row has only some k³
entries, so this is little work beside thousands of probes. It needs products of sparse matrices,
and is left out for a matrix on a device.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._backends.costs import golden_shares
from ..._backends.entries import SparseEntries
from ..._backends.interface import Csr
from .controls import PowerDiagonals

_HIGHEST_POWER = 8
_SAMPLED_ROWS = 64  # rows that the cost is estimated from
_PATH, _ENTRY = 3.0, 16.0  # nanoseconds for a multiplication, and for an entry of a product


class PatternPower(NamedTuple):
    """A power S^steps, with the estimated nanoseconds to form it."""

    steps: int
    cost: float


def pattern_powers(matrix: Csr, most: float) -> Iterator[PatternPower]:
    """Yield the powers from the second on, while they cost at most `most` nanoseconds."""
    n, degrees = matrix.n, np.diff(matrix.indptr) + 1.0
    if _PATH * (degrees @ degrees) > most:
        return
    # Rows with many entries cost the most, so they are the likeliest to be sampled.
    ends = np.cumsum(degrees)
    rows = np.searchsorted(ends, golden_shares(np.arange(1, _SAMPLED_ROWS + 1)) * ends[-1])
    stands_for = ends[-1] / _SAMPLED_ROWS / degrees[rows]
    links = scipy.sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr))
    links.resize(n, n)
    sampled, cost = links[rows], 0.0
    for steps in range(2, _HIGHEST_POWER + 1):
        cost += _PATH * float(stands_for @ (sampled @ degrees))
        sampled = sampled + sampled @ links
        cost += _ENTRY * float(stands_for @ np.diff(sampled.indptr))
        if cost > most:
            return
        yield PatternPower(steps, cost)


def centred_powers(entries: SparseEntries, steps: int, low: float, high: float) -> PowerDiagonals:
    """Return the diagonals of S^j for j up to 2·steps.

    S is the Hermitian matrix, shifted and scaled so that its spectral bounds `low` and `high`
    become −1 and 1.
    """
    centre, scale = low / 2 + high / 2, high / 2 - low / 2
    diagonals = entries.centred_diagonals(steps, centre, 1 / scale)
    return PowerDiagonals([1.0, *diagonals], scale, centre)
