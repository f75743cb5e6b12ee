"""Tables that come in batches: those of Arrow, Polars' lazy frames, and Dask's frames and arrays.

None of these libraries is imported unless its object is given.
"""

from __future__ import annotations

import functools
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._operators.chunked import is_chunked
from ..errors import ReadError
from ..numbering import BATCH_ROWS
from .objects import is_instance

HEAD_ROWS = 2**14  # from which a table's columns are told
_KINDS = (
    *[("pyarrow.dataset", "Dataset"), ("pyarrow.dataset", "Scanner")],
    *[("pyarrow", "RecordBatchReader"), ("polars", "LazyFrame"), ("dask.dataframe", "DataFrame")],
)


class Batch(NamedTuple):
    table: Any  # a data frame or an array, of its own library
    part: str = ""  # as a prefix for a message
    share: float | None = None  # of all batches, that has been read with it


class Batches(NamedTuple):
    """A table that is read in batches, of which there is at least one."""

    read: Callable[[Sequence[Any] | None], Iterator[Batch]]  # given the wanted columns' labels
    rows: int | None = None
    selects: bool = False  # it can be read again, and without the other columns
    peek: Callable[[], Iterator[Batch]] | None = None  # reads in short batches, where that is cheap

    def opened(self) -> tuple[Any, Batches]:
        """Return some first rows as one table, and batches that start with those again.

        The table is whole only if the batches' `rows` are its own. A square one always is.
        """
        rest, first, rows = self.peek() if self.peek else self.read(None), [], 0
        for batch in rest:
            first.append(batch)
            rows, width = rows + batch.table.shape[0], batch.table.shape[1]
            if rows > max(width, HEAD_ROWS):
                break
        tables, is_all = [batch.table for batch in first], rows <= max(width, HEAD_ROWS)
        try:
            head = _joined(tables)
        except ReadError:
            head = max(tables, key=len)
        if self.peek and not is_all:
            return head, self

        def read(labels: Sequence[Any] | None) -> Iterator[Batch]:
            is_computed = is_all or first[-1].share == 1
            if self.selects and labels and len(labels) < width and not is_computed:
                return self.read(labels)
            return itertools.chain(first, rest)

        return head, self._replace(read=read, rows=rows if is_all else self.rows)

    def whole(self) -> Any:
        return _joined([batch.table for batch in self.read(None)])


def is_in_batches(given: Any) -> bool:
    return any(is_instance(given, *kind) for kind in _KINDS)


def batches_of(given: Any) -> Batches | None:
    """Return the batches of a table that need not be in memory whole, or None for all else."""
    if is_instance(given, "pyarrow.dataset", "Dataset"):
        read = functools.partial(_of_dataset, given)
        return Batches(read, peek=lambda: read(None, HEAD_ROWS))
    if is_instance(given, "pyarrow.dataset", "Scanner"):
        given = given.to_reader()
    if is_instance(given, "pyarrow", "RecordBatchReader"):
        return Batches(lambda _: _or_empty(map(arrow_batch, given), given.schema.empty_table))
    if is_instance(given, "polars", "LazyFrame") and hasattr(given, "collect_batches"):
        return Batches(lambda labels: _of_query(given, labels), selects=True)
    if is_instance(given, "dask.dataframe", "DataFrame"):
        return Batches(lambda labels: _of_dask_frame(given, labels), selects=True)
    return None


def dask_array_batches(given: Any) -> Batches | None:
    """Return the batches of a Dask array with many edges, one in each row or in each column."""
    if not is_chunked(given) or given.ndim != 2 or all(n <= HEAD_ROWS for n in given.shape):
        return None
    rows = given.T if given.shape[0] == 2 else given
    rows = rows.rechunk({1: -1}) if rows.numblocks[1] > 1 else rows
    count = None if np.isnan(rows.shape[0]) else int(rows.shape[0])
    return Batches(lambda _: _of_partitions(rows), count)


