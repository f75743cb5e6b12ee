"""Whether the two columns that were taken for the ends by their position are the ends.

The ends of a graph's edges draw on the same ids. So the whole file is asked one question: does
another pair of its first columns share far more of its cells than these two do?
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import is_amount, whole_number
from .column_names import rival_end
from .errors import at_line, option
from .graph import Records
from .layout import Layout
from .table import fingerprints

_FURTHER_COLUMNS = 2
_ALIKE = 1 / 3  # the share of their distinct cells that two columns of ends have in common
_BEYOND_CHANCE = 5  # small numbers recur among weights, so this many must be in common
_ENOUGH_ROWS = 10  # for it to mean something that a column never repeats


def judge_ends(data: bytes, layout: Layout, records: Records | None) -> str | None:
    """Refuse ends that are implausible, or return a doubt. `records` are theirs, if they parse."""
    sample, ends = layout.sample, layout.columns
    first = rival_end(layout.header, ends) if layout.header else max(ends) + 1
    if layout.certain or first is None:
        return None
    further = range(first, min(first + _FURTHER_COLUMNS, *map(len, sample)))
    others = [i for i in further if all(_may_be_id(row[i]) for row in sample)]
    if not others or (records is not None and _are_plainly_ends(records)):
        return None

    columns = [*ends, *others]
    cells = fingerprints(data, layout, columns)
    distinct = [_distinct(column) for column in cells.T]
    # Beside a word or a sign such as "->", or among words, one id in common is no chance.
    words = [not any(is_amount(row[i]) for row in sample) for i in columns]
    signs = any(not any(map(str.isalnum, row[i])) for row in sample for i in ends)
    own, _ = _share(*distinct[:2])
    rivals = []
    for i, j in itertools.combinations(range(len(columns)), 2):
        share, common = _share(distinct[i], distinct[j])
        telling = bool(common and not own and i < 2 and (signs or (words[i] and words[j])))
        if j > 1 and (telling or (share >= _ALIKE and common >= _BEYOND_CHANCE)):
            rivals.append((share, -i, -j, telling))
    share, *rival, telling = max(rivals, default=(0, -1, -2, False))

    rows, repeats = len(cells), [len(column) < len(cells) for column in distinct]
    index = rows >= _ENOUGH_ROWS and repeats[:3] == [False, True, True] and len(distinct[2]) > 1
    if not (index or own < share / 2):
        return None
    theirs, ours = (tuple(layout.key(columns[abs(i)]) for i in pair) for pair in (rival, (0, 1)))
    if own < share / 4 and (telling or not (repeats[0] and _are_distinct_pairs(cells))):
        raise at_line(
            layout.body[0].number,
            f"the nodes seem to be in columns {theirs[0]!r} and {theirs[1]!r}, which share their "
            f"ids; pass {option('columns', theirs)}, or name two others",
        )
    cause = (
        "the first of them never repeats, as an index or a time" if index else "they share few ids"
    )
    return (
        f"columns {ours[0]!r} and {ours[1]!r} are read as the ends, but {cause}; pass "
        f"{option('columns', theirs)} if the nodes are there, or else {option('columns', ours)}"
    )


def _may_be_id(cell: str) -> bool:
    return cell[:1] not in ("", "{", "#") and (
        whole_number(cell) is not None or not is_amount(cell)
    )


def _are_plainly_ends(records: Records) -> bool:
    """No pair shares twice as much, and the first is no index. This spares a pass over the file."""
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
    """One fingerprint for two."""
    return first * np.uint64(0x9E3779B97F4A7C15) + second


def _are_distinct_pairs(cells: NDArray[np.uint64]) -> bool:
    """As a bipartite graph's edges are, and the layer or time of an edge with one end are not."""
    return len(_distinct(pair_keys(cells[:, 0], cells[:, 1]))) == len(cells)
