"""Tables of edges whose layout is known: SNAP, KONECT, Network Repository, Graph Challenge, CSV."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import direction
from ..errors import at_line, shown, wrong_count
from ..graph import Records, Values
from ..memory.objects import attribute_values
from ..request import Request
from ..rows import Rows
from ..two_modes import separate_sides, with_sides
from .cells import SEPARATORS, check_commas, is_value, value_of
from .column_names import source_and_target, weight_choices, weight_column
from .integers import load_table
from .layout import Layout
from .table import edge_rows, read_column
from .table_sample import mostly
from .text_ends import TextEnds
from .unused import Columns, with_unused

_KONECT_KIND = re.compile(r"%\s*(sym|asym|bip)\b")
_KONECT_SIZES = re.compile(r"%\s*(\d{1,30})(?:\s+\d+\s+\d+)?\s*$")
_SNAP_SIZES = re.compile(r"(?i)#\s*Nodes:\s*[\d,]+\s+Edges:\s*(\d{1,3}(?:,\d{3}){1,9}|\d{1,30})")


def konect_kind(layout: Layout) -> str | None:
    kinds = (_KONECT_KIND.match(line.text) for line in layout.comments)
    return next((kind[1] for kind in kinds if kind), None)


def with_konect_ends(layout: Layout) -> Layout:
    """Return the layout, whose ends are certain if the file is KONECT's."""
    return layout._replace(certain=layout.certain or konect_kind(layout) is not None)


def is_called_edges(layout: Layout) -> bool:
    """Return whether the header or KONECT's comment says that rows are edges, and not entries."""
    return bool(konect_kind(layout) or source_and_target(layout.header))


def read_edges(data: bytes, layout: Layout, strict: bool) -> Records:
    """Return a table's edges. `strict` also refuses rows and ids that are likely damaged."""
    rows = Rows(Request())
    ends = TextEnds(rows, layout, strict=strict, one_block=True)
    line_of = ends.add(data, layout)
    if not rows.ends.rows:
        raise at_line(layout.body[0].number, "no edges below this header")
    rows.add(share=1.0, place_of=line_of and (lambda row: f"line {line_of(row)}: "))
    return described(ends.records(), layout)


def described(records: Records, layout: Layout) -> Records:
    """Return the edges with a remark on their layout, if there are as many as a comment says."""
    remarks, kind = [f"separated by {SEPARATORS[layout.separator]}"], konect_kind(layout)
    if layout.header and max(layout.columns) < len(layout.header):
        remarks.append("columns " + " and ".join(shown(layout.header[i]) for i in layout.columns))
    remarks.append(f"from line {layout.body[0].number}")
    for line in layout.comments:
        sizes = (_KONECT_SIZES if kind else _SNAP_SIZES).match(line.text)
        # More is no fault: some SNAP files count an edge once and list it in both directions.
        if sizes and len(records.sources) < (declared := int(sizes[1].replace(",", ""))):
            raise wrong_count(line.number, declared, len(records.sources), "edge")
    return records._replace(remark=", ".join(remarks))


def as_declared(data: bytes, layout: Layout, records: Records, request: Request) -> Records:
    """Return the edges with the sides that the header and comments give them."""
    if konect_kind(layout) == "bip":
        return separate_sides(records)
    if not konect_kind(layout):  # whose fourth column is a time
        records = with_unused(records, columns_of(data, layout, len(records.sources)), request)
    names = layout.header or _names_in_comment(layout)
    names = [names[i] for i in layout.columns if i < len(names)]
    return with_sides(records, names, request, in_comment=not layout.header)


def columns_of(data: bytes, layout: Layout, count: int) -> Columns:
    def cells_of(column: int) -> list[str]:
        return read_column(data, layout, column, count).spellings

    return Columns(layout.header, layout.sample, layout.columns, cells_of)


def _names_in_comment(layout: Layout) -> list[str]:
    text = layout.comments[-1].text.lstrip("#% \t") if layout.comments else ""
    names = text.split(layout.separator)
    return [name.strip() for name in names] if len(names) == len(layout.sample[0]) else []


