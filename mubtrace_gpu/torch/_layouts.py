"""The kinds of matrix that `logdet` takes, each with its own share of the gradient K⁻¹."""

from __future__ import annotations

import contextlib
import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._estimators.gradient import Access
from .._operators.base import Operator

Parts: TypeAlias = "list[Tensor | None]"  # dense, one for each input; None if it takes no gradient


class Triplets(NamedTuple):
    """Consecutive rows of a Hermitian matrix, sorted by row and column, without duplicates."""

    rows: Tensor
    columns: Tensor
    values: Tensor


class Outer(NamedTuple):
    """The Hermitian part of weight·left·right†."""

    weight: float
    left: Tensor
    right: Tensor


@contextlib.contextmanager
def using_csr() -> Iterator[None]:
    """Run a block without PyTorch's warning about CSR, which the caller did not ask for."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        yield


def added(parts: Parts, others: Parts | None, weight: float = 1.0) -> Parts:
    """Return one gradient plus a multiple of another, in the tensors of the first."""
    for part, other in zip(parts, others or (), strict=False):
        if part is not None and other is not None:
            part.add_(other, alpha=weight)
    return parts


def outer_product(P: Tensor, Q: Tensor) -> Tensor:
    """Return PQᵀ for two thin blocks.

    On the host it is in NumPy's memory, which has huge pages. At 12,000 rows that takes a third of
    the time that it does in PyTorch's.
    """
    if P.device.type != "cpu":
        return P @ Q.T
    memory = np.empty(len(P) * len(Q) * P.element_size(), np.uint8)
    return torch.mm(P, Q.T, out=torch.from_numpy(memory).view(P.dtype).view(len(P), len(Q)))


class Layout(ABC):
    """How K is stored, which decides the entries of K⁻¹ that its gradient needs."""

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
        """Return what the estimator may use of K beyond products, and what it must find of K⁻¹."""
        return Access()

    @abstractmethod
    def gradient(self, outers: Sequence[Outer], entries: Iterable[Triplets] = ()) -> Parts:
        """Return the gradient of tr(SK), where S is the sum of these products and entries."""

    def from_inverse(self, S: Tensor) -> Parts:
        """Return the gradient of tr(SK), given what `access` asks for of S. It may be S itself."""
        return [S]

    def shaped(self, parts: Parts) -> Parts:
        """Return the parts in the shapes and types that autograd wants."""
        return [p if p is None else p.to(x.dtype) for p, x in zip(parts, self.inputs, strict=True)]

    def _factors(self, outers: Sequence[Outer]) -> tuple[Tensor, Tensor]:
        """Return P and Q, with PQᵀ the sum of these products."""
        if not outers:  # the products of some objects refuse a block without columns
            zero = torch.zeros((self.rows, 1), dtype=self.working, device=self.device)
            return zero, zero
        P = [(weight / 2 * x).to(self.working) for weight, *pair in outers for x in pair]
        Q = [x.conj().to(self.working) for _, *pair in outers for x in pair[::-1]]
        return torch.cat(P, 1), torch.cat(Q, 1).resolve_conj()


class Dense(Layout):
    def __init__(self, K: Tensor) -> None:
        super().__init__(K)
        self.matrix, self.inputs = K, (K,)

    def gradient(self, outers: Sequence[Outer], entries: Iterable[Triplets] = ()) -> Parts:
        total = outer_product(*self._factors(outers))
        for rows, columns, values in entries:
            total[rows, columns] += values.to(self.working)
        return [total]


class Sparse(Layout):
    """A sparse tensor. Its gradient has a number for each stored entry, even one that is zero."""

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

    @functools.cached_property
    def _by_rows(self) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return CSR's pointers, rows and columns, and the values' order if that is another."""
        (rows, columns), order = self._places, None
        if self.matrix.layout not in (torch.sparse_coo, torch.sparse_csr):
            rows, order = rows.sort(stable=True)
            columns = columns[order]
        pointers = torch.bincount(rows + 1, minlength=self.rows + 1).cumsum(0)
        return pointers, rows, columns, order

    def gradient(self, outers: Sequence[Outer], entries: Iterable[Triplets] = ()) -> Parts:
        n, (pointers, rows, columns, order) = self.rows, self._by_rows
        total = torch.zeros(len(rows), dtype=self.working, device=self.device)
        for weight, left, right in outers:  # in the blocks' own precision, which spares copies
            given = pointers, columns, left.new_zeros(len(rows)), (n, n)
            with using_csr():
                S = torch.sparse_csr_tensor(*given, check_invariants=False)
                S = torch.sparse.sampled_addmm(S, left, right.mH.resolve_conj())
                S = torch.sparse.sampled_addmm(S, right, left.mH.resolve_conj())
            total.add_(S.values(), alpha=weight / 2)
        for some in entries:
            if some.rows is some.columns:  # a whole diagonal, which needs no search
                total += (some.values[rows] * (rows == columns)).to(self.working)
                continue
            span = slice(int(pointers[some.rows[0]]), int(pointers[some.rows[-1] + 1]))
            keys, sought = some.rows * n + some.columns, rows[span] * n + columns[span]
            at = torch.searchsorted(keys, sought).clamp_(max=len(keys) - 1)
            total[span] += (some.values[at] * (keys[at] == sought)).to(self.working)
        return [total if order is None else torch.empty_like(total).index_copy_(0, order, total)]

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
