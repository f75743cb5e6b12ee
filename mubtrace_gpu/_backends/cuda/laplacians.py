"""Products with a Laplacian from its graph's pattern, by kernels/cuda/laplacians.cu.

cuSPARSE would need an array of values.
"""

from __future__ import annotations

import cupy
import numpy as np

from ..interface import Array, Backend, DType, Product
from ..laplacians import Laplacian
from ..rounding import BLOCK_TERMS
from .launch import launch, tiled
from .long_rows import BlockedRows
from .memory import packed, upload


class LaplacianProduct(Product):
    def __init__(self, backend: Backend, laplacian: Laplacian, dtype: DType) -> None:
        super().__init__(backend)
        L = self._laplacian = laplacian.astype(dtype).mapped(upload)
        self._rows = rows = BlockedRows(L.indptr, short=L.graph.longest_row <= BLOCK_TERMS)
        self._owners = None
        if rows.is_cut:
            self._owners = np.searchsorted(L.indptr, rows.indptr[:-1], side="right") - 1

    def multiply(self, X: Array) -> Array:
        L, starts = self._laplacian, self._rows.indptr
        if X.ndim != 2 or len(X) != L.n:
            raise ValueError(f"a block must have shape ({L.n}, k), got {X.shape}")
        X, m, k = packed(X, L.diagonal.dtype), len(starts) - 1, X.shape[1]
        Z, types = cupy.empty((m, k), X.dtype), (X.dtype, starts.dtype)
        pattern = starts, self._owners, L.graph.indices, L.numbers
        arguments = *pattern, L.diagonal, L.factors, X, m, k, Z
        launch("laplacians.apply_laplacian", types, tiled(m, k, rows_a_thread=1), *arguments)
        return self._rows.added(Z)
