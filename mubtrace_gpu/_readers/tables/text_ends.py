"""The two ends of each row of a text table, from one block of its lines or from many.

Three parsers give the same result where they succeed: that of plain integers, the compiled one of
cells, and Python's, which goes row by row and names the line of a fault.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

import numpy as np

from ..errors import ReadError, override, shown
from ..graph import Records
from ..numbering import renumbered
from ..rows import Rows
from .cells import SPREADSHEET_ERROR, is_empty, is_number
from .integers import read_pairs
from .layout import Layout
from .node_ids import resolve_ids
from .table import (
    ANY_WIDTH,
    NO_ID,
    edge_rows,
    line_of_span,
    numbered_cells,
    spans_of_cells,
    splits_alike,
    unquoted,
)

_ODD_ID = re.compile(r"\n((?:sep=|(?!\w)).*)")
_MARKED_LINE = re.compile(rb"[\r\n][ \t]*[#%]")


class TextEnds:
    """This gives each block's ends to `rows`. `strict` refuses what is likely damaged."""

    def __init__(self, rows: Rows, layout: Layout, *, strict: bool, one_block: bool) -> None:
        self._rows, self._layout, self._strict = rows, layout, strict
        # If a later block has names, 007 and 7 are two nodes.
        self._may_be_padded = one_block
        last = max(layout.columns)
        self._width = max(last + 1, len(layout.header) or min(map(len, layout.sample)))
        self._names_of_ends = {name for i, name in enumerate(layout.header) if i in layout.columns}
        self._are_ids: set[str] = set()  # those of these names that are ids too
        self._overlong = ""  # the place of the first row with too many cells
        self._comments: dict[str, tuple[str, str]] = {}  # by mark, the first that may be an edge
        self._note_comments([(line.number, line.text) for line in layout.comments], layout, "")

    def add(self, data: bytes, layout: Layout, part: str = "") -> Callable[[int], int] | None:
        """Add a block's rows, and return what gives the line of each, unless all are integers."""
        start, ends = layout.body[0].start, self._rows.ends
        errors, comments = _has_spreadsheet_error(data, start), _has_comments(data, start)
        # A comment in the first column cannot be taken for an integer, but one before it can.
        if ends.of_integers and not (errors or (comments and min(layout.columns) > 0)):
            pairs = _integer_pairs(data, layout, self._may_be_padded)
            if pairs is not None and ends.add_integers(pairs[:, 0], pairs[:, 1]):
                return None
        ends.spell_integers()
        if not (errors or (comments and self._strict)):
            width = self._width if self._strict else ANY_WIDTH
            found = spans_of_cells(data, layout, layout.columns, width)
            if found and not self._may_repeat_header() and ends.add_spans(*found, self._are_plain):
                return line_of_span(data, layout, found[1])
        return self._add_row_by_row(data, layout, part)

    def records(self, as_names: bool = False) -> Records:
        """Return all rows' edges. `as_names` takes even integers for names."""
        if as_names:
            self._rows.ends.spell_integers()
        ids, pairs = self._rows.ends.finish()
        if isinstance(ids, np.ndarray):
            self._check_comments([])
            return self._rows.records(ids, pairs)
        ids, merged = unquoted(ids, self._layout.separator)
        pairs = pairs if merged is None else renumbered(pairs, merged)
        if self._strict and self._overlong and not all(map(is_number, ids)):
            raise ReadError(
                f"{self._overlong}this row has more cells than the others; quote a name that is "
                f"split, or if only a remark follows the ends, pass {override('edgelist')}"
            )
        self._check_comments(ids)
        labels = resolve_ids(ids, pairs, self._rows.place_of, self._strict, as_names)
        return self._rows.records(labels, pairs)

    def _add_row_by_row(self, data: bytes, layout: Layout, part: str) -> Callable[[int], int]:
        comments: list[tuple[int, str]] = []
        after = max(layout.columns) + 1

        def ends() -> Iterator[tuple[int, list[str]]]:
            for number, row in edge_rows(data, layout, comments):
                is_long = len(row) > self._width and any(row[self._width :])
                if is_long and not self._overlong and _may_be_name(row[after]):
                    self._overlong = f"{part}line {number}: "
                yield number, [row[i] for i in layout.columns]

        cells = numbered_cells(ends(), 2)
        self._note_comments(comments, layout, part)
        self._are_ids |= self._names_of_ends.intersection(cells.spellings)
        # The compiled parser's cells may keep their quotes until the end, so these get theirs back.
        spelled = [
            '"{}"'.format(name.replace('"', '""')) if name[0] in "\"'" else name
            for name in cells.spellings
        ]
        self._rows.ends.add_names(spelled, cells.codes)
        return cells.line_of

    def _may_repeat_header(self, new_ids: list[str] | None = None) -> bool:
        names = self._names_of_ends
        missing = names - self._are_ids - names.intersection(new_ids or ())
        return self._layout.certain and bool(names) and not missing

    def _are_plain(self, spellings: list[str]) -> bool:
        """Return whether no row with these new cells at its ends can be anything but an edge."""
        if not splits_alike(spellings, self._layout.separator):
            return False
        ids, _ = unquoted(spellings, self._layout.separator)
        odd = _ODD_ID.findall("\n".join(["", *ids]))
        if any(name in NO_ID or is_empty(name) or name.startswith(("```", "sep=")) for name in odd):
            return False
        if self._may_repeat_header(ids):
            return False
        self._are_ids |= self._names_of_ends.intersection(ids)
        return True

    def _note_comments(self, comments: list[tuple[int, str]], layout: Layout, part: str) -> None:
        for number, text in comments:
            full = len(text.split(layout.separator)) > max(layout.columns)
            if number > layout.header_line and text[0] in "#%" and text[1:2].strip() and full:
                self._comments.setdefault(text[0], (f"{part}line {number}: ", text))

    def _check_comments(self, ids: list[str]) -> None:
        """Refuse a comment that may be an edge, which starts with a hashtag or with a colour."""
        for mark, (place, text) in self._comments.items() if self._strict else ():
            if min(self._layout.columns) > 0 or any(name[0] == mark for name in ids):
                raise ReadError(
                    f"{place}{shown(text.strip())} may be a comment or an edge; quote a cell that "
                    f"starts with {mark}, or put a space after a comment's {mark}"
                )


def _integer_pairs(data: bytes, layout: Layout, may_be_padded: bool) -> np.ndarray | None:
    start = layout.body[0].start
    # A quoted cell can hide separators and line ends.
    if data.find(b'"', start) >= 0 or (max(layout.columns) > 1 and data.find(b"'", start) >= 0):
        return None
    options = data, start, layout.separator, layout.columns, may_be_padded
    pairs = read_pairs(*options)
    return read_pairs(*options, np.int64) if pairs is None and b"-" in data else pairs


def _has_spreadsheet_error(data: bytes, start: int) -> bool:
    """Return whether an error such as #N/A occurs. A row that starts with one is no comment."""
    return data.find(b"#", start) >= 0 and bool(
        re.compile(SPREADSHEET_ERROR.encode()).search(data, start)
    )


def _has_comments(data: bytes, start: int) -> bool:
    """Return whether a line from byte `start` on begins with # or %."""
    if all(data.find(mark, start) < 0 for mark in (b"#", b"%")):
        return False
    first = re.compile(rb"[ \t]*[#%]").match(data, start)
    return bool(first or _MARKED_LINE.search(data, start))


def _may_be_name(cell: str) -> bool:
    return bool(cell) and cell[0] not in "{#%" and not is_number(cell)
