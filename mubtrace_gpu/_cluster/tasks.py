"""One call's task graph on a cluster: tables of arrays, run in stages and shuffled between them.

Dask places the tasks, spills their results, and computes again what a dead worker held. So every
task is a pure function of its inputs, and none leaves anything behind.
"""

from __future__ import annotations

import itertools
import math
import operator
import sys
import uuid
from collections import UserDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._sampling.progress import Progress
from .._sampling.settings import Settings
from .workers import await_release, threads_of

Key = Any  # that of a task which is yet to run, or the future of one that has
Check = Callable[["Table"], object]  # which raises if the table is not as it should be
# Dask spills from 70% of a worker's limit and ends the worker at 95%. Running tasks get the gap.
_WORKING_SHARE = 0.25
_WITHOUT_LIMIT = 2e9  # bytes a thread, that are assumed if no worker has a limit
_FAN_OUT = 32  # of a round of the shuffle, as in Dask's own
_HASHED_AT_ONCE = 2**15  # ids, which then stay in the cache


class Table(UserDict[str, NDArray[Any]]):
    """Named arrays on a worker, with a few `facts` about them for the caller."""

    facts: Any = None

    @property
    def rows(self) -> int:
        return len(next(iter(self.values())))

    def take(self, rows: NDArray[Any]) -> Table:
        return Table({name: column[rows] for name, column in self.items()})

    def __sizeof__(self) -> int:
        """Return the bytes by which Dask spills and places it, with a sample's for its names."""
        size = sum(column.nbytes for column in self.values())
        if len(names := self.get("name", ())):
            sample = names[:: len(names) // 100 + 1]
            size += sum(map(sys.getsizeof, sample)) * len(names) // len(sample)
        return size


def joined(tables: Sequence[Table]) -> Table:
    return Table({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})


def narrowed(ids: NDArray[Any]) -> NDArray[Any]:
    """Return the ids' 64 bits as unsigned integers, of 32 bits if that loses none."""
    ids = ids.astype(np.uint64, copy=False)
    return ids.astype(np.uint32) if ids.max(initial=0) < 2**32 else ids


def hashed(ids: NDArray[Any], classes: Any, salt: int = 0) -> NDArray[np.int32]:
    """Return a class for each id, from 0 to `classes` − 1, evenly whatever pattern the ids have."""
    found, classes = np.empty(len(ids), np.int32), np.broadcast_to(classes, len(ids))
    for start in range(0, len(ids), _HASHED_AT_ONCE):
        some = slice(start, start + _HASHED_AT_ONCE)
        bits = ids[some].astype(np.uint64) + np.uint64(salt)
        for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # those of SplitMix64
            bits ^= bits >> np.uint64(31)
            bits *= np.uint64(factor)
        found[some] = (bits >> np.uint64(32)) * classes[some].astype(np.uint64) >> np.uint64(32)
    return found


class Held(NamedTuple):
    """A table that has been computed, and stays on the cluster."""

    future: Any
    rows: int
    facts: Any


class Tasks:
    """The tasks of one call, and its hold on their results until `close`."""

    def __init__(self, client: Any, settings: Settings) -> None:
        self._client, self._progress = client, Progress(settings.progress, settings=settings)
        self._progress.remedy = ""
        self._token, self._count = uuid.uuid4().hex, 0
        self._futures: list[Any] = []
        self.graph: dict[Key, Any] = {}  # the tasks of the next stage
        self._has_shuffle = False  # whether those include one
        self.threads = sum(threads_of(client).values())
        self.memory = _WORKING_SHARE * _memory_a_thread(client)  # the bytes that a task may use

    def add(self, function: Callable[..., Any], *inputs: Key | list[Key], **constants: Any) -> Key:
        """Return the key of a new task, which calls the function on the results of others."""
        self._count += 1
        key = f"mubtrace_{function.__name__.strip('_')}-{self._token}", self._count
        self.graph[key] = (partial(function, **constants), *inputs)
        return key

    def item(self, key: Key, index: int) -> Key:
        """Return the key of one item of a task's result."""
        self._count += 1
        # Under this name, Dask does not move the task, and with it the whole result.
        item = f"split-shuffle-{self._token}", self._count
        self.graph[item] = operator.getitem, key, index
        return item

    def results(self, stage: str, keys: list[Key]) -> Iterator[tuple[int, Any]]:
        """Run the stage, and yield each key's position and result as it becomes known."""
        return self._awaited(stage, self._submitted(keys))

    def hold(self, stage: str, keys: list[Key]) -> list[Held]:
        """Run the stage, and return the tables of these keys, which stay on the workers."""
        futures = self._submitted(keys + [self.add(_describe, key) for key in keys])
        found = dict(self._awaited(stage, futures[len(keys) :]))
        return [Held(futures[i], *found[i]) for i in range(len(keys))]

    def _submitted(self, keys: list[Key]) -> list[Any]:
        graph, self.graph = self.graph, {}
        futures = self._client.get(graph, keys, sync=False) if keys else []
        self._futures += futures
        return futures

    def _awaited(self, stage: str, futures: list[Any]) -> Iterator[tuple[int, Any]]:
        from distributed.client import as_completed

        self._progress.stage(stage)
        cause = f"the workers are {stage}"
        # Tasks that wait for a shuffle come slowly at first, so their pace supports no warning.
        sure = 0 if self._has_shuffle else len(futures)
        self._has_shuffle = False
        self._progress.expect(len(futures), "tasks", each=0, cause=cause, at_least=True, sure=sure)
        positions = {future.key: i for i, future in enumerate(futures)}
        for future in as_completed(futures, loop=self._client.loop):
            yield positions[future.key], future.result()
            future.release()
            self._progress.advance(1)

    def shuffled(
        self,
        groups: list[list[Key]],
        bucket_of: Callable[[Table], Any],
        buckets: int,
        checks: Sequence[Sequence[Check]] = (),
    ) -> list[list[Key]]:
        """Return for each bucket the tables that hold its rows. A task takes one of the `groups`.

        Each round deals the rows out by one more digit of their bucket's number. So the tasks are
        not groups × buckets, but at most _FAN_OUT for each group and round. If there are
        `checks`, each table of each group first goes through its own.
        """
        self._has_shuffle = True
        rounds = max(math.ceil(math.log(buckets, _FAN_OUT)), 1)
        base, found = math.ceil(buckets ** (1 / rounds)), {}

        def deal(groups: list[list[Key]], members: range, checks: Sequence[Any] = ()) -> None:
            ways = min(base, len(members))
            options = {"bucket_of": bucket_of, "unit": members.step, "ways": ways}
            checked = itertools.zip_longest(groups, checks, fillvalue=())
            dealt = [self.add(_deal, list(group), checks=own, **options) for group, own in checked]
            for digit in range(ways):
                shares, rest = [self.item(key, digit) for key in dealt], members[digit::ways]
                if len(rest) == 1:
                    found[rest[0]] = shares
                else:  # Neighbours go to different groups, since a sorted table's are alike.
                    count = math.ceil(len(shares) * len(rest) / len(members))
                    deal([shares[i::count] for i in range(count)], rest)

        deal(groups, range(buckets), checks)
        return [found[bucket] for bucket in range(buckets)]

    def close(self) -> None:
        self._progress.close()
        for future in self._futures:
            future.release()
        await_release(self._client, lambda key: self._token in str(key))


def grouped(tables: Sequence[Held], most_rows: int) -> list[list[Key]]:
    """Return the tables in groups, each of which is one table or has at most this many rows."""
    groups: list[list[Key]] = []
    room = -1
    for table in tables:
        if table.rows > room:
            groups.append([])
            room = most_rows
        groups[-1].append(table.future)
        room -= table.rows
    return groups


def release(tables: Sequence[Held]) -> None:
    for table in tables:
        table.future.release()


def _memory_a_thread(client: Any) -> float:
    """Return the bytes of the worker that has the fewest for each of its threads."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
    return min(limits, default=_WITHOUT_LIMIT)


def _describe(table: Table) -> tuple[int, Any]:
    return table.rows, table.facts


def _deal(
    tables: list[Table],
    *,
    bucket_of: Callable[[Table], Any],
    unit: int,
    ways: int,
    checks: Sequence[Check],
) -> list[Table]:
    for table, check in zip(tables, checks, strict=False):
        check(table)
    table = joined(tables) if len(tables) > 1 else tables[0]
    digits = (bucket_of(table) // unit % ways).astype(np.uint8)
    ends = np.cumsum(np.bincount(digits, minlength=ways))
    return [table.take(rows) for rows in np.split(np.argsort(digits, kind="stable"), ends[:-1])]
