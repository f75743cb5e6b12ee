"""The edges of a text table, read a block at a time.

What is asked of a whole file in `kinds` is asked here of all rows where their ends alone answer
it, and of the head where the text must be compared.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..errors import ReadError, override, shown
from ..graph import Records
from ..matrix import has_weighted_diagonal
from ..request import Request
from ..rows import Rows
from ..storage.limits import collected
from ..storage.parts import Part
from ..storage.text import ends_in_line, refuse_garbled
from . import column_names
from .blocks import Block, TextTable, open_part
from .edge_list import as_declared, described, is_called_edges, read_direction, read_values
from .ends import check_ends
from .kinds import named_warnings
from .odd_rows import FEW, OddRow, row_warning, unusual_rows
from .other_shapes import header_warning, index_warning, refuse_size_row
from .text_ends import TextEnds


class StreamedEdges:
    """The rows of the blocks so far."""

    def __init__(self, table: TextTable, request: Request) -> None:
        self._table, self._request, self.rows = table, request, Rows(request)
        self.ends = TextEnds(self.rows, table.layout, strict=table.strict, one_block=False)
        self._odd: list[OddRow] = []
        self._marks: set[str] = set()
        self._last, self._is_recoded = b"", False

    def add(self, block: Block) -> None:
        (part, data, layout, lines, share, is_recoded), request = block, self._request
        before, self._is_recoded = self.rows.ends.rows, self._is_recoded or is_recoded
        with part.named():
            self.ends.add(data, layout, part.name)
            if not (count := self.rows.ends.rows - before):
                return
            values, self._last = None, data
            if self.rows.wants_values:
                values = read_values(data, layout, request, count, self._marks)
        if len(self._odd) <= FEW:
            odd = unusual_rows(data, layout, count, request, named=not self._table.strict)
            self._odd += [row._replace(part=part.name) for row in odd]
        place_of = functools.partial(_place, part.name, layout.body[0].number, count == lines)
        self.rows.add(values, read_direction(data, layout, request, count), share, place_of)

    def checked(self, head: bytes, first: Part, header: bool | None) -> Records:
        """Return all edges, with the warnings and refusals of a whole file.

        `first` is the part that `head` starts with, and `header` is what the caller says of it.
        """
        (layout, strict, *_), request = self._table, self._request
        try:
            records = self.ends.records()
        except ReadError:
            if strict:
                with first.named():
                    check_ends(head, layout, None, request)
            raise
        warning = row_warning(self._odd, self._last, layout, records, request)
        with first.named():
            records = described(records, layout)
            if self._is_recoded:
                refuse_garbled(records.labels, head)
                records = records._replace(remark=f"Windows-1252, {records.remark}")
            if header is None:
                refuse_size_row(layout, records, request)
                self._refuse_edge_as_header(records)
            if strict:
                warnings = [check_ends(head, layout, records, request)]
                warnings += header_warning(layout, records), index_warning(layout, request), warning
            else:
                warnings = named_warnings(head, layout, records, request, warning)
        may_be_entries = strict and not is_called_edges(layout)
        records = records._replace(
            warnings=(*self._table.warnings, *filter(None, warnings)),
            weighted_diagonal=may_be_entries and has_weighted_diagonal(records),
        )
        return as_declared(head, layout, records, request)

    def _refuse_edge_as_header(self, records: Records) -> None:
        """Refuse a header that was taken for one as its names are no nodes, where they are."""
        layout = self._table.layout
        if layout.certain or records.labels.dtype != object or not self._table.above:
            return
        names = [layout.header[i] for i in layout.columns if i < len(layout.header)]
        others = [name for name in layout.header if name not in names]
        if any(map(column_names.is_attribute, others)):
            return
        for name in names:
            if (records.labels == name).any():
                raise ReadError(
                    f"line {layout.header_line} may be a header or an edge, as {shown(name)} is a "
                    f"node further down; pass {override('edgelist-header')} or "
                    + override("edgelist-noheader")
                )


def blocks_of_parts(table: TextTable, parts: Sequence[Part]) -> Iterator[Block]:
    """Yield each part's blocks, with their shares of all parts."""
    sizes = [_size_of(part.path) for part in parts]
    total, done = sum(sizes), 0
    for part, size in zip(parts, sizes, strict=True):
        with open_part(part, table.strict) as stream:
            for block in table.blocks(stream, part):
                share = block.share and total and (done + block.share * size) / total
                yield block._replace(share=share or None)
        done += size


def read_blocks(
    table: TextTable,
    head: bytes,
    blocks: Iterable[Block],
    request: Request,
    header: bool | None,
) -> Records:
    """Return the edges of all blocks. `header` is what the caller says of the first row."""
    edges, is_cut = StreamedEdges(table, request), {}
    for block in blocks:
        is_cut[block.part] = ends_in_line(block.data)
        edges.add(block)
    records = edges.checked(head, next(iter(is_cut)), header)
    return records._replace(warnings=(*records.warnings, *cut_warnings(is_cut)))


def cut_warnings(is_cut: dict[Part, bool]) -> tuple[str, ...]:
    """Return a warning if only some parts end within a line, as no program writes them."""
    cut = [part for part, in_line in is_cut.items() if in_line]
    if 0 < len(cut) < len(is_cut):
        return (f"{cut[0].name}it ends within a line, unlike other parts, so it may be cut off",)
    return ()


class JoinedParts(NamedTuple):
    text: bytes  # with one header at most
    warnings: tuple[str, ...]


def joined_parts(table: TextTable, head: bytes, parts: Sequence[Part]) -> JoinedParts:
    is_cut: dict[Part, bool] = {}

    def texts() -> Iterator[bytes]:
        yield b"" if table.hides_header else head[: table.layout.body[0].start]
        for part, data, layout, *_ in blocks_of_parts(table, parts):
            is_cut[part] = ends_in_line(data)
            yield data[layout.body[0].start :] + b"\n" * is_cut[part]

    return JoinedParts(collected(texts()), (*table.warnings, *cut_warnings(is_cut)))


def _place(part: str, first_line: int, is_exact: bool, row: int) -> str:
    return f"{part}line {first_line + row}{'' if is_exact else ' or below'}: "


def _size_of(path: str) -> int:
    try:
        return os.path.getsize(os.path.expanduser(path))
    except OSError:
        return 0  # its reader says why
