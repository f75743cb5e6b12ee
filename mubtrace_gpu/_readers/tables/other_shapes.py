"""Tables, and first rows, that parse as edges but mean something else."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import at_line, override, shown
from ..graph import Records
from ..request import Request
from .cells import whole_number
from .column_names import ask_for_ends, sounds_like_header
from .ends import pair_keys
from .layout import Layout
from .odd_rows import COUNTED_LISTS, are_counted
from .squares import is_broken_matrix, is_fraction
from .table import fingerprints

_LONGEST_LISTS = 64  # that are compared, where all are equally long
_PRINTED_ENTRY = re.compile(r"\s*\(\d+, ?\d+\)\s+([-+.\de]+)\s*$")


def refuse_other_shapes(data: bytes, layout: Layout, request: Request) -> None:
    """Refuse lists of neighbours, and tables of numbers that are neither square nor edges."""
    line, sample = layout.body[0].number, layout.sample
    if _has_lists_as_targets(sample, layout.columns) and not request.columns:
        remedy = "give each edge its own row" if layout.header else f"pass {override('adjlist')}"
        raise at_line(line, f"the targets seem to be lists of nodes; {remedy}")
    if layout.certain:
        return
    filled = [[cell for cell in row if cell] for row in sample]
    widths = set(map(len, filled))
    lists = filled[len(filled[0]) == 1 :]  # under the number of nodes, perhaps
    if max(widths) > 3 + (len(widths) == 1) and are_counted(lists):
        raise at_line(line, COUNTED_LISTS)
    if len(sample) == 2 and len(widths) == 1 and max(widths) > 9 and not layout.header:
        raise at_line(line, "two long rows suggest an edge in each column; transpose the table")
    printed = [found[1] for row in layout.body if (found := _PRINTED_ENTRY.match(row.text))]
    if 2 * len(printed) > len(sample) and (request.matrix or "." in "".join(printed)):
        raise at_line(
            line,
            "this is a sparse matrix as MATLAB or SciPy prints it, which may round values and skip "
            "entries; save it as Matrix Market, .mat or .npz",
        )
    if len(sample) > 1 and all(_opens_bracket(row[0]) for row in sample):
        raise at_line(
            line,
            f"the id {shown(sample[0][0])} is a piece of a bracketed list; remove the brackets",
        )
    if is_broken_matrix(filled, layout, request):
        raise at_line(
            line,
            "this looks like a dense matrix, but it is not square; it may be cut off, or have "
            "labels elsewhere than in its first column",
        )
    gaps = any(row[: len(cells)] != cells for row, cells in zip(sample, filled, strict=True))
    if not (layout.header or gaps) and (certain := _are_lists(data, layout, filled)) is not None:
        other = "" if certain else f"; otherwise {ask_for_ends([], sample)}"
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


def may_be_lists(head: bytes, layout: Layout) -> bool:
    """Return whether a file's head leaves open what `refuse_other_shapes` asks of all its rows."""
    if layout.certain or layout.header or min(map(len, layout.sample)) < 3:
        return False
    nodes = fingerprints(head, layout, [0])
    return len(np.unique(nodes)) == len(nodes) and not any(map(is_fraction, layout.sample[0][2:]))


def _are_lists(data: bytes, layout: Layout, rows: list[list[str]]) -> bool | None:
    """Return None if the rows are no adjacency lists, and else whether they cannot be edges.

    In lists no row starts as another does, what follows the second cell is ids too, and a
    neighbour is seldom listed twice.
    """
    heads, widths = {row[0] for row in rows}, set(map(len, rows))
    if len(heads) < len(rows):
        return None
    if all(head.endswith(":") for head in heads):
        return True
    later = [cell for row in rows for cell in row[2:]]
    if not later or any(is_fraction(cell) or cell[0] in "{#%" for cell in later):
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
    """Return whether the targets are lists of sources, as in "1<tab>2,3,4"."""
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


def header_warning(layout: Layout, records: Records) -> str | None:
    """Return a warning if the first edge may be pandas' header 0,1, or that of joined files."""
    first, (labels, sources, targets) = layout.sample[0], records[:3]
    if layout.header or len(sources) < 4:
        return None
    u, v, line = sources[0], targets[0], layout.body[0].number
    if layout.separator and first == list(map(str, range(len(first)))):
        if u not in sources[1:] and u not in targets:
            return (
                f"line {line} is read as an edge, but node 0 appears nowhere else; pass "
                f"{override('edgelist-header')} if it is a header, or "
                + override("edgelist-noheader")
            )
    elif labels.dtype == object and sounds_like_header(first):
        touching = (sources == u) | (sources == v) | (targets == u) | (targets == v)
        same = (sources == u) & (targets == v)
        if np.array_equal(touching, same) and 1 < same.sum() < len(same) / 4:
            return (
                f"line {line} is read as an edge, but its names appear only where it is repeated, "
                "as the header of joined files is; if so, delete the repeats, and if it is an "
                f"edge, pass {override('edgelist-noheader')}"
            )
    return None


def index_warning(layout: Layout, request: Request) -> str | None:
    """Return a warning if an index is named as an end.

    Under pandas' header ",0,1", the names 0 and 1 are the positions 1 and 2.
    """
    if request.columns and 0 in layout.columns and layout.header[:1] == [""]:
        return "column 0 is read as an end, but it has no name, as an index; positions count it too"
    return None


def refuse_size_row(layout: Layout, records: Records, request: Request) -> None:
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
    elif request.matrix and len(second) > 2:
        cause = f"{row} has fewer cells than an entry, and may give sizes; if so, put # before it"
    else:
        cause = (
            f"{row} may be an edge, or the counts of nodes and edges; pass "
            f"{override('edgelist-header')} to skip it, or else {override('edgelist-noheader')}"
        )
    raise at_line(layout.body[0].number, cause)
