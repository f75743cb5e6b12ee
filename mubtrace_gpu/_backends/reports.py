"""How a long job below the estimators, such as a factorisation, tells of its progress.

The listener belongs to the calling thread's context, so a factor that several calls share reports
to whichever of them is using it.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Protocol

Listener = Callable[[str, float], None]
_NARROW = 4  # columns


class Timer(Protocol):
    """A timer is told of a call's products by the functions below, and so finds their pace."""

    def multiplying(self, meter: object, columns: int) -> None: ...

    def multiplied(self, columns: int, *, as_block: bool = False) -> None: ...

    def wants_a_narrow_block(self) -> bool: ...

    def foresee(self, columns: float, width: int, cause: str) -> None: ...

    def modelled(self, nanoseconds: float) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_timer: ContextVar[Timer | None] = ContextVar("timer", default=None)


def report(job: str, share: float) -> None:
    """Tell the current listener, if there is one, that this share of the named job is done."""
    if listener := _listener.get():
        listener(job, share)


def reported(job: str, cuts: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the ranges between these cuts, which are equal work, and report each one's share."""
    for number, span in enumerate(itertools.pairwise(cuts)):
        report(job, number / (len(cuts) - 1))
        yield span


def report_product(meter: object, columns: int) -> None:
    """Tell that a product with so many real columns begins, which this meter counts."""
    if timer := _timer.get():
        timer.multiplying(meter, columns)


def report_columns(count: int) -> None:
    """Tell that so many real columns are done, of a block that is not multiplied at once."""
    if timer := _timer.get():
        timer.multiplied(count)


def timed_parts(reals: int) -> Iterator[slice]:
    """Yield the columns that the caller's code is to multiply at once, of `reals` real ones each.

    That code cannot be watched. So once in a call with many products ahead, a few columns go first,
    and show the pace. The clock has no say in that.
    """
    if (timer := _timer.get()) and timer.wants_a_narrow_block():
        yield slice(_NARROW)
        timer.multiplied(_NARROW * reals, as_block=True)
        yield slice(_NARROW, None)
    else:
        yield slice(None)


def report_ahead(columns: float, width: int, cause: str = "") -> None:
    """Tell that at least so many real columns are to be multiplied, `width` at a time."""
    if timer := _timer.get():
        timer.foresee(columns, width, cause)


def report_cost(nanoseconds: float) -> None:
    """Tell that a job begins which has this cost, and cannot report its shares."""
    if timer := _timer.get():
        timer.modelled(nanoseconds)


@contextlib.contextmanager
def reported_to(listener: Listener, timer: Timer | None = None) -> Iterator[None]:
    """Make this function the listener for the jobs in a block, and `timer` that for products."""
    token, timer_token = _listener.set(listener), _timer.set(timer)
    try:
        yield
    finally:
        _listener.reset(token)
        _timer.reset(timer_token)
