"""The rows of an approximate inverse; kernels/cpu/approximate_inverse.cpp has the method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..interface import Csr, DType

_ENTRIES_AT_ONCE = 2**21


def inverse_rows(
    pattern: Csr, read: Callable[[NDArray[Any], NDArray[Any]], NDArray[Any]], dtype: DType
) -> NDArray[Any]:
    """Return the values of the FSAI factor G, solving for the rows of one length together.

    `read(rows, columns)` gives entries of A.
    """
    values, lengths = np.empty(pattern.nnz, dtype), np.diff(pattern.indptr)
    for k in np.unique(lengths).tolist():
        starts = pattern.indptr[:-1][lengths == k]
        for some in np.array_split(starts, 1 + len(starts) * k * k // _ENTRIES_AT_ONCE):
            slots = some[:, None] + np.arange(k)
            J = pattern.indices[slots]
            try:
                L = np.linalg.cholesky(read(J[:, :, None], J[:, None, :]).astype(dtype))
            except np.linalg.LinAlgError:
                return np.full(pattern.nnz, np.nan)
            g = np.zeros(J.shape, dtype)  # the last row of L⁻¹
            for a in reversed(range(k)):
                known = np.einsum("cb,cb->c", g[:, a + 1 :], L[:, a + 1 :, a])
                g[:, a] = ((a == k - 1) - known) / L[:, a, a]
            values[slots] = g
    return values


def if_finite(pattern: Csr, values: NDArray[Any]) -> Csr | None:
    """Return G with these values, or None if a row's submatrix was not positive definite."""
    return pattern.with_values(values) if np.isfinite(values).all() else None
