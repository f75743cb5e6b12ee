"""A table of edges in files, as pieces that other processes can read apart from each other."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from . import large
from .errors import ReadError, UnsharedIds, shown
from .formats.parquet import ParquetPart, batches_of_parts, checked_parts
from .graph import Records
from .labels import as_it_looks
from .memory.frames import EdgeColumns, Frame, as_dense, edge_columns, end_warnings
from .memory.pairs import finished
from .request import Request
from .rows import Rows
from .storage.parts import Part, Paths, parts_of
from .storage.stream import Stream
from .storage.text import ends_in_line, line_ends
from .tables.blocks import HEADERS, TextTable, open_part, table_of_file, table_of_parts
from .tables.edge_list import as_declared, read_edges
from .tables.ends import check_ends
from .tables.streamed import StreamedEdges
from .two_modes import with_sides

RECORDS_ROWS = 2**20  # that a worker parses and numbers at a time
_PIECE_ROWS = 2**22  # of row groups that are read together
IN_LINE = "ends within a line"  # the remark on such a batch of text


class ParquetPiece(NamedTuple):
    file: ParquetPart
    groups: range
    columns: EdgeColumns
    request: Request
    rows: int
    warnings: tuple[str, ...]

    def records(self) -> Iterator[Records]:
        """Yield the edges of successive rows, each time with labels of their own."""
        batches = self.file.batches(self.columns.wanted, self.groups)
        names = [str(self.columns.labels[i]) for i in self.columns.ends]
        for first in batches:
            rows = Rows(self.request)
            for batch in itertools.chain([first], batches):
                self.columns.add(batch, rows, self.request)
                if rows.ends.rows >= RECORDS_ROWS:
                    break
            records = finished(rows)
            records = records._replace(warnings=(*self.warnings, *records.warnings))
            yield with_sides(records, names, self.request)


class TextPiece(NamedTuple):
    part: Part
    table: TextTable
    of_names: bool  # as the table's head shows
    request: Request
    rows: int  # as foreseen from the head

    def records(self) -> Iterator[Records]:
        """Yield the edges of successive rows, each time with labels of their own."""
        with open_part(self.part, self.table.strict) as stream:
            blocks = self.table.blocks(stream, self.part)
            for first in blocks:
                edges = StreamedEdges(self.table, self.request)
                for block in itertools.chain([first], blocks):
                    edges.add(block)
                    if edges.rows.ends.rows >= RECORDS_ROWS:
                        break
                if edges.rows.ends.rows:
                    records = self._labelled(edges.ends.records(as_names=self.of_names))
                    yield records._replace(remark=IN_LINE * ends_in_line(block.data))

    def _labelled(self, records: Records) -> Records:
        """Return the edges with labels that are the same in every piece."""
        if self.of_names:
            names = (as_it_looks(name).strip() for name in records.labels)
            records = records._replace(labels=np.fromiter(names, object, len(records.labels)))
        elif records.labels.dtype == object:
            odd = next((x for x in records.labels if not _is_integer(x)), max(records.labels))
            raise UnsharedIds(f"{self.part.name}the id {shown(str(odd))} is no 64-bit integer")
        records = records._replace(warnings=self.table.warnings)
        return as_declared(b"", self.table.layout, records, self.request)


Piece: TypeAlias = ParquetPiece | TextPiece


def pieces_of(paths: Paths, request: Request, format: str | None) -> list[Piece] | None:
    """Return the pieces in the table's order, or None if it is no table of edges in files.

    Only Parquet's footers and the table's first rows are read. A text part is one piece.
    """
    parts = [Part(os.path.abspath(os.path.expanduser(p)), name) for p, name in parts_of(paths)]
    if len(parts) == 1 and not os.path.isfile(parts[0].path):
        return None
    if large.are_parquet(parts, format):
        return _of_parquet(parts, request)
    if format not in (None, *HEADERS):
        return None
    if len(parts) > 1:
        return _of_text(parts, *table_of_parts(parts, format, request), request)
    try:
        with Stream(parts[0].path) as stream:
            table, head = table_of_file(stream, format, request)
    except ReadError:  # the reader of whole files knows better
        return None
    return _of_text(parts, table, head, request)


def _of_parquet(parts: list[Part], request: Request) -> list[Piece] | None:
    files, schema = checked_parts(parts, request)
    head, batches = batches_of_parts(files, schema).opened()
    frame = Frame(head)
    if request.columns is None and as_dense(frame, batches):
        return None
    columns = edge_columns(frame := frame.with_index(), request)
    warnings = end_warnings(frame, columns.ends, request)
    pieces: list[Piece] = []
    for file in files:
        start = rows = 0
        for stop, size in enumerate(file.group_rows, 1):
            if (rows := rows + size) >= _PIECE_ROWS or (rows and stop == len(file.group_rows)):
                groups = range(start, stop)
                pieces.append(ParquetPiece(file, groups, columns, request, rows, warnings))
                start, rows = stop, 0
    return pieces


def _is_integer(label: object) -> bool:
    return str(label).lstrip("-").isdecimal()


def _of_text(parts: list[Part], table: TextTable, head: bytes, request: Request) -> list[Piece]:
    try:
        records = read_edges(head, table.layout._replace(comments=[]), strict=False)
    except ReadError:  # in one of the parts that the head joins, which its own rows will name
        for part in parts:
            next(TextPiece(part, table, True, request, 0).records(), None)
        raise
    with parts[0].named():
        if table.strict and (warning := check_ends(head, table.layout, records, request)):
            table = table._replace(warnings=(*table.warnings, warning))
    numbered = np.array([_is_integer(label) for label in records.labels])
    of_names = not numbered.all() and not (
        table.strict and np.mean(numbered[records.sources] & numbered[records.targets]) >= 0.5
    )
    largest = max(parts, key=lambda part: os.path.getsize(part.path))
    with open_part(largest, table.strict) as stream:
        text, share = next(stream.lines())
    rows_a_byte = (line_ends(text) + 1) / (share or 1) / os.path.getsize(largest.path)
    return [
        TextPiece(part, table, of_names, request, int(os.path.getsize(part.path) * rows_a_byte) + 1)
        for part in parts
    ]
