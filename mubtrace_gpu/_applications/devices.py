"""Which GPU a call runs on, and what happens if that one is too full for it."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._backends import host_backend
from .._operators.device import device_of, is_device_callable

Function = TypeVar("Function", bound=Callable[..., Any])
# How the runtime, the driver, and cuBLAS and its kin say it. They allocate outside CuPy's pool.
_NO_MEMORY = re.compile("cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|STATUS_ALLOC_FAILED")


def on_device_of_input(function: Function) -> Function:
    """Make the GPU that holds a public function's matrix current during the call.

    Work is cut to fit that GPU's memory. If even the smallest piece does not, "auto" starts again
    on the CPU.
    """
    first = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        A: Any = arguments[0] if arguments else keywords.get(first)
        with device_of(A) or contextlib.nullcontext():
            try:
                return function(*arguments, **keywords)
            except (MemoryError, RuntimeError) as error:
                if not _device_is_full(error):
                    raise
                cause = f"the GPU has too little free memory for this call ({error})"
            # Outside the handler, whose traceback holds the device's arrays.
            if is_device_callable(A):
                raise MemoryError(f"{cause}; free some")
            if keywords.get("backend", "auto") != "auto" or _is_stream(A):
                raise MemoryError(f"{cause}; free some, or name backend={host_backend().name!r}")
            warnings.warn(f"{cause}, so it runs on the CPU", RuntimeWarning, stacklevel=2)
            return function(*arguments, **keywords | {"backend": host_backend().name})

    return cast(Function, wrapper)


def _device_is_full(error: Exception) -> bool:
    pool = sys.modules.get("cupy.cuda.memory")
    return pool is not None and (
        isinstance(error, pool.OutOfMemoryError) or bool(_NO_MEMORY.search(str(error)))
    )


def _is_stream(A: Any) -> bool:
    """A path such as standard input, which cannot be read twice."""
    return isinstance(A, str | os.PathLike) and not os.path.isfile(A)
