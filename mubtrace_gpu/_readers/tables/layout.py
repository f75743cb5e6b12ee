"""The layout of an edge list, from its first lines: separator, header, and the ends' columns.

A row near the top that says Source and Target, or the like, is the header, and what is above it is
a title. Otherwise a header shows as words above numbers, or among names as words that are no node's
name. The last comment above the edges may be the header too. Ends that neither the caller nor the
header names are paired columns such as node1 and node2, or else the first two that are no known
attribute. `ends` then checks that choice against the whole file.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from ..errors import ReadError, at_line, override, shown
from ..labels import only_counts
from ..request import Request
from . import column_names
from .cells import SEPARATORS, is_amount, is_number, split
from .table_sample import (
    MAX_TITLE_ROWS,
    SAMPLE_ROWS,
    Line,
    Table,
    divides,
    first_lines,
    guess_separator,
    leading_numbers,
    mostly,
)

_MAX_CELL_BYTES = 4096
_NO_VALUE = re.compile(r"(?i)|-+|\?|n/?a|nan|null|none|[+-]?inf(inity)?|#.*")


class Layout(NamedTuple):
    separator: str | None
    columns: tuple[int, int]
    body: list[Line]  # the first rows of edges
    comments: list[Line]  # those above the body
    header: list[str]  # empty without one
    header_line: int  # 0 without one
    certain: bool  # the caller names the ends, or the header calls them Source and Target
    sample: Table  # the cells of `body`

    def key(self, column: int) -> str | int:
        return column_names.key_of(column, self.header)


def find_layout(data: bytes, header: bool | None, request: Request) -> Layout:
    """Return a table's layout.

    `header` says whether the first row is one, or is None to find out.
    """
    lines, comments = first_lines(data)
    if not lines:
        raise ReadError("no edges: the file has only comments and empty lines")
    wanted = [name for name in (*(request.columns or ()), request.weight) if isinstance(name, str)]
    named = _named_header(lines) if header is not False else None
    if named:
        first, separator, names, columns = named
    else:
        separator = guess_separator(lines[-(len(lines) + 1) // 2 :] if len(lines) > 9 else lines)
        tops = [line.cells(separator) for line in lines[:MAX_TITLE_ROWS]]
        holding = [i for i, cells in enumerate(tops) if _has_names(cells, wanted)]
        if holding and header is not False:
            first, names = holding[0] + 1, tops[holding[0]]
        elif header is None:
            first, names = _unnamed_header(data, lines, separator, request)
        else:
            first, names = (1, lines[0].cells(separator)) if header else (0, [])
    body = lines[first:]
    if header is None and not names and len(body) == 1 and _is_all_names(body[0].cells(separator)):
        raise at_line(
            body[0].number,
            f"{shown(body[0].text)} seems to be a header with no rows below it, so the file may be "
            f"cut off; if it is an edge, pass {override('edgelist-noheader')}",
        )
    if not body:
        raise at_line(lines[-1].number, "no edges below this header")
    comments = [line for line in comments if line.number < body[0].number]
    table = [line.cells(separator) for line in body]
    width = Counter(map(len, table)).most_common(1)[0][0]

    header_line, certain = lines[first - 1].number if names else 0, named is not None
    for cells in _comment_as_cells(comments[-1].text, separator) if comments and not names else ():
        ends = column_names.source_and_target(cells)
        if len(cells) == width and (ends or _has_names(cells, wanted)):
            names, header_line, certain = cells, comments[-1].number, ends is not None
            columns = ends or (0, 1)
            break
    if not certain and not request.columns:
        margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in table)
        columns = (margin, margin + 1)
        if width > 2 and len(names) > 2 and (separator or len(names) == width):
            ends = column_names.likely_ends(names)
            if not header and ends is None:
                raise _no_ends(header_line, names, table)
            columns = ends or columns
        elif len(names) == 2 and not header and _is_node_table(names):
            raise _no_ends(header_line, names, table)
    shift = bool(names) and len(names) == width - 1 and _has_row_names(lines[first - 1], body)
    names = [""] * shift + names
    if request.columns:
        columns = column_names.chosen_ends(request.columns, names, max(map(len, table)))
    else:
        columns = columns[0] + shift, columns[1] + shift
    certain |= request.columns is not None
    return Layout(separator, columns, body, comments, names, header_line, certain, table)


def _is_all_names(cells: list[str]) -> bool:
    """Return whether a row is longer than an edge, and all words, or labels after a corner."""
    filled = [cell for cell in cells if cell]
    if len(filled) > 3 and only_counts(filled):
        return True
    if any(cell[0] in "{#%" for cell in filled):
        return False
    after_corner = len(filled) > 1 and not cells[0]
    return (len(filled) > 2 or after_corner) and not any(map(is_amount, filled))


def _has_names(cells: list[str], wanted: list[str]) -> bool:
    folded = {cell.casefold() for cell in cells}
    return bool(wanted) and all(name.casefold() in folded for name in wanted)


def _comment_as_cells(text: str, separator: str | None) -> list[list[str]]:
    """Return the ways to split a comment that may be a header.

    The mark may only start the comment, or be the name of a column of row numbers.
    """
    bare = text.lstrip("#% \t")
    numbered = split(text, separator) if separator and text[1:2] == separator else None
    return [split(bare, separator) or [], bare.split(), numbered or []]


def _named_header(lines: list[Line]) -> tuple[int, str | None, list[str], tuple[int, int]] | None:
    """Return the row near the top that has Source and Target. What is above it is a title."""
    found = None
    for i, line in enumerate(lines[:MAX_TITLE_ROWS]):
        if any(leading_numbers(line.cells(mark)) == 2 for mark in SEPARATORS):
            break
        named = _as_named_header(line, lines[:i], lines[i + 1 :])
        if named:
            found = i + 1, *named
        elif found:
            break
    return found


def _as_named_header(
    line: Line, above: list[Line], below: list[Line]
) -> tuple[str | None, list[str], tuple[int, int]] | None:
    for own in SEPARATORS:
        names = line.cells(own)
        if ends := column_names.source_and_target(names):
            break
    else:
        return None
    separator = own if divides(own, below) or not below else guess_separator(below)
    table = [row.cells(separator) for row in below]
    if own is None and max(ends) > 1 and len(names) > max(map(len, table), default=0):
        return None  # a sentence, or names of several words
    ids = {cell for row in table for cell in row[:2]} - {""}
    if any(len(cells := row.cells(separator)[:2]) == 2 and ids >= set(cells) for row in above):
        return None  # an edge between nodes that have such names
    return separator, names, ends


def _unnamed_header(
    data: bytes, lines: list[Line], separator: str | None, request: Request
) -> tuple[int, list[str]]:
    """Return the position of the first edge in `lines`, and the header above it, if any."""
    given = [line.cells(separator) for line in lines]
    ends = [i for i in request.columns or () if isinstance(i, int)]
    table = [_with_ends_first(row, ends) for row in given]
    numeric = [leading_numbers(row) == 2 for row in table]
    # pandas numbers the columns of a frame that has no names for them, after a blank for its index.
    counting = [str(i) for i in range(len(given[0]))]
    if len(counting) > 1 and len(table) > 1:
        if given[0] == counting and not any(numeric[1:]):
            return 1, given[0]
        if given[0] == ["", *counting[:-1]] and len(counting) > 2 and given[1][0]:
            return 1, given[0]
    if mostly(numeric[len(table) // 2 :]) and numeric.index(True) <= MAX_TITLE_ROWS:
        first, names = _header_over_numbers(lines, table, numeric.index(True))
    else:
        first, names = _header_over_names(data, lines, table, separator, ends)
    return first, names and given[first - 1]


def _with_ends_first(cells: list[str], ends: list[int]) -> list[str]:
    if len(ends) < 2 or len(cells) <= max(ends):
        return cells
    return [cells[i] for i in ends] + [cell for i, cell in enumerate(cells) if i not in ends]


def _header_over_numbers(lines: list[Line], table: Table, first: int) -> tuple[int, list[str]]:
    top = first
    while top > 0 and not lines[top].after_gap:
        top -= 1
    # In the rows that touch the edges, a number or a missing value marks a damaged edge.
    for i in range(top, first):
        if leading_numbers(table[i]) or all(map(_NO_VALUE.fullmatch, table[i][:2])):
            return i, []
    above = table[first - 1] if first else []
    return first, [] if column_names.is_title(above) else above


def _header_over_names(
    data: bytes, lines: list[Line], table: Table, separator: str | None, chosen: list[int]
) -> tuple[int, list[str]]:
    """Return the position of the first edge among names, and the header above it, if any.

    Where the ids are words too, a header shows in that its words are no node's name.
    """
    last = min(MAX_TITLE_ROWS, len(table) - 1)
    first = next((i for i in range(last) if sum(map(bool, table[i])) > 1), last)
    if len(table) == 1 and column_names.sounds_like_header(table[0]):
        return 1, table[0]
    start = first if lines[first].after_gap else 0  # else a lone word may be a short row
    if _heads_an_index(table[first], table[first + 1 :]):
        return first + 1, table[first]
    unseen = first
    for i in range(first, last):
        cells, below = table[i], table[i + 1 :]
        above_numbers = [cells[j] for j in _numeric_columns(cells, below)]
        if any(cell.isalpha() and column_names.is_attribute(cell) for cell in above_numbers):
            return i + 1, cells
        ends = [cell for cell in cells if cell][:2]
        if any(is_node(data, lines[i].end, name, separator, chosen) for name in ends):
            break
        if {*map(shape_of, ends)} <= {shape_of(cell) for row in below for cell in row[:2]}:
            break
        if column_names.sounds_like_header(cells) and not any(map(is_number, ends)):
            return i + 1, cells
        unseen += 1
    if unseen == first:
        return start, []

    cells, below = table[first], table[first + 1 :]
    numbers = [cells[j] for j in _numeric_columns(cells, below)]
    if numbers and not any(is_amount(cell) or _NO_VALUE.fullmatch(cell) for cell in numbers):
        return first + 1, cells
    # It is an edge if the rest of it is like other rows, or if other edges stand alone too.
    ids = Counter(cell for row in below for cell in row[:2])
    alone = [all(ids[cell] == 1 for cell in row[:2]) for row in below]
    usual = len(lines) < SAMPLE_ROWS and (all(alone) or any(alone[1:]))
    if numbers or any(cells[2:] == row[2:] != [] for row in below):
        return start, []
    if usual and not lines[first + 1].after_gap:
        return start, []
    raise at_line(
        lines[first].number,
        f"{shown(lines[first].text)} may be a header or an edge, as its names appear nowhere "
        f"else; pass {override('edgelist-header')} or {override('edgelist-noheader')}",
    )


def _heads_an_index(cells: list[str], below: Table) -> bool:
    """Return whether a row is a blank above a column of distinct labels, and then words."""
    index = {row[0] for row in below} - {""}
    return (
        len(cells) > 2
        and not cells[0]
        and not any(map(is_number, cells))
        and len(index) == len(below) > 0
    )


def _numeric_columns(cells: list[str], below: Table) -> list[int]:
    columns = range(min(len(cells), 20))
    return [j for j in columns if all(j < len(row) and is_amount(row[j]) for row in below)]


def is_node(data: bytes, start: int, name: str, separator: str | None, ends: list[int]) -> bool:
    """Return whether a row after byte `start` has this name in one of the ends' columns."""
    word = max(re.split(r'["\\]', name), key=len).encode()  # a part that quoting leaves as it is
    for match in re.compile(re.escape(word) + rb"[^\r\n]*").finditer(data, start):
        window = max(start, match.start() - _MAX_CELL_BYTES)
        begin = max(window - 1, *(data.rfind(end, window, match.start()) for end in b"\r\n")) + 1
        cells = split(data[begin : match.end()].decode(errors="ignore"), separator) or []
        if name in [cell for cell in _with_ends_first(cells, ends) if cell][:2]:
            return True
    return False


def shape_of(name: str) -> str:
    """Return a name's form, which v1 and v27 have in common, as do a and b."""
    return "?" if len(name) == 1 and name.isalpha() else re.sub(r"\d+", "0", name)


def _is_node_table(names: list[str]) -> bool:
    return [name.casefold() for name in names] in (["id", "label"], ["id", "name"]) or (
        column_names.names_one_end(names) and column_names.likely_ends(names) is None
    )


def _has_row_names(header: Line, body: list[Line]) -> bool:
    """Return whether the rows start with names that have no column in the header.

    R's write.table starts each row with its quoted number, and gives that column no name.
    """
    return header.text.startswith('"') and all(re.match(r'"\d+"', line.text) for line in body)


def _no_ends(line: int, names: list[str], table: Table) -> ReadError:
    remedy = column_names.ask_for_ends(names, table)
    return at_line(line, f"the header does not have both a Source and a Target column; {remedy}")
