"""The two kinds of work on forms: squares from probes, and a solve for a single contrast.

With K = GAG†, the vector x = G†K^(−1/2)z has covariance A⁻¹ if the probe z has covariance I. The
root is a Chebyshev series with a small relative error, which is then that of every form. Conjugate
gradients would bound only the error of all forms together, which asks √n times as much.

Then (bᵀx)² is a sample of every form bᵀA⁻¹b at once, as in the method of Spielman and Srivastava.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backends.interface import Array, Stream
from ..._linalg.chebyshev import InverseRoot, apply_series
from ..._linalg.forms import Contrasts
from ..._linalg.grounded import DeflatedOperator, Ground, Grounded
from ..._linalg.lanczos import Lanczos
from ..._linalg.preconditioners import PreconditionerKind, Scaling
from ..._linalg.quadrature.resolvents import Inverse
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from ..._probes import Probes
from ..._sampling.tally import Tally
from ..spectral.configurations import solver_for
from ..spectral.sampler import Forms

_TWIST = 1  # the label of the stream that gives fixed random signs


class Preconditioning(NamedTuple):
    """The matrix K, as the solver makes it of the operator that is passed with it.

    If the solver is `applied` and there is a ground, that operator is L scaled to a unit diagonal,
    whose null vectors no contrast sees. Otherwise it is M.
    """

    solver: Solver
    ground: Ground | None

    @classmethod
    def of(
        cls, grounded: Grounded, kind: PreconditionerKind | None
    ) -> tuple[Operator, Preconditioning]:
        """Return the operator, and its preconditioning of this kind or else by the diagonal."""
        matrix, ground = grounded.matrix, grounded.ground
        ground = ground and ground.mapped(matrix.operator.backend.to_device)
        if kind or not ground:
            operator, solver = solver_for(matrix, kind)
            return operator, cls(solver, ground)
        solver = Solver(Scaling(ground.degrees**-0.5), True, 1.0, matrix.scaled_perturbation, 0.0)
        return grounded.normalised(), cls(solver, ground)

    def definite(self, operator: Operator) -> Operator:
        """Return K without null vectors, which Lanczos would find by rounding."""
        if self.ground and self.solver.applied:
            return DeflatedOperator(operator, self.ground.components, self.ground.degrees**0.5, 1.0)
        return self.solver.preconditioned(operator)

    def jacobi_steps(self, operator: Operator, U: Array, X: Array) -> Array:
        """Return D⁻¹LX, given X = G†U."""
        assert self.ground is not None
        if self.solver.applied:
            return self.solver.multipliers(operator)[1](operator.multiply(U))
        _, degrees, roots, ties = self.ground.mapped(operator.backend.to_device)
        Y = operator.multiply(X)
        Y[roots] -= ties[:, None] * X[roots]
        Y /= degrees[:, None]
        return Y


@dataclass(frozen=True)
class Squares:
    """The sums of the squares that some probes have given."""

    probes: int
    sums: Array  # of each contrast's samples
    means: Tally | None  # of each probe's mean sample over the contrasts, if that is wanted

    def __add__(self, other: Squares) -> Squares:
        means = self.means and other.means and self.means + other.means
        return Squares(self.probes + other.probes, self.sums + other.sums, means)

    def mapped(self, move: Callable[[Array], Array]) -> Squares:
        """Return the same with `move` applied to the contrasts' sums."""
        return Squares(self.probes, move(self.sums), self.means)


@dataclass(frozen=True)
class SquaresTask:
    """The Task that samples the part of each form which is not known."""

    probes: Probes
    contrasts: Contrasts
    preconditioning: Preconditioning
    root: InverseRoot
    with_trials: bool  # if not, g = 0 and the whole form is sampled
    with_means: bool

    def blocks(self, operator: Operator) -> float:
        return 6

    def columns(self, operator: Operator) -> int:
        return operator.probe_columns(self.probes.stream)

    def __call__(self, operator: Operator, start: int, stop: int) -> Squares:
        backend, solver, count = operator.backend, self.preconditioning.solver, stop - start
        U = operator.probes(self.probes.stream, start, count)
        if self.probes.stream.kind == "complete":  # or a smooth mode may be one of its vectors
            key = self.probes.fork(_TWIST).stream.key
            U *= backend.probes(Stream("rademacher", operator.n, key), 0, 1, operator.precision)
        K = solver.preconditioned(operator)
        U = apply_series(K, U, self.root.interval, self.root.coefficients)
        X = solver.multipliers(operator)[1](U)
        steps = self.preconditioning.jacobi_steps(operator, U, X) if self.with_trials else None
        sums = self.contrasts.mapped(backend.to_device).squares(backend, X, steps)
        sums *= self.probes.weight
        if not self.with_means:
            return Squares(count, sums, None)
        lengths = backend.to_host(backend.column_dots(X, X)).real
        return Squares(count, sums, Tally.of(self.probes.fold(lengths, count) / len(sums)))


@dataclass(frozen=True)
class SolvesTask:
    """The Task that gives some contrasts' forms by Gauss quadrature, with bounds on the error."""

    contrasts: Contrasts
    which: Array  # their numbers
    preconditioning: Preconditioning
    lower_bound: float  # on K's eigenvalues
    steps: int

    def blocks(self, operator: Operator) -> float:
        return 6

    def columns(self, operator: Operator) -> int:
        return operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> Array:
        """Return the forms and their error bounds, as two rows on the host."""
        backend, solver = operator.backend, self.preconditioning.solver
        which = backend.to_device(self.which[start:stop])
        contrasts = self.contrasts.mapped(backend.to_device)
        B = contrasts.block(backend, operator.n, which, operator.dtype)
        K, B = self.preconditioning.definite(operator), solver.multipliers(operator)[0](B)
        T = Lanczos(K, B, solver.scale, solver.perturbation).advance(self.steps)
        forms = Forms.of(T, Inverse().above(self.lower_bound))
        return np.stack([forms.value, forms.truncation + forms.rounding])
