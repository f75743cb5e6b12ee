"""What kind of table a text is: dense, lists, triplets or edges, asked in that order.

Each of the first three has a shape that the whole file must fit. Where a file fits one and may as
well be edges, it is refused with the option for each, or read as edges with a warning.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import column_names
from .cells import is_amount, whole_number
from .dense import Grid, find_grid, read_dense, read_entries
from .edge_list import konect_kind, read_edges, read_numbers, read_values
from .ends import judge_ends, pair_keys
from .errors import ReadError, at_line, option, override, shown
from .graph import Records, loops_in
from .labels import only_counts, same_labels
from .layout import Layout, find_layout
from .matrix import Dense, Matrix, are_entries, from_triplets
from .request import Request
from .table import fingerprints, read_column
from .table_sample import SAMPLE_ROWS

_WIDEST_EDGES = 5  # columns of numbers; a wider square of them is a matrix
_LONGEST_LISTS = 64  # that are compared, where all are equally long


def read_table(data: bytes, request: Request) -> Records | Matrix | Dense:
    """For a file whose format was not named."""
    doubts: list[str | None] = []
    if request.columns is None and (grid := find_grid(data)):
        is_dense, doubt = _judge_grid(data, grid, request)
        if is_dense:
            return read_dense(data, grid)
        doubts.append(doubt)
    layout = find_layout(data, None, request)
    layout = layout._replace(certain=layout.certain or konect_kind(layout) is not None)
    if request.matrix and _named_triplets(layout, request):
        return _triplets(data, layout, request)
    _refuse_other_shapes(data, layout, request)
    try:
        records = read_edges(data, layout, wary=True)
    except ReadError:
        judge_ends(data, layout, None)
        raise
    _refuse_size_row(layout, records, request)
    records = records._replace(values=read_values(data, layout, request, len(records.sources)))
    may_be_entries = request.matrix and records.values is not None
    called_edges = konect_kind(layout) or column_names.source_and_target(layout.header)
    one_value = len(layout.sample[0]) - min(layout.columns) == 3 or request.names_own_weights
    if may_be_entries and one_value and not called_edges and are_entries(records):
        return _triplets(data, layout, request, records)
    doubt = judge_ends(data, layout, records)
    if may_be_entries and not doubt and loops_in(records):
        doubt = f"pass {override('triplets')} if its rows are the entries of a matrix"
    doubts += [doubt, _doubt_first_row(layout, records)]
    return records._replace(doubts=tuple(filter(None, doubts)))


def read_edge_list(data: bytes, request: Request, header: bool | None = None) -> Records:
    layout = find_layout(data, header, request)
    records = read_edges(data, layout, wary=False)
    if header is None:
        _refuse_size_row(layout, records, request)
    return records._replace(values=read_values(data, layout, request, len(records.sources)))


def read_dense_table(data: bytes) -> Dense:
    if (grid := find_grid(data)) is None:
        raise ReadError(
            "this is no square table of numbers, with or without a header and row labels; it may "
            "be cut off"
        )
    return read_dense(data, grid)


def read_triplets(data: bytes, request: Request) -> Matrix:
    return _triplets(data, find_layout(data, None, request), request)


def _named_triplets(layout: Layout, request: Request) -> tuple[int, int, int] | None:
    """The header's row, column and value, unless the caller names other columns."""
    named = column_names.triplet_columns(layout.header)
    return named if named and (not request.columns or named[:2] == layout.columns) else None


def _triplets(
    data: bytes, layout: Layout, request: Request, places: Records | None = None
) -> Matrix:
    named = _named_triplets(layout, request)
    layout = layout._replace(columns=named[:2]) if named else layout
    places = places or read_edges(data, layout, wary=True)
    _refuse_size_row(layout, places, request._replace(matrix=True))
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
            f"triplets have a row, a column and a value, but this table has {width} columns"
            + f"; name the value's, as in {option('weight', 'VALUE')}" * (width > 2),
        )
    values = read_numbers(data, layout, column, count)
    if not np.isfinite(values).all():
        cells, row = read_column(data, layout, column, count), int(np.argmin(np.isfinite(values)))
        cell = cells.spellings[cells.codes[row, 0]]
        found = f"{shown(cell)} is not a finite number" if cell else "is an empty cell"
        raise at_line(cells.line_of(row), f"the value {found}")
    return from_triplets(places, values)


