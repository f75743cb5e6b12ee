"""Some columns of a whole text table, as numbers that stand for their distinct cells.

The compiled extension reads regular tables in threads. All else is read row by row, which gives the
same result where both succeed, and names the line where neither does.
"""

from __future__ import annotations

import functools
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.extension import find_extension, thread_count
from ..errors import at_line, override, shown
from ..storage.text import line_at, numbered_lines
from .cells import SEPARATORS, SPREADSHEET_ERROR, is_empty, is_number, rows, split
from .integers import chunks, splits_otherwise
from .layout import Layout

_LENGTH_BITS = 20  # of a span, in kernels/cpu/parse_cells.cpp
_ANY_WIDTH = 2**62
_OTHER_BLANKS = re.compile(r"[^\S \t\n]")  # which Python splits and trims at too
_ODD_ID = re.compile(r"\n((?:sep=|(?!\w)).*)")
_NO_ID = ("", "#", "%")


class Cells(NamedTuple):
    spellings: list[str]  # in order of first appearance
    codes: NDArray[np.int64]  # a row for each of the table's, with positions in `spellings`
    line_of: Callable[[int], int]  # a row's


def numbered_cells(found: Iterator[tuple[int, Sequence[str]]], width: int) -> Cells:
    """Return the cells as codes, given each row's line number and cells."""
    spellings: dict[str, int] = {}
    codes, lines = array("q"), array("q")
    for number, cells in found:
        codes.extend([spellings.setdefault(cell, len(spellings)) for cell in cells])
        lines.append(number)
    return Cells(list(spellings), np.array(codes).reshape(-1, width), lines.__getitem__)


def read_ends(data: bytes, layout: Layout, strict: bool) -> Cells:
    """Return the cells of the two ends. `strict` also refuses rows that may be damaged."""
    last = max(layout.columns)
    width = max(last + 1, len(layout.header) or min(map(len, layout.sample)))
    cells = _natively(data, layout, layout.columns, width if strict else _ANY_WIDTH)
    if cells is not None and _are_plain(cells.spellings, data, layout):
        return cells

    comments = [(line.number, line.text) for line in layout.comments]
    overlong: list[int] = []

    def ends() -> Iterator[tuple[int, list[str]]]:
        for number, row in edge_rows(data, layout, comments):
            if (
                len(row) > width
                and not overlong
                and _may_be_name(row[last + 1])
                and any(row[width:])
            ):
                overlong.append(number)
            yield number, [row[i] for i in layout.columns]

    cells = numbered_cells(ends(), 2)
    if not len(cells.codes):
        raise at_line(layout.body[0].number, "no edges below this header")
    if strict and overlong and not all(map(is_number, cells.spellings)):
        raise at_line(
            overlong[0],
            "this row has more cells than the others; quote a name that is split, or if only a "
            f"remark follows the ends, pass {override('edgelist')}",
        )
    if strict:
        _check_comments(comments, cells.spellings, layout)
    return cells


def read_column(data: bytes, layout: Layout, column: int, count: int) -> Cells:
    """Return a column of a table with `count` edges. A row that lacks the cell has an empty one."""
    cells = _natively(data, layout, (column,), _ANY_WIDTH)
    if cells is not None and len(cells.codes) == count:
        return cells
    found = ((n, row[column : column + 1] or [""]) for n, row in edge_rows(data, layout, []))
    return numbered_cells(found, 1)


def fingerprints(data: bytes, layout: Layout, columns: Sequence[int]) -> NDArray[np.uint64]:
    """Return numbers that are equal where cells are, and almost nowhere else."""
    if spans := _spans(data, layout, columns, _ANY_WIDTH):
        return spans[2]
    lines = numbered_lines(data, layout.body[0].start)
    found = (
        (number, [row[i] if i < len(row) else "" for i in columns])
        for number, row in rows(lines, layout.separator, [])
    )
    return numbered_cells(found, len(columns)).codes.view(np.uint64)


def edge_rows(
    data: bytes, layout: Layout, comments: list[tuple[int, str]]
) -> Iterator[tuple[int, list[str]]]:
    separator, (source, target) = layout.separator, layout.columns
    last = max(source, target)
    for number, cells in rows(numbered_lines(data, layout.body[0].start), separator, comments):
        if len(cells) == 1 and separator == "\t" and re.fullmatch(r"\d+( +\d+)+", cells[0]):
            cells = cells[0].split()
        if len(cells) <= last or cells[source] in _NO_ID or cells[target] in _NO_ID:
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


