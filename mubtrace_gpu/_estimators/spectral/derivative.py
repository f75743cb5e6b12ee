"""tr(A⁻¹B) by conjugate gradients. It is the derivative of log det A in the direction B.

With M = GAG† and C = GBG† it is tr(M⁻¹C), and a probe x gives the sample (M⁻¹x)†Cx. Unlike
x†A⁻¹Bx, its variance does not grow with the units of A's rows. A solve's error e moves the sample
by e†Cx, which is at most √(e†Me)·‖Cx‖ / √λ_min(M), and that goes into the interval.

The control variates are x†Mx and x†Cx, where their means are known. Deflation is that of Hutch++,
on the range of M⁻¹C.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.batches import in_batches
from ..._linalg.funm import copied
from ..._linalg.lanczos import more_steps, power_of_two
from ..._linalg.matrix import Matrix
from ..._linalg.preconditioners import Scaling
from ..._linalg.solver import Solver
from ..._linalg.tall import beside, column_dots, left_singular_vectors, magnitude
from ..._operators.base import Operator, double
from ..._plan.method import Alternatives
from ..._sampling.intervals import rounding
from ..._sampling.run import Run
from ..._sampling.tally import Tally
from ..direction import Direction, column_lengths
from .deflation import COPIES, LEAST_CAPTURED, MOST_ENTRIES
from .forecasts import Configuration
from .pilot import PilotSample, least_size
from .sampler import Forms
from .solving import SolvedForms, Solving, SolvingSampler

# The solves' error may take the first share of the tolerance. With a fixed sample count it may take
# the second share of the standard error, and none under the last share of the tolerance is sought.
_SHARE, _FIXED_SHARE, _NEGLIGIBLE = 0.05, 0.1, 1e-5


def _as_columns(Z: Array, operator: Operator) -> Array:
    """Return Z in the operator's type. For a real one, a complex column becomes two real ones."""
    if Z.dtype.kind == "c" and operator.reals_per_entry == 1:
        Z = np.ascontiguousarray(Z, like=Z).view(np.float64)
    return np.ascontiguousarray(Z, operator.dtype, like=Z)


def _dots(X: Array, Z: Array) -> Any:
    """Return x†z for each pair of columns, on the host."""
    return column_dots(np.ascontiguousarray(X, Z.dtype, like=Z), Z)


@dataclass(eq=False)
class DerivativeSampler(SolvingSampler):
    """A sampler for which a probe x gives (M⁻¹x)†Cx. Without a direction, B is the identity."""

    direction: Direction | None = field(kw_only=True)
    unit: float = field(kw_only=True, default=0.0)  # the scale of the control x†Cx, or 0 without it

    def along(self, operator: Operator, Z: Array) -> Array:
        """Return BZ in double precision."""
        return self.direction.multiply(operator.backend, Z) if self.direction else double(Z)

    def preconditioned(self, operator: Operator, Z: Array) -> Array:
        """Return GZ in double precision."""
        left, unit = self.solver.multipliers(operator)[0], power_of_two(magnitude(Z))
        Y = double(left(_as_columns(Z / unit, operator))) * unit
        return np.ascontiguousarray(Y, like=Y).view(Z.dtype)

    def image(self, operator: Operator, X: Array) -> Array:
        """Return CX in double precision."""
        right = self.solver.multipliers(operator)[1]
        return self.preconditioned(operator, self.along(operator, right(X)))

    def begin(self, operator: Operator, X: Array) -> Solving:
        return BilinearSolves(self, operator, X, self.image(operator, X))


class BilinearSolves(Solving):
    """The forms (M⁻¹x)†z, for the columns x of a block and z of its `image`."""

    def __init__(
        self, sampler: DerivativeSampler, operator: Operator, X: Array, image: Array
    ) -> None:
        self._image, self._lower_bound = image, sampler.solver.lower_bound
        self._lengths, B = self._image_lengths(), sampler.direction
        self._controls = [_dots(X, image).real / sampler.unit] if sampler.unit else []
        self._rounding = rounding(operator) + (rounding(B.on(operator.backend), 1) if B else 0)
        self._real = B is None or B.real
        self._cg = sampler.solver.start(operator, X)

    def _image_lengths(self) -> Any:
        """Return a bound on ‖z‖ for each form. The last axis runs over the columns."""
        return column_lengths(self._image)

    def _values(self, Y: Array) -> Any:
        """Return the forms of the solutions Y. The last axis runs over the columns."""
        return _dots(Y, self._image)

    def advance(self, steps: int) -> Forms:
        T, _, truncation, rounding_bound = self._cg.advance(steps)
        Y = self._cg.solution()
        gain = self._lengths / math.sqrt(self._lower_bound)
        rounding_bound = rounding_bound * gain + self._rounding * column_lengths(Y) * self._lengths
        moments = np.column_stack([T.mass, *self._controls, T.mass * T.alpha[0]])
        value = self._values(Y).T
        return Forms(
            value.real if self._real else value, (truncation * gain).T, rounding_bound.T, moments
        )


