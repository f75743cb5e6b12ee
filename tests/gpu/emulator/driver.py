"""CUDA's runtime and driver, under the names of CuPy's wrappers of them.

The wheel's compiled modules reach those wrappers through the capsules in their `__pyx_capi__`,
which `install` replaces before they are imported. Work is done when it is queued, so nothing waits.
"""

import ctypes
import importlib
import itertools
import re
import sys

import numpy as np

from . import device, faults, stubs
from .device import current, memories
from .kernels import MAX_SHARED_BYTES, Function
from .memory import watcher
from .translation import Module

_API = "cupy_backends.cuda.api"
# These ask nothing of a device.
_REAL = {"check_status", "get_build_version", "runtimeGetVersion", "_getCUDAMajorVersion"}
# The number of each property in cudaDeviceAttr, and its value, which is mostly an A100's.
_PROPERTIES = {
    "major": (75, 8),
    "minor": (76, 0),
    "multiProcessorCount": (16, 108),
    "maxThreadsPerBlock": (1, 1024),
    "sharedMemPerBlock": (8, MAX_SHARED_BYTES),
    "warpSize": (10, 32),
    "memoryPoolsSupported": (115, 0),
    "pageableMemoryAccess": (88, 0),
}
_HOST_TO_DEVICE, _DEVICE_TO_HOST, _DEVICE_TO_DEVICE, _INFERRED = 1, 2, 3, 4
_INVALID_VALUE, _OUT_OF_MEMORY, _INVALID_DEVICE = 1, 2, 101

_functions = {}
_handles = {}  # modules, kernels, pinned blocks, streams and events, by the number that CuPy holds
_numbers = itertools.count(16)


def _wrapper(*names):
    def add(function):
        _functions.update(dict.fromkeys(names, function))
        return function

    return add


def _runtime():
    return sys.modules[f"{_API}.runtime"]


def _handle(value=None):
    _handles[number := next(_numbers)] = value
    return number


# Devices


@_wrapper("getDevice")
def _current_device():
    _watch_pools()
    return current.device


@_wrapper("setDevice")
def _set_device(number: int):
    if not 0 <= number < len(memories):
        raise _runtime().CUDARuntimeError(_INVALID_DEVICE)
    current.device = number


@_wrapper("getDeviceCount")
def _device_count():
    return len(memories)


@_wrapper("driverGetVersion")
def _driver_version():
    return _runtime().runtimeGetVersion()


@_wrapper("getDeviceProperties")
def _properties(number: int):
    values = {name: value for name, (_, value) in _PROPERTIES.items()}
    return {"name": b"emulated device", "totalGlobalMem": memories[number].capacity, **values}


@_wrapper("deviceGetAttribute")
def _attribute(attribute: int, number: int):
    values = dict(_PROPERTIES.values())
    if attribute not in values:  # CuPy lists the attributes by trying each
        raise _runtime().CUDARuntimeError(_INVALID_VALUE)
    return values[attribute]


@_wrapper("deviceCanAccessPeer", "streamIsCapturing", "streamQuery", "eventQuery")
def _zero(*_):
    return 0


# Memory


def _watch_pools():
    """CuPy's hooks belong to a thread, which enters ours when it first asks for its device."""
    if not current.is_watched and hasattr(sys.modules.get("cupy.cuda"), "MemoryHook"):
        current.is_watched = True
        watcher(memories).__enter__()


@_wrapper("malloc")
def _allocate(size):
    address = device.memory().allocate(size)
    if address is None:
        raise _runtime().CUDARuntimeError(_OUT_OF_MEMORY)
    return address


@_wrapper("free")
def _free(address):
    if address:
        next((each for each in memories if address in each), memories[0]).free(address)


@_wrapper("memGetInfo")
def _memory_info():
    memory = device.memory()
    return max(memory.capacity - memory.used, 0), memory.capacity


@_wrapper("hostAlloc")
def _allocate_pinned(size, flags: int):
    block = np.empty(size, np.uint8)
    _handles[block.ctypes.data] = block
    return block.ctypes.data


def _device_of(address):
    return next((number for number, each in enumerate(memories) if address in each), None)


@_wrapper("pointerGetMemoryType")
def _memory_type(address):
    runtime = _runtime()
    if _device_of(address) is not None:
        return runtime.memoryTypeDevice
    blocks = (each for each in _handles.copy().values() if isinstance(each, np.ndarray))
    pinned = any(0 <= address - block.ctypes.data < block.size for block in blocks)
    return runtime.memoryTypeHost if pinned else runtime.memoryTypeUnregistered


