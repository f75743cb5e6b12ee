"""The block operations that every backend provides.

A block is a C-ordered (n, k) array of the backend's array library. No operation waits for a device
unless it returns a host value.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._fields import Field
from .costs import CPU, Costs
from .entries import Entries
from .places import is_device_array, library_of, on_host
from .recurrence import Recurrence

if TYPE_CHECKING:
    from .graphs import GraphKernels

Array: TypeAlias = Any  # a NumPy or a CuPy array
DType: TypeAlias = "np.dtype[Any]"
Kind: TypeAlias = Literal["binary", "complete", "rademacher", "gaussian", "unit", "sweep"]

_PROBE_BYTES = 96  # for each row: a probe's blocks, and the vectors of a spectral sum


class BackendUnavailableError(ValueError, RuntimeError):
    """A backend cannot run here. The message gives the reason and the remedy."""


@dataclass(frozen=True)
class Stream:
    """An endless sequence of probes of length n. Probe i, in the terms of kernels/shared, is:

    binary      (1 + i) times vector draw_index(N) of basis draw_basis(N), with signs flipped
                where twist_bit is set: entries ±1 ± i
    complete    vector draw_index(N) of basis draw_basis(N + 1), times √N; basis N is the standard
    rademacher  entries ±1, from rademacher_bit
    gaussian    entries gaussian_entry
    unit        the standard basis vector draw_index(n)
    sweep       the standard basis vector i, for i < n; nothing is random

    The first two have a field of order N ≥ n, and are cut off after n entries.
    """

    kind: Kind
    n: int
    key: int = 0
    field: Field | None = None

    @property
    def width(self) -> int:
        """Real columns a probe: a complex one is (re, im), side by side."""
        return 1 if self.field is None else 2

    @property
    def of_signs(self) -> bool:
        """Whether each real column is ±1, and so one bit an entry."""
        return self.kind in ("binary", "rademacher")


@dataclass(frozen=True)
class Csr:
    """A square CSR matrix of checked structure. Its arrays may be the caller's: never write them.

    The arrays are contiguous, and the two index arrays are both int32 or both int64. Rows are
    sorted and free of duplicates, except those of an oriented graph, which need not be sorted.
    """

    n: int
    indptr: Array
    indices: Array
    data: Array | None = None  # None: every stored entry is 1

    @property
    def nnz(self) -> int:
        return len(self.indices)

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self.indptr, self.indices, self.data) if a is not None)

    @property
    def on_device(self) -> bool:
        return is_device_array(self.indptr)

    @functools.cached_property
    def longest_row(self) -> int:
        return int(library_of(self.indptr).diff(self.indptr).max()) if self.nnz else 0

    def mapped(self, move: Callable[[Array], Array]) -> Csr:
        """Return the same matrix with each of its arrays moved to another place."""
        data = None if self.data is None else move(self.data)
        moved = Csr(self.n, move(self.indptr), move(self.indices), data)
        if not self.on_device or "longest_row" in vars(self):  # which spares a wait for the device
            vars(moved)["longest_row"] = self.longest_row
        return moved

    def on_host(self) -> Csr:
        return self.mapped(on_host)

    def to_scipy(self, dtype: Any = np.float64) -> Any:
        """A SciPy view of a host matrix. `dtype` is that of the ones where there is no data."""
        data = np.ones(self.nnz, dtype) if self.data is None else self.data
        return scipy.sparse.csr_array((data, self.indices, self.indptr), shape=(self.n, self.n))


class Structure(NamedTuple):
    in_range: bool  # every column index is in [0, n)
    canonical: bool  # every row strictly increases


class Values(NamedTuple):
    finite: bool
    all_ones: bool
    any_zero: bool


class Product(ABC):
    """Multiplies blocks by one matrix A. Blocks have A's dtype."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abstractmethod
    def multiply(self, X: Array) -> Array:
        """A new block AX."""

    def form(self, X: Array, Y: Array) -> Array:
        """x†Ay for each pair of columns."""
        return self.backend.column_dots(X, self.multiply(Y))

    def symmetric_form(self, X: Array) -> Array:
        """x†Ax, for an A that is its own adjoint bit for bit."""
        return self.form(X, X)

    def step(self, V: Array, P: Array, a: Array, c: Array) -> Array:
        """The recurrence step p ← a·Av + c·p on each column, in place; returns Re v†p.

        a and c are float64 arrays on the backend, one number a column.
        """
        P *= c
        P += self.multiply(V) * a
        return self.backend.column_dots(V, P).real

    # Shortcuts for the real columns x of some probes, which are never stored. Each gives None where
    # there is none, and the caller goes the general way.

    def probe_images(self, stream: Stream, start: int, count: int) -> Array | None:
        """The block of Ax."""
        return None

    def probe_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        """xᵀAx."""
        return None

    def cubic_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        """yᵀAy with y = Ax, in narrow exact integers."""
        return None

    def form_blocks(self, stream: Stream, left: int, right: int) -> float:
        """How many blocks are alive at once, on the way to (A^left x)†(A^right x)."""
        return 3


