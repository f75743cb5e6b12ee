"""Column sums and updates, by kernels/cuda/columns.cu."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..interface import Array
from .launch import THREADS, Layout, launch, tiled
from .memory import packed


def column_dots(X: Array, Y: Array) -> Array:
    dtype = np.result_type(X.dtype, Y.dtype)
    if dtype.kind not in "fc":
        dtype = np.dtype(np.float64)
    blocks = _same_shape(dtype, X, Y)
    if dtype.kind == "c":
        return sum_partials(partial_sums("column_dots", blocks, (), parts=2)).view(np.complex128)
    return sum_partials(partial_sums("column_dots", blocks, ()))


def update(V: Array, P: Array, b: Array) -> Array:
    blocks = _same_shape(P.dtype, V, P)
    if b.shape != P.shape[1:]:
        raise ValueError(f"each column needs one factor, got {b.shape} for a block of {P.shape}")
    partial = partial_sums("recurrence_update", blocks, (packed(b, np.float64),))
    if blocks[-1] is not P:
        P[...] = blocks[-1]
    return sum_partials(partial)


def _same_shape(dtype: Any, *blocks: Array) -> list[Array]:
    if blocks[0].ndim != 2 or any(block.shape != blocks[0].shape for block in blocks):
        raise ValueError(f"blocks must have one shape (n, k), got {[b.shape for b in blocks]}")
    return [packed(block, dtype) for block in blocks]


def partial_sums(
    kernel: str, blocks: list[Array], factors: tuple[Array, ...], parts: int = 1
) -> Array:
    """Return one row of column sums for each block of threads."""
    n, k = blocks[0].shape
    if k == 0:
        return cupy.empty((1, 0), np.float64)
    layout = tiled(n, k, rows_a_thread=16)
    partial = cupy.empty((layout.grid[0], parts * k), np.float64)
    launch(f"columns.{kernel}", blocks[0].dtype, layout, *blocks, *factors, n, k, partial)
    return partial


def finish(kernel: str, partial: Array, *arguments: Any) -> None:
    rows, k = partial.shape
    # Narrow tiles spread the few thousand rows over more threads.
    across = 4 if rows > 32 else 32
    layout = Layout((1, min(-(-k // across), 1024)), (across, THREADS // across))
    launch(f"columns.{kernel}", np.float64, layout, partial, rows, k, *arguments)


def sum_partials(partial: Array) -> Array:
    if len(partial) == 1:
        return partial[0]
    sums = cupy.empty(partial.shape[1], np.float64)
    finish("sum_partials", partial, sums)
    return sums
