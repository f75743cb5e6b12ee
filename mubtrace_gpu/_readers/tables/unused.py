"""Columns of numbers that a matrix leaves out, which may be its values or a part of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from ..errors import option
from ..graph import Records
from ..labels import only_counts
from ..request import Request, Weight
from .cells import amount
from .column_names import holds_no_value, key_of, looks_numeric
from .table_sample import mostly

AS_ARCS = " (the matrix is then read_graph(..., directed=True).arcs)"


class Columns(NamedTuple):
    header: Sequence[str]
    sample: Sequence[Sequence[str]]  # the first rows
    ends: tuple[int, int]
    cells_of: Callable[[int], Iterable[str]]  # gives those of a whole column


def unused_numbers(table: Columns, used: Collection[Weight], blank: float) -> str | None:
    """Return a clause that names the unused columns of numbers in any notation, or None.

    An index or a time is no loss, and nor is a column that is `blank` throughout. Where no values
    are `used`, only plain counts pass for an index or a time.
    """
    header, found = table.header, []
    # A comment, or NetworkX's dictionary, ends a row.
    rows = [
        list(itertools.takewhile(lambda cell: not cell.startswith(("#", "%", "{'")), row))
        for row in table.sample
    ]
    for i in range(min(max(map(len, rows)), 50)):
        cells = [row[i] for row in rows if i < len(row) and row[i]]
        if i in table.ends or key_of(i, header) in used:
            continue
        named = i < len(header) and holds_no_value(header[i])
        counts, leads = all(map(str.isdecimal, cells)), i < min(table.ends)
        if used:
            spare = named or (counts and leads and len(set(cells)) == len(cells))
        else:
            spare = counts and (named or (leads and only_counts(cells)))
        if spare or not mostly(list(map(looks_numeric, cells))):
            continue
        if any(amount(c) != blank for c in cells) or any(
            c and amount(c) != blank for c in table.cells_of(i)
        ):
            found.append(repr(key_of(i, header)))
    columns = f"column{'s' * (len(found) > 1)} {', '.join(found)}"
    return f"the numbers in {columns} are left unused" if found else None


def with_unused(records: Records, table: Columns, request: Request) -> Records:
    """Return the edges, with a warning if a matrix is wanted of them and leaves out numbers."""
    chosen = request.names_own_weights and table.header
    if not request.matrix or request.weight is False or chosen:
        return records
    values, used = records.values, []
    if values and values.key is not True and (request.weighted or not values.all_ones):
        used = [values.key, *values.choices]  # the warning about dropped values names these
    if not (warning := unused_numbers(table, used, blank=1)):
        return records
    if not request.weighted:
        warning += (
            f"; if a column has the values, name it, as in {option('weight', 'COLUMN')}, or pass "
            "weight=False to ignore them in silence"
        )
    return records._replace(warnings=(*records.warnings, warning))
