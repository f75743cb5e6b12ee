"""Work on many columns, in batches that fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._backends.interface import Array
from .._operators.base import Operator
from .tall import beside, side_by_side

Result = TypeVar("Result")


def multiply_here(operator: Operator, X: Array, power: int) -> Array:
    """Return A^power·X, computed in this process and stored where X is.

    X may be any block, and not only a range of probes.
    """

    def multiply(start: int, stop: int) -> Array:
        Y = operator.backend.to_device(np.ascontiguousarray(X[:, start:stop], like=X))
        for _ in range(power):
            Y = operator.multiply(Y)
        return beside(Y, X)

    return side_by_side(list(in_batches(multiply, operator, range(X.shape[1]), X.shape[1])))


def in_batches(
    work: Callable[[int, int], Result], operator: Operator, whole: range, size: int
) -> Iterator[Result]:
    """Yield `work(start, stop)` for consecutive batches of `size` items that cover `whole`.

    A batch that runs out of memory is tried again at half its size, and the products of the failed
    attempt are not counted.
    """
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
