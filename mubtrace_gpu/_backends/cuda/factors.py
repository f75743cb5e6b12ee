"""Dense factorisations and eigenvalues by cuSOLVER, of matrices in double precision.

CuPy reports few of cuSOLVER's failures unless it is told to, so every call of that library is made
here, within `_checked`. What follows from a failure is decided in _applications/devices.py.
"""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator

import cupy
import cupyx
import numpy as np

from ..entries import Spectrum
from ..factor import Factor
from ..interface import Array, CusolverError
from ..places import on_host
from ..reductions import every, label_counts, reduced, some
from ..reference.factors import with_errors
from .memory import free_bytes, packed

_PANEL_COLUMNS = 1024
_MAX_BATCHED = 256  # rows of a block: a stack goes through Jacobi's method, which is slow beyond
# Jacobi's method takes 1,025 + n² + 2n numbers of workspace for a small block, and counts them in
# 32 bits (CuPy's issue 7261). Four copies of a block of at least 32 rows cover that and the result.
_BATCH_COPIES, _LEAST_ROWS, _BATCH_BYTES = 4, 32, 2**28


@contextlib.contextmanager
def _checked() -> Iterator[None]:
    """Raise CusolverError for a routine's nonzero `info`. CuPy words that in two ways."""
    try:
        with cupyx.errstate(linalg="raise"):
            yield
    except ValueError as error:
        if not str(error).startswith(("Error reported by", "illegal value in")):
            raise
        raise CusolverError(" ".join(str(error).partition(". Please")[0].split())) from error


class _Cholesky(Factor):
    """This holds A = LL† as Lᵀ, since the solver copies a triangle that is not in Fortran order."""

    def __init__(self, L: Array) -> None:
        self._upper, self.pivots, self.dtype = L.T, L.diagonal().real ** 2, L.dtype
        self.terms = cupy.arange(1, len(L) + 1)

    def _solve(self, X: Array, trans: str) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(self._upper, packed(X, self.dtype), trans=trans)

    def solve(self, X: Array) -> Array:
        return self._solve(self._solve(X, "T").conj(), "N").conj()

    def _forms(self, X: Array) -> Array:
        """Return x†A⁻¹x for each column."""
        return reduced(cupy.abs(self._solve(X, "T")) ** 2, "sum", 0)

    def inverse_diagonal(self) -> Array:
        n = len(self.pivots)
        size = max(min(_PANEL_COLUMNS, n // 8), 1)
        panels = (cupy.eye(n, min(size, n - j), -j, dtype=self.dtype) for j in range(0, n, size))
        return cupy.concatenate([self._forms(panel) for panel in panels])


def cholesky(A: Array) -> Factor | None:
    """Return the factor, or None if a leading minor is not positive definite."""
    try:
        with _checked():
            L = cupy.linalg.cholesky(A)
    except CusolverError as error:
        if not re.search(r"devInfo = \[?\d", str(error)):  # a positive one is that minor's order
            raise
        return None
    return _Cholesky(L) if every(cupy.isfinite(L.diagonal())) else None


def lu_factor(F: Array) -> tuple[Array, Array] | None:
    """Return the factors and the row swaps, or None if a pivot is zero.

    F is in Fortran order, and is overwritten.
    """
    from cupyx.scipy import linalg

    try:
        with _checked(), warnings.catch_warnings():
            warnings.filterwarnings("error", "Diagonal number")  # CuPy's sign of a positive `info`
            factors, swaps = linalg.lu_factor(F, overwrite_a=True, check_finite=False)
    except RuntimeWarning as report:
        if some(F.diagonal() == 0):
            return None
        raise CusolverError("getrf reported a zero pivot, but left none") from report
    return factors, swaps


def lu_solve(factors: tuple[Array, Array], X: Array) -> Array:
    """Return A⁻¹X, given what `lu_factor` returned."""
    from cupyx.scipy import linalg

    with _checked():
        return linalg.lu_solve(factors, X, check_finite=False)


def orthonormal(Y: Array) -> Array:
    """Return the Q of Y = QR."""
    with _checked():
        return cupy.linalg.qr(Y)[0]


def _batches(stack: Array) -> Iterator[int | slice]:
    """Yield the subscript of each batch of a stack's blocks. A large block goes by itself."""
    count, size, _ = stack.shape
    if size > _MAX_BATCHED or count == 1:
        yield from range(count)
        return
    block_bytes = _BATCH_COPIES * max(size, _LEAST_ROWS) ** 2 * stack.itemsize
    step = max(min(free_bytes() // 2, _BATCH_BYTES) // block_bytes, 1)
    yield from (slice(first, first + step) for first in range(0, count, step))


def spectrum(blocks: Array) -> Spectrum:
    """Return the spectrum of a Hermitian matrix, or of a stack of them."""
    stack = blocks if blocks.ndim == 3 else blocks[None]
    eigenvalues = np.empty(stack.shape[:2])
    with _checked():
        for batch in _batches(stack):
            eigenvalues[batch] = on_host(cupy.linalg.eigvalsh(stack[batch]))
    return with_errors(eigenvalues)


def eigenpairs(stack: Array) -> tuple[Spectrum, Array]:
    """Return the spectrum and the eigenvectors of a stack of one matrix."""
    with _checked():
        eigenvalues, vectors = cupy.linalg.eigh(stack[0])
    return with_errors(on_host(eigenvalues)[None]), vectors[None]


def eigenvector_shares(stack: Array) -> tuple[Spectrum, Array]:
    """Return the spectrum of a stack, and |v|² for each entry of its eigenvectors."""
    eigenvalues, shares = np.empty(stack.shape[:2]), cupy.empty(stack.shape, np.float64)
    with _checked():
        for batch in _batches(stack):
            values, vectors = cupy.linalg.eigh(stack[batch])
            eigenvalues[batch], shares[batch] = on_host(values), abs(vectors) ** 2
            del vectors  # before the next batch's workspace is taken
    return with_errors(eigenvalues), shares


def block_spectrum(rows: Array, columns: Array, values: Array, components: Array) -> Spectrum:
    """Return a sparse matrix's spectrum. Components of one size are stacked, in order of label."""
    n, sizes = len(components), label_counts(components)
    place = cupy.empty(n, np.int64)
    place[cupy.argsort(sizes[components] * n + components)] = cupy.arange(n, dtype=np.int64)
    rows, columns, counts = place[rows], place[columns], on_host(label_counts(sizes))
    first, spectra = 0, []
    for size in np.flatnonzero(counts).tolist():
        count = size * int(counts[size])
        blocks = cupy.zeros((count, size), values.dtype)
        inside = cupy.flatnonzero((rows >= first) & (rows < first + count))
        blocks[rows[inside] - first, (columns[inside] - first) % size] = values[inside]
        if size == 1:
            spectra.append(with_errors(on_host(blocks.real)))
        else:
            spectra.append(spectrum(blocks.reshape(-1, size, size)))
        first += count
    return Spectrum(*map(np.concatenate, zip(*spectra, strict=True)))
