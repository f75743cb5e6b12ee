"""Who evaluates a range of probes, and in what pieces."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol, TypeVar

import numpy as np

from .._backends.interface import Array
from .._operators.base import Operator

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)


class Task(Protocol[Result_co]):
    """Work on probes start to stop, whose result is on the host.

    A task may be sent to other machines: it is picklable, holds only host data, does not hold
    the operator, and is a pure function of its arguments.
    """

    @property
    def blocks(self) -> int:
        """How many blocks it keeps alive at once."""

    def columns(self, operator: Operator) -> int:
        """Real columns in a block for each probe."""

    def __call__(self, operator: Operator, start: int, stop: int) -> Result_co: ...


class Evaluator(Protocol):
    def __call__(
        self, operator: Operator, task: Task[Result], start: int, stop: int
    ) -> Iterator[Result]:
        """Results for consecutive pieces of the range, in order. Adds to operator.meter."""


def multiply_here(operator: Operator, X: Array, power: int) -> Array:
    """A^power X, for a block that is not just a range of probes."""
    with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
        for _ in range(power):
            X = operator.multiply(X)
    return X


def evaluate_here(
    operator: Operator, task: Task[Result], start: int, stop: int
) -> Iterator[Result]:
    """Evaluate in batches that fit the backend's memory, halving them if they turn out not to."""
    columns = operator.batch_columns(task.blocks)
    size = max(columns // task.columns(operator), 1)
    while start < stop:
        end, matvecs = min(start + size, stop), operator.meter.matvecs
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
                result = task(operator, start, end)
        except MemoryError:
            if end - start == 1:
                raise
            size, operator.meter.matvecs = (end - start) // 2, matvecs
        else:
            yield result
            start = end
