"""The two methods for the trace of a power, when the caller leaves the choice open."""

from __future__ import annotations

import numpy as np

from .._estimate import Estimate
from .._plan.method import Alternatives, Method, Quote
from .._sampling.intervals import rounding
from .._sampling.run import Run
from .exact_powers import ExactPower
from .plain import PlainSampler
from .plain_or_xtrace import plain_or_xtrace
from .sketch import Sketch


class ExactTrace(Method):
    """The exact trace of A^power, from the stored entries or from n unit vectors."""

    names = ("exact power",)

    def __init__(self, run: Run, power: int) -> None:
        self._exact = ExactPower(run, power, lambda operator: operator.hermitian)
        self._cost = self._exact.matvecs(run.operator.n) * run.operator.column_cost(run.costs)

    def quote(self) -> Quote:
        return Quote(self._cost, exact=True)

    def answer(self, run: Run, alternatives: Alternatives | None = None) -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
            found = self._exact.on(run).entries()
            total = found.mapped(lambda part: run.operator.backend.to_host(part.sum())[()])
        imaginary = abs(total.values.imag) > total.errors + rounding(run.operator) * total.sizes
        return (total if imaginary else total._replace(values=total.values.real)).estimate()


class SampledTrace(Method):
    """The plain mean, or XTrace if a few probes show that it has less variance for its work."""

    names = ("sampling",)

    def __init__(self, run: Run, plain: PlainSampler) -> None:
        self._plain, operator = plain, run.operator
        self._sample_cost = plain.columns(operator) * plain.right * operator.column_cost(run.costs)
        self._least = min(plain.first, run.settings.most_probes) * self._sample_cost

    def quote(self) -> Quote:
        return Quote(self._least)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        plain, shortcut = self._plain, alternatives.shortcut(run, self._sample_cost)
        return plain_or_xtrace(Sketch(run, plain.probes, plain.products), plain, shortcut)
