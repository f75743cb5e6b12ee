"""The compiled extension: finding it, saying why it is missing, and its thread count."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from .reports import report


@functools.cache
def find_extension() -> tuple[ModuleType | None, str]:
    """Return the extension, or None with the reason and the remedy."""
    try:
        return importlib.import_module("mubtrace_gpu._native"), ""
    except ModuleNotFoundError:
        pass
    except ImportError as error:
        return None, f"the compiled extension does not load ({error}); reinstall the package"
    try:
        reason = importlib.import_module("mubtrace_gpu._native_skipped").REASON
    except ModuleNotFoundError:
        folder = os.path.dirname(os.path.dirname(__file__))
        return None, (
            f"{folder} holds no compiled extension, as when a source checkout shadows the "
            "installed package; run from another folder, or install with `pip install -e .`"
        )
    return None, f"{reason}; install GCC or Clang and Python's headers, then reinstall the package"


@contextlib.contextmanager
def reporting(extension: Any, job: str) -> Iterator[None]:
    """Have the parallel loops of the kernels in a block each report their share, as this job."""
    listener = functools.partial(report, job)  # which the extension only borrows
    extension.listen_to_loops(listener)
    try:
        yield
    finally:
        extension.listen_to_loops(None)


def thread_count() -> int:
    """Return MUBTRACE_NUM_THREADS, else OMP_NUM_THREADS, capped at this process's CPUs."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    own = os.environ.get("MUBTRACE_NUM_THREADS", "").strip()
    if own and not (own.isdecimal() and int(own) > 0):
        raise ValueError(f"MUBTRACE_NUM_THREADS must be a positive integer, got {own!r}")
    setting = own or os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(int(setting), cpus) if setting.isdecimal() and int(setting) > 0 else cpus