@_wrapper("pointerGetAttributes")
def _pointer_attributes(address):
    number, kind = _device_of(address), _memory_type(address)
    places = (-2, 0, address) if number is None else (number, address, 0)
    return _runtime().PointerAttributes(*places, kind)


@_wrapper("memcpy", "memcpyAsync")
def _copy(target, source, size, kind: int, *_):
    faults.raise_pending()
    places = _device_of(source), _device_of(target)
    for number, address in zip(places, (source, target), strict=True):
        if number is not None:
            memories[number].require(address, size)
    up, down = places[0] is None, places[1] is None
    actual = _HOST_TO_DEVICE if up else _DEVICE_TO_HOST if down else _DEVICE_TO_DEVICE
    if size and (kind not in (actual, _INFERRED) or (up and down)):
        raise faults.DeviceFault(f"a copy of kind {kind} from {source:#x} to {target:#x}")
    ctypes.memmove(target, source, size)


@_wrapper("memcpyPeer", "memcpyPeerAsync")
def _copy_between(target, target_device: int, source, source_device: int, size, *_):
    memories[target_device].require(target, size)
    memories[source_device].require(source, size)
    ctypes.memmove(target, source, size)


@_wrapper("memset", "memsetAsync")
def _fill(address, value: int, size, *_):
    device.memory().require(address, size)
    ctypes.memset(address, value, size)


# Streams and events


@_wrapper("streamCreate", "streamCreateWithFlags", "streamCreateWithPriority")
@_wrapper("eventCreate", "eventCreateWithFlags")
def _create(*_):
    return _handle(current.device)


@_wrapper("streamDestroy", "eventDestroy", "moduleUnload", "freeHost")
def _destroy(handle):
    del _handles[handle]


@_wrapper("deviceSynchronize", "streamSynchronize", "eventSynchronize", "streamWaitEvent")
def _wait(*_):
    faults.raise_pending()


@_wrapper("eventRecord", "_ensure_context", "_deviceEnsurePeerAccess")
def _nothing(*_):
    pass


# Kernels


@_wrapper("moduleLoadData")
def _load_module(image: object):
    return _handle((Module(image.decode()), current.device))


@_wrapper("moduleGetFunction")
def _get_function(module, name: object):
    module, number = _handles[module]
    return _handle((Function(module, name), number))


@_wrapper("launchKernel")
def _launch(
    handle, gx: int, gy: int, gz: int, bx: int, by: int, bz: int, shared: int, stream, arguments, _
):
    faults.raise_pending()
    function, number = _handles[handle]
    if {number, _handles.get(stream, number)} != {current.device}:
        raise faults.DeviceFault(f"{function.name}, or its stream, belongs to another device")
    function.launch((gx, gy, gz), (bx, by, bz), shared, stream, arguments)


def _imitation(name):
    def unknown(*_):
        raise faults.NotEmulatedError(f"the driver's call {name}")

    return _functions.get(name, unknown)


def install():
    """Replace each wrapper, for compiled callers and for Python's."""
    capsule_name, new_capsule = ctypes.pythonapi.PyCapsule_GetName, ctypes.pythonapi.PyCapsule_New
    capsule_name.argtypes, capsule_name.restype = [ctypes.py_object], ctypes.c_void_p
    new_capsule.argtypes, new_capsule.restype = [ctypes.c_void_p] * 3, ctypes.py_object
    for module in map(importlib.import_module, (f"{_API}.runtime", f"{_API}.driver")):
        capsules, listed, calls = module.__pyx_capi__, [], {}
        for name, capsule in capsules.items():
            signature = ctypes.string_at(capsule_name(capsule)).decode()
            if "(" in signature and name not in _REAL:
                result = signature.partition("(")[0].strip()
                failed = -1 if re.fullmatch("int|size_t", result) else 0
                listed.append((f"stub_{name}", name, result.endswith("*"), failed))
                calls[name] = _imitation(name), stubs.reader(_imitation(name))

        def handler(name, words, calls=calls):
            function, read = calls[name]
            return function(*read(words))

        library = stubs.library(f"{module.__name__}.so", listed, handler)
        for symbol, name, *_ in listed:
            _handles[module.__name__, name] = capsules[name]  # it owns the text of the signature
            address = ctypes.cast(getattr(library, symbol), ctypes.c_void_p)
            capsules[name] = new_capsule(address, capsule_name(capsules[name]), None)
            setattr(module, name, _imitation(name))