def _judge_grid(data: bytes, grid: Grid, request: Request) -> tuple[bool, str | None]:
    """Whether a table that fits a square of numbers is one. If not, there may be a doubt."""
    n, header, labels = len(grid.body), grid.header, grid.row_labels()
    if header and labels and same_labels(labels, header) and not (only_counts(labels) and n < 3):
        return True, None
    names = [grid.corner or "", *header] if header else []
    if column_names.source_and_target(names) or column_names.triplet_columns(names):
        return False, None
    if labels and len(set(labels)) < n:
        return False, None
    # A frame is strong if a table of edges would not have it by chance.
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
        strong = not (header and column_names.sounds_like_header(header)) or _has_fractions(grid)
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
    if not strong or (header and column_names.twin_ends(header)):
        return False, None
    both = f"pass {override('dense')} for a matrix, or {override('edgelist')} for edges"
    apart = len(np.unique(values[:, :2])) == 2 * n  # as edges, no two would meet
    if request.matrix and n > 2 and (symmetric or apart):
        raise at_line(grid.body[0].number, f"this may be a dense matrix or {n} edges; {both}")
    doubt = f"the table is read as {n} edges, but it may be a dense matrix; {both}"
    return False, doubt if request.matrix or (n > 2 and (symmetric or hollow)) else None


def _has_fractions(grid: Grid) -> bool:
    """In the two columns that would be the ends."""
    skip = int(grid.corner == "")
    ends = [cell for line in grid.body[:SAMPLE_ROWS] for cell in grid.cells(line)[skip : skip + 2]]
    return any(map(_is_fraction, ends))


def _is_fraction(cell: str) -> bool:
    complex_number = re.fullmatch(r"\(?[-+.\de]*\.[-+.\de]*j\)?", cell)
    return bool(complex_number) or (is_amount(cell) and whole_number(cell) is None)


def _refuse_other_shapes(data: bytes, layout: Layout, request: Request) -> None:
    """Lists of neighbours, and tables of numbers that are neither square nor edges."""
    line, sample = layout.body[0].number, layout.sample
    if _has_lists_as_targets(sample, layout.columns) and not request.columns:
        remedy = "give each edge its own row" if layout.header else f"pass {override('adjlist')}"
        raise at_line(line, f"the targets seem to be lists of nodes; {remedy}")
    if layout.certain:
        return
    filled = [[cell for cell in row if cell] for row in sample]
    widths = set(map(len, filled))
    if len(sample) == 2 and len(widths) == 1 and max(widths) > 9 and not layout.header:
        raise at_line(line, "two long rows suggest an edge in each column; transpose the table")
    if len(sample) > 1 and all(_opens_bracket(row[0]) for row in sample):
        raise at_line(
            line,
            f"the id {shown(sample[0][0])} is a piece of a bracketed list; remove the brackets",
        )
    if _is_broken_matrix(filled, layout, request):
        raise at_line(
            line,
            "this looks like a dense matrix, but it is not square; it may be cut off, or have "
            "labels elsewhere than in its first column",
        )
    gaps = any(row[: len(cells)] != cells for row, cells in zip(sample, filled, strict=True))
    if not (layout.header or gaps) and (certain := _are_lists(data, layout, filled)) is not None:
        other = (
            "" if certain else f", or {option('columns', layout.columns)} if each row is one edge"
        )
        raise at_line(
            line,
            f"the rows seem to be adjacency lists; pass {override('adjlist')} if each is a node "
            f"and then its neighbours{other}",
        )
    if len(widths) > 3 and all(cell.isdecimal() for row in filled for cell in row):
        raise at_line(
            line,
            "rows of many lengths suggest adjacency lists, but they fit no format of those; the "
            "file may be damaged",
        )


def _is_broken_matrix(rows: list[list[str]], layout: Layout, request: Request) -> bool:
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
    fractions = any(map(_is_fraction, second)) and (labelled or any(map(_is_fraction, first)))
    if width > _WIDEST_EDGES:
        squarish = width > 2 * _WIDEST_EDGES and 2 * width > len(rows) > width / 2
        named = column_names.twin_ends(layout.header) and not column_names.is_numbered(
            layout.header
        )
        wide = width > len(rows) > 100 or (squarish and not named)
        return fractions or wide or len({*first, *second}) <= 2 < len(rows) / 3
    return fractions and request.matrix


