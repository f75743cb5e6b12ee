"""The first lines of a table, and the separator that they use."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..storage.text import head_lines
from .cells import SEPARATORS, is_comment, is_empty, is_number, split

SAMPLE_ROWS = 200
MAX_TITLE_ROWS = 30
SAMPLE_LETTERS = 2**16  # of a line

Table = list[list[str]]


class Line(NamedTuple):
    number: int
    text: str
    start: int
    end: int
    after_gap: bool  # an empty line comes just before it

    def cells(self, separator: str | None) -> list[str]:
        return split(self.text, separator) or [cell.strip() for cell in self.text.split(separator)]


def first_lines(data: bytes) -> tuple[list[Line], list[Line]]:
    lines: list[Line] = []
    comments: list[Line] = []
    start, gap = 0, False
    for number, text, end in head_lines(data):
        text = text[:SAMPLE_LETTERS]
        if is_empty(text):
            gap = True
        elif is_comment(text):
            comments.append(Line(number, text, start, end, gap))
        else:
            lines.append(Line(number, text, start, end, gap))
            gap = False
            if len(lines) == SAMPLE_ROWS:
                break
        start = end
    return lines, comments


def leading_numbers(cells: list[str]) -> int:
    """Return how many of the first two filled cells are numbers."""
    while cells and not cells[0]:
        cells = cells[1:]
    return sum(map(is_number, cells[:2]))


def mostly(truths: list[bool]) -> bool:
    return 2 * sum(truths) >= max(len(truths), 1)


def divides(separator: str | None, lines: list[Line]) -> bool:
    # NetworkX ends each line with a dictionary, whose commas separate nothing.
    bare = [re.sub(r'"[^"]*"', "x", re.sub(r"\s\{.*", "", line.text)) for line in lines]
    return mostly([len(text.split(separator)) > 1 for text in bare])


def guess_separator(lines: list[Line]) -> str | None:
    if all(re.match(r"\d+ \d+( |$)", line.text) for line in lines):
        return None
    tables = {mark: [line.cells(mark) for line in lines] for mark in SEPARATORS}
    numeric = {mark: [leading_numbers(row) == 2 for row in tables[mark]] for mark in SEPARATORS}
    best = max(SEPARATORS, key=lambda mark: sum(numeric[mark]))
    # Between tabs a cell can be empty, which splitting on white space would hide.
    if best is None and (mostly(numeric["\t"]) or _spaces_group_digits(tables["\t"])):
        return "\t"
    if mostly(numeric[best]):
        return best

    def recurring(separator: str | None) -> int:
        """Return how many names are in both of the first two columns under a separator."""
        pairs = [row[:2] for row in tables[separator] if len(row) > 1]
        if separator is None and any(re.search(r"[,;|]", "".join(pair)) for pair in pairs):
            return 0
        return len({pair[0] for pair in pairs} & {pair[1] for pair in pairs})

    marks = [mark for mark in SEPARATORS if divides(mark, lines)]
    # Tabs are seldom part of a name. They yield only where they line up columns or set off numbers.
    if (
        "\t" in marks
        and mostly([all(row[:2]) for row in tables["\t"]])
        and not all(re.match(r"\S+ \S+\t-?\d", line.text) for line in lines)
    ):
        return "\t"
    return max(marks, key=recurring, default=None)


def _spaces_group_digits(table: Table) -> bool:
    """Return whether the spaces in a tab-separated table are those of numbers such as 12 345."""
    cells = [cell for row in table for cell in row[:2]]
    return (
        len(cells) == 2 * len(table)
        and all(re.fullmatch(r"\d{1,3}(\s\d{3})*", cell) for cell in cells)
        and not all(re.fullmatch(r"\d+ \d+", row[0]) for row in table)
    )
