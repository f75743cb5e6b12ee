"""A text table that is too long to hold, or is in parts: its layout, and its blocks of lines.

The layout is told from the table's head by the rules for a whole file. Each part must then agree
with it, and may repeat its header or not.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import ReadError, at_line, override, shown
from ..formats import detect
from ..formats.lists import list_format
from ..request import Request
from ..storage import stream as streams
from ..storage.parts import Part
from ..storage.source import archive_of
from ..storage.stream import Stream
from ..storage.text import ends_in_line, line_ends
from . import column_names
from .cells import is_comment, is_empty, is_number, split
from .edge_list import with_konect_ends
from .hive import refuse_needed_keys
from .layout import Layout, find_layout, is_node, shape_of
from .other_shapes import may_be_lists, refuse_other_shapes
from .table_sample import Line, first_lines, guess_separator, leading_numbers

HEADERS = {"edgelist": None, "edgelist-header": True, "edgelist-noheader": False}
_HEAD_OF_PARTS = 2**20  # bytes, up to which small parts are joined
_COMPARED_PARTS = 3  # with the first, to see whether its first line is repeated


class Block(NamedTuple):
    part: Part
    data: bytes
    layout: Layout  # whose body is one line: the first of the block that may be a row
    lines: int  # from there on
    share: float | None  # of the part, that has been read with it
    is_recoded: bool  # some of the part so far was taken for Windows-1252


class TextTable(NamedTuple):
    layout: Layout
    strict: bool  # no format was named
    above: list[list[str]]  # the cells of the title and the header
    widths: set[int]  # of the first part's first rows, unless remarks or attributes make them
    expects_header: bool = False  # in each part, so that unknown names there are another header
    hides_header: bool = False  # which shows only in that several parts start with it
    warnings: tuple[str, ...] = ()

    def blocks(self, stream: Stream, part: Part) -> Iterator[Block]:
        """Yield the blocks of a file or a part, below its header."""
        number, is_top = 1, True
        with part.named():
            for data, share in stream.lines():
                start, first, count = 0, number, line_ends(data)
                if is_top and (top := self._first_row(data, number)):
                    start, first, is_top = top.start, top.number + number - 1, False
                if not (is_top or data.isspace()):
                    if part.name and ends_in_line(data):
                        self._check_last_row(data, number + count)
                    layout = self.layout._replace(body=[Line(first, "", start, start, False)])
                    lines = number + count - first + ends_in_line(data)
                    yield Block(part, data, layout, lines, share, stream.is_recoded)
                number += count

    def _first_row(self, data: bytes, number: int) -> Line | None:
        """Return the first row of a part, if this block has one, once its columns are checked."""
        layout, (lines, comments) = self.layout, first_lines(data)
        table = [line.cells(layout.separator) for line in lines]
        tops = range(1, min(len(self.above), len(table)) + 1)
        skip = max((i for i in tops if table[i - 1] == self.above[-1]), default=0)
        if skip == len(lines):
            return None
        first = lines[skip]
        for line in [line for line in comments if line.number < first.number][-1:]:
            names = split(line.text.lstrip("#% \t"), layout.separator) or []
            if names and names != layout.header and sorted(names) == sorted(layout.header):
                raise self._other_columns(line, number)
        # Where all rows are as wide, so must the first be, which may be the rest of a cut line.
        widths = _widths_of(table[skip : skip + 1 if len(self.widths) == 1 else None])
        if widths and self.widths and widths.isdisjoint(self.widths):
            raise self._other_columns(first, number)
        if not skip and self._is_header(data, first, table[0]):
            raise self._other_columns(first, number)
        return first

    def _check_last_row(self, data: bytes, number: int) -> None:
        """Refuse a last line that has no end, and fewer cells than any of the table's first."""
        text = data[max(data.rfind(b"\n"), data.rfind(b"\r")) + 1 :].decode()
        is_row = not ('"' in text or is_comment(text) or is_empty(text))  # or may end a long cell
        if is_row and len(text.split(self.layout.separator)) < min(self.widths, default=0):
            raise at_line(number, f"it ends within the row {shown(text)}, so it is cut off")

    def _is_header(self, data: bytes, line: Line, cells: list[str]) -> bool:
        """Return whether a part's first row, which is not the table's header, is another."""
        layout = self.layout
        ends = [cells[i] for i in layout.columns if i < len(cells)]
        if line.text == layout.body[0].text or any(map(is_number, ends)):
            return False
        if self.above and sorted(cells) == sorted(layout.header):
            return True
        others = (row for row in layout.sample if row != cells)
        ids = {row[i] for row in others for i in layout.columns if i < len(row)}
        if ids.intersection(ends) or {*map(shape_of, ends)} <= {*map(shape_of, ids)} - {"?"}:
            return False
        if any(is_node(data, line.end, end, layout.separator, [*layout.columns]) for end in ends):
            return False
        has_header = self.strict and self.expects_header and bool(self.above)
        return has_header or all(map(is_number, ids)) or column_names.sounds_like_header(cells)

    def _other_columns(self, line: Line, number: int) -> ReadError:
        layout = self.layout
        own = (layout.separator or " ").join(layout.header or layout.sample[0])
        hint = ""
        if self.strict and self.above and len(line.cells(layout.separator)) == len(layout.header):
            hint = f"; if this is an edge, pass {override('edgelist-header')}"
        return at_line(
            line.number + number - 1,
            f"its columns differ from the first part's: it starts with {shown(line.text)}, and "
            f"that with {shown(own)}{hint}",
        )


