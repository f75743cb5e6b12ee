"""Algebra on matrices of n rows and few columns, by way of their Gram matrices.

A tall matrix is on the backend's device if there is room, and else on the host. Only its small
Gram matrix has to go to the host.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import holder
from .._backends.interface import Array, Backend
from .._backends.interrupts import flop_cost, interruptibly, matmul
from .._backends.places import is_device_array, on_host
from .._backends.reductions import reduced
from .errors import require_finite

# The share of its norm to which a Gram matrix is trusted. Millions of equal terms round one way.
_GRAM_ERROR = 1e-10
_QR_SLOWNESS, _QR_ENTRY = 2, 60  # a flop's time against a product's, and nanoseconds for an entry


def kept(U: Array, backend: Backend) -> Array:
    """Return U on the backend's device if it is there already or fits, and else on the host."""
    return U if is_device_array(U) else backend.with_room(len(U), U.nbytes).to_device(U)


def beside(array: Array, other: Array) -> Array:
    """Return the array in the memory that holds `other`, copied only if it is elsewhere."""
    return holder(other).to_device(array)


def side_by_side(blocks: list[Array]) -> Array:
    """Return the blocks' columns as one C-ordered block. A single block is returned as it is."""
    if len(blocks) == 1:
        return blocks[0]
    return np.ascontiguousarray(np.concatenate(blocks, axis=1), like=blocks[0])


def adjoint(X: Array) -> Array:
    return (X.conj() if X.dtype.kind == "c" else X).T


def inner(X: Array, Y: Array) -> NDArray[Any]:
    """Return X†Y, on the host."""
    if not X.shape[1] or not Y.shape[1]:
        return np.zeros((X.shape[1], Y.shape[1]))
    return on_host(matmul(adjoint(X), Y))


def column_dots(X: Array, Y: Array) -> NDArray[Any]:
    """Return x†y for each pair of columns of two C-ordered blocks, on the host."""
    return on_host(holder(X).column_dots(X, Y))


def times(X: Array, small: NDArray[Any]) -> Array:
    """Return X·small where X is, for a small matrix on the host."""
    return matmul(X, beside(small, X))


def projection(U: Array, X: Array, weights: Array | None = None) -> Array:
    """Return U·diag(weights)·U†X where X is. If U is on the host, X goes there and back."""
    coordinates = adjoint(matmul(adjoint(beside(X, U)), U))
    coordinates = coordinates if weights is None else weights[:, None] * coordinates
    return beside(matmul(U, coordinates), X)


def orthonormal(Y: Array) -> Array:
    """Return the Q of Y = QR, by Householder's method."""
    if is_device_array(Y):
        from .._backends.cuda import factors

        return factors.orthonormal(Y)
    cost = flop_cost(_QR_SLOWNESS * 4 * Y.size * Y.shape[1], Y.dtype) + _QR_ENTRY * Y.size
    return interruptibly(cost, np.linalg.qr, Y)[0]


def magnitude(Y: Array) -> float:
    """Return Y's largest |entry|, as a divisor after which squares neither overflow nor vanish."""
    largest = require_finite(float(abs(Y).max()))
    return max(largest, float(np.finfo(np.float64).tiny))


def left_singular_vectors(Y: Array, least: float) -> Array:
    """Return the left singular vectors whose singular value is at least `least` of the largest.

    Y is overwritten. `least` may be as small as 10⁻⁷, and so small a value may be lost in the
    rounding of Y†Y. The first pass therefore only magnifies the weak directions, to Y = UDW† with W
    unitary. The second resolves them in U†U = R†R, and RD has Y's singular values. The weakest
    columns are orthonormal to about 10⁻⁹.
    """
    Y /= magnitude(Y)
    squares, vectors = np.linalg.eigh(inner(Y, Y))
    if not squares[-1] > 0:
        return Y[:, :0]
    lengths = np.sqrt(np.maximum(squares, _GRAM_ERROR * squares[-1]))
    U = times(Y, vectors / lengths)
    squares, vectors = np.linalg.eigh(inner(U, U))
    R = np.sqrt(np.maximum(squares, 0))[:, None] * adjoint(vectors)
    _, singular_values, rows = np.linalg.svd(R * lengths)
    wanted = singular_values >= least * singular_values[0]
    return times(U, lengths[:, None] * adjoint(rows[wanted]) / singular_values[wanted])


def centre(X: Array, roots: Array | None = None) -> Array:
    """Subtract each column's mean in place, or its projection on the vector `roots`. Return X."""
    if roots is not None:
        unit = roots / roots.max()
        unit /= float((unit * unit).sum()) ** 0.5
        X -= projection(beside(unit, X).astype(X.dtype)[:, None], X)
        return X
    sums = reduced(X, "sum", 0, dtype=np.result_type(X.dtype, np.float64))
    X -= (sums / len(X)).astype(X.dtype)
    return X
