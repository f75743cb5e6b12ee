"""What a method gives the sampling loop."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from .._estimate import Estimate
from .._operators.base import Operator
from .._probes import Probes
from .intervals import Interval, mean_interval, rounding, tolerance_at
from .outlook import Outlook
from .settings import Settings
from .tally import Tally


class Sampler(ABC):
    """A Task that gives one independent sample a probe. The answer is `offset` plus their mean."""

    method: str
    plain_mean = False  # it stays unbiased if the operator's products are random
    sketched = False  # it deflates by images under the whole power, and not half of it
    offset: Any = 0.0  # the part of the answer that is known exactly
    known_deviation: float | None = None  # one sample's standard deviation, if that is known
    equal_samples: float = 0  # other evidence that the samples do not vary, in equal samples
    earlier: int = 0  # probes that gave no sample, but whose large terms were deflated
    # An adaptive run's checkpoints are after `first` probes, and then at multiples of `stride`.
    first: int = 32
    stride: int = 16
    growth: float = 4  # the largest ratio of a checkpoint to the one before
    # This says why the bias bound is large and what to do, unless the cause is rounding.
    bias_advice: str | None = None
    products: int = 0  # successive products in a sample, if it brings no bound on their rounding
    effort = ""  # why a probe takes many products, as a clause for the warning of a long run

    def __init__(self, probes: Probes) -> None:
        self.probes = probes
        self.skewness = probes.skewness

    @abstractmethod
    def blocks(self, operator: Operator) -> float:
        """Return how many blocks an evaluation keeps alive at once."""

    def columns(self, operator: Operator) -> int:
        """Return how many real columns of a block one probe takes."""
        return operator.probe_columns(self.probes.stream)

    def matvecs(self, operator: Operator) -> float:
        """Return the products of one probe, as a forecast until a batch has shown them."""
        return max(self.products, 1) * self.columns(operator) * operator.passes

    @abstractmethod
    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        """Return the tally of probes `start` to `stop`, waiting for the device only once."""

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        """Return the confidence interval for the answer, from the samples so far."""
        return mean_interval(
            tally,
            self.probes,
            confidence,
            relative_rounding=rounding(operator),
            product_rounding=rounding(operator, self.products),
            skewness=self.skewness,
            offset=self.offset,
            known_deviation=self.known_deviation,
            equal_samples=self.equal_samples,
            earlier=self.earlier,
        )

    def tolerance(self, value: Any, settings: Settings) -> Any:
        """Return the half-width that is allowed at this value."""
        return tolerance_at(value, settings)

    def outlook(self, interval: Interval, count: int, operator: Operator) -> Outlook:
        """Return what this interval of `count` samples says of the work ahead.

        It is kept while an exact method runs, so it should not refer to the sampler's blocks.
        """
        tolerance = tolerance_at if type(self).tolerance is Sampler.tolerance else self.tolerance
        on_host = functools.partial(interval.mapped, operator.backend.to_host)
        return Outlook(on_host, count, self.matvecs(operator), tolerance)


class Shortcut(NamedTuple):
    """An exact answer, taken when it is less work than the sampling still ahead."""

    beats: Callable[[float], bool]  # whether it is better than drawing so many more samples
    finish: Callable[[], Estimate]

    @classmethod
    def costing(cls, samples: float, finish: Callable[[], Estimate]) -> Shortcut:
        """Return the shortcut whose work is known to be that of so many samples."""
        return cls(lambda ahead: samples <= ahead, finish)
