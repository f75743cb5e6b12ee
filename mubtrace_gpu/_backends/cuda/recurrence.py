"""A Lanczos step in five launches: the product, two passes over the block, and their sums."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ..interface import Array, Backend, Product
from ..recurrence import Recurrence
from .columns import finish, partial_sums
from .memory import packed
from .products import SparseProduct


class FusedRecurrence(Recurrence):
    def __init__(
        self, backend: Backend, block: Array, scale: float, length: float, least_beta: float
    ) -> None:
        super().__init__(backend, packed(block, block.dtype), scale, length, least_beta)
        self._a, self._b = self.inverse_norm / scale, cupy.empty(block.shape[1], np.float64)
        self._last_product: Array | None = None  # its memory needs no clearing

    def step(self, product: Product) -> None:
        V, P, inverse = self.vector, self._previous, self.inverse_norm
        if isinstance(product, SparseProduct):
            W = self._last_product = product.multiply(V, self._last_product)
        else:
            W = packed(product.multiply(V), V.dtype)
        alpha, beta = (cupy.empty(V.shape[1], np.float64) for _ in range(2))
        length, *others = map(np.float64, (self._length, self._scale, self._least_beta))
        partial = partial_sums("recurrence_step", [V, W, P], (self._a, self._carry))
        finish("finish_alpha", partial, length, inverse, alpha, self._b)
        partial = partial_sums("recurrence_update", [V, P], (self._b,))
        finish("finish_beta", partial, length, *others, inverse, beta, self._a, self._carry)
        self.vector, self._previous = P, V
        self._rows += [alpha, beta]

    def take_rows(self) -> NDArray[Any]:
        self._last_product = None
        return super().take_rows()
