"""Host memory for the native backend's blocks."""

from __future__ import annotations

import collections
import contextlib
import math
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MIN_POOLED_BYTES = 2**24  # malloc reuses smaller blocks by itself


def aligned(shape: tuple[int, ...], dtype: Any, new: Any = np.empty) -> NDArray[Any]:
    """Return a new array aligned to a pair of cache lines, which the hardware fetches together."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = new(size + 128, np.uint8)
    offset = -raw.ctypes.data % 128
    return raw[offset : offset + size].view(dtype).reshape(shape)


class BlockPool:
    """This pool reuses the last block that was freed, which saves the system zeroing new pages.

    That zeroing is a sixth of a product's time. The spare block is freed with its pool.
    """

    def __init__(self) -> None:
        self._spare: collections.deque[NDArray[np.uint8]] = collections.deque(maxlen=1)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        size = math.prod(shape) * dtype.itemsize
        if size < _MIN_POOLED_BYTES:
            return aligned(shape, dtype)
        memory = None
        with contextlib.suppress(IndexError):
            memory = self._spare.pop()
        if memory is None or len(memory) != size:
            memory = aligned((size,), np.uint8)
        # Through a memoryview, so that every view of the block keeps `block` itself alive.
        block = np.frombuffer(memory.data, dtype)
        weakref.finalize(block, _release, weakref.ref(self), memory)
        return block.reshape(shape)


def _release(owner: weakref.ref[BlockPool], memory: NDArray[np.uint8]) -> None:
    if (block_pool := owner()) is not None:
        block_pool._spare.append(memory)
