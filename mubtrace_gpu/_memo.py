"""What a prepared matrix or a graph keeps between calls, which may come from several threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value")


class Memo:
    """Values by key, of which each is made once and never written to. It is pickled empty.

    A value must not refer to its memo, or a factor would outlive its owner until Python next
    looks for cycles.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the key's value. One thread makes it while others wait. An error keeps nothing."""
        if key not in self._values:
            # A lock that was held at a fork is never released in the child, so that takes its own.
            with self._locks.setdefault((os.getpid(), key), threading.Lock()):
                if key not in self._values:
                    self._values[key] = make()
        return self._values[key]

    def peek(self, key: Hashable, default: Any = None) -> Any:
        """Return the key's value if it has been made, and else the default."""
        return self._values.get(key, default)

    def put(self, key: Hashable, value: Any) -> None:
        """Replace the key's value."""
        self._values[key] = value

    def within(self, key: Hashable) -> Memo:
        """Return the memo for the things that are made of this key's value."""
        return self.get((key, Memo), Memo)

    def of_version(self, version: Any) -> Memo:
        """Return the memo for this version of something that changes, and drop any other's."""
        known = self.peek("version")
        if known is None or known[0] != version:
            self.put("version", known := (version, Memo()))
        return known[1]


class _Forgetful(Memo):
    """The memo of a matrix that is seen only once. It keeps nothing."""

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        return make()

    def put(self, key: Hashable, value: Any) -> None:
        pass

    def within(self, key: Hashable) -> Memo:
        return self


NOTHING: Memo = _Forgetful()


class Memos(NamedTuple):
    """The memos of one matrix on one backend."""

    checks: Memo = NOTHING  # what its entries have shown, such as their symmetry
    factors: Memo = NOTHING  # its Cholesky factors and preconditioners
    pattern: Memo = NOTHING  # its orderings, which it shares with all matrices of its pattern
