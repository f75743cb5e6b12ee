"""What kind of table a text is: dense, lists, triplets or edges, asked in that order.

Each of the first three has a shape that the whole file must fit. A dense table is a square of
numbers. In adjacency lists no two rows start alike, and ids follow beyond the second cell. Triplets
are looked for only if a matrix is wanted. Their header says row and col, or else their ends are not
called Source and Target, and their values are complex or they fit `matrix.are_entries`.

Where a file fits one of these and may as well be edges, it is refused with the option for each, or
read as edges with a warning.
"""

from __future__ import annotations

from ..errors import ReadError, override
from ..graph import Records, loops_in
from ..matrix import Dense, Matrix, are_entries, as_rows, has_weighted_diagonal
from ..request import Request
from .dense import find_grid, read_dense, read_half
from .edge_list import (
    as_declared,
    is_called_edges,
    read_direction,
    read_edges,
    read_values,
    with_konect_ends,
)
from .ends import check_ends
from .layout import Layout, find_layout
from .odd_rows import row_warning, unusual_rows
from .other_shapes import header_warning, index_warning, refuse_other_shapes, refuse_size_row
from .squares import classify_grid
from .triplets import complex_values, named_triplets, triplets_of

_ONE_TRIANGLE = (
    "each row is one cell longer or shorter than the last; if they are half of a symmetric matrix, "
    "with its diagonal, pass symmetric=True"
)


def read_table(data: bytes, request: Request) -> Records | Matrix | Dense:
    """Return the edges or the matrix of a text table whose format was not named."""
    if request.symmetric and request.columns is None and (half := read_half(data)):
        return half
    try:
        return _read_whole(data, request)
    except ReadError:
        if request.matrix and not request.symmetric and read_half(data):
            raise ReadError(_ONE_TRIANGLE) from None
        raise


def _read_whole(data: bytes, request: Request) -> Records | Matrix | Dense:
    warnings: list[str | None] = []
    if request.columns is None and (grid := find_grid(data)):
        is_dense, warning = classify_grid(data, grid, request)
        if is_dense:
            return read_dense(data, grid)
        warnings.append(warning)
    layout = with_konect_ends(find_layout(data, None, request))
    if request.matrix and named_triplets(layout, request):
        return triplets_of(data, layout, request)
    refuse_other_shapes(data, layout, request)
    try:
        records = read_edges(data, layout, strict=True)
    except ReadError:
        check_ends(data, layout, None, request)
        raise
    refuse_size_row(layout, records, request)
    count = len(records.sources)
    records = records._replace(values=read_values(data, layout, request, count))
    may_be_entries = request.matrix and records.values is not None and not request.bipartite
    called_edges = is_called_edges(layout)
    one_value = len(layout.sample[0]) - min(layout.columns) == 3 or request.names_own_weights
    is_complex = records.values is not None and records.values.numbers.dtype.kind == "c"
    if may_be_entries and one_value and not called_edges and (is_complex or are_entries(records)):
        return triplets_of(data, layout, request, records)
    if may_be_entries and not (called_edges or request.names_own_weights):
        signed = any(cell[:1] == "-" for row in layout.sample for cell in row[3:])
        if (signed or layout.header) and complex_values(data, layout, records) is not None:
            return triplets_of(data, layout, request, records)
    warning = check_ends(data, layout, records, request)
    if request.symmetric and may_be_entries and not warning:
        return triplets_of(data, layout, request, as_rows(records, called_edges))
    if may_be_entries and not (warning or request.directed) and loops_in(records):
        warning = f"pass {override('triplets')} if its rows are the entries of a matrix"
    warnings += [warning, header_warning(layout, records), index_warning(layout, request)]
    odd = unusual_rows(data, layout, count, request, named=False)
    warnings.append(row_warning(odd, data, layout, records, request))
    records = records._replace(
        warnings=tuple(filter(None, warnings)),
        weighted_diagonal=not called_edges and has_weighted_diagonal(records),
        direction=read_direction(data, layout, request, count),
    )
    return as_declared(data, layout, records, request)


def read_edge_list(data: bytes, request: Request, header: bool | None) -> Records:
    """Read a file that the caller calls edges. What would refuse a table's shape only warns."""
    layout = find_layout(data, header, request)
    records = read_edges(data, layout, strict=False)
    if header is None:
        refuse_size_row(layout, records, request)
    count = len(records.sources)
    records = records._replace(
        values=read_values(data, layout, request, count),
        direction=read_direction(data, layout, request, count),
    )
    odd = unusual_rows(data, layout, count, request, named=True)
    warning = row_warning(odd, data, layout, records, request)
    warnings = named_warnings(data, layout, records, request, warning)
    records = records._replace(warnings=tuple(filter(None, warnings)))
    return as_declared(data, layout, records, request)


def named_warnings(
    data: bytes, layout: Layout, records: Records, request: Request, of_rows: str | None
) -> list[str | None]:
    """Return the warning `of_rows`, and as warnings what refuses a table of unnamed format."""
    try:
        refuse_other_shapes(data, layout, request)
        return [of_rows, check_ends(data, layout, records, request)]
    except ReadError as error:
        # Rows of another shape are the likelier cause, and one warning says enough.
        return [of_rows or f"the file is read as edges, but {error}"]


def read_dense_table(data: bytes, request: Request) -> Dense:
    if request.symmetric and (half := read_half(data)):
        return half
    if (grid := find_grid(data)) is None:
        raise ReadError(
            "this is no square table of numbers, with or without a header and row labels; it may "
            "be cut off"
        )
    return read_dense(data, grid)
