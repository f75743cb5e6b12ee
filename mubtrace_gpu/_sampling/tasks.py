"""The evaluation of a range of probes, in this process or on a cluster."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol, TypeVar

from .._linalg.batches import Result, in_batches
from .._operators.base import Operator

Result_co = TypeVar("Result_co", covariant=True)


class Task(Protocol[Result_co]):
    """Work on probes start to stop, whose result is an array, a Tally, or other data on the host.

    A task may be sent to other machines, so it does not hold the operator, and is a pure function
    of its arguments. Its arrays arrive there on the host, wherever they were.
    """

    def blocks(self, operator: Operator) -> float:
        """Return how many blocks the task keeps alive at once."""

    def columns(self, operator: Operator) -> int:
        """Return how many real columns of a block one probe takes."""

    def __call__(self, operator: Operator, start: int, stop: int) -> Result_co: ...


class Evaluator(Protocol):
    """A way to run a Task: in this process, or on a cluster's workers."""

    def __call__(
        self, operator: Operator, task: Task[Result], start: int, stop: int
    ) -> Iterator[Result]:
        """Yield results for consecutive pieces of the range, in order.

        Their products are added to `operator.meter`.
        """


def evaluate_here(
    operator: Operator, task: Task[Result], start: int, stop: int
) -> Iterator[Result]:
    """Yield the task's results from this process, in batches that fit in memory."""
    size = operator.batch_columns(task.blocks(operator)) // task.columns(operator)
    return in_batches(lambda a, b: task(operator, a, b), operator, range(start, stop), size)
