"""The unit costs and the memory that a call may count on, and where dense algebra would run."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .costs import CPU, Costs
from .host_memory import free_bytes
from .interface import Backend

_MEMORY_SHARE = 0.8  # of what is free, since sizes are estimates and other processes grow
_DEVICE_COPIES = 2.25  # CuPy works on a copy, with a workspace
# A full device takes the method that an empty one would, if the host can do that within a minute.
_FOR_THE_SAME_RESULT = 60e9
_CALLS = 4  # the fixed cost of an analysis or a factorisation, in Lanczos steps of no size


class Placement(NamedTuple):
    """This says how many nanoseconds some dense algebra takes, and where it has to run."""

    cost: float  # infinite if it fits nowhere
    on_host: bool

    def backend(self, chosen: Backend) -> Backend:
        """Return the backend that does the work, for a call on the chosen one."""
        return chosen.host if self.on_host else chosen


class Resources(NamedTuple):
    """A table of unit costs, and the bytes that a factorisation may take."""

    costs: Costs
    memory: float
    device_memory: float | None = None  # None without a device
    # The choice of method must be that of a first call, whatever earlier calls have left behind.
    repeatable: bool = False
    most_eigenvalue_rows: float = math.inf  # on the device

    @classmethod
    def of(cls, backend: Backend, costs: Costs) -> Resources:
        """Return these unit costs with the memory that is free now."""
        free = backend.free_bytes()
        on_device = _MEMORY_SHARE * free if free < math.inf else None
        memory, rows = _MEMORY_SHARE * free_bytes(), backend.most_eigenvalue_rows
        return cls(costs, memory, on_device, most_eigenvalue_rows=rows)

    def cost(self, work: float, size: float = 0) -> float:
        """Return the cost of a job on the host that holds `size` bytes: infinite without room."""
        return _CALLS * self.costs.call + work if size <= self.memory else math.inf

    def place(self, work: Callable[[Costs], float], size: float, sorting: float = 0) -> Placement:
        """Return the placement of dense algebra on `size` bytes: on a device if that has room.

        `sorting` is the further bytes that a device needs to arrange the entries.
        """
        if self.device_memory is None:
            return Placement(self.cost(work(self.costs), size), True)
        if _DEVICE_COPIES * size + sorting <= self.device_memory:
            return Placement(self.cost(work(self.costs)), False)
        costs = self.costs if work(CPU) <= _FOR_THE_SAME_RESULT else CPU
        return Placement(self.cost(work(costs), size), True)

    def for_eigenvalues(self, rows: int) -> Resources:
        """Return these resources, with no room on a device whose solver fails at so many rows."""
        return self if rows <= self.most_eigenvalue_rows else self._replace(device_memory=0.0)
