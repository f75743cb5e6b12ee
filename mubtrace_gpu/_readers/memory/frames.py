"""Data frames of pandas, Polars, Arrow or cuDF, through Narwhals: edges, triplets or a matrix."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends.interface import Array
from ..._backends.places import on_host
from .. import direction
from ..errors import ReadError, option, shown
from ..graph import Records, Values
from ..labels import aligned, label_array, label_keys, only_counts, same_labels
from ..matrix import Dense, Matrix, are_entries, as_rows, from_triplets
from ..numbering import BATCH_ROWS, spans_of
from ..request import Column, Request
from ..rows import Rows
from ..storage.parts import Part
from ..tables import column_names
from ..tables.unused import Columns, with_unused
from ..two_modes import with_sides
from .batches import Batch, Batches, batches_of, is_in_batches
from .pairs import add_ends, as_array, column_values, finished, number_ends

_TEXT = ("String", "Categorical", "Enum")
UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")  # as pandas and Dask store one


def is_frame(given: Any) -> bool:
    """Return whether this is a data frame, without importing Narwhals for what plainly is not."""
    if is_in_batches(given):
        return True
    if not (hasattr(type(given), "columns") or hasattr(type(given), "__arrow_c_stream__")):
        return False
    if hasattr(given, "set_axis") and hasattr(given, "columns"):
        return True
    if hasattr(type(given), "__arrow_c_stream__") and hasattr(type(given), "schema"):
        return True
    import narwhals.stable.v2 as nw

    return isinstance(nw.from_native(given, pass_through=True), nw.DataFrame | nw.LazyFrame)


def opened_frame(given: Any) -> tuple[Frame, Batches | None]:
    """Return a data frame whole, or else its first rows and its batches."""
    if (batches := batches_of(given)) is None:
        return Frame(given), None
    head, batches = batches.opened()
    return Frame(head), batches


class Frame:
    """Columns by position, with their labels, their names as text, and their kinds."""

    def __init__(self, given: Any, with_index: bool = False) -> None:
        import narwhals.stable.v2 as nw

        labels, self._given = None, given
        if hasattr(given, "set_axis"):  # pandas' labels may repeat, and Narwhals' may not
            labels = list(given.columns)
            levels = enumerate(given.index.names) if with_index else ()
            named = {i: name for i, name in levels if name is not None and name not in labels}
            given = given.set_axis(range(len(labels)), axis=1)
            if named:
                given = given.assign(**{str(i): given.index.get_level_values(i) for i in named})
                labels += named.values()
        frame = nw.from_native(given, pass_through=True)
        if frame is given and not isinstance(frame, nw.DataFrame | nw.LazyFrame):
            frame = nw.from_arrow(given, backend="pyarrow")
        self._frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        self._given = self._given if labels else self._frame
        self.rows, self._keys = len(self._frame), list(self._frame.columns)
        self._index: Any = nw.maybe_get_index(self._frame)
        if self._frame.implementation.is_pyarrow() and len(self._keys) > 2:
            # Arrow, and so Parquet, holds a pandas index as a column that the metadata names.
            stored = _index_columns(self._frame.to_native().schema)
            if len(stored) == 1 and stored[0] in self._keys:
                self._index = self._frame.get_column(stored[0])
                if not with_index or stored[0].startswith(UNNAMED_INDEX):
                    self._keys.remove(stored[0])
        self.labels = self._keys if labels is None else labels
        self.names = [str(label) for label in self.labels]
        schema = self._frame.schema
        self.kinds = [_kind(schema[key]) for key in self._keys]

    def with_index(self) -> Frame:
        """Return the frame with a named index as its last column, since that may hold ends."""
        return self if self._index is None else Frame(self._given, with_index=True)

    @property
    def has_default_index(self) -> bool:
        return getattr(self._index, "start", None) == 0 and self._index.name is None

    def index(self) -> list[Any] | None:
        if self._index is None:
            return None
        return np.asarray(self._index.to_numpy()).tolist()

    def first_cells(self, i: int) -> list[str]:
        """Return the first cells of a column as text."""
        return list(map(str, self._frame.get_column(self._keys[i]).head(20).to_list()))

    def repeats(self, i: int) -> bool:
        return self._frame.get_column(self._keys[i]).n_unique() < self.rows

    def head(self) -> list[list[str]]:
        """Return the first rows as text, with an empty one if there are none."""
        columns = map(self.first_cells, range(len(self._keys)))
        return list(map(list, zip(*columns, strict=True))) or [[]]

    def in_batches(self) -> Iterator[Frame]:
        """Yield views of successive rows, which have the columns alone."""
        for start in range(0, self.rows, BATCH_ROWS):
            view = copy.copy(self)
            if self.rows > BATCH_ROWS:
                view._frame = self._frame[start : start + BATCH_ROWS]
                view.rows = len(view._frame)
            yield view

    def distinct(self, i: int) -> list[Any]:
        return self._frame.get_column(self._keys[i]).unique().to_list()

    def is_on_device(self, i: int) -> bool:
        native = self._frame.get_column(self._keys[i]).to_native()
        return self.kinds[i] != "other" and hasattr(native, "__cuda_array_interface__")

    def spans(self, ends: Sequence[int]) -> tuple[Array, Array] | None:
        """Return two columns of names as a UTF-8 text and its spans, if Arrow can give those."""
        columns = [self._frame.get_column(self._keys[i]) for i in ends]
        if not all(str(column.dtype).startswith(_TEXT) for column in columns):
            return None
        try:
            import pyarrow as pa
        except ImportError:
            return None
        try:
            arrays = [column.to_arrow() for column in columns]
            kinds = [getattr(array.type, "value_type", array.type) for array in arrays]
            if not all("string" in str(kind) for kind in kinds):
                return None
            chunks = (chunk for array in arrays for chunk in getattr(array, "chunks", [array]))
            both = pa.concat_arrays([chunk.cast(pa.large_string()) for chunk in chunks])
        except (pa.ArrowException, UnicodeError):  # pandas' objects may be of several types
            return None
        _, offsets, text = both.buffers()
        spans = spans_of(np.frombuffer(offsets, np.int64, len(both) + 1))
        if spans is None or both.null_count:
            return None
        return np.frombuffer(text or b"", np.uint8), np.ascontiguousarray(spans.reshape(2, -1).T)

    def column(self, i: int) -> Array:
        """Return a column as an array. Numbers on a GPU stay there."""
        series = self._frame.get_column(self._keys[i])
        if self.kinds[i] == "other" or series.null_count():
            nulls = series.is_null().to_numpy()
            column = np.fromiter(series.to_list(), object, self.rows)
            column[nulls] = None
            return column
        native = series.to_native()
        return (
            as_array(native) if hasattr(native, "__cuda_array_interface__") else series.to_numpy()
        )


def _index_columns(schema: Any) -> list[Any]:
    try:
        return list((schema.pandas_metadata or {}).get("index_columns", []))
    except (ValueError, TypeError, AttributeError) as error:
        raise ReadError(f"what pandas noted of the table is damaged ({error})") from error


def _kind(dtype: Any) -> str:
    numeric = dtype.is_float() or str(dtype) in ("Boolean", "Unknown")  # complex is unknown
    return "integer" if dtype.is_integer() else "number" if numeric else "other"


def read_frame(
    frame: Frame, request: Request, batches: Batches | None = None
) -> Records | Matrix | Dense:
    if request.columns is None and (dense := as_dense(frame, batches)):
        return dense
    frame = frame.with_index()
    if request.matrix and (found := column_names.triplet_columns(frame.names)):
        rows, columns, values = (on_host(frame.column(i)) for i in found)
        return from_triplets(number_ends(rows, columns), _numbers(values))
    records = edge_records(frame, request, batches)
    if request.matrix and len(frame.names) == 3 and records.values and not request.bipartite:
        labels, rows, columns = map(on_host, records[:3])
        places = Records(labels, rows, columns, values=records.values)
        called_edges = column_names.source_and_target(frame.names) is not None
        if request.symmetric or (not called_edges and are_entries(places)):
            return from_triplets(as_rows(places, called_edges), on_host(records.values.numbers))
    return records


def as_dense(frame: Frame, batches: Batches | None) -> Dense | None:
    """Return a square of numbers, labelled by the index or by a first column, or else None."""
    if batches and batches.rows != frame.rows:  # these are only its first rows
        return None
    n, margin = frame.rows, len(frame.names) - frame.rows
    if margin not in (0, 1) or "other" in frame.kinds[margin:] or not n:
        return None
    columns = frame.labels[margin:]
    rows = on_host(frame.column(0)).tolist() if margin else frame.index()
    if rows is None or not same_labels(rows, columns):
        ends = _named_ends(frame.names)
        if margin or (ends and n <= 5 and all(frame.kinds[i] == "integer" for i in ends)):
            return None
    values = np.stack([_numbers(on_host(frame.column(margin + i))) for i in range(n)], axis=1)
    if frame.has_default_index and not margin and not same_labels(range(n), columns):
        rows = None
    elif rows == list(range(n)) and not margin and isinstance(columns[0], str):
        # The index of a file that was saved without one says nothing, whatever the header.
        if np.array_equal(values, values.T) or not same_labels(rows, columns):
            rows = None
        elif label_keys(columns) != rows and not _is_symmetric(aligned(values, rows, columns)[0]):
            raise ReadError(
                "the columns are numbered out of order, and the index may or may not label the "
                "rows; give both the same labels"
            )
    values, labels = aligned(values, rows, columns)
    return Dense(values, label_array(labels or columns))


def _is_symmetric(values: Array) -> bool:
    return bool(np.allclose(values, values.conj().T, rtol=1e-5, atol=0))


def _numbers(column: Array) -> Array:
    if column.dtype.kind in "biufc":
        return column
    try:
        return np.array([np.nan if item is None else item for item in column.tolist()], float)
    except (TypeError, ValueError) as error:
        raise ReadError(f"the matrix must hold numbers ({error})") from None


class EdgeColumns(NamedTuple):
    """The columns of a table that make its edges, by their labels in its first rows."""

    labels: list[Any]  # of all
    ends: tuple[int, int]
    weight: int | None
    key: Column  # by which the caller would ask for the weights
    choices: tuple[Column, ...]  # the columns that may as well hold them
    declaring: int | None  # that gives each edge's direction
    words: dict[str, bool]  # in that column, and whether each means an arc

    @property
    def wanted(self) -> list[Any]:
        used = {*self.ends, self.weight, self.declaring}
        return [label for i, label in enumerate(self.labels) if i in used]

    def add(self, batch: Batch, rows: Rows, request: Request) -> None:
        """Add a batch's rows, which has all columns or those that are wanted."""
        whole = batch.table if isinstance(batch.table, Frame) else Frame(batch.table).with_index()
        place = {i: i for i in range(len(self.labels))}
        if whole.labels != self.labels:
            place = {
                i: whole.labels.index(x) for i, x in enumerate(self.labels) if x in whole.labels
            }
        for frame in whole.in_batches():
            with Part("", batch.part).named():
                if not all(label in whole.labels for label in self.wanted):
                    raise ReadError(
                        f"its columns differ from the first: {column_names.listed(whole.names)}"
                    )
                ends = [place[i] for i in self.ends]
                if not ((names := frame.spans(ends)) and rows.ends.add_spans(*names)):
                    add_ends(rows.ends, *(on_host(frame.column(i)) for i in ends))
                values = None
                if self.weight is not None and rows.wants_values:
                    values = self.values(on_host(frame.column(place[self.weight])), request)
            declared = (
                None if self.declaring is None else self.declared(frame, place[self.declaring])
            )
            share = batch.share if whole.rows <= BATCH_ROWS else None
            rows.add(values, declared, share, functools.partial(_place, batch.part))

    def values(self, column: Array, request: Request) -> Values | None:
        values = column_values(column, request._replace(weight=self.key), self.key)
        return values and values._replace(choices=self.choices)

    def declared(self, frame: Frame, column: int) -> direction.Direction:
        said = {self.words.get(str(cell).lower()) for cell in frame.distinct(column)}
        if False not in said or said == {False}:
            return None if said <= {None} else False not in said
        cells = on_host(frame.column(column)).tolist()
        arcs = {cell: self.words.get(str(cell).lower()) is not False for cell in set(cells)}
        return direction.of_each([arcs[cell] for cell in cells])


