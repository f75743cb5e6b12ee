"""log det A with its exact gradient A⁻¹, from a Cholesky factor."""

from __future__ import annotations

from ..._estimate import Estimate
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..gradient import Gradient, checked_for_accuracy
from .base import FactorMethod
from .logdet import exact_logdet


class GradientFromFactor(FactorMethod):
    """The exact method for log det A and its gradient, which if sparse is a selected inverse."""

    def __init__(self, factorisation: Factorisation, gradient: Gradient) -> None:
        super().__init__(factorisation)
        self._gradient = gradient

    def cost(self, work: Work) -> float:
        if self._gradient.access.pattern:
            return work.factorise + work.selected_inverse
        properties = self.factorisation.properties
        return work.factorise + properties.rows * properties.reals_per_entry * work.solve

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        cholesky, gradient = self.factorise(run), self._gradient
        estimate, gradient.collector = exact_logdet(run, cholesky), gradient.new_collector()
        if gradient.collector is None:
            return estimate
        run.progress.stage("inverting")
        if pattern := gradient.access.pattern:
            gradient.collector.take_entries(cholesky.factor.selected_inverse(*pattern()))
        else:
            for first, block in cholesky.factor.inverse_columns():
                gradient.collector.take_columns(first, block)
        return checked_for_accuracy(run, cholesky.matrix, estimate, cholesky.inverse_error)
