"""Whether a table of numbers is a dense matrix, a damaged one, or edges that fill a square.

A square of up to five rows with integers in its first two columns may be either. Unless its labels
settle that, it is dense if it has only zeros and ones, or is symmetric or has a zero diagonal. With
three rows it needs both of the last, and with two it is always edges.
"""

from __future__ import annotations

import re

import numpy as np

from ..errors import ReadError, at_line, override
from ..labels import only_counts, same_labels
from ..request import Request
from . import column_names
from .cells import is_amount, whole_number
from .dense import Grid, read_entries
from .layout import Layout
from .table_sample import SAMPLE_ROWS

_WIDEST_EDGES = 5  # columns of numbers; a wider square of them is a matrix


def classify_grid(data: bytes, grid: Grid, request: Request) -> tuple[bool, str | None]:
    """Return whether a table that fits a square of numbers is one, and a warning or None."""
    n, header, labels = len(grid.body), grid.header, grid.row_labels()
    if header and labels and same_labels(labels, header) and not (only_counts(labels) and n < 3):
        return True, None
    names = [grid.corner or "", *header] if header else []
    if column_names.source_and_target(names) or column_names.triplet_columns(names):
        return False, None
    if labels and len(set(labels)) < n:
        return False, None
    # The header and labels are `strong` evidence if a table of edges would not have them by chance.
    if labels:
        strong = grid.corner == "" and (only_counts(labels) or only_counts(header or []))
        strong |= n > _WIDEST_EDGES and not any(map(is_amount, labels))
    elif header and column_names.is_numbered(header):
        strong, header = True, None
    elif header and all(map(is_amount, header)):
        strong = n > 2 and only_counts(header)
        if len(set(header)) < n or None in map(whole_number, header):
            return False, None
    else:
        strong = not (header and column_names.sounds_like_header(header))
    if n > _WIDEST_EDGES and strong:
        return True, None
    try:
        values = read_entries(data, grid)
    except ReadError:
        if n > _WIDEST_EDGES or _has_fractions(grid):
            raise
        return False, None

    symmetric, hollow = np.array_equal(values, values.conj().T), not values.diagonal().any()
    if n > 2 and (np.isin(values, (0, 1)).all() or symmetric + hollow >= (2 if n == 3 else 1)):
        return True, None
    # Whole numbers above a fraction may be a header, or the rows above a damaged id.
    plain = not header or only_counts(header) or not all(map(is_amount, header))
    if _has_fractions(grid) and (plain or symmetric) and (n > 2 or request.matrix or hollow):
        return True, None
    hinted = request.matrix and symmetric and header and not any(map(is_amount, header))
    if not (hinted or (strong and not column_names.paired_ends(header or []))):
        return False, None
    both = f"pass {override('dense')} for a matrix, or {override('edgelist')} for edges"
    apart = len(np.unique(values[:, :2])) == 2 * n  # as edges, no two would meet
    if request.matrix and n > 2 and (symmetric or apart):
        raise at_line(grid.body[0].number, f"this may be a dense matrix or {n} edges; {both}")
    warning = f"the table is read as {n} edges, but it may be a dense matrix; {both}"
    return False, warning if request.matrix or (n > 2 and (symmetric or hollow)) else None


def is_broken_matrix(rows: list[list[str]], layout: Layout, request: Request) -> bool:
    rows = rows[1:] if len(rows) > 2 and not any(map(is_amount, rows[0])) else rows  # a header
    width = len(rows[0])
    if len(rows) > 1 and layout.header:
        names, count = [name for name in layout.header if name], len(rows)
        # Row labels come first, after an index, or last.
        margins = [sorted(row[i] for row in rows if row[1:]) for i in (0, 1, -1)]
        if width > 2 and any(sorted(names[i : i + count]) in margins for i in (0, 1)):
            return True
    if width < 3 or not all(len(row) == width and all(map(is_amount, row[1:50])) for row in rows):
        return False
    first, second = ([row[min(i, width - 1)] for row in rows] for i in layout.columns)
    labelled = len(set(first)) == len(rows) and not any(map(is_amount, first))
    fractions = any(map(is_fraction, second)) and (labelled or any(map(is_fraction, first)))
    if width > _WIDEST_EDGES:
        squarish = width > 2 * _WIDEST_EDGES and 2 * width > len(rows) > width / 2
        named = column_names.paired_ends(layout.header) and not column_names.is_numbered(
            layout.header
        )
        wide = width > len(rows) > 100 or (squarish and not named)
        return fractions or wide or len({*first, *second}) <= 2 < len(rows) / 3
    return fractions and request.matrix


def _has_fractions(grid: Grid) -> bool:
    """Return whether the two columns that would be the ends hold a fraction."""
    skip = int(grid.corner == "")
    ends = [cell for line in grid.body[:SAMPLE_ROWS] for cell in grid.cells(line)[skip : skip + 2]]
    return any(map(is_fraction, ends))


def is_fraction(cell: str) -> bool:
    complex_number = re.fullmatch(r"\(?[-+.\de]*\.[-+.\de]*j\)?", cell)
    return bool(complex_number) or (is_amount(cell) and whole_number(cell) is None)