def arrow_batch(batch: Any, part: str = "", share: float | None = None) -> Batch:
    import pyarrow

    return Batch(pyarrow.Table.from_batches([batch]), part, share)


def _or_empty(batches: Iterator[Batch], empty: Callable[[], Any]) -> Iterator[Batch]:
    yield next(batches, None) or Batch(empty())
    yield from batches


def _of_dataset(dataset: Any, labels: Sequence[Any] | None, rows: int = 0) -> Iterator[Batch]:
    import pyarrow

    size = {"batch_size": rows or BATCH_ROWS, "batch_readahead": 1}
    options = {"columns": labels and list(labels), **size}

    def batches() -> Iterator[Batch]:
        try:
            fragments = list(dataset.get_fragments())
        except ValueError:  # a filtered dataset does not show them
            yield from map(arrow_batch, dataset.to_batches(fragment_readahead=1, **options))
            return
        for done, fragment in enumerate(fragments):
            part = f"part {fragment.path}: " if hasattr(fragment, "path") else ""
            try:
                for batch in fragment.to_batches(schema=dataset.schema, **options):
                    yield arrow_batch(batch, part, (done + 1) / len(fragments))
            except (pyarrow.ArrowException, OSError) as error:
                if isinstance(error, MemoryError):
                    raise
                raise ReadError(f"{part}it is damaged, or its columns differ ({error})") from error

    return _or_empty(batches(), dataset.schema.empty_table)


def _of_query(query: Any, labels: Sequence[Any] | None) -> Iterator[Batch]:
    query = query.select(sys.modules["polars"].selectors.by_name(labels)) if labels else query
    batches = map(Batch, query.collect_batches(chunk_size=BATCH_ROWS // 4))
    return _or_empty(batches, lambda: query.clear().collect())


def _of_dask_frame(frame: Any, labels: Sequence[Any] | None) -> Iterator[Batch]:
    if labels and frame.columns.is_unique:  # the index comes along
        frame = frame[[label for label in labels if label in frame.columns]]
    return _of_partitions(frame)


def _of_partitions(collection: Any) -> Iterator[Batch]:
    """Yield the partitions of a Dask collection, of which as few as can be are computed at once."""
    partitions = collection.to_delayed()
    partitions = list(partitions.ravel()) if isinstance(partitions, np.ndarray) else partitions
    count = len(partitions)
    for start, stop in itertools.pairwise([*_independent_starts(partitions), count]):
        for i, table in enumerate(sys.modules["dask"].compute(*partitions[start:stop]), start):
            yield Batch(table, f"partition {i}: " * (count > 1), stop / count)


def _independent_starts(partitions: list[Any]) -> list[int]:
    """Return where the runs of partitions start that share no task with each other.

    No task may run twice, as one before a shuffle would: it may give its rows in another order.
    """
    from dask.core import get_dependencies, istask

    graph: dict[Any, Any] = {}
    first_user: dict[Any, int] = {}
    starts: list[int] = []
    for i, partition in enumerate(partitions):
        if partition.key not in graph:
            graph.update(partition.dask)
        starts.append(i)
        pending = [partition.key]
        while pending:
            if (key := pending.pop()) in first_user:
                while starts[-1] > first_user[key]:
                    starts.pop()
            elif key in graph:
                needed = get_dependencies(graph, key)
                if needed or istask(graph[key]):  # else it is data, which all may share
                    first_user[key] = i
                    pending += needed
    return starts


def _joined(tables: list[Any]) -> Any:
    tables = [table for table in tables if table.shape[0]] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    if is_instance(tables[0], "pyarrow", "Table"):
        pyarrow = sys.modules["pyarrow"]
        try:
            return pyarrow.concat_tables(tables, promote_options="permissive")
        except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError) as error:
            raise ReadError(f"the parts' columns have no types in common ({error})") from error
    if hasattr(tables[0], "columns"):  # pandas, Polars and cuDF all have this function
        return sys.modules[type(tables[0]).__module__.partition(".")[0]].concat(tables)
    return np.concatenate(tables)