class NoEdgeTable(ReadError):
    """A file's head does not show that it is a table of edges, so the file is read whole."""


def table_of_file(stream: Stream, format: str | None, request: Request) -> tuple[TextTable, bytes]:
    """Return a long file's table and its head, or raise what its head is refused for."""
    if (
        format not in (None, *HEADERS)
        or archive_of(stream.head)
        or detect.binary_format(stream.head)
    ):
        raise NoEdgeTable
    detect.check_text(head := stream.text_head())
    if format is None and detect.text_format(head, stream.name, whole=False) != "table":
        raise NoEdgeTable
    table = _table_of(head, format, request, HEADERS.get(format or ""), len(head))
    may_be_square = line_ends(head) < 2 * len(table.layout.sample[0])
    if format is None and (may_be_square or may_be_lists(head, table.layout)):
        raise NoEdgeTable
    return table, head


def table_of_parts(
    parts: Sequence[Part], format: str | None, request: Request
) -> tuple[TextTable, bytes]:
    """Return the table and its head, which joins the first parts if they are short."""
    heads = _heads(parts, strict=format is None)
    first, head, top = next(heads, (Part(""), b"", []))
    others = list(itertools.islice(heads, _COMPARED_PARTS))
    repeating = [lines for _, _, lines in others if lines[0].text == top[0].text]
    own = max(map(head.rfind, b"\r\n")) + 1  # its last line may be cut
    for _, other, lines in itertools.chain(others, heads):
        if len(head) >= _HEAD_OF_PARTS or (rows := _rows_to_join(top, lines)) is None:
            break
        head += b"\n" * ends_in_line(head) + other[rows:]
    with first.named():
        if format is None and (kind := list_format(head[:own], "")):
            raise _no_table(kind)
        header, warnings = HEADERS.get(format or ""), None
        if header is None and repeating:
            warnings = _if_header(head, top, repeating[0], request)
        table = _table_of(head, format, request, header if warnings is None else True, own)
    refuse_needed_keys(parts, table.layout.header, request)
    # Of two parts, the second shows nothing about the others.
    expects_header = bool(repeating) or len(others) == 1
    table = table._replace(expects_header=expects_header, hides_header=warnings is not None)
    return table._replace(warnings=warnings or ()), head


def open_part(part: Part, strict: bool) -> Stream:
    """Return a part, opened, if it is empty or may be a text table."""
    with part.named(), contextlib.ExitStack() as stack:
        stream = stack.enter_context(Stream(part.path, streams.BLOCK_BYTES))
        is_called_compressed = streams.without_compression(part.path) != part.path
        if is_called_compressed and not (stream.head or stream.layers):
            raise ReadError("the file is empty, which no compressed one is, so it is cut off")
        kind = detect.binary_format(stream.head) or archive_of(stream.head)
        if not kind and (head := stream.text_head()).strip():
            detect.check_text(head)
            kind = detect.text_format(head, stream.name, whole=False) if strict else ""
        # These two have no mark, and the first rows of some part may pass for them by chance.
        if kind and kind not in ("table", "metis", "multiline-adjlist"):
            raise _no_table(kind)
        stack.pop_all()
        return stream


