"""From a CuPy matrix to a checked, canonical Csr, without leaving the device.

An index out of range would wreck the process's CUDA context, so each layout is checked before any
kernel follows its indices. The caller's arrays are only read.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._backends.interface import Array, Backend, Csr, DType
from .._backends.reductions import every, reduced, some
from .._backends.weights import kept
from .checks import corrupt, not_finite, out_of_range


def load_device_csr(A: Any, dtype: DType, backend: Backend, *, pattern: bool = False) -> Csr:
    """Return A in `dtype` with duplicates summed, or with `pattern` only its non-zero pattern."""
    matrix = _canonical(A, backend)
    given: Array = matrix.data
    ones = dataclasses.replace(matrix, data=None)
    if not matrix.nnz or (given.dtype == np.bool_ and every(given)):
        return ones
    data = given.astype(dtype, order="C", copy=False)
    finite, all_ones, any_zero = backend.scan_values(data)
    if not finite:
        raise not_finite(dtype, as_given=not every(np.isfinite(given)))
    if pattern and any_zero:
        return kept(matrix, given != 0)
    return ones if pattern or all_ones else dataclasses.replace(matrix, data=data)


def pattern_of_dense(array: Array) -> Csr:
    from .._backends.cuda import layouts

    if not every(np.isfinite(array)):
        raise not_finite(array.dtype, as_given=True)
    return layouts.from_dense(array)


def require_finite(converted: Array, given: Array, backend: Backend) -> None:
    """Raise if the contiguous array `converted` holds NaN or infinity."""
    lines = converted if converted.flags.c_contiguous else converted.T
    if not backend.scan_values(lines.reshape(-1)).finite:
        raise not_finite(converted.dtype, as_given=not every(np.isfinite(given)))


def _canonical(A: Any, backend: Backend) -> Csr:
    from .._backends.cuda import layouts

    n = A.shape[0]
    if A.format == "coo":
        rows, columns, data = map(backend.to_device, (A.row, A.col, A.data))
        if not rows.shape == columns.shape == data.shape:
            raise corrupt("coo", "row, col and data differ in length")
        for ends in (rows, columns) if data.size else ():
            if not 0 <= int(reduced(ends, "min")) <= int(reduced(ends, "max")) < n:
                raise out_of_range("coo", n)
        return _summed(n, rows, columns, data)
    if A.format == "dia":
        if A.data.ndim != 2 or A.offsets.shape != A.data.shape[:1]:
            raise corrupt("dia", "offsets and data differ in length")
        matrix = layouts.from_diagonals(n, *map(backend.to_device, (A.offsets, A.data)))
    else:
        matrix = _compressed(A, backend)
    # has_canonical_format is a cached flag, which goes stale when the arrays are edited.
    in_range, canonical = backend.scan_structure(matrix)
    if not in_range:
        raise out_of_range(A.format, n)
    if canonical and (A.format != "csc" or _is_own_transpose(matrix, backend)):
        return matrix
    rows, columns = layouts.rows_of(matrix), matrix.indices
    return _summed(n, *((columns, rows) if A.format == "csc" else (rows, columns)), matrix.data)


def _is_own_transpose(matrix: Csr, backend: Backend) -> bool:
    data: Array = matrix.data
    if not matrix.nnz or data.dtype.kind != "f":
        return not matrix.nnz
    return backend.entries(matrix).asymmetry(backend.ones(matrix.n)) is None


def _summed(n: int, rows: Array, columns: Array, data: Array) -> Csr:
    from .._backends.cuda import layouts

    if data.dtype != np.bool_:
        return layouts.from_triplets(n, rows, columns, data)
    counts: Any = layouts.from_triplets(n, rows, columns, data.astype(np.float32))
    return dataclasses.replace(counts, data=counts.data != 0)


def _compressed(A: Any, backend: Backend) -> Csr:
    """Return the three arrays of a compressed layout, after checking its pointers."""
    n = A.shape[0]
    indptr, indices, data = map(backend.to_device, (A.indptr, A.indices, A.data))
    if any(array.ndim != 1 or array.dtype.kind not in "iu" for array in (indptr, indices)):
        raise corrupt(A.format, "indptr and indices must be flat arrays of integers")
    if data.shape != indices.shape:
        raise corrupt(A.format, f"indices has shape {indices.shape} but data {data.shape}")
    if len(indptr) != n + 1:
        raise corrupt(A.format, f"indptr has length {len(indptr)}, not {n + 1}")
    index = np.int32 if indptr.dtype == indices.dtype == np.int32 else np.int64
    indptr = indptr.astype(index, order="C", copy=False)
    if indptr[0] != 0 or some(indptr[1:] < indptr[:-1]):
        raise corrupt(A.format, "indptr must start at 0 and never decrease")
    nnz = int(indptr[-1])
    if nnz > len(indices):
        raise corrupt(A.format, f"indptr ends at {nnz}, past the length of indices, {len(indices)}")
    indices = indices[:nnz].astype(index, order="C", copy=False)
    return Csr(n, indptr, indices, data[:nnz].astype(data.dtype, order="C", copy=False))
