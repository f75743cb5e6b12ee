"""Parquet files, alone or as the parts of one table, read by PyArrow a batch at a time."""

from __future__ import annotations

import collections
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from ..errors import MissingFileError, ReadError, library, library_errors
from ..graph import Records
from ..matrix import Dense, Matrix
from ..memory.batches import HEAD_ROWS, Batch, Batches, arrow_batch
from ..memory.frames import UNNAMED_INDEX, Frame, read_frame
from ..numbering import BATCH_ROWS
from ..request import Request
from ..storage.limits import check_declared
from ..storage.parts import Part
from ..tables.column_names import listed
from ..tables.hive import refuse_needed_keys

MAGIC = b"PAR1"
_BUFFER_BYTES = 2**18  # without a buffer, a row group's column is read whole


class ParquetPart(NamedTuple):
    part: Part
    content: bytes | None  # where it is no file of its own
    group_rows: list[int]

    def batches(
        self, labels: Sequence[Any] | None, groups: range | None = None, rows: int = 0
    ) -> Iterator[Batch]:
        """Yield the batches of some row groups, or of all."""
        groups = range(len(self.group_rows)) if groups is None else groups
        with self.part.named(), library_errors("Parquet"), _opened(*self[:2]) as file:
            missing = sum(self.group_rows[group] for group in groups)
            for batch in (
                file.iter_batches(rows or BATCH_ROWS, groups, labels and list(labels))
                if missing
                else ()
            ):
                batch.validate(full=True)  # reading does not check that text is UTF-8
                missing -= batch.num_rows
                yield arrow_batch(batch, self.part.name)
            if missing:
                raise ValueError("it has other rows than it declares")


def read_parquet(data: bytes, request: Request) -> Records | Matrix | Dense:
    return read_parquet_parts([Part("")], request, data)


def read_parquet_parts(
    parts: Sequence[Part], request: Request, content: bytes | None = None
) -> Records | Matrix | Dense:
    files, schema = checked_parts(parts, request, content)
    batches = batches_of_parts(files, schema)
    if request.matrix:
        check_declared(0, (batches.rows or 0) * max(len(schema) // 4, 1))
        return read_frame(Frame(batches.whole()), request, batches)
    head, batches = batches.opened()
    return read_frame(Frame(head), request, batches)


def batches_of_parts(files: list[ParquetPart], schema: Any) -> Batches:
    rows = sum(sum(file.group_rows) for file in files)

    def read(labels: Sequence[Any] | None, size: int = 0) -> Iterator[Batch]:
        if not rows:
            yield Batch(schema.empty_table())
        for file in files:
            yield from file.batches(labels if are_distinct else None, rows=size)
        sys.modules["pyarrow"].default_memory_pool().release_unused()

    are_distinct = len(set(schema.names)) == len(schema)
    return Batches(lambda labels: _ahead(read(labels)), rows, peek=lambda: read(None, HEAD_ROWS))


def _ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield batches while a thread decodes the next two, which saves a quarter of the time."""
    with ThreadPoolExecutor(1) as pool:
        try:
            coming = collections.deque(pool.submit(next, batches, None) for _ in range(2))
        except RuntimeError as error:  # no room for the thread's stack
            raise MemoryError(error) from error
        while batch := coming.popleft().result():
            coming.append(pool.submit(next, batches, None))
            yield batch


def checked_parts(
    parts: Sequence[Part], request: Request, content: bytes | None = None
) -> tuple[list[ParquetPart], Any]:
    """Return the parts and their schema, once all footers are read and agree."""
    first: Any = None
    files, has_rows = [], False
    for part in parts:
        with part.named(), library_errors("Parquet"), _opened(part, content) as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            if sum(sizes) != file.metadata.num_rows:
                raise ValueError("it has other rows than it declares")
            schema = file.schema_arrow
            if first is not None and not _agree(schema, first, has_rows and sum(sizes) > 0):
                raise ReadError(
                    f"its columns differ from those before it: it has {_shown(schema)}, and they "
                    f"have {_shown(first)}"
                )
        first, has_rows = first if has_rows else schema, has_rows or sum(sizes) > 0
        files.append(ParquetPart(part, content, sizes))
    refuse_needed_keys(parts, first.names, request)
    return files, first


def _opened(part: Part, content: bytes | None) -> Any:
    parquet = library("pyarrow.parquet", "a Parquet file")
    import pyarrow

    if content is not None:
        source = pyarrow.BufferReader(content)
    elif not os.path.exists(path := os.path.expanduser(part.path)):
        raise MissingFileError(f"{part.path}: no such file")
    else:
        source = pyarrow.OSFile(path)
    options = {"buffer_size": _BUFFER_BYTES, "pre_buffer": False}
    return parquet.ParquetFile(source, page_checksum_verification=True, **options)


def _agree(schema: Any, other: Any, typed: bool) -> bool:
    """Return whether two parts have the same columns, in any order, and if `typed` of one kind.

    A writer does not know the types of an empty part's columns, or of one without any value.
    """
    ours, theirs = (
        sorted((f.name, _kind(f.type)) for f in _own_fields(s)) for s in (schema, other)
    )
    return len(ours) == len(theirs) and all(
        a[0] == b[0] and (a[1] == b[1] or "null" in (a[1], b[1]) or not typed)
        for a, b in zip(ours, theirs, strict=True)
    )


def _own_fields(schema: Any) -> list[Any]:
    """Return the fields, without an index that pandas stores in some parts only."""
    return [field for field in schema if not field.name.startswith(UNNAMED_INDEX)]


def _kind(dtype: Any) -> str:
    from pyarrow import types

    dtype = dtype.value_type if types.is_dictionary(dtype) else dtype
    if types.is_integer(dtype) or types.is_floating(dtype):
        return "number"
    return str(dtype).removeprefix("large_").removesuffix("_view").partition("[")[0]


def _shown(schema: Any) -> str:
    return listed([f"{field.name} ({field.type})" for field in _own_fields(schema)])
