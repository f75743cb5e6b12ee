"""The file of `--groups`: a group for each row, by position or by the row's label."""

from __future__ import annotations

import csv
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._plurals import counted
from .._readers.errors import library_errors
from .._readers.formats.numpy_files import NPY_MAGIC
from .._readers.storage.source import load
from .._readers.storage.text import text_stream, to_utf8


def read_groups(path: str, rows: int, labels: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the groups' names in sorted order, and each row's position among them."""
    try:
        table = _table(load(path).data)
        names = _in_order_of_rows(table, rows, labels)
    except FileNotFoundError:
        raise
    except (ValueError, csv.Error) as error:
        raise ValueError(f"--groups {path}: {error}") from error
    numbers = [_whole(name) for name in names]
    return np.unique(np.array(names if None in numbers else numbers), return_inverse=True)


def _table(data: bytes) -> list[list[str]]:
    if data.startswith(NPY_MAGIC):
        with library_errors(".npy"):
            array = np.load(io.BytesIO(data), allow_pickle=False)
        return np.atleast_1d(array).reshape(len(np.atleast_1d(array)), -1).astype(str).tolist()
    lines = [line.strip() for line in text_stream(to_utf8(data)[0])]
    lines = [line for line in lines if line and not line.startswith("#")]
    for separator in "\t,":
        if lines and separator in lines[0]:
            return [
                [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)
            ]
    cells = [line.split() for line in lines]
    # Blanks part two columns only if they do so on every line. Otherwise they are within names.
    return cells if all(len(row) == 2 for row in cells) else [[line] for line in lines]


def _in_order_of_rows(table: list[list[str]], rows: int, labels: Any) -> list[str]:
    widths = set(map(len, table))
    if widths == {2}:
        return _by_label(table, range(rows) if labels is None else labels.tolist())
    if widths - {1}:
        raise ValueError("every line must hold a group, or every line a row's label and its group")
    if len(table) != rows:
        raise ValueError(
            f"it has {counted(len(table), 'line')} and the matrix {counted(rows, 'row')}; "
            "give one group for each row, with no header"
        )
    return [name for (name,) in table]


def _by_label(table: list[list[str]], labels: Any) -> list[str]:
    """Return the group of each label.

    A line whose label is no row's, such as a header, is passed over.
    """
    groups: dict[str, str] = {}
    for label, group in table:
        if groups.setdefault(label, group) != group:
            raise ValueError(f"{label!r} is in two groups, {groups[label]!r} and {group!r}")
    for label in map(str, labels):
        if not groups.get(label):
            raise ValueError(
                f"the row {label!r} has no group; of two columns, the first holds the rows' "
                "labels, or their positions from 0 if they have none"
            )
    return [groups[str(label)] for label in labels]


def _whole(name: str) -> int | None:
    """Return the integer that a name spells, or None.

    numpy.savetxt writes 1 as 1.000000000000000000e+00.
    """
    try:
        number = float(name)
    except ValueError:
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else None
