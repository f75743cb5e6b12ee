"""A stored matrix as the kernels of kernels/cuda/matrix.cuh take it."""

from __future__ import annotations

from typing import Any, NamedTuple

import cupy
import numpy as np

from ..interface import Array, DType
from .launch import Layout, along_rows, flat, launch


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

    def vector(self, dtype: Any) -> Array:
        return cupy.empty(self.n, dtype)

    def launch(self, kernel: str, layout: Layout, *arguments: Any) -> None:
        types = self.dtype, np.int32 if self.indices is None else self.indices.dtype
        launch(kernel, types, layout, self.indptr, self.indices, self.data, self.n, *arguments)

    def by_rows(self, kernel: str, *arguments: Any) -> None:
        self.launch(kernel, along_rows(self.n, self.nnz), *arguments)

    def by_entries(self, kernel: str, *arguments: Any) -> None:
        self.launch(kernel, flat(self.nnz), *arguments)
