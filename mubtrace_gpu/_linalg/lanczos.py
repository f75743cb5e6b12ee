"""The Lanczos recurrence on many columns side by side, and its quadrature rules.

m steps from x give a Jacobi matrix T, and x†f(A)x ≈ ‖x‖²·f(T)₁₁ is the Gauss rule with m nodes
(Golub and Meurant, 2010). Nothing is reorthogonalised: rounding delays the rule's convergence,
but does not change its limit (Greenbaum, 1989), and so two blocks serve any number of steps.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array, Backend
from .._backends.reports import report_ahead
from .._backends.rounding import INNER_PRODUCT_ERROR, product_error
from .._operators.base import Operator
from .errors import require_finite

Reals: TypeAlias = NDArray[np.float64]
# Up to so many steps, one dense call for all columns beats a tridiagonal one for each.
_BATCHED = 40


@dataclass(frozen=True)
class Jacobi:
    """The tridiagonal Lanczos matrices T of A / scale, one for each column x of a block.

    alpha is the diagonal and beta the off-diagonal, whose last row lies outside T and is the norm
    of the residual. Where a recurrence has ended, beta is 0 and alpha repeats its first row, with
    no weight.
    """

    alpha: Reals  # (steps, columns)
    beta: Reals  # (steps, columns)
    mass: Reals  # ‖x‖²
    scale: float
    eps: float  # the machine epsilon of the blocks
    product_error: float  # the operator's bound on the relative rounding of a product
    perturbation: float = 0.0  # how uncertain A / scale is, beyond that rounding: see matrix.py
    cancelled: float = 0.0  # the size that T had before a shift, whose rounding it keeps

    @classmethod
    def joined(cls, pieces: list[Jacobi]) -> Jacobi:
        """Return one Jacobi with the columns of all the pieces, in order."""
        alpha, beta, mass = map(
            np.hstack, zip(*((T.alpha, T.beta, T.mass) for T in pieces), strict=True)
        )
        return dataclasses.replace(pieces[0], alpha=alpha, beta=beta, mass=mass)

    @property
    def steps(self) -> int:
        return len(self.alpha)

    @property
    def ended(self) -> NDArray[np.bool_]:
        """Return a mask of the columns whose recurrence has ended, so that the rule is exact."""
        return self.beta[-1] == 0

    @property
    def size(self) -> Reals:
        """Return a bound on the norm of each column's T, to which its rounding is relative."""
        return (np.abs(self.alpha) + 2 * self.beta).max(axis=0) + self.cancelled

    @property
    def backward_error(self) -> Reals:
        """Return how far rounding may have moved each column's nodes, in units of `scale`.

        Error bounds use this.
        """
        return (self.product_error + INNER_PRODUCT_ERROR) * self.size + self.perturbation

    @property
    def resolution(self) -> Reals:
        """Return what `backward_error` would be if no row of A were long.

        A node within this of zero is taken to be zero.
        """
        return _least_error(self.eps) * self.size + self.perturbation

    def first(self, steps: int) -> Jacobi:
        """Return the matrices as they were after so many steps."""
        return dataclasses.replace(self, alpha=self.alpha[:steps], beta=self.beta[:steps])

    def columns(self, which: Any) -> Jacobi:
        alpha, beta = self.alpha[:, which], self.beta[:, which]
        return dataclasses.replace(self, alpha=alpha, beta=beta, mass=self.mass[which])

    def without_gaps(self) -> Jacobi:
        """Return a copy in which each zero column, having no T, takes the longest column's."""
        return self.columns(np.where(self.mass > 0, np.arange(len(self.mass)), self.mass.argmax()))

    def moments(self) -> Reals:
        """Return x†(A / scale)^j x for j from 0 to 4, as (columns, 5)."""
        (a, a2), (b, b2) = self.alpha[:2], self.beta[:2]
        u, v, w = a * a + b * b, b * (a + a2), b * b2  # T²e₁
        return (self.mass * [np.ones_like(a), a, u, a * u + b * v, u * u + v * v + w * w]).T

    def pivots(self, points: Any) -> Reals:
        """Return D in T − z = LDLᵀ for each point z, as (steps, columns, points).

        The points are in units of `scale`. All pivots are positive if T's eigenvalues exceed z.
        """
        pivots = self.alpha[..., None] - points
        squares = self.beta[..., None] ** 2
        with np.errstate(all="ignore"):
            for j in range(1, self.steps):
                pivots[j] -= squares[j - 1] / pivots[j - 1]
        return pivots

    def christoffel(self, pivots: Reals) -> Reals:
        """Return Christoffel's function 1 / Σ p_k(z)² from the pivots, as (columns, points).

        It is the largest share of x's mass that can sit at z, or beyond a z that lies outside T's
        spectrum.
        """
        with np.errstate(all="ignore"):
            squares = np.cumprod((pivots / self.beta[..., None]) ** 2, axis=0)
            return np.nan_to_num(1 / (1 + squares.sum(axis=0)))

    def eigen(self) -> tuple[Reals, Reals]:
        """Return each T's eigenvalues, in A's own units, and its eigenvectors.

        Their shapes are (columns, m) and (columns, m, m).
        """
        m, columns = self.alpha.shape
        if m > _BATCHED:
            from scipy.linalg import eigh_tridiagonal

            pairs = [
                eigh_tridiagonal(a, b[:-1], check_finite=False)
                for a, b in zip(self.alpha.T, self.beta.T, strict=True)
            ]
            values, vectors = map(np.stack, zip(*pairs, strict=True))
        else:
            T, i = np.zeros((columns, m, m)), np.arange(m)
            T[:, i, i], T[:, i[1:], i[:-1]] = self.alpha.T, self.beta[:-1].T
            values, vectors = np.linalg.eigh(T)
        # The padding after an early end has no weight, and f need not be defined on it.
        heaviest = np.take_along_axis(values, np.abs(vectors[:, 0]).argmax(axis=1)[:, None], 1)
        values = np.where((vectors[:, 0] == 0) & self.ended[:, None], heaviest, values)
        # Rounding must not make a semidefinite matrix indefinite.
        lowest = -(4 + m / 8) * self.backward_error[:, None]
        values[(values <= self.resolution[:, None]) & (values >= lowest)] = 0
        return values * self.scale, vectors

    def gauss(self) -> tuple[Reals, Reals]:
        """Return the Gauss rule's nodes, and its weights that sum to 1, each as (columns, m)."""
        nodes, vectors = self.eigen()
        return nodes, vectors[:, 0] ** 2

    def radau(self, end: float) -> tuple[Reals, Reals]:
        """Return the Gauss–Radau rule, whose extra node is at `end`, outside the spectrum."""
        z = (
            end / self.scale
            + np.where(end / self.scale < self.alpha[0], -2, 2) * self.backward_error
        )
        with np.errstate(all="ignore"):
            last = z + self.beta[-1] ** 2 / self.pivots(z[:, None])[-1, :, 0]
        last = np.where(self.ended | ~np.isfinite(last), self.alpha[0], last)
        alpha, beta = np.vstack([self.alpha, last]), np.vstack([self.beta, 0 * last])
        return dataclasses.replace(self, alpha=alpha, beta=beta).gauss()


