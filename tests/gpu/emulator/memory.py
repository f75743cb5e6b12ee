"""The memory of each device, and which of its bytes belong to an array now.

CuPy's pool rounds sizes up and keeps what is freed, so on a GPU most overruns go unnoticed. Here a
hook on the pool narrows each allocation to the bytes that were asked for, and fills it with NaNs.
"""

import ctypes
import mmap
import threading

import numpy as np

from .faults import DeviceFault

PAGE = 512  # the pool's chunks start at multiples of this
_ADDRESSES = 2**36
_NO_RESERVE = 0x4000


def _mapped(size):
    return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE)


class Memory:
    def __init__(self):
        self.capacity = 2**33
        self.used = 0  # by the pool or anyone else, as the driver sees it
        self._blocks = {}  # offset: size
        self._lock = threading.RLock()

    def reserve(self):
        """Set this device's addresses aside. They take memory only when they are written."""
        self._map = _mapped(_ADDRESSES)
        self.first, self.size = np.frombuffer(self._map, np.uint8).ctypes.data, _ADDRESSES
        self.live = np.frombuffer(_mapped(2 * _ADDRESSES // PAGE), np.uint16)

    def __contains__(self, address):
        return 0 <= address - self.first < self.size

    def allocate(self, size):
        """Return the address of a new block, or None if the device is full."""
        with self._lock:
            if self.used + size > self.capacity:
                return None
            offset = 0
            for start, length in sorted(self._blocks.copy().items()):
                if offset + size + mmap.PAGESIZE <= start:
                    break
                offset = start + length + -length % mmap.PAGESIZE + mmap.PAGESIZE
            self._blocks[offset] = size
            self.used += size
            self.mark(self.first + offset, size, size)
        return self.first + offset

    def free(self, address):
        with self._lock:
            size = self._blocks.pop(address - self.first, None)
            if size is None:
                raise DeviceFault(f"{address:#x} is freed, but was not allocated")
            self.used -= size
            self.mark(address, 0, size)
            self._map.madvise(mmap.MADV_DONTNEED, address - self.first, size)

    def mark(self, address, size, room):
        """Record that of `room` bytes at this address, the first `size` belong to an array."""
        pages = self.live[(address - self.first) // PAGE :][: -(-room // PAGE)]
        pages[: size // PAGE], pages[size // PAGE :] = PAGE, 0
        pages[size // PAGE :][:1] = size % PAGE

    def require(self, address, size):
        if not size:
            return
        first, last = address - self.first, address - self.first + size - 1
        if address in self:
            pages = self.live[first // PAGE : last // PAGE + 1]
            if pages[-1] > last % PAGE and (pages[:-1] == PAGE).all():
                return
        raise DeviceFault(f"an illegal address: {size} bytes at {address:#x}")


def watcher(memories):
    """Return a hook for CuPy's pools. Each thread must enter it."""
    from cupy.cuda import MemoryHook

    class Watcher(MemoryHook):
        name = "emulated device"

        # A pool's `device_id` is that of the device which was current when it was made.
        def malloc_postprocess(self, device_id, size, mem_size, mem_ptr, pmem_id):
            for memory in memories:
                if mem_ptr in memory:
                    memory.mark(mem_ptr, size, mem_size)
                    ctypes.memset(mem_ptr, 255, size)

        def free_preprocess(self, device_id, mem_size, mem_ptr, pmem_id):
            for memory in memories:
                if mem_ptr in memory:
                    memory.mark(mem_ptr, 0, mem_size)

    return Watcher()
