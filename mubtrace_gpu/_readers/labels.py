"""The labels of nodes, and of a matrix's rows and columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ReadError, shown
from .tables.cells import whole_number

_OTHER_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060\ufeff]")


def as_it_looks(name: str) -> str:
    """Return a name in Unicode form NFC, with plain spaces and without invisible marks.

    macOS stores an accent apart from its letter, and web pages put no-break spaces into names.
    """
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", _OTHER_SPACE.sub(" ", _INVISIBLE.sub("", name)))


def label_array(labels: Sequence[Any]) -> NDArray[Any]:
    """Return the labels as int64, or else uint64, where they fit, and otherwise as objects."""
    if all(isinstance(label, int | np.integer) for label in labels):
        low, high = int(min(labels, default=0)), int(max(labels, default=0))
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
                return np.array(labels, dtype)
    return np.fromiter(labels, object, len(labels))


def label_keys(labels: Sequence[Any]) -> list[int | str]:
    """Return what labels are compared by: 7, 7.0 and "7" are one label."""
    texts = [str(label) for label in labels]
    whole = [whole_number(text) for text in texts]
    return list(texts) if None in whole else [number or 0 for number in whole]


def only_counts(labels: Sequence[Any]) -> bool:
    """Return whether labels are what a program writes where it has none: 0, 1, … or 1, 2, …"""
    keys = label_keys(labels)
    return keys in (list(range(len(keys))), list(range(1, len(keys) + 1)))


def same_labels(rows: Sequence[Any], columns: Sequence[Any]) -> bool:
    return len(rows) == len(columns) and set(label_keys(rows)) == set(label_keys(columns))


def aligned(
    values: NDArray[Any], rows: Sequence[Any] | None, columns: Sequence[Any] | None
) -> tuple[NDArray[Any], Sequence[Any] | None]:
    """Return a square table with its columns in the order of its rows, and their labels."""
    if rows is None or columns is None:
        return values, columns if rows is None else rows
    row_keys, column_keys = label_keys(rows), label_keys(columns)
    if row_keys == column_keys:
        return values, rows
    if set(row_keys) == set(column_keys):
        position = {key: i for i, key in enumerate(column_keys)}
        if len(position) < len(column_keys):
            raise ReadError("rows and columns are in different orders, and their labels repeat")
        return values[:, [position[key] for key in row_keys]], rows
    # Numbers that are on both sides in different places may be ids, as in a cross-tabulation.
    by_position = set(row_keys).isdisjoint(column_keys) or np.allclose(values, values.T, atol=0)
    if by_position and (only_counts(rows) or only_counts(columns)):
        return values, columns if only_counts(rows) else rows
    lone = min(map(str, set(row_keys) ^ set(column_keys)))
    raise ReadError(
        f"the rows and the columns have different labels ({shown(lone)} is in only one), so it is "
        "not known which row belongs to which column; give both the same labels"
    )
