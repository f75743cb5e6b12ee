"""A matrix as rows of row, column and value."""

from __future__ import annotations

import numpy as np

from .._plurals import counted
from . import column_names
from .edge_list import read_edges, read_numbers
from .errors import ReadError, at_line, option, shown
from .graph import Records
from .layout import Layout, find_layout
from .lookalikes import refuse_size_row
from .matrix import Matrix, from_triplets
from .request import Request
from .table import read_column


def read_triplets(data: bytes, request: Request) -> Matrix:
    return triplets_of(data, find_layout(data, None, request), request)


def named_triplets(layout: Layout, request: Request) -> tuple[int, int, int] | None:
    """The header's row, column and value, unless the caller names other columns."""
    named = column_names.triplet_columns(layout.header)
    return named if named and (not request.columns or named[:2] == layout.columns) else None


def triplets_of(
    data: bytes, layout: Layout, request: Request, places: Records | None = None
) -> Matrix:
    named = named_triplets(layout, request)
    layout = layout._replace(columns=named[:2]) if named else layout
    places = places or read_edges(data, layout, wary=False)
    if places.labels.dtype == object:
        names = [label for label in map(str, places.labels) if not label.isdecimal()]
        if 0 < 2 * len(names) <= len(places.labels):
            raise ReadError(f"the index {shown(names[0])} is not an integer like the others")
    refuse_size_row(layout, places, request._replace(matrix=True))
    sample, count = layout.sample, len(places.sources)
    width = max(len(layout.header), *(len("\n".join(row).rstrip().split("\n")) for row in sample))
    if request.names_own_weights:
        column = column_names.weight_column(request, layout.header, width, layout.columns)
    else:
        rest = [i for i in range(min(layout.columns), width) if i not in layout.columns]
        column = named[2] if named else rest[0] if len(rest) == 1 else None
    if column is None:
        raise at_line(
            layout.body[0].number,
            f"triplets have a row, a column and a value, but this table has "
            f"{counted(width, 'column')}"
            + f"; name the value's, as in {option('weight', 'VALUE')}"
            * (width > 2),
        )
    values = read_numbers(data, layout, column, count)
    if not np.isfinite(values).all():
        cells, row = read_column(data, layout, column, count), int(np.argmin(np.isfinite(values)))
        cell = cells.spellings[cells.codes[row, 0]]
        found = f"{shown(cell)} is not a finite number" if cell else "is an empty cell"
        raise at_line(cells.line_of(row), f"the value {found}")
    return from_triplets(places, values)._replace(chosen_values=True)
