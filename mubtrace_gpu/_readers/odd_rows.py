"""Rows that parse as edges or entries, but whose shape says that they are something else.

These checks hold for a format that the caller names too: a name settles how rows are read, and not
whether each row is of that kind.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._plurals import counted
from .cells import is_comment, is_empty, split
from .errors import override, shown
from .layout import Layout
from .request import Request
from .text import line_at, numbered_lines

_BLOCK_BYTES = 2**18  # which stay in the cache while their cells are counted
_FEW = 2  # odd rows, as a line of sizes and a last line; with more, rows just vary
_ENOUGH_ROWS = 5  # for most of them to set a rule
_LINE_END = re.compile(rb"\r\n?|\n|\Z")
COUNTED_LISTS = (
    "the second cell of each row counts the cells after it, so it seems to be no node; pass "
    f"{override('inla')} if each row is a node, its number of neighbours, and the neighbours"
)


class OddRow(NamedTuple):
    line: int
    cells: list[str]
    usual: int  # the number of cells in the other rows

    @property
    def cause(self) -> str:
        return (
            f"{shown(' '.join(self.cells))} has {counted(len(self.cells), 'cell')}, but the other "
            f"rows have {self.usual}; if it gives sizes or is otherwise no data, put # before it"
        )


def are_counted(rows: Sequence[Sequence[str]]) -> bool:
    """Return whether the second cell of each row is the number of cells after it.

    Counts of 0 and 1 alone prove nothing, as weighted edges to node 1 have them too.
    """
    filled = [[cell for cell in row if cell] for row in rows]
    fit = all(row[1:2] == [str(len(row) - 2)] for row in filled)
    return fit and len(rows) > 2 and max(map(len, filled)) > 3


def doubt_rows(data: bytes, layout: Layout, request: Request, *, named: bool) -> str | None:
    """Return a doubt about an edge list's rows. `named` says that the caller gave its format.

    Otherwise only the first and the last row are compared with the rest, unless a cell too many
    may have cut a weight short.
    """
    if are_counted(layout.sample):
        return COUNTED_LISTS
    if len(layout.body) < _ENOUGH_ROWS or any(cell[:1] == "{" for cell in layout.sample[0]):
        return None
    weighed = request.weighted and len(layout.header) > 2
    odd = list(itertools.islice(odd_rows(data, layout, whole=named or weighed), _FEW + 1))
    for row in odd if weighed else ():
        if len(row.cells) > len(layout.header) == row.usual:
            return (
                f"line {row.line} has more cells than the header, so its weight may be cut short; "
                "quote a cell that holds the separator"
            )
    if len(odd) > _FEW:
        return None
    if odd and not named:
        last = line_at(data, len(data.rstrip()))
        odd = [row for row in odd if row.line in (layout.body[0].number, last)]
    return f"line {odd[0].line} is read as an edge, though {odd[0].cause}" if odd else None


def odd_rows(data: bytes, layout: Layout, *, whole: bool) -> Iterator[OddRow]:
    """Yield the rows with an unusual number of cells: all, or those near the file's two ends."""
    separator, sample = layout.separator, layout.sample
    width = Counter(map(len, sample)).most_common(1)[0][0]
    usual = Counter(len(_data_cells(row)) for row in sample).most_common(1)[0][0]
    cuts = [layout.body[0].start]
    while cuts[-1] < len(data):
        end = _LINE_END.search(data, cuts[-1] + _BLOCK_BYTES)
        cuts.append(end.end() if end else len(data))
    blocks = list(itertools.pairwise(cuts))
    for start, stop in blocks if whole else blocks[:1] + blocks[1:][-1:]:
        if _has_width(block := data[start:stop], separator, width):
            continue
        for number, line in numbered_lines(block):
            if is_comment(line) or is_empty(line):
                continue
            if (cells := split(line, separator)) is None:
                return  # a quoted cell runs over lines, so lines are not rows
            if len(cells) != width and len(cells := _data_cells(cells)) != usual:
                yield OddRow(line_at(data, start) + number - 1, cells, usual)


def _has_width(block: bytes, separator: str | None, width: int) -> bool:
    """Return whether the lines have that many cells on average, which spares splitting each."""
    text = np.frombuffer(block, np.uint8)
    lines = np.count_nonzero(text == ord("\n")) or np.count_nonzero(text == ord("\r"))
    lines += block[-1] not in b"\r\n"
    if separator:
        return bool(np.count_nonzero(text == ord(separator)) == lines * (width - 1))
    filled = text > ord(" ")
    return bool(np.count_nonzero(filled[1:] > filled[:-1]) + filled[0] == lines * width)


def _data_cells(cells: list[str]) -> list[str]:
    """Return the cells before a remark, attributes or padding."""
    cells = list(itertools.takewhile(lambda cell: cell[:1] not in ("#", "%", "{"), cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells
