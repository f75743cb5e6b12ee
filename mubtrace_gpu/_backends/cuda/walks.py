"""The diagonal of a sparse matrix's third or fourth power, by kernels/cuda/walks.cu."""

from __future__ import annotations

import cupy
import numpy as np

from ..interface import Array
from .launch import flat
from .long_rows import BlockedRows
from .matrix import Matrix, block_terms

_MARK_ENTRIES = 8  # `mark_entries` of walks.cu


def closed_walks(matrix: Matrix, power: int, factor: float) -> Array:
    """Return the diagonal of (factor·A)³ or ⁴."""
    two_steps = _numbered(matrix, None)
    three_steps = _numbered(matrix, two_steps[0]) if power == 4 else None
    rows = (three_steps or two_steps)[0]
    blocks = BlockedRows(rows, block_terms(matrix.n, int(rows[-1])))
    arguments = *two_steps, *(three_steps or (None, None)), np.float64(factor)
    return matrix.by_rows("walks.closed_walks", blocks, [matrix.wide], *arguments)[0]


def _numbered(matrix: Matrix, shorter: Array | None) -> tuple[Array, Array]:
    """Return the number of the first walk from each row, and of that from every eighth entry.

    The walks have two steps, or three if `shorter` is the first array for those of two.
    """
    marks = cupy.zeros(1 + -(-matrix.nnz // _MARK_ENTRIES), np.int64)
    matrix.launch("walks.count_walks", flat(len(marks)), shorter, marks[1:])
    cupy.cumsum(marks, out=marks)
    rows = cupy.empty(matrix.n + 1, np.int64)
    matrix.launch("walks.first_walks", flat(len(rows)), shorter, marks, rows)
    return rows, marks
