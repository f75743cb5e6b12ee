"""Edges in arrays and lists, on the host or on a GPU."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._backends.denormals import unflushed
from ..._backends.interface import Array
from ..._backends.places import is_device_array, on_host
from ..._backends.pool import note_use
from ..._backends.reductions import every, reduced
from ..._operators.device import device_of
from ..errors import ReadError
from ..graph import Records, Values
from ..labels import as_it_looks, label_array
from ..numbering import BATCH_ROWS, Numbering
from ..request import Request
from ..rows import Rows
from ..tables.column_names import chosen_ends, weight_choices, weight_column
from ..tables.unused import Columns, with_unused
from ..two_modes import with_sides
from .batches import Batch, Batches
from .objects import attribute_values

_NUMBERS = (int, float, complex, np.number, np.bool_)
_INEXACT = (float, np.floating, type(None))
_WIDEST_ROWS = 5  # of edges, where there are no more rows than columns


def as_array(given: Any) -> Array:
    """Return NumPy's or CuPy's view of an array.

    A list keeps its objects, unless all are integers.
    """
    if is_device_array(given):
        return given
    if getattr(given, "requires_grad", False):
        given = given.detach()
    if hasattr(given, "__cuda_array_interface__"):
        try:
            import cupy
        except ImportError:
            raise ImportError("edges on a GPU need CuPy; or copy them to the host") from None
        view = cupy.asarray(given)
        note_use(view)
        return view
    if hasattr(given, "mask") and np.ma.is_masked(given):
        raise ReadError("the edges have masked entries; drop those edges first")
    if hasattr(given, "__array__"):
        return np.asarray(given)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise TypeError(f"expected pairs, an array or a table of edges, got {type(given).__name__}")
    rows = list(given)
    kinds = set(map(type, rows))
    if any(
        issubclass(kind, str | bytes | Mapping) or not hasattr(kind, "__len__") for kind in kinds
    ):
        raise TypeError(f"each edge must be a pair of nodes, got {rows[0]!r} first")
    if len(widths := set(map(len, rows)) or {2}) > 1:
        raise ReadError(f"the rows must be equally long, got {min(widths)} to {max(widths)} items")
    if all(getattr(kind, "_fields", ())[:1] == ("Index",) for kind in kinds) and rows:
        return as_array([row[1:] for row in rows])  # pandas' itertuples
    if any(hasattr(kind, "__array__") for kind in kinds):  # as in (sources, targets)
        rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    return label_array(list(itertools.chain.from_iterable(rows))).reshape(len(rows), widths.pop())


def may_be_edges(array: Array) -> bool:
    """Return whether an array has two columns or two rows of ids, and is no square of numbers."""
    if array.ndim != 2 or 2 not in array.shape or array.dtype.kind in "bc":
        return False
    if array.shape == (2, 2):
        numeric = array.dtype.kind in "iuf"
        return not (numeric or all(isinstance(item, _NUMBERS) for item in array.ravel().tolist()))
    # Real zeros and ones are a rectangular matrix: as edges they would join two nodes at most.
    return not (array.dtype.kind == "f" and array.size and every((array == 0) | (array == 1)))


def array_records(array: Array, request: Request, batches: Batches | None = None) -> Records:
    """Return the edges of an array: one a row, or one a column if there are just two rows.

    If it comes in `batches`, the array is its first rows.
    """
    if array.shape == (0,):
        array = array.reshape(0, 2)
    if array.ndim == 2 and len(array) == 2 != array.shape[1]:
        # Two edges with a third column look the same, unless it is named or of another type.
        positions = (column for column in request.columns or () if isinstance(column, int))
        names_column = request.weighted or max(positions, default=0) > 1
        two_edges = array.shape[1] <= 4 and (names_column or _ends_in_other_type(array))
        array = array if two_edges else array.T
    if array.ndim != 2 or array.shape[1] < 2:
        raise ReadError(f"edges must have shape (m, 2) or (2, m), got {tuple(array.shape)}")
    width = array.shape[1]
    if width > _WIDEST_ROWS and 0 < len(array) <= width and not request.columns:
        raise ReadError(
            f"edges must have a row each, or shape (2, m), got {tuple(array.shape)}; transpose "
            "edges that have a column each, and pass an adjacency matrix to functions as it is"
        )
    ends = chosen_ends(request.columns or (0, 1), [], width)
    # A name is that of an attribute, in dictionaries that end the rows.
    asked = request._replace(weight=True) if isinstance(request.weight, str) else request
    column = weight_column(asked, [], width, ends, range(width))
    has_attributes = array.dtype.kind == "O" and len(array) and isinstance(array[0, -1], Mapping)
    if column and has_attributes and not asked.names_own_weights:
        column = width - 1
    if is_device_array(array) and batches is None:
        values = None if column is None else column_values(array[:, column], request, column)
        records = number_ends(array[:, ends[0]], array[:, ends[1]])._replace(values=values)
    else:
        rows = Rows(request, batches.rows if batches else len(array))
        for table, _, share in batches.read(None) if batches else [Batch(array)]:
            for at in range(0, len(table), BATCH_ROWS):
                batch, values = on_host(table[at : at + BATCH_ROWS]), None
                add_ends(rows.ends, batch[:, ends[0]], batch[:, ends[1]])
                if column is not None and rows.wants_values:
                    values = column_values(batch[:, column], request, column)
                rows.add(values, share=share if len(table) <= BATCH_ROWS else None)
        records = finished(rows)
    if records.values and column and array.dtype.kind != "U":
        first = array[0].tolist() if len(array) else []
        numeric = [i for i, item in enumerate(first) if isinstance(item, _NUMBERS)]
        values = records.values._replace(choices=weight_choices([], column, numeric))
        records = records._replace(values=values)
    if request.matrix and width > 2 and len(array):
        head = [list(map(str, row)) for row in array[:20].tolist()]
        table = Columns([], head, ends, lambda i: map(str, array[:, i].tolist()))
        records = with_unused(records, table, request)
    return with_sides(records, (), request)


def _ends_in_other_type(array: Array) -> bool:
    return array.dtype.kind == "O" and all(type(row[-1]) is not type(row[0]) for row in array)


def column_values(column: Array, request: Request, key: str | int) -> Values | None:
    """Return the weights in a column of numbers, or of NetworkX's dictionaries of attributes."""
    if column.dtype.kind == "O" and all(isinstance(item, Mapping) for item in column):
        given = [item.get(request.attribute) for item in column]
        return attribute_values(given, request._replace(weight=request.attribute))
    if request.names_own_weights and isinstance(request.weight, str) and isinstance(key, int):
        return None
    if column.dtype.kind in "biufc":
        return Values(unflushed(column) if is_device_array(column) else column, key)
    given = ["missing" if item is None else item for item in column.tolist()]
    values = attribute_values(given, Request())
    return values and Values(values.numbers, key)


