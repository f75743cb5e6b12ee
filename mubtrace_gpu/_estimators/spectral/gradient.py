"""log det A with its gradient A⁻¹, from the same probes, solves and preconditioner.

With M = GAG†, one pass of conjugate gradients from a probe x gives y = M⁻¹x, and its Jacobi matrix
gives x†log(M)x (Gardner, Pleiss, Bindel, Weinberger and Wilson, 2018). For any number c,

    A⁻¹ = c·G†G + E[G†(y − cx)·(G†x)†].

So the preconditioner is a control variate (Wenger, Pleiss, Hennig, Cunningham and Gardner, 2022):
the nearer M is to I, the less is left to sample. c minimises ‖I − cM‖_F. It comes from columns
that are the same in every run, and so causes no bias. It is 0 if G†G's entries are not known.

A block Y that is to be solved for joins the pilot's probes, and shares their products.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._backends.interface import Array, Stream
from ..._backends.reductions import every
from ..._backends.resources import Resources
from ..._backends.rounding import EPS, product_error
from ..._estimate import Estimate
from ..._linalg.bounds import COLUMNS, FEWEST_STEPS, KEY
from ..._linalg.lanczos import Lanczos, more_steps
from ..._linalg.matrix import Matrix, Properties
from ..._linalg.preconditioners import Fsai, FsaiOfOperator, Nystrom
from ..._linalg.quadrature.resolvents import Inverse, Logarithm
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from ..._plan.method import Alternatives, Method, Quote
from ..._probes import unit_sweep
from ..._sampling.run import Run
from ..gradient import MOST_ERROR, Access, Collector, Gradient, inaccuracy
from ..inverse_form import InverseForm, Iterate
from ..question import Question
from .advice import advised
from .configurations import unpreconditioned
from .forecasts import Configuration
from .pilot import PilotSample
from .sampler import Forms, FormsTask
from .solving import SolvedForms, Solving, SolvingSampler

# A solve's relative error in the energy norm. It biases the gradient by as much at most, and the
# value by about its square, which is then the size of the jump where the number of steps changes.
_ACCURACY, _SWEEP_ACCURACY = 1e-4, 1e-9
_VALUE_SHARE = 0.02  # of the tolerance, that the quadrature may take
_SOLVE_STEPS = 2  # a solve to eight digits takes so many times the steps of the spectral bounds
_LATER_ERROR = 10  # the probes after the pilot may err by this many times as much
_RANK, _RANK_ENTRIES = 256, 2**25  # the largest Nyström preconditioner, with a fixed sample count
# With a fixed sample count, a large sparse matrix with rows this short gets no FSAI. On a 48³ grid
# that makes the call 7 times as fast, and the noise of the gradient's entries 6 times as large.
_SHORT_ROW, _MANY_ROWS = 8, 2**14
# Single precision holds the entries of A⁻¹, and sums of them, if A's diagonal is this near to 1.
_SINGLE_RANGE = 1e25


@dataclass
class _SolveRecord:
    """The record of one sampler's solves, with the collector that their solutions go to."""

    collector: Collector | None
    control: float
    accuracy: float  # infinite if only the quadrature's error matters
    form: InverseForm | None = None  # until it has had its steps
    columns: int = 0
    worst: float = 0.0  # the largest relative error of a solve that the collector took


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
    """The recurrence from a block of probes. It forms solutions only if someone takes them."""

    def __init__(self, sampler: _GradientSampler, operator: Operator, X: Array) -> None:
        self._X, self._sampler, self._operator = X, sampler, operator
        record, solver = sampler.record, sampler.solver
        # Further columns would slow the probes' steps, whether or not these take Y far.
        joins = record.form and record.form.B.shape[1] <= X.shape[1]
        self._form = record.form if joins else None
        block = np.concatenate([X, self._form.B], axis=1) if self._form else X.copy()
        self._cg = solver.start(operator, block) if record.collector or self._form else None
        if not self._cg:
            self._lanczos = sampler.lanczos(operator, block)

    def advance(self, steps: int) -> Forms:
        if self._cg:
            T, *self._norms = self._cg.advance(steps)
        else:
            T = self._lanczos.advance(steps)
        self._T = T.columns(slice(self._X.shape[1]))
        return Forms.of(self._T, self._sampler.problem.integrand)

    def within(self, accuracy: float) -> bool:
        """Return whether each probe's solve has this relative accuracy, or all that rounding lets.

        That is read from the Jacobi matrices, and so is the same with or without the solutions.
        """
        if math.isinf(accuracy):
            return True
        T, least = self._T, self._sampler.solver.lower_bound
        # These are squared energy norms, and the truncation is at least half the Radau bound.
        size, truncation, rounding, _ = Forms.of(T, Inverse(least))
        floor = rounding * (T.backward_error * T.scale / least) / _LATER_ERROR**2
        return bool(np.all(2 * truncation <= np.maximum(accuracy**2 * size, floor)))

    def finish(self) -> None:
        if not self._cg:
            return
        record, X, operator = self._sampler.record, self._X, self._operator
        Y, count = self._cg.solution(), X.shape[1]
        if self._form:
            self._form.iterate = Iterate(Y[:, count:].copy(), *(x[count:] for x in self._norms))
            record.form, Y = None, Y[:, :count].copy()
        if record.collector:
            _, adjoint = self._sampler.solver.multipliers(operator)
            operator.backend.update(
                X, Y, operator.backend.to_device(np.full(count, -record.control))
            )
            record.collector.add(adjoint(Y), adjoint(X))
            size, truncation, rounding = (x[:count] for x in self._norms)
            record.columns += count * operator.reals_per_entry
            record.worst = max(
                record.worst, float(((truncation + rounding) / (size + 1e-300)).max())
            )


