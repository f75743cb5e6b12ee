"""What the command prints."""

from __future__ import annotations

import json
import sys
from typing import Any

from .._estimate import Estimate
from .._plurals import counted
from .._warn import clear_of_bars


def note(message: str) -> None:
    with clear_of_bars():
        print("mubtrace:", *message.splitlines(), file=sys.stderr)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def describe(title: str, estimate: Estimate) -> str:
    """Return a number with its interval, and how it was obtained."""
    e = estimate
    low, high = (_number(bound, e) for bound in e.interval)
    return (
        f"{title}: {_number(e.value, e)}\ninterval: {low} to {high} ({certainty(e)})\n{account(e)}"
    )


def certainty(e: Estimate) -> str:
    return "exact" if e.method == "exact" else f"{100 * e.confidence:g}% confidence"


def account(e: Estimate) -> str:
    seed = f"seed {e.seed}, " if e.samples else ""
    return (
        f"method {e.method}, {counted(e.samples, e._drawn())}, {counted(e.matvecs, 'product')}, "
        f"{seed}backend {e.backend}{'' if e.converged else ', NOT CONVERGED'}"
    )


def _number(number: Any, estimate: Estimate) -> str:
    return f"{number:,}" if isinstance(number, int) else f"{number:,.{estimate._digits()}g}"
