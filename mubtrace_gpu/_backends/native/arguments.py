"""Matrices, fields and columns in the form that the C++ kernels take."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from ..._fields import Field
from ..interface import Array, Csr


def csr_arrays(matrix: Csr) -> tuple[Array, Array, Array | None]:
    return matrix.indptr, matrix.indices, matrix.data


@functools.lru_cache(maxsize=64)
def field_arrays(field: Field | None) -> tuple[int, int, NDArray[np.uint32]] | None:
    return (field.p, field.m, np.array(field.traces, np.uint32)) if field else None


def real_factors(factors: Array, block: Array) -> NDArray[np.float64]:
    """Return each column's factor once for each of its columns in the block's real view."""
    return np.repeat(np.asarray(factors, np.float64), 2 if block.dtype.kind == "c" else 1)


def column_totals(sums: NDArray[np.float64], block: Array) -> NDArray[np.float64]:
    """Return the sums for the block's own columns, given those for its real view."""
    return sums[::2] + sums[1::2] if block.dtype.kind == "c" else sums
