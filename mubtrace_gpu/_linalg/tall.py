"""Algebra on matrices of n rows and few columns, by their Gram matrices. Only those go to the host.

A tall matrix is with the backend if there is room, and else on the host.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import holder, moved, store_for
from .._backends.interface import Array, Backend
from .._backends.places import is_device_array, library_of, on_host
from .errors import require_finite

# The share of its norm to which a Gram matrix is trusted. Millions of equal terms round one way.
_RESOLVED = 1e-10


def kept(U: Array, backend: Backend) -> Array:
    """On the backend's device if it is there already or fits, and else on the host."""
    return U if is_device_array(U) else store_for(backend, len(U), U.nbytes).to_device(U)


def adjoint(X: Array) -> Array:
    return (X.conj() if X.dtype.kind == "c" else X).T


def inner(X: Array, Y: Array) -> NDArray[Any]:
    """X†Y, on the host."""
    if not X.shape[1] or not Y.shape[1]:
        return np.zeros((X.shape[1], Y.shape[1]))
    return on_host(adjoint(X) @ Y)


def times(X: Array, small: NDArray[Any]) -> Array:
    """XS for a matrix S on the host."""
    return X @ holder(X).to_device(small)


def projection(U: Array, X: Array, weights: Array | None = None) -> Array:
    """U·diag(weights)·U†X for a block X. If U is on the host, the block goes to it and back."""
    parts = adjoint(adjoint(moved(X, holder(U))) @ U)
    return holder(X).to_device(U @ (parts if weights is None else weights[:, None] * parts))


def magnitude(Y: Array) -> float:
    """A divisor after which the squares of Y's entries neither overflow nor vanish."""
    largest = float(require_finite(on_host(library_of(Y).abs(Y).max())))
    return max(largest, float(np.finfo(np.float64).tiny))


def left_singular_vectors(Y: Array, least: float) -> Array:
    """Those with a singular value of at least this share ≥ 10⁻⁷ of the largest. Y is overwritten.

    So small a value may be lost in the rounding of Y†Y. The first pass therefore only magnifies the
    weak directions, to Y = UDW† with W unitary. The second resolves them in U†U = R†R, and RD has
    Y's singular values. The weakest columns are orthonormal to about 10⁻⁹.
    """
    Y /= magnitude(Y)
    squares, axes = np.linalg.eigh(inner(Y, Y))
    if not squares[-1] > 0:
        return Y[:, :0]
    lengths = np.sqrt(np.maximum(squares, _RESOLVED * squares[-1]))
    U = times(Y, axes / lengths)
    squares, axes = np.linalg.eigh(inner(U, U))
    R = np.sqrt(np.maximum(squares, 0))[:, None] * adjoint(axes)
    _, sizes, rows = np.linalg.svd(R * lengths)
    strong = sizes >= least * sizes[0]
    return times(U, lengths[:, None] * adjoint(rows[strong]) / sizes[strong])


def centre(X: Array) -> Array:
    """Remove each column's mean, in place."""
    X -= (X.sum(axis=0, dtype=np.result_type(X.dtype, np.float64)) / len(X)).astype(X.dtype)
    return X
