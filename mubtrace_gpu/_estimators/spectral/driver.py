"""The driver of every spectral sum, which explores as the plan says and then takes its route."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._backends.costs import CPU
from ..._backends.host_memory import free_bytes
from ..._estimate import Estimate
from ..._linalg.errors import not_fixed
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.resolvents import Resolvent
from ..._linalg.quadrature.shifts import Shifted
from ..._sampling.run import Run
from ..._sampling.sampler import Shortcut
from ..examination import confirmed
from . import symbolic
from .advice import for_definite, for_keywords
from .configurations import configure
from .decisions import Action, Configuration, Question, Request, Step
from .forecasts import RESCUE, first_probes
from .pilot import Pilot, refine, run_pilot
from .plan import plan
from .prices import Prices
from .routes.cholesky import by_factor
from .routes.eigenvalues import by_eigenvalues
from .routes.sampling import by_sampling

_MEMORY_SHARE = 0.8  # of what is free, since sizes are estimates and other processes grow
_EXPLORATIONS = (
    Action.REORDER,
    Action.FILL,
    Action.SPLIT,
    Action.PILOT,
    Action.DEFLATE,
    Action.COLOUR,
)


def spectral_sum(run: Run, matrix: Matrix, question: Question) -> Estimate:
    """Return the estimate of the question's sum, by the route that the plan chooses."""
    driver = Driver(run, matrix, question)
    return driver.finish(driver.decide())


class Driver:
    """The state of one sum, from its symbolic analysis and pilots to its route."""

    def __init__(self, run: Run, matrix: Matrix, question: Question) -> None:
        operator, settings = matrix.operator, run.settings
        columns = operator.probe_columns(settings.probes(operator.n).stream)
        # With a fixed sample count, every backend must take the same route.
        costs = CPU if settings.samples else operator.backend.costs
        free = operator.backend.free_bytes()
        memories = _MEMORY_SHARE * free_bytes(), _MEMORY_SHARE * free if free < math.inf else None
        self.run, self.matrix = run, matrix
        self.request = Request(question, settings, columns, costs, *memories)
        self.analysis = symbolic.initial_analysis(matrix, self.request)
        self.pilots: dict[Configuration, Pilot] = {}
        self._under_way: dict[Configuration, Iterator[Pilot]] = {}

    def steps(self) -> Iterator[Step]:
        """Yield each exploration before it is carried out, and last the route."""
        while (
            step := plan(self.matrix.properties, self.request, self.analysis)
        ).action in _EXPLORATIONS:
            yield step
            self._explore(step)
        yield step

    def decide(self) -> Step:
        """Carry out the explorations, and return the route that the plan then chooses."""
        *_, route = self.steps()
        return route

    def _explore(self, step: Step) -> None:
        """Carry out one exploration, and add its result to the analysis."""
        run, matrix, request, configuration = (
            self.run,
            self.matrix,
            self.request,
            step.configuration,
        )
        run.progress.stage(step.action.value)
        if step.action is Action.PILOT:
            if configuration not in self._under_way:
                self._under_way[configuration] = self._pilot(configuration)
            self.pilots[configuration] = next(self._under_way[configuration])
        elif step.action in (Action.DEFLATE, Action.COLOUR):
            self.pilots[configuration] = self._refined(self.pilots[configuration], step)
        else:
            self.analysis = symbolic.analyse(step, matrix, request, self.analysis)
        forecasts = tuple(pilot.forecast for pilot in self.pilots.values())
        self.analysis = replace(self.analysis, forecasts=forecasts)

    def _pilot(self, configuration: Configuration) -> Iterator[Pilot]:
        """Return an iterator that takes this configuration's pilot a little further each time."""
        configured = configure(self.matrix, self.request.question, configuration)
        first = first_probes(self.matrix.properties, self.request.settings)
        return run_pilot(self.run, configured, configuration, first)

    def _refined(self, pilot: Pilot, step: Step) -> Pilot:
        """Return the pilot with the deflation or the colouring that the step names."""
        return refine(self.run, self.matrix, pilot, step.action, step.colours)

    def finish(self, route: Step) -> Estimate:
        """Return the estimate by this route. Raise if the operator proves to be random."""
        estimate = confirmed(self.run.on(self.matrix.operator, here=True), self._follow(route))
        if estimate is None:
            raise not_fixed()
        return estimate

    def _follow(self, route: Step) -> Estimate:
        """Return the estimate by this route, or by its fallback if that becomes cheaper."""
        pilot = self.pilots[route.configuration] if route.action is Action.LANCZOS else None
        self.pilots, self._under_way = {}, {}  # which frees the other pilots' blocks
        if pilot is None or pilot.trial is None:
            return self._without_lanczos(self.run, route)
        run, shortcut = self.run.on(pilot.trial.operator, pilot.forecast.drawn), None
        if fallback := route.fallback:
            shortcut = Shortcut(route.fallback_probes, lambda: self._without_lanczos(run, fallback))
        run.progress.stage(route.action.value)
        return by_sampling(run, pilot, shortcut, self.remedies())

    def remedies(self) -> list[str]:
        """Return what the caller can do if Lanczos does not converge."""
        request, properties = self.request, self.matrix.properties
        integrand, auto = request.question.integrand, request.question.auto
        if isinstance(integrand, Resolvent | Shifted):
            return for_definite(properties, request.settings, auto=auto)
        affordable = Prices(properties, request).eigenvalues().price <= RESCUE
        return integrand.remedies() + (for_keywords(request.settings, auto) if affordable else [])

    def _without_lanczos(self, run: Run, step: Step) -> Estimate:
        run.progress.stage(step.action.value)
        # The pilots of different configurations draw the same probes.
        drawn = max([run.samples, *(forecast.drawn for forecast in self.analysis.forecasts)])
        return self._direct(run.on(self.matrix.operator, drawn), step)

    def _direct(self, run: Run, step: Step) -> Estimate:
        """Return the estimate from the eigenvalues or from a Cholesky factor."""
        if step.action in (Action.EIGENVALUES, Action.BLOCKS):
            return by_eigenvalues(run, self.matrix, self.request.question, step, self.analysis)
        return by_factor(run, self.matrix, self.request, step, self.analysis)
