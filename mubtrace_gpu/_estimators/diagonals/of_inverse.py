"""The diagonal of A⁻¹ by sampling, with a solver that may be preconditioned."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._estimate import Estimate
from ..._linalg.matrix import Matrix
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..spectral.advice import advised
from ..spectral.forecasts import Configuration, Forecast, Stage
from ..spectral.pilot import Pilot
from ..spectral.solving import SolvingMethod
from .estimator import SplitEstimator
from .functions import inverse_splits, plain_inverse
from .host_staged import staged_if_full

_INVERSE_PROBES = 256  # that the diagonal of an inverse is taken to need, until its pilot has run


class SampledInverseDiagonal(SolvingMethod):
    """The sampling method for the diagonal of A⁻¹.

    Its exploration only prepares the solver, whose steps it predicts from those that the spectral
    bounds took. Probes are first drawn in `answer`.
    """

    def __init__(
        self, run: Run, matrix: Matrix, configuration: Configuration, *, auto: bool
    ) -> None:
        super().__init__(run, matrix, configuration, auto=auto)
        least = min(int(configuration.variance * _INVERSE_PROBES), run.settings.max_samples)
        self.cost_model = replace(self.cost_model, pilot_probes=0, least_probes=least)

    def _solving_pilot(self, run: Run, forecast: Forecast) -> Iterator[Pilot]:
        probes = run.settings.samples or self.cost_model.least_probes
        needed = math.inf if self.prepared.warning else probes
        yield Pilot(
            replace(forecast, stage=Stage.READY, steps=forecast.bounds_steps, needed=needed)
        )

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        prepared = staged_if_full(run, self.prepared)
        self.release()  # or a preconditioner that has moved to the host would keep its device copy
        run = run.on(prepared.operator)
        estimator = SplitEstimator(run, alternatives, self.matrix.entries)
        if self.auto:
            kind = self.cost_model.configuration.preconditioner
            row_cost = kind.row_cost(self.matrix.properties, run.costs) if kind else 0.0
            splits = inverse_splits(run, self.matrix, prepared, estimator.checkpoint, row_cost)
            estimate = estimator.variance_reduced(splits)
        else:
            estimate = estimator.plain(plain_inverse(prepared))
        warning = prepared.warning and advised(prepared.warning, self.remedies())
        return run.unconverged(estimate, warning)