def _are_lists(data: bytes, layout: Layout, rows: list[list[str]]) -> bool | None:
    """None if the rows are no adjacency lists, and else whether they cannot be edges.

    In lists no row starts as another does, what follows the second cell is ids too, and a
    neighbour is seldom listed twice.
    """
    heads, widths = {row[0] for row in rows}, set(map(len, rows))
    if len(heads) < len(rows) or len(rows) < 2:
        return None
    if all(head.endswith(":") for head in heads):
        return True
    later = [cell for row in rows for cell in row[2:]]
    if not later or any(_is_fraction(cell) or cell[0] in "{#%" for cell in later):
        return None
    if all(len(set(row[1:])) < len(row) - 1 for row in rows):
        return None
    ids = heads | {cell for row in rows for cell in row[1:2]}
    if len(widths) > 1:
        like_ids = 2 * sum(cell in ids for cell in later) >= len(later)
        return 1 in widths or len(widths) > 3 if like_ids or len(widths) > 3 else None
    if (width := widths.pop()) > _LONGEST_LISTS:
        return False
    cells = fingerprints(data, layout, range(width))
    nodes, listed = cells[:, :1], cells[:, 1:]
    if len(np.unique(nodes)) < len(nodes) or not np.isin(listed, nodes).all():
        return None
    forward, backward = (
        np.sort(pair_keys(*ends), None) for ends in ((nodes, listed), (listed, nodes))
    )
    if np.array_equal(forward, backward):
        return len(nodes) > 3 or None
    return False if width > 3 and all(map(_is_varied, listed.T)) else None


def _is_varied(column: NDArray[Any]) -> bool:
    return 3 * len(np.unique(column)) >= len(column) >= 10


def _has_lists_as_targets(table: list[list[str]], columns: tuple[int, int]) -> bool:
    """As in "1<tab>2,3,4", where the pieces are sources and the whole is none."""
    ends = [[row[i] for i in columns] for row in table if len(row) > max(columns)]
    sources = {source for source, _ in ends}
    lists = [
        target
        for _, target in ends
        if target not in sources and len(sources.intersection(re.split(r"\s*[,;|]\s*", target))) > 1
    ]
    return 4 * len(lists) > len(ends)


def _opens_bracket(cell: str) -> bool:
    return cell[:1] in ("(", "[", "{") and not any(closer in cell for closer in ")]}")


def _doubt_first_row(layout: Layout, records: Records) -> str | None:
    """pandas writes 0,1 above columns that have no names."""
    first = layout.sample[0]
    if layout.header or layout.separator is None or first != list(map(str, range(len(first)))):
        return None
    zero = records.sources[0]
    if len(records.sources) < 4 or zero in records.sources[1:] or zero in records.targets:
        return None
    return (
        f"line {layout.body[0].number} is read as an edge, but node 0 appears nowhere else; pass "
        f"{override('edgelist-header')} if it is a header, or {override('edgelist-noheader')}"
    )


def _refuse_size_row(layout: Layout, records: Records, request: Request) -> None:
    """Refuse a first row that reads as "nodes edges", or as a matrix's "rows columns entries"."""
    rest = len(records.sources) - 1
    if layout.header or records.labels.dtype.kind not in "iu" or rest < 3:
        return
    first, second = (row.cells(layout.separator) for row in layout.body[:2])
    sizes = [whole_number(cell) for cell in first]
    if len(sizes) not in (2, 3) or sizes[0] != sizes[-2] or not sizes[0]:
        return
    # In a long file, an edge that happens to equal both counts is too rare to assume.
    long, edges = rest >= 20, sizes[-1] or 0
    if edges != rest and not (long and 2 * edges == rest):
        return
    largest = int(records.labels[max(records.sources[1:].max(), records.targets[1:].max())])
    unlike_an_edge = len(first) == 3 or len(second) != 2 or edges > largest + 1
    if largest > sizes[0] or not (unlike_an_edge or (long and sizes[0] <= largest + 1)):
        return
    row = shown(layout.body[0].text)
    if request.matrix and len(first) == len(second) == 3:
        cause = f"{row} may be the sizes of a Matrix Market file; if so, add its banner above"
    else:
        cause = (
            f"{row} may be an edge, or the counts of nodes and edges; pass "
            f"{override('edgelist-header')} to skip it, or else {override('edgelist-noheader')}"
        )
    raise at_line(layout.body[0].number, cause)