def _least_error(eps: float) -> float:
    """Return the relative rounding of a step with a matrix whose rows are short."""
    return product_error(0, eps) + INNER_PRODUCT_ERROR


class Lanczos:
    """The Lanczos recurrence on A / scale from each column of a block, which it overwrites.

    `scale` is about the size of A's largest entries, which keeps squares from overflowing. Vectors
    are about √n long, so that their entries stay near 1, where half precision does best.
    `perturbation` is how uncertain A is, in its own units: see matrix.py.
    """

    def __init__(
        self, operator: Operator, block: Array, scale: float, perturbation: float = 0.0
    ) -> None:
        self._operator, self._scale, self._perturbation = operator, scale, perturbation
        # What is left of an invariant subspace is rounding.
        least_beta = _least_error(operator.eps)
        self.length = power_of_two(len(block) ** 0.5)
        self.recurrence = operator.backend.recurrence(block, scale, self.length, least_beta)
        self.steps, self._rows = 0, np.empty((0, block.shape[1]))

    def step(self) -> None:
        self._operator.step(self.recurrence)
        self.steps += 1

    @property
    def latest(self) -> tuple[Array, Array]:
        """Return α and β of the step just taken, without waiting for the device."""
        alpha, beta = self.recurrence._rows[-2:]
        return alpha, beta

    def foresee(self, steps: int) -> None:
        """Tell the call's progress that the recurrence will go on to so many steps."""
        if steps > self.steps:
            width = self.recurrence.vector.shape[1] * self._operator.reals_per_entry
            cause = f"Lanczos needs {steps} steps or more"
            report_ahead((steps - self.steps) * width * self._operator.passes, width, cause)

    def advance(self, steps: int) -> Jacobi:
        """Continue to `steps` steps in all, and return the matrices T. This waits for a device."""
        operator = self._operator
        self.foresee(steps)
        with np.errstate(over="ignore", invalid="ignore"):
            while self.steps < steps:
                self.step()
        if len(self._rows) <= 2 * self.steps:
            self._rows = np.vstack([self._rows, require_finite(self.recurrence.take_rows())])
        mass, alpha, beta = self._rows[0], self._rows[1::2].copy(), self._rows[2::2]
        alpha[1:] = np.where(beta[:-1] == 0, alpha[0], alpha[1:])
        errors = operator.eps, operator.product_error, self._perturbation / self._scale
        return Jacobi(alpha, beta, mass, self._scale, *errors)


def combine(backend: Backend, lanczos: Lanczos, coefficients: NDArray[Any]) -> Array:
    """Return Σ coefficients[j]·q_j for each column, times `lanczos.length`.

    The recurrence must be at its start, and is run to make the Lanczos vectors q_j.
    """
    state = lanczos.recurrence
    parts = [coefficients.real, coefficients.imag][: 1 + np.iscomplexobj(coefficients)]
    totals = [backend.zeros(state.vector.shape, state.vector.dtype) for _ in parts]
    for j, rows in enumerate(backend.to_device(np.ascontiguousarray(np.stack(parts, axis=1)))):
        if j:
            lanczos.step()
        for row, total in zip(rows, totals, strict=True):
            backend.update(state.vector, total, row * state.inverse_norm)
    return totals[0] + 1j * totals[1] if totals[1:] else totals[0]


def more_steps(steps: int) -> int:
    """Return the step count of the next checkpoint. Checks cost time, and so does overshooting."""
    return steps + max(2, steps // (4 if steps < 64 else 2))


def steps_to_go(earlier: tuple[int, float], now: tuple[int, float]) -> float:
    """Return the further steps that an error needs, if it keeps falling at its latest rate.

    Each pair is a step count and the error over its goal. The result is at least the way to the
    next checkpoint, and at most three times the steps so far.
    """
    (before, was), (steps, excess) = earlier, now
    falling = 1 < excess < was < math.inf
    ahead = (steps - before) * math.log(excess) / math.log(was / excess) if falling else math.inf
    return min(max(ahead if excess > 1 else 0, more_steps(steps) - steps), 3 * steps)


def power_of_two(size: float) -> float:
    """Return a power of two within a factor of 2 of `size`, or 1 for 0, to divide by exactly."""
    return math.ldexp(0.5, math.frexp(size)[1]) if size else 1.0
