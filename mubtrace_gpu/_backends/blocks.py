"""Host memory for the native backend's blocks."""

from __future__ import annotations

import collections
import contextlib
import math
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LEAST_RECYCLED = 2**24  # malloc reuses smaller blocks by itself


def aligned(shape: tuple[int, ...], dtype: Any, new: Any = np.empty) -> NDArray[Any]:
    """A new array that starts on a pair of cache lines, which the hardware fetches together."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = new(size + 128, np.uint8)
    offset = -raw.ctypes.data % 128
    return raw[offset : offset + size].view(dtype).reshape(shape)


class Recycler:
    """Hands out the memory of the last block that died, which spares the system clearing it anew.

    That clearing is a sixth of a product's time. The spare block goes with its Recycler.
    """

    def __init__(self) -> None:
        self._spare: collections.deque[NDArray[np.uint8]] = collections.deque(maxlen=1)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        size = math.prod(shape) * dtype.itemsize
        if size < _LEAST_RECYCLED:
            return aligned(shape, dtype)
        memory = None
        with contextlib.suppress(IndexError):
            memory = self._spare.pop()
        if memory is None or len(memory) != size:
            memory = aligned((size,), np.uint8)
        # Through a memoryview, so that every view of the block keeps `block` itself alive.
        block = np.frombuffer(memory.data, dtype)
        weakref.finalize(block, _give_back, weakref.ref(self), memory)
        return block.reshape(shape)


def _give_back(owner: weakref.ref[Recycler], memory: NDArray[np.uint8]) -> None:
    if (recycler := owner()) is not None:
        recycler._spare.append(memory)
