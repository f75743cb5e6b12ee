"""The sums of the diagonal of A⁻¹ over groups of rows, by conjugate gradients.

With P the projection on a group's rows, its sum is tr(A⁻¹P), which derivative.py samples as
(M⁻¹x)†GPG†x. That is the group's sum of the entries of z̄ ∘ u, where u = G†M⁻¹x and z = G†x, so one
solve serves all groups. For the diagonal of A⁻¹B with a Hermitian B, z is BG†x.

A group that would need too many probes is swept: each of its unit vectors is solved for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.matrix import Matrix
from ..._linalg.preconditioners import Preconditioner, Scaling, Triangular
from ..._linalg.solver import Solver
from ..._linalg.tall import magnitude
from ..._operators.base import Operator, double
from ..._plan.method import Alternatives, Quote
from ..._sampling.intervals import Interval, tolerance_at
from ..._sampling.run import ALWAYS_ENOUGH, Run
from ..._sampling.tally import Tally
from ..direction import Direction
from ..groups import GroupRun, Groups, Sweeps
from .derivative import BilinearSolves, DerivativeSampler, SampledDerivative, deflated
from .forecasts import Configuration, Forecast
from .pilot import Pilot, PilotSample, relative_deviations
from .sampler import Forms, FormsTask
from .solving import Solving, SolvingSampler

# The smallest groups are tiny while their rows add up to no more than this. Being cheap to sweep,
# they have no say in the number of steps or in deflation. On an 80² grid with groups of 1 and 20
# rows beside large ones, that takes under a third of the products.
_TINY_ROWS = 64
# Without a preconditioner, the work is taken to be that of so many probes until a pilot has run.
# That gains up to 2.6 times in benchmarks/methods.py, where the pilot would be thrown away.
_LEAST_PROBES = 64


def _column_bounds(G: Preconditioner | None, operator: Operator) -> Any:
    """Return a column c for which ‖Gz‖ ≤ ‖c ∘ z‖, that follows the units of A's rows if G does."""
    if not isinstance(G, Scaling | Triangular):
        return G.norm if G else 1.0
    # By the Cauchy–Schwarz inequality in each row of G.
    terms = int(np.diff(G.G.indptr).max()) if isinstance(G, Triangular) else 1
    return operator.backend.to_device(terms * G.gram_diagonal())[:, None] ** 0.5


@dataclass(eq=False)
class GroupSolvesSampler(DerivativeSampler):
    """A sampler for which one solve gives a sample for every group."""

    sweeps: Sweeps = field(kw_only=True)
    tiny: NDArray[np.bool_] | None = field(kw_only=True)  # None if no group may be swept
    # Whether M⁻¹ − I is sampled, with the groups' sums of G†G's diagonal as the offset. With FSAI
    # that halves the products, on a Matérn kernel and on a field.
    controlled: bool = field(kw_only=True)
    weights: NDArray[Any] | None = field(kw_only=True, default=None)  # of the groups, in `image`

    def blocks(self, operator: Operator) -> float:
        # The terms and their sums are double, whatever the blocks are.
        share = len(self.sweeps.groups.ids) / operator.n
        return self.solver.blocks + (5 + 8 * share) * 8 / operator.precision.itemsize

    def image(self, operator: Operator, X: Array) -> Array:
        """Return CX for a weighted sum of the groups' C."""
        assert self.weights is not None
        weights = operator.backend.to_device(self.weights[self.sweeps.groups.of_row])[:, None]
        Z = self.along(operator, self.solver.multipliers(operator)[1](X))
        return self.preconditioned(operator, Z * weights)

    def begin(self, operator: Operator, X: Array) -> Solving:
        bounds = self._once("bounds", lambda: _column_bounds(self.solver.G, operator))
        return _GroupSolves(self, operator, X, bounds)

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        plain = super().interval(tally, operator, confidence)
        if self.tiny is None:
            return self.sweeps.choose(plain, tally.count, None, 0)
        row_cost = operator.reals_per_entry / (self.columns(operator) * self.classes)
        # Only a tiny group's bias is a reason to sweep it: the steps were chosen for the others.
        return self.sweeps.choose(plain, tally.count, row_cost, self.tiny * plain.bias_bound)


class _GroupSolves(BilinearSolves):
    """The forms of each group. Their `image` is z = BG†x, to which G is not applied."""

    def __init__(
        self, sampler: GroupSolvesSampler, operator: Operator, X: Array, bounds: Any
    ) -> None:
        self._groups, self._backend, self._bounds = sampler.sweeps.groups, operator.backend, bounds
        self._right, self._controlled = sampler.solver.multipliers(operator)[1], sampler.controlled
        super().__init__(sampler, operator, X, sampler.along(operator, self._right(X)))

    def _sums(self, terms: Array) -> NDArray[Any]:
        return self._backend.to_host(self._groups.sums(terms, self._backend))

    def _image_lengths(self) -> Any:
        sizes = abs(self._image) * self._bounds
        unit = magnitude(sizes)
        squares = self._sums((sizes / unit) ** 2)
        # Where a group's squares may have underflowed, its 1-norm is the bound.
        lost = squares < 1e-290
        return np.where(lost, self._sums(sizes) if lost.any() else 0, unit * np.sqrt(squares))

    def _values(self, Y: Array) -> Any:
        U = double(self._right(Y))
        terms = self._image.conj() * (U - self._image if self._controlled else U)
        return self._sums(terms.real if self._real else terms)


