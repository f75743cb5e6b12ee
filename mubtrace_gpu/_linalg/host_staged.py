"""An operator for a nearly full GPU. The matrix stays there, and vectors stay on the host."""

from __future__ import annotations

import numpy as np

from .._backends.entries import Entries
from .._backends.interface import Array, Backend, Product
from .._operators.base import DirectDiagonal, Operator
from .batches import in_batches
from .wrapper import Wrapper


def with_room_for(operator: Operator, vectors: int) -> Operator:
    """Return the operator, staged through the host unless so many vectors fit on its backend."""
    backend, size = (
        operator.allocated().backend,
        8 * vectors * operator.reals_per_entry * operator.n,
    )
    return operator if backend.with_room(operator.n, size) is backend else HostStaged(operator)


class HostStaged(Wrapper):
    """An operator on a device, wrapped so that it takes and returns blocks on the host."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator, operator.backend.host)
        self.passes, self.matrix = operator.passes, getattr(operator, "matrix", None)

    def _prepare(self) -> Product:
        return _HostStagedProduct(self.backend, self._operator)

    @property
    def home(self) -> Backend:
        return self._operator.backend

    @property
    def eps(self) -> float:
        return self._operator.eps

    @property
    def nonnegative(self) -> bool:
        return self._operator.nonnegative

    def in_double(self) -> Operator:
        return HostStaged(self._operator.in_double())

    def inspect(self, X: Array) -> Array:
        return self.product.multiply(X) if self.entries() else self.multiply(X)

    @property
    def hermitian(self) -> bool:
        return self._operator.hermitian

    @property
    def hermitian_by_rows(self) -> bool:
        return self._operator.hermitian_by_rows

    def entries(self) -> Entries | None:
        return self._operator.entries()

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        return self._operator.direct_diagonal(power)


class _HostStagedProduct(Product):
    def __init__(self, backend: Backend, operator: Operator) -> None:
        super().__init__(backend)
        self._operator = operator

    def multiply(self, X: Array) -> Array:
        operator = self._operator

        def images(start: int, stop: int) -> Array:
            block = operator.backend.to_device(np.ascontiguousarray(X[:, start:stop]))
            return operator.backend.to_host(operator.product.multiply(block))

        size = operator.batch_columns(3) // operator.reals_per_entry
        pieces = in_batches(images, operator, range(X.shape[1]), size)
        return np.ascontiguousarray(np.hstack(list(pieces)))
