"""Adding up the blocks of long rows on the device, by kernels/cuda/long_rows.cu."""

from __future__ import annotations

import cupy
import numpy as np

from ..interface import Array
from ..long_rows import cut_rows
from .launch import launch, tiled
from .memory import upload

_MOST_BLOCKS = 256  # that one thread adds; a row with more is added in stages


class BlockedRows:
    """`indptr` is that of the matrix with any long rows cut into blocks."""

    def __init__(self, indptr: Array, *, short: bool = False) -> None:
        """The row pointers are on the host or the device. If `short`, all rows are known to be."""
        self._stages: list[Array] = []
        if not short and (cut := cut_rows(indptr)):
            indptr, firsts = cut
            while cut := cut_rows(firsts, _MOST_BLOCKS):
                self._stages.append(upload(cut.indptr))
                firsts = cut.firsts
            self._stages.append(upload(firsts))
        self.indptr = upload(indptr)

    @property
    def is_cut(self) -> bool:
        return bool(self._stages)

    def added(self, Z: Array) -> Array:
        """Return the whole matrix's product, given that of the matrix with these row pointers."""
        real = np.finfo(Z.dtype).dtype
        for firsts in self._stages:
            Y = cupy.empty((len(firsts) - 1, Z.shape[1]), Z.dtype)
            n, k = Y.view(real).shape
            launch(
                "long_rows.add_rows", real, tiled(n, k), firsts, Z.view(real), n, k, Y.view(real)
            )
            Z = Y
        return Z
