"""The sampling method for forms.

Its pilot bounds the spectrum of the preconditioned matrix, which sets the degree of the series, and
to a tolerance it then draws the first probes. The entries that would need most probes, or all if
they are few, get a solve each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._backends.interface import Array
from ..._backends.reductions import count_true
from ..._backends.rounding import EPS
from ..._estimate import Estimate, frozen
from ..._linalg.bounds import COLUMNS, FEWEST_STEPS, MOST_STEPS, spectral_bounds
from ..._linalg.chebyshev import InverseRoot
from ..._linalg.errors import not_definite, numerically_singular
from ..._linalg.grounded import Grounded
from ..._linalg.lanczos import more_steps
from ..._linalg.quadrature.resolvents import Inverse
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._plan.switch import allowed
from ..._sampling.intervals import fewest_probes, rounding
from ..._sampling.run import Run, cap_advice
from ..spectral.forecasts import Configuration, SamplingCosts
from .question import FormsQuestion
from .sampler import Preconditioning, SolvesTask, SquaresTask
from .tally import SOLVE_SHARE, FormsTally, Intervals, StoppingPoint

_FIRST_COLUMNS = 32  # of the pilot's probes
_BIAS_SHARE = 0.1  # of the tolerance or of the noise, that the error of the series may take
# Before a pilot, K's condition number is taken to be at the low end of what the SNAP graphs and
# R-MAT show: 10 to 400 with diagonal scaling, and 4 or more with approximate Cholesky.
_SCALED_CONDITION, _PRECONDITIONED_CONDITION = 16, 4
# The share of the worst forms that is taken to be sampled. It is near 1 on the SNAP graphs, and
# about 0.4 on R-MAT.
_SAMPLED_SHARE = 0.5
_CHECKPOINT_CALLS = 12  # the cost of a checkpoint of the bounds, in Lanczos steps of no size
_SQUARE_ENTRIES = 4  # a square costs as much as so many entries of a product
_TALLY_BYTES = 128  # for each form, while its interval is made
_MOST_ROUNDING = 0.25  # of the least eigenvalue; more leaves intervals of no use
# This limit on the series binds only if Lanczos has ended early, as it does on a small graph, and
# has so bounded a condition number that MOST_STEPS otherwise could not.
_MOST_DEGREE = 4 * MOST_STEPS


class SampledForms(Method):
    """The method that samples all forms together, in one configuration."""

    def __init__(
        self,
        run: Run,
        grounded: Grounded,
        question: FormsQuestion,
        configuration: Configuration,
        *,
        auto: bool,
    ) -> None:
        self._kind, self._speculative = configuration.preconditioner, configuration.speculative
        self.names = ("sampling", self._kind.name) if self._kind else ("sampling",)
        self._grounded, self._question, self._settings = grounded, question, run.settings
        properties, self._probes = grounded.matrix.properties, run.settings.probes(run.operator.n)
        self._width, self._unit_costs = run.probe_columns, run.costs
        facts = properties, run.costs, run.settings, self._width, Inverse()
        self._costs = SamplingCosts(*facts, configuration._replace(single=False), 0)
        self._with_trials = auto and bool(grounded.ground) and allowed("controls")
        self._with_solves = auto and not run.settings.samples and allowed("unit vectors")
        self._pilot: Iterator[Quote] | None = None
        self._spent = 0.0
        self._fault: ValueError | None = None  # why it cannot answer, if the bounds have failed
        start = self._costs.setting_up() + self._bounding_cost(FEWEST_STEPS)
        condition = _PRECONDITIONED_CONDITION if self._kind else _SCALED_CONDITION
        steps = max(self._bounds_steps(condition) - FEWEST_STEPS, 0)
        ahead = self._bounding_cost(steps) + self._work(condition)
        self._quote = Quote(start + ahead, firm=False)
        if self._speculative:
            self._quote = Quote(exploration=Exploration(start, ahead))

    # Costs

    @property
    def _series_error(self) -> float:
        """Return the relative error that the root may have. A form has twice as much."""
        settings = self._settings
        least_noise = math.sqrt(2 / (settings.most_probes * self._probes.stream.width))
        wanted = least_noise if settings.samples else max(settings.rtol, least_noise)
        return _BIAS_SHARE * min(wanted, 0.5) / 2

    def _solve_steps(self, condition: float) -> int:
        """Return the Lanczos steps after which Gauss quadrature should meet the tolerance."""
        error = SOLVE_SHARE * min(max(self._settings.rtol, 1e-8), 1)
        return math.ceil(math.sqrt(condition) / 4 * math.log(4 / error)) + 1

    def _column_costs(self, condition: float) -> tuple[float, float]:
        """Return the nanoseconds of one probe, and of one contrast's solve if those are allowed."""
        step = self._costs.step(_FIRST_COLUMNS) / _FIRST_COLUMNS
        squares = _SQUARE_ENTRIES * len(self._question.contrasts) * self._unit_costs.sparse_entry
        degree = InverseRoot.degree_for(condition, self._series_error)
        probe = self._width * ((degree + 2) * step + squares)
        solve = self._costs.properties.reals_per_entry * (self._solve_steps(condition) + 2) * step
        return probe, solve if self._with_solves else math.inf

    @property
    def _probe_products(self) -> float:
        return self._width * InverseRoot.degree_for(self._condition, self._series_error)

    @property
    def _first_probes(self) -> int:
        fewest = fewest_probes(self._probes, self._settings.confidence)
        return min(max(_FIRST_COLUMNS // self._width, fewest), self._settings.most_probes)

    def _by_solves_alone(self, condition: float) -> float:
        """Return the cost of a solve for every contrast, or infinity if that is not allowed."""
        count, solve = len(self._question.contrasts), self._column_costs(condition)[1]
        barred = self._question.closeness or count > self._settings.max_samples
        return math.inf if barred else count * solve

    def _work(self, condition: float) -> float:
        """Return the cost to expect after the bounds, before any probe has been drawn."""
        settings, width = self._settings, self._probes.stream.width
        count: float = settings.samples or self._first_probes
        if not (settings.samples or settings.atol):
            needed = 8 * (_SAMPLED_SHARE / max(settings.rtol, 1e-9)) ** 2 / width
            count = min(max(count, needed), settings.max_samples)
        return min(count * self._column_costs(condition)[0], self._by_solves_alone(condition))

    def _bounds_steps(self, condition: float) -> float:
        return math.sqrt(condition) * (math.log(self._costs.properties.rows) + 7) / 4

    def _bounding_cost(self, steps: float) -> float:
        step = self._costs.step(COLUMNS * self._costs.properties.reals_per_entry)
        return steps * step + _CHECKPOINT_CALLS * self._unit_costs.call

    # The pilot

    def quote(self) -> Quote:
        return self._quote

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("pilot")
        self._pilot = self._pilot or self._quotes(run)
        self._quote = next(self._pilot)._replace(spent=self._spent)

    def release(self) -> None:
        self._pilot = None
        for name in "_operator", "_preconditioning", "_task", "_tally":
            vars(self).pop(name, None)

    def _quotes(self, run: Run) -> Iterator[Quote]:
        """Yield the method's quote at each checkpoint of its pilot."""
        self._operator, self._preconditioning = Preconditioning.of(self._grounded, self._kind)
        self._spent = self._costs.setting_up()
        yield from self._bound_spectrum()
        if self._fault:
            yield Quote(fails=True)
        self._start_tally()
        probe_cost, solve_cost = self._column_costs(self._condition)
        first = self._first_probes
        if self._settings.samples or self._by_solves_alone(self._condition) <= first * probe_cost:
            yield Quote(self._work(self._condition))
        yield Quote(self._work(self._condition), firm=False)
        run.progress.expect(first, each=self._probe_products, at_least=True)
        self._draw(run.on(self._operator), first)
        self.drawn, self._spent = first, self._spent + first * probe_cost
        ahead = self._tally.stopping_point(self._settings.max_samples, probe_cost, solve_cost)
        yield Quote(ahead.work, fails=not ahead.reachable)

    def _bound_spectrum(self) -> Iterator[Quote]:
        """Bound K's spectrum, until closer bounds would cost more than they could save."""
        solver, steps = self._preconditioning.solver, 0
        K = self._preconditioning.definite(self._operator)
        for bounds in spectral_bounds(K, solver.scale, solver.perturbation):
            self._bounds = bounds
            self._spent += self._bounding_cost(bounds.jacobi.steps - steps)
            steps, (least, largest) = bounds.jacobi.steps, bounds.ends
            if least < -2 * bounds.backward_error:
                raise not_definite("it has a negative eigenvalue")
            if _MOST_ROUNDING * least <= bounds.backward_error:
                self._fault = numerically_singular(coarse=self._operator.eps > EPS)
                return
            low, high = bounds.enclosure
            best_case = self._work(largest / least)
            if _MOST_ROUNDING * low > bounds.backward_error and high < math.inf:
                self._condition = high / low
                gain = self._work(self._condition) - best_case
                if bounds.last or gain <= 2 * self._bounding_cost(more_steps(steps) - steps):
                    if InverseRoot.degree_for(self._condition, self._series_error) > _MOST_DEGREE:
                        self._fault = _ill_conditioned(f"to sample (condition {high / low:.0e})")
                    return
            ahead = max(self._bounds_steps(largest / least) - steps, steps / 4)
            yield Quote(self._bounding_cost(ahead) + best_case, firm=False)
        self._fault = _ill_conditioned(f"for Lanczos to bound in {steps} steps")

    def _start_tally(self) -> None:
        operator, ground, bounds = self._operator, self._preconditioning.ground, self._bounds
        root = InverseRoot.of(*bounds.enclosure, self._series_error)
        contrasts = self._question.contrasts.mapped(operator.backend.to_device)
        trials, closeness = self._with_trials, self._question.closeness
        self._task = SquaresTask(
            self._probes, contrasts, self._preconditioning, root, trials, closeness
        )
        known, enclosure = 0.0, None
        self._store = operator.backend.with_room(operator.n, _TALLY_BYTES * len(contrasts))
        if ground and trials:
            degrees = self._store.to_device(ground.degrees)
            contrasts = contrasts.mapped(self._store.to_device)
            known, enclosure = contrasts.known_parts(degrees), contrasts.enclosure(degrees)
        self._tally = FormsTally(
            self._question,
            self._probes,
            self._settings,
            known,
            enclosure,
            root.error + bounds.backward_error / bounds.enclosure[0],
            rounding(operator, 1),
        )

    def _draw(self, run: Run, stop: int) -> None:
        """Extend the tally to `stop` probes."""
        for squares in run.evaluate(self._task, self._tally.count, stop):
            run.drew(self._probes, squares.probes)
            self._tally.add(squares.mapped(self._store.to_device))
        if not self._settings.samples:
            probe, solve = self._column_costs(self._condition)
            sweeps = solve / probe if solve < math.inf else None
            run.progress.offer(self._tally.outlook(self._probe_products, sweeps, self._store))

    # The answer

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        if self._fault:
            raise self._fault
        run, tally, settings = run.on(self._operator, run.samples), self._tally, self._settings
        if not (settings.samples or tally.count):
            value = self._store.zeros((len(self._question.contrasts),), np.dtype(float))
            forms = Intervals(value, value.copy(), value.copy(), value + math.inf)
            return self._report(run, self._solved(run, forms), ["solves"], alternatives)
        ahead = StoppingPoint(settings.most_probes, 0.0)
        while True:
            if not settings.samples:
                costs = self._column_costs(self._condition)
                ahead = tally.stopping_point(settings.max_samples, *costs)
                if alternatives.beat(Quote(ahead.work, fails=not ahead.reachable)):
                    alternatives.take_over(run)
            if ahead.probes <= tally.count:
                break
            run.progress.stage("sampling")
            if not ahead.reachable and 4 * tally.count <= ahead.probes:
                run.progress.missing(tally.count)
            # No forecast is trusted far ahead, and a batch is never narrow.
            stop = min(ahead.probes, 4 * tally.count or ahead.probes)
            first, sure = self._first_probes, stop - tally.count
            whole = max(ahead.work / self._column_costs(self._condition)[0], sure)
            run.progress.expect(whole, each=self._probe_products, sure=sure)
            self._draw(run, min(first * math.ceil(stop / first), settings.most_probes))
        forms, parts = tally.forms(), ["squares", *["controls"] * self._with_trials]
        if ahead.work and ahead.reachable:
            forms, parts = self._solved(run, forms), [*parts, "solves"]
        advice = "" if ahead.reachable else cap_advice(settings)
        return self._report(run, forms, parts, alternatives, advice)

    def _too_wide(self, forms: Intervals) -> Array:
        """Return a mask of the entries that miss the tolerance."""
        entries = self._tally.with_mean(forms)
        return entries.error > self._question.allowed_error(entries.value, self._settings)

    def _solved(self, run: Run, forms: Intervals) -> Intervals:
        """Replace the forms whose entries are too wide by their own solves, and return them all.

        That can only raise the coverage. The steps double for as long as that halves an error.
        """
        contrasts = self._task.contrasts
        steps, least = self._solve_steps(self._condition), self._bounds.enclosure[0]
        (which,) = np.nonzero(self._too_wide(forms))
        before = None
        while len(which):
            run.progress.stage("solving")
            run.progress.expect(len(which), "solves", each=steps, width=len(which))
            task, found = SolvesTask(contrasts, which, self._preconditioning, least, steps), []
            for batch in run.evaluate(task, 0, len(which)):
                run.progress.advance(batch.shape[1])
                found.append(batch)
            value, error = self._store.to_device(np.concatenate(found, axis=1))
            forms.value[which], forms.stderr[which] = value, 0
            forms.low[which], forms.high[which] = np.maximum(value - error, 0), value + error
            again = self._too_wide(forms)[which]
            again = again if before is None else again & (error < before / 2)
            which, before, steps = which[again], error[again], 2 * steps
        return forms

    def _report(
        self,
        run: Run,
        forms: Intervals,
        parts: list[str],
        alternatives: Alternatives,
        advice: str = "",
    ) -> Estimate:
        """Return the Estimate, unless it misses the tolerance and an exact method takes over."""
        settings, count, failure = self._settings, self._tally.count, None
        if not settings.samples and (missed := count_true(self._too_wide(forms))):
            advice = advice or "rounding allows no less for this matrix; loosen rtol"
            failure = f"{missed:,} of the intervals are wider than the tolerance: {advice}"
        value, stderr, low, high = self._tally.with_mean(forms)
        if count and (reason := _without_interval(run, count)):
            failure, low, high = f"no interval can be given: {reason}", 0 * low, high + math.inf
        most = settings.max_samples * self._column_costs(self._condition)[0]
        if failure and not settings.samples and alternatives.beat(Quote(most, fails=True)):
            alternatives.take_over(run)
        if self._question.closeness:
            stderr = stderr / value
            value, low, high = map(self._question.reported, (value, high, low))
            stderr *= value
        on_host = map(run.operator.backend.to_host, (value, stderr, low, high))
        value, stderr, low, high = (frozen(part, copy=False) for part in on_host)
        return run.conclude(
            value, stderr, (low, high), "+".join([*self.names[1:], *parts]), failure
        )


def _ill_conditioned(purpose: str) -> ValueError:
    return ValueError(
        f"the matrix is too ill-conditioned {purpose}; "
        "method='exact', without `samples`, factorises it instead"
    )


def _without_interval(run: Run, count: int) -> str | None:
    """Return why so many of the run's probes support no χ² interval, if they do not."""
    probes = run.settings.probes(run.operator.n)
    if probes.stream.kind == "unit":
        return "unit probes can miss the few entries that make up a form; use probe='mub'"
    if count < (fewest := fewest_probes(probes, run.settings.confidence)):
        return f"so few probes can miss a large term by chance; draw at least {fewest}"
    return None
