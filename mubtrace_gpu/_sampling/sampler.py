"""What a method gives the sampling loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from .._estimate import Estimate
from .._operators.base import Operator
from .._probes import Probes
from .intervals import Interval, mean_interval, rounding, tolerance_at
from .settings import Settings
from .tally import Tally


class Sampler(ABC):
    """A Task with one independent sample a probe. The answer is `offset` plus their mean."""

    method: str
    offset: Any = 0.0  # the part of the answer that is known exactly
    known_deviation: float | None = None
    witnesses: float = 0  # how many equal samples other evidence that none vary is worth
    earlier: int = 0  # probes that gave no sample, but whose large terms were deflated
    # An adaptive run first looks after `first` probes, and then at multiples of `stride`.
    first: int = 32
    stride: int = 16
    # Why the slack, which no samples reduce, is large and what to do, unless the cause is rounding.
    bias_advice: str | None = None
    products: int = 0  # in a row, for a sample that brings no bound on their rounding

    def __init__(self, probes: Probes) -> None:
        self.probes = probes
        self.skewness = probes.skewness

    @abstractmethod
    def blocks(self, operator: Operator) -> float: ...

    def columns(self, operator: Operator) -> int:
        return operator.probe_columns(self.probes.stream)

    @abstractmethod
    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        """Tally these probes' samples, waiting for the device only once."""

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        return mean_interval(
            tally,
            self.probes,
            confidence,
            relative_rounding=rounding(operator),
            product_rounding=rounding(operator, self.products),
            skewness=self.skewness,
            offset=self.offset,
            known_deviation=self.known_deviation,
            witnesses=self.witnesses,
            earlier=self.earlier,
        )

    def tolerance(self, value: Any, settings: Settings) -> Any:
        return tolerance_at(value, settings)


class Shortcut(NamedTuple):
    """An exact answer, taken when it is less work than the sampling still ahead."""

    samples: float  # its work, in samples
    finish: Callable[[], Estimate]
