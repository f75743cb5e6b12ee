"""tr(A⁻¹B), which is the derivative of log det A in the direction B.

With M = GAG† and C = GBG† it is tr(M⁻¹C), and a probe x gives the sample (M⁻¹x)†Cx. Unlike
x†A⁻¹Bx, its variance does not grow with the units of A's rows. A solve's error e moves the sample
by e†Cx, which is at most √(e†Me)·‖Cx‖ / √λ_min(M), and that goes into the interval.

The control variates are x†Mx and x†Cx, where their means are known. Deflation is that of Hutch++,
on the range of M⁻¹C. With a factor of A, the matrix M⁻¹C is traced as any operator is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backends import holder, moved, store_for
from ..._backends.costs import Costs
from ..._backends.interface import Array, Backend, Product
from ..._backends.places import library_of, on_host
from ..._backends.rounding import SUM_ERROR
from ..._estimate import Estimate
from ..._linalg.batches import in_batches
from ..._linalg.errors import require_finite
from ..._linalg.factor.cholesky import Factorised
from ..._linalg.funm import Prepared
from ..._linalg.lanczos import Reals, more_steps, power_of_two
from ..._linalg.matrix import Matrix
from ..._linalg.preconditioners import Scaling
from ..._linalg.tall import left_singular_vectors, magnitude
from ..._operators import as_operator
from ..._operators.base import Operator, double
from ..._operators.device import bring_to
from ..._probes import unit_sweep
from ..._sampling.intervals import rounding
from ..._sampling.run import Run
from ..._sampling.sampler import Shortcut
from ..._sampling.tally import Tally
from ..pilot import choose_and_run
from ..plain import PlainSampler
from ..sketch import Sketch
from .decisions import Action, Step
from .forecasts import covered_by_samples
from .pilot import Pilot, Trial, restarted
from .routes.cholesky import factorised
from .sampler import Forms
from .solver import Solver
from .solving import SamplingDriver, Solved, Solving, SolvingSampler

# The solves' error may take the first share of the tolerance. With a fixed sample count it may take
# the second share of the standard error, and none under the last share of the tolerance is sought.
_SHARE, _FIXED_SHARE, _NEGLIGIBLE = 0.05, 0.1, 1e-5
_MOST_ENTRIES, _COPIES = 2**27, 3  # of a basis for deflation, while it is made
_LEAST_CAPTURED = 0.35  # of one sample's spread, for that basis to be kept
_SWEEP_COLUMNS, _SWEEP_ENTRIES = 256, 2**24


@dataclass(eq=False)
class Direction:
    """The matrix B, as it multiplies blocks of A's type.

    A cluster's workers are sent the caller's B, and make their own operator of it.
    """

    source: Any
    precision: Any
    real: bool  # the trace is known to be real
    opened: Operator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": bring_to("numpy", self.source), "opened": None}

    def on(self, backend: Backend) -> Operator:
        """Return B as an operator, which the first call makes on this backend."""
        self.opened = self.opened or as_operator(self.source, backend.name, self.precision)
        return self.opened

    def multiply(self, backend: Backend, X: Array) -> Array:
        """Return BX in double precision, on the host or the device that holds X."""
        B, home = self.on(backend), holder(X)
        X = moved(X, B.backend)
        xp, pairs = B.backend.xp, X.dtype.kind == "c" and B.reals_per_entry == 1
        if pairs:  # a real B takes the two parts as columns
            X = xp.ascontiguousarray(X)
            X = X.view(X.real.dtype)
        # Only then is it rounded, as B's precision may have less range than A's.
        unit = power_of_two(magnitude(X)) if B.precision != X.real.dtype else 1.0
        Y = double(B.multiply(xp.ascontiguousarray(X / unit if unit != 1 else X, B.dtype)))
        Y = xp.ascontiguousarray(Y * unit if unit != 1 else Y)
        return moved(Y.view(np.complex128) if pairs else Y, home)


def _lengths(X: Array) -> Reals:
    """Return the 2-norm of each column, on the host and without overflow."""
    unit = magnitude(X)
    X = X / unit
    return unit * np.sqrt(on_host(holder(X).column_dots(X, X)).real)


def _as_columns(Z: Array, operator: Operator) -> Array:
    """Return Z in the operator's type. For a real one, a complex column becomes two real ones."""
    xp = library_of(Z)
    if Z.dtype.kind == "c" and operator.reals_per_entry == 1:
        Z = xp.ascontiguousarray(Z).view(np.float64)
    return xp.ascontiguousarray(Z, operator.dtype)


