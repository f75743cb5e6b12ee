"""Interrupting a call, as Ctrl-C does."""

import contextlib
import signal

import pytest


@contextlib.contextmanager
def stopped_by(number):
    """Make this signal raise KeyboardInterrupt, and require that it ends the block."""
    previous = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(number, previous)
