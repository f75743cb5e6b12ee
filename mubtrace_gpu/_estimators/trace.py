"""The two methods for the trace of a power, when the caller leaves the choice open."""

from __future__ import annotations

import numpy as np

from .._backends.reductions import reduced
from .._estimate import Estimate
from .._plan.method import Alternatives
from .._sampling.intervals import rounding
from .._sampling.run import Run
from .exact_powers import ExactPower
from .plain import PlainSampler
from .plain_or_xtrace import plain_or_xtrace
from .powers import ExactPowerMethod, SampledPowerMethod
from .sketch import Sketch


class ExactTrace(ExactPowerMethod):
    """The exact trace of A^power, from the stored entries or from n unit vectors."""

    def __init__(self, run: Run, power: int) -> None:
        super().__init__(run, ExactPower(run, power, lambda operator: operator.hermitian))

    def answer(self, run: Run, alternatives: Alternatives | None = None) -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
            found = self.exact.on(run).entries()
            total = found.mapped(
                lambda part: run.operator.backend.to_host(reduced(part, "sum"))[()]
            )
        negligible = total.errors + rounding(run.operator) * abs(total.values)
        imaginary = abs(total.values.imag) > negligible
        return (total if imaginary else total._replace(values=total.values.real)).estimate()


class SampledTrace(SampledPowerMethod):
    """The plain mean, or XTrace if a few probes show that it has less variance for its work."""

    def __init__(self, run: Run, plain: PlainSampler) -> None:
        super().__init__(run, plain, plain.right)
        self._plain = plain

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        plain, shortcut = self._plain, alternatives.shortcut(run, self.sample_cost)
        return plain_or_xtrace(Sketch(run, plain.probes, plain.products), plain, shortcut)
