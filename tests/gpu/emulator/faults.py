"""How the emulated device fails.

A fault is no `Exception`, so that no fallback of the library can take it for a GPU's error.
"""

import contextlib

unexpected = []  # each fault so far, less those that a test has expected
pending = []  # those of imitated libraries, whose bindings can pass on no exception


class DeviceFault(BaseException):
    """A kernel or a library did what would corrupt or stop a real device."""

    def __init__(self, message):
        super().__init__(message)
        unexpected.append(self)


class NotEmulatedError(DeviceFault):
    def __init__(self, what):
        super().__init__(f"the emulated device lacks {what}: add it to tests/gpu/emulator")


@contextlib.contextmanager
def expected(message):
    """Require a fault with these words. Otherwise any fault, even if caught, fails the run."""
    before = len(unexpected)
    with contextlib.suppress(DeviceFault):
        yield
    found = [str(fault) for fault in unexpected[before:]]
    del unexpected[before:], pending[:]
    assert found, "the device saw no fault"
    assert message in found[0], found[0]


def raise_pending():
    if pending:
        raise pending.pop()


def raise_unexpected():
    """Raise the first fault since the last call. A script, or a destructor, may have caught it."""
    found = unexpected[:1]
    del unexpected[:], pending[:]
    if found:
        raise found[0]
