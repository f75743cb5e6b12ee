"""The kinds of matrix that `logdet` takes, each with its own share of the gradient K⁻¹."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._estimators.gradient import Access
from .._operators.base import Operator

Parts: TypeAlias = "list[Tensor | None]"  # dense, one for each input; None if it takes no gradient
_ENTRIES_AT_ONCE = 2**18


class Triplets(NamedTuple):
    """A sparse Hermitian matrix, sorted by rows and then columns, without duplicates."""

    rows: Tensor
    columns: Tensor
    values: Tensor


def added(parts: Parts, others: Parts | None) -> Parts:
    """Return the sum of two gradients, in the tensors of the first."""
    for part, other in zip(parts, others or (), strict=False):
        if part is not None and other is not None:
            part += other
    return parts


class Layout(ABC):
    matrix: Any  # for the estimator
    inputs: tuple[Tensor, ...]  # for autograd

    def __init__(self, K: Any) -> None:
        inexact = K.dtype.is_floating_point or K.dtype.is_complex
        self.dtype: torch.dtype = K.dtype if inexact else torch.float64
        self.device: torch.device = K.device
        narrow = torch.finfo(self.dtype).bits < 32
        single = torch.complex64 if self.dtype.is_complex else torch.float32
        self.working = single if narrow else self.dtype  # of the gradient, until it is handed over

    @property
    def rows(self) -> int:
        return int(self.matrix.shape[0])

    def access(self, operator: Operator) -> Access:
        return Access()

    @abstractmethod
    def gradient(self, left: Tensor, right: Tensor, entries: Triplets | None) -> Parts:
        """Return the gradient if K⁻¹ were these entries plus the Hermitian part of left·right†."""

    def with_columns(self, parts: Parts | None, first: int, block: Tensor) -> Parts:
        """Return these parts with the share of some columns of K⁻¹ added."""
        raise NotImplementedError("a layout with a pattern is given its entries of K⁻¹ instead")

    def shaped(self, parts: Parts) -> Parts:
        """Return the parts in the shapes and types that autograd wants."""
        return [p if p is None else p.to(x.dtype) for p, x in zip(parts, self.inputs, strict=True)]

    def _factors(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Return P and Q, with PQᵀ the Hermitian part of left·right†."""
        P, Q = torch.cat([left, right], 1) / 2, torch.cat([right, left], 1).conj()
        return P.to(self.working), Q.to(self.working).resolve_conj()


class Dense(Layout):
    def __init__(self, K: Tensor) -> None:
        super().__init__(K)
        self.matrix, self.inputs = K, (K,)

    def gradient(self, left: Tensor, right: Tensor, entries: Triplets | None) -> Parts:
        P, Q = self._factors(left, right)
        total = P @ Q.T
        if entries:
            total[entries.rows, entries.columns] += entries.values.to(self.working)
        return [total]

    def with_columns(self, parts: Parts | None, first: int, block: Tensor) -> Parts:
        total = parts[0] if parts else None
        if total is None:
            total = block.new_empty((self.rows, self.rows), dtype=self.working)
        total[:, first : first + block.shape[1]] = block
        return [total]


class Sparse(Layout):
    """Its one part has a number for each stored entry, also for one that is zero."""

    def __init__(self, K: Tensor) -> None:
        super().__init__(K)
        self.matrix, self.inputs = K, (K,)

    @functools.cached_property
    def _indices(self) -> tuple[Tensor, ...]:
        """Return the indices as the layout's constructor takes them."""
        K = self.matrix.detach()
        if K.layout == torch.sparse_coo:  # duplicates in a gradient would add up
            return (K.coalesce().indices(),)
        if K.layout in (torch.sparse_csr, torch.sparse_bsr):
            return K.crow_indices(), K.col_indices()
        return K.ccol_indices(), K.row_indices()

    @functools.cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        """Return the row and the column of each value."""
        K = self.matrix.detach()
        if K.layout == torch.sparse_coo:
            return self._indices[0][0], self._indices[0][1]
        pointers, others = (index.long() for index in self._indices)
        rows, columns = torch.repeat_interleave(pointers.diff()), others
        if K.layout in (torch.sparse_csc, torch.sparse_bsc):
            rows, columns = columns, rows
        if K.values().ndim == 3:
            down, across = (torch.arange(k, device=self.device) for k in K.values().shape[1:])
            rows = rows[:, None, None] * len(down) + down[:, None]
            columns = columns[:, None, None] * len(across) + across
            rows, columns = torch.broadcast_tensors(rows, columns)
        return rows.flatten(), columns.flatten()

    def gradient(self, left: Tensor, right: Tensor, entries: Triplets | None) -> Parts:
        (rows, columns), (P, Q) = self._places, self._factors(left, right)
        size = max(_ENTRIES_AT_ONCE // max(P.shape[1], 1), 1)
        if self.device.type != "cpu":
            size *= 256  # there is no cache to stay in, and each launch takes time
        total = P.new_empty(len(rows))
        for i, j, part in zip(*(x.split(size) for x in (rows, columns, total)), strict=True):
            torch.sum(P.index_select(0, i).mul_(Q.index_select(0, j)), 1, out=part)
        if entries:
            keys, sought = entries.rows * self.rows + entries.columns, rows * self.rows + columns
            at = torch.searchsorted(keys, sought).clamp_(max=len(keys) - 1)
            total += (entries.values[at] * (keys[at] == sought)).to(self.working)
        return [total]

    def access(self, operator: Operator) -> Access:
        def pattern() -> tuple[Any, Any]:
            rows, columns = self._places
            return rows.cpu().numpy(), columns.cpu().numpy()

        return Access(pattern=pattern)

    def shaped(self, parts: Parts) -> Parts:
        K, (values,) = self.matrix.detach(), super().shaped(parts)
        assert values is not None
        indices = [index.clone() for index in self._indices]
        options: dict[str, Any] = {"size": K.shape, "check_invariants": False}
        if K.layout == torch.sparse_coo:
            return [torch.sparse_coo_tensor(indices[0], values, is_coalesced=True, **options)]
        values = values.reshape(K.values().shape)
        pointers, others = indices
        return [
            torch.sparse_compressed_tensor(pointers, others, values, layout=K.layout, **options)
        ]
