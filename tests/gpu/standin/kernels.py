"""RawKernel: checks what CuPy does not, then runs the source on the host through the shim."""

import ctypes
import functools
import math
import re
from pathlib import Path

import numpy as np

from ..common.building import SCHEDULER, build
from .arrays import ndarray, unwrap
from .machine import machine

_RUNTIME = SCHEDULER, Path(__file__).with_name("races.cpp")
_WATCHED = "-fsanitize=thread,signed-integer-overflow,shift,bounds"


def kernel_names(code):
    return re.findall(r'extern "C" __global__ void (\w+)', code)


def _build(text, suffix, flags, objects=()):
    return build(text, suffix, flags, objects, folders=("common", "standin"))


def on_host(code):
    exports = "".join(f"SHIM_EXPORT({name})\n" for name in kernel_names(code))
    return f'#include "cuda_shim.h"\n{code}\n{exports}'


@functools.cache
def _library(code, watched):
    """`watched` kernels tell races.cpp of every access, and of undefined arithmetic."""
    flags = ["-O1", "-c", "-Wall", "-Werror", "-Wno-unknown-pragmas"]
    objects = [
        _build(on_host(code), ".o", flags + [_WATCHED] * watched),
        *(_build(path.read_text(), ".o", ["-O2", "-c"]) for path in _RUNTIME),
    ]
    # PyDLL keeps the GIL, and so the scheduler to one launch at a time.
    library = ctypes.PyDLL(str(_build("", ".so", ["-shared", "-Wl,-Bsymbolic"], objects)))
    library.run_grid.restype = ctypes.c_char_p
    return library


class RawKernel:
    def __init__(self, code, name):
        self.code, self.name = code, name

    @functools.cached_property
    def _parameters(self):
        text = ctypes.create_string_buffer(1024)
        getattr(_library(self.code, machine.finds_races), f"signature_{self.name}")(text)
        return text.value.decode().split()

    def __call__(self, grid, block, args):
        if not all(isinstance(part, tuple) for part in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
        fits = grid[0] < 2**31 and max(grid[1:]) < 2**16 and math.prod(block) <= 1024
        if min(*grid, *block) < 1 or not fits:
            raise ValueError(f"invalid launch of {self.name}: grid {grid}, block {block}")
        if len(args) != len(self._parameters):
            raise TypeError(f"{self.name} takes {len(self._parameters)} arguments, got {len(args)}")
        slots = [self._slot(i, argument) for i, argument in enumerate(args)]
        machine.record(self.name)
        library = _library(self.code, machine.finds_races)
        for parameter, argument in zip(self._parameters, args, strict=True):
            if machine.finds_races and isinstance(argument, ndarray):
                span = ctypes.c_void_p(argument.data.ptr), ctypes.c_size_t(argument.nbytes)
                library.watch(*span, parameter[0] == ">")
        fault = library.run_grid(
            getattr(library, f"call_{self.name}"),
            (ctypes.c_void_p * len(slots))(*(slot.ctypes.data for slot in slots)),
            (ctypes.c_uint * 6)(*grid, *block),
            machine.backwards,
            True,
        )
        library.forget()
        if fault:
            raise AssertionError(f"{self.name}: {fault.decode()}")

    def _slot(self, position, argument):
        parameter, where = self._parameters[position], f"argument {position} of {self.name}"
        dtype = np.dtype(parameter.lstrip("<>"))
        if parameter[0] not in "<>":
            if not isinstance(argument, np.generic) or argument.dtype != dtype:
                raise TypeError(f"{where} must be a NumPy {dtype}, got {argument!r}")
            return np.array(argument)
        if argument is None:
            return np.array(0, np.uintp)
        if not isinstance(argument, ndarray) or argument.dtype != dtype:
            raise TypeError(f"{where} must be a device array of {dtype}, got {argument!r}")
        values = unwrap(argument)
        if not values.flags.c_contiguous:
            raise ValueError(f"{where} is not contiguous, and the kernel ignores strides")
        if parameter[0] == ">" and not values.flags.writeable:
            raise ValueError(f"{where} belongs to the caller, and the kernel may write it")
        return np.array(argument.data.ptr, np.uintp)
