"""The cupy backend: finding out whether it can run here, and saying why not.

Most modules here import CuPy at their top, so they are imported only by load(), or where an array
is known to be on a device. None of them has run on a GPU: tests/gpu/conftest.py says what has been
checked instead.
"""

from __future__ import annotations

import ctypes
import glob
import importlib.util
import re
import sys
from typing import Any

from ..interface import Backend, BackendUnavailableError

_INSTALL = "pip install 'mubtrace-gpu[cuda13]' (or [cuda12], for drivers before 580 or a V100)"
_DRIVER = "install or update the driver (580 or later for CUDA 13, 525 for CUDA 12)"
_LIBRARIES = ("cuSPARSE", "cuBLAS", "cuSOLVER")


def load() -> Backend:
    # Importing CuPy takes a second or more, which a machine that plainly has no GPU is spared.
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") and _surely_no_driver():
        raise BackendUnavailableError(f"CuPy is installed, but no NVIDIA driver is; {_DRIVER}")
    cupy = _import_cupy()
    _find_device(cupy)
    for library in _LIBRARIES:
        try:
            # This makes CuPy search for the library, which importing cupyx.cusolver in 14.1 does
            # not. A later CuPy that lacks the name is given the benefit of the doubt.
            getattr(cupy.cuda, library.lower(), None)
        except Exception as error:
            raise _unavailable(f"CuPy cannot load {library}", error, _INSTALL) from error
    try:
        backend = importlib.import_module(".backend", __name__).CupyBackend()
        backend.smoke_test()
    except Exception as error:
        remedy = f"if the GPU is free, NVRTC or the CUDA headers may be missing: {_INSTALL}"
        raise _unavailable("a trial kernel failed", error, remedy) from error
    return backend


def _surely_no_driver() -> bool:
    if sys.platform != "linux" or glob.glob("/dev/nvidia*") or glob.glob("/dev/dxg"):  # dxg: WSL
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return True
    return False


def _import_cupy() -> Any:
    try:
        cupy = importlib.import_module("cupy")
        version = cupy.__version__
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendUnavailableError(
                f"CuPy is not installed; with an NVIDIA GPU, {_INSTALL}"
            ) from None
        remedy = f"keep one CuPy package only, and {_INSTALL}"
        raise _unavailable("CuPy is installed but does not import", error, remedy) from error
    # Earlier versions cut 64-bit sparse indices down to 32 bits without a word.
    if [int(part) for part in re.findall(r"\d+", version)[:2]] < [14, 1]:
        raise BackendUnavailableError(f"CuPy {version} is older than 14.1; {_INSTALL}")
    return cupy


def _find_device(cupy: Any) -> None:
    if cupy.cuda.runtime.is_hip:
        raise BackendUnavailableError("this CuPy is built for ROCm; the kernels need an NVIDIA GPU")
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return
        error: Exception = RuntimeError("cudaErrorNoDevice")
    except Exception as caught:
        error = caught
    if "InsufficientDriver" in str(error):
        cause, remedy = "CuPy finds no NVIDIA driver, or one too old for it", _DRIVER
    elif "NoDevice" in str(error):
        cause, remedy = "CuPy finds no GPU", "check nvidia-smi and CUDA_VISIBLE_DEVICES"
    else:
        cause = "CUDA does not start"
        remedy = "check nvidia-smi; a forked process cannot use the GPU if its parent has"
    raise _unavailable(cause, error, remedy) from error


def _unavailable(cause: str, error: Exception, remedy: str) -> BackendUnavailableError:
    # CuPy's import errors are banners of many lines, with the original error as their cause.
    lines = [line.strip() for line in str(error.__cause__ or error).splitlines() if line.strip()]
    detail = lines[0][:160] if lines else type(error).__name__
    return BackendUnavailableError(f"{cause} ({detail}); {remedy}")
