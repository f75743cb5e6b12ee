"""Dealing ranges of probes out to workers, and collecting their results in order."""

from __future__ import annotations

import collections
import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array
from .._linalg.batches import Result, multiply_here
from .._linalg.tall import beside
from .._operators.base import Operator
from .._operators.chunked import despite_losses
from .._sampling.tasks import Task
from .parcels import Outcome, Parcel, work
from .workers import Workers

_JOBS_A_SLOT = 4  # so that a slow worker holds up little
_BATCH, _LONGEST_JOB = 16, 1024  # probes
_INLINE_BYTES = 2**16  # a larger parcel is not kept in the scheduler's graph


class _Job(NamedTuple):
    """A range of probes, or of a block's columns, that one worker evaluates."""

    task: Parcel
    start: int
    stop: int


class _Images(NamedTuple):
    """The Task of A^power times some of these columns."""

    block: NDArray[Any]
    power: int

    def blocks(self, operator: Operator) -> float:
        return 3

    def columns(self, operator: Operator) -> int:
        return operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> NDArray[Any]:
        return multiply_here(operator, np.array(self.block[:, start:stop], order="C"), self.power)


class Cluster:
    """The Evaluator of one run. Nothing is sent until there is something to evaluate.

    A worker never has more jobs than threads. So none is queued for Dask to move elsewhere,
    and the operator, which it depends on, is moved once.
    """

    def __init__(self, client: Any, backend: str) -> None:
        self._workers, self._sent_short_jobs = Workers(client, backend), False

    def close(self) -> None:
        self._workers.close()

    def __call__(
        self, operator: Operator, task: Task[Result], start: int, stop: int
    ) -> Iterator[Result]:
        if start >= stop:
            return
        slots = len(self._workers.slots(operator))
        share = math.ceil((stop - start) / slots)
        size = min(_BATCH * math.ceil(share / _JOBS_A_SLOT / _BATCH), share, _LONGEST_JOB)
        parcel = Parcel(task, "the function")
        # A call's first long range begins with short jobs, which show early how long it will be.
        short = 0 if self._sent_short_jobs or size <= 2 * _BATCH else 2 * slots * _BATCH
        self._sent_short_jobs |= bool(short)
        cuts = [*range(start, start + short, _BATCH), *range(start + short, stop, size), stop]
        jobs = [_Job(parcel, a, b) for a, b in itertools.pairwise(cuts)]
        yield from self._results(operator, jobs)

    def multiply(self, operator: Operator, X: Array, power: int) -> Array:
        """Return A^power X, with the columns shared out."""
        count = min(len(self._workers.slots(operator)), X.shape[1])
        jobs = [
            _Job(Parcel(_Images(np.ascontiguousarray(part), power), "a block"), 0, part.shape[1])
            for part in np.array_split(operator.backend.to_host(X), count, axis=1)
        ]
        return beside(np.hstack(list(self._results(operator, jobs))), X)

    def _results(self, operator: Operator, jobs: list[_Job]) -> Iterator[Any]:
        finished: dict[int, Outcome] = {}
        with contextlib.closing(_JobQueue(self._workers, operator, jobs)) as queue:
            for number in range(len(jobs)):
                while number not in finished:
                    finished.update([despite_losses(queue.next_outcome)])
                outcome = finished.pop(number)
                operator.meter.matvecs += outcome.matvecs
                operator.meter.remote_backends |= {outcome.backend}
                yield from outcome.results


class _JobQueue:
    """The jobs of one range of probes: those that wait for a slot, and those that are running."""

    def __init__(self, workers: Workers, operator: Operator, jobs: list[_Job]) -> None:
        self._workers, self._operator, self._jobs = workers, operator, jobs
        self._waiting = collections.deque(range(len(jobs)))
        self._running: dict[Any, tuple[int, str]] = {}  # job and worker, by future
        self._tasks: dict[str, Any] = {}  # futures of large parcels, by token
        self._ended = workers.completed()

    def next_outcome(self) -> tuple[int, Outcome]:
        """Fill the free slots and wait for one job. After a failure it can be called afresh."""
        try:
            self._fill()
            future = next(self._ended)
            outcome = future.result()
        except BaseException:
            self.close()
            self._workers.release_operator()
            raise
        future.release()
        return self._running.pop(future)[0], outcome

    def _fill(self) -> None:
        workers = self._workers
        busy = collections.Counter(worker for _, worker in self._running.values())
        for worker in workers.slots(self._operator) if self._waiting else ():
            busy[worker] -= 1
            if busy[worker] >= 0 or not self._waiting:
                continue
            task, start, stop = self._jobs[self._waiting[0]]
            if task.nbytes > _INLINE_BYTES and task.token not in self._tasks:
                self._tasks[task.token] = workers.send(task)
            arguments = workers.resident(self._operator, worker), self._tasks.get(task.token, task)
            future = workers.submit(worker, work, *arguments, start, stop)
            self._running[future] = self._waiting.popleft(), worker
            self._ended.add(future)

    def close(self) -> None:
        self._waiting.extendleft(sorted((job for job, _ in self._running.values()), reverse=True))
        for future in (*self._running, *self._tasks.values()):
            future.release()
        self._running, self._tasks, self._ended = {}, {}, self._workers.completed()
