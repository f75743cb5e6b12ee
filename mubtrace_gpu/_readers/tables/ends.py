"""Whether the two columns that were taken for the ends by their position are the ends.

The ends of a graph's edges draw on the same ids. So the whole file is asked one question: does
another pair of its columns share far more of its cells than these two do? If so, the
caller is shown the columns and asked. That pair is no advice, as two times share their cells too.

Ends that share under half as much as such a pair give a warning. Under a quarter they are refused,
if that pair is among the next columns and the rows cannot be a bipartite graph's edges.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import at_line
from ..graph import Records
from ..request import Request
from .cells import is_amount, whole_number
from .column_names import (
    SHOWN_COLUMNS,
    ask_for_ends,
    is_measure,
    next_candidate,
    paired_columns,
    why_no_ids,
    why_no_index,
)
from .layout import Layout
from .table import fingerprints

_FURTHER_COLUMNS = 2
_ALIKE = 1 / 3  # the share of their distinct cells that two columns of ends have in common
_BEYOND_CHANCE = 5  # small numbers recur among weights, so this many must be in common
_ENOUGH_ROWS = 10  # for it to mean something that a column never repeats
_MANY_IDS = 20  # which two far columns must share, as scores and counts share a few


def check_ends(
    data: bytes, layout: Layout, records: Records | None, request: Request
) -> str | None:
    """Refuse implausible ends, or return a warning. `records` are theirs, if they parse."""
    sample, ends, header = layout.sample, layout.columns, layout.header
    # Ends that are called From and To yield only to two other columns.
    if request.columns or min(map(len, sample)) <= max(*ends, 3 if layout.certain else 2):
        return None if layout.certain else _report(layout, *_compare_ids(data, layout, records))
    names = [header[i] for i in ends if i < len(header)]
    cells = [[row[i] for row in sample] for i in ends]
    if layout.certain:
        return _report(layout, why_no_ids(names, cells), False)
    if any(map(is_measure, names)):
        return _report(layout, "one of them is named as a time or a coordinate", True)

    def repeats(column: int) -> bool:
        found = fingerprints(data, layout, [column])[:, 0]
        return len(_distinct(found)) < len(found) and not (records and _are_plainly_ends(records))

    cause, refused = _compare_ids(data, layout, records)
    cause = cause or why_no_ids(names, cells) or why_no_index(header, ends, repeats)
    return _report(layout, cause, refused)


def _report(layout: Layout, cause: str | None, refused: bool) -> str | None:
    if cause is None:
        return None
    taken = "columns {!r} and {!r}".format(*map(layout.key, layout.columns))
    remedy = ask_for_ends(layout.header, layout.sample)
    if refused:
        raise at_line(
            layout.body[0].number, f"{taken} do not seem to be the ends: {cause}; {remedy}"
        )
    return f"{taken} are read as the ends, but {cause}; {remedy}"


def _compare_ids(data: bytes, layout: Layout, records: Records | None) -> tuple[str | None, bool]:
    """Return what speaks against the ends, if anything, and whether it rules them out."""
    sample, ends = layout.sample, layout.columns
    first = next_candidate(layout.header, ends) if layout.header else max(ends) + 1
    if first is None:
        return None, False
    further = range(first, min(SHOWN_COLUMNS, *map(len, sample)))
    others = [i for i in further if all(_may_be_id(row[i]) for row in sample)]
    if not others or (records is not None and _are_plainly_ends(records)):
        return None, False
    columns = [*ends, *others]
    cells = fingerprints(data, layout, columns)
    distinct = [_distinct(column) for column in cells.T]
    # Beside a word or a sign such as "->", or among words, one id in common is no chance.
    words = [not any(is_amount(row[i]) for row in sample) for i in columns]
    signs = any(not any(map(str.isalnum, row[i])) for row in sample for i in ends)
    own, _ = _share(*distinct[:2])
    nearby = {*range(first + _FURTHER_COLUMNS), *paired_columns(layout.header)}
    near, far = (0.0, False), 0.0
    for i, j in itertools.combinations(range(len(columns)), 2):
        share, common = _share(distinct[i], distinct[j])
        decisive = bool(common and not own and i < 2 and (signs or (words[i] and words[j])))
        if not nearby.issuperset((columns[i], columns[j])):
            many = common >= max(_MANY_IDS, min(map(len, distinct[:2])))
            far = max(far, share * (many and share >= _ALIKE))
        elif j > 1 and (decisive or (share >= _ALIKE and common >= _BEYOND_CHANCE)):
            near = max(near, (share, decisive))
    share, decisive = near
    rows, repeats = len(cells), [len(column) < len(cells) for column in distinct]
    if own < share / 4 and (decisive or not (repeats[0] and _are_distinct_pairs(cells))):
        return "they share few ids", True
    adjacent = others[0] in nearby and len(distinct[2]) > 1
    if rows >= _ENOUGH_ROWS and repeats[:3] == [False, True, True] and adjacent:
        return "the first of them never repeats, as an index or a time", False
    return "they share few ids" if own < max(share, far) / 2 else None, False


def _may_be_id(cell: str) -> bool:
    return cell[:1] not in ("", "{", "#") and (
        whole_number(cell) is not None or not is_amount(cell)
    )


def _are_plainly_ends(records: Records) -> bool:
    """Return whether the two columns share half their ids, and the first repeats.

    No pair shares twice as much, and the first is no index. This spares a pass over the file.
    """
    seen = np.zeros((2, len(records.labels)), bool)
    seen[0, records.sources] = seen[1, records.targets] = True
    sizes = seen.sum(axis=1)
    return bool(sizes[0] < len(records.sources) and 2 * seen.all(axis=0).sum() >= sizes.max())


def _distinct(cells: NDArray[Any]) -> NDArray[Any]:
    ordered = np.sort(cells)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _share(one: NDArray[Any], other: NDArray[Any]) -> tuple[float, int]:
    common = len(np.intersect1d(one, other, assume_unique=True))
    return common / max(len(one), len(other)), common


def pair_keys(first: NDArray[np.uint64], second: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return one fingerprint for two."""
    return first * np.uint64(0x9E3779B97F4A7C15) + second


def _are_distinct_pairs(cells: NDArray[np.uint64]) -> bool:
    """Return whether no two rows start with the same pair, as in a bipartite graph's edges."""
    return len(_distinct(pair_keys(cells[:, 0], cells[:, 1]))) == len(cells)
