"""Tables that come in batches: those of Arrow, Polars' lazy frames, and Dask's frames and arrays.

None of these libraries is imported unless its object is given.
"""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import ReadError
from ..numbering import BATCH_ROWS

HEAD_ROWS = 2**16  # from which a table's columns are told
_KINDS = (
    *[("pyarrow.dataset", "Dataset"), ("pyarrow.dataset", "Scanner")],
    *[("pyarrow", "RecordBatchReader"), ("polars", "LazyFrame"), ("dask.dataframe", "DataFrame")],
)


class Batch(NamedTuple):
    table: Any  # a data frame or an array, of its own library
    part: str = ""  # as a prefix for a message
    share: float | None = None  # of all batches, that has been read with it


class Batches(NamedTuple):
    """`read` yields at least one batch. If `selects`, it takes the labels of the wanted columns."""

    read: Callable[[Sequence[Any] | None], Iterator[Batch]]
    rows: int | None = None
    selects: bool = False

    def opened(self) -> tuple[Any, Batches]:
        """Return the first rows as one table, and batches that start with those again.

        The first rows are all, or else more than the table has columns, so it is no square.
        """
        rest, first, rows = self.read(None), [], 0
        for batch in rest:
            first.append(batch)
            rows, width = rows + batch.table.shape[0], batch.table.shape[1]
            if rows > max(width, HEAD_ROWS):
                break

        def read(labels: Sequence[Any] | None) -> Iterator[Batch]:
            if self.selects and labels and len(labels) < width and rows > HEAD_ROWS:
                return self.read(labels)
            return itertools.chain(first, rest)

        return _joined([batch.table for batch in first]), self._replace(read=read)

    def whole(self) -> Any:
        return _joined([batch.table for batch in self.read(None)])


def is_in_batches(given: Any) -> bool:
    return any(_is(given, *kind) for kind in _KINDS)


def batches_of(given: Any) -> Batches | None:
    """Return the batches of a table that need not be in memory whole, or None for all else."""
    if _is(given, "pyarrow.dataset", "Dataset"):
        return Batches(lambda labels: _of_dataset(given, labels), selects=True)
    if _is(given, "pyarrow.dataset", "Scanner"):
        given = given.to_reader()
    if _is(given, "pyarrow", "RecordBatchReader"):
        return Batches(lambda _: _or_empty(map(arrow_batch, given), given.schema.empty_table))
    if _is(given, "polars", "LazyFrame") and hasattr(given, "collect_batches"):
        return Batches(lambda labels: _of_query(given, labels), selects=True)
    if _is(given, "dask.dataframe", "DataFrame"):
        return Batches(lambda labels: _of_dask_frame(given, labels), selects=True)
    return None


def is_dask_array(given: Any) -> bool:
    return _is(given, "dask.array", "Array")


def dask_array_batches(given: Any) -> Batches | None:
    """Return the batches of a Dask array with many edges, one in each row or in each column."""
    if not is_dask_array(given) or given.ndim != 2 or all(n <= HEAD_ROWS for n in given.shape):
        return None
    rows = given.T if given.shape[0] == 2 else given
    rows = rows.rechunk({1: -1}) if rows.numblocks[1] > 1 else rows
    count = None if np.isnan(rows.shape[0]) else int(rows.shape[0])
    return Batches(lambda _: _of_partitions(rows), count)


def arrow_batch(batch: Any, part: str = "", share: float | None = None) -> Batch:
    import pyarrow

    return Batch(pyarrow.Table.from_batches([batch]), part, share)


def _is(given: Any, module: str, name: str) -> bool:
    return isinstance(given, getattr(sys.modules.get(module), name, ()))


def _or_empty(batches: Iterator[Batch], empty: Callable[[], Any]) -> Iterator[Batch]:
    yield next(batches, None) or Batch(empty())
    yield from batches


def _of_dataset(dataset: Any, labels: Sequence[Any] | None) -> Iterator[Batch]:
    import pyarrow

    options = {"columns": labels and list(labels), "batch_size": BATCH_ROWS, "batch_readahead": 2}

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
    batches = map(Batch, query.collect_batches(chunk_size=BATCH_ROWS))
    return _or_empty(batches, lambda: query.clear().collect())


def _of_dask_frame(frame: Any, labels: Sequence[Any] | None) -> Iterator[Batch]:
    if labels and frame.columns.is_unique:  # the index comes along
        frame = frame[[label for label in labels if label in frame.columns]]
    return _of_partitions(frame)


def _of_partitions(collection: Any) -> Iterator[Batch]:
    """Yield the partitions of a Dask collection, which are computed one at a time."""
    from dask.optimization import cull

    partitions = collection.to_delayed()
    partitions = partitions.ravel() if isinstance(partitions, np.ndarray) else partitions
    count = len(partitions)
    first, last = (cull(dict(p.dask), [p.key])[0].keys() for p in (partitions[0], partitions[-1]))
    # After a shuffle each partition needs all the input, and that work must not be repeated.
    if count > 1 and len(first & last) >= count:
        partitions = sys.modules["dask"].persist(*partitions)
    for done, partition in enumerate(partitions):
        yield Batch(partition.compute(), f"partition {done}: " * (count > 1), (done + 1) / count)


def _joined(tables: list[Any]) -> Any:
    tables = [table for table in tables if table.shape[0]] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    if _is(tables[0], "pyarrow", "Table"):
        return sys.modules["pyarrow"].concat_tables(tables, promote_options="permissive")
    if hasattr(tables[0], "columns"):  # pandas, Polars and cuDF all have this function
        return sys.modules[type(tables[0]).__module__.partition(".")[0]].concat(tables)
    return np.concatenate(tables)
