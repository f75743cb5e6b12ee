"""Loading NVRTC's PTX, and launching its kernels on the host."""

import ctypes
import functools
import math
import threading

from ..common.building import SCHEDULER, TESTS, build
from . import device
from .faults import DeviceFault, NotEmulatedError
from .translation import Module

_FOLDERS = "common", "emulator"
_FLAGS = ["-O1", "-shared", "-nostdlib", "-w", "-fpermissive", "-Wno-narrowing"]
_SEMANTICS = ["-ffp-contract=off", "-fno-strict-aliasing", "-fwrapv", "-fno-exceptions"]
MAX_SHARED_BYTES = 48 * 1024
_LOCK = threading.RLock()


class _Device(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_uint64)
        for name in ("first", "size", "live", "shared_bytes", "loads", "stores", "busiest")
    )


@functools.cache
def _runtime():
    sources = SCHEDULER, TESTS / "emulator" / "ptx.cpp"
    flags = ["-O2", "-shared", "-Wl,-Bsymbolic", "-frounding-math"]
    path = build("".join(each.read_text() for each in sources), ".so", flags, folders=_FOLDERS)
    library = ctypes.CDLL(str(path))
    library.run_grid.restype = ctypes.c_char_p
    return path, library, _Device.in_dll(library, "device")


class Function:
    def __init__(self, module: Module, name):
        if name not in module.functions:
            raise DeviceFault(f"the module has no kernel {name}")
        self.name = name
        code, self.shared_bytes = module.kernel(name)
        linked = [_runtime()[0], "-lgcc", "-lm"]
        try:
            path = build(code, ".so", [*_FLAGS, *_SEMANTICS], linked, _FOLDERS)
        except RuntimeError as error:  # such as a special register that has no definition
            raise NotEmulatedError(f"something in {name} ({str(error)[:2000]})") from None
        self._run = ctypes.CDLL(str(path)).run

    def launch(self, grid, block, shared_bytes, stream, arguments):
        _, library, state = _runtime()
        shared_bytes += self.shared_bytes
        fits = grid[0] < 2**31 and max(grid[1:]) < 2**16 and math.prod(block) <= 1024
        if min(*grid, *block) < 1 or not fits or block[2] > 64 or shared_bytes > MAX_SHARED_BYTES:
            raise DeviceFault(f"an invalid launch of {self.name}: grid {grid}, block {block}")
        memory = device.memory()
        shape = (ctypes.c_uint * 6)(*grid, *block)
        with _LOCK:
            state.__init__(
                memory.first, memory.size, memory.live.ctypes.data, shared_bytes, 0, 0, 0
            )
            fault = library.run_grid(self._run, ctypes.c_void_p(arguments), shape, False, False)
            counts = state.loads, state.stores, state.busiest
        if fault:
            raise DeviceFault(f"{self.name}: {fault.decode()}")
        device.note_launch(self.name, math.prod(grid), math.prod(grid + block), *counts, stream)
