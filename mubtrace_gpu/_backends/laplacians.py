"""The Laplacians of an unweighted graph, kept as its pattern and a number or two for each node.

Each is C − SAS, for the adjacency matrix A and diagonal matrices C and S. With the degrees D:

    D − A                         C = D, S = I; grounding a node adds to its entry of C
    I − D^(−1/2) A D^(−1/2)       C = I, S = D^(−1/2)

Scaling both sides keeps that form. So products and the passes before sampling read only the graph's
own indices. The matrix is formed for a factorisation, an ordering or a preconditioner, and
whenever `content` is read: so code that needs only products passes `operand` on.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .entries import PATHS_AN_ENTRY, Asymmetry, Discs, SparseEntries, Spectrum
from .factor import Elimination, Factor, SymbolicFactor
from .graphs import without_empty_rows
from .interface import Array, Backend, Csr, DType
from .places import on_host
from .reference.factors import spectrum
from .reference.orderings import band_of_width

_FORMING_BYTES = 32  # for an entry, while the matrix is formed and scaled


@dataclass(frozen=True)
class Laplacian:
    """This is C − SAS without the rows and columns of isolated nodes. Never write to its arrays."""

    graph: Csr  # simple and without data, with its isolated nodes
    indptr: Array  # into the graph's indices, for the other nodes
    numbers: Array | None  # each of those nodes' row, or None if no node is isolated
    diagonal: Array  # of C
    factors: Array | None = None  # the diagonal of S, unless that is I

    @classmethod
    def of(cls, graph: Csr, *, normalised: bool) -> Laplacian:
        """Return the Laplacian of a graph that has an edge, in double precision and where it is."""
        indptr, numbers = without_empty_rows(graph.indptr)
        degrees = np.diff(indptr).astype(np.float64)
        if normalised:
            return cls(graph, indptr, numbers, np.ones_like(degrees), degrees**-0.5)
        return cls(graph, indptr, numbers, degrees)

    @property
    def n(self) -> int:
        return len(self.diagonal)

    @property
    def nnz(self) -> int:
        """Return the number of entries that it has once it is formed."""
        return self.graph.nnz + self.n

    @property
    def linked(self) -> Array:
        """Return the mask of the graph's nodes that have a row."""
        return self.graph.indptr[1:] > self.graph.indptr[:-1]

    def mapped(self, move: Callable[[Array], Array]) -> Laplacian:
        """Return the same matrix with `move` applied to each of its arrays."""
        graph = self.graph.mapped(move)
        indptr = graph.indptr if self.numbers is None else move(self.indptr)
        arrays = self.numbers, self.diagonal, self.factors
        return Laplacian(graph, indptr, *(None if a is None else move(a) for a in arrays))

    def astype(self, dtype: Any) -> Laplacian:
        """Return the matrix with C and S in this real type."""
        factors = None if self.factors is None else self.factors.astype(dtype, copy=False)
        return replace(self, diagonal=self.diagonal.astype(dtype, copy=False), factors=factors)

    def formed(self, backend: Backend) -> Csr:
        """Return the matrix in double precision, made by the backend that works where it is."""
        L: Any = backend.graphs.laplacian(backend.graphs.drop_isolated(self.graph), False)
        wide, on_diagonal = self.astype(np.float64), L.data > 0
        if wide.factors is not None:
            entries: Any = backend.entries(L)
            L = entries.scaled(wide.factors, np.dtype(np.float64))[0].content
        L.data[on_diagonal] = wide.diagonal
        return L


