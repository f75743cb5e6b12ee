"""log det A with its exact gradient A⁻¹ and with A⁻¹Y, from one Cholesky factor."""

from __future__ import annotations

import numpy as np

from ..._backends.reductions import reduced
from ..._backends.rounding import EPS
from ..._estimate import Estimate
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..gradient import Gradient, Solution, inaccuracy
from .base import FactorMethod
from .logdet import exact_logdet


class GradientFromFactor(FactorMethod):
    """The exact method for log det A and its gradient, which if sparse is a selected inverse."""

    def __init__(self, factorisation: Factorisation, gradient: Gradient) -> None:
        super().__init__(factorisation)
        self._gradient = gradient

    def cost(self, work: Work) -> float:
        gradient, properties = self._gradient, self.factorisation.properties
        columns, inverting = gradient.columns, 0.0
        if gradient.new_collector and gradient.access.pattern:
            inverting = work.selected_inverse
        elif gradient.new_collector:
            columns += properties.rows
        return work.factorise + inverting + columns * properties.reals_per_entry * work.solve

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        gradient, error = self._gradient, 0.0
        sharp = bool(gradient.new_collector or gradient.columns)
        cholesky = self.factorisation.factorise(sharp=sharp)
        estimate, factor = exact_logdet(run, cholesky), cholesky.factor
        if gradient.Y is not None:
            Y = cholesky.backend.to_device(gradient.Y)
            with np.errstate(over="ignore", invalid="ignore"):
                block = factor.solve(Y)
                form = float(reduced((Y.conj() * block).real, "sum"))
            gradient.solution = Solution(block, form, cholesky.inverse_error)
        if gradient.new_collector:
            run.progress.stage("inverting")
            gradient.collector, error = gradient.new_collector(), cholesky.inverse_error
            if pattern := gradient.access.pattern:
                gradient.collector.take_entries(factor.selected_inverse(*pattern()))
            else:
                for first, block in factor.inverse_columns():
                    gradient.collector.take_columns(first, block)
        single = cholesky.matrix.given_eps > EPS
        warning = inaccuracy(run.settings, error, gradient.solution, single=single)
        return run.unconverged(estimate, warning)