def _place(part: str, row: int) -> str:
    return part


def edge_columns(frame: Frame, request: Request) -> EdgeColumns:
    """Return the columns of a table that has its index among them."""
    names, width = frame.names, len(frame.names)
    if width < 2:
        raise ReadError(f"a table of edges needs two columns, but this one has {width}")
    _refuse_labels_as_positions(frame, request)
    named = request.weighted and request.weight is not True
    weight = column_names.weight_column(request, names, width, ()) if named else None
    if request.columns:
        ends = column_names.chosen_ends(request.columns, names, width)
    else:
        ends = _ends(frame, weight)
    numeric = [i for i, kind in enumerate(frame.kinds) if kind != "other"]
    header = [] if only_counts(names) and not named else names
    weight = column_names.weight_column(request, header, width, ends, numeric)
    key: Column = 0
    choices: tuple[Column, ...] = ()
    if weight is not None:
        is_displaced = type(label := frame.labels[weight]) is int and label != weight
        key = names[weight] if is_displaced else column_names.key_of(weight, names)
        choices = column_names.weight_choices(names, weight, numeric)
    typed, words = direction.type_column(names) or (ends[0], {})
    declaring = None if typed in ends or request.directed is False else typed
    return EdgeColumns(frame.labels, ends, weight, key, choices, declaring, words)