class LaplacianEntries(SparseEntries):
    """The passes over a Laplacian, by the backend that works where it is."""

    def __init__(self, laplacian: Laplacian, backend: Backend) -> None:
        self._given, self._backend, self.nnz = laplacian, backend, laplacian.nnz
        self._laplacian = laplacian.astype(np.float64)

    @property
    def operand(self) -> Laplacian:
        return self._given

    def on_host(self) -> LaplacianEntries:
        return self._downloaded if self._given.graph.on_device else self

    @functools.cached_property
    def _downloaded(self) -> LaplacianEntries:
        return LaplacianEntries(self._given.mapped(on_host), self._backend.host)

    # From the pattern

    def _neighbours_sum(self, values: Array) -> Array:
        """Return A times a vector."""
        minus_A = replace(self._laplacian, diagonal=np.zeros_like(values), factors=None)
        product = self._backend.laplacian_product(minus_A, values.dtype)
        return -product.multiply(values.reshape(-1, 1)).reshape(-1)

    def discs(self) -> Discs:
        L = self._laplacian
        if L.factors is None:
            return Discs(L.diagonal, np.diff(L.indptr).astype(np.float64))
        return Discs(L.diagonal, L.factors * self._neighbours_sum(L.factors))

    def row_sums(self) -> Array:
        centres, radii = self.discs()
        return centres - radii

    def asymmetry(self, factors: Array) -> Asymmetry | None:
        return None

    def hermitian_part(self) -> SparseEntries:
        return self

    def _scaled(self, factors: Array) -> Laplacian:
        L = self._laplacian
        both = factors if L.factors is None else factors * L.factors
        return replace(L, diagonal=L.diagonal * (factors * factors), factors=both)

    def _squares(self, scaled: Laplacian) -> Array:
        assert scaled.factors is not None
        squares = scaled.factors**2
        return scaled.diagonal**2 + squares * self._neighbours_sum(squares)

    def squares(self, factors: Array) -> Array:
        return self._squares(self._scaled(factors))

    def scaled(self, factors: Array, dtype: DType) -> tuple[SparseEntries, Array]:
        entries = LaplacianEntries(self._scaled(factors).astype(dtype), self._backend)
        return entries, self._squares(entries._laplacian)

    def higher_diagonals(self, factor: float) -> list[Array]:
        L, backend = self._laplacian, self._backend
        if float(((np.diff(L.indptr) + 1.0) ** 2).sum()) > PATHS_AN_ENTRY * self.nnz:
            return []
        worker = backend.with_room(L.n, _FORMING_BYTES * self.nnz)
        diagonals = worker.laplacian_diagonals(L.mapped(worker.to_device), factor)
        return [backend.to_device(diagonal) for diagonal in diagonals]

    def _of_graph(self, find: Callable[[Any], Array]) -> Array:
        """Return what a pass over the graph's entries finds for each node that has a row."""
        L = self._laplacian
        found = find(self._backend.entries(L.graph))
        return found if L.numbers is None else found[L.linked]

    def colours(self, count: int) -> Array:
        return self._of_graph(lambda entries: entries.colours(count))

    def components(self, weakest: float = 0.0) -> Array:
        L = self._laplacian
        if weakest and L.factors is not None:
            return self._formed.components(weakest)
        if weakest >= 1:
            return np.arange(L.n, like=L.indptr)
        labels = self._of_graph(lambda entries: entries.components())
        if L.numbers is None:
            return labels
        used = np.zeros(L.graph.n, np.int64, like=labels)
        used[labels] = 1
        return (np.cumsum(used) - 1)[labels]

    def band(self) -> SymbolicFactor:
        L = self._laplacian
        first = L.graph.indices[L.indptr[:-1]]
        first = first if L.numbers is None else L.numbers[first]
        return band_of_width(L.n, int((np.arange(L.n, like=first) - first).max()) + 1)

    # From the formed matrix, which is then kept

    @functools.cached_property
    def _formed(self) -> SparseEntries:
        entries = self._backend.entries(self._laplacian.formed(self._backend))
        assert isinstance(entries, SparseEntries)
        return entries

    @property
    def content(self) -> Csr:  # type: ignore[override]
        return self._formed.content

    def adjoint(self) -> Csr:
        return self.content

    def neighbourhoods(self, factors: Array, width: int) -> Csr:
        return self._formed.neighbourhoods(factors, width)

    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        return self._formed.approximate_inverse(pattern)

    def cholesky(self) -> Factor | None:
        return self._formed.cholesky()

    def spectrum(self) -> Spectrum:
        L = self._laplacian
        if L.graph.on_device:
            return self._formed.spectrum()
        # On a small graph, forming the sparse matrix would take longer than its eigenvalues.
        rows, array = np.repeat(np.arange(L.n), np.diff(L.indptr)), np.diag(L.diagonal)
        columns = L.graph.indices if L.numbers is None else L.numbers[L.graph.indices]
        array[rows, columns] = -1 if L.factors is None else -L.factors[rows] * L.factors[columns]
        return spectrum(array)

    def block_spectrum(self, components: Array) -> Spectrum:
        return self._formed.block_spectrum(components)

    def fill(self, entries: float, flops: float, steps: float) -> SymbolicFactor | None:
        return self.on_host()._formed.fill(entries, flops, steps)

    def dissection(self) -> SymbolicFactor:
        return self.on_host()._formed.dissection()

    def band_factor(self, band: SymbolicFactor) -> Factor | None:
        return self.on_host()._formed.band_factor(band)

    def elimination(self, fill: SymbolicFactor) -> Elimination:
        return self.on_host()._formed.elimination(fill)
