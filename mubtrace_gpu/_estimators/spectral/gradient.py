"""log det A with its gradient A⁻¹, from the same probes, solves and preconditioner.

With M = GAG†, one pass of conjugate gradients from a probe x gives y = M⁻¹x, and its Jacobi matrix
gives x†log(M)x (Gardner, Pleiss, Bindel, Weinberger and Wilson, 2018). For any number c,

    A⁻¹ = c·G†G + E[G†(y − cx)·(G†x)†].

So the preconditioner is a control variate (Wenger, Pleiss, Hennig, Cunningham and Gardner, 2022):
the nearer M is to I, the less is left to sample. c minimises ‖I − cM‖_F. It comes from columns
that are the same in every run, and so causes no bias.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._backends.interface import Array, Stream
from ..._backends.resources import Resources
from ..._estimate import Estimate
from ..._linalg.bounds import COLUMNS, KEY
from ..._linalg.lanczos import Lanczos, more_steps
from ..._linalg.matrix import Matrix, Properties
from ..._linalg.preconditioners import Fsai, FsaiOfOperator, Nystrom
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from ..._plan.method import Alternatives, Method, Quote
from ..._probes import unit_sweep
from ..._sampling.run import Run
from ..gradient import MOST_ERROR, Access, Collector, Gradient, checked_for_accuracy
from .advice import advised
from .forecasts import Configuration
from .pilot import PilotSample
from .sampler import Forms, FormsTask
from .solving import SolvedForms, Solving, SolvingSampler

# A solve's relative error in the energy norm. It biases the gradient by as much at most, and the
# value by about its square, which is then the size of the jump where the number of steps changes.
_ACCURACY, _SWEEP_ACCURACY = 1e-5, 1e-9
_LATER_ERROR = 10  # the probes after the pilot may err by this many times as much
_RANK, _RANK_ENTRIES = 256, 2**25  # the largest Nyström preconditioner, with a fixed sample count


@dataclass
class _SolveRecord:
    """The record of one sampler's solves, with the collector that their solutions go to."""

    collector: Collector | None
    control: float
    accuracy: float = _ACCURACY
    columns: int = 0
    worst: float = 0.0  # the largest relative error of a solve


@dataclass(eq=False)
class _GradientSampler(SolvingSampler):
    """A sampler of log det A that also passes each solution to the gradient's collector."""

    record: _SolveRecord = field(kw_only=True)

    def begin(self, operator: Operator, X: Array) -> _Solves:
        return _Solves(self, operator, X)

    def solved(self, operator: Operator, X: Array) -> Forms:
        solves, steps = self.begin(operator, X), self.steps
        forms = solves.advance(steps)
        while (
            not solves.within(_LATER_ERROR * self.record.accuracy)
            and steps < self.solver.most_steps
        ):
            forms = solves.advance(steps := min(more_steps(steps), self.solver.most_steps))
        solves.finish()
        return forms


class _Solves(Solving):
    def __init__(self, sampler: _GradientSampler, operator: Operator, X: Array) -> None:
        self._X, self._sampler, self._operator = X, sampler, operator
        self._cg = sampler.solver.start(operator, X.copy())

    def advance(self, steps: int) -> Forms:
        self._energies = self._cg.advance(steps)
        return Forms.of(self._energies.jacobi, self._sampler.problem.integrand)

    def within(self, accuracy: float) -> bool:
        """Return whether every column has this relative accuracy, or all that rounding allows."""
        _, size, truncation, rounding = self._energies
        return bool(np.all(truncation <= np.maximum(accuracy * size, rounding / _LATER_ERROR)))

    def finish(self) -> None:
        record, (_, size, truncation, rounding) = self._sampler.record, self._energies
        if record.collector:
            _, adjoint = self._sampler.solver.multipliers(self._operator)
            Y = self._cg.solution()
            Y -= record.control * self._X
            record.collector.add(adjoint(Y), adjoint(self._X))
        record.columns += self._X.shape[1] * self._operator.reals_per_entry
        record.worst = max(record.worst, float(((truncation + rounding) / (size + 1e-300)).max()))