def _dots(X: Array, Z: Array) -> Any:
    """Return x†z for each pair of columns, on the host."""
    xp = library_of(Z)
    return on_host(holder(Z).column_dots(xp.ascontiguousarray(X, Z.dtype), Z))


@dataclass(eq=False)
class DerivativeSampler(SolvingSampler):
    """A sampler for which a probe x gives (M⁻¹x)†Cx."""

    direction: Direction = field(kw_only=True)
    unit: float = field(kw_only=True, default=0.0)  # the scale of the control x†Cx, or 0 without it

    def image(self, operator: Operator, X: Array) -> Array:
        """Return CX in double precision."""
        left, right = self.solver.multipliers(operator)
        Z = self.direction.multiply(operator.backend, right(X))
        unit = power_of_two(magnitude(Z))
        Y = double(left(_as_columns(Z / unit, operator))) * unit
        return operator.backend.xp.ascontiguousarray(Y).view(Z.dtype)

    def begin(self, operator: Operator, X: Array) -> Solving:
        return _DerivativeSolves(self, operator, X)


class _DerivativeSolves(Solving):
    def __init__(self, sampler: DerivativeSampler, operator: Operator, X: Array) -> None:
        self._image, self._real = sampler.image(operator, X), sampler.direction.real
        self._lengths, self._lower_bound = _lengths(self._image), sampler.solver.lower_bound
        self._controls = [_dots(X, self._image).real / sampler.unit] if sampler.unit else []
        self._rounding = rounding(operator) + rounding(sampler.direction.on(operator.backend), 1)
        self._cg = sampler.solver.start(operator, X)

    def advance(self, steps: int) -> Forms:
        T, _, truncation, rounding_bound = self._cg.advance(steps)
        Y = self._cg.solution()
        gain = self._lengths / math.sqrt(self._lower_bound)
        rounding_bound = rounding_bound * gain + self._rounding * _lengths(Y) * self._lengths
        moments = np.column_stack([T.mass, *self._controls, T.mass * T.alpha[0]])
        value = _dots(Y, self._image)
        return Forms(
            value.real if self._real else value, truncation * gain, rounding_bound, moments
        )


