"""Launching kernels, in the layouts of kernels/cuda/threads.cuh and pieces.cuh."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import cupy
import numpy as np

from .sources import source

THREADS = 256
# Enough to fill any GPU several times over. It is no property of the device, so that every device
# adds in the same order.
MAX_BLOCKS = 4096
MAX_GRID_Y = 65535
_PIECE_ENTRIES = 256


class Layout(NamedTuple):
    grid: tuple[int, ...]
    block: tuple[int, ...]


def _blocks(work: int, per_block: int, most: int) -> int:
    return min(max(-(-int(work) // per_block), 1), most)


def flat(threads: int) -> Layout:
    return Layout((_blocks(threads, THREADS, MAX_BLOCKS),), (THREADS,))


def tiled(rows: int, columns: int, rows_a_thread: int = 8) -> Layout:
    across = min(1 << max(int(columns) - 1, 0).bit_length(), 32)
    down = THREADS // across
    tiles = _blocks(columns, across, MAX_GRID_Y)
    slabs = _blocks(rows, down * rows_a_thread, max(MAX_BLOCKS // tiles, 1))
    return Layout((slabs, tiles), (across, down))


def along_rows(rows: int, entries: int) -> Layout:
    """Return a layout with a warp for each row, or 8 threads if the average row is short."""
    across = 32 if entries > 16 * rows else 8
    down = THREADS // across
    return Layout((_blocks(rows, down, MAX_BLOCKS),), (across, down))


def in_pieces(entries: int, groups: int) -> Layout:
    warps = THREADS // 32
    return Layout((_blocks(entries, warps * _PIECE_ENTRIES, MAX_BLOCKS), groups), (32, warps))


@functools.cache
def _kernel(kernel: str, types: Any) -> Any:
    file, name = kernel.split(".")
    names = (np.dtype(each).name for each in (types if isinstance(types, tuple) else [types]))
    return cupy.RawKernel(source(file, " ".join(names)), name)  # compiled on first use


def launch(kernel: str, types: Any, layout: Layout, *arguments: Any) -> None:
    """Run "file.name", for a dtype or for those of values and indices, on the current stream.

    An int is an i64, and None a null pointer. Other scalars must be NumPy's.
    """
    device = cupy.cuda.runtime.getDevice()
    for argument in arguments:
        # CuPy passes a bare pointer, whatever it points to.
        if isinstance(argument, cupy.ndarray) and argument.size and argument.device.id != device:
            raise ValueError(
                f"an array is on GPU {argument.device.id}, but the work is on GPU {device}"
            )
    typed = tuple(np.int64(a) if isinstance(a, int | np.signedinteger) else a for a in arguments)
    _kernel(kernel, types)(layout.grid, layout.block, typed)
