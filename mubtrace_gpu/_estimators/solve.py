"""A⁻¹B by a Cholesky factor, or by preconditioned conjugate gradients.

Neither is trusted for its accuracy. Each candidate's residual is computed with the caller's own
matrix, and is solved for again for as long as that halves it (iterative refinement).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends.interface import Array, DType
from .._backends.reductions import every, reduced
from .._backends.rounding import EPS
from .._estimate import Estimate
from .._linalg.batches import in_batches
from .._linalg.bounds import FEWEST_STEPS
from .._linalg.factor.base import Bounded
from .._linalg.factor.cholesky import Factorisation, Work
from .._linalg.factor.laplacian import pseudo_solution
from .._linalg.funm import copied
from .._linalg.grounded import Components
from .._linalg.lanczos import Reals, more_steps, power_of_two
from .._linalg.matrix import Matrix
from .._linalg.quadrature.resolvents import Inverse
from .._linalg.tall import beside, side_by_side
from .._operators.base import Operator
from .._plan.method import Alternatives, Exploration, Method, Quote
from .._plurals import counted
from .._sampling.run import Run
from .direct.base import FactorMethod
from .direction import column_lengths
from .spectral.advice import advised, remedies_if_definite
from .spectral.configurations import solver_for
from .spectral.forecasts import Configuration, SamplingCosts

_FACTOR_ENTRIES = 2**24  # in a block that a factor solves for at once
_FURTHEST = 4  # no forecast goes further ahead than so many times the steps so far


@dataclass
class System:
    """The system AX = B, with A as the caller gave it. The method that is taken leaves X here."""

    A: Operator
    diagonal: Array | None  # A's, if it is stored
    B: Array  # in double precision, on the host or on A's backend, and complex only if A is
    dtype: DType  # of X, which is in single precision if the caller's library has no other
    components: Components | None = None  # if A is singular, and constants on these are null
    X: Array = None  # where B is

    def conclude(self, run: Run, parts: list[Solved], name: str, cause: str = "") -> Estimate:
        """Keep these parts as X, and return the largest relative residual as an Estimate.

        `cause` says why that may be too large, if it is not rounding.
        """
        self.X, rtol = side_by_side([part.X for part in parts]), run.settings.rtol
        worst, limits = max(parts, key=lambda part: part.residual), np.finfo(self.dtype)
        if worst.size < limits.tiny / limits.eps:
            cause = f"the solution underflows {self.dtype}; multiply b by some number"
        single = ", or compute its products in double precision" * (self.A.eps > EPS)
        single += ", or give b in a library that has double precision" * bool(limits.eps > EPS)
        cause = cause or f"rounding allows no less for this matrix; loosen rtol{single}"
        residual = worst.residual
        failure = f"the residual is {residual:.3g} of b's length, above rtol={rtol:.3g}: {cause}"
        return run.conclude(residual, 0, (residual,) * 2, name, failure * (residual > rtol))


class Solved(NamedTuple):
    """The final solution for some columns of B."""

    X: Array  # where B is
    residual: float  # the largest of a column, relative to that column of B
    size: float  # the largest entry in that column of X


class Refinement:
    """The best solution so far for some columns of B, each divided by a power of two near its size.

    `lengths` are those of the residuals R, with an allowance for their own rounding. Without that,
    a small ill-conditioned system could be refined until its computed residual was zero by chance.
    """

    def __init__(self, system: System, first: int, last: int, rtol: float) -> None:
        A, self._system = system.A, system
        B = A.backend.to_device(system.B[:, first:last])
        sizes = A.backend.to_host(reduced(abs(B), "max", 0)).clip(min=np.finfo(float).tiny)
        self.units = beside(np.array([power_of_two(size) for size in sizes]), B)
        self.X, self.R = A.backend.zeros(B.shape, A.dtype), copied(A, B / self.units)
        self._B, self._is_first = self.R, True
        if system.components:
            system.components.centre_closely(self._B)
        self.lengths = self._given = column_lengths(self._B)
        self.allowed = rtol * self._given

    @property
    def unmet(self) -> Array:
        """Return a mask of the columns whose residual is still too long."""
        return self.lengths > self.allowed

    def _as_returned(self, X: Array) -> Array:
        """Return X in the caller's units and type, or raise if it is too large for those."""
        with np.errstate(over="ignore", invalid="ignore"):
            X = (X * self.units).astype(self._system.dtype, copy=False)
        if not every(np.isfinite(X)):
            raise ValueError(f"the solution overflows {X.dtype}; divide b by some number")
        return X

    def offer(self, X: Array) -> Reals:
        """Take those columns of X that are better, and return the lengths of all its residuals.

        The first X is taken whole. If A's rows differ widely in size, it may be right in every
        entry, and yet have a longer residual than zero has.
        """
        A, diagonal = self._system.A, self._system.diagonal
        if components := self._system.components:
            X = components.centre(X.copy())
        X = copied(A, self._as_returned(X) / self.units)
        R = self._B - A.multiply(X)
        terms = self._B if diagonal is None else X * beside(diagonal, X)[:, None]
        lengths = column_lengths(R) + A.eps / 2 * column_lengths(terms)
        if not (better := (lengths < self.lengths) | self._is_first).all():
            mask = beside(better, X)
            X, R = np.where(mask, X, self.X), np.where(mask, R, self.R)
        self.X, self.R, self.lengths = X, R, np.where(better, lengths, self.lengths)
        self._is_first = False
        return lengths

    def rounds(self) -> Iterator[None]:
        """Yield for each round of refinement, while the last halved a residual that is too long."""
        before = np.full_like(self.lengths, math.inf)
        while (self.unmet & (self.lengths <= before / 2)).any():
            before = self.lengths
            yield

    def solved(self) -> Solved:
        """Return the solution as it now is."""
        X, residuals = self._as_returned(self.X), self.lengths / (self._given + (self._given == 0))
        worst = int(residuals.argmax())
        size = float(abs(X[:, worst]).max())
        return Solved(beside(X, self._system.B), float(residuals[worst]), size)