def read_direction(
    data: bytes, layout: Layout, request: Request, count: int
) -> direction.Direction:
    """Return the direction that a column or a comment gives a table's `count` edges."""
    if request.directed is False:
        return None
    column, words = direction.type_column(layout.header) or (0, {})
    seen = {row[column] for row in layout.sample if column < len(row)}
    if column in layout.columns or words.keys().isdisjoint(map(str.lower, seen)):
        return direction.declared_in(line.text for line in layout.comments)
    # Counting a word that all rows have spares reading its column.
    word = seen.pop()
    cell = f"{layout.separator or ' '}{word}".encode()
    if word.lower().endswith("directed") and data.count(cell, layout.body[0].start) == count:
        return words.get(word.lower())
    cells = read_column(data, layout, column, count)
    arcs = np.array([words.get(cell.lower(), True) for cell in cells.spellings])
    return direction.of_each(arcs[cells.codes[:, 0]])


def read_values(
    data: bytes, layout: Layout, request: Request, count: int, marks: set[str] | None = None
) -> Values | None:
    """Return the weights of a table's `count` edges. `marks` is as for `read_numbers`."""
    sample, after = layout.sample, max(layout.columns) + 1
    if request.weight is not False and all(row[after:] and row[after][:1] == "{" for row in sample):
        return _attributes(data, layout, request)
    width = max(len(layout.header), *map(len, sample))
    numeric = [
        i
        for i in range(min(width, 50))
        if mostly([is_value(row[i]) for row in sample if i < len(row) and row[i]])
    ]
    column = weight_column(request, layout.header, width, layout.columns, numeric)
    if column is None:
        return None
    key = layout.key(column)
    if not request.weighted:
        choices = () if konect_kind(layout) else weight_choices(layout.header, column, numeric)
        numbers = [value_of(row[column]) for row in sample if column < len(row)]
        seen = Values(np.array(numbers), key, choices)
        if seen.differ:
            return seen
        spellings = read_column(data, layout, column, count).spellings
        return Values(np.array(list(map(value_of, spellings))), key, choices)
    return Values(read_numbers(data, layout, column, count, marks), key)


def read_numbers(
    data: bytes, layout: Layout, column: int, count: int, marks: set[str] | None = None
) -> NDArray[Any]:
    """Return a column's numbers.

    `marks` gathers some cells with points and commas from each block of one table, since a comma
    in one block is in doubt beside a point in another.
    """
    start, numbers = layout.body[0].start, None
    if data.find(b'"', start) < 0 and data.find(b"'", start) < 0:
        options = {"delimiter": layout.separator, "usecols": column, "ndmin": 1}
        numbers = load_table(data, start, float, **options)
    if numbers is not None and len(numbers) == count:
        spellings = ["0.5"] * bool(marks is not None and np.any(numbers != np.round(numbers)))
    else:
        spellings, codes, _ = read_column(data, layout, column, count)
        numbers = np.array(list(map(value_of, spellings)))[codes[:, 0]]
    check_commas([*spellings, *sorted(marks or ())], layout.separator)
    if marks is not None:
        for mark in ".,":
            marks.update(itertools.islice((cell for cell in spellings if mark in cell), 1))
    return numbers


def attribute_pattern(request: Request) -> str:
    """Return the pattern of the weight in the dictionary that NetworkX writes after an edge."""
    return rf"[{{,]\s*'{re.escape(request.attribute)}':\s*(?:np\.\w+\()?'?([^,}})']*)"


def _attributes(data: bytes, layout: Layout, request: Request) -> Values | None:
    pattern = re.compile(attribute_pattern(request))
    if not re.search(pattern.pattern.encode(), data):
        return None
    texts = ((layout.separator or " ").join(row) for _, row in edge_rows(data, layout, []))
    return attribute_values([found and found[1] for found in map(pattern.search, texts)], request)
