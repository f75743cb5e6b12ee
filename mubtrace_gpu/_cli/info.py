"""`mubtrace info`: the backends, and why one is missing."""

from __future__ import annotations

import argparse
import platform
from typing import Any

import numpy
import scipy

from .. import __version__
from .._backends import NAMES, available_backends, get_backend, why_missing
from .options import add_command
from .output import print_json


def register(commands: Any) -> None:
    summary = "List the backends, and say why one is missing."
    details = "It also prints the versions of this package, Python, NumPy and SciPy."
    add_command(commands, "info", summary, details).set_defaults(run=_run)


def environment() -> dict[str, Any]:
    backends = {
        name: {
            "available": why_missing(name) is None,
            "detail": why_missing(name) or get_backend(name).describe(),
        }
        for name in NAMES
    }
    return {
        "version": __version__,
        "python": platform.python_version(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "platform": platform.platform(),
        "default_backend": available_backends()[0],
        "backends": backends,
    }


def print_environment(found: dict[str, Any]) -> None:
    heading = "mubtrace-gpu {version}, Python {python}, NumPy {numpy}, SciPy {scipy}, {platform}"
    print(heading.format(**found))
    for name, backend in found["backends"].items():
        state = "default" if name == found["default_backend"] else "available"
        print(f"{name:<7}{state if backend['available'] else 'missing':<11}{backend['detail']}")


def _run(arguments: argparse.Namespace) -> None:
    (print_json if arguments.json else print_environment)(environment())
