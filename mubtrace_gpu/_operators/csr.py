"""From any SciPy sparse matrix to a checked, canonical Csr, copying only what must change.

SciPy's compiled routines trust their indices, so each layout is checked before it is converted.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._backends.interface import Csr, DType, HostBackend
from .._backends.weights import kept
from .checks import corrupt, not_finite, out_of_range


def load_csr(A: Any, dtype: DType, host: HostBackend, *, pattern: bool = False) -> Csr:
    """Return A in `dtype` with duplicates summed, or with `pattern` only its non-zero pattern."""
    return checked_values(_canonical(A, host), dtype, host, pattern=pattern)


def non_zeros(array: NDArray[Any]) -> Csr:
    """Return the entries of a square array that are not zero, with their values unchecked."""
    stored, n = array != 0, len(array)
    places = np.flatnonzero(stored)
    index = np.int32 if len(places) < 2**31 else np.int64
    indptr = np.searchsorted(places, n * np.arange(n + 1)).astype(index)
    return Csr(n, indptr, (places % max(n, 1)).astype(index), array[stored])


def checked_values(matrix: Csr, dtype: DType, host: HostBackend, *, pattern: bool) -> Csr:
    """Return the matrix as `load_csr` does, or raise if a value is not finite."""
    given: Any = matrix.data
    if given.dtype.kind in "biu":
        if (given == 1).all():
            return dataclasses.replace(matrix, data=None)
        data = given if pattern else given.astype(dtype)
        all_ones, any_zero = False, not given.all()
    else:
        with np.errstate(over="ignore"):
            data = np.require(given, dtype, ["C", "A"])
        finite, all_ones, any_zero = host.scan_values(data)
        if not finite:
            raise not_finite(dtype, as_given=not np.isfinite(given).all())
    if pattern and any_zero:
        return kept(matrix, given != 0)
    return dataclasses.replace(matrix, data=None if pattern or all_ones else data)


def _canonical(A: Any, host: HostBackend) -> Csr:
    n = A.shape[0]
    if A.format in ("csr", "csc"):
        matrix = compressed(A, n)
        in_range, canonical = host.scan_structure(matrix)
        if not in_range:
            raise out_of_range(A.format, n)
        if canonical and A.format == "csr":
            return matrix
        arrays = _summable(matrix.data), matrix.indices, matrix.indptr
        layout = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
        B = layout(arrays, shape=A.shape).tocsr(copy=True)
    elif A.format == "coo":
        if not A.row.shape == A.col.shape == A.data.shape:
            raise corrupt("coo", "row, col and data differ in length")
        _check_range("coo", A.row, n)
        _check_range("coo", A.col, n)
        B = scipy.sparse.coo_array((_summable(A.data), (A.row, A.col)), shape=A.shape).tocsr()
    else:
        if A.format == "bsr":
            if A.data.ndim != 3:
                raise corrupt("bsr", "data is not an array of blocks")
            _check_range("bsr", compressed(A, n // A.blocksize[0]).indices, n // A.blocksize[1])
        elif A.format == "lil" and list(map(len, A.rows)) != list(map(len, A.data)):
            raise corrupt("lil", "a row's indices and values differ in length")
        elif A.format == "dia" and len(A.offsets) != len(A.data):
            raise corrupt("dia", "offsets and data differ in length")
        return _canonical(A.tocsr(), host)
    B.sum_duplicates()
    return compressed(B, n)


def compressed(A: Any, rows: int) -> Csr:
    """Return the three arrays of a compressed layout, after checking its pointers."""
    indptr, indices, data = np.asarray(A.indptr), np.asarray(A.indices), np.asarray(A.data)
    for name, array in ("indptr", indptr), ("indices", indices):
        if array.ndim != 1 or array.dtype.kind not in "iu":
            raise corrupt(A.format, f"{name} is not a flat array of integers")
    if (data.ndim != 1 and A.format != "bsr") or len(data) != len(indices):
        raise corrupt(A.format, f"indices has shape {indices.shape} but data {data.shape}")
    if len(indptr) != rows + 1:
        raise corrupt(A.format, f"indptr has length {len(indptr)}, not {rows + 1}")
    if indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise corrupt(A.format, "indptr must start at 0 and never decrease")
    nnz = int(indptr[-1])
    if nnz > len(indices):
        raise corrupt(A.format, f"indptr ends at {nnz}, past the length of indices, {len(indices)}")
    index = np.int32 if indices.dtype == np.int32 and nnz < 2**31 else np.int64
    indptr, indices = (np.require(array, index, ["C", "A"]) for array in (indptr, indices[:nnz]))
    return Csr(rows, indptr, indices, data[:nnz])


def _check_range(layout: str, indices: NDArray[Any], size: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        raise out_of_range(layout, size)


def _summable(data: Any) -> NDArray[Any]:
    """Return the data in a type in which summing duplicates cannot overflow, as integers could."""
    return data.astype(np.float64) if data.dtype.kind in "iu" else data
