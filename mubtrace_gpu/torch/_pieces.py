"""A log-determinant's gradient, from the forward pass until the backward pass asks for it.

The estimator gives it as outer products of blocks, and a multiple of G†G. Blocks wait as they are,
so that a dense gradient is written once, and only if it is asked for. When many have gathered they
are folded into the gradient, which keeps memory flat in the number of probes.
"""

from __future__ import annotations

import warnings

import torch
from torch import Tensor
from torch.utils import dlpack

from .._backends.interface import Array, Csr
from .._backends.places import is_device_array, on_host
from .._linalg.preconditioners import LowRank, Preconditioner, Scaling, Triangular
from .._operators.frameworks import tensors
from ._layouts import Layout, Parts, Triplets, added

_WAITING_COLUMNS, _WAITING_ENTRIES = 64, 2**23  # blocks are folded once they exceed both


class Pieces:
    """The estimator's Collector, for one layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._left: list[Tensor] = []
        self._right: list[Tensor] = []
        self._folded: Parts | None = None
        self._entries: Triplets | None = None

    def _tensor(self, array: Array) -> Tensor:
        """Return PyTorch's own copy, on the matrix's device."""
        if not (is_device_array(array) and tensors.is_cuda(self._layout.device)):
            return torch.tensor(on_host(array), device=self._layout.device)
        copy = dlpack.from_dlpack(array).clone()
        # CuPy may use the array's memory again at once. Taking a view of the copy makes its stream
        # wait for PyTorch's.
        tensors.cupy_view(copy)
        return copy.to(self._layout.device)

    def _blocks(self) -> tuple[Tensor, Tensor]:
        n, device = self._layout.rows, self._layout.device
        empty = torch.zeros((n, 0), dtype=torch.float64, device=device)
        return torch.cat([empty, *self._left], 1), torch.cat([empty, *self._right], 1)

    def add(self, left: Array, right: Array) -> None:
        columns = sum(block.shape[1] for block in self._left)
        if columns >= max(_WAITING_COLUMNS, _WAITING_ENTRIES / len(left)):
            self._folded = added(self._layout.gradient(*self._blocks(), None), self._folded)
            self._left, self._right = [], []
        pair = self._tensor(left), self._tensor(right)
        self._left.append(pair[0])
        self._right.append(pair[1])

    def take_columns(self, first: int, block: Array) -> None:
        self._folded = self._layout.with_columns(self._folded, first, self._tensor(block))

    def take_entries(self, entries: Array) -> None:
        self._folded = [self._tensor(entries).to(self._layout.working)]

    def finish(self, weight: float, control: float, G: Preconditioner | None) -> None:
        for part in (*self._left, *(self._folded or ())):
            if part is not None:
                part *= weight
        if not control:
            return
        if isinstance(G, Triangular):
            rows, columns, values = self._gram(G.G)
        else:
            rows = columns = torch.arange(self._layout.rows, device=self._layout.device)
            values = torch.ones_like(rows, dtype=torch.float64)
        if isinstance(G, Scaling):
            values = self._tensor(G.factors) ** 2
        if isinstance(G, LowRank):  # G = I + USU†, and U is orthonormal only to rounding
            U = self._tensor(G.U)
            S = torch.diag(self._tensor(G.shrinks - 1)).to(U.dtype)
            self._left.append(U @ (control * (2 * S + S @ (U.mH @ U) @ S)))
            self._right.append(U)
        self._entries = Triplets(rows, columns, control * values)

    def _gram(self, G: Csr) -> Triplets:
        """Return G†G."""
        pointers, columns, values = map(self._tensor, (G.indptr, G.indices, G.data))
        places = torch.stack([torch.repeat_interleave(pointers.diff().long()), columns.long()])
        factor, adjoint = (
            torch.sparse_coo_tensor(*pair, (G.n, G.n), check_invariants=False)
            for pair in ((places, values), (places.flip(0), values.conj().resolve_conj()))
        )
        with warnings.catch_warnings():  # it goes through CSR, which the caller did not ask for
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            product = torch.sparse.mm(adjoint, factor).coalesce()
        rows, columns = product.indices()
        return Triplets(rows, columns, product.values())

    def gradients(self, factor: Tensor) -> Parts:
        """Return a new tensor for each of the layout's inputs, times the output's own gradient."""
        if self._left or self._entries:
            parts = added(self._layout.gradient(*self._blocks(), self._entries), self._folded)
        else:
            assert self._folded is not None
            parts = [part if part is None else part.clone() for part in self._folded]
        return self._layout.shaped([part if part is None else part.mul_(factor) for part in parts])