class DerivativeDriver(SamplingDriver):
    """The driver of tr(A⁻¹B), by conjugate gradients or by solves with a factor of A."""

    ruled_out = frozenset()

    def __init__(self, run: Run, matrix: Matrix, direction: Direction, auto: bool) -> None:
        super().__init__(run, matrix, Solved(), auto)
        self.direction = direction

    def _sampler(self, prepared: Prepared, first: int) -> SolvingSampler:
        operator, solver = prepared.operator, prepared.function
        assert isinstance(solver, Solver)
        n, means, unit = operator.n, solver.problem.means, 0.0
        means = None if means is None else means[:2]
        diagonal = self.direction.on(operator.backend).diagonal()
        if means is not None and diagonal is not None and isinstance(solver.G, Scaling):
            factors = solver.G.factors
            scaled = moved(diagonal, holder(factors)).real * factors**2
            # C's diagonal may be zero, so its size is taken from a product.
            X = operator.probes(self.run.settings.probes(n).fork(3).stream, 0, 1)
            Z = self.direction.multiply(operator.backend, solver.multipliers(operator)[1](X))
            unit = power_of_two(magnitude(Z * moved(factors, holder(Z))[:, None]))
            means = np.array([n, float(scaled.sum()) / unit, n])
        problem = replace(solver.problem, offset=0.0, means=means, diagonal=False)
        probes = self.run.settings.probes(n)
        return DerivativeSampler(
            probes, problem, first, solver=solver, direction=self.direction, unit=unit
        )

    def _has_converged(self, trial: Trial, solving: Any) -> bool:
        settings, sampler, tally = self.run.settings, trial.sampler, trial.tally
        error, rounding_bound = (
            sampler.probes.fold(part, tally.count).mean()
            for part in (trial.forms.truncation, trial.forms.rounding)
        )
        # A noisy value may overstate the truth, and with it the tolerance.
        size = abs(tally.sum(0) / tally.count)
        least = max(size - 2 * tally.deviation / math.sqrt(tally.count), size / 10)
        goal = _SHARE * sampler.tolerance(least, settings)
        if settings.samples:
            noise = tally.deviation / math.sqrt(settings.samples)
            goal = max(_FIXED_SHARE * noise, _NEGLIGIBLE / _SHARE * goal)
        return bool(error <= max(goal, rounding_bound))

    def _refined(self, pilot: Pilot, step: Step) -> Pilot:
        if step.action is not Action.DEFLATE:
            return super()._refined(pilot, step)
        forecast, trial = replace(pilot.forecast, tried=frozenset({step.action})), pilot.trial
        assert trial is not None
        return restarted(self.run, forecast, trial, _deflated(trial))

    def _direct(self, run: Run, step: Step) -> Estimate:
        B = self.direction.on(run.operator.backend)
        if self.matrix.properties.is_diagonal and (diagonal := B.diagonal()) is not None:
            with np.errstate(over="ignore"):
                terms = diagonal / moved(self.matrix.diagonal, holder(diagonal))
            value = Tally.of(np.array([on_host(terms.sum())])).sum(rounding(B))
            size = float(abs(terms).sum())
            return run.at(terms).exact(value, SUM_ERROR * size, size=size)
        cholesky = factorised(self.matrix, step, self.analysis, sharp=True)
        operator = _Quotient(run.operator, cholesky, self.direction, step.solve_price)
        run, probes = run.on(operator, run.samples, here=True), run.settings.probes(operator.n)
        run.progress.stage("solving")
        plain = PlainSampler(probes, 0, 1)
        columns = operator.n * operator.reals_per_entry
        sweep = Shortcut(
            columns / plain.columns(operator), lambda: _by_unit_vectors(run, self.direction)
        )
        samples = run.settings.samples
        if step.action is Action.DENSE or (
            samples and covered_by_samples(operator.n, run.settings)
        ):
            return sweep.finish()
        run = run.on(operator)  # the probes start again from the first
        estimate = choose_and_run(Sketch(run, probes, 1), plain, None if samples else sweep)
        if self.direction.real and isinstance(estimate.value, complex):
            low, high = estimate.interval
            value, interval = estimate.value.real, (low.real, high.real)
            estimate = replace(estimate, value=value, interval=interval, _history=None)
        exact = estimate.method in ("exact", "factorisation")
        return estimate if exact else replace(estimate, method=f"solves+{estimate.method}")


