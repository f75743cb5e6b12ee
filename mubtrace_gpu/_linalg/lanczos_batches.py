"""Lanczos to one checkpoint after another, on as many columns at a time as fit in memory."""

from __future__ import annotations

from collections.abc import Callable

from .._operators.base import Operator
from .batches import in_batches
from .lanczos import Jacobi, Lanczos

_BLOCKS = 3  # two vectors and a product


class LanczosBatches:
    """The recurrences for `count` probes, of which `start(first, last)` begins a range.

    If they all fit in memory, they are kept between checkpoints. Otherwise a few at a time are run
    afresh for each checkpoint, which gives the same matrices for about five times the products.
    """

    def __init__(
        self, operator: Operator, start: Callable[[int, int], Lanczos], count: int, columns: int
    ) -> None:
        """`columns` is the number of real columns that one probe takes."""
        self._operator, self._start, self._count, self._columns = operator, start, count, columns
        size = _BLOCKS * count * columns * operator.n * operator.precision.itemsize
        self._fits = size <= operator.allocated().backend.room(operator.n)
        self._kept: Lanczos | None = None

    def advance(self, steps: int) -> Jacobi:
        """Return the matrices T of all the probes after `steps` steps."""
        operator = self._operator
        if self._fits:
            try:
                self._kept = self._kept or self._start(0, self._count)
                return self._kept.advance(steps)
            except MemoryError:
                self._fits, self._kept = False, None
        size = operator.batch_columns(_BLOCKS) // self._columns
        pieces = in_batches(
            lambda first, last: self._start(first, last).advance(steps),
            operator,
            range(self._count),
            size,
        )
        return Jacobi.joined(list(pieces))
