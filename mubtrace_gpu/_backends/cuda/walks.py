"""The diagonal of a sparse matrix's third or fourth power, by kernels/cuda/walks.cu."""

from __future__ import annotations

import cupy
import numpy as np

from ..interface import Array
from .long_rows import BlockedRows
from .matrix import Matrix, block_terms


def closed_walks(matrix: Matrix, power: int, factor: float) -> Array:
    """Return the diagonal of (factor·A)³ or ⁴. Its tables take 8 or 16 bytes an entry."""
    two_steps = _table(matrix, None)
    three_steps = _table(matrix, two_steps) if power == 4 else None
    rows = (two_steps if three_steps is None else three_steps)[matrix.indptr]
    blocks = BlockedRows(rows, block_terms(matrix.n, int(rows[-1])))
    arguments = rows, two_steps, three_steps, np.float64(factor)
    return matrix.by_rows("walks.closed_walks", blocks, [matrix.wide], *arguments)[0]


def _table(matrix: Matrix, two_steps: Array | None) -> Array:
    """Return the number of the first walk that begins with each entry, and then their total.

    The walks have two steps, or three if the table of those is given.
    """
    table = cupy.zeros(matrix.nnz + 1, np.int64)
    matrix.by_entries("walks.count_walks", two_steps, table[1:])
    return cupy.cumsum(table, out=table)
