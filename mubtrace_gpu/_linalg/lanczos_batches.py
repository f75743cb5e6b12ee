"""Lanczos to one depth after another, in whatever memory there is."""

from __future__ import annotations

from collections.abc import Callable

from .._operators.base import Operator
from .batches import halving
from .lanczos import Jacobi, Lanczos

_BLOCKS = 3  # two vectors and a product


class LanczosBatches:
    """The recurrences that `start(first, last)` begins, for that range of `count` probes.

    If they all fit, they wait between depths. Otherwise a few at a time are run afresh for each
    depth, which gives the same matrices for about five times the products.
    """

    def __init__(
        self, operator: Operator, start: Callable[[int, int], Lanczos], count: int, columns: int
    ) -> None:
        """`columns` is the number of real ones for a probe."""
        self._operator, self._start, self._count, self._columns = operator, start, count, columns
        size = _BLOCKS * count * columns * operator.n * operator.precision.itemsize
        self._may_wait = size <= operator.prepared().backend.room(operator.n)
        self._waiting: Lanczos | None = None

    def advance(self, steps: int) -> Jacobi:
        operator = self._operator
        if self._may_wait:
            try:
                self._waiting = self._waiting or self._start(0, self._count)
                return self._waiting.advance(steps)
            except MemoryError:
                self._may_wait, self._waiting = False, None
        size = operator.batch_columns(_BLOCKS) // self._columns
        pieces = halving(
            lambda first, last: self._start(first, last).advance(steps),
            operator,
            range(self._count),
            size,
        )
        return Jacobi.joined(list(pieces))
