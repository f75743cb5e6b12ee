"""Square tables of numbers as text: bare, under a header, after row labels, or both."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._plurals import counted
from ..errors import at_line, shown
from ..labels import aligned, label_array, label_keys, only_counts, same_labels
from ..matrix import Dense
from ..storage.limits import check_declared
from ..storage.text import head_lines
from .cells import SEPARATORS, check_commas, is_amount, is_comment, is_empty, value_of
from .integers import load_table
from .table_sample import MAX_TITLE_ROWS, SAMPLE_LETTERS, Line, mostly

# These stand where a number should, so they make neither a header nor a label.
_NO_NUMBER = re.compile(r"(?i)|[+-]?(nan|inf(inity)?)|n/?a|#.*|true|false|\(?[-+.\de]+j\)?")


class Grid(NamedTuple):
    separator: str | None
    body: list[Line]
    header: list[str] | None  # without its corner
    corner: str | None  # what stands above the row labels; None without either
    labelled: bool  # each row starts with its label

    def cells(self, line: Line) -> list[str]:
        return _cells(line, self.separator, len(self.body) + self.labelled)

    def row_labels(self) -> list[str] | None:
        return [_first_cell(line, self.separator) for line in self.body] if self.labelled else None


def find_grid(data: bytes) -> Grid | None:
    """Return the header and labels with which the table is a square of mostly numbers, or None."""
    lines = _lines(data)
    found = list(itertools.islice(lines, MAX_TITLE_ROWS + 2))
    if not found or (len(found) <= MAX_TITLE_ROWS and len(found[-1].text) > SAMPLE_LETTERS):
        return None
    splits = {mark: _cells(found[-1], mark, 0) for mark in ("\t", ";", "|", None, ",")}
    separator = max(splits, key=lambda mark: _share_of_entries(splits[mark][1:50]))
    if _share_of_entries(splits[separator][1:50]) < 0.5:
        return None
    margin = next((i for i, cell in enumerate(splits[separator]) if cell), 0)
    width = len(splits[separator]) - margin
    found.extend(itertools.islice(lines, width + 1))
    if next(lines, None) is not None:
        return None
    if margin and separator:  # in a spreadsheet, a table may start in any column
        blanks = re.compile(rf'^(?:(?:"")?{re.escape(separator)}){{{margin}}}')
        found = [line._replace(text=blanks.sub("", line.text)) for line in found]

    top = 0
    while top < len(found) - 1 and _is_title(found[top], separator, width):
        top += 1
    found, first = found[top:], _cells(found[top], separator, width)
    if len(found) == width + 1 and len(first) == width:
        grid = Grid(separator, found[1:], first, None, False)
    elif len(found) == width and len(first) == width - 1:  # as R writes it
        grid = Grid(separator, found[1:], first, "", True)
    elif len(found) == width and (not first[0] or not all(map(_is_entry, first))):
        grid = Grid(separator, found[1:], first[1:], first[0], True)
    elif len(found) in (width, width - 1):
        grid = Grid(separator, found, None, None, len(found) < width)
    else:
        return None
    if len(grid.body) < 2 or (grid.header is not None and len(grid.header) != len(grid.body)):
        return None
    # A matrix that has lost its last row must not pass for a smaller one with labels.
    labels = grid.row_labels() if grid.corner != "" else None
    numbered = labels and mostly(list(map(_is_entry, labels))) and not only_counts(labels)
    if labels and numbered and not same_labels(labels, grid.header or []):
        return None
    corner = [grid.cells(line)[grid.labelled :][:50] for line in grid.body[:8]]
    columns = itertools.zip_longest(*corner, fillvalue="")
    return grid if all(_share_of_entries(list(column)) >= 0.5 for column in columns) else None


def read_dense(data: bytes, grid: Grid) -> Dense:
    values, labels = aligned(read_entries(data, grid), grid.row_labels(), grid.header)
    parts = [f"separated by {SEPARATORS[grid.separator]}", f"from line {grid.body[0].number}"]
    parts += ["with a header"] * (grid.header is not None) + ["with row labels"] * grid.labelled
    return Dense(values, labels and label_array(label_keys(labels)), ", ".join(parts))


def read_half(data: bytes) -> Dense | None:
    """Return a triangle of numbers with its diagonal, whose other half is blank, or None.

    Each row then has one number more than the last, or one fewer. It may have labels and a header.
    """
    top = list(itertools.islice(_lines(data), 1, 3))
    for separator in SEPARATORS if len(top) == 2 else ():
        second, third = (sum(map(bool, line.cells(separator))) for line in top)
        if abs(step := third - second) == 1:
            break
    else:
        return None
    rows = [(line, list(filter(None, line.cells(separator)))) for line in _lines(data)]
    header = rows.pop(0)[1] if len(rows[0][1]) != second - step else None
    n, labelled = len(rows), min(len(cells) for _, cells in rows) == 2
    if [len(cells) - labelled for _, cells in rows[::step]] != list(range(1, n + 1)):
        return None
    labels = [cells[0] for _, cells in rows] if labelled else header
    if header and labels and label_keys(header[-n:]) != label_keys(labels):
        return None
    if (labels and len(set(labels)) < n) or not all(_is_entry(cells[-1]) for _, cells in rows):
        return None
    check_declared(n, n * n // 2)
    check_commas([cell for _, cells in rows for cell in cells[labelled:]], separator)
    parts = [
        [_entry(c, line, i) for i, c in enumerate(cells[labelled:], 1)] for line, cells in rows
    ]
    values = np.array([np.pad(part, (0, n - len(part))[::step]) for part in parts])
    return Dense(values, labels and label_array(label_keys(labels)), "one triangle")


def read_entries(data: bytes, grid: Grid) -> NDArray[Any]:
    """Return the table's numbers, in the file's order."""
    n = len(grid.body)
    check_declared(n, n * n // 2)
    skipped = {0: lambda _: 0.0} if grid.labelled else None
    options = {"delimiter": grid.separator, "quotechar": '"', "converters": skipped}
    table = load_table(data, grid.body[0].start, float, ndmin=2, **options)
    if table is not None and table.shape == (n, n + grid.labelled) and np.isfinite(table).all():
        return table[:, grid.labelled :]

    rows, spellings = [], set()
    for line in grid.body:
        cells = grid.cells(line)[grid.labelled :]
        if len(cells) != n:
            raise at_line(
                line.number,
                f"{'short' if len(cells) < n else 'long'} row: a matrix of "
                f"{counted(n, 'row')} needs {counted(n, 'number')} in each, got {len(cells):,}",
            )
        rows.append(np.array([_entry(cell, line, i) for i, cell in enumerate(cells, 1)]))
        spellings |= {re.sub("[1-9]", "1", cell) for cell in cells if "," in cell or "." in cell}
    check_commas(sorted(spellings), grid.separator)
    return np.array(rows)


def _entry(cell: str, line: Line, position: int) -> float | complex:
    value = value_of(cell)
    if np.isfinite(value):
        return value
    found = f"is {shown(cell)}, not a finite number" if cell else "is an empty cell; write a 0 as 0"
    raise at_line(line.number, f"entry {position} of this row of the matrix {found}")


def _lines(data: bytes) -> Iterator[Line]:
    start = 0
    for number, text, end in head_lines(data):
        if not (is_empty(text) or is_comment(text)):
            yield Line(number, text, start, end, False)
        start = end


def _cells(line: Line, separator: str | None, width: int) -> list[str]:
    """Return a line's cells, without the empty ones that pad it beyond `width`."""
    cells = line.cells(separator)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def _first_cell(line: Line, separator: str | None) -> str:
    plain = line.text.lstrip()[:1] not in "\"'"
    return line.text.split(separator, 1)[0].strip() if plain else line.cells(separator)[0]


def _is_entry(cell: str) -> bool:
    return is_amount(cell) or _NO_NUMBER.fullmatch(cell) is not None


def _share_of_entries(cells: list[str]) -> float:
    return sum(map(_is_entry, cells)) / max(len(cells), 1)


def _is_title(line: Line, separator: str | None, width: int) -> bool:
    filled = [cell for cell in line.cells(separator) if cell]
    too_few_or_many = len(filled) < max(width - 1, 2) or len(filled) > width
    return too_few_or_many and not all(map(is_amount, filled[1:] or filled))