def fixed_configuration(
    run: Run, properties: Properties, access: Access, resources: Resources
) -> Configuration | None:
    """Return the one configuration to sample in, or None if the plan may choose among several.

    With a fixed sample count, a choice that depended on the entries would make the value jump.
    Only the precision may depend on them, as that moves the value by no more than rounding.
    """
    settings, n = run.settings, properties.rows
    if settings.precision == np.float32:
        return Configuration(single=True, degree=2) if settings.samples else None
    if access.approximate_inverse:
        return Configuration(preconditioner=FsaiOfOperator(make=access.approximate_inverse))
    if not settings.samples:
        return None
    if properties.form == "sparse" and n >= _MANY_ROWS and properties.nnz < _SHORT_ROW * n:
        return unpreconditioned(run, properties, Question(Logarithm(), True))._replace(degree=4)
    rank = max(min(_RANK, n // 4, _RANK_ENTRIES // n), 1)
    kind = Nystrom(rank) if properties.form == "operator" else Fsai()
    fits = kind.size(properties) <= resources.memory
    return Configuration(preconditioner=kind) if fits else Configuration(degree=2)


class SampledGradient(SolvedForms):
    """The sampling method for log det A, together with its gradient and A⁻¹Y if they are wanted."""

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        gradient: Gradient,
        configuration: Configuration,
        *,
        auto: bool,
    ) -> None:
        # A collector weighs all columns alike, and so cannot take the colour classes of a probe.
        colours = auto and matrix.properties.form == "sparse" and not gradient.new_collector
        rounding = product_error(matrix.operator.terms, float(np.finfo(np.float32).eps))
        dominant = auto and rounding <= _ACCURACY * matrix.properties.dominance
        accurate = dominant and not gradient.columns
        refinements = ["colours"] * colours
        super().__init__(run, matrix, configuration, refinements, auto=auto, accurate=accurate)
        self.gradient = gradient
        self._form: InverseForm | None = None

    def solving_cost(self, columns: int) -> float:
        """Return the predicted cost of solving for so many columns to eight digits."""
        steps = _SOLVE_STEPS * (self.forecast.bounds_steps if self.forecast else FEWEST_STEPS)
        reals = columns * self.matrix.properties.reals_per_entry
        return self.cost_model.probes(reals / self.cost_model.columns, steps)

    def quote(self) -> Quote:
        quote, solving = super().quote(), self.solving_cost(self.gradient.columns)
        if ahead := quote.exploration:
            return quote._replace(exploration=ahead._replace(best_case=ahead.best_case + solving))
        return quote._replace(cost=quote.cost + solving)

    def _sampler(self, run: Run, operator: Operator, solver: Solver) -> SolvingSampler:
        gradient, control = self.gradient, 0.0
        collector = gradient.new_collector() if gradient.new_collector else None
        if collector and self.matrix.entries:
            diagonal = self.matrix.diagonal
            if not every((diagonal > 1 / _SINGLE_RANGE) & (diagonal < _SINGLE_RANGE)):
                run.on(operator).restart_if_single()
        has_gram = collector and (solver.G is None or solver.G.gram_diagonal() is not None)
        if has_gram and self.auto and gradient.access.diagonal:
            X = operator.probes(Stream("gaussian", operator.n, KEY), 0, COLUMNS)
            T = Lanczos(solver.preconditioned(operator), X, solver.scale).advance(1)
            control = float(T.alpha.sum() / (T.alpha**2 + T.beta**2).sum()) / T.scale
        if gradient.Y is not None:
            self._form = InverseForm(solver, operator, gradient.Y)
        # With a fixed sample count, the value is to be smooth and the same with any gradient.
        accuracy = _ACCURACY if collector or run.settings.samples else math.inf
        record = _SolveRecord(collector, control, accuracy, self._form)
        probes, first = run.settings.probes(operator.n), self.cost_model.pilot_probes
        return _GradientSampler(probes, self.problem, first, solver=solver, record=record)

    def release(self) -> None:
        pilot_sample = self.pilot_sample  # whose solver may yet serve GradientByUnitVectors
        super().release()
        self.pilot_sample = pilot_sample

    def _has_converged(self, pilot_sample: PilotSample, solving: _Solves) -> bool:
        (_, sampler, forms, tally, _), settings = pilot_sample, self.cost_model.settings
        assert isinstance(sampler, _GradientSampler)
        if not settings.samples:
            error, rounding = sampler.mean_errors(forms, tally.count)
            tolerance = sampler.tolerance(sampler.offset + tally.sum(0) / tally.count, settings)
            if error > max(_VALUE_SHARE * tolerance, rounding):
                return False
        return solving.within(sampler.record.accuracy)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        pilot_sample = self.pilot_sample
        assert pilot_sample is not None
        operator, sampler = pilot_sample.operator, pilot_sample.sampler
        assert isinstance(sampler, _GradientSampler)
        warning = self.solve(run.on(operator))
        may_factorise = self.matrix.entries or self.gradient.access.approximate_inverse
        if warning and may_factorise and alternatives.beat(Quote(fails=True)):
            alternatives.take_over(run)
        if run.settings.samples:
            estimate = self._mean(run.on(operator, self.drawn), pilot_sample)
        else:
            estimate = self.sample(run, alternatives, self.remedies())
        weight = sampler.probes.weight * sampler.columns(operator) / (sampler.record.columns or 1)
        return self.finished(run.on(operator), run.unconverged(estimate, warning), sampler, weight)

    def solve(self, run: Run) -> str | None:
        """Solve for Y, if there is one, and return a warning if the solution is not accurate."""
        if self._form is None:
            return None
        run.progress.stage("solving")
        solution = self.gradient.solution = self._form.solve()
        if solution.error > _ACCURACY:
            run.restart_if_single()
        assert self._form.iterate is not None
        if self._form.iterate.converged:
            return inaccuracy(run.settings, 0, solution, single=self.matrix.given_eps > EPS)
        cause = f"the solve for the quadratic term has not converged in {Solver.most_steps} steps"
        return advised(cause, self.remedies())

    def _mean(self, run: Run, pilot_sample: PilotSample) -> Estimate:
        """Return the mean of a fixed sample count. It has no interval, so no count is too small."""
        sampler, first = pilot_sample.sampler, pilot_sample.tally
        run.expect(sampler, run.settings.most_probes - first.count)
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
        warning = inaccuracy(run.settings, record.worst, None, single=self.matrix.given_eps > EPS)
        return run.unconverged(estimate, warning if estimate.converged else None)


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
        columns = sampling.matrix.properties.rows + sampling.gradient.columns
        return Quote(sampling.solving_cost(columns), exact=True)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        sampling, new_collector = self._sampling, self._sampling.gradient.new_collector
        assert sampling.pilot_sample is not None
        operator, sampler, *_, warning = sampling.pilot_sample
        assert isinstance(sampler, _GradientSampler)
        n, run = operator.n, run.on(operator)
        unsolved = sampling.solve(run)
        record = _SolveRecord(new_collector() if new_collector else None, 0, _SWEEP_ACCURACY)
        sampler = replace(sampler, probes=unit_sweep(n), record=record)
        forms = Forms.joined(list(run.evaluate(FormsTask(sampler), 0, n)))
        value, error = sampler.offset + forms.value.sum(), (forms.truncation + forms.rounding).sum()
        size = n + abs(sampler.offset) + abs(forms.value).sum()
        estimate = run.exact(value, error, size=size, name="sweep")
        if warning and estimate.converged:
            estimate = run.unconverged(estimate, advised(warning, sampling.remedies()))
        return sampling.finished(run, run.unconverged(estimate, unsolved), sampler, 1.0)
