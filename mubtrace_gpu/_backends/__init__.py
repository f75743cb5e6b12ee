"""Finding and choosing backends.

interface.py, entries.py, factor.py and graphs.py declare what a backend provides. There are three:

    "numpy"   reference/  NumPy and SciPy alone, and the truth that the other two are tested against
    "native"  native/     kernels/cpu, built at install time
    "cupy"    cuda/       kernels/cuda, compiled on first use by NVRTC, and NVIDIA's libraries

Both sets of kernels include kernels/shared, so the arithmetic of phases and draws that is meant for
a GPU is exercised at full size on the CPU.
"""

from __future__ import annotations

import functools
import importlib
import os

from .interface import Array, Backend, BackendUnavailableError, HostBackend
from .places import is_device_array
from .pool import note_use

# Best first. Each module has load(), which returns its backend or raises BackendUnavailableError.
_MODULES = {"cupy": ".cuda", "native": ".native", "numpy": ".reference"}
NAMES = tuple(_MODULES)
# Stored entries. A CPU is done with fewer in about the time of a GPU call's launches and waits.
_MIN_FOR_GPU = 2**18


@functools.cache
def _load(name: str) -> Backend | str:
    try:
        return importlib.import_module(_MODULES[name], __name__).load()
    except BackendUnavailableError as error:
        return str(error)


if hasattr(os, "register_at_fork"):  # CUDA does not survive a fork, so a child must ask again
    os.register_at_fork(after_in_child=_load.cache_clear)


def why_missing(name: str) -> str | None:
    """Return the reason and the remedy if this backend cannot run here, or else None."""
    loaded = _load(name)
    return loaded if isinstance(loaded, str) else None


def available_backends() -> list[str]:
    """Return the names of the backends that work on this machine, best first."""
    return [name for name in NAMES if why_missing(name) is None]


def get_backend(name: str) -> Backend:
    if name != "auto" and name not in NAMES:
        raise ValueError(f"backend must be one of {('auto', *NAMES)}, got {name!r}")
    loaded = _load(available_backends()[0] if name == "auto" else name)
    if isinstance(loaded, str):
        raise BackendUnavailableError(f"backend {name!r} is not available: {loaded}")
    if not isinstance(loaded, HostBackend):
        note_use()
    return loaded


def backend_for(name: str, entries: int) -> Backend:
    """Return the backend for a host matrix. Under "auto", a small one does not even load CuPy."""
    return host_backend() if name == "auto" and entries < _MIN_FOR_GPU else get_backend(name)


def host_backend(chosen: Backend | None = None) -> HostBackend:
    """Return the chosen backend if it runs on the CPU, or else the best one that does."""
    candidates = (chosen, *(_load(name) for name in NAMES if name != "cupy"))
    return next(backend for backend in candidates if isinstance(backend, HostBackend))


def holder(array: Array, chosen: Backend | None = None) -> Backend:
    """Return the backend that works on this array where it is."""
    return get_backend("cupy") if is_device_array(array) else host_backend(chosen)