class DirectSolve(FactorMethod):
    """The method that substitutes with a Cholesky factor."""

    def __init__(self, factorisation: Factorisation, system: System) -> None:
        super().__init__(factorisation)
        self._system = system

    def cost(self, work: Work) -> float:
        system = self._system
        return work.factorise + system.B.shape[1] * system.A.reals_per_entry * work.solve

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        cholesky, _ = self.accurately(
            run, alternatives, lambda made: Bounded(1, made.inverse_error, 1), sharp=False
        )
        system = self._system
        run.progress.stage("solving")
        run.progress.expect(system.B.shape[1], "columns", each=0)

        def solved(first: int, last: int) -> Solved:
            solution = Refinement(system, first, last, run.settings.rtol)
            if system.components and cholesky.matrix.row_sums is not None and solution.unmet.any():
                # Refinement by residuals from the rounded diagonal could only spoil this.
                there = cholesky.backend.to_device
                B = there(system.B[:, first:last]) / there(solution.units)
                X = pseudo_solution(cholesky, system.components.mapped(there), B)
                solution.offer(beside(X, solution.X))
                return solution.solved()
            for _ in solution.rounds():
                R = cholesky.backend.to_device(solution.R).astype(cholesky.factor.dtype, copy=False)
                solution.offer(solution.X + beside(cholesky.factor.solve(R), solution.X))
            return solution.solved()

        n, columns = system.B.shape
        parts = []
        for part in in_batches(solved, system.A, range(columns), _FACTOR_ENTRIES // n):
            parts.append(part)
            run.progress.advance(part.X.shape[1])
        return system.conclude(run, parts, "factorisation")


class IterativeSolve(Method):
    """The method of conjugate gradients. Its pilot is the whole solve for a first batch of columns.

    A prepared matrix remembers what this method has cost it, so that many solves come to a factor.
    """

    def __init__(
        self, run: Run, matrix: Matrix, system: System, configuration: Configuration
    ) -> None:
        kind, A = configuration.preconditioner, system.A
        self.names = ("conjugate gradients", kind.name) if kind else ("conjugate gradients",)
        self._matrix, self._system, self._kind = matrix, system, kind
        facts = matrix.properties, run.costs, run.settings, 1, Inverse()
        costs = SamplingCosts(*facts, configuration._replace(single=False), 0)
        self._batch = min(system.B.shape[1], max(A.batch_columns(12) // A.reals_per_entry, 1))
        self._step = costs.step(self._batch * A.reals_per_entry)
        self._later = system.B.shape[1] / self._batch - 1  # batches
        at_hand = kind and matrix.memos.factors.peek(kind)
        self._setup = 0.0 if at_hand else costs.setting_up()
        self._speculative = configuration.speculative and not at_hand
        self._earlier = matrix.memos.factors.peek(self.names, 0.0)
        self._pilot: Iterator[float] | None = None
        self._steps, self._ahead, self._ran_out = 0, float(FEWEST_STEPS), False

    def quote(self) -> Quote:
        ahead = self._step * (self._ahead + self._later * (self._steps + self._ahead))
        if self._pilot is None and self._speculative:
            return Quote(exploration=Exploration(self._setup + FEWEST_STEPS * self._step, ahead))
        if self._pilot is None:
            return Quote(self._setup + ahead, firm=False, spent=self._earlier)
        spent = self._earlier + self._setup + self._steps * self._step
        fails = self._ran_out and not self._ahead
        return Quote(math.inf if fails else ahead, firm=not self._ahead, fails=fails, spent=spent)

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage(self.name)
        if self._pilot is None:
            self._operator, self._solver = solver_for(self._matrix, self._kind)
            self._first = Refinement(self._system, 0, self._batch, run.settings.rtol)
            self._pilot = self._iterate(self._first)
        self._expect(run, self._ahead + self._later * (self._steps + self._ahead))
        self._ahead = next(self._pilot, 0)

    def _expect(self, run: Run, steps: float) -> None:
        """Tell the run's forecast of so many steps of a batch. A pilot may yet need half."""
        width = self._batch * self._system.A.reals_per_entry
        cause = f"conjugate gradients have taken {counted(self._steps, 'step')}"
        sure = width * steps / (2 if self._ahead else 1)
        run.progress.expect(
            width * steps,
            "products",
            width=width,
            cause=cause,
            at_least=bool(self._ahead),
            sure=sure,
        )

    def release(self) -> None:
        self._pilot = None
        for name in "_operator", "_solver", "_first":
            vars(self).pop(name, None)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        system, memo = self._system, self._matrix.memos.factors

        def solved(first: int, last: int) -> Solved:
            solution = Refinement(system, first, last, run.settings.rtol)
            for _ in self._iterate(solution):
                pass
            if self._ran_out and alternatives.beat(Quote(fails=True)):
                alternatives.take_over(run)  # the pilot's columns were easier than these
            return solution.solved()

        self._expect(run, self._later * self._steps)
        others = range(self._batch, system.B.shape[1])
        parts = [self._first.solved(), *in_batches(solved, system.A, others, self._batch)]
        memo.put(self.names, self._earlier + self._steps * self._step)
        remedies = remedies_if_definite(self._matrix.properties, run.settings, auto=True)
        cause = "conjugate gradients have stalled, as they do if the matrix is singular or nearly"
        cause = advised(f"{cause} so", [*remedies, "loosen rtol"]) if self._ran_out else ""
        return system.conclude(run, parts, self.name, cause)

    def _iterate(self, solution: Refinement) -> Iterator[float]:
        """Improve the solution, and yield a forecast of the steps ahead at each checkpoint.

        The iteration sees the residual of the preconditioned system. Where that is as small as it
        should be, the true one is computed, and shows how much further to go.
        """
        operator, solver = self._operator, self._solver
        left, right = solver.multipliers(operator)
        for _ in solution.rounds():
            start, unmet, steps = solution.X, solution.unmet, 0
            cg = solver.start(operator, left(copied(operator, solution.R)))
            goals = np.where(unmet, solution.allowed / (solution.lengths + 1e-300), math.inf)
            goals, before, ahead = np.maximum(goals, EPS), np.full_like(goals, math.inf), math.inf
            while steps < solver.most_steps:
                more = min(more_steps(max(steps, 2)) - steps, max(ahead, steps / 16, 2))
                self._steps, steps = self._steps + int(more), steps + int(more)
                shares = cg.residuals(steps)
                if (shares <= goals).all() or steps >= solver.most_steps:
                    lengths = solution.offer(start + right(cg.solution()))
                    if not (falling := solution.unmet & (lengths <= before / 2)).any():
                        break
                    excess = np.clip(lengths / (solution.allowed + 1e-300), 1, 1 / EPS**0.25)
                    goals, before = np.where(falling, shares / (4 * excess), math.inf), lengths
                yield (ahead := _steps_ahead(steps, shares, goals))
        self._ran_out |= bool(solution.unmet.any()) and steps >= solver.most_steps


def looser_solve(rtol: float) -> str:
    """Return the remedy for a long solve, which is half the digits, or "" if they are few."""
    looser = float(f"{max(rtol, EPS) ** 0.5:.0e}")
    return (rtol < 1e-2) * (
        f"rtol={looser:g} lets conjugate gradients stop sooner, and leaves a residual of that "
        "share of b: the solution's error may be the condition number times as much"
    )


def _steps_ahead(steps: int, shares: Reals, goals: Reals) -> float:
    """Return the steps until these relative residuals meet their goals, at their rate so far."""
    behind = shares > goals
    rates = np.log(shares[behind].clip(max=0.99))
    needed = np.log(goals[behind].clip(min=1e-300)) / rates
    return max(steps * min(needed.max(initial=0) - 1, _FURTHEST), 1)
