"""A graph that is spread over a cluster's workers, and the stages that count its triangles.

The stages read the table, number any names, size the blocks, shuffle the rows into them, count each
triple of colours, and add up by node. The caller plans each from the sizes that the last one
reported. blocks.py has the method.

With c colours each edge is handled c + 2 times, and c grows as the square root of the rows over the
memory a thread. So more memory a thread means less work. The number of tasks, which is all that
grows with the graph in the scheduler, grows as the rows to the power 1.5.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._readers.errors import UnsharedIds
from .._readers.graph import Losses
from . import blocks
from .names import numbered
from .parts import Facts, unchanged
from .tables import EdgeTable
from .tasks import Held, Key, Table, Tasks, grouped, joined, release

# Bytes for each row of a shard, without values and with weights or arcs. The peak is in a triple,
# where 104 and 221 were measured on the native backend, for shards with five rows a node.
_ROW_BYTES, _VALUED_ROW_BYTES = 128, 256
_FILL = 0.9  # of the mean block, so that chance alone does not cut it in two
_TRIPLES_A_THREAD = 4
_FEWEST_COLOURS = 4  # with which a triple has three eighths of the edges


def colours_for(rows: int, most_rows: int, threads: int) -> int:
    """Return the fewest colours whose blocks fit, and whose triples keep all threads busy."""
    colours = max(math.ceil(math.sqrt(2 * rows / (_FILL * most_rows))), _FEWEST_COLOURS)
    while math.comb(colours + 2, 3) < _TRIPLES_A_THREAD * threads:
        colours += 1
    return colours


class SpreadGraph:
    """The simple graph of a table, in shards on the workers. It answers one question.

    If it is `valued`, triangles count by the weights and the direction that the table is read with.
    """

    def __init__(self, tasks: Tasks, table: EdgeTable, backend: str, valued: bool) -> None:
        self._tasks, self._backend, self._request = tasks, backend, table.request
        self._directed = bool(valued and table.request.directed)
        with_values = table.request.weighted or table.request.directed
        self._most_rows = int(tasks.memory // (_VALUED_ROW_BYTES if with_values else _ROW_BYTES))
        self.backends: set[str] = set()  # those that have counted
        self.facts = Facts()
        self._names: list[Held] = []
        self._shards: dict[tuple[int, int], list[Held]] = {}
        self._degrees: list[Held] = []
        self._colours = self._nodes = 0
        parts = self._read(table)
        if self.facts.rows:
            self._cut(parts, valued)
        found = [shard.facts for shard in itertools.chain(*self._shards.values())]
        self.edges, self.arcs = sum(s.edges for s in found), sum(s.arcs for s in found)
        self.least = min((s.least for s in found), default=1.0)
        self.largest = max((s.largest for s in found), default=1.0)
        self.lost = Losses(any(s.lost.unpaired for s in found), any(s.lost.unequal for s in found))

    def _read(self, table: EdgeTable) -> list[Held]:
        """Return the table's parts, with integer ids."""
        parts = self._tasks.hold("reading", table.read(self._tasks, self._most_rows))
        for part in parts:
            self.facts.add(part.facts)
        self.facts.warnings += table.checked([part.facts for part in parts])
        parts, kinds = [part for part in parts if part.rows], self.facts.kinds
        if {"name"} < kinds or {"negative", "large"} <= kinds:
            raise UnsharedIds("the ids are neither all names nor all of one 64-bit integer type")
        if "name" in kinds:
            parts, self._names = numbered(self._tasks, parts)
            alike = [warning for names in self._names for warning in names.facts][:1]
            self.facts.warnings = tuple(dict.fromkeys([*alike, *self.facts.warnings]))
        return parts

    def _cut(self, parts: list[Held], valued: bool) -> None:
        """Shuffle the rows into shards, and make each a simple graph."""
        tasks, most = self._tasks, self._most_rows
        colours = self._colours = colours_for(sum(part.rows for part in parts), most, tasks.threads)
        counted = [tasks.add(blocks.block_sizes, part.future, colours=colours) for part in parts]
        sizes: Any = sum(sizes for _, sizes in tasks.results("sizing blocks", counted))
        counts = -(-sizes // most)
        options = {
            "colours": colours,
            "request": self._request,
            "declares_direction": self.facts.declares_direction,
            "valued": valued,
        }
        groups = grouped(parts, most)
        each = (partial(unchanged, checksum=part.facts and part.facts.checksum) for part in parts)
        checks = [list(itertools.islice(each, len(group))) for group in groups]
        shares = tasks.shuffled(groups, partial(blocks.shard_of, counts), int(counts.sum()), checks)
        made = [tasks.add(blocks.make_shard, tables, **options) for tables in shares]
        held = tasks.hold("making blocks", [tasks.item(key, i) for key in made for i in (0, 1)])
        release(parts)
        shards, self._degrees = iter(held[::2]), held[1::2]
        for (a, b), count in np.ndenumerate(counts):
            self._shards[a, b] = list(itertools.islice(shards, count))

    def _triples(self) -> Iterator[list[Key]]:
        for a, b, c in itertools.combinations_with_replacement(range(self._colours), 3):
            sides = (self._shards[block] for block in ((a, b), (a, c), (b, c)))
            for shards in itertools.product(*sides):
                if all(shard.facts.edges for shard in shards):
                    yield [shard.future for shard in shards]

    def _by_node(self, *kinds: list[Held]) -> Iterator[tuple[list[Key], ...]]:
        """Yield, for each bucket of nodes, its rows of each of these kinds of table."""
        most = self._most_rows
        buckets = math.ceil(sum(table.rows for table in itertools.chain(*kinds)) / most)
        bucket_of = partial(blocks.bucket_of_node, buckets)
        if buckets:
            shuffled = [self._tasks.shuffled(grouped(k, most), bucket_of, buckets) for k in kinds]
            yield from zip(*shuffled, strict=True)

    def triangles(self) -> int:
        tasks, total = self._tasks, 0
        keys = [tasks.add(blocks.count_triple, *t, backend=self._backend) for t in self._triples()]
        for _, (count, backend) in tasks.results("counting triangles", keys):
            total += count
            self.backends.add(backend)
        return total

    @property
    def nodes(self) -> int:
        return self._nodes or self._nodes_and_paths[0]

    @property
    def paths(self) -> int:
        """Return the number of paths of two edges."""
        return self._nodes_and_paths[1]

    @cached_property
    def _nodes_and_paths(self) -> tuple[int, int]:
        keys = [self._tasks.add(blocks.count_nodes, *rows) for rows in self._by_node(self._degrees)]
        counts = [count for _, count in self._tasks.results("adding up degrees", keys)]
        return sum(nodes for nodes, _ in counts), sum(paths for _, paths in counts)

    def by_node(self) -> tuple[NDArray[Any], Table]:
        """Return the labels, and in their order each node's "degree" and "closed" triangles.

        A directed graph's nodes have the number of their "mutual" pairs of arcs too.
        """
        tasks, none = self._tasks, np.zeros(0, np.int64)
        if not self.facts.rows:
            return none, Table(degree=none, closed=none, mutual=none)
        unit = self.largest / (blocks.ARC_UNIT if self._directed else 1)
        credit = partial(tasks.add, blocks.credit_triple, backend=self._backend, unit=unit)
        credits = tasks.hold("counting triangles", [credit(*shards) for shards in self._triples()])
        release(list(itertools.chain(*self._shards.values())))
        self.backends |= {table.facts for table in credits}
        sums = [tasks.add(blocks.sum_by_node, *t) for t in self._by_node(self._degrees, credits)]
        nodes = joined([table for _, table in tasks.results("adding up by node", sums)])
        ids = nodes.pop("id").view(np.uint64 if "large" in self.facts.kinds else np.int64)
        order, self._nodes = np.argsort(ids), len(ids)
        for name in nodes:  # one at a time, to spare the caller's memory
            nodes[name] = nodes[name][order]
        if not self._names:
            return ids[order], nodes
        names = joined([table.future.result() for table in self._names])
        return names["name"][np.argsort(names["id"])], nodes
