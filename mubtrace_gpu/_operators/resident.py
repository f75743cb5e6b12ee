"""Stored matrices on a device, and the one upload that takes a host matrix there."""

from __future__ import annotations

import functools
from typing import Any

from .._backends.interface import Array, Backend, Csr, DType, HostBackend
from .._backends.laplacians import Laplacian
from .._backends.places import is_device_array
from .._memo import NOTHING, Memo
from .base import DirectDiagonal, Operator, double
from .stored import ArrayOperator, DenseOperator, LaplacianOperator, PatternOperator, SparseOperator

_WALK_COST = 16  # a step of a closed walk is a search, which costs this many multiplications
# A model, from the bytes moved: orienting a matrix sorts three keys an entry, in eight passes.
_SORTING_COST = 60


class DeviceSparseOperator(PatternOperator):
    """This is a sparse matrix on the device. `origin` is the host's, if it was uploaded."""

    def __init__(
        self, matrix: Csr, dtype: DType, backend: Backend, origin: Csr | None = None
    ) -> None:
        super().__init__(matrix, dtype, backend)
        self.origin = origin

    def entries(self) -> Any:
        return self.backend.entries(self.matrix, self.origin)

    def diagonal(self) -> Array:
        return self.entries().power_diagonal(1)

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        if power > 4:
            return None
        entries = self.entries()
        walks = entries.degree_sum(3) if power == 4 else 0
        if power == 3:
            walks = self.backend.graphs.count_paths(self.matrix)
        matvecs = _WALK_COST * walks / (self.matrix.nnz + self.n)
        compute = functools.partial(entries.power_diagonal, power)
        by_walks = DirectDiagonal(matvecs, compute, self.walk_terms(power))
        if power != 3 or matvecs <= 2 * _SORTING_COST:  # short rows do not repay the sorting
            return by_walks
        return self._direct_cube(self.backend, _SORTING_COST, _WALK_COST / 2)


class DeviceDenseOperator(ArrayOperator):
    """This is a dense matrix on the device. `origin` is the host's, if it was uploaded."""

    def __init__(self, array: Array, dtype: DType, backend: Backend, origin: Array = None) -> None:
        super().__init__(len(array), dtype, backend)
        self.array, self.origin = array, origin

    def entries(self) -> Any:
        return self.backend.entries(self.array, self.origin)

    def diagonal(self) -> Array:
        return double(self.array.diagonal())

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        if power != 2:
            return super().direct_diagonal(power)
        return DirectDiagonal(0, functools.partial(self.entries().power_diagonal, power))


def resident(operator: SparseOperator | DenseOperator, pattern: Memo = NOTHING) -> Operator:
    """Return the operator on the backend's device if it fits. Otherwise products stream it.

    `pattern` keeps the uploaded indices, for other matrices that have the same.
    """
    backend, dtype = operator.backend, operator.dtype
    content = operator.matrix if isinstance(operator, SparseOperator) else operator.array
    if isinstance(backend, HostBackend) or content.nbytes > backend.room(operator.n):
        return operator
    if isinstance(content, Csr):
        indices = content.with_values(None)
        uploaded = pattern.get("uploaded", lambda: indices.mapped(backend.to_device))
        if content.data is not None:
            uploaded = uploaded.with_values(backend.to_device(content.data))
        return DeviceSparseOperator(uploaded, dtype, backend, content)
    return DeviceDenseOperator(backend.to_device(content), dtype, backend, content)


def stored_on(
    backend: Backend, content: Csr | Laplacian | Array, dtype: DType, pattern: Memo = NOTHING
) -> Operator:
    """Return the operator for checked entries of this dtype. `pattern` is that of `resident`."""
    if isinstance(content, Laplacian):
        return LaplacianOperator(content, dtype, backend)
    if isinstance(content, Csr):
        if content.on_device:
            return DeviceSparseOperator(content, dtype, backend)
        return resident(SparseOperator(content, dtype, backend), pattern)
    if is_device_array(content):
        return DeviceDenseOperator(content, dtype, backend)
    return resident(DenseOperator(content, dtype, backend))


def stored_like(operator: Operator, content: Csr | Laplacian | Array) -> Operator:
    """Return an operator for these entries, with the given operator's backend and meter."""
    values: Any = content.data if isinstance(content, Csr) else content
    values = content.diagonal if isinstance(content, Laplacian) else values
    stored = stored_on(operator.backend, content, values.dtype)
    stored.meter = operator.meter
    return stored
