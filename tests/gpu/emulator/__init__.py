"""An emulated device, on which the unmodified CuPy wheel runs without a GPU.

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
