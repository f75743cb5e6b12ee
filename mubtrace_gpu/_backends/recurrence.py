"""The Lanczos recurrence on each column of a block: its two vectors and its scalars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .interface import Array, Backend, Product


class Recurrence:
    """This runs β·q₊ = (A / scale − α)·q − β₋·q₋, starting from a block that it overwrites.

    Vectors are left unnormalised: q is `vector` · `inverse_norm` / `length`, and the norms are
    folded into the next step's factors. A column whose β falls to `least_beta` stays zero.
    """

    def __init__(
        self, backend: Backend, block: Array, scale: float, length: float, least_beta: float
    ) -> None:
        self._backend, self._scale = backend, scale
        self._length, self._least_beta = length, least_beta
        self.vector, self._previous = block, backend.zeros(block.shape, block.dtype)
        mass = backend.column_dots(block, block).real
        self.inverse_norm = (mass > 0) * length / (np.sqrt(mass) + 1e-300)
        self._carry = np.zeros_like(mass)
        self._rows = [mass]

    def step(self, product: Product) -> None:
        V, P, inverse = self.vector, self._previous, self.inverse_norm
        alpha = product.step(V, P, inverse / self._scale, self._carry) * inverse
        alpha /= self._length**2
        beta = self._backend.update(V, P, -alpha * inverse) ** 0.5 / self._length
        alive = beta > self._least_beta
        beta = beta * alive
        self.vector, self._previous = P, V
        self.inverse_norm, self._carry = alive / (beta + 1e-300), -beta * inverse
        self._rows += [alpha, beta]

    def take_rows(self) -> NDArray[Any]:
        """Return the new rows on the host: first the block's ‖x‖², then each step's α and β."""
        rows, self._rows = self._rows, []
        return self._backend.to_host(np.stack(rows))
