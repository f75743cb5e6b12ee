"""The passes over a matrix that is on the device, by kernels/cuda/entries.cu.

Vectors stay there too. Only orderings and sparse factorisations need a copy on the host.
"""

from __future__ import annotations

import functools
from abc import abstractmethod
from typing import Any

import cupy
import numpy as np

from .. import host_backend
from ..entries import PATHS_AN_ENTRY, Asymmetry, Discs, Entries, SparseEntries, Spectrum
from ..factor import Elimination, Factor, SymbolicFactor
from ..interface import Array, Csr, DType
from ..places import on_host
from ..reductions import some
from ..reference.orderings import band_of_width
from . import factors as cusolver
from . import inverse, layouts
from .launch import flat, launch
from .long_rows import BlockedRows
from .matrix import Matrix, block_terms
from .memory import packed
from .walks import closed_walks

_PANEL_ENTRIES = 2**24
_COLOUR_ROUNDS = 16  # each resolves about half of the conflicts that are left


class DeviceEntries(Entries):
    _matrix: Matrix

    def __init__(self, content: Any, origin: Any = None) -> None:
        """`origin` is the same matrix on the host, if it came from there."""
        self.content, self._origin = content, origin

    @abstractmethod
    def _download(self) -> Any: ...

    @abstractmethod
    def _array(self) -> Array:
        """Return the matrix as a dense array in double precision, which may be the caller's own."""

    @functools.cached_property
    def _on_host(self) -> Entries:
        return host_backend().entries(self._download() if self._origin is None else self._origin)

    def on_host(self) -> Entries:
        return self._on_host

    @functools.cached_property
    def _blocks(self) -> BlockedRows | None:
        """Return the blocks in which the rows of a sparse matrix are summed."""
        if not isinstance(A := self.content, Csr):
            return None
        most = block_terms(A.n, A.nnz)
        return BlockedRows(A.indptr, most, short=A.longest_row <= most)

    def discs(self) -> Discs:
        return Discs(*self._matrix.by_rows("entries.row_discs", self._blocks, [np.float64] * 2))

    def asymmetry(self, factors: Array) -> Asymmetry | None:
        unit = np.float64(float(factors.min()) ** 2)

        def scan(sought: float) -> tuple[Any, Array]:
            found, sums = cupy.zeros(3, np.uint64), cupy.zeros(2, np.float64)
            found[2:].fill(np.uint64(2**64 - 1))
            arguments = packed(factors, np.float64), unit, np.float64(sought), found, sums
            self._matrix.by_entries("entries.mirror_gaps", *arguments)
            return on_host(found), sums

        found, sums = scan(-1)
        if not found[0]:
            return None
        worst, (scaled, plain) = found.view(np.float64)[1], on_host(sums) ** 0.5
        i, j = divmod(int(scan(worst)[0][2]), 2**32)
        with np.errstate(over="ignore"):
            return Asymmetry(worst, (i, j), scaled, plain / unit)

    def _scale(self, factors: Array, single: Array | None, wide: Array | None) -> Array:
        arguments = packed(factors, np.float64), single, wide
        return self._matrix.by_rows("entries.scale_rows", self._blocks, [np.float64], *arguments)[0]

    def squares(self, factors: Array) -> Array:
        return self._scale(factors, None, None)

    def power_diagonal(self, power: int, factor: float = 1.0) -> Array:
        """Return the diagonal of A or A², or if A is sparse of (factor·A)³ or ⁴.

        A need not be Hermitian.
        """
        matrix = self._matrix
        if power > 2:
            return closed_walks(matrix, power, factor)
        if power == 2:
            return matrix.by_rows("entries.square_diagonal", self._blocks, [matrix.wide])[0]
        diagonal = cupy.empty(matrix.n, matrix.wide)
        matrix.launch("entries.main_diagonal", flat(matrix.n), diagonal)
        return diagonal

    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        return inverse.approximate_inverse(self._matrix, pattern)

    def cholesky(self) -> Factor | None:
        return cusolver.cholesky(self._array())

    def spectrum(self) -> Spectrum:
        return cusolver.spectrum(self._array())


