"""Calls in processes of their own, and their peak memory, which only Linux reports."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from timing import once


class Usage(NamedTuple):
    seconds: float
    added_bytes: int  # of resident memory, at the peak


def new_process(**variables: str) -> ProcessPoolExecutor:
    """Return a pool of one new process, whose libraries load under these environment variables."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with mock.patch.dict(os.environ, variables):
        pool.submit(int).result()  # which starts it
    return pool


def in_new_process(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with new_process() as pool:
        return pool.submit(function, *arguments, **options).result()


def peak_bytes() -> int:
    """Return this process's peak resident size. That of getrusage would include its parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measured(call: Callable[[], Any]) -> tuple[Usage, Any]:
    """Return what one call takes, and its result."""
    ctypes.CDLL(None).malloc_trim(0)  # so that the call cannot hide in memory that was freed
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = peak_bytes()
    taken, result = once(call)
    return Usage(taken, peak_bytes() - before), result


def _first_call(function: Callable[..., Any], small: Any, A: Any, **options: Any) -> Usage:
    function(small, seed=0, **options)
    A = A.copy()  # into memory that NumPy allocates, as a caller's matrix would be
    return measured(lambda: function(A, seed=0, **options))[0]


def first_call(function: Callable[..., Any], small: Any, A: Any, **options: Any) -> Usage:
    """Return what a call on A takes in a new process, where one on `small` has loaded the code."""
    return in_new_process(_first_call, function, small, A, **options)


def size_of(A: Any) -> int:
    """Return the bytes of a CSR matrix."""
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
