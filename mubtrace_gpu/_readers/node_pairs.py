"""Pairs of a graph's nodes, from the labels that a caller gives to their numbers."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.places import is_device_array, on_host

_EXPECTED = "pairs must hold the labels of two nodes in each row, as [(u, v)] does"


def node_numbers(pairs: Any, labels: Any, n: int) -> NDArray[np.int64]:
    """Return the numbers of the pairs' nodes, as k rows of two.

    `labels` names the n nodes, or is None if their numbers are their names.
    """
    given = _as_rows(pairs)
    labels = np.arange(n) if labels is None else on_host(labels)
    if given.dtype.kind == labels.dtype.kind == "i" and n:
        order = np.argsort(labels, kind="stable")
        numbers = order[np.searchsorted(labels[order], given).clip(max=n - 1)]
        numbers[labels[numbers] != given] = -1
    else:
        places = {label: place for place, label in enumerate(labels.tolist())}
        found = (_place(places, label) for label in given.ravel().tolist())
        numbers = np.fromiter(found, np.int64, given.size).reshape(given.shape)
    if (numbers < 0).any():
        row, column = np.argwhere(numbers < 0)[0].tolist()
        example = f"; its nodes have labels such as {labels[:1].tolist()[0]!r}" if n else ""
        raise ValueError(
            f"pair {row} has the node {given[row].tolist()[column]!r}, which is not in the graph"
            + example
        )
    return numbers.astype(np.int64, copy=False)


def _place(places: dict[Any, int], label: Any) -> int:
    """Return the label's place, or -1. A label that JSON has made a list is taken as a tuple."""
    try:
        return places.get(tuple(label) if isinstance(label, list) else label, -1)
    except TypeError:  # it cannot be hashed
        return -1


def _as_rows(pairs: Any) -> NDArray[Any]:
    """Return the pairs as an array of two columns, in which no label has changed its type."""
    is_mapping = isinstance(pairs, Mapping) and not isinstance(pairs, Set)  # G.edges is both
    is_container = isinstance(pairs, Iterable) or hasattr(pairs, "__array__")
    if is_mapping or isinstance(pairs, str | bytes | os.PathLike) or not is_container:
        raise TypeError(f"{_EXPECTED}, got {type(pairs).__name__}")
    if hasattr(pairs, "columns") and len(pairs.columns) == 2 and hasattr(pairs, "iloc"):
        pairs = zip(pairs.iloc[:, 0].tolist(), pairs.iloc[:, 1].tolist(), strict=True)
    elif is_device_array(pairs) or (hasattr(pairs, "__array__") and np.ndim(pairs) != 1):
        rows = on_host(pairs) if is_device_array(pairs) else np.asarray(pairs)
        if rows.ndim != 2 or rows.shape[1] != 2:
            raise ValueError(f"{_EXPECTED}, got shape {rows.shape}")
        return rows
    flat: list[Any] = []
    for number, pair in enumerate(pairs):
        if isinstance(pair, str | bytes) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"{_EXPECTED}, but item {number} is {pair!r}")
        flat.extend(pair)
    return np.fromiter(flat, object, len(flat)).reshape(-1, 2)
