"""The private switch with which tests and benchmarks force or forbid a method or a refinement.

    with restricted(only=["band Cholesky"]) as seen:
        mt.logdet(A)
    assert seen.taken == ["band Cholesky"]

It is no part of the public interface.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from .method import Method


@dataclass
class Restriction:
    """The names that are forced and forbidden, and a record of the calls that ran under them."""

    only: frozenset[str]
    without: frozenset[str]
    offered: list[str] = field(default_factory=list)  # the methods that could have been taken
    taken: list[str] = field(default_factory=list)  # and those that were, in order
    explorations: int = 0


_current: ContextVar[Restriction | None] = ContextVar("restriction", default=None)


@contextlib.contextmanager
def restricted(*, only: Iterable[str] = (), without: Iterable[str] = ()) -> Iterator[Restriction]:
    """Restrict the calls in this block, and yield the record of their methods.

    A plan that lists a method whose whole name is in `only` keeps just such methods. `without`
    names refinements, and methods by any one of their `names`. An outer block still holds.
    """
    outer = _current.get()
    restriction = Restriction(frozenset(only), frozenset(without))
    if outer:
        restriction.only = restriction.only or outer.only
        restriction.without |= outer.without
    token = _current.set(restriction)
    try:
        yield restriction
    finally:
        _current.reset(token)


def allowed(name: str) -> bool:
    """Return whether the refinement of this name may be used."""
    return (restriction := _current.get()) is None or name not in restriction.without


def offer(methods: list[Method]) -> list[Method]:
    """Return those of a plan's methods that the restriction leaves, and record them."""
    if (restriction := _current.get()) is None:
        return methods
    methods = [method for method in methods if all(map(allowed, method.names))]
    methods = [method for method in methods if method.name in restriction.only] or methods
    restriction.offered += [method.name for method in methods]
    return methods


def record(method: Method, *, explored: bool) -> None:
    """Record that this method was explored, or else that it was taken."""
    if restriction := _current.get():
        restriction.explorations += explored
        restriction.taken += [] if explored else [method.name]