def fixed_configuration(
    run: Run, properties: Properties, access: Access, resources: Resources
) -> Configuration | None:
    """Return the one configuration to sample in, or None if the plan may choose among several.

    With a fixed sample count, a choice that depended on the entries would make the value jump.
    """
    settings, n = run.settings, properties.rows
    if settings.precision == np.float32:
        return Configuration(single=True, degree=2) if settings.samples else None
    if access.approximate_inverse:
        return Configuration(preconditioner=FsaiOfOperator(make=access.approximate_inverse))
    if not settings.samples:
        return None
    rank = max(min(_RANK, n // 4, _RANK_ENTRIES // n), 1)
    kind = Nystrom(rank) if properties.form == "operator" else Fsai()
    fits = kind.size(properties) <= resources.memory
    return Configuration(preconditioner=kind) if fits else Configuration(degree=2)


class SampledGradient(SolvedForms):
    """The sampling method for log det A together with its gradient."""

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        gradient: Gradient,
        configuration: Configuration,
        *,
        auto: bool,
    ) -> None:
        super().__init__(run, matrix, configuration, auto=auto)
        self.gradient = gradient

    def _sampler(self, run: Run, operator: Operator, solver: Solver) -> SolvingSampler:
        control = 0.0
        if self.auto and self.gradient.access.diagonal:
            X = operator.probes(Stream("gaussian", operator.n, KEY), 0, COLUMNS)
            T = Lanczos(solver.preconditioned(operator), X, solver.scale).advance(1)
            control = float(T.alpha.sum() / (T.alpha**2 + T.beta**2).sum()) / T.scale
        record = _SolveRecord(self.gradient.new_collector(), control)
        probes, first = run.settings.probes(operator.n), self.cost_model.pilot_probes
        return _GradientSampler(probes, self.problem, first, solver=solver, record=record)

    def release(self) -> None:
        pilot_sample = self.pilot_sample  # whose solver may yet serve GradientByUnitVectors
        super().release()
        self.pilot_sample = pilot_sample

    def _has_converged(self, pilot_sample: PilotSample, solving: _Solves) -> bool:
        return solving.within(_ACCURACY)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        pilot_sample = self.pilot_sample
        assert pilot_sample is not None
        assert isinstance(pilot_sample.sampler, _GradientSampler)
        if run.settings.samples:
            estimate = self._mean(run.on(pilot_sample.operator, self.drawn), pilot_sample)
        else:
            estimate = self.sample(run, alternatives, self.remedies())
        sampler = pilot_sample.sampler
        weight = (
            sampler.probes.weight * sampler.columns(pilot_sample.operator) / sampler.record.columns
        )
        return self.finished(run.on(pilot_sample.operator), estimate, sampler, weight)

    def _mean(self, run: Run, pilot_sample: PilotSample) -> Estimate:
        """Return the mean of a fixed sample count. It has no interval, so no count is too small."""
        sampler, first = pilot_sample.sampler, pilot_sample.tally
        *_, tally = first, *run.tallies(sampler, run.settings.most_probes, first)
        value = sampler.offset + tally.sum(0) / tally.count
        stderr = tally.deviation / math.sqrt(tally.count)
        warning = pilot_sample.warning and advised(pilot_sample.warning, self.remedies())
        return run.conclude(value, stderr, (-math.inf, math.inf), sampler.method, warning)

    def finished(
        self, run: Run, estimate: Estimate, sampler: _GradientSampler, weight: float
    ) -> Estimate:
        """Finish the gradient with this weight, and return the estimate as checked for accuracy."""
        record = sampler.record
        if record.collector:
            record.collector.finish(weight, record.control, sampler.solver.G)
        self.gradient.collector = record.collector
        if record.worst > MOST_ERROR:
            run.restart_if_single()
        return checked_for_accuracy(run, self.matrix, estimate, record.worst)


class GradientByUnitVectors(Method):
    """The exact method for an operator, which solves for all n unit vectors a block at a time.

    It holds no dense matrix. It uses a sampling method's solver, once that one's pilot is ready.
    """

    names = ("unit vectors",)

    def __init__(self, sampling: SampledGradient) -> None:
        self._sampling = sampling

    def quote(self) -> Quote:
        sampling = self._sampling
        if sampling.pilot_sample is None:
            return Quote(exact=True)
        columns = sampling.matrix.properties.rows * sampling.matrix.properties.reals_per_entry
        probes = columns / sampling.cost_model.columns
        return Quote(
            sampling.cost_model.probes(probes, sampling.pilot_sample.sampler.steps), exact=True
        )

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        sampling = self._sampling
        assert sampling.pilot_sample is not None
        operator, sampler, *_, warning = sampling.pilot_sample
        assert isinstance(sampler, _GradientSampler)
        n, record = operator.n, _SolveRecord(sampling.gradient.new_collector(), 0, _SWEEP_ACCURACY)
        sampler, run = replace(sampler, probes=unit_sweep(n), record=record), run.on(operator)
        forms = Forms.joined(list(run.evaluate(FormsTask(sampler), 0, n)))
        value, error = sampler.offset + forms.value.sum(), (forms.truncation + forms.rounding).sum()
        size = n + abs(sampler.offset) + abs(forms.value).sum()
        estimate = run.exact(value, error, size=size, name="sweep")
        if warning and estimate.converged:
            estimate = run.unconverged(estimate, advised(warning, sampling.remedies()))
        return sampling.finished(run, estimate, sampler, 1.0)
