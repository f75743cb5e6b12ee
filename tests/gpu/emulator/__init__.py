"""An emulated device, on which the unmodified CuPy wheel runs without a GPU.

CuPy itself is real, and so is NVRTC's compiling of every kernel, ours and CuPy's, with CuPy's flags
and for compute capability 8.0. The PTX is then translated to C++, an instruction at a time. One
thread runs at a time, and each access to global memory must lie in a live array of the current
device. Kernels are compiled on first use and kept in build/gpu, so the first run takes minutes.

CUDA's driver and runtime are imitated, with two devices. So are NVIDIA's libraries, and the parts
of Thrust and CUB that the wheel holds as machine code, by NumPy and SciPy. An illegal access, and
an instruction or call that is not imitated, raise a `DeviceFault`, which ends the run with an error
even if it is caught.

It cannot show the machine code at work, which may fuse more products and sums than the PTX does,
nor the rounding, workspace and faults of the real libraries. It misses overruns of a thread's local
arrays and from one shared array into the next, threads that truly run at once, the order of work
on several streams, the builds for CUDA 12, arrays of over 2³¹ entries, and speed.

    driver.py        CUDA's runtime and driver, put in the place of CuPy's wrappers of them
    memory.py        the memory of a device, and which bytes of it belong to an array
    kernels.py       loading and launching PTX, through translation.py, instructions.py and ptx.cpp
    libraries.py     shared libraries in the place of cuBLAS, cuRAND, cuSOLVER and cuSPARSE
    cublas.py, curand.py, cusolver.py, cusparse.py, conversions.py, templates.py
                     their routines, and those of CUB and Thrust that the wheel has precompiled
    device.py        the record of launches, and planted failures
    faults.py        what an illegal access or an unknown instruction raises

Run `python tests/gpu/emulate.py SCRIPT`, or `python tests/gpu/emulate.py -m pytest ...`. Then:

    from gpu import emulator

    with emulator.recording() as record:
        mt.trace(A, power=2)
    record.launches  # a Launch for each kernel, ours and CuPy's, with its loads and busiest thread

    with emulator.failing("cusolverDnXsyevd", status=7) as called: ...  # or info=1, or a pattern
    with emulator.expected("an illegal address"): ...
    emulator.memories[0].capacity = 2**24  # it also has `used`
"""

import os
import sys

from ..common.building import CACHE
from . import faults
from .device import failing, memories, recording
from .faults import DeviceFault, expected

__all__ = ["DeviceFault", "expected", "failing", "faults", "memories", "recording"]
_installed = False


def is_installed():
    return _installed


def install():
    """Import CuPy on the emulated device. This cannot be undone."""
    global _installed
    if "cupy" in sys.modules:
        raise RuntimeError("the emulated device must be installed before CuPy is imported")
    os.environ["MUBTRACE_EMULATED"] = os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_CACHE_DIR"] = str(CACHE / "cupy")
    from . import curand, driver, libraries, templates

    for memory in memories:
        memory.reserve()
    driver.install()
    libraries.install()
    templates.install()
    curand.install_generator()
    _installed = True


def follow_parent():
    """Install the emulated device in a worker process, if its parent has it."""
    if "MUBTRACE_EMULATED" in os.environ:
        install()
