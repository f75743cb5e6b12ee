"""Warnings that point at the caller's own line, and stand clear of a progress bar."""

from __future__ import annotations

import contextlib
import sys
import warnings
from typing import Any

open_bars: dict[int, Any] = {}  # tqdm's, by the id of their owners


class LongRunWarning(UserWarning):
    """A run will take minutes. It is no ConvergenceWarning, which programs turn into an error."""


def clear_of_bars() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which progress bars are wiped off the terminal and stay so."""
    for bar in list(open_bars.values()):
        return bar.external_write_mode(file=sys.stderr)
    return contextlib.nullcontext()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mubtrace_gpu."):
        frame, level = frame.f_back, level + 1
    with clear_of_bars():
        warnings.warn(message, category, stacklevel=level)
