"""A value that is an array, as a table for the terminal or as CSV."""

from __future__ import annotations

import contextlib
import csv
import os
import re
import sys
from typing import Any, NamedTuple

from .._estimate import Estimate
from .output import account, certainty
from .reading import is_among

_ENDS = "source", "target"


class Table(NamedTuple):
    """A row has a label or a point, the value, and the ends of its interval."""

    exact: str | None = None  # the name of a value that is always exact, and so has no interval
    needs: tuple[str, ...] = ()  # without one of these options, the value is one number

    @property
    def needed_flags(self) -> str:
        return " or ".join(f"--{name}" for name in self.needs)

    def columns(self, e: Estimate) -> dict[str, list[Any]]:
        axis, labels = e._axis(), getattr(e, "labels", None)
        found = {axis.name: axis.points} if labels is None else {"label": labels}
        if labels is not None and labels.ndim == 2:  # they are pairs of nodes
            found = dict(zip(_ENDS, labels.T, strict=True))
        found[self.exact or axis.quantity] = e.value
        if not self.exact:
            found["low"], found["high"] = e.interval
        return {name: column.tolist() for name, column in found.items()}


def heading(title: str, e: Estimate) -> str:
    return f"{title} ({certainty(e)}): {account(e)}"


def table_text(title: str, table: Table, e: Estimate) -> str:
    """Return tab-separated rows, under comment lines, as numpy.loadtxt and gnuplot read them."""
    columns = table.columns(e)
    cells = (
        map(_quoted if name in ("label", *_ENDS) else "{:.12g}".format, column)
        for name, column in columns.items()
    )
    lines = [f"# {heading(title, e)}", "# " + "\t".join(columns)]
    return "\n".join([*lines, *map("\t".join, zip(*cells, strict=True))])


def _quoted(label: Any) -> str:
    """Return a label as text, in quotes if it would else break the row or pass for a comment."""
    text = str(label)
    return '"' + text.replace('"', '""') + '"' if re.search(r'^#|["\t\r\n]', text) else text


def check_csv_file(path: str, inputs: list[str], *, with_json: bool) -> None:
    if path == "-":
        if with_json:
            raise ValueError("--json takes standard output, so --csv needs a file's name")
    elif not path or os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"--csv needs a file's name in a folder that exists, got {path!r}")
    elif is_among(path, inputs):
        raise ValueError(f"--csv would overwrite the input, {path}")


def write_csv(path: str, table: Table, e: Estimate) -> None:
    """Write the table as CSV, with a header and every digit. A file is in UTF-8."""
    columns = table.columns(e)
    with contextlib.ExitStack() as stack:
        file: Any = sys.stdout
        if path != "-":
            file = stack.enter_context(open(path, "w", encoding="utf-8", newline=""))
        elif hasattr(file, "reconfigure"):
            file.reconfigure(encoding="utf-8")  # a label must not become a question mark
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