def has_spreadsheet_error(data: bytes, start: int) -> bool:
    """Return whether an error such as #N/A occurs. A row that starts with one is no comment."""
    return data.find(b"#", start) >= 0 and bool(
        re.compile(SPREADSHEET_ERROR.encode()).search(data, start)
    )


def has_comment_marks(data: bytes, layout: Layout) -> bool:
    """Return whether a row below the header may start with # or %."""
    start = layout.body[0].start
    return any(line.number > layout.header_line for line in layout.comments) or (
        any(data.find(mark, start) >= 0 for mark in (b"#", b"%"))
        and bool(re.compile(rb"[\r\n][ \t]*[#%]").search(data, start))
    )


def _spans(
    data: bytes, layout: Layout, columns: Sequence[int], width: int
) -> tuple[NDArray[Any], NDArray[np.uint64], NDArray[np.uint64]] | None:
    """Return the text, where the cells are in it, and their hashes."""
    native, _ = find_extension()
    start = layout.body[0].start
    unread = width > len(columns)  # else `_natively` sees every blank, in far less text
    if native is None or (unread and splits_otherwise(data, start, layout.separator)):
        return None
    text, bounds, offsets = chunks(data, start, native)
    spans = np.empty((offsets[-1], len(columns)), np.uint64)
    grammar = ord(layout.separator or " "), np.array(columns, np.int64), width
    after = max(layout.columns) + 1
    count = native.parse_cells(text, bounds, offsets, *grammar, after, spans, thread_count())
    if count <= 0:
        return None
    spans, hashes = spans[:count], np.empty((count, len(columns)), np.uint64)
    native.hash_cells(text, spans, hashes, thread_count())
    return text, spans, hashes


def _natively(data: bytes, layout: Layout, columns: Sequence[int], width: int) -> Cells | None:
    native, _ = find_extension()
    if native is None or not (found := _spans(data, layout, columns, width)):
        return None
    text, spans, numbers = found
    native.number_ids(numbers, np.empty(numbers.size, np.uint64))
    joined = native.spell_cells(text, spans, numbers, thread_count()).decode()
    odd_blanks = _OTHER_BLANKS.search(joined)
    if not joined or (odd_blanks and splits_otherwise(joined.encode(), 0, layout.separator)):
        return None
    spellings, codes = joined.split("\n")[:-1], numbers.view(np.int64)
    if odd_blanks or '"' in joined or "'" in joined:
        merged: dict[str, int] = {}
        bare = map(functools.partial(_unquoted, layout.separator), spellings)
        renumbered = np.array([merged.setdefault(name, len(merged)) for name in bare])
        codes = codes if len(merged) == len(spellings) else renumbered[codes]
        spellings = list(merged)
    return Cells(spellings, codes, lambda row: line_at(data, int(spans[row, 0]) >> _LENGTH_BITS))


def _unquoted(separator: str | None, cell: str) -> str:
    if cell[:1] == '"':
        return cell[1:-1].replace('""', '"').strip()
    quoted = cell.lstrip()[:1] in ("'", '"') and split(cell, separator)
    return quoted[0] if quoted else cell.strip()


def _are_plain(ids: list[str], data: bytes, layout: Layout) -> bool:
    """Return whether no row can have been anything but an edge."""
    odd = _ODD_ID.findall("\n".join(["", *ids]))
    if any(name in _NO_ID or is_empty(name) or name.startswith(("```", "sep=")) for name in odd):
        return False
    names = [name for i, name in enumerate(layout.header) if i in layout.columns]
    if layout.certain and names and all(name in ids for name in names):
        return False
    marked = min(layout.columns) > 0 or any(name[0] in "#%" for name in odd)
    start = layout.body[0].start
    return not ((marked and has_comment_marks(data, layout)) or has_spreadsheet_error(data, start))


def _may_be_name(cell: str) -> bool:
    return bool(cell) and cell[0] not in "{#%" and not is_number(cell)


def _check_comments(comments: list[tuple[int, str]], ids: list[str], layout: Layout) -> None:
    """Refuse a comment that may be an edge, which starts with a hashtag or with a colour."""
    marks = {"#", "%"} if min(layout.columns) > 0 else {name[0] for name in ids} & {"#", "%"}
    for number, text in comments:
        full = len(text.split(layout.separator)) > max(layout.columns)
        if number > layout.header_line and text[0] in marks and text[1:2].strip() and full:
            raise at_line(
                number,
                f"{shown(text.strip())} may be a comment or an edge; quote a cell that starts "
                f"with {text[0]}, or put a space after a comment's {text[0]}",
            )
