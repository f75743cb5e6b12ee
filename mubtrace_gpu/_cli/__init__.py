"""The `mubtrace` command. Results go to stdout, and all else to stderr."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from .._startup import INTERRUPTED, interruptible
from . import convert, demo, info, jobs, selftest
from .options import connected
from .output import note
from .wording import in_flags

BAD_INPUT, PIPE_CLOSED = 2, 141
_EPILOG = """\
examples:
  mubtrace demo
  mubtrace triangles graph.txt.gz
  mubtrace logdet matrix.mtx --rtol 1e-4 --json
  mubtrace convert graph.txt.gz graph.npz

methods:
  An estimate is a mean over probes: random vectors by which the matrix is
  multiplied. It comes with an interval, and by default sampling stops once that
  is within 1% of the value, or 10% for effective-resistance and
  electrical-closeness. The default, --method auto, reduces the variance, or
  gives the exact value if that is less work. --method exact never samples.

output:
  Results go to standard output, and all else to standard error. The exit status
  is 0 if there is a result, even one that says NOT CONVERGED; 1 if a check of
  selftest fails; 2 for bad input; 130 after Ctrl-C; and 141 if the reader of
  the output has closed it.

`mubtrace COMMAND --help` explains a command's own methods and options."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, add_help=False, **keywords)
        self.add_argument("-h", "--help", action="help", help="Show this help and exit.")
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-3 passes for an option

    def error(self, message: str) -> NoReturn:
        if message.endswith("required: FILE"):
            message += "; put it first, or an option such as --weight takes it for its own value"
        elif re.search("required: .*OUT$", message):
            message += "; name FILE and then OUT before any option"
        elif re.match("unrecognized arguments: [^-]", message):
            message += "; any files must stand together, with no option between them"
        self.exit(BAD_INPUT, f"mubtrace: error: {message} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mubtrace",
        description="Count triangles, and estimate traces and spectral sums with error bars.",
        epilog=_EPILOG,
    )
    version = f"mubtrace-gpu {__version__}"
    parser.add_argument("--version", action="version", version=version, help="Show the version.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (jobs, convert, demo, info, selftest):
        module.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a terminal may have no ±
    try:
        with interruptible(), warnings.catch_warnings(), contextlib.ExitStack() as stack:
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: note(
                f"warning: {in_flags(str(message))}"
            )
            stack.enter_context(connected(arguments))
            status = arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        note(f"error: {in_flags(str(error)) or 'out of memory'}")
        return BAD_INPUT
    except KeyboardInterrupt:
        note("interrupted")
        return INTERRUPTED
    return status or 0
