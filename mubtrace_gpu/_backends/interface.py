"""The block operations that every backend provides.

A block is a C-ordered (n, k) array of the backend's array library. No operation waits for a device
unless it returns a host value.

Other code works on blocks with NumPy's functions, which hand a CuPy array to their namesakes in
CuPy. A new array comes from the backend, or from a function that is given `like=`. But CuPy refuses
the keywords that `np.ones`, `np.full` and `np.eye` pass on, so use `np.ones_like` and
`np.full_like`. Data move only by `to_host` and `to_device`. A reduction down a tall block, of a
strided array or of booleans goes through reductions.py.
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
from .interrupts import matmul
from .places import is_device_array, on_host
from .recurrence import Recurrence
from .reductions import row_squares

if TYPE_CHECKING:
    from .graphs import GraphKernels
    from .laplacians import Laplacian
    from .substitution import Solve, Triangle

Array: TypeAlias = Any  # a NumPy or a CuPy array
DType: TypeAlias = "np.dtype[Any]"
Kind: TypeAlias = Literal["binary", "complete", "rademacher", "gaussian", "unit", "sweep"]

_PROBE_BYTES = 96  # for each row: a probe's blocks, and the vectors of a spectral sum
_CHECKSUM_WORDS = 2**20  # at once
_ODD_WORDS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


class BackendUnavailableError(ValueError, RuntimeError):
    """A backend cannot run here. The message gives the reason and the remedy."""


class CusolverError(RuntimeError):
    """A routine of cuSOLVER has returned, but its `info` says that its result is not valid."""


@dataclass(frozen=True)
class Stream:
    """A stream is an endless sequence of probes of length n. In kernels/shared's terms, probe i is:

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
        """Return the number of real columns in a probe. A complex one is (re, im), side by side."""
        return 1 if self.field is None else 2

    @property
    def of_signs(self) -> bool:
        """Return whether each real column is ±1, and so takes one bit an entry."""
        return self.kind in ("binary", "rademacher")


@dataclass(frozen=True)
class Csr:
    """This is a square CSR matrix of checked structure.

    Its arrays may be the caller's, so never write to them. They are contiguous, and the two index
    arrays are both int32 or both int64. Rows are sorted and free of duplicates, except those of an
    oriented graph, which need not be sorted.
    """

    n: int
    indptr: Array
    indices: Array
    data: Array | None = None  # None: every stored entry is 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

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
        return int(np.diff(self.indptr).max()) if self.nnz else 0

    def mapped(self, move: Callable[[Array], Array]) -> Csr:
        """Return the same matrix with `move` applied to each of its arrays."""
        data = None if self.data is None else move(self.data)
        moved = Csr(self.n, move(self.indptr), move(self.indices), data)
        if not self.on_device or "longest_row" in vars(self):  # which saves a synchronisation
            vars(moved)["longest_row"] = self.longest_row
        return moved

    def with_values(self, data: Array | None) -> Csr:
        """Return the matrix of this pattern with other values, which must be where it is."""
        other = Csr(self.n, self.indptr, self.indices, data)
        vars(other).update(vars(self), data=data)  # with its longest row, if that is known
        return other

    def in_double(self) -> Csr:
        """Return the matrix with its values stored, and in double precision. It may share them."""
        data = np.ones_like(self.indices, np.float64) if self.data is None else self.data
        return self.with_values(data.astype(np.result_type(data.dtype, np.float64), copy=False))

    def on_host(self) -> Csr:
        return self.mapped(on_host)

    def to_scipy(self, dtype: Any = np.float64) -> Any:
        """Return a SciPy view of a host matrix. If it has no data, it gets ones of `dtype`."""
        data = np.ones(self.nnz, dtype) if self.data is None else self.data
        return scipy.sparse.csr_array((data, self.indices, self.indptr), shape=(self.n, self.n))

    def to_sparse(self) -> Any:
        """Return a view that is SciPy's on the host, and CuPy's on a device."""
        if not self.on_device:
            sparse = self.to_scipy()
            sparse.has_canonical_format = True
            return sparse
        import cupyx.scipy.sparse

        if self.nnz >= 2**31:
            raise MemoryError("a graph on the GPU must have fewer than 2**30 edges")
        data = np.ones_like(self.indices, np.float64) if self.data is None else self.data
        parts = data, self.indices, self.indptr
        return cupyx.scipy.sparse.csr_matrix(parts, shape=(self.n, self.n))


