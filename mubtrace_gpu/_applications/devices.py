"""Where a call's arrays are: which GPU it runs on, and what happens if that one is too full."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._backends import host_backend
from .._operators.device import device_of, is_device_callable
from .._operators.frameworks import host_argument, lent
from .._operators.prepared import PreparedInput
from .._warn import warn

Function = TypeVar("Function", bound=Callable[..., Any])
# How CUDA, cuBLAS and its kin, and PyTorch report that memory has run out. They allocate outside
# CuPy's pool.
_NO_MEMORY = re.compile(
    "cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|STATUS_ALLOC_FAILED|CUDA out of memory"
)


def on_device_of_input(function: Function) -> Function:
    """Make the GPU that holds a public function's matrix current during the call.

    Work is cut to fit that GPU's memory. If even the smallest piece does not, "auto" starts again
    on the CPU. The function never sees an array of PyTorch or JAX: its first argument, and a second
    matrix `B`, are lent where the backend works, and any other comes as NumPy's. A prepared
    matrix brings its own defaults for `backend` and `dtype`.
    """
    first = function.__code__.co_varnames[0]

    def call(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if isinstance(A := arguments[0] if arguments else keywords.get(first), PreparedInput):
            keywords = A._with_defaults(keywords)
        with contextlib.ExitStack() as stack:

            def plain(name: int | str, value: Any) -> Any:
                if name not in (0, first, "B"):
                    return host_argument(value)
                return stack.enter_context(lent(value, keywords.get("backend", "auto")))

            given = [plain(*each) for each in enumerate(arguments)]
            named = {name: plain(name, value) for name, value in keywords.items()}
            with device_of(given[0] if given else named.get(first)) or contextlib.nullcontext():
                return function(*given, **named)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        try:
            return call(arguments, keywords)
        except (MemoryError, RuntimeError) as error:
            if not _device_is_full(error):
                raise
            cause = f"the GPU has too little free memory for this call ({error})"
        # Outside the handler, whose traceback holds the device's arrays.
        A = arguments[0] if arguments else keywords.get(first)
        if is_device_callable(A):
            raise MemoryError(f"{cause}; free some")
        if keywords.get("backend", "auto") != "auto" or _is_stream(A):
            raise MemoryError(f"{cause}; free some, or name backend={host_backend().name!r}")
        warn(f"{cause}, so it runs on the CPU", RuntimeWarning)
        return call(arguments, keywords | {"backend": host_backend().name})

    return cast(Function, wrapper)


def _device_is_full(error: Exception) -> bool:
    pool = sys.modules.get("cupy.cuda.memory")
    return pool is not None and (
        isinstance(error, pool.OutOfMemoryError) or bool(_NO_MEMORY.search(str(error)))
    )


def _is_stream(A: Any) -> bool:
    """Return whether A is a path that cannot be read twice, such as standard input."""
    return isinstance(A, str | os.PathLike) and not os.path.isfile(A)
