"""Giving back to CUDA the memory that a call leaves cached in CuPy's pool.

PyTorch and JAX cannot reclaim that memory, and a batch of probes may have taken most of the GPU.

CuPy can only drop all of the unused blocks of one device and stream. So that is done only where the
cache has grown, and the caller's own cache stays if it was enough. It is safe beside other threads
and queued work: blocks that are in use are left alone, and cudaFree waits for the device.
"""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable
from typing import TypeVar

from .interface import Array

Result = TypeVar("Result")


class _OriginError(Exception):
    """Its message is the traceback of the error that has it as a cause."""


class _Call:
    def __init__(self) -> None:
        self.cached: dict[int, int] = {}  # by device, the bytes cached when the call first used it
        self.alone = True  # otherwise those may be another call's, and be dropped meanwhile


_running: list[_Call] = []
_thread = threading.local()


def is_giving_back() -> bool:
    """Return whether this thread is within `giving_back`."""
    return hasattr(_thread, "call")


def note_use(array: Array = None) -> None:
    """Note that work begins on this CuPy array's device, or else on the current one."""
    if is_giving_back():
        cupy = sys.modules["cupy"]
        device = cupy.cuda.runtime.getDevice() if array is None else array.device.id
        if device not in _thread.call.cached:
            with cupy.cuda.Device(device):
                _thread.call.cached[device] = cupy.get_default_memory_pool().free_bytes()


def giving_back(wanted: bool, work: Callable[[], Result]) -> Result:
    """Return work(). If `wanted`, give back what it pooled on the devices that it noted."""
    if not wanted or is_giving_back():
        return work()
    _thread.call = call = _Call()
    _running.append(call)
    if len(running := _running.copy()) > 1:
        for each in running:
            each.alone = False
    try:
        return work()
    except BaseException as error:
        if not call.cached:
            raise
        # A traceback's frames hold the arrays, and a notebook keeps the last one. Its text stays.
        origin = _OriginError("\n" + "".join(traceback.format_exception(error)).rstrip())
        error.__context__ = None
        raise error.with_traceback(None) from origin
    finally:
        del _thread.call
        try:
            _give_back(call)
        finally:
            _running.remove(call)


def _give_back(call: _Call) -> None:
    for device, before in call.cached.items():
        cupy = sys.modules["cupy"]
        with cupy.cuda.Device(device):
            pool = cupy.get_default_memory_pool()
            if pool.free_bytes() > (before if call.alone else 0):
                pool.free_all_blocks(cupy.cuda.get_current_stream())