def number_ends(sources: Array, targets: Array) -> Records:
    """Return the edges between two columns of ids.

    The nodes are the ids that appear: integers in ascending order, others as they come.
    """
    if is_device_array(sources):
        with device_of(sources) or contextlib.nullcontext():
            if records := _on_device(sources, targets):
                return records
    rows = Rows(Request(), len(sources))
    add_ends(rows.ends, on_host(sources), on_host(targets))
    return finished(rows)


def add_ends(numbering: Numbering, sources: Array, targets: Array) -> None:
    """Add two columns of ids on the host."""
    ends = _integers(sources), _integers(targets)
    if ends[0] is not None and ends[1] is not None and numbering.add_integers(ends[0], ends[1]):
        return
    flat = list(itertools.chain.from_iterable(zip(sources.tolist(), targets.tolist(), strict=True)))
    if any(issubclass(kind, _INEXACT) for kind in set(map(type, flat))):
        flat = [_whole(item) if isinstance(item, _INEXACT) else item for item in flat]
    numbering.add_objects(flat)


def finished(rows: Rows) -> Records:
    """Return the edges of rows whose ids are objects in memory, and so are taken as they are."""
    ids, pairs = rows.ends.finish()
    if isinstance(ids, np.ndarray):
        return rows.records(ids, pairs)
    numbers = {str(label) for label in ids if isinstance(label, int | np.integer)}
    if numbers and (both := numbers.intersection(ids)):
        raise ReadError(
            f"the id {min(both)} appears as a number and as text, which would be two nodes; give "
            "both ends one type"
        )
    return rows.records(label_array(ids), pairs, _spelling_warnings(ids))


def _on_device(sources: Array, targets: Array) -> Records | None:
    """Return the edges where they are, unless no one type holds their ids."""
    m = len(sources)
    ends: list[Any] = [_integers(column) for column in (sources, targets)]
    signed = any(end.dtype.kind == "i" and m and reduced(end, "min") < 0 for end in ends)
    if signed and any(end.dtype == np.uint64 and reduced(end, "max") >= 2**63 for end in ends):
        return None
    ids = np.concatenate([end.astype(np.int64 if signed or not m else np.uint64) for end in ends])
    labels = np.sort(ids)
    if m:
        labels = np.concatenate([labels[:1], labels[1:][labels[1:] != labels[:-1]]])
        labels = labels.astype(np.int64) if signed or int(labels[-1]) < 2**63 else labels
    positions = np.searchsorted(labels, ids.astype(labels.dtype, copy=False))
    return Records(labels, positions[:m], positions[m:])


def _integers(column: Array) -> Array | None:
    """Return a column of numbers as integers, or None if it holds other things."""
    if column.dtype.kind == "O":
        kinds = set(map(type, column))
        if not all(issubclass(kind, int | np.integer) for kind in kinds):
            return None
        column = label_array(column.tolist())
    if column.dtype.kind not in "bfc":
        return column if column.dtype.kind in "iu" else None
    if column.dtype.kind != "f":
        raise ReadError(f"a node's id must be an integer or a name, got dtype {column.dtype}")
    exact = 2.0 ** (np.finfo(column.dtype).nmant + 1)
    with np.errstate(invalid="ignore"):
        whole = column.astype(np.int64)
    if len(column) and not every(sound := (whole == column) & (abs(column) < exact)):
        raise _no_id(float(column[~sound][0]))
    return whole


def _whole(value: Any) -> int:
    if value is None or not (float(value).is_integer() and abs(float(value)) < 2**53):
        raise _no_id(value)
    return int(value)


def _spelling_warnings(ids: list[Any]) -> tuple[str, ...]:
    """Return a warning if two ids look the same.

    Objects in memory are compared as Python compares them, so look-alikes stay two nodes.
    """
    names = (name for name in ids if isinstance(name, str) and not name.isascii())
    others = {plain: name for name in names if (plain := as_it_looks(name)) != name}
    for plain in filter(others.__contains__, ids) if others else ():
        return (
            f"the ids {others[plain]!a} and {plain!a} look the same, but are two nodes; if they "
            "are one, spell them alike",
        )
    return ()


def _no_id(value: Any) -> ReadError:
    if value is None or value != value:
        return ReadError(f"an end of an edge is missing ({value})")
    return ReadError(
        f"a node's id must be a name or an integer that its type holds exactly, got {value!r}"
    )
