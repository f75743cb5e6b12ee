"""Device memory: how much is free, and moving arrays in and out."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..interface import Array


def free_bytes() -> int:
    """Return what can still be allocated on the current device, within the limit of CuPy's pool."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    limit = pool.get_limit()
    return max(min(free, limit - pool.used_bytes()), 0) if limit else free


def upload(array: Array) -> Array:
    if isinstance(array, cupy.ndarray):
        return array if array.device.id == cupy.cuda.runtime.getDevice() else array.copy()
    array = np.asarray(array)
    if array.flags.f_contiguous and not array.flags.c_contiguous:
        return upload(array.T).T
    # cupy.asarray would first copy the whole array into pinned host memory, and keep that memory.
    copy = cupy.empty(array.shape, array.dtype.newbyteorder("="))
    if array.size:
        copy.set(array.astype(copy.dtype, copy=False))
    return copy


def aligned(array: Array) -> Array:
    """Return the array at an address that is a multiple of 16. cuSPARSE has faulted on others."""
    return array.copy() if array.data.ptr % 16 else array


def packed(array: Array, dtype: Any) -> Array:
    """Return the array as a kernel reads it: on this device, in C order, and of this dtype."""
    return upload(array).astype(dtype, order="C", copy=False)
