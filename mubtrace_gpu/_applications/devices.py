"""Where a call's arrays are: which GPU it runs on, and what happens if it is too full or fails."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._backends import host_backend
from .._backends.interface import BackendUnavailableError, CusolverError
from .._backends.pool import giving_back
from .._operators.device import device_of, is_device_callable
from .._operators.frameworks import host_argument, is_from_framework, lent
from .._operators.prepared import PreparedInput, Watched
from .._warn import warn

Function = TypeVar("Function", bound=Callable[..., Any])
# How CUDA, cuBLAS and its kin, and PyTorch report that memory has run out. They allocate outside
# CuPy's pool.
_NO_MEMORY = re.compile(
    "cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|STATUS_ALLOC_FAILED|CUDA out of memory"
)
# CuPy's errors for a status other than success, whose modules cannot be imported without a library.
_LIBRARY_OF = {"CUSOLVERError": "cuSOLVER", "CUBLASError": "cuBLAS", "CuSparseError": "cuSPARSE"}


def on_device_of_input(function: Function) -> Function:
    """Make the GPU that holds a public function's matrix current during the call.

    Work is cut to fit that GPU's memory. If even the smallest piece does not, or if cuSOLVER,
    cuBLAS or cuSPARSE fails, "auto" starts again on the CPU.

    The function never sees an array of PyTorch or JAX: its first argument, and a second matrix `B`,
    are lent where the backend works, and any other comes as NumPy's. Such a call gives back the
    memory that it pooled. A prepared matrix brings its own defaults for `backend` and `dtype`.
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

    def with_fallback(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        try:
            return call(arguments, keywords)
        except (MemoryError, RuntimeError) as error:
            if not (failure := _failure(error)):
                raise
        # Outside the handler, whose traceback holds the device's arrays.
        kind, cause, remedy = failure
        A, host = arguments[0] if arguments else keywords.get(first), host_backend().name
        backend = keywords.get("backend", "auto")
        # The CPU too needs the GPU's memory, to gather a strided input or to return an array there.
        if any(map(_needs_gpu, (A, keywords.get("B")))) or backend not in ("auto", "cupy"):
            raise kind(f"{cause}; {remedy}")
        if backend != "auto" or _is_stream(A):
            raise kind(f"{cause}; {remedy}, or name backend={host!r}")
        warn(f"{cause}, so it runs on the CPU", RuntimeWarning)
        return with_fallback(arguments, keywords | {"backend": host})

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        wanted = any(map(is_from_framework, (*arguments, *keywords.values())))
        return giving_back(wanted, lambda: with_fallback(arguments, keywords))

    return cast(Function, wrapper)


def _failure(error: Exception) -> tuple[type[Exception], str, str] | None:
    """Return the error's type for the caller, its cause and a remedy, if the GPU is at fault."""
    pool = sys.modules.get("cupy.cuda.memory")
    if pool and (isinstance(error, pool.OutOfMemoryError) or _NO_MEMORY.search(str(error))):
        cause = f"the GPU has too little free memory for this call ({error})"
        return MemoryError, cause, "free some"
    own = isinstance(error, CusolverError)
    if library := "cuSOLVER" if own else _LIBRARY_OF.get(type(error).__name__):
        cause = f"NVIDIA's library {library} failed in this call ({error})"
        return BackendUnavailableError, cause, "check the GPU with `mubtrace selftest`"
    return None


def _needs_gpu(A: Any) -> bool:
    """Return whether A is an operator of CuPy's, prepared or not, which the CPU cannot apply."""
    kept = A._kept if isinstance(A, PreparedInput) else A
    return is_device_callable(kept.source if isinstance(kept, Watched) else kept)


def _is_stream(A: Any) -> bool:
    """Return whether A is a path that cannot be read twice, such as standard input."""
    return isinstance(A, str | os.PathLike) and not os.path.isfile(A)
