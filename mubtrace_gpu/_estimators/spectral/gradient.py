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
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._backends import holder, moved
from ..._backends.interface import Array, Stream
from ..._backends.rounding import EPS
from ..._estimate import Estimate
from ..._linalg.batches import in_batches
from ..._linalg.bounds import COLUMNS, KEY
from ..._linalg.factor.cholesky import Factorised
from ..._linalg.funm import Prepared
from ..._linalg.lanczos import Lanczos, more_steps
from ..._linalg.matrix import Matrix, in_precision
from ..._linalg.preconditioners import Preconditioner, Scaling, Triangular
from ..._linalg.quadrature.resolvents import Logarithm
from ..._operators.base import Operator
from ..._probes import Probes, unit_sweep
from ..._sampling.run import Run
from .advice import advised
from .configurations import Configured, with_bounds
from .decisions import Action, Configuration, PilotForecast, Stage, Step
from .forecasts import covered_by_samples
from .improvements import NEIGHBOURS
from .pilot import Trial
from .prices import Prices
from .routes.cholesky import exact_logdet, factorised
from .sampler import Forms, FormsTask, Problem
from .solver import Solver
from .solving import SamplingDriver, Solved, Solving, SolvingSampler

# A solve's relative error in the energy norm. It biases the gradient by as much at most, and the
# value by about its square, which is then the size of the jump where the number of steps changes.
_ACCURACY, _SWEEP_ACCURACY = 1e-5, 1e-9
_LEEWAY = 10  # the probes after the pilot may err by this many times as much
_MOST_ERROR = 1e-2  # a relative error, with rounding, beyond which the caller is warned
_RANK, _RANK_ENTRIES = 256, 2**25  # the largest Nyström preconditioner, with a fixed sample count
# With a sparse factor, n solves give the exact gradient. They may take this many times the factor's
# work, or so many nanoseconds; beyond that, this many columns are sampled.
_EXACT_SHARE, _EXACT_WORK, _FACTOR_COLUMNS = 4, 0.25e9, 128
_PANEL_COLUMNS, _PANEL_ENTRIES = 512, 2**24


class Collector(Protocol):
    """A receiver of the gradient in pieces, which keeps what its caller needs of it."""

    def add(self, left: Array, right: Array) -> None:
        """Add the Hermitian part of left·right† to the sum that `finish` weighs."""

    def finish(self, weight: float, control: float, G: Preconditioner | None) -> None:
        """Set the gradient to weight times that sum, plus control·G†G. None stands for G = I."""

    def take_columns(self, first: int, block: Array) -> None:
        """Take the exact inverse's columns from `first` on, in place of `add` and `finish`."""


class Access(NamedTuple):
    """What a caller can do with its operator, beyond products."""

    diagonal: bool = True  # it can differentiate the trace, as the control variate needs
    # This returns an approximate inverse factor with so many neighbours, and the operator's
    # diagonal. The flag says whether the operator's products are in double precision.
    approximate_inverse: Callable[[int, bool], tuple[Triangular, Array]] | None = None


class _Unpeaked(Solved):
    """An integrand for which the plan never tries deflation."""

    peaked = False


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
        while not solves.within(_LEEWAY * self.record.accuracy) and steps < self.solver.most_steps:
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
        return bool(np.all(truncation <= np.maximum(accuracy * size, rounding / _LEEWAY)))

    def finish(self) -> None:
        record, (_, size, truncation, rounding) = self._sampler.record, self._energies
        if record.collector:
            _, adjoint = self._sampler.solver.multipliers(self._operator)
            Y = self._cg.solution()
            Y -= record.control * self._X
            record.collector.add(adjoint(Y), adjoint(self._X))
        record.columns += self._X.shape[1] * self._operator.reals_per_entry
        record.worst = max(record.worst, float(((truncation + rounding) / (size + 1e-300)).max()))