@dataclass(frozen=True)
class _UnitSolves(FormsTask):
    """The Task of the diagonal's entries in some rows, each from the solve for its unit vector."""

    sampler: DerivativeSampler
    rows: NDArray[np.intp]

    def columns(self, operator: Operator) -> int:
        return operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> Forms:
        sampler, backend = self.sampler, operator.backend
        E = backend.zeros((operator.n, stop - start), operator.dtype)
        E[backend.to_device(self.rows[start:stop]), np.arange(stop - start, like=E)] = 1
        image = sampler.preconditioned(operator, sampler.along(operator, E))
        X = sampler.solver.multipliers(operator)[0](E)
        return BilinearSolves(sampler, operator, X, image).advance(sampler.steps)


class SampledGroups(SampledDerivative):
    """The sampling method for the sums over groups of the diagonal of A⁻¹, or of A⁻¹B."""

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        groups: Groups,
        direction: Direction | None,
        configuration: Configuration,
        *,
        auto: bool,
    ) -> None:
        super().__init__(run, matrix, direction, configuration, auto=auto)
        least = 0 if configuration.preconditioner else min(_LEAST_PROBES, run.settings.max_samples)
        self.cost_model = replace(self.cost_model, least_probes=least)
        self._sweeps = Sweeps(groups, run.settings)
        self._may_sweep = auto and not run.settings.samples
        self._tiny = np.zeros(len(groups.ids), bool)
        if self._may_sweep:
            smallest = np.argsort(groups.sizes, kind="stable")[:-1]
            self._tiny[smallest] = np.cumsum(groups.sizes[smallest]) <= _TINY_ROWS

    def _sampler(self, run: Run, operator: Operator, solver: Solver) -> SolvingSampler:
        G, groups = solver.G, self._sweeps.groups
        controlled = isinstance(G, Scaling | Triangular) and not self.direction
        offset = groups.totals(G.gram_diagonal(), operator) if G and controlled else 0.0
        diagonal = self.problem.diagonal and not self.direction
        return GroupSolvesSampler(
            run.settings.probes(operator.n),
            replace(self.problem, offset=offset, means=None, diagonal=diagonal),
            self.cost_model.pilot_probes,
            solver=solver,
            direction=self.direction,
            sweeps=self._sweeps,
            tiny=self._tiny if self._may_sweep else None,
            controlled=controlled,
        )

    def _solving_pilot(self, run: Run, forecast: Forecast) -> Iterator[Pilot]:
        for found, pilot_sample in super()._solving_pilot(run, forecast):
            # A sweep is work ahead too, which another method or a refinement may save.
            needed, variation = max(found.needed, found.count) + self._sweeps.cost, found.variation
            if pilot_sample:
                variation = float(relative_deviations(pilot_sample)[~self._tiny].max())
            yield Pilot(replace(found, needed=needed, variation=variation), pilot_sample)

    def _has_converged(self, pilot_sample: PilotSample, solving: Any) -> bool:
        return bool(np.all(self._accurate(pilot_sample) | self._tiny))

    def _deflated(self, pilot_sample: PilotSample) -> SolvingSampler | None:
        """Return a sampler with a basis in which each group weighs as its tolerance demands."""
        sampler, tally = pilot_sample.sampler, pilot_sample.tally
        settings = self.cost_model.settings
        assert isinstance(sampler, GroupSolvesSampler)
        size = abs(sampler.offset + tally.sum(0) / tally.count) + tally.deviation / tally.count**0.5
        scales = size if settings.samples else tolerance_at(size, settings)
        scales = np.where(self._tiny | (scales == 0), np.inf, scales)
        if np.isinf(scales.min()):
            return None
        weighted = replace(sampler, weights=scales.min() / scales)
        noisiest = int(np.argmax(tally.deviation / scales))
        return deflated(pilot_sample._replace(sampler=weighted), noisiest)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        assert self.pilot_sample is not None
        operator, sampler, _, _, warning = self.pilot_sample
        assert isinstance(sampler, GroupSolvesSampler)
        if warning:  # a sweep's solves would fail too
            sampler.tiny = None
        estimate = self.sample(GroupRun(run, self._sweeps), alternatives, self.remedies())
        if not self._sweeps.chosen.any():
            return estimate
        swept = self._swept(run.on(operator, estimate.samples), sampler, alternatives)
        return self._sweeps.merged(estimate, swept)

    def _swept(self, run: Run, sampler: DerivativeSampler, alternatives: Alternatives) -> Estimate:
        """Return the sums of the groups that were chosen for a sweep."""
        operator, groups, chosen = run.operator, self._sweeps.groups, self._sweeps.chosen
        rows = np.flatnonzero(chosen[groups.of_row])
        swept = Groups(np.searchsorted(np.flatnonzero(chosen), groups.of_row[rows]), len(rows))
        run.progress.stage("solving")
        while True:
            cost = self.cost_model.probes(self._sweeps.cost * sampler.classes, sampler.steps)
            if alternatives.beat(Quote(cost)):
                alternatives.take_over(run)
            each, cause = sampler.steps * operator.reals_per_entry, "small groups are solved for"
            run.progress.expect(len(rows), "unit vectors", each=each, cause=cause)
            pieces = []
            for piece in run.evaluate(_UnitSolves(sampler, rows), 0, len(rows)):
                pieces.append(piece)
                run.progress.advance(len(piece.value))
            forms = Forms.joined(pieces)
            value, truncation, rounding, size = (
                swept.totals(part, operator) for part in (*forms[:3], abs(forms.value))
            )
            room = np.maximum(tolerance_at(value, run.settings), ALWAYS_ENOUGH * size) - rounding
            most_steps = sampler.solver.most_steps
            if sampler.steps >= most_steps or np.all(truncation <= np.maximum(room, rounding)):
                break
            sampler = replace(sampler, steps=min(2 * sampler.steps, most_steps))
        if np.any(truncation > room):
            run.restart_if_single()
            if alternatives.beat(Quote(fails=True)):
                alternatives.take_over(run)
        return run.exact(value, truncation + rounding, size=size, name="sweep")