def _deflated(trial: Trial) -> SolvingSampler | None:
    """Return a sampler for what a basis of M⁻¹C's range leaves, or None if that gains little."""
    operator, sampler, backend = trial.operator, trial.sampler, trial.operator.backend
    assert isinstance(sampler, DerivativeSampler)
    n, width = operator.n, sampler.columns(operator)
    count = min(trial.tally.count, max(_MOST_ENTRIES // (2 * n * width), 1))
    store = store_for(backend, n, _COPIES * 16 * n * width * count)
    unit = power_of_two(magnitude(sampler.image(operator, sampler.block(operator, 0, 1))))

    def images(first: int, last: int) -> Array:
        Z = sampler.image(operator, sampler.block(operator, first, last)) / unit
        cg = sampler.solver.start(operator, _as_columns(Z, operator))
        cg.advance(sampler.steps)
        return moved(double(cg.solution()), store)

    Y = store.xp.concatenate(list(in_batches(images, operator, range(count), count)), axis=1)
    # Weaker directions are rounding, which would differ from one backend to the next.
    Q = left_singular_vectors(Y, 10 * operator.eps**0.5).astype(operator.dtype, copy=False)
    if not Q.shape[1]:
        return None
    # Far less noise will be left for the solves' error to hide in.
    accurate = replace(
        sampler, steps=min(more_steps(more_steps(sampler.steps)), sampler.solver.most_steps)
    )

    def forms(first: int, last: int) -> Forms:
        block = backend.zeros((n, last - first), Q.dtype)
        block += backend.to_device(Q[:, first:last])
        return accurate.solved(operator, block)

    basis_forms = Forms.joined(list(in_batches(forms, operator, range(Q.shape[1]), Q.shape[1])))
    # A probe's variance is about ‖M⁻¹C‖²_F. Q holds all of that if some column added nothing to it.
    spare = Y.shape[1] - Q.shape[1]
    if (
        not spare
        and np.hypot.reduce(abs(basis_forms.value)) < _LEAST_CAPTURED * trial.tally.deviation
    ):
        return None
    value = Tally.of(basis_forms.value).sum(16 * rounding(operator))
    remainder = accurate.variant(
        1,
        problem=sampler.problem.less(value, basis_forms.moments.sum(axis=0)),
        first=16,
        basis=Q,
        fixed_bias_bound=(basis_forms.truncation + basis_forms.rounding).sum(),
        equal_samples=2 * spare * width * count // (operator.reals_per_entry * Y.shape[1]),
        earlier=count,
    )
    assert isinstance(remainder, SolvingSampler)
    return remainder


class _Quotient(Operator):
    """The operator M⁻¹C with G = D^(−1/2), applied through a factor of A.

    It lives where the factor does, and each solve counts as a product.
    """

    def __init__(
        self, A: Operator, cholesky: Factorised, direction: Direction, price: float
    ) -> None:
        B = direction.on(A.backend)
        dtype = np.result_type(cholesky.factor.dtype, B.dtype)
        super().__init__(A.n, dtype, holder(cholesky.factor.pivots, A.backend))
        self.meter, self._cholesky, self._price = A.meter, cholesky, price
        self._B, self._direction = B, direction

    def _prepare(self) -> Product:
        return _QuotientProduct(self.backend, self._cholesky, self._direction)

    @property
    def terms(self) -> int:
        return 0  # they are counted in the measured error

    @property
    def measured_error(self) -> float:
        cholesky, B = self._cholesky, self._B
        # No entry of D is under this, so the solves magnify B's rounding no more than they do D.
        least = SUM_ERROR + cholesky.matrix.scaled_perturbation
        return cholesky.inverse_error * (1 + (B.product_error / 4 + B.measured_error) / least)

    def column_cost(self, costs: Costs) -> float:
        return self._price + self._B.column_cost(costs)


class _QuotientProduct(Product):
    def __init__(self, backend: Backend, cholesky: Factorised, direction: Direction) -> None:
        super().__init__(backend)
        self._factor, self._direction = cholesky.factor, direction
        self._roots = moved(cholesky.matrix.diagonal**0.5, backend)[:, None]

    def multiply(self, X: Array) -> Array:
        xp, factor = self.backend.xp, self._factor
        Z = self._direction.multiply(self.backend, X / self._roots)
        columns = Z if factor.dtype.kind == "c" else xp.ascontiguousarray(Z).view(np.float64)
        return xp.ascontiguousarray(factor.solve(columns) * self._roots).view(Z.dtype)


def _by_unit_vectors(run: Run, direction: Direction) -> Estimate:
    """Return the trace from solves for all n unit vectors. Each errs by a share of its length."""
    operator, n = run.operator, run.operator.n

    def terms(first: int, last: int) -> Any:
        Y = operator.multiply(operator.probes(unit_sweep(n).stream, first, last - first))
        run.progress.advance(last - first)
        return on_host(Y[first:last].diagonal().copy()), _lengths(Y)

    run.progress.expect(n)
    pieces = in_batches(terms, operator, range(n), min(_SWEEP_COLUMNS, _SWEEP_ENTRIES // n))
    diagonal, lengths = map(np.concatenate, zip(*pieces, strict=True))
    size, value = float(require_finite(lengths.sum())), diagonal.sum()
    value = value.real if direction.real else value
    return run.exact(value, operator.measured_error * size, size=size, route="factorisation")
