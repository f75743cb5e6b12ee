"""Conjugate gradients on many columns, by way of Lanczos, with bounds on the error.

T = LDLᵀ grows with the recurrence, which gives conjugate gradients (Paige and Saunders, 1975). The
Gauss–Radau rule at a floor under the spectrum bounds the energy √(e†Ae) of the error e (Golub and
Meurant, 2010).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backends.interface import Array
from .._operators.base import Operator
from .lanczos import Jacobi, Lanczos, Reals
from .quadrature.resolvents import singular_within_rounding


class Energies(NamedTuple):
    """√(y†My) for each column y of a solution, and for the two parts of its error."""

    jacobi: Jacobi
    size: Reals
    truncation: Reals
    rounding: Reals


class ConjugateGradients:
    """Conjugate gradients on each column, which can be taken deeper at any time.

    With T = LDLᵀ, the solution QT⁻¹e₁ is the sum of (z_j / d_j)·w_j, where Lz = e₁ and WLᵀ = Q.
    """

    def __init__(
        self, M: Operator, block: Array, scale: float, noise: float, lower_bound: float
    ) -> None:
        self._backend, self._lower_bound = M.backend, lower_bound
        self._direction, self._sum = (M.backend.zeros(block.shape, block.dtype) for _ in range(2))
        self._lanczos = Lanczos(M, block, scale, noise)
        self._lower, self._beta, self._squares = M.backend.xp.zeros((3, block.shape[1]))
        self._residual = self._lower + 1

    def _step(self) -> None:
        backend, state = self._backend, self._lanczos.recurrence
        self._direction *= -self._lower
        backend.update(state.vector, self._direction, state.inverse_norm)
        self._lanczos.step()
        alpha, beta = self._lanczos.latest
        pivot = alpha - self._beta * self._lower
        pivot += pivot == 0  # in a column that has ended
        self._squares = backend.update(self._direction, self._sum, self._residual / pivot)
        self._lower, self._beta = beta / pivot, beta
        self._residual = -self._lower * self._residual

    def advance(self, steps: int) -> Energies:
        with np.errstate(over="ignore", invalid="ignore"):
            while self._lanczos.steps < steps:
                self._step()
        T = self._lanczos.advance(steps)
        self._factors = np.sqrt(T.mass) / (T.scale * self._lanczos.length)
        if not T.mass.any():
            return Energies(T, T.mass, T.mass, T.mass)
        whole, given = T.without_gaps(), max(self._lower_bound / T.scale, 1e-280)
        lower_bound = np.maximum(0.9 * given - whole.backward_error, 1e-3 * given)
        pivots = whole.pivots(lower_bound[:, None] * [0, 1])
        if not (pivots > 0).all():
            raise singular_within_rounding(T)
        residuals = np.cumprod((whole.beta / pivots[..., 0]) ** 2, axis=0)
        size = 1 / pivots[0, :, 0] + (residuals[:-1] / pivots[1:, :, 0]).sum(axis=0)
        pulls = whole.beta[-1][:, None] ** 2 / pivots[-1]
        rest = residuals[-1] / (lower_bound + np.maximum(pulls[:, 1] - pulls[:, 0], 0))
        # The solution is that of a matrix within `blur` of this one.
        squares = self._backend.to_host(self._squares) / self._lanczos.length**2
        moved = whole.backward_error**2 * squares / lower_bound
        unit = np.sqrt(T.mass) / math.sqrt(T.scale)
        return Energies(T, *(unit * np.sqrt(part) for part in (size, rest, moved)))

    def solution(self) -> Array:
        """A new block, as of the last `advance`."""
        block = self._backend.zeros(self._sum.shape, self._sum.dtype)
        self._backend.update(self._sum, block, self._backend.to_device(self._factors))
        return block