def edge_records(frame: Frame, request: Request, batches: Batches | None) -> Records:
    """Return a table's edges. If it comes in `batches`, the frame is its first rows."""
    frame = frame.with_index()
    columns, names = edge_columns(frame, request), frame.names
    ends = columns.ends
    if batches is None and all(map(frame.is_on_device, ends)):
        records = _device_records(frame, columns, request)
    else:
        rows = Rows(request, batches.rows if batches else frame.rows)
        for batch in batches.read(columns.wanted) if batches else [Batch(frame)]:
            columns.add(batch, rows, request)
        records = finished(rows)
    records = records._replace(warnings=(*records.warnings, *end_warnings(frame, ends, request)))
    records = with_sides(records, [names[i] for i in ends], request)
    if not request.matrix:
        return records
    table = Columns(names, frame.head(), ends, lambda i: map(str, on_host(frame.column(i))))
    return with_unused(records, table, request)


def _device_records(frame: Frame, columns: EdgeColumns, request: Request) -> Records:
    records = number_ends(*_in_one_place(*map(frame.column, columns.ends)))
    if columns.declaring is not None:
        records = records._replace(direction=columns.declared(frame, columns.declaring))
    if columns.weight is None:
        return records
    _, column = _in_one_place(records.sources, frame.column(columns.weight))
    if type(column) is not type(records.sources):
        name = frame.names[columns.weight]
        raise ReadError(f"the weights in {shown(name)} are missing or not numbers")
    return records._replace(values=columns.values(column, request))