class SampledDerivative(SolvedForms):
    """The sampling method for tr(A⁻¹B)."""

    def __init__(
        self,
        run: Run,
        matrix: Matrix,
        direction: Direction | None,
        configuration: Configuration,
        *,
        auto: bool,
    ) -> None:
        refinements = ["deflation", *["colours"] * (matrix.properties.form == "sparse")]
        super().__init__(run, matrix, configuration, refinements if auto else (), auto=auto)
        self.direction = direction

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        return self.sample(run, alternatives, self.remedies())

    def _sampler(self, run: Run, operator: Operator, solver: Solver) -> SolvingSampler:
        assert self.direction is not None
        n, means, unit = operator.n, self.problem.means, 0.0
        means = None if means is None else means[:2]
        diagonal = self.direction.on(operator.backend).diagonal()
        if means is not None and diagonal is not None and isinstance(solver.G, Scaling):
            factors = solver.G.factors
            scaled = beside(diagonal, factors).real * factors**2
            # C's diagonal may be zero, so its size is taken from a product.
            X = operator.probes(run.settings.probes(n).fork(3).stream, 0, 1)
            Z = self.direction.multiply(operator.backend, solver.multipliers(operator)[1](X))
            unit = power_of_two(magnitude(Z * beside(factors, Z)[:, None]))
            means = np.array([n, float(scaled.sum()) / unit, n])
        problem = replace(self.problem, offset=0.0, means=means, diagonal=False)
        probes = run.settings.probes(n)
        return DerivativeSampler(
            probes,
            problem,
            self.cost_model.pilot_probes,
            solver=solver,
            direction=self.direction,
            unit=unit,
        )

    def _has_converged(self, pilot_sample: PilotSample, solving: Any) -> bool:
        return bool(np.all(self._accurate(pilot_sample)))

    def _accurate(self, pilot_sample: PilotSample) -> Any:
        """Return, for each output, whether the pilot's solves are accurate enough for it."""
        (_, sampler, forms, tally, _), settings = pilot_sample, self.cost_model.settings
        error, rounding_bound = sampler.mean_errors(forms, tally.count)
        least = least_size(
            sampler.offset + tally.sum(0) / tally.count, tally.deviation, tally.count
        )
        goal = _SHARE * sampler.tolerance(least, settings)
        if settings.samples:
            noise = tally.deviation / math.sqrt(settings.samples)
            goal = np.maximum(_FIXED_SHARE * noise, _NEGLIGIBLE / _SHARE * goal)
        return error <= np.maximum(goal, rounding_bound)

    def _deflated(self, pilot_sample: PilotSample) -> SolvingSampler | None:
        return deflated(pilot_sample)


def deflated(pilot_sample: PilotSample, output: int = 0) -> SolvingSampler | None:
    """Return a sampler for what a basis of M⁻¹C's range leaves, or None if it gains little.

    The gain is that of this `output`, if a sample has several.
    """
    operator, sampler = pilot_sample.operator, pilot_sample.sampler
    backend = operator.backend
    assert isinstance(sampler, DerivativeSampler)
    n, width = operator.n, sampler.columns(operator)
    count = min(pilot_sample.tally.count, max(MOST_ENTRIES // (2 * n * width), 1))
    store = backend.with_room(n, COPIES * 16 * n * width * count)
    unit = power_of_two(magnitude(sampler.image(operator, sampler.block(operator, 0, 1))))

    def images(first: int, last: int) -> Array:
        Z = sampler.image(operator, sampler.block(operator, first, last)) / unit
        cg = sampler.solver.start(operator, _as_columns(Z, operator))
        cg.advance(sampler.steps)
        return store.to_device(double(cg.solution()))

    Y = np.concatenate(list(in_batches(images, operator, range(count), count)), axis=1)
    # Weaker directions are rounding, which would differ from one backend to the next.
    Q = left_singular_vectors(Y, 10 * operator.eps**0.5).astype(operator.dtype, copy=False)
    if not Q.shape[1]:
        return None
    # Far less noise will be left for the solves' error to hide in.
    accurate = replace(
        sampler, steps=min(more_steps(more_steps(sampler.steps)), sampler.solver.most_steps)
    )

    def forms(first: int, last: int) -> Forms:
        return accurate.solved(operator, copied(operator, backend.to_device(Q[:, first:last])))

    basis_forms = Forms.joined(list(in_batches(forms, operator, range(Q.shape[1]), Q.shape[1])))
    # A probe's variance is about ‖M⁻¹C‖²_F. Q holds all of that if some column added nothing to it.
    spare = Y.shape[1] - Q.shape[1]
    captured = np.ravel(np.hypot.reduce(abs(basis_forms.value)))[output]
    if not spare and captured < LEAST_CAPTURED * np.ravel(pilot_sample.tally.deviation)[output]:
        return None
    value = Tally.of(basis_forms.value).sum(16 * rounding(operator))
    remainder = accurate.variant(
        1,
        problem=sampler.problem.less(value, basis_forms.moments.sum(axis=0)),
        first=16,
        basis=Q,
        fixed_bias_bound=(basis_forms.truncation + basis_forms.rounding).sum(axis=0),
        equal_samples=2 * spare * width * count // (operator.reals_per_entry * Y.shape[1]),
        earlier=count,
    )
    assert isinstance(remainder, SolvingSampler)
    return remainder
