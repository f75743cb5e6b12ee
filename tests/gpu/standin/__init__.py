"""A strict stand-in for CuPy, on which the real cupy backend runs without a GPU.

    machine.py   devices, streams, memory, and the counts that tests assert on
    arrays.py    arrays that refuse to mix with NumPy's; the tables of functions and methods
    kernels.py   RawKernel, through cuda_shim.h and races.cpp
    linalg.py    dense factors, their solves, and eigenvalues
    cusparse.py  the internal cuSPARSE bindings
    sparse.py    cupyx.scipy.sparse

It has only what the library uses. Unlike ../emulator, it needs no CuPy and compiles little, so the
shared suite, less its large and statistical tests, runs the backend on it.

It also sees what the emulated device cannot. Each launch is checked against the types of the
kernel's signature. The unchanged sources run with their threads in either order, and in one order
are instrumented to find races and signed overflows. It counts transfers, launches and waits, and it
can run short of memory or lose a library. It refuses the reductions that
_backends/reductions.py replaces. ../test_gpu_planted_faults.py shows that these checks can fail.
"""

import contextlib
import functools
import importlib.machinery
import importlib.util
import sys

import numpy as np

from mubtrace_gpu import _backends

from . import arrays, cusparse, kernels, linalg, sparse
from . import machine as _machine
from .machine import machine

_DTYPES = "bool_ complex64 complex128 float32 float64 int8 int32 int64 uint8 uint32 uint64"
_BACKEND = "mubtrace_gpu._backends.cuda"
_SWAPPED = ("cupy", _BACKEND)  # prefixes, so cupyx and cupy_backends too


def _pick(module, names):
    return {name: getattr(module, name) for name in names.split()}


def contents():
    """The names in each module of the stand-in."""
    modules = {
        "cupy": {
            "__version__": "14.2.0",
            "RawKernel": kernels.RawKernel,
            "get_default_memory_pool": lambda: _machine.MemoryPool(),
            **_pick(arrays, "asarray asnumpy ndarray"),
            **_pick(np, f"{_DTYPES} finfo inf newaxis pi"),
        },
        "cupy.cuda": _pick(_machine, "Device Stream get_current_stream"),
        "cupy.cuda.device": {"get_cusparse_handle": cusparse._handle},
        "cupy.cuda.memory": _pick(_machine, "MemoryPool OutOfMemoryError"),
        "cupy.cuda.runtime": {
            **_pick(_machine, "CUDARuntimeError getDevice getDeviceCount getDeviceProperties"),
            **{"CUDA_R_32F": 0, "CUDA_R_64F": 1, "CUDA_C_32F": 4, "CUDA_C_64F": 5},
            "is_hip": False,
            "memGetInfo": _machine.memGetInfo,
            "driverGetVersion": lambda: 13000,
            "runtimeGetVersion": lambda: machine.version,
        },
        "cupy.linalg": _pick(linalg, "cholesky eigh eigvalsh qr"),
        "cupy_backends": {},
        "cupy_backends.cuda": {},
        "cupy_backends.cuda.libs": {},
        "cupy_backends.cuda.libs.cusparse": {
            name: value
            for name, value in vars(cusparse).items()
            if name.startswith(("CUSPARSE_", "create", "destroy", "dnMat", "spMM"))
        },
        "cupyx": _pick(linalg, "errstate"),
        "cupyx.scipy": {},
        "cupyx.scipy.linalg": _pick(linalg, "lu_factor lu_solve solve_triangular"),
        "cupyx.scipy.sparse": _pick(sparse, "coo_matrix csc_matrix csr_matrix dia_matrix issparse"),
        "cupyx.scipy.sparse.linalg": _pick(sparse, "LinearOperator"),
    }
    for path in arrays.FUNCTIONS:
        module, _, name = f"cupy.{path}".rpartition(".")
        modules[module][name] = arrays.function(path)
    return modules


@functools.cache
def _modules():
    """The stand-in's modules, joined later by those of the backend that were imported on it."""
    modules = {}
    for name, values in contents().items():
        spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
        modules[name] = importlib.util.module_from_spec(spec)
        vars(modules[name]).update(values)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, modules[name])
    return modules


def _take_out():
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith(_SWAPPED)}


@contextlib.contextmanager
def installed():
    """Make `import cupy` give the stand-in, and the cupy backend start afresh on it."""
    outer = _take_out()
    sys.modules.update(_modules())
    _backends.cuda = importlib.import_module(_BACKEND)
    importlib.import_module(f"{_BACKEND}.launch")._kernel.cache_clear()
    importlib.import_module(f"{_BACKEND}.spmm")._fallback_reasons.clear()
    machine.reset()
    _backends._load.cache_clear()
    try:
        yield machine
    finally:
        _modules().update(_take_out())
        sys.modules.update(outer)
        _backends.cuda = outer.get(_BACKEND, _backends.cuda)
        _backends._load.cache_clear()
