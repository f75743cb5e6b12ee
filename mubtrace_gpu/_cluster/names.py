"""Integer ids for nodes that have names, with no table of all names in any one process.

A name's id is the place where it first appears: its part's number, and then its position among that
part's names. So ascending ids are the names in order of first appearance. A hash only brings equal
names to one task, which compares the names themselves.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._readers.memory.pairs import number_ends
from .parts import unchanged
from .tasks import Held, Key, Table, Tasks, grouped, hashed, joined, narrowed, release

_NAME_BYTES = 400  # at a task's peak, for a name of some twenty letters
_PART = np.uint64(2**32)  # the places in one part


def numbered(tasks: Tasks, parts: list[Held]) -> tuple[list[Held], list[Held]]:
    """Return the parts with ids for their names, and tables of each node's "id" and "name"."""
    most = int(tasks.memory // _NAME_BYTES)
    checksums = [part.facts.checksum for part in parts]
    listed = [
        Held(tasks.add(_places, part.future, part=i, checksum=checksums[i]), part.facts.names, None)
        for i, part in enumerate(parts)
    ]
    buckets = math.ceil(sum(table.rows for table in listed) / most)
    by_name = tasks.shuffled(grouped(listed, most), partial(_of_name, buckets), buckets)
    firsts = [tasks.add(_first_places, tables) for tables in by_name]
    by_part = tasks.shuffled([[tasks.item(key, 0)] for key in firsts], _of_place, len(parts))
    renamed: list[Key] = [
        tasks.add(_with_ids, part.future, places, checksum=checksum)
        for part, places, checksum in zip(parts, by_part, checksums, strict=True)
    ]
    held = tasks.hold("numbering names", renamed + [tasks.item(key, 1) for key in firsts])
    release(parts)
    return held[: len(parts)], held[len(parts) :]


def _places(table: Table, *, part: int, checksum: int) -> Table:
    table = unchanged(table, checksum)
    places = np.uint64(part) * _PART + np.arange(len(table["name"]), dtype=np.uint64)
    return Table(place=places, name=table["name"], hash=table["hash"])


def _of_name(buckets: int, table: Table) -> NDArray[Any]:
    return hashed(table["hash"], buckets)


def _of_place(table: Table) -> NDArray[Any]:
    return table["place"] // _PART


def _first_places(tables: list[Table]) -> tuple[Table, Table]:
    """Return the id of the name at each place, and the distinct names with their ids."""
    table = joined(tables)
    records = number_ends(table["name"], table["name"])
    ids = np.full(len(records.labels), np.iinfo(np.uint64).max, np.uint64)
    np.minimum.at(ids, records.sources, table["place"])
    distinct = Table(id=ids, name=records.labels.astype(object))
    distinct.facts = records.warnings  # of names that look alike, which have one hash
    return Table(place=table["place"], id=ids[records.sources]), distinct


def _with_ids(part: Table, places: list[Table], *, checksum: int) -> Table:
    table, found = Table(unchanged(part, checksum)), joined(places)
    ids = np.empty(found.rows, np.uint64)
    ids[found["place"] % _PART] = found["id"]
    del table["name"], table["hash"]
    table.update({end: narrowed(ids)[table[end]] for end in ("source", "target")})
    return table
