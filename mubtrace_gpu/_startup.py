"""Ctrl-C for the command, from the package's first line on.

Python imports the whole package, and NumPy and SciPy with it, before the command's first line
runs. A KeyboardInterrupt there prints a traceback, and NumPy may turn it into an ImportError. So
if this process is the command, importing this module makes Ctrl-C end it at once. A program that
merely imports the package keeps its own handling.
"""

from __future__ import annotations

import contextlib
import os
import signal
import sys
from collections.abc import Iterator

INTERRUPTED = 130


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # as it is while Python imports the package of the module to run
        return sys.orig_argv[-len(sys.argv) :][0] in ("mubtrace_gpu", "-mmubtrace_gpu")
    return os.path.basename(program) in ("mubtrace", "mubtrace.exe")


def _leave(*_: object) -> None:
    with contextlib.suppress(OSError):
        os.write(2, b"mubtrace: interrupted\n")
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C raise KeyboardInterrupt as usual, for work that has something to tidy up."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _leave)


# A job in the background has Ctrl-C ignored, and must keep it so.
if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
