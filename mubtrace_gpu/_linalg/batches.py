"""Work on many columns, in batches that fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._backends import holder, moved
from .._backends.interface import Array
from .._operators.base import Operator

Result = TypeVar("Result")


def multiply_here(operator: Operator, X: Array, power: int) -> Array:
    """A^power X, for a block that is not just a range of probes. The result is where X is."""
    home, xp = holder(X), holder(X).xp

    def images(start: int, stop: int) -> Array:
        Y = operator.backend.to_device(xp.ascontiguousarray(X[:, start:stop]))
        for _ in range(power):
            Y = operator.multiply(Y)
        return moved(Y, home)

    pieces = list(halving(images, operator, range(X.shape[1]), X.shape[1]))
    return xp.ascontiguousarray(xp.concatenate(pieces, axis=1)) if pieces[1:] else pieces[0]


def halving(
    work: Callable[[int, int], Result], operator: Operator, whole: range, size: int
) -> Iterator[Result]:
    """Work through a range in batches of this size, halving them if they turn out not to fit."""
    start, size = whole.start, max(size, 1)
    while start < whole.stop:
        end, matvecs = min(start + size, whole.stop), operator.meter.matvecs
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
                result = work(start, end)
        except MemoryError:
            if end - start == 1:
                raise
            size, operator.meter.matvecs = (end - start) // 2, matvecs
        else:
            yield result
            start = end