class DeviceDenseEntries(DeviceEntries):
    def __init__(self, array: Array, origin: Any = None) -> None:
        # The kernels read rows, so they see an array in Fortran order as its transpose.
        self._transposed = not array.flags.c_contiguous
        lines = packed(array.T if self._transposed else array, array.dtype)
        super().__init__(array, origin)
        self._matrix = Matrix(len(array), None, None, lines)
        self.nnz = array.size

    def _download(self) -> Any:
        return on_host(self.content)

    def _array(self) -> Array:
        return self.content.astype(self._matrix.wide, copy=False)

    def hermitian_part(self) -> Entries:
        A, n, wide = self.content, len(self.content), self._matrix.wide
        mean, size = cupy.empty(A.shape, wide), max(min(_PANEL_ENTRIES // n, n // 16), 1)
        for i in range(0, n, size):
            rows, mirror = A[i : i + size], A[:, i : i + size].conj().T
            mean[i : i + size] = rows.astype(wide) / 2 + mirror.astype(wide) / 2
        return DeviceDenseEntries(mean)

    def neighbourhoods(self, factors: Array, width: int) -> Csr:
        return inverse.strongest_earlier(self._matrix, packed(factors, np.float64), width)

    def approximate_inverse(self, pattern: Csr) -> Csr | None:
        G: Any = super().approximate_inverse(pattern)
        return G.with_values(G.data.conj()) if G and self._transposed else G


class DeviceSparseEntries(DeviceEntries, SparseEntries):
    def __init__(self, matrix: Csr, origin: Csr | None = None) -> None:
        super().__init__(matrix, origin)
        self._matrix = Matrix(matrix.n, matrix.indptr, matrix.indices, matrix.data)
        self.nnz = matrix.nnz

    def _download(self) -> Any:
        return self.content.on_host()

    def on_host(self) -> SparseEntries:
        assert isinstance(self._on_host, SparseEntries)
        return self._on_host

    def _triplets(self) -> tuple[Array, Array, Array]:
        A = self.content.in_double()
        return layouts.rows_of(A), A.indices, A.data

    def _array(self) -> Array:
        rows, columns, values = self._triplets()
        array = cupy.zeros((self.content.n,) * 2, values.dtype)
        array[rows, columns] = values
        return array

    def adjoint(self) -> Csr:
        rows, columns, values = self._triplets()
        return layouts.from_triplets(self.content.n, columns, rows, values.conj())

    def hermitian_part(self) -> SparseEntries:
        rows, columns, values = self._triplets()
        halves = values / 2
        both = map(cupy.concatenate, ([rows, columns], [columns, rows], [halves, halves.conj()]))
        return DeviceSparseEntries(layouts.from_triplets(self.content.n, *both))

    def scaled(self, factors: Array, dtype: DType) -> tuple[SparseEntries, Array]:
        parts = np.complex64 if self._matrix.wide.kind == "c" else np.float32
        data = cupy.empty(self.nnz, np.result_type(np.finfo(dtype).dtype, parts))
        outputs = (None, data) if data.dtype == self._matrix.wide else (data, None)
        squares, data = self._scale(factors, *outputs), data.astype(dtype, copy=False)
        return DeviceSparseEntries(self.content.with_values(data)), squares

    def row_sums(self) -> Array:
        return self._matrix.by_rows("entries.row_sums", self._blocks, [self._matrix.wide])[0]

    def degree_sum(self, power: int) -> float:
        """Return Σ degree^power, which is about the number of walks with that many steps."""
        return float((cupy.diff(self.content.indptr).astype(np.float64) ** power).sum())

    def higher_diagonals(self, factor: float) -> list[Array]:
        cheap = self.degree_sum(2) <= PATHS_AN_ENTRY * self.nnz
        return [self.power_diagonal(power, factor).real for power in (3, 4) if cheap]

    def colours(self, count: int) -> Array:
        A = self.content
        old, new = cupy.empty((2, A.n), np.uint8)
        for turn in range(_COLOUR_ROUNDS):
            arguments = A.indptr, A.indices, A.n, count, turn, old, new
            launch("graphs.recolour", A.indices.dtype, flat(A.n), *arguments)
            old, new = new, old
        return old

    def components(self, weakest: float = 0.0) -> Array:
        roots = nodes = cupy.arange(self.content.n, dtype=np.int64)
        while True:
            parents, links = roots.copy(), cupy.zeros(1, np.uint64)
            arguments = np.float64(weakest), roots, parents, links
            self._matrix.by_entries("entries.hook_roots", *arguments)
            if not on_host(links)[0]:
                return (cupy.cumsum(roots == nodes, dtype=np.int64) - 1)[roots]
            while some((roots := parents[parents]) != parents):  # halves every path
                parents = roots

    def block_spectrum(self, components: Array) -> Spectrum:
        return cusolver.block_spectrum(*self._triplets(), components)

    def neighbourhoods(self, factors: Array, width: int) -> Csr:
        return inverse.nearest_earlier(self._matrix, width)

    def band(self) -> SymbolicFactor:
        A = self.content
        bandwidths = cupy.arange(A.n, dtype=A.indices.dtype) - A.indices[A.indptr[:-1]]
        return band_of_width(A.n, int(bandwidths.max()) + 1)

    def fill(self, entries: float, flops: float, steps: float) -> SymbolicFactor | None:
        return self.on_host().fill(entries, flops, steps)

    def dissection(self) -> SymbolicFactor:
        return self.on_host().dissection()

    def band_factor(self, band: SymbolicFactor) -> Factor | None:
        return self.on_host().band_factor(band)

    def elimination(self, fill: SymbolicFactor) -> Elimination:
        return self.on_host().elimination(fill)
