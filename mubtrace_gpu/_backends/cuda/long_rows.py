"""Adding up the blocks of long rows on the device, by kernels/cuda/long_rows.cu."""

from __future__ import annotations

import cupy
import numpy as np

from ..interface import Array
from ..long_rows import cut_rows
from ..rounding import BLOCK_TERMS
from .launch import launch, tiled
from .memory import upload

_MAX_BLOCKS = 256  # that one thread adds; a row with more is added in stages


class BlockedRows:
    """This splits a matrix's long rows into blocks, whose row pointers are `indptr`."""

    def __init__(self, indptr: Array, most: int = BLOCK_TERMS, *, short: bool = False) -> None:
        """The row pointers are on the host or the device, and a block has at most `most` entries.

        `short` promises that no row is longer.
        """
        self._stages: list[Array] = []
        if not short and (cut := cut_rows(indptr, most)):
            indptr, offsets = cut
            while cut := cut_rows(offsets, _MAX_BLOCKS):
                self._stages.append(upload(cut.indptr))
                offsets = cut.offsets
            self._stages.append(upload(offsets))
        self.indptr = upload(indptr)

    @property
    def is_cut(self) -> bool:
        return bool(self._stages)

    def added(self, Z: Array) -> Array:
        """Return the whole matrix's product, given that of the matrix with these row pointers."""
        real = np.finfo(Z.dtype).dtype
        for offsets in self._stages:
            Y = cupy.empty((len(offsets) - 1, Z.shape[1]), Z.dtype)
            n, k = Y.view(real).shape
            launch(
                "long_rows.add_rows", real, tiled(n, k), offsets, Z.view(real), n, k, Y.view(real)
            )
            Z = Y
        return Z