class Structure(NamedTuple):
    in_range: bool  # every column index is in [0, n)
    canonical: bool  # every row strictly increases


class Values(NamedTuple):
    finite: bool
    all_ones: bool
    any_zero: bool


class Product(ABC):
    """A product multiplies blocks by one matrix A. The blocks have A's dtype."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abstractmethod
    def multiply(self, X: Array) -> Array:
        """Return AX as a new block."""

    def multiply_add(self, X: Array, Z: Array, c: Array) -> Array:
        """Return Ax + c·z for each pair of columns as a new block, with c as in `step`."""
        self.backend.update(Z, Y := self.multiply(X), c)
        return Y

    def form(self, X: Array, Y: Array) -> Array:
        """Return x†Ay for each pair of columns."""
        return self.backend.column_dots(X, self.multiply(Y))

    def symmetric_form(self, X: Array) -> Array:
        """Return x†Ax for each column, given that A† = A bit for bit."""
        return self.form(X, X)

    def step(self, V: Array, P: Array, a: Array, c: Array) -> Array:
        """Set p ← a·Av + c·p on each column, in place, and return Re v†p.

        a and c are float64 arrays on the backend, one number a column.
        """
        return self.backend.recur(V, self.multiply(V), P, a, c)

    def chebyshev(self, V: Array, P: Array, a: float, b: float, steps: int) -> Array:
        """Set p ← a·Av + b·v − p on each column so many times, with v and p swapping roles.

        Return each step's Re v†p and ‖p‖², as (steps, 2, columns).
        """
        ones, sums = self.backend.ones(V.shape[1]), []
        factors, shift, squares = (a * ones, -ones), b * ones, self.backend.column_dots(V, V).real
        for _ in range(steps):
            crossed = self.step(V, P, *factors) + b * squares
            squares = self.backend.update(V, P, shift)
            sums += [crossed, squares]
            V, P = P, V
        return np.stack(sums).reshape(steps, 2, -1)

    # Fused kernels for the real columns x of some probes, which are never stored. Each returns None
    # if it does not apply, and the caller then uses a stored block.

    def probe_images(self, stream: Stream, start: int, count: int) -> Array | None:
        """Return the block of the products Ax."""
        return None

    def probe_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        """Return xᵀAx for each column."""
        return None

    def cubic_forms(self, stream: Stream, start: int, count: int) -> Array | None:
        """Return yᵀAy with y = Ax for each column, computed exactly in narrow integers."""
        return None

    def form_blocks(self, stream: Stream, left: int, right: int) -> float:
        """Return the peak number of blocks held while computing (A^left x)†(A^right x)."""
        return 3


class DenseProduct(Product):
    def __init__(self, backend: Backend, array: Array) -> None:
        super().__init__(backend)
        self._array = array

    def multiply(self, X: Array) -> Array:
        return np.ascontiguousarray(matmul(self._array, X))


class Backend(ABC):
    name: str
    xp: Any  # the array library
    costs: Costs
    graphs: GraphKernels
    flushes_denormals = False  # of single precision, to zero
    gathered_entries = 2**24  # that `squared_distances` gathers at once, up to a block
    helpers: tuple[str, ...] = ()  # the other backends that have done some of its work

    def describe(self) -> str:
        """Return one line for `mubtrace info`."""
        return "NumPy and SciPy alone"

    @property
    def most_eigenvalue_rows(self) -> float:
        """Return the rows of the largest matrix that its dense eigenvalue solver takes."""
        return math.inf

    def for_graph(self) -> Backend:
        """Return the backend for one call on a graph, whose `helpers` are that call's alone."""
        return self

    # Memory

    @property
    @abstractmethod
    def host(self) -> HostBackend:
        """Return the backend that does this one's work on the CPU, which may be itself."""

    @abstractmethod
    def to_device(self, array: Array) -> Array:
        """Return a host or device array in this backend's memory, copied only if it is elsewhere.

        The memory of a backend that runs on the CPU is the host's.
        """

    def to_host(self, array: Array) -> NDArray[Any]:
        """Return a host or device array as NumPy's. A copy from a device synchronises."""
        return on_host(array)

    def empty(self, shape: tuple[int, ...], dtype: Any = np.float64, order: str = "C") -> Array:
        """Return an array in this backend's memory whose entries are not set."""
        return self.xp.empty(shape, dtype, order=order)

    def ones(self, shape: int | tuple[int, ...], dtype: Any = np.float64) -> Array:
        """Return an array of ones in this backend's memory."""
        return self.xp.ones(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        """Return a block of zeros, laid out for this backend's products."""
        return self.xp.zeros(shape, dtype)

    def free_bytes(self) -> float:
        """Return a device's free memory. The host has no fallback, so it reports infinity."""
        return math.inf

    def room(self, n: int) -> float:
        """Return the bytes that may stay resident.

        Half the free memory is reserved for blocks of n rows, or what one probe needs if that is
        more.
        """
        free = self.free_bytes()
        return max(min(free / 2, free - _PROBE_BYTES * n), 0)

    def with_room(self, n: int, size: float) -> Backend:
        """Return this backend if `size` bytes fit in its `room(n)`, and else the host's."""
        return self if size <= self.room(n) else self.host

    @abstractmethod
    def batch_columns(self, column_bytes: int, blocks: float) -> int:
        """Return the number of real columns in a batch that holds `blocks` blocks at once."""

    # Probes

    @abstractmethod
    def probes(self, stream: Stream, start: int, count: int, dtype: DType) -> Array:
        """Return probes start, start + 1, … as a real block of count × stream.width columns."""

    def white_noise(self, n: int, count: int, key: int) -> Array:
        """Return columns of independent entries from a density with mean 0 and variance 1.

        Unlike probes, these differ between backends. They serve only to measure rounding.
        """
        return self.probes(Stream("gaussian", n, key), 0, count, np.dtype(np.float64))

    @abstractmethod
    def basis_vectors(self, field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
        """Return the (N, k) complex128 unit vectors that two host arrays of uint64 name."""

    # Products

    @abstractmethod
    def sparse_product(self, matrix: Csr, dtype: DType) -> Product:
        """Return the product with a host or device matrix whose data are None or of this dtype."""

    @abstractmethod
    def laplacian_product(self, laplacian: Laplacian, dtype: DType) -> Product:
        """Return the product with a host or device Laplacian, for blocks of this real type."""

    @abstractmethod
    def dense_product(self, array: Array) -> Product:
        """Return the product with a square host or device array, in C or Fortran order."""

    @abstractmethod
    def column_dots(self, X: Array, Y: Array) -> Array:
        """Return x†y for each pair of columns, summed in double precision."""

    @abstractmethod
    def update(self, V: Array, P: Array, b: Array) -> Array:
        """Set p ← p + b·v on each column, in place, and return ‖p‖². b is a float64 vector."""

    def recur(self, V: Array, Y: Array, P: Array, a: Array, c: Array) -> Array:
        """Set p ← a·y + c·p on each column, in place, and return Re v†p. a and c are as b above."""
        P *= c
        P += Y * a
        return self.column_dots(V, P).real

    def descend(self, V: Array, D: Array, X: Array, a: Array, c: Array, b: Array) -> Array:
        """Set d ← a·v + c·d and then x ← x + b·d on each column, in place, and return ‖x‖².

        These are the direction and the iterate of conjugate gradients. The factors are as b above.
        """
        D *= c
        self.update(V, D, a)
        return self.update(D, X, b)

    def squared_distances(self, X: Array, first: Array, second: Array) -> Array:
        """Return ‖X[u] − X[v]‖² for each u of `first` and v of `second`, for a block of doubles."""
        distances = self.empty((len(first),))
        size = max(min(self.gathered_entries // X.shape[1], len(X)), 1)
        for start in range(0, len(first), size):
            part = slice(start, start + size)
            distances[part] = row_squares(X[first[part]] - X[second[part]])
        return distances

    def recurrence(self, block: Array, scale: float, length: float, least: float) -> Recurrence:
        return Recurrence(self, block, scale, length, least)

    # Passes over the entries

    @abstractmethod
    def scan_structure(self, matrix: Csr) -> Structure:
        """Return the checks of the column indices, given that the row pointers are valid."""

    @abstractmethod
    def scan_values(self, data: Array) -> Values:
        """Return the checks of a contiguous vector of float32, float64 or their complex types."""

    def checksum(self, raw: Array) -> int:
        """Return 64 bits that change with any of these bytes, which are whole 8-byte words.

        Each word is added to a multiple of its position and mixed one-to-one, so a change of one
        word always shows, and a change of several all but always.
        """
        total, words = 0, raw.view(np.uint64)
        for first in range(0, len(words), _CHECKSUM_WORDS):
            x = words[first : first + _CHECKSUM_WORDS]
            x = x + np.arange(first, first + len(x), dtype=np.uint64, like=x) * _ODD_WORDS[0]
            x = (x ^ x >> np.uint64(32)) * _ODD_WORDS[1]
            total += int((x ^ x >> np.uint64(29)).sum())
        return total % 2**64

    @abstractmethod
    def entries(self, matrix: Csr | Array, origin: Csr | Array = None) -> Entries:
        """Return the passes over a sparse matrix or a square array, which run where it is.

        `origin` is what a matrix on a device was uploaded from.
        """

    def laplacian_diagonals(self, laplacian: Laplacian, factor: float) -> list[Array]:
        """Return `higher_diagonals` of a Laplacian that is here. It may be formed for a moment."""
        return self.entries(laplacian.formed(self)).higher_diagonals(factor)


class HostBackend(Backend):
    """A host backend runs on the CPU. It also checks the matrices that a device is to receive."""

    xp = np
    costs = CPU
    gathered_entries = 2**16  # which stay in cache

    @property
    def host(self) -> HostBackend:
        return self

    def to_device(self, array: Array) -> Array:
        return on_host(array)

    def white_noise(self, n: int, count: int, key: int) -> Array:
        """Return uniform entries, which take a tenth of the time of Gaussian ones.

        A projection's density is then at most 2.3% above the Gaussian's peak (Ball, 1986), so it
        is hardly more often near zero.
        """
        return np.random.default_rng(key).uniform(-(3**0.5), 3**0.5, (n, count))

    def dense_product(self, array: Array) -> Product:
        return DenseProduct(self, array)

    def continued_fractions(self, alpha: Array, beta: Array, x: Array, y: float) -> Array:
        """Return g, w and s for some Jacobi matrices T at z = x + iy, as (3, columns, points).

        `alpha` and `beta` are those of `Jacobi`, and y is positive. g is the first entry of
        (z − T)⁻¹. If T is continued, that entry becomes g + w / (D − s), where 1 / D is the same
        entry for the new rows alone.
        """
        found = np.zeros((3, alpha.shape[1], len(x)), np.complex128)
        (g, w, s), z = found, x + 1j * y
        w += 1
        for a, square in zip(alpha[..., None], beta[..., None] ** 2, strict=True):
            inverse = np.reciprocal(z - a - s)  # of a pivot of z − T
            w *= inverse
            g += w
            w *= np.multiply(inverse, square, out=s)
        return found

    def batch_columns(self, column_bytes: int, blocks: float) -> int:
        # 32 columns fill the vector registers. Short columns are batched further, to spread
        # Python's overhead, for as long as a block stays in cache.
        in_cache = 2**19 // column_bytes // 32 * 32
        in_budget = max(int(2**30 / (column_bytes * blocks)), 1)
        return min(max(32, min(in_cache, 512)), 1 << (in_budget.bit_length() - 1))

    @abstractmethod
    def approximate_cholesky(
        self, matrix: Csr, excess: NDArray[np.float64], key: int
    ) -> tuple[Triangle, Triangle]:
        """Return a random C with CCᵀ near a real symmetric, diagonally dominant matrix, and Cᵀ.

        Only the entries under the diagonal are read, which are in double precision. `excess` is
        what each diagonal entry has beyond its row's radius.
        """

    @abstractmethod
    def triangular_solves(self, dtype: DType, *matrices: Triangle) -> list[Solve]:
        """Return the solve with each triangular matrix, for blocks of this real type."""

    @abstractmethod
    def is_hermitian(self, matrix: Csr) -> bool:
        """Return True only if A† = A bit for bit. A backend with no cheap test returns False."""

    def is_simple(self, matrix: Csr) -> bool:
        """Return True only if `is_hermitian` does and nothing is stored on the diagonal."""
        return False
