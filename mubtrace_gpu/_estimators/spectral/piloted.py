"""The base of the sampling methods whose cost a pilot shows.

The pilot stops after every few Lanczos steps, so that the plan can leave it for another method at
any time. Once it has ended, it may start again with deflation or with colouring.

Colouring is probing (Tang and Saad, 2012). Each probe is split into classes of rows that are far
apart, so that near rows add no noise to each other. Its random phases keep the sample unbiased.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.matrix import Properties
from ..._linalg.quadrature.integrands import Integrand
from ..._plan.method import Alternatives, Method, Quote
from ..._plan.switch import allowed
from ..._sampling.run import Run
from .advice import advised
from .configurations import UnresolvedError
from .forecasts import COLOUR_PILOT, Configuration, Forecast, SamplingCosts, Stage, pilot_size
from .pilot import NeedsDoubleError, Pilot, PilotSample, extend, restarted
from .sampler import LanczosSampler

# With a fixed sample count, the control variates are fitted to this many probes, and not only to
# the pilot's. That gains no time, but lowers the variance of 16 samples on a grid 1.3 times.
_FITTED_PROBES = 32


class PilotedMethod(Method):
    """A sampling method in one configuration. `refinements` names those that it has."""

    def __init__(
        self,
        run: Run,
        properties: Properties,
        integrand: Integrand,
        configuration: Configuration,
        refinements: Iterable[str] = (),
    ) -> None:
        kind, settings = configuration.preconditioner, run.settings
        self.names = ("sampling", kind.name) if kind else ("sampling",)
        self.cost_model = SamplingCosts(
            properties,
            run.costs,
            settings,
            run.probe_columns,
            integrand,
            configuration,
            pilot_size(properties, settings),
            refinements=frozenset(filter(allowed, refinements)),
        )
        self.forecast: Forecast | None = None
        self.pilot_sample: PilotSample | None = None  # once the pilot is ready
        self._checkpoints: Iterator[Pilot] | None = None
        self._unresolved = False

    @abstractmethod
    def _pilot(self, run: Run) -> Iterator[Pilot]:
        """Yield the pilot's state at each checkpoint, and last when it is ready."""

    def _deflated(self, pilot_sample: PilotSample) -> LanczosSampler | None:
        """Return a sampler with deflation, or None if that would gain little."""
        raise NotImplementedError(f"{self.name} has no deflation")

    def _colours(self, count: int) -> Array:
        """Return each row's colour among so many."""
        raise NotImplementedError(f"{self.name} has no colouring")

    def quote(self) -> Quote:
        if self._unresolved:
            return Quote(spent=self.cost_model.setting_up())
        return self.cost_model.quote(self.forecast)

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("pilot")
        self._expect(run)
        self._checkpoints = self._checkpoints or self._refined_pilot(run)
        try:
            self.forecast, self.pilot_sample = next(self._checkpoints)
            self.drawn = self.forecast.drawn
            if self.pilot_sample:
                self._offer(run, self.pilot_sample)
        except UnresolvedError:
            self._unresolved = True
        except NeedsDoubleError:
            self.forecast = self._checkpoints = None
            double = self.cost_model.configuration._replace(single=False)
            self.cost_model = replace(self.cost_model, configuration=double)

    def _expect(self, run: Run) -> None:
        """Tell `run.progress` of the products ahead. Convergence may quicken and halve them."""
        costs = self.cost_model
        forecast = self.forecast or Forecast()
        products, steps = costs.least_ahead(forecast)
        least, _ = costs.least_ahead(replace(forecast, steps_ahead=None))
        run.progress.expect(
            products,
            "products",
            width=(costs.settings.samples or costs.pilot_probes) * costs.columns,
            cause=f"a probe should take {steps:.0f} Lanczos steps or more",
            at_least=True,
            sure=max(products / 2, least),
            probe=steps * costs.columns,
        )

    def _offer(self, run: Run, pilot_sample: PilotSample) -> None:
        """Give `run.progress` the pilot's interval, in case a long exact method is taken."""
        operator, sampler, _, tally, _ = pilot_sample
        interval = sampler.interval(tally, operator, run.settings.confidence)
        run.progress.offer(sampler.outlook(interval, tally.count, operator))

    def release(self) -> None:
        self.pilot_sample = self._checkpoints = None

    def _refined_pilot(self, run: Run) -> Iterator[Pilot]:
        """Yield the states of the pilot, and then of each refinement that may repay."""
        for pilot in self._pilot(run):
            if pilot.forecast.stage is not Stage.READY:
                yield pilot
        forecast, pilot_sample = pilot
        while pilot_sample and (refinement := self.cost_model.refinement(forecast)):
            yield Pilot(replace(forecast, stage=Stage.REFINING))
            if refinement.name == "deflation":
                run.progress.stage("deflating")
                sampler = self._deflated(pilot_sample)
            else:
                run.progress.stage("colouring")
                colours = self._colours(refinement.colours)
                sampler = pilot_sample.sampler.variant(2, colours=colours, first=COLOUR_PILOT)
            forecast = replace(forecast, tried=forecast.tried | {refinement.name})
            if sampler:
                forecast, pilot_sample = restarted(run, forecast, pilot_sample, sampler)
        yield Pilot(forecast, pilot_sample)

    def sample(self, run: Run, alternatives: Alternatives, remedies: list[str]) -> Estimate:
        """Return the estimate, going on from the pilot.

        `remedies` are what the caller can do if Lanczos does not converge.
        """
        forecast, pilot_sample = self.forecast, self.pilot_sample
        assert forecast is not None
        assert pilot_sample is not None
        run = run.on(pilot_sample.operator, forecast.drawn)
        has_controls = pilot_sample.sampler.problem.means is not None
        if run.settings.samples and has_controls and math.isfinite(forecast.needed):
            left, stride = run.settings.most_probes - run.samples, pilot_sample.sampler.stride
            stop = min(forecast.count + left // stride * stride, _FITTED_PROBES)
            pilot_sample = extend(run, pilot_sample, stop)
        forms, sampler = pilot_sample.forms, pilot_sample.sampler
        if forms.truncation.sum() > forms.rounding.sum():
            cause = f"that is the error of the quadrature after {sampler.steps} Lanczos steps"
            sampler.bias_advice = advised(cause, [*remedies, "loosen rtol or give an atol"])
        pilot_cost = self.cost_model.probes(forecast.count * forecast.classes, forecast.steps)
        fails = math.isinf(forecast.needed)
        shortcut = alternatives.shortcut(run, pilot_cost / forecast.count, fails=fails)
        estimate = run.sample(sampler, shortcut, pilot_sample.tally)
        warning = pilot_sample.warning
        return run.unconverged(estimate, warning and advised(warning, remedies))
