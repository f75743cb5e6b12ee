"""The emulated machine: two devices, each thread's current one, and a record of their launches."""

import contextlib
import fnmatch
import threading
from typing import NamedTuple

import numpy as np

from ..common.products import host_array
from .memory import Memory


class Launch(NamedTuple):
    """A load or store is one instruction of one thread on global memory. An atomic is a load."""

    name: str
    blocks: int
    threads: int  # in all blocks
    loads: int
    stores: int
    busiest: int  # the most loads and stores of any one thread
    device: int
    stream: int


class Record:
    def __init__(self):
        self.launches = []


class Current(threading.local):
    device = 0
    is_watched = False
    info = 0  # the status that the running routine is to leave on the device


memories = [Memory(), Memory()]
current = Current()
records = []
_planted = []


def memory():
    return memories[current.device]


def array(address, count, dtype):
    """Return values in the current device's memory, for an imitated routine to read or write."""
    memory().require(address, count * np.dtype(dtype).itemsize)
    return host_array(address, count, dtype)


@contextlib.contextmanager
def recording():
    """Yield a `Record` of the launches that all threads make meanwhile."""
    records.append(record := Record())
    try:
        yield record
    finally:
        records.remove(record)


@contextlib.contextmanager
def failing(pattern, *, status=0, info=0):
    """Make the routines whose C names match return this status, or leave this `devInfo`.

    With an `info`, a routine also leaves its work undone. This yields the names of those called.
    """
    _planted.append(plant := (pattern, status, info, []))
    try:
        yield plant[-1]
    finally:
        _planted.remove(plant)


def planted(name):
    """Return the status and the `devInfo` that a routine is to fail with, or zeros."""
    for pattern, status, info, called in _planted:
        if fnmatch.fnmatchcase(name, pattern):
            called.append(name)
            return status, info
    return 0, 0


def note_launch(name, blocks, threads, loads, stores, busiest, stream):
    for record in records:
        record.launches.append(
            Launch(name, blocks, threads, loads, stores, busiest, current.device, stream)
        )
