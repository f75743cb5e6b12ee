"""A stored matrix as the kernels of kernels/cuda/matrix.cuh take it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..interface import Array, DType
from .launch import Layout, along_rows, flat, launch
from .long_rows import BlockedRows

_MIN_BLOCK_TERMS = 256  # which is 32 or 8 for each thread


def block_terms(rows: int, terms: int) -> int:
    """Return the length at which rows are cut, in a table of so many terms that is summed by rows.

    It is at least twice the mean, so that there are at most half as many cuts as rows.
    """
    return max(_MIN_BLOCK_TERMS, 2 * -(-terms // max(rows, 1)))


class Matrix(NamedTuple):
    n: int
    indptr: Array | None  # None: `data` is a square array in C order
    indices: Array | None
    data: Array | None  # None: every stored entry is 1

    @property
    def nnz(self) -> int:
        return self.n**2 if self.indices is None else len(self.indices)

    @property
    def dtype(self) -> DType:
        return np.dtype(np.float64) if self.data is None else self.data.dtype

    @property
    def wide(self) -> DType:
        return np.result_type(self.dtype, np.float64)

    def launch(self, kernel: str, layout: Layout, *arguments: Any) -> None:
        types = self.dtype, np.int32 if self.indices is None else self.indices.dtype
        launch(kernel, types, layout, self.indptr, self.indices, self.data, self.n, *arguments)

    def by_rows(
        self, kernel: str, blocks: BlockedRows | None, dtypes: Sequence[Any], *arguments: Any
    ) -> list[Array]:
        """Return the row sums of a kernel that is built on row_sums.cuh: a vector for each dtype.

        A dense matrix has no `blocks`.
        """
        starts, m = (blocks.indptr, len(blocks.indptr) - 1) if blocks else (None, self.n)
        sums = [cupy.empty((m, 1), dtype) for dtype in dtypes]
        self.launch(kernel, along_rows(m, self.nnz), starts, m, *arguments, *sums)
        return [(blocks.added(each) if blocks else each).reshape(self.n) for each in sums]

    def by_entries(self, kernel: str, *arguments: Any) -> None:
        self.launch(kernel, flat(self.nnz), *arguments)
