"""Some columns of a whole text table, as numbers that stand for their distinct cells.

The compiled extension reads regular tables in threads. All else is read row by row, which gives the
same result where both succeed, and names the line where neither does.
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.extension import find_extension, thread_count
from ..errors import at_line, shown
from ..numbering import LENGTH_BITS
from ..storage.text import line_ends, text_stream
from .cells import SEPARATORS, rows, split
from .integers import chunks, splits_otherwise
from .layout import Layout

ANY_WIDTH = 2**62
NO_ID = ("", "#", "%")
_OTHER_BLANKS = re.compile(r"[^\S \t\n]")  # which Python splits and trims at too

Spans = NDArray[np.uint64]


class Cells(NamedTuple):
    spellings: list[str]  # in order of first appearance
    codes: NDArray[np.int32]  # a row for each of the table's, with positions in `spellings`
    line_of: Callable[[int], int]  # a row's


def numbered_cells(found: Iterator[tuple[int, Sequence[str]]], width: int) -> Cells:
    """Return the cells as codes, given each row's line number and cells."""
    spellings: dict[str, int] = {}
    codes, lines = array("i"), array("q")
    for number, cells in found:
        codes.extend([spellings.setdefault(cell, len(spellings)) for cell in cells])
        lines.append(number)
    return Cells(list(spellings), np.array(codes, np.int32).reshape(-1, width), lines.__getitem__)


def read_column(data: bytes, layout: Layout, column: int, count: int) -> Cells:
    """Return a column of a table with `count` edges. A row that lacks the cell has an empty one."""
    native, _ = find_extension()
    found = spans_of_cells(data, layout, (column,), ANY_WIDTH)
    if native and found and len(found[1]) == count:
        numbering, codes = native.NameNumbering(), np.empty((count, 1), np.int32)
        numbering.add(*found, codes, thread_count())
        if splits_alike(spellings := numbering.listed(0), layout.separator):
            spellings, merged = unquoted(spellings, layout.separator)
            codes = codes if merged is None else merged[codes]
            return Cells(spellings, codes, line_of_span(data, layout, found[1]))
    cells = ((n, row[column : column + 1] or [""]) for n, row in edge_rows(data, layout, []))
    return numbered_cells(cells, 1)


def fingerprints(data: bytes, layout: Layout, columns: Sequence[int]) -> NDArray[np.uint64]:
    """Return numbers that are equal where cells are, and almost nowhere else."""
    native, _ = find_extension()
    if native and (found := spans_of_cells(data, layout, columns, ANY_WIDTH)):
        hashes = np.empty_like(found[1])
        native.hash_cells(*found, hashes, thread_count())
        return hashes
    cells = (
        (number, [row[i] if i < len(row) else "" for i in columns])
        for number, row in rows(_body_lines(data, layout), layout.separator, [])
    )
    return numbered_cells(cells, len(columns)).codes.astype(np.uint64)


def edge_rows(
    data: bytes, layout: Layout, comments: list[tuple[int, str]]
) -> Iterator[tuple[int, list[str]]]:
    separator, (source, target) = layout.separator, layout.columns
    last = max(source, target)
    for number, cells in rows(_body_lines(data, layout), separator, comments):
        if len(cells) == 1 and separator == "\t" and re.fullmatch(r"\d+( +\d+)+", cells[0]):
            cells = cells[0].split()
        if len(cells) <= last or cells[source] in NO_ID or cells[target] in NO_ID:
            empty = len(cells) > last and "" in (cells[source], cells[target])
            raise at_line(
                number,
                f"{'empty cell' if empty else 'short row'}: an edge needs an id in columns "
                f"{layout.key(source)!r} and {layout.key(target)!r}"
                f"{'' if layout.header else ' (counted from 0)'}, separated by "
                f"{SEPARATORS[separator]}, got {shown((separator or ' ').join(cells))}",
            )
        if not (layout.certain and cells == layout.header):  # files joined end to end repeat it
            yield number, cells


def spans_of_cells(
    data: bytes, layout: Layout, columns: Sequence[int], width: int
) -> tuple[NDArray[np.uint8], Spans] | None:
    """Return the text and where the cells are in it, or None if the extension cannot say."""
    native, _ = find_extension()
    start = layout.body[0].start
    unread = width > len(columns)  # else `splits_alike` sees every blank, in far less text
    if native is None or (unread and splits_otherwise(data, start, layout.separator)):
        return None
    text, bounds, offsets = chunks(data, start, native)
    spans = np.empty((offsets[-1], len(columns)), np.uint64)
    grammar = ord(layout.separator or " "), np.array(columns, np.int64), width
    after = max(layout.columns) + 1
    count = native.parse_cells(text, bounds, offsets, *grammar, after, spans, thread_count())
    return (text, spans[:count]) if count > 0 else None


def line_of_span(data: bytes, layout: Layout, spans: Spans) -> Callable[[int], int]:
    """Return the function that gives the line of a row of spans."""
    first = layout.body[0]
    return lambda row: (
        first.number + line_ends(data[first.start : int(spans[row, 0]) >> LENGTH_BITS])
    )


def splits_alike(spellings: list[str], separator: str | None) -> bool:
    """Return whether Python would have cut the rows into the cells that the extension found."""
    joined = "\n".join(spellings)
    return not (_OTHER_BLANKS.search(joined) and splits_otherwise(joined.encode(), 0, separator))


def unquoted(
    spellings: list[str], separator: str | None
) -> tuple[list[str], NDArray[np.int32] | None]:
    """Return the extension's cells as Python reads them, and new positions if some become one."""
    joined = "\n".join(spellings)
    if not ('"' in joined or "'" in joined or _OTHER_BLANKS.search(joined)):
        return spellings, None
    merged: dict[str, int] = {}
    positions = [merged.setdefault(_bare(cell, separator), len(merged)) for cell in spellings]
    return list(merged), None if len(merged) == len(spellings) else np.array(positions, np.int32)


def _bare(cell: str, separator: str | None) -> str:
    if cell[:1] == '"':
        return cell[1:-1].replace('""', '"').strip()
    quoted = cell.lstrip()[:1] in ("'", '"') and split(cell, separator)
    return quoted[0] if quoted else cell.strip()


def _body_lines(data: bytes, layout: Layout) -> Iterator[tuple[int, str]]:
    return enumerate(text_stream(data, layout.body[0].start), layout.body[0].number)