class GradientDriver(SamplingDriver):
    """The driver of log det A together with its gradient.

    `collect` returns an empty Collector, or None if only the value is wanted. The value is the same
    either way. Afterwards `collector` is the one that has the gradient.
    """

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        auto: bool,
        collect: Callable[[], Collector | None],
        access: Access,
    ) -> None:
        super().__init__(run, matrix, _Unpeaked(), auto)
        self._collect, self._access = collect, access
        self._covered_by_samples = covered_by_samples(matrix.properties.rows, run.settings)
        factorise = bool(matrix.entries) or self._covered_by_samples
        self.request = self.request._replace(factorise=factorise)
        self.collector: Collector | None = None

    # The choice

    def decide(self) -> Step:
        if (configuration := self._fixed_configuration()) is None:
            return super().decide()
        while configuration not in self.pilots or self.pilots[configuration].trial is None:
            self._explore(Step(Action.PILOT, configuration=configuration))
        return Step(Action.LANCZOS, configuration=configuration)

    def _fixed_configuration(self) -> Configuration | None:
        """Return the configuration to use without planning, or None to let the plan choose.

        With a fixed sample count, a choice that depended on the entries would make the value jump.
        """
        properties, settings, n = (
            self.matrix.properties,
            self.run.settings,
            self.matrix.properties.rows,
        )
        if self._covered_by_samples or not self.request.question.auto:
            return None
        if settings.precision == np.float32:
            return Configuration(single=True, degree=2) if settings.samples else None
        if self._access.approximate_inverse:
            return Configuration(False, "fsai", NEIGHBOURS)
        if not settings.samples:
            return None
        configuration = Configuration(False, "fsai", NEIGHBOURS)
        if properties.form == "operator":
            configuration = Configuration(
                False, "nystrom", max(min(_RANK, n // 4, _RANK_ENTRIES // n), 1)
            )
        return (
            configuration
            if Prices(properties, self.request).fits(configuration)
            else Configuration(degree=2)
        )

    def finish(self, route: Step) -> Estimate:
        """Return the estimate. An operator whose entries can be read needs no randomness check."""
        return self._follow(route) if self._access.approximate_inverse else super().finish(route)

    def _configured(self, configuration: Configuration) -> Configured:
        if not (configuration.preconditioner == "fsai" and self._access.approximate_inverse):
            return super()._configured(configuration)
        matrix, n = in_precision(self.matrix, np.float64), self.matrix.properties.rows
        double = matrix.operator.precision == np.float64
        G, diagonal = self._access.approximate_inverse(configuration.size, double)
        # G magnifies rounding (see configurations.py). No row of a unit-diagonal matrix is longer
        # than √n.
        values: Array = G.G.data
        squares = abs(values) ** 2 / n
        rounding = float((squares * diagonal[G.G.indices]).sum()) * 4 * matrix.operator.eps * n**0.5
        perturbation = rounding + float(squares.sum()) * matrix.perturbation
        parts: dict[str, Any] = {"means": np.array([n, n]), "preconditioner": G, "name": "fsai"}
        problem = Problem(Logarithm(), 1.0, perturbation, -2 * G.log_determinant, **parts)
        return with_bounds(matrix.operator, problem)

    # Sampling

    def _sampler(self, prepared: Prepared, first: int) -> SolvingSampler:
        operator, solver, control = prepared.operator, prepared.function, 0.0
        assert isinstance(solver, Solver)
        if self.request.question.auto and self._access.diagonal:
            X = operator.probes(Stream("gaussian", operator.n, KEY), 0, COLUMNS)
            T = Lanczos(solver.acting(operator), X, solver.problem.scale).advance(1)
            control = float(T.alpha.sum() / (T.alpha**2 + T.beta**2).sum()) / T.scale
        probes, record = (
            self.run.settings.probes(operator.n),
            _SolveRecord(self._collect(), control),
        )
        return _GradientSampler(probes, solver.problem, first, solver=solver, record=record)

    def _has_converged(self, trial: Trial, solving: _Solves) -> bool:
        return solving.within(_ACCURACY)

    def _forecast(
        self, forecast: PilotForecast, stage: Stage, trial: Trial, earlier: int = 0
    ) -> PilotForecast:
        """Return the forecast, marked as peaked.

        A factor gives the value exactly, so the plan must not count solves for its tolerance.
        """
        return replace(super()._forecast(forecast, stage, trial, earlier), peak=1.0)

    def _follow(self, route: Step) -> Estimate:
        if route.action is not Action.LANCZOS:
            return super()._follow(route)
        (forecast, trial), settings = self.pilots[route.configuration], self.run.settings
        assert trial is not None
        self._trial, sampler = trial, trial.sampler
        assert isinstance(sampler, _GradientSampler)
        width = sampler.columns(trial.operator)
        if settings.samples:
            estimate = self._mean(self.run.on(trial.operator, forecast.drawn), trial)
        else:
            if self.request.question.auto and not self.request.factorise:
                sweep = trial.operator.n * trial.operator.reals_per_entry / width
                route = replace(route, fallback=Step(Action.LANCZOS), fallback_probes=sweep)
            estimate = super()._follow(route)
        if not estimate.method.startswith("lanczos"):
            return estimate
        return self._closed(
            estimate, sampler, sampler.probes.weight * width / sampler.record.columns
        )

    def _mean(self, run: Run, trial: Trial) -> Estimate:
        """Return the mean of a fixed sample count. It has no interval, so no count is too small."""
        *_, tally = trial.tally, *run.tallies(trial.sampler, run.settings.samples or 0, trial.tally)
        value = trial.sampler.offset + tally.sum(0) / tally.count
        stderr = tally.deviation / math.sqrt(tally.count)
        warning = trial.warning and advised(trial.warning, self.remedies())
        return run.conclude(value, stderr, (-math.inf, math.inf), trial.sampler.method, warning)

    def _closed(self, estimate: Estimate, sampler: _GradientSampler, weight: float) -> Estimate:
        """Finish the gradient with this weight, and return the estimate as checked for accuracy."""
        record = sampler.record
        if record.collector:
            record.collector.finish(weight, record.control, sampler.solver.G)
        self.collector = record.collector
        if record.worst > _MOST_ERROR:
            self.run.on(self._trial.operator).restart_if_single()
        return self._with_accuracy_warning(estimate, record.worst)

    def _with_accuracy_warning(self, estimate: Estimate, error: float) -> Estimate:
        """Return the estimate, unconverged and with a warning if the gradient's error is large."""
        if not estimate.converged or error <= _MOST_ERROR:
            return estimate
        cause = f"the matrix is so ill-conditioned that the gradient may be off by {error:.0%}"
        double = ["make the matrix in double precision"] * (self.matrix.given_eps > EPS)
        self.run.warn(advised(cause, ["add to the diagonal", *double]))
        return replace(estimate, converged=False)

    # Without sampling the value

    def _direct(self, run: Run, step: Step) -> Estimate:
        if step.action is Action.LANCZOS:
            return self._by_unit_vectors(run)
        cholesky = factorised(self.matrix, step, self.analysis, sharp=True)
        estimate, self.collector = exact_logdet(run, cholesky), self._collect()
        if self.collector is None:
            return estimate
        run.progress.stage("solving")
        n = self.matrix.properties.rows
        if step.action is Action.EIGENVALUES:  # the matrix is diagonal
            self.collector.finish(0, 1, Scaling(cholesky.factor.pivots**-0.5))
        elif self._covered_by_samples or n * step.solve_price <= max(
            _EXACT_SHARE * step.price, _EXACT_WORK
        ):
            _solve_for(unit_sweep(n), n, run, cholesky, self.collector)
        else:
            probes = run.settings.probes(n).fork(1)
            count = _FACTOR_COLUMNS // run.operator.probe_columns(probes.stream)
            _solve_for(probes, count, run, cholesky, self.collector)
            self.collector.finish(probes.weight / count, 0, None)
        return self._with_accuracy_warning(estimate, cholesky.inverse_error)

    def _by_unit_vectors(self, run: Run) -> Estimate:
        """Return an operator's exact value from all n unit vectors, taken a block at a time."""
        operator, sampler, n = self._trial.operator, self._trial.sampler, self._trial.operator.n
        assert isinstance(sampler, _GradientSampler)
        record = _SolveRecord(self._collect(), 0.0, _SWEEP_ACCURACY)
        sampler, run = replace(sampler, probes=unit_sweep(n), record=record), run.on(operator)
        forms = Forms.joined(list(run.evaluate(FormsTask(sampler), 0, n)))
        value, error = sampler.offset + forms.value.sum(), (forms.truncation + forms.rounding).sum()
        size = n + abs(sampler.offset) + abs(forms.value).sum()
        estimate = run.exact(value, error, size=size, route="sweep")
        if self._trial.warning and estimate.converged:
            run.warn(advised(self._trial.warning, self.remedies()))
            estimate = replace(estimate, converged=False)
        return self._closed(estimate, sampler, 1.0)


def _solve_for(probes: Probes, count: int, run: Run, cholesky: Factorised, into: Collector) -> None:
    """Solve for `count` probes with the factor, and pass the solutions to the collector.

    Random probes are scaled as if they acted on the unit-diagonal matrix.
    """
    factor, n = cholesky.factor, run.operator.n
    home = holder(factor.pivots, run.operator.backend)

    def solve(first: int, last: int) -> None:
        X = run.operator.probes(probes.stream, first, last - first, home).astype(factor.dtype)
        if probes.stream.kind == "sweep":
            into.take_columns(first, factor.solve(X))
        else:
            roots = moved(cholesky.matrix.diagonal**0.5, home)[:, None]
            into.add(factor.solve(X * roots), X / roots)

    list(in_batches(solve, run.operator, range(count), min(_PANEL_COLUMNS, _PANEL_ENTRIES // n)))
