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
from numpy.typing import NDArray

from ..._plurals import counted
from ..errors import override, shown
from ..graph import Records
from ..request import Request
from ..storage.text import cuts_at_lines, line_ends, numbered_lines
from .cells import is_comment, is_empty, split, whole_number
from .layout import Layout

_BLOCK_BYTES = 2**18  # which stay in the cache while their cells are counted
FEW = 2  # odd rows, as a line of sizes and a last line; with more, rows just vary
_ENOUGH_ROWS = 5  # for most of them to set a rule
_LONG = 20  # rows, from which on an edge that happens to hold their number is too rare to assume
_SPLIT_BLOCKS = 2  # in a file of unnamed format; each takes as long as reading 5 MB of edges
_TAIL_BYTES = 4096
COUNTED_LISTS = (
    "the second cell of each row counts the cells after it, so it seems to be no node; pass "
    f"{override('inla')} if each row is a node, its number of neighbours, and the neighbours"
)


class OddRow(NamedTuple):
    line: int
    cells: list[str]
    usual: int  # the number of cells in the other rows
    part: str = ""  # as a prefix for a message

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


def unusual_rows(
    data: bytes, layout: Layout, count: int, request: Request, *, named: bool
) -> list[OddRow]:
    """Return enough of `odd_rows` for `row_warning`. `named` says that the caller gave a format."""
    if len(layout.sample) < _ENOUGH_ROWS or any(cell[:1] == "{" for cell in layout.sample[0]):
        return []
    thorough = named or (request.weighted and len(layout.header) > 2)
    return list(itertools.islice(odd_rows(data, layout, count, thorough=thorough), FEW + 1))


def row_warning(
    odd: list[OddRow], tail: bytes, layout: Layout, records: Records, request: Request
) -> str | None:
    """Return a warning about an edge list's rows, given its unusual ones and its text's end."""
    if are_counted(layout.sample):
        return COUNTED_LISTS
    if any(cell[:1] == "{" for cell in layout.sample[0]):
        return None
    weighed = request.weighted and len(layout.header) > 2
    for row in odd if weighed else ():
        if len(row.cells) > len(layout.header) == row.usual:
            return (
                f"{row.part}line {row.line} has more cells than the header, so its weight may be "
                "cut short; quote a cell that holds the separator"
            )
    if 0 < len(odd) <= FEW:
        return f"{odd[0].part}line {odd[0].line} is read as an edge, though {odd[0].cause}"
    return outer_row_warning(tail, layout, records, "an edge")


def outer_row_warning(data: bytes, layout: Layout, records: Records, noun: str) -> str | None:
    """Return a warning if the first or the last row gives sizes, or marks the end of the data."""
    if len(records.sources) <= _LONG:
        return None
    tail = data[-_TAIL_BYTES:].decode(errors="ignore")
    lines = (line for line in tail.splitlines()[::-1] if not (is_comment(line) or is_empty(line)))
    last = split(next(lines, ""), layout.separator)
    for row, cells in (0, layout.sample[0]), (-1, last or []):
        if len(cells) > max(layout.columns) and (
            role := _purpose(cells, layout.columns, records, row, noun == "an entry")
        ):
            return (
                f"the {'last' if row else 'first'} row, {shown(' '.join(cells))}, is read as "
                f"{noun}, though it seems to {role}; if so, put # before it"
            )
    return None


def _purpose(
    cells: list[str], columns: tuple[int, int], records: Records, row: int, is_entry: bool
) -> str | None:
    """Return what the first (0) or the last (-1) row seems to do, if it is no edge or entry."""
    labels, sources, targets = records[:3]
    u, v, count = sources[row], targets[row], len(sources) - 1
    ends, after = [cells[i] for i in columns], cells[max(columns) + 1 :]
    zero = all(whole_number(cell) == 0 for cell in after)
    counts = str(count) in re.findall(r"[^\s()]+", " ".join(ends + after[: int(u == v)]))
    if not (counts or (u == v and zero)):
        return None
    rest = slice(None, -1) if row else slice(1, None)
    used = np.zeros(len(labels), bool)
    used[sources[rest]] = used[targets[rest]] = True
    if labels.dtype == object:
        return "count the others" if counts and not (used[u] or used[v]) else None
    least, largest = map(int, labels[used][[0, -1]])
    if counts:
        return "give sizes" if count > largest + 1 and labels[min(u, v)] >= largest else None
    if row and labels[u] < min(least, 1):
        return "mark the end"
    # A zero in the corner sets the size of a matrix, but only of one that counts from 1.
    return "give sizes" if is_entry and least == 0 and labels[u] > largest else None


def odd_rows(data: bytes, layout: Layout, count: int, *, thorough: bool) -> Iterator[OddRow]:
    """Yield those of a table's `count` rows that have an unusual number of cells.

    Cells are counted by the block, and a block's lines are split only if its count is off. Where
    that is so all through a file, as with quoted separators, only a `thorough` search splits more
    than the first few and the last.
    """
    separator, sample = layout.separator, layout.sample
    width = Counter(map(len, sample)).most_common(1)[0][0]
    usual = Counter(len(_data_cells(row)) for row in sample).most_common(1)[0][0]
    cuts, split_blocks = cuts_at_lines(data, layout.body[0].start, _BLOCK_BYTES), 0
    text, blocks = np.frombuffer(data, np.uint8), list(itertools.pairwise(cuts))
    mark = ord(separator or ("\t" if "\t" in layout.body[0].text else " "))
    if sum(np.count_nonzero(text[i:j] == mark) for i, j in blocks) == count * (width - 1):
        return
    for start, stop in blocks:
        if split_blocks >= _SPLIT_BLOCKS and stop < len(data) and not thorough:
            continue
        if _has_width(text[start:stop], separator, width):
            continue
        split_blocks += 1
        for number, line in numbered_lines(data[start:stop]):
            if is_comment(line) or is_empty(line):
                continue
            if (cells := split(line, separator)) is None:
                return  # a quoted cell runs over lines, so lines are not rows
            if len(cells) != width and len(cells := _data_cells(cells)) != usual:
                above = layout.body[0].number + line_ends(data[cuts[0] : start]) - 1
                yield OddRow(above + number, cells, usual)


def _has_width(text: NDArray[np.uint8], separator: str | None, width: int) -> bool:
    """Return whether the lines have that many cells on average, which spares splitting each."""
    lines = np.count_nonzero(text == ord("\n")) or np.count_nonzero(text == ord("\r"))
    lines += int(text[-1]) not in b"\r\n"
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
