"""What a task keeps of the rows that it reads.

That is a Table with a row for each listed edge: its "source" and "target", whether the input
calls it "undirected", and its "weight" if weights were asked for. The ends are the 64 bits of
integer ids, or else positions in the part's array "name".
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._readers.assembly import listed_weights
from .._readers.errors import INFINITE_SUM, ReadError, UnsharedIds
from .._readers.graph import Records, Values, loops_in
from .._readers.labels import as_it_looks
from .._readers.request import Request
from .tasks import Table, hashed, joined, narrowed


@dataclass
class Facts:
    """What some rows of the table showed."""

    rows: int = 0
    loops: int = 0
    kinds: set[str] = field(default_factory=set)  # of ids: "name", "integer", "negative", "large"
    declares_direction: bool = False
    values: Values | None = None  # with just enough numbers to show whether any differ
    warnings: tuple[str, ...] = ()  # the first batch's, since every batch would repeat them
    remark: str = ""  # the last batch's
    names: int = 0
    checksum: int = 0  # of the rows in any order, and of the names in theirs

    def add(self, later: Facts) -> None:
        self.warnings = self.warnings if self.rows else later.warnings
        self.remark = later.remark
        self.rows += later.rows
        self.loops += later.loops
        self.kinds |= later.kinds
        self.declares_direction |= later.declares_direction
        self.names += later.names
        if values := self.values or later.values:
            numbers = np.concatenate([v.numbers for v in (self.values, later.values) if v])
            self.values = values._replace(numbers=numbers).shortened()


def as_part(batches: Iterable[Records], request: Request) -> Table:
    """Return the rows of these batches, with their Facts."""
    facts, names = Facts(), []
    none = np.empty(0, np.uint32)
    tables = [_distinct(Records(none, none, none), none, request)]
    for records in filter(lambda batch: len(batch.sources), batches):
        records = records._replace(direction=False) if request.symmetric else records
        ids = records.labels
        if ids.dtype == object:
            names.append(ids)
            ids = np.arange(facts.names, facts.names + len(ids))
        tables.append(_distinct(records, narrowed(ids), request))
        facts.checksum += _checksum(records, ids)
        facts.add(_facts_of(records, request))
    table = joined(tables)
    if names:
        table["name"] = np.concatenate(names)
        table["hash"] = np.fromiter(map(_hash, table["name"]), np.uint32, facts.names)
        facts.checksum += zlib.crc32(table["hash"].data)
    table.facts = facts
    return table


def unchanged(part: Table, checksum: int) -> Table:
    """Return the part, unless Dask has computed it again and it now holds other rows."""
    if part.facts and part.facts.checksum != checksum:
        raise ReadError(
            "a part of the table had to be computed again, and came out with other rows or in "
            "another order; write the table to files, and pass those"
        )
    return part


def _checksum(records: Records, ids: NDArray[Any]) -> int:
    """Return a sum over the rows, which is thus the same however they are ordered and batched."""
    first, second = (hashed(ids, 2**31 - 1, salt) for salt in (3, 4))
    return int((first[records.sources] ^ second[records.targets]).sum(dtype=np.int64))


def _facts_of(records: Records, request: Request) -> Facts:
    labels = records.labels
    if labels.dtype == object:
        kind = "name"
    else:
        kind = "negative" if labels.min() < 0 else "large" if labels.max() >= 2**63 else "integer"
    return Facts(
        rows=len(records.sources),
        loops=loops_in(records),
        kinds={kind},
        declares_direction=records.direction is not None,
        values=records.values if request.weight is None else None,
        warnings=records.warnings,
        remark=records.remark,
        names=len(labels) * (kind == "name"),
    )


def _distinct(records: Records, ids: NDArray[Any], request: Request) -> Table:
    """Return a batch's rows with repeats merged, so that no edge can flood a later task."""
    bits = len(ids).bit_length()
    keys = (records.sources.astype(np.int64) << bits | records.targets.astype(np.int64)) << 1
    if records.direction is not None:
        keys |= np.logical_not(records.direction)
    weights = {}
    if request.weighted:
        keys, repeats = np.unique(keys, return_inverse=True)
        weights["weight"] = np.bincount(repeats, listed_weights(records, request))
        if not np.isfinite(weights["weight"]).all():
            raise ReadError(INFINITE_SUM)
    else:
        keys.sort()
        keys = np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]])
    sources, targets = ids[keys >> (bits + 1)], ids[keys >> 1 & (1 << bits) - 1]
    return Table(source=sources, target=targets, undirected=(keys & 1).astype(bool), **weights)


def _hash(name: Any) -> int:
    """Return 32 bits that are the same in every process, and for names that look the same."""
    if isinstance(name, bytes):
        return zlib.crc32(name)
    if not isinstance(name, str | int | np.integer):
        raise UnsharedIds(f"the id {name!r} is no integer, text or bytes")
    text = as_it_looks(name) if isinstance(name, str) else str(int(name))
    return zlib.crc32(text.encode("utf-8", "surrogatepass"))
