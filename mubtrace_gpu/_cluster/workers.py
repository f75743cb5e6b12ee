"""A run's hold on a cluster."""

from __future__ import annotations

import contextlib
import time
import uuid
from collections.abc import Callable
from typing import Any

from .._operators.base import Operator, StoredOperator
from .parcels import Parcel, pack_operator, settle

_WORKER_TIMEOUT = 30  # seconds, for a first worker
_RELEASE_TIMEOUT = 2  # seconds, for the scheduler to drop a finished run


def threads_of(client: Any) -> dict[str, int]:
    """Return each worker's number of threads, after waiting for a worker if there is none."""
    while not (threads := client.nthreads()):
        client.wait_for_workers(1, timeout=_WORKER_TIMEOUT)
    return threads


def await_release(client: Any, is_ours: Callable[[Any], bool]) -> None:
    """Wait a little, until no worker holds the result of any of our keys."""
    deadline = time.monotonic() + _RELEASE_TIMEOUT
    with contextlib.suppress(OSError):  # a lost scheduler has been reported already
        while client.status == "running" and time.monotonic() < deadline:
            if not any(is_ours(key) for keys in client.has_what().values() for key in keys):
                return
            time.sleep(0.005)


class Workers:
    """The caller sends the operator to one worker, and the others fetch it from their peers."""

    def __init__(self, client: Any, backend: str) -> None:
        self._client, self._backend = client, backend
        self._name = f"mubtrace-{uuid.uuid4().hex}"
        self._sent: Operator | None = None
        self._operator: Any = None  # the future of its parcel
        self._residents: dict[str, Any] = {}  # futures, by worker
        self._used: set[str] = set()  # the keys of every future

    def slots(self, operator: Operator) -> list[str]:
        """Return the present workers, each as many times as it can take jobs at once."""
        threads = threads_of(self._client)
        depth = max(threads.values()) if isinstance(operator, StoredOperator) else 1
        return [w for level in range(depth) for w in sorted(threads) if threads[w] > level]

    def send(self, parcel: Parcel) -> Any:
        future = self._client.scatter([parcel], hash=False)[0]
        self._used.add(future.key)
        return future

    def submit(self, worker: str, function: Any, *arguments: Any) -> Any:
        key = f"{self._name}-{len(self._used)}"
        self._used.add(key)
        # If that worker dies, Dask gives the task to another.
        return self._client.submit(
            function, *arguments, key=key, workers=[worker], allow_other_workers=True
        )

    def completed(self) -> Any:
        """Return an iterator over the futures that are added to it, as they end."""
        from distributed.client import as_completed

        return as_completed(loop=self._client.loop)

    def resident(self, operator: Operator, worker: str) -> Any:
        if operator is not self._sent:  # a spectral sum may go on in another precision
            self.release_operator()
            self._sent = operator
        if self._operator is None:
            self._operator = self.send(pack_operator(operator, self._backend))
        if worker not in self._residents:
            self._residents[worker] = self.submit(worker, settle, self._operator)
        return self._residents[worker]

    def release_operator(self) -> None:
        for future in filter(None, [*self._residents.values(), self._operator]):
            future.release()
        self._operator, self._residents = None, {}

    def close(self) -> None:
        """Release all that the run holds, and wait until the scheduler has let go of it."""
        self.release_operator()
        if self._used:
            await_release(self._client, self._used.__contains__)
