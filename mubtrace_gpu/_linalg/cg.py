"""Conjugate gradients on many columns, by way of Lanczos, with bounds on the error.

T = LDLᵀ grows with the recurrence, which gives conjugate gradients (Paige and Saunders, 1975). The
Gauss–Radau rule at a lower bound on the spectrum bounds the energy norm √(e†Ae) of the error e
(Golub and Meurant, 2010).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backends.interface import Array
from .._operators.base import Operator
from .lanczos import Jacobi, Lanczos, Reals
from .quadrature.resolvents import radau_node, singular_within_rounding


class Energies(NamedTuple):
    """The energy norm √(y†My) of each column y of a solution, and bounds on that of its error."""

    jacobi: Jacobi
    size: Reals  # the norm of the solution
    truncation: Reals  # the part of the error that falls with more steps
    rounding: Reals  # the part that does not


class ConjugateGradients:
    """Conjugate gradients for My = x on each column x, which can be continued at any time.

    With T = LDLᵀ, the solution QT⁻¹e₁ is the sum of (z_j / d_j)·w_j, where Lz = e₁ and WLᵀ = Q. The
    block is overwritten, and `lower_bound` must lie below M's eigenvalues.
    """

    def __init__(
        self, M: Operator, block: Array, scale: float, perturbation: float, lower_bound: float
    ) -> None:
        self._backend, self._lower_bound = M.backend, lower_bound
        self._direction = M.backend.zeros(block.shape, block.dtype)
        self._iterate = M.backend.zeros(block.shape, block.dtype)
        self._lanczos = Lanczos(M, block, scale, perturbation)
        self._multiplier, self._beta, self._squares = np.zeros((3, block.shape[1]), like=block)
        self._residual = self._multiplier + 1

    def _step(self) -> None:
        state = self._lanczos.recurrence
        V, inverse_norm = state.vector, state.inverse_norm.copy()  # the step leaves V as it is
        self._lanczos.step()
        alpha, beta = self._lanczos.latest
        pivot = alpha - self._beta * self._multiplier
        pivot += pivot == 0  # in a column that has ended
        factors = inverse_norm, -self._multiplier, self._residual / pivot
        self._squares = self._backend.descend(V, self._direction, self._iterate, *factors)
        self._multiplier, self._beta = beta / pivot, beta
        self._residual = -self._multiplier * self._residual

    def _continued(self, steps: int) -> Jacobi:
        self._lanczos.foresee(steps)
        with np.errstate(over="ignore", invalid="ignore"):
            while self._lanczos.steps < steps:
                self._step()
        T = self._lanczos.advance(steps)
        self._factors = np.sqrt(T.mass) / (T.scale * self._lanczos.length)
        return T

    def residuals(self, steps: int) -> Reals:
        """Continue to `steps` steps in all, and return each residual's length over the first's.

        That needs no lower bound. It is the recurrence's residual, which rounding does not stop.
        """
        T = self._continued(steps)
        if T.mass.any() and not (T.without_gaps().pivots(np.zeros(1)) > 0).all():
            raise singular_within_rounding(T)
        return abs(self._backend.to_host(self._residual))

    def advance(self, steps: int) -> Energies:
        """Continue to `steps` steps in all, and return the norms of the solution and its error."""
        T = self._continued(steps)
        if not T.mass.any():
            return Energies(T, T.mass, T.mass, T.mass)
        filled = T.without_gaps()
        lower_bound = radau_node(filled, self._lower_bound)
        pivots = filled.pivots(lower_bound[:, None] * [0, 1])
        if not (pivots > 0).all():
            raise singular_within_rounding(T)
        residuals = np.cumprod((filled.beta / pivots[..., 0]) ** 2, axis=0)
        size = 1 / pivots[0, :, 0] + (residuals[:-1] / pivots[1:, :, 0]).sum(axis=0)
        corrections = filled.beta[-1][:, None] ** 2 / pivots[-1]
        truncation = residuals[-1] / (
            lower_bound + np.maximum(corrections[:, 1] - corrections[:, 0], 0)
        )
        # The solution is that of a matrix within the backward error of this one.
        squares = self._backend.to_host(self._squares) / self._lanczos.length**2
        rounding = filled.backward_error**2 * squares / lower_bound
        unit = np.sqrt(T.mass) / math.sqrt(T.scale)
        return Energies(T, *(unit * np.sqrt(part) for part in (size, truncation, rounding)))

    def solution(self) -> Array:
        """Return the solution as of the last checkpoint, in a new block."""
        block = self._backend.zeros(self._iterate.shape, self._iterate.dtype)
        self._backend.update(self._iterate, block, self._backend.to_device(self._factors))
        return block
