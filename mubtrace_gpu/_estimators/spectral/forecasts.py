"""The cost of sampling by Lanczos in nanoseconds, before its pilot and as that goes on.

It is first predicted from the matrix's diagonal dominance and the tolerance, and then from the
pilot's steps and variance. All of this is a function of numbers, and never sees the matrix.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..._backends.costs import Costs
from ..._backends.rounding import SUM_ERROR
from ..._linalg.bounds import COLUMNS, FEWEST_STEPS
from ..._linalg.matrix import Properties
from ..._linalg.preconditioners import PreconditionerKind
from ..._linalg.quadrature.integrands import Integrand
from ..._plan.method import Exploration, Quote
from ..._sampling.settings import Settings

# A matrix this large gets a smaller pilot, which gains up to 2.7 times in benchmarks/ablation.py.
_MANY_ROWS, _MANY_ENTRIES = 2**14, 2**24
_QUADRATURE_CALLS = 12  # the fixed cost of a pilot's checkpoint, in Lanczos steps of no size
# A checkpoint fits controls to all columns, once for each probe that it leaves out. This is the
# cost of one column there, for each further output of f: 4 ms for a heat trace at 250 times.
_FITTING_FLOPS = 30
_SINGLE = 0.6  # a step in single precision, against one in double
_SCALING_PASSES = 10  # passes over a sparse matrix, to scale it and find its moments
_STILL_TO_GO = 0.5  # the steps ahead of an unfinished pilot, as a share of those it has taken
# Before a pilot, the spectral bounds of a matrix that is not diagonally dominant are taken to need
# the first number of steps, and no bounds to need more than the second.
_BOUNDS_STEPS, _MOST_BOUNDS_STEPS = 24, 48
# A sample's relative deviation is then taken to be this over √n, and the probes to be at most so
# many pilots' worth. Both are at the low end of what the inputs of benchmarks/methods.py show.
_DEVIATION, _MOST_PILOTS = 0.1, 4

# One sample's standard deviation is such a share of the sum only if few eigenvalues dominate it.
# With a fixed sample count deflation saves no work, so the share must be larger.
DOMINATED, _DOMINATED_IF_FIXED = 0.03, 0.1
_DEFLATION_PILOTS = 6  # the work of deflating, in pilots
# Splitting a probe by colour costs a sample's work for each class, so it must leave enough repeats.
_LEAST_COLOURS, _MOST_COLOURS, _COLOUR_REPEATS = 8, 32, 16
COLOUR_PILOT = 8  # probes
_COLOUR_GAIN = 8  # the factor by which colouring typically cuts the work


class Configuration(NamedTuple):
    """The precision, preconditioner and control variates with which Lanczos runs."""

    single: bool = False  # whether blocks are in single precision
    preconditioner: PreconditionerKind | None = None  # None: at most a diagonal scaling
    degree: int = 4  # the highest power of the matrix that serves as a control variate
    speculative: bool = False  # its pilot starts only once it may save several times its cost
    # Its samples' variance over that of the others. A fixed count of them is quoted at equal error.
    variance: float = 1.0


class Stage(enum.Enum):
    """How far a pilot has come."""

    BOUNDING = enum.auto()  # it is bounding the spectrum
    ITERATING = enum.auto()  # it is taking Lanczos steps on its probes
    REFINING = enum.auto()  # it is about to start again, with deflation or colouring
    READY = enum.auto()


@dataclass(frozen=True)
class Forecast:
    """The progress of a pilot, and the number of probes that it predicts."""

    stage: Stage = Stage.BOUNDING
    bounds_steps: int = 0  # Lanczos steps taken for the spectral bounds
    steps: int = 0  # Lanczos steps for each probe
    count: int = 0  # probes in the pilot
    drawn: int = 0  # those probes, and the probes of the pilots that it refined
    needed: float = 0.0  # probes for the tolerance; infinite if none would do
    variation: float = 0.0  # one sample's standard deviation, as a share of the sum
    classes: int = 1  # colour classes that a probe is split into
    tried: frozenset[str] = frozenset()  # refinements that are not to be tried again
    steps_ahead: float | None = None  # in the present stage, if its rate of convergence is known


class Refinement(NamedTuple):
    """A reduction of the variance, and the work that is then still ahead, in unrefined probes."""

    name: Literal["deflation", "colours"]
    probes: float
    colours: int = 0


def pilot_size(properties: Properties, settings: Settings) -> int:
    """Return the number of probes in a pilot.

    It is smaller for a large matrix, whose probes are dear and much alike, and for a small budget,
    which must leave some over.
    """
    large = properties.rows >= _MANY_ROWS or properties.nnz >= _MANY_ENTRIES
    return min(8 if large or (settings.samples or 32) < 32 else 16, settings.most_probes)


@dataclass(frozen=True)
class SamplingCosts:
    """The cost model of one matrix, one integrand and one configuration."""

    properties: Properties
    costs: Costs
    settings: Settings
    columns: int  # real columns in one probe
    integrand: Integrand
    configuration: Configuration
    pilot_probes: int
    least_probes: int = 0  # that the answer is taken to need, before a pilot shows more
    refinements: frozenset[str] = frozenset()  # those that the method has

    def quote(self, forecast: Forecast | None) -> Quote:
        """Return the method's quote, after a pilot with this forecast or before any."""
        if forecast is None:
            if self.configuration.speculative:
                pilot = self.least_pilot()
                return Quote(exploration=Exploration(pilot, max(self._expected() - pilot, 0)))
            return Quote(self._expected(), firm=False)
        ready = forecast.stage is Stage.READY
        fails = ready and math.isinf(forecast.needed)
        # Only max_samples says how much work is too much. A fixed sample count does not.
        ahead = math.inf if fails and self.settings.samples else self._ahead(forecast)
        return Quote(ahead, firm=ready, fails=fails, spent=self.spent(forecast))

    def refinement(self, forecast: Forecast) -> Refinement | None:
        """Return the refinement that may repay a new pilot: deflation first, and then colouring."""
        samples, more = self.settings.samples, forecast.needed - forecast.count
        left, untried = self._left(forecast), self.refinements - forecast.tried
        if math.isinf(more) or left < COLOUR_PILOT:
            return None
        dominated = forecast.variation > (_DOMINATED_IF_FIXED if samples else DOMINATED)
        deflating = _DEFLATION_PILOTS * forecast.count
        repays = samples or more > deflating
        if "deflation" in untried and dominated and repays and not forecast.tried:
            return Refinement("deflation", deflating + (more if samples else 0))
        colours = int(min(min(more, left) / _COLOUR_REPEATS, _MOST_COLOURS))
        enough = colours >= max(_LEAST_COLOURS, self.properties.nnz / self.properties.rows / 2)
        if "colours" in untried and enough and not samples:
            probes = max(min(more / _COLOUR_GAIN, left), colours * COLOUR_PILOT)
            return Refinement("colours", probes, colours)
        return None

    def probes(self, count: float, steps: float) -> float:
        """Return the cost of `count` probes of `steps` Lanczos steps, with their quadratures."""
        if count <= 0:
            return 0.0
        columns = count * self.columns
        rule = self.integrand.rule_work(steps) * self.costs.host_flop
        cost = steps * self.step(columns) + columns / self.properties.reals_per_entry * rule
        return cost * (self.configuration.variance if self.settings.samples else 1)

    def least_pilot(self) -> float:
        """Return the least cost of a new pilot."""
        steps = self.integrand.fewest_steps
        bounding = self._checked_bounding(FEWEST_STEPS) if self.configuration.preconditioner else 0
        sampling = self.probes(self.pilot_probes, steps) + self._checkpoints(steps)
        return self.setting_up() + bounding + sampling

    def spent(self, forecast: Forecast) -> float:
        """Return the cost of the work that a pilot has done so far."""
        sampling = self.probes(forecast.count * forecast.classes, forecast.steps)
        checks = self._checkpoints(forecast.steps) if forecast.steps else 0
        return self.setting_up() + self._checked_bounding(forecast.bounds_steps) + sampling + checks

    def _expected(self) -> float:
        """Return the cost to expect before a pilot, from the matrix's diagonal dominance.

        With a condition number κ, the spectral bounds take about √κ·(log n + 7) / 4 steps.
        """
        properties, settings, n = self.properties, self.settings, self.properties.rows
        bounds_steps: float = _BOUNDS_STEPS
        if kind := self.configuration.preconditioner:
            bounds_steps = kind.bounds_steps
        elif properties.margin >= -SUM_ERROR:
            root = math.sqrt(2 / max(properties.margin, SUM_ERROR))
            bounds_steps = min(root * (math.log(n) + 7) / 4, _MOST_BOUNDS_STEPS)
        rtol = settings.rtol + settings.atol / n
        steps = self.integrand.expected_steps(bounds_steps, rtol)
        bounded = self.integrand.needs_bounds and properties.dominance < -SUM_ERROR
        deviation = _DEVIATION * (1 - max(properties.margin, 0)) ** 4 / math.sqrt(n)
        needed = min(2 * deviation / (rtol + 1e-100), 1e9) ** 2
        needed = min(max(needed, self.pilot_probes), _MOST_PILOTS * self.pilot_probes)
        probes = settings.samples or min(max(needed, self.least_probes), settings.max_samples)
        sampling = self.probes(probes, steps) + self._checkpoints(steps)
        return self.setting_up() + bounded * self._checked_bounding(bounds_steps) + sampling

    def _ahead(self, forecast: Forecast) -> float:
        """Return the predicted cost of finishing a pilot and then sampling."""
        share = self.integrand.steps_share
        if forecast.stage is Stage.BOUNDING:
            ahead = forecast.steps_ahead or _STILL_TO_GO * forecast.bounds_steps
            steps = max(share * (forecast.bounds_steps + ahead), self.integrand.fewest_steps)
            sampling = self.probes(self.pilot_probes, steps) + self._after_pilot(steps)
            return self._bounding(ahead) + sampling + self._checkpoints(steps)
        more = min(forecast.needed - forecast.count, self._left(forecast))
        if forecast.stage is not Stage.READY and (refinement := self.refinement(forecast)):
            more = refinement.probes
        if forecast.stage is not Stage.ITERATING:
            return self.probes(more * forecast.classes, forecast.steps)
        typical = max(share * forecast.bounds_steps - forecast.steps, _STILL_TO_GO * forecast.steps)
        ahead = forecast.steps_ahead or typical
        pilot = self.probes(forecast.count, ahead) + self._checkpoints(0)
        return pilot + self.probes(more, forecast.steps + ahead)

    def least_ahead(self, forecast: Forecast) -> tuple[float, float]:
        """Return the products to expect whatever the variance is, and the steps of a probe."""
        probes = self.settings.samples_here or self.pilot_probes
        ahead = forecast.steps_ahead or 0
        if forecast.stage is Stage.BOUNDING:
            steps = self.integrand.steps_share * (forecast.bounds_steps + ahead)
            steps = max(steps, self.integrand.fewest_steps)
            bounding = ahead * COLUMNS * self.properties.reals_per_entry
            return bounding + probes * self.columns * steps, steps
        steps = forecast.steps + ahead * (forecast.stage is Stage.ITERATING)
        return self.columns * max(probes * steps - forecast.count * forecast.steps, 0), steps

    def _after_pilot(self, steps: float) -> float:
        """Return the cost of the probes that are sure to follow the pilot's."""
        return self.probes((self.settings.samples or self.least_probes) - self.pilot_probes, steps)

    def _left(self, forecast: Forecast) -> int:
        """Return how many probes the sample count or its limit allows after this pilot."""
        return self.settings.most_probes - forecast.drawn

    def step(self, columns: float) -> float:
        """Return the cost of one Lanczos step on a block of this many real columns."""
        properties, costs, kind = self.properties, self.costs, self.configuration.preconditioner
        row = costs.lanczos_row + (kind.row_cost(properties, costs) if kind else 0)
        work = properties.product_cost(costs, columns)
        work += max(columns, costs.narrowest) * properties.rows * row
        return costs.call + work * (_SINGLE if self.configuration.single else 1)

    def _bounding(self, steps: float) -> float:
        """Return the cost of this many Lanczos steps towards the spectral bounds."""
        return steps * self.step(COLUMNS * self.properties.reals_per_entry)

    def _checked_bounding(self, steps: float) -> float:
        """Return the cost of the spectral bounds up to this step, checkpoints included."""
        return steps and self._bounding(steps) + self._checkpoints(steps / 2)  # from step 8

    def _checkpoints(self, steps: float) -> float:
        """Return the cost of a pilot's checkpoints on the way to this many Lanczos steps."""
        fitted = self.pilot_probes**2 * self.columns * (math.prod(self.integrand.shape) - 1)
        each = _QUADRATURE_CALLS * self.costs.call + _FITTING_FLOPS * fitted * self.costs.host_flop
        return (1 + 4 * math.log(max(steps / 4, 1))) * each

    def setting_up(self) -> float:
        """Return the cost of building the preconditioner, or of scaling a sparse matrix."""
        if kind := self.configuration.preconditioner:
            return kind.setup_cost(self.properties, self.costs)
        passes = _SCALING_PASSES * self.properties.passes if self.properties.form == "sparse" else 0
        return passes * self.properties.nnz * self.costs.sparse_pass
