"""`mubtrace selftest`: every backend against known answers, with a report fit for a bug report."""

from __future__ import annotations

import argparse
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from .._backends import NAMES, available_backends, get_backend
from .._backends.interface import Backend
from .info import environment, print_environment
from .options import add_command
from .output import print_json

FAILED = 1


def register(commands: Any) -> None:
    summary = "Check each available backend against known answers."
    details = f"The exit status is {FAILED} if a check fails. Attach the output to a bug report."
    parser = add_command(commands, "selftest", summary, details)
    only = "Check only this backend. It is an error if that is missing."
    parser.add_argument("--backend", choices=NAMES, help=only)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from .known_answers import checks_for

    names = [arguments.backend] if arguments.backend else available_backends()
    backends, found = [get_backend(name) for name in names], environment()
    if not arguments.json:
        print_environment(found)
    results = []
    for backend in backends:
        for title, check in checks_for(backend).items():
            results.append(result := _attempt(title, check, backend))
            if not arguments.json:
                verdict = "ok" if result["passed"] else "FAILED"
                line = f"{backend.name:<7}{verdict:<11}{title} ({result['seconds']:.1f} s)"
                print(line, *(result["error"] or "").splitlines(), sep="\n    ", flush=True)
    passed = sum(result["passed"] for result in results)
    if arguments.json:
        print_json(found | {"passed": passed == len(results), "checks": results})
    else:
        print(f"{passed} of {len(results)} checks passed on {', '.join(names)}")
    return 0 if passed == len(results) else FAILED


def _attempt(title: str, check: Callable[[Backend], None], backend: Backend) -> dict[str, Any]:
    started, error = time.perf_counter(), None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # how a fallback announces itself
            check(backend)
    except Exception:
        error = traceback.format_exc()
    return {
        "backend": backend.name,
        "check": title,
        "passed": error is None,
        "error": error,
        "seconds": round(time.perf_counter() - started, 3),
    }
