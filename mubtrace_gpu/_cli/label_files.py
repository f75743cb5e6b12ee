"""The small files that name rows or nodes: those of `--groups` and `--pairs`."""

from __future__ import annotations

import contextlib
import csv
import io
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._plurals import counted
from .._readers.errors import library_errors
from .._readers.formats.numpy_files import NPY_MAGIC
from .._readers.labels import as_it_looks
from .._readers.storage.source import load
from .._readers.storage.text import text_stream, to_utf8


@contextlib.contextmanager
def _naming(flag: str, path: str) -> Iterator[None]:
    """Begin the message of any fault in a file with its flag and its path."""
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{flag} {path}: {error}") from error


def _finder(labels: Iterable[Any]) -> Callable[[str], Any]:
    """Return a function that gives the label that a name stands for, or None.

    A name may be spelt as in an edge list, where 7, 007 and 7.0 are one node.
    """
    known = {str(label): label for label in labels}

    def find(name: str) -> Any:
        for spelling in name, as_it_looks(name), _whole(name):
            if spelling is not None and str(spelling) in known:
                return known[str(spelling)]
        return None

    return find


def read_pairs(path: str, labels: Any) -> tuple[list[list[Any]], str]:
    """Return the labels of each line's two nodes, and a remark if the first line is a header."""
    node, remark = _finder(labels.tolist()), ""
    with _naming("--pairs", path):
        table = _table(load(path).data)
        if any(len(row) != 2 for row in table):
            raise ValueError("every line must hold the labels of two nodes")
        if len(table) > 1 and all(node(name) is None is _whole(name) for name in table[0]):
            remark = f"; the pairs have the header {', '.join(table.pop(0))}"
        for name in (name for row in table for name in row if node(name) is None):
            raise ValueError(f"{name!r} is not a node of the graph")
    return [[node(name) for name in row] for row in table], remark


def read_groups(path: str, rows: int, labels: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the groups' names in sorted order, and each row's position among them."""
    with _naming("--groups", path):
        names = _in_order_of_rows(_table(load(path).data), rows, labels)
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
    rows, groups = [str(label) for label in labels], dict[str, str]()
    row_of = _finder(rows)
    for name, group in table:
        if (row := row_of(name)) is not None and groups.setdefault(row, group) != group:
            raise ValueError(f"{name!r} is in two groups, {groups[row]!r} and {group!r}")
    for row in rows:
        if not groups.get(row):
            raise ValueError(
                f"the row {row!r} has no group; of two columns, the first holds the rows' "
                "labels, or their positions from 0 if they have none"
            )
    return [groups[row] for row in rows]


def _whole(name: str) -> int | None:
    """Return the integer that a name spells, or None.

    numpy.savetxt writes 1 as 1.000000000000000000e+00.
    """
    try:
        number = float(name)
    except ValueError:
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else None
