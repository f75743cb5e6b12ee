"""A log-determinant's gradient, from the forward pass until the backward pass asks for it.

The estimator gives it as outer products of blocks, and a multiple of G†G. Blocks wait as they are,
so that a dense gradient is written once, and only if it is asked for. When many have gathered they
are folded into the gradient, which keeps memory flat in the number of probes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._backends.interface import Array
from .._linalg.preconditioners import LowRank, Preconditioner, Scaling, Triangular
from ._crossing import as_tensor
from ._layouts import Layout, Outer, Parts, Triplets, added, using_csr

_WAITING_COLUMNS, _WAITING_ENTRIES = 64, 2**23  # blocks are folded once they exceed both
_GRAM_ENTRIES = 2**18  # of G†, in one product with G


class Pieces:
    """The estimator's Collector, for one layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._outers: list[Outer] = []
        self._folded: Parts = []
        self._inverse: Tensor | None = None  # if it is exact
        self._control = 0.0
        self._G: Triplets | None = None  # the triangular or diagonal G of the control variate

    def _tensor(self, array: Array) -> Tensor:
        return as_tensor(array, self._layout.device)

    def add(self, left: Array, right: Array) -> None:
        columns = sum(outer.left.shape[1] for outer in self._outers)
        if columns >= max(_WAITING_COLUMNS, _WAITING_ENTRIES / len(left)):
            self._folded = added(self._layout.gradient(self._outers), self._folded)
            self._outers = []
        self._outers.append(Outer(1.0, self._tensor(left), self._tensor(right)))

    def take_columns(self, first: int, block: Array) -> None:
        columns, layout = self._tensor(block), self._layout
        if self._inverse is None:
            self._inverse = columns.new_empty((layout.rows, layout.rows), dtype=layout.working)
        self._inverse[:, first : first + columns.shape[1]] = columns

    def take_entries(self, entries: Array) -> None:
        self._inverse = self._tensor(entries).to(self._layout.working)

    def finish(self, weight: float, control: float, G: Preconditioner | None) -> None:
        self._outers = [outer._replace(weight=weight) for outer in self._outers]
        self._folded = [part if part is None else part.mul_(weight) for part in self._folded]
        if not control:
            return
        rows = columns = torch.arange(self._layout.rows, device=self._layout.device)
        values = torch.ones_like(rows, dtype=torch.float64)
        if isinstance(G, Triangular):
            pointers, columns, values = map(self._tensor, (G.G.indptr, G.G.indices, G.G.data))
            rows, columns = torch.repeat_interleave(pointers.diff().long()), columns.long()
        if isinstance(G, Scaling):
            values = self._tensor(G.factors)
        if isinstance(G, LowRank):  # G = I + USU†, and U is orthonormal only to rounding
            U = self._tensor(G.U)
            S = torch.diag(self._tensor(G.shrinks - 1)).to(U.dtype)
            self._outers.append(Outer(control, U @ (2 * S + S @ (U.mH @ U) @ S), U))
        self._control, self._G = control, Triplets(rows, columns, values)

    def _gram(self, weight: float) -> Iterator[Triplets]:
        """Yield weight·G†G some rows at a time, since all of it has many times G's entries."""
        if self._G is None:
            return
        n, (rows, columns, values) = self._layout.rows, self._G
        if len(values) == n:
            yield Triplets(rows, columns, weight * values.abs() ** 2)
            return
        size = max(n * _GRAM_ENTRIES // len(values), 1)
        G = torch.sparse_coo_tensor(
            torch.stack([rows, columns]), values, (n, n), is_coalesced=True, check_invariants=False
        )
        for first in range(0, n, size):
            (inside,) = ((columns >= first) & (columns < first + size)).nonzero().T
            places = torch.stack([columns[inside], rows[inside]])
            adjoint = torch.sparse_coo_tensor(
                places, weight * values[inside].conj(), (n, n), check_invariants=False
            )
            with using_csr():
                product = torch.sparse.mm(adjoint, G).coalesce()
            i, j = product.indices()
            yield Triplets(i, j, product.values())

    def gradients(self, weight: float, others: Sequence[Outer]) -> Parts:
        """Return the gradient for weight·K⁻¹ plus some products, in a new tensor for each input."""
        layout = self._layout
        if not weight:
            return layout.shaped(layout.gradient(others))
        if self._inverse is not None:
            parts = layout.from_inverse(weight * self._inverse)
            return layout.shaped(added(parts, layout.gradient(others) if others else None))
        outers = [outer._replace(weight=weight * outer.weight) for outer in self._outers]
        parts = layout.gradient([*outers, *others], self._gram(weight * self._control))
        return layout.shaped(added(parts, self._folded, weight))