def _no_table(kind: str) -> ReadError:
    return ReadError(f"its format is {kind}, but parts must all be text tables or all Parquet")


def _heads(parts: Sequence[Part], strict: bool) -> Iterator[tuple[Part, bytes, list[Line]]]:
    """Yield each part that has rows, with its first whole lines."""
    for part in parts:
        with open_part(part, strict) as stream:
            head = stream.text_head()
        if lines := first_lines(head)[0]:
            yield part, head, lines


def _rows_to_join(first: list[Line], other: list[Line]) -> int | None:
    """Return where a part's rows start, below any header, or None if they would upset a layout."""
    same = itertools.takewhile(lambda p: p[0].text == p[1].text, zip(other, first, strict=False))
    if len(common := [line for line, _ in same]) == len(first):
        return common[-1].end
    separator = guess_separator(first[-1:])
    ours, theirs = ([lines[i].cells(separator) for i in (0, -1)] for lines in (first, other))
    if len(ours[1]) != len(theirs[1]):
        return None
    if common:
        return common[-1].end
    if leading_numbers(theirs[0]) != leading_numbers(ours[1]):
        return None
    # Another header must not pass for an edge, which would make nodes of the first one's names.
    is_permuted = sorted(theirs[0]) == sorted(ours[0])
    return (
        other[0].end
        if is_permuted or column_names.sounds_like_header(theirs[0])
        else other[0].start
    )


def _widths_of(rows: list[list[str]]) -> set[int]:
    """Return the rows' numbers of cells, or none if remarks or attributes add to them."""
    has_remarks = any(cell[0] in "{#%" for row in rows for cell in row if cell)
    return set() if has_remarks else set(map(len, rows))


def _if_header(
    head: bytes, first: list[Line], other: list[Line], request: Request
) -> tuple[str, ...] | None:
    """Return any warnings if a row is a header because it starts both of these parts.

    Returns None if it is an edge, or if one part shows that it is a header.
    """
    line = first[0]
    with contextlib.suppress(ReadError):
        if find_layout(head, None, request).body[0].number > line.number:
            return None
    if len(first_lines(head)[0]) == 1:
        return None
    layout = find_layout(head, True, request)
    separator, columns, cells = layout.separator, [*layout.columns], line.cells(layout.separator)
    warning = (
        f"the parts start with {shown(line.text)}, which is read as a header; pass "
        f"{override('edgelist-header')} if it is one, or {override('edgelist-noheader')}"
    )
    if separator and cells == list(map(str, range(len(cells)))):  # as pandas writes for no names
        return (warning,)
    ends = [cells[i] for i in columns if i < len(cells)]
    if any(is_number(end) or is_node(head, line.end, end, separator, columns) for end in ends):
        return None
    shapes = {shape_of(row[i]) for row in layout.sample for i in columns if i < len(row)}
    if shapes.issuperset(map(shape_of, ends)) and any("0" in shape_of(end) for end in ends):
        return None
    # Among plain words, it may as well be one of the edges that the parts have in common.
    overlap = {row.text for row in first[1:]} & {row.text for row in other}
    return (warning,) * bool(overlap and not any("0" in shape for shape in shapes))


def _table_of(
    head: bytes, format: str | None, request: Request, header: bool | None, own: int
) -> TextTable:
    """Return the table whose first part has the head's first `own` bytes."""
    layout = find_layout(head, header, request)
    if format is None:
        layout = with_konect_ends(layout)
        refuse_other_shapes(head, layout, request)
    top = (line for line in first_lines(head)[0] if line.number < layout.body[0].number)
    rows = [row for row, line in zip(layout.sample, layout.body, strict=True) if line.start < own]
    above = [line.cells(layout.separator) for line in top]
    return TextTable(layout, format is None, above, _widths_of(rows or layout.sample))
