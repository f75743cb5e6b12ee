"""Shared libraries in the place of cuBLAS, cuRAND, cuSOLVER and cuSPARSE, under CuPy's bindings.

A routine is a Python function with the C function's parameters; see `stubs.reader` for their types.
It returns nothing, and raises `StatusError` where the real one returns an error.
Calling another name is a fault.
"""

import functools
import importlib
import importlib.util
import itertools
import re
import traceback
from pathlib import Path

import numpy as np

from ..common.products import INVALID_VALUE, StatusError, by_columns, host_array
from . import device, faults, stubs
from .device import current
from .faults import DeviceFault, NotEmulatedError

TYPES = {"S": np.float32, "D": np.float64, "C": np.complex64, "Z": np.complex128}
_VERSIONS = {"cublas": 13, "curand": 10, "cusolver": 12, "cusparse": 12}  # those of CUDA 13
_INTERNAL_ERROR = 7

_routines = {}
_numbers = itertools.count(16)
objects = {}  # handles and descriptors, by the number that CuPy holds


def routine(*names, types=None):
    """Register a routine. With `types`, "{}" in a name is a letter, and the dtype comes first."""

    def add(function):
        read = stubs.reader(function, skip=bool(types))
        for name, letter in itertools.product(names, types or [None]):
            bound = functools.partial(function, TYPES[letter]) if types else function
            assert name.format(letter) not in _routines
            _routines[name.format(letter)] = bound, read
        return function

    return add


def give(address, value, dtype=np.int64):
    """Write a result to the host."""
    host_array(address, 1, dtype)[0] = value


def create(address, thing):
    objects[number := next(_numbers)] = thing
    give(address, number)


def matrix(address, rows, columns, ld, dtype):
    if ld < max(rows, 1):
        raise StatusError(INVALID_VALUE)
    return by_columns(device.array, address, rows, columns, ld, dtype)


class Handle:
    pointer_mode = 0  # scalars are on the host

    def __init__(self):
        self.device = current.device


@routine("cublasCreate_v2", "cusolverDnCreate", "cusparseCreate")
def _create_handle(address):
    create(address, Handle())


@routine("cublasSetStream_v2", "cusolverDnSetStream", "cusparseSetStream")
def _set_stream(handle, stream):
    """CuPy calls this before each routine."""
    if objects[handle].device != current.device:
        raise DeviceFault("a library's handle is used on another device than its own")


@routine("cublasDestroy_v2", "cusolverDnDestroy", "cusparseDestroy")
def destroy(handle):
    del objects[handle]


@routine("cuDriverGetVersion")
def _driver_version(version):
    """This is all that nvmath asks of the driver itself."""
    give(version, 13000, np.int32)


def _call(name, words):
    status, current.info = (0, 0) if "GetError" in name else device.planted(name)
    try:
        if name not in _routines:
            raise NotEmulatedError(f"the routine {name}")
        function, read = _routines[name]
        if not status:
            with np.errstate(all="ignore"):
                status = function(*read(words)) or 0
    except StatusError as error:
        return error.status
    except (Exception, DeviceFault) as error:
        is_fault = isinstance(error, DeviceFault)
        faults.pending.append(
            error if is_fault else DeviceFault(f"{name}: {traceback.format_exc()}")
        )
        return _INTERNAL_ERROR
    return status


def _images(name):
    """Yield the compiled modules that call a library: CuPy's, and from CuPy 14.3 on nvmath's."""
    yield Path(importlib.util.find_spec(f"cupy_backends.cuda.libs.{name}").origin)
    if nvmath := importlib.util.find_spec("nvmath"):
        yield from Path(nvmath.origin).parent.glob(f"bindings/**/_internal/{name}*.so")


def install():
    """Load a library under each name that CuPy looks for, with all the routines it may ask for."""
    for name, version in _VERSIONS.items():
        importlib.import_module(f".{name}", __package__)
        text = "".join(path.read_bytes().decode("latin-1") for path in _images(name))
        symbols = set(re.findall(rf"(?<=\0){name}[A-Z]\w+(?=\0)", text))
        symbols |= {symbol for symbol in _routines if symbol.startswith(name)}
        listed = [(symbol, symbol, False, -1) for symbol in sorted(symbols)]
        stubs.library(f"lib{name}.so.{version}", listed, _call)
    stubs.library(f"libcublasLt.so.{_VERSIONS['cublas']}", [], _call)  # loaded with cuBLAS
    stubs.library("libcuda.so.1", [("cuDriverGetVersion", "cuDriverGetVersion", False, -1)], _call)
