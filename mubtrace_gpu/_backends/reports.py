"""How a long job below the estimators, such as a factorisation, tells of its progress.

The listener belongs to the calling thread's context, so a factor that several calls share reports
to whichever of them is using it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Listener = Callable[[str, float], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(job: str, share: float) -> None:
    """Tell the current listener, if there is one, that this share of the named job is done."""
    if listener := _listener.get():
        listener(job, share)


@contextlib.contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    """Make this function the listener for the jobs in a block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
