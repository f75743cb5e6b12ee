"""The textbook estimator, and the exact routes that can replace it."""

from __future__ import annotations

import numpy as np

from .._backends.places import on_host
from .._estimate import Estimate
from .._operators.base import Operator, double
from .._probes import Probes, unit_sweep
from .intervals import rounding
from .run import Run
from .sampler import Sampler, Shortcut
from .tally import Tally


class PlainSampler(Sampler):
    """The mean of scale · (A^left x)†(A^right x) over probes x (Girard 1989; Hutchinson 1990).

    That is unbiased for scale · tr((A^left)† A^right).
    """

    method = "plain"

    def __init__(self, probes: Probes, left: int, right: int, scale: float = 1.0) -> None:
        super().__init__(probes)
        self.left, self.right, self.scale = left, right, scale

    def blocks(self, operator: Operator) -> float:
        return operator.form_blocks(self.probes.stream, self.left, self.right)

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        forms = operator.probe_forms(self.probes.stream, start, stop - start, self.left, self.right)
        columns = operator.backend.to_host(forms)
        if self.left:  # A is Hermitian, or real
            columns = columns.real
        return Tally.of(self.scale * self.probes.fold(double(columns), stop - start))


def power_sampler(operator: Operator, probes: Probes, power: int) -> PlainSampler:
    """For tr(A^power). A Hermitian A shares the products between the two sides."""
    left = power // 2 if power > 1 and operator.hermitian else 0
    sampler = PlainSampler(probes, left, power - left)
    if (
        power == 1
        and probes.stream.kind == "unit"
        and (diagonal := operator.diagonal()) is not None
    ):
        deviation = Tally.of(operator.n * diagonal).deviation
        sampler.known_deviation = float(deviation) * (1 - 1 / operator.n) ** 0.5
    return sampler


def exact_power(run: Run, sampler: PlainSampler) -> Shortcut:
    """The cheaper exact route to a power's trace: from stored entries, or by n unit vectors."""
    operator, power = run.operator, sampler.left + sampler.right
    columns = sampler.columns(operator)

    def sweep() -> Estimate:
        units = PlainSampler(unit_sweep(operator.n), sampler.left, sampler.right)
        tally = run.tally(units, operator.n)
        value = tally.sum(16 * rounding(operator))
        size = abs(value) + operator.n * tally.deviation
        return run.exact(value, 2 * operator.excess * power * size, size=size, route="sweep")

    swept = Shortcut(operator.n * operator.parts / columns, sweep)
    direct = operator.direct_trace(power)
    if direct is None or direct.matvecs / (columns * sampler.right) > swept.samples:
        return swept

    def from_entries() -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):
            found = direct.compute()
            total = Tally.of(np.array([on_host(found)])).sum(rounding(operator))
        return run.at(found).exact(total.real if sampler.left else total)

    return Shortcut(direct.matvecs / (columns * sampler.right), from_entries)
