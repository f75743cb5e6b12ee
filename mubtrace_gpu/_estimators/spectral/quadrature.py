"""Stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017): the mean of x†f(A)x over probes x.

A few Lanczos steps from each probe give a Gauss rule for its quadratic form.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.smoothed import Smoothed
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..question import Question
from .advice import remedies_for
from .configurations import configure
from .deflation import deflate
from .forecasts import Configuration
from .pilot import Pilot, PilotSample, relative_deviations, run_pilot
from .piloted import PilotedMethod
from .sampler import LanczosSampler


class LanczosQuadrature(PilotedMethod):
    """The sampling method for any spectral sum."""

    def __init__(
        self, run: Run, matrix: Matrix, question: Question, configuration: Configuration
    ) -> None:
        refinements = ["deflation"] * question.integrand.worth_deflating
        refinements += ["colours"] * (matrix.properties.form == "sparse")
        refinements = refinements if question.auto else []
        super().__init__(run, matrix.properties, question.integrand, configuration, refinements)
        self._matrix, self._question = matrix, question
        if question.polarisation:
            columns = self.cost_model.columns * question.polarisation.starts
            self.cost_model = replace(self.cost_model, columns=columns)

    def _pilot(self, run: Run) -> Iterator[Pilot]:
        configured = configure(self._matrix, self._question, self.cost_model.configuration)
        return run_pilot(run, configured, self.cost_model)

    def _deflated(self, pilot_sample: PilotSample) -> LanczosSampler | None:
        operator, sampler, _, tally, _ = pilot_sample
        return deflate(operator, sampler, tally, relative_deviations(pilot_sample))

    def _colours(self, count: int) -> Array:
        return self._matrix.sparse.colours(count)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        remedies = remedies_for(run, self._matrix.properties, self._question)
        estimate, integrand = self.sample(run, alternatives, remedies), self._question.integrand
        if not (run.settings.samples and estimate.converged and isinstance(integrand, Smoothed)):
            return estimate
        # No tolerance has judged the rounding. Another sum may be zero, but a density has a scale.
        assert self.pilot_sample is not None
        operator, sampler, forms, tally, _ = self.pilot_sample
        rounding = sampler.summary(forms, tally, operator).rounding
        return run.unconverged(estimate, integrand.rounding_warning(estimate.value, rounding))
