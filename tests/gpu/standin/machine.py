"""The imaginary machine: its devices, streams and memory, and a tally of what is done on it."""

import collections
import copy
import threading
import weakref

import numpy as np
from numpy.lib.array_utils import byte_bounds


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class Current(threading.local):
    """As in CuPy, each thread has a current stream on each device."""

    device = 0

    def __init__(self):
        self.streams = collections.defaultdict(int)

    @property
    def stream(self):
        return self.streams[self.device]


class Machine:
    def reset(self):
        self.devices = 2
        self.capacity = 2**30  # bytes on each device
        self.pool_limit = 0
        self.phantom_bytes = 0  # reported as free but not there, as when another process moves in
        self.used = collections.Counter()
        self.cached = collections.Counter()  # freed, but still held by the pool
        self.peak = 0
        self.finds_races = False
        self.version = 13000  # of CUDA
        # By the name of CuPy's function: the exception that it raises, or the `info` that it sets.
        self.planted = {}
        self.backwards = False  # the order in which threads and blocks run
        self.current = Current()
        self.clear_counts()

    def clear_counts(self):
        # launches, syncs, uploads, uploaded_bytes, downloaded_bytes, and cuSPARSE's calls by name
        self.counts = collections.Counter()
        self.launches = []  # (name, device, stream), for kernels and for spMM

    def raise_if_planted(self, name):
        if isinstance(error := self.planted.get(name), Exception):
            raise copy.copy(error)

    def record(self, name):
        self.counts["launches"] += 1
        self.launches.append((name, self.current.device, self.current.stream))


machine = Machine()
machine.reset()
_allocations = {}  # id of the owning NumPy array: (first byte, end, device)


def owner_of(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def claim(array):
    """Charge this array's memory to the current device, if it is new; return its device."""
    owner = owner_of(array)
    if id(owner) not in _allocations:
        device, used, cached = machine.current.device, machine.used, machine.cached
        if used[device] + owner.nbytes > (machine.pool_limit or machine.capacity):
            raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes:,} bytes")
        used[device] += owner.nbytes
        cached[device] = max(cached[device] - owner.nbytes, 0)
        machine.peak = max(machine.peak, used[device])
        _allocations[id(owner)] = (*byte_bounds(owner), device)
        weakref.finalize(owner, _release, id(owner), used, cached, device, owner.nbytes)
    return _allocations[id(owner)][2]


def _release(key, used, cached, device, size):
    used[device] -= size
    cached[device] += size
    del _allocations[key]


def require_live(address, size):
    """What a library that is handed a bare pointer takes on trust."""
    assert address % 16 == 0, "cuSPARSE has faulted on views at such an address"
    device = machine.current.device
    for first, end, where in _allocations.copy().values():
        if first <= address and address + size <= end and where == device:
            return
    raise AssertionError(f"{size} bytes at {address:#x} are no live memory of device {device}")


class Device:
    def __init__(self, device=None):
        self.id = machine.current.device if device is None else device

    def __enter__(self):
        self._outer, machine.current.device = machine.current.device, self.id
        return self

    def __exit__(self, *error):
        machine.current.device = self._outer

    def synchronize(self):
        machine.counts["syncs"] += 1


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.ptr = 0 if null else id(self)
        self._device = machine.current.device

    def __enter__(self):
        streams = machine.current.streams
        self._outer, streams[self._device] = streams[self._device], self.ptr
        return self

    def __exit__(self, *error):
        machine.current.streams[self._device] = self._outer

    def synchronize(self):
        machine.counts["syncs"] += 1


def get_current_stream():
    stream = Stream()
    stream.ptr = machine.current.stream
    return stream


class MemoryPool:
    def free_bytes(self):
        device = machine.current.device
        return max(min(machine.cached[device], machine.capacity - machine.used[device]), 0)

    def free_all_blocks(self, stream=None):
        machine.cached[machine.current.device] = 0

    def used_bytes(self):
        return machine.used[machine.current.device]

    def get_limit(self):
        return machine.pool_limit


def memGetInfo():
    free = machine.capacity - machine.used[machine.current.device] + machine.phantom_bytes
    return free - MemoryPool().free_bytes(), machine.capacity


def getDeviceCount():
    if not machine.devices:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return machine.devices


def getDevice():
    return machine.current.device


def getDeviceProperties(device):
    return {"name": b"stand-in", "major": 8, "minor": 0, "totalGlobalMem": machine.capacity}
