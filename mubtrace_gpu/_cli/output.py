"""What the command prints."""

from __future__ import annotations

import json
import re
import sys
from typing import Any

import numpy as np

from .._estimate import Estimate


def note(message: str) -> None:
    print("mubtrace:", *message.splitlines(), file=sys.stderr)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def describe(title: str, estimate: Estimate) -> str:
    """A number with its interval, and how it was obtained."""
    e = estimate
    if np.ndim(e.value):
        return _table(title, e)
    low, high = (_number(bound, e) for bound in e.interval)
    how = "exact" if e.method == "exact" else f"{100 * e.confidence:g}% confidence"
    return f"{title}: {_number(e.value, e)}\ninterval: {low} to {high} ({how})\n{account(e)}"


def _table(title: str, e: Estimate) -> str:
    """Tab-separated rows, under comment lines, as numpy.loadtxt and gnuplot read them."""
    axis = e._axis()
    how = "exact" if e.method == "exact" else f"{100 * e.confidence:g}% confidence"
    labels = getattr(e, "labels", None)
    name = axis.name if labels is None else "label"
    points = [f"{x:.12g}" for x in axis.points.tolist()] if labels is None else map(_cell, labels)
    lines = [f"# {title} ({how}): {account(e)}", f"# {name}\t{axis.quantity}\tlow\thigh"]
    rows = zip(points, *(column.tolist() for column in (e.value, *e.interval)), strict=True)
    return "\n".join(lines + ["\t".join([x, *(f"{y:.12g}" for y in row)]) for x, *row in rows])


def _cell(label: Any) -> str:
    """Quoted, if it would else break the row or pass for a comment."""
    text = str(label)
    return '"' + text.replace('"', '""') + '"' if re.search(r'^#|["\t\r\n]', text) else text


def account(e: Estimate) -> str:
    seed = f"seed {e.seed}, " if e.samples else ""
    return (
        f"method {e.method}, {e.samples:,} probes, {e.matvecs:,} products, {seed}"
        f"backend {e.backend}{'' if e.converged else ', NOT CONVERGED'}"
    )


def _number(number: Any, estimate: Estimate) -> str:
    return f"{number:,}" if isinstance(number, int) else f"{number:,.{estimate._digits()}g}"
