"""tr(B f(A)) from quadratic forms of f(A) alone, by the polarisation identity.

With F = f(A), Q(y) = y†Fy and u = Bx, the mean of (Q(x + u) − Q(x − u)) / 4 over the probes x is
the trace of F times B's Hermitian part. With −iu in the place of u, it is that of the skew part,
over i. Each form has a Gauss rule with an error bound, for any f (Golub and Meurant, 2010).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array, Stream
from .._linalg.bounds import KEY
from .._linalg.lanczos import Reals, power_of_two
from .._operators.base import Operator
from .._sampling.intervals import rounding
from .direction import Direction, column_lengths


@dataclass(frozen=True)
class Polarisation:
    """The columns that Lanczos starts from for each x, and how their forms combine."""

    B: Direction
    # This is about ‖Bx‖ / ‖x‖, and u is divided by it, so that x and u weigh alike. The forms'
    # errors are multiplied by it, and so vanish with B.
    size: float
    product_error: float  # the relative rounding of u
    with_trace: bool  # whether Q(x) is wanted too, as a denominator

    @classmethod
    def of(cls, B: Direction, operator: Operator, *, with_trace: bool) -> Polarisation:
        """Return the polarisation for a B that multiplies this operator's blocks."""
        X = operator.probes(Stream("gaussian", operator.n, KEY), 0, 2)
        size = float(column_lengths(B.multiply(operator.backend, X)).mean()) / operator.n**0.5
        return cls(B, size and power_of_two(size), rounding(B.on(operator.backend), 1), with_trace)

    @property
    def _phases(self) -> list[complex]:
        return [1] if self.B.real else [1, 1j]

    @property
    def starts(self) -> int:
        """Return the number of columns for each x."""
        return 2 * len(self._phases) + self.with_trace

    def block(self, operator: Operator, X: Array) -> Array:
        """Return the columns x ± u, x ∓ iu and x, as far as needed, for each x of X in turn."""
        U = self.B.multiply(operator.backend, X)
        block = operator.backend.zeros((len(X), X.shape[1] * self.starts), X.dtype)
        for j, phase in enumerate(self._phases):
            turned = U * (1 / (phase * (self.size or 1)))
            turned = (turned if X.dtype.kind == "c" else turned.real).astype(X.dtype, copy=False)
            block[:, 2 * j :: self.starts] = X + turned
            block[:, 2 * j + 1 :: self.starts] = X - turned
        if self.with_trace:
            block[:, self.starts - 1 :: self.starts] = X
        return block

    def combined(
        self, value: NDArray[Any], truncation: Reals, rounding: Reals, moments: Reals, eps: float
    ) -> tuple[NDArray[Any], Reals, Reals, Reals]:
        """Return the forms for each x, from those of the block's columns.

        With the trace, the outputs are those for B and then those for I.
        """
        factors = np.kron(self._phases, [self.size / 4, -self.size / 4])

        def outputs(part: NDArray[Any], factors: NDArray[Any]) -> NDArray[Any]:
            part = part.reshape(-1, self.starts, *part.shape[1:])
            total = np.einsum("s,cs...->c...", factors, part[:, : len(factors)])
            return np.hstack([total, part[:, -1]]) if self.with_trace else total

        with np.errstate(over="ignore", invalid="ignore"):
            rounding = rounding + (self.product_error + 16 * eps) * abs(value)  # the forms cancel
            truncation, rounding = (outputs(part, abs(factors)) for part in (truncation, rounding))
            value = outputs(value, factors)
        return value, truncation, rounding, moments[self.starts - 1 :: self.starts]