class DenseProduct(Product):
    def __init__(self, backend: Backend, array: Array) -> None:
        super().__init__(backend)
        self._array = array

    def multiply(self, X: Array) -> Array:
        return np.ascontiguousarray(self._array @ X)


class Backend(ABC):
    name: str
    xp: Any  # the array library
    costs: Costs
    graphs: GraphKernels
    helpers: tuple[str, ...] = ()  # the other backends that have done some of its work

    def describe(self) -> str:
        """One line for `mubtrace info`."""
        return "NumPy and SciPy alone"

    def for_graph(self) -> Backend:
        """Return the backend for one call on a graph, whose `helpers` are that call's alone."""
        return self

    # Memory

    @abstractmethod
    def to_device(self, array: Array) -> Array:
        """The array where this backend computes; itself if it is there already."""

    @abstractmethod
    def to_host(self, array: Array) -> NDArray[Any]:
        """The array as NumPy's. This is where a device is waited for."""

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        """A new block, laid out as this backend's products like it."""
        return self.xp.zeros(shape, dtype)

    def free_bytes(self) -> float:
        """Of a device. The host has nowhere else to keep an array, so it always tries."""
        return math.inf

    def room(self, n: int) -> float:
        """The bytes that may stay. Half the free memory is for blocks of n rows, or one probe's."""
        free = self.free_bytes()
        return max(min(free / 2, free - _PROBE_BYTES * n), 0)

    @abstractmethod
    def batch_columns(self, column_bytes: int, blocks: float) -> int:
        """How many real columns to work on at once, when that many blocks are alive together."""

    # Probes

    @abstractmethod
    def probes(self, stream: Stream, start: int, count: int, dtype: DType) -> Array:
        """Probes start, start + 1, … as a real block of count × stream.width columns."""

    @abstractmethod
    def basis_vectors(self, field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
        """The (N, k) complex128 unit vectors that two host arrays of uint64 name."""

    # Products

    @abstractmethod
    def sparse_product(self, matrix: Csr, dtype: DType) -> Product:
        """Prepare a matrix, on the host or the device, whose data are None or of this dtype."""

    @abstractmethod
    def dense_product(self, array: Array) -> Product:
        """Prepare a square array in C or Fortran order, on the host or the device."""

    @abstractmethod
    def column_dots(self, X: Array, Y: Array) -> Array:
        """x†y for each pair of columns, summed in double precision."""

    @abstractmethod
    def update(self, V: Array, P: Array, b: Array) -> Array:
        """p ← p + b·v on each column, in place; returns ‖p‖². b is as a and c in Product.step."""

    def recurrence(self, block: Array, scale: float, length: float, least: float) -> Recurrence:
        return Recurrence(self, block, scale, length, least)

    # Passes over the entries

    @abstractmethod
    def scan_structure(self, matrix: Csr) -> Structure:
        """Check the column indices of a matrix whose row pointers are known to be sound."""

    @abstractmethod
    def scan_values(self, data: Array) -> Values:
        """Look over a contiguous vector of single or double precision, real or complex."""

    @abstractmethod
    def entries(self, matrix: Csr | Array, origin: Csr | Array = None) -> Entries:
        """Of a sparse matrix or a square array. The passes run where the matrix is.

        `origin` is what a matrix on a device was uploaded from.
        """


class HostBackend(Backend):
    """A CPU backend. These also inspect the host matrices that a device is about to receive."""

    xp = np
    costs = CPU

    def to_device(self, array: Array) -> Array:
        return array

    def to_host(self, array: Array) -> NDArray[Any]:
        return array

    def dense_product(self, array: Array) -> Product:
        return DenseProduct(self, array)

    def batch_columns(self, column_bytes: int, blocks: float) -> int:
        # 32 columns fill the vector registers. Short columns are batched further, to spread
        # Python's overhead, for as long as a block stays in cache.
        in_cache = 2**19 // column_bytes // 32 * 32
        in_budget = max(int(2**30 / (column_bytes * blocks)), 1)
        return min(max(32, min(in_cache, 512)), 1 << (in_budget.bit_length() - 1))

    @abstractmethod
    def is_hermitian(self, matrix: Csr) -> bool:
        """True only if A† = A bit for bit. A backend that has no cheap test answers False."""

    def is_simple(self, matrix: Csr) -> bool:
        """As is_hermitian, and only if nothing is stored on the diagonal."""
        return False