def end_warnings(frame: Frame, ends: tuple[int, int], request: Request) -> tuple[str, ...]:
    """Return a warning if the columns that were taken for the ends seem to hold no nodes."""
    if len(frame.names) == 2 or request.columns:
        return ()
    names, cause = [frame.names[i] for i in ends], None
    if len(frame.names) > 3:
        cause = column_names.why_no_ids(names, [frame.first_cells(i) for i in ends])
    if not (cause or _named_ends(frame.names)):
        cause = column_names.why_no_index(frame.names, ends, frame.repeats)
    if not cause:
        return ()
    remedy = column_names.ask_for_ends(frame.names, frame.head())
    return (f"columns {names[0]!r} and {names[1]!r} are read as the ends, but {cause}; {remedy}",)


def _refuse_labels_as_positions(frame: Frame, request: Request) -> None:
    """Refuse integers that may be pandas' labels of columns, or other columns' positions."""
    for keyword, asked in (("columns", request.columns or ()), ("weight", (request.weight,))):
        numbers = [i for i in asked if type(i) is int and i in frame.labels]
        if len(numbers) == len(asked) and any(frame.labels.index(i) != i for i in numbers):
            labels = tuple(map(str, numbers)) if keyword == "columns" else str(numbers[0])
            raise ReadError(
                f"{keyword} may be meant as labels or as positions, which differ in this table; "
                f"give labels as text, as in {option(keyword, labels)}"
            )


def _named_ends(names: list[str]) -> tuple[int, int] | None:
    paired = None if column_names.is_numbered(names) else column_names.paired_ends(names)
    timed = paired and column_names.is_measure(names[paired[0]])
    return column_names.source_and_target(names) or (None if timed else paired)


def _in_one_place(first: Array, second: Array) -> tuple[Array, Array]:
    return (first, second) if type(first) is type(second) else (on_host(first), on_host(second))


def _ends(frame: Frame, weight: int | None) -> tuple[int, int]:
    """Return the columns that are named as ends, or else the only two that can be."""
    names = frame.names
    if ends := _named_ends(names):
        return ends
    free = [i for i in range(len(names)) if i != weight]
    if len(free) > 2:
        free = [i for i in free if not column_names.is_attribute(names[i])]
    if len(free) > 2:
        pairs = itertools.combinations(free, 2)
        alike = [(i, j) for i, j in pairs if frame.kinds[i] == frame.kinds[j] != "number"]
        free = list(alike[0]) if len(alike) == 1 and alike[0][0] == free[0] else free
    if len(free) != 2:
        raise ReadError(
            "the table is no square of numbers, and its header does not say which columns are the "
            f"ends of edges; {column_names.ask_for_ends(names, frame.head())}"
        )
    return free[0], free[1]
