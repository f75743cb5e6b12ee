"""A matrix as rows of row, column and value."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._plurals import counted
from ..errors import ReadError, at_line, option, shown
from ..graph import Records
from ..matrix import Matrix, from_triplets
from ..request import Request
from . import column_names
from .cells import is_amount, is_value, whole_number
from .edge_list import columns_of, read_edges, read_numbers
from .ends import check_ends
from .layout import Layout, find_layout
from .odd_rows import COUNTED_LISTS, are_counted, odd_rows, outer_row_warning
from .other_shapes import refuse_size_row
from .table import read_column
from .unused import AS_ARCS, unused_numbers

_AS_COMPLEX = "if they are complex triplets, give them the header 'row col real imag'"


def read_triplets(data: bytes, request: Request) -> Matrix:
    layout = find_layout(data, None, request)
    matrix = triplets_of(data, layout, request)
    if named_triplets(layout, request):
        return matrix
    try:
        warning = check_ends(data, layout, None, request)
    except ReadError as error:
        warning = f"the file is read as triplets, but {error}"
    return matrix._replace(warnings=(*matrix.warnings, *filter(None, [warning])))


def named_triplets(layout: Layout, request: Request) -> tuple[int, int, int] | None:
    """Return the header's row, column and value, unless the caller names other columns."""
    named = column_names.triplet_columns(layout.header)
    return named if named and (not request.columns or named[:2] == layout.columns) else None


def triplets_of(
    data: bytes, layout: Layout, request: Request, places: Records | None = None
) -> Matrix:
    named = named_triplets(layout, request)
    layout = layout._replace(columns=named[:2]) if named else layout
    places = places or read_edges(data, layout, strict=False)
    if places.labels.dtype == object:
        _refuse_values_as_indices(layout, places, request)
        names = [label for label in map(str, places.labels) if not label.isdecimal()]
        if 0 < 2 * len(names) <= len(places.labels):
            raise ReadError(f"the index {shown(names[0])} is not an integer like the others")
    warnings = [_row_warning(data, layout, places)]
    refuse_size_row(layout, places, request._replace(matrix=True))
    values = None if request.names_own_weights else complex_values(data, layout, places)
    if values is None:
        column = _value_column(layout, request, named)
        values = _finite(data, layout, column, len(places.sources))
        key = layout.key(column)
        if unused := unused_numbers(columns_of(data, layout, len(values)), [key], blank=0):
            warnings.append(
                f"the values are read from column {key!r}, and {unused}; {_AS_COMPLEX}, and name "
                "no column of values"
            )
    places = places._replace(warnings=(*places.warnings, *filter(None, warnings)))
    return from_triplets(places, values)._replace(chosen_values=True)


def _refuse_values_as_indices(layout: Layout, places: Records, request: Request) -> None:
    """Refuse numbers such as 2.5 in just one of the two columns. In both, they may be labels."""
    labels = list(map(str, places.labels))
    odd = np.array([is_value(label) and whole_number(label) is None for label in labels])
    rows, columns = (ends[odd[ends]] for ends in places[1:3])
    if bool(rows.size) != bool(columns.size):
        raise ReadError(
            f"the index {shown(labels[(rows if rows.size else columns)[0]])} is not an integer; "
            f"{column_names.with_values(layout.header, layout.sample)}; call them row, col and "
            f"value in a header, or name them, as in {option('columns', ('ROW', 'COL'))} with "
            f"{option('weight', 'VALUE')}{AS_ARCS * request.matrix}"
        )


def complex_values(data: bytes, layout: Layout, places: Records) -> NDArray[Any] | None:
    """Return the values of two columns that are real and imaginary parts, or None.

    A header must say so. Without one the matrix must be Hermitian, which two columns of other
    numbers, such as a count and a value, do not make by chance.
    """
    count, parts = len(places.sources), column_names.complex_columns(layout.header)
    if parts and set(parts).isdisjoint(layout.columns):
        return _finite(data, layout, parts[0], count) + 1j * _finite(data, layout, parts[1], count)
    if layout.header or len(rest := _other_columns(layout)) != 2:
        return None
    real, imaginary = (read_numbers(data, layout, column, count) for column in rest)
    if not (np.isfinite(real).all() and np.isfinite(imaginary).all() and imaginary.any()):
        return None
    values, n = real + 1j * imaginary, len(places.labels)
    A = sp.csr_array((values, (places.sources, places.targets)), shape=(n, n))
    return values if abs(A - A.conj().T).max() <= 1e-12 * abs(imaginary).max() else None


def _width(layout: Layout) -> int:
    """Return the number of columns, without the empty ones at the end."""
    return max(len("\n".join(row).rstrip().split("\n")) for row in (layout.header, *layout.sample))


def _other_columns(layout: Layout) -> list[int]:
    return [i for i in range(min(layout.columns), _width(layout)) if i not in layout.columns]


def _value_column(layout: Layout, request: Request, named: tuple[int, int, int] | None) -> int:
    width, rest = _width(layout), _other_columns(layout)
    if request.names_own_weights:
        column = column_names.weight_column(request, layout.header, width, layout.columns)
    else:
        called = column_names.called_weights(layout.header, layout.columns)
        columns = [named[2]] if named else rest if len(rest) == 1 else called
        column = columns[0] if len(columns) == 1 else None
    if column is not None:
        return column
    cause = (
        f"triplets have a row, a column and a value, but this table has {counted(width, 'column')}"
    )
    if width > 2:
        cause += f"; {column_names.with_values(layout.header, layout.sample)}"
    if len(rest) == 2:
        cause += f"; {_AS_COMPLEX}"
    if width > 2:
        cause += f"; if one column has the values, name it, as in {option('weight', 'COLUMN')}"
        cause += AS_ARCS * request.matrix
    raise at_line(layout.body[0].number, cause)


def _finite(data: bytes, layout: Layout, column: int, count: int) -> NDArray[Any]:
    values = read_numbers(data, layout, column, count)
    if not np.isfinite(values).all():
        cells, row = read_column(data, layout, column, count), int(np.argmin(np.isfinite(values)))
        cell = cells.spellings[cells.codes[row, 0]]
        found = f"{shown(cell)} is not a finite number" if cell else "is an empty cell"
        raise at_line(cells.line_of(row), f"the value {found}")
    return values


def _row_warning(data: bytes, layout: Layout, places: Records) -> str | None:
    """Refuse a row of numbers that is unlike the rest, or return a warning about one."""
    if are_counted(layout.sample):
        raise at_line(layout.body[0].number, COUNTED_LISTS)
    if odd := next(odd_rows(data, layout, len(places.sources), thorough=True), None):
        if all(map(is_amount, odd.cells)):
            raise at_line(odd.line, odd.cause)
        return f"line {odd.line} is read as an entry, though {odd.cause}"
    # Sizes "n n entries" pass for the last diagonal entry, but break the order of the rest.
    first, sources, last = layout.sample[0], places.sources, len(places.labels) - 1
    corner = sources[0] == places.targets[0] == last > 1 and len(first) == 3
    in_order = any(np.all(np.diff(ends[1:]) >= 0) for ends in places[1:3]) if corner else False
    if in_order and first[2].isdecimal() and (whole_number(first[2]) or 0) > last:
        return (
            f"line {layout.body[0].number} is read as an entry, though it may give the sizes; if "
            "so, put # before it, and check that the file has as many entries as it says"
        )
    return outer_row_warning(data, layout, places, "an entry")
