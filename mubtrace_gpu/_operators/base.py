"""What estimators see of a matrix: counted products with blocks."""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backends import holder
from .._backends.costs import Costs
from .._backends.entries import Entries
from .._backends.graphs import Cube
from .._backends.interface import Array, Backend, DType, Product, Stream
from .._backends.recurrence import Recurrence
from .._backends.reports import report_columns, report_product
from .._backends.rounding import product_error
from .._memo import Memos

DEVIATIONS = 6  # the multiple of a product's measured error that still counts as rounding


class DirectDiagonal(NamedTuple):
    """A way to compute a power's diagonal from the stored entries, wherever they are."""

    matvecs: float  # as many products would take about as long
    compute: Callable[[], Any]
    terms: int = 0  # the effective length of its sums, beyond that of a product
    bounded: Callable[[], Cube] | None = None  # the same values, with what bounds their rounding


@dataclass
class Meter:
    """A meter counts the products of one call, with its matrix in any scaling or precision."""

    matvecs: int = 0
    single: bool = False  # whether any was in single precision
    remote_backends: frozenset[str] = frozenset()  # of the workers that made some


class Operator(ABC):
    """An operator is a square matrix A on a backend. Its blocks have `dtype`, complex if A is."""

    has_products = True
    # For stored entries in single precision: opens the caller's matrix again, in double.
    reopen: Callable[[], Operator] | None = None
    passes = 1  # products with the caller's matrix, in one with this operator
    memos = Memos()  # which keep nothing, unless the matrix is prepared

    def __init__(self, n: int, dtype: DType, backend: Backend) -> None:
        self.n, self.dtype, self.backend = n, dtype, backend
        self.meter = Meter()

    @abstractmethod
    def _prepare(self) -> Product:
        """Return the product with A. This is called once, before the first multiplication."""

    @functools.cached_property
    def product(self) -> Product:
        """Return the product with A, whose use the meter does not count."""
        return self._prepare()

    def allocated(self) -> Operator:
        """Return self, with its product's device memory taken. Only then is free memory known."""
        if self.has_products:
            self.product  # noqa: B018
        return self

    def require_products(self) -> None:
        """Raise before any work is done, if the operator has no products."""
        if not self.has_products:
            self._prepare()

    @property
    def home(self) -> Backend:
        """Return the backend that computes the products."""
        return self.backend

    def backend_at(self, array: Array) -> Backend:
        """Return the backend whose kernels can work on this array without a transfer."""
        return holder(array, self.backend)

    @property
    def reals_per_entry(self) -> int:
        """Return the number of real numbers in one entry: 2 if it is complex, and else 1."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def precision(self) -> DType:
        return np.finfo(self.dtype).dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def terms(self) -> int:
        """Return the effective length of the sums in a product, as rounding.py defines it."""
        return self.n

    @property
    def product_error(self) -> float:
        """Return the bound on the rounding error of a product Ax, relative to |A|·|x|."""
        return product_error(self.terms, self.eps)

    @property
    def measured_error(self) -> float:
        """Return a product's relative error if that is more than `eps` explains, or else 0."""
        return 0.0

    @property
    def nonnegative(self) -> bool:
        """Return whether every entry is known to be real and not negative."""
        return False

    @property
    def integral(self) -> bool:
        """Return whether every entry is known to be a real integer."""
        return False

    @property
    def random(self) -> bool:
        """Return whether the product with one vector differs from call to call."""
        return False

    def column_cost(self, costs: Costs) -> float:
        """Return the nanoseconds of a product with one real column, in a wide block."""
        return 2 * self.reals_per_entry * self.n**2 * costs.product_flop

    def batch_columns(self, blocks: float) -> int:
        """Return the number of real columns in a batch that holds `blocks` blocks at once."""
        return self.allocated().backend.batch_columns(self.n * self.precision.itemsize, blocks)

    def probe_columns(self, stream: Stream) -> int:
        """Return the number of real columns that one probe takes in a block."""
        return max(stream.width, self.reals_per_entry)

    def probes(self, stream: Stream, start: int, count: int, on: Backend | None = None) -> Array:
        """Return a block of probes. A real operator gets a complex probe as two columns."""
        X = (on or self.backend).probes(stream, start, count, self.precision)
        if self.reals_per_entry == 1:
            return X
        return X.view(self.dtype) if stream.width == 2 else X.astype(self.dtype)

    def count(self, columns: int) -> None:
        """Count a product with so many real columns, and tell the call's forecast of it."""
        report_product(self.meter, columns)
        self.meter.matvecs += columns

    def _count(self, X: Array, times: int = 1) -> None:
        self.count(times * X.shape[1] * self.reals_per_entry * self.passes)
        self.meter.single |= self.precision == np.float32

    def multiply(self, X: Array) -> Array:
        self._count(X)
        return self.product.multiply(X)

    def multiply_add(self, X: Array, Z: Array, c: Array) -> Array:
        self._count(X)
        return self.product.multiply_add(X, Z, c)

    def form(self, X: Array, Y: Array) -> Array:
        """Return x†Ay for each pair of columns of these two blocks."""
        self._count(X)
        halved = X is Y and self.mirrored
        return self.product.symmetric_form(X) if halved else self.product.form(X, Y)

    def step(self, recurrence: Recurrence) -> None:
        self._count(recurrence.vector)
        recurrence.step(self.product)

    def recur(self, V: Array, P: Array, a: Array, c: Array) -> None:
        """Set p ← a·Av + c·p on each column, as Product.step does."""
        self._count(V)
        self.product.step(V, P, a, c)

    def chebyshev(self, V: Array, P: Array, a: float, b: float, steps: int) -> Array:
        """Take so many steps of Chebyshev's recurrence, as Product.chebyshev does."""
        self._count(V, steps)
        sums = self.product.chebyshev(V, P, a, b, steps)
        report_columns(steps * V.shape[1] * self.reals_per_entry)  # in turn, and not as one block
        return sums

    def probe_images(self, stream: Stream, start: int, count: int) -> Array:
        """Return AX for these probes X, which are not stored if the product can do without."""
        Y = self.product.probe_images(stream, start, count)
        if Y is None:
            return self.multiply(self.probes(stream, start, count))
        self.count(Y.shape[1])
        return Y

    def probe_forms(self, stream: Stream, start: int, count: int, left: int, right: int) -> Array:
        """Return (A^left x)†(A^right x) for each column x of these probes.

        That takes `right` products, and needs `right` ≥ `left`.
        """
        probes = stream, start, count
        at_once = {(0, 1): self.product.probe_forms, (1, 2): self.product.cubic_forms}
        shortcut = at_once.get((left, right)) if self.reals_per_entry == 1 else None
        if shortcut and (forms := shortcut(*probes)) is not None:
            self.count(right * len(forms))
            return forms
        if left:
            return self.power_forms(self.probe_images(*probes), left - 1, right - 1)
        if right == 1:
            return self.power_forms(self.probes(*probes), 0, 1)
        Z = self.probe_images(*probes)
        for _ in range(right - 2):
            Z = self.multiply(Z)
        return self.form(self.probes(*probes), Z)

    def form_blocks(self, stream: Stream, left: int, right: int) -> float:
        """Return the peak number of blocks that `probe_forms` holds."""
        return self.product.form_blocks(stream, left, right) if self.has_products else 3

    def power_forms(self, Y: Array, left: int, right: int) -> Array:
        """Return (A^left y)†(A^right y) for each column y of a block."""
        for _ in range(left):
            Y = self.multiply(Y)
        if right == left:
            return self.backend.column_dots(Y, Y)
        Z = Y
        for _ in range(right - left - 1):
            Z = self.multiply(Z)
        return self.form(Y, Z)

    @functools.cached_property
    def mirrored(self) -> bool:
        """Return True only if A† = A bit for bit, and that is cheap to tell."""
        return False

    @functools.cached_property
    def hermitian(self) -> bool:
        """Return whether A† = A, up to rounding."""
        return self.memos.checks.get("hermitian", self._test_hermitian)

    @functools.cached_property
    def hermitian_by_rows(self) -> bool:
        """Return whether A† = A relative to each row's own size, however far below the norm."""
        if not self.hermitian:
            return False
        X = self.probes(Stream("gaussian", self.n, 1), 0, 2)
        sizes = np.abs(self.inspect(X)).max(axis=1)[:, None]
        # A row of zeros must be matched by its column, so it weighs as much as any.
        least = np.where(sizes > 0, sizes, sizes.max()).min()
        weights = np.maximum(sizes, least + np.finfo(self.dtype).tiny) ** -0.5
        return self._acts_hermitian(lambda X: weights * self.inspect(weights * X))

    def inspect(self, X: Array) -> Array:
        """Return AX, for a product that serves only to test A."""
        return self.multiply(X)

    def _test_hermitian(self) -> bool:
        return self._acts_hermitian(self.inspect)

    def _acts_hermitian(self, multiply: Callable[[Array], Array]) -> bool:
        X = self.probes(Stream("gaussian", self.n), 0, 2)
        return self.within_rounding(asymmetry(self.backend, X, multiply(X)), self.measured_error)

    def within_rounding(self, asymmetry: float, measured_error: float) -> bool:
        """Return whether an asymmetry is negligible. It changes a power's trace by its square."""
        return asymmetry <= max(0.05 * self.eps**0.5, DEVIATIONS * measured_error)

    def entries(self) -> Entries | None:
        """Return the passes over the entries, or None unless they are all in memory."""
        return None

    def in_precision(self, precision: DType) -> Operator:
        """Return the same matrix, on the same meter, with blocks of another precision."""
        other = copy.copy(self)
        other.dtype = (
            np.result_type(precision, np.complex64) if self.reals_per_entry == 2 else precision
        )
        other._clear_caches()
        other.memos = Memos()
        return other

    def detached(self) -> Operator:
        """Return the same stored matrix with no part of this call: no count, workspace or memo."""
        other = copy.copy(self)
        other.meter, other.memos, other.reopen = Meter(), Memos(), None
        vars(other).pop("product", None)
        return other

    def in_double(self) -> Operator:
        """Return the matrix as the caller gave it, on the same meter, in double precision."""
        if self.reopen is None:
            return self.in_precision(np.dtype(np.float64))
        other = self.reopen()
        other.meter = self.meter
        return other

    def _clear_caches(self) -> None:
        for name in ("product", "hermitian", "hermitian_by_rows"):
            vars(self).pop(name, None)

    def block_diagonal(self, of_row: Any) -> Operator | None:
        """Return A without its entries between these groups of rows, on the same meter.

        The result is None unless each group's own product is much cheaper than A's.
        """
        return None

    def diagonal(self) -> Array | None:
        """Return the diagonal in double precision, where the entries are, or None without them."""
        return None

    def direct_diagonal(self, power: int) -> DirectDiagonal | None:
        """Return a way to compute the diagonal of A^power without products, if there is one."""
        diagonal = self.diagonal() if power == 1 else None
        return None if diagonal is None else DirectDiagonal(0, lambda: diagonal)


class StoredOperator(Operator):
    """This operator has explicit entries, so the meter does not count the products that test it."""

    def inspect(self, X: Array) -> Array:
        return self.product.multiply(X)


def asymmetry(backend: Backend, X: Array, Y: Array) -> float:
    """Return an estimate of ‖A − A†‖_F / ‖A‖_F.

    It comes from u†Av − (v†Au)*, for Gaussian X = [u v] and Y = AX.
    """
    Y = Y / (np.abs(Y).max() + np.finfo(Y.dtype).tiny)
    crossed = backend.column_dots(np.ascontiguousarray(X[:, ::-1], like=X), Y)
    vAu, uAv, *norms = backend.to_host(np.concatenate([crossed, backend.column_dots(Y, Y)]))
    return float(abs(uAv - np.conj(vAu)) / (abs(sum(norms)) ** 0.5 or 1))


def double(array: Array) -> Array:
    """Return the array in double precision, real or complex as it is."""
    return array.astype(np.result_type(array.dtype, np.float64), copy=False)
