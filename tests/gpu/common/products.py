"""cuSPARSE's product of a sparse matrix and a dense block, from nothing but addresses and numbers.

`read(address, count, dtype)` gives the values in device memory, once it has checked them.
"""

import ctypes
from dataclasses import dataclass

import numpy as np
import scipy.sparse

# The numbers of cusparse.h and library_types.h.
INDEX_TYPES = {2: np.int32, 3: np.int64}
VALUE_TYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}
BY_COLUMNS, BY_ROWS = 1, 2
INVALID_VALUE, NOT_SUPPORTED = 3, 10
_CSR_ALGORITHMS = 0, 4, 6, 12


class StatusError(RuntimeError):
    """The routine returns this status, as the real one would."""

    def __init__(self, status):
        super().__init__(f"status {status}")
        self.status = status


def host_array(address, count, dtype):
    """Return the values at an address, unchecked and without a copy."""
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer(
        (ctypes.c_char * size).from_address(address) if size else bytearray(), dtype
    )


def by_columns(read, address, rows, columns, ld, dtype):
    """Return a view of a column-major matrix whose columns start `ld` values apart."""
    flat = read(address, (columns - 1) * ld + rows if rows and columns else 0, dtype)
    strides = flat.itemsize, ld * flat.itemsize
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), strides)


def transformed(A, operation):
    return (A, A.T, A.T.conj())[operation] if operation else A


@dataclass
class Csr:
    rows: int
    columns: int
    nnz: int
    indptr: int
    indices: int
    data: int
    indptr_type: int
    index_type: int
    base: int
    type: int

    def values(self, read):
        assert self.base == 0
        assert self.nnz > 0, "CuPy itself never gives cuSPARSE an empty matrix"
        if self.indptr_type != self.index_type:
            raise StatusError(NOT_SUPPORTED)
        indptr = read(self.indptr, self.rows + 1, INDEX_TYPES[self.index_type])
        indices = read(self.indices, self.nnz, INDEX_TYPES[self.index_type])
        data = read(self.data, self.nnz, VALUE_TYPES[self.type])
        assert (indptr[0], indptr[-1]) == (0, self.nnz), "row pointers that miss the entries"
        assert (np.diff(indptr) >= 0).all(), "row pointers that fall"
        assert 0 <= indices.min() <= indices.max() < self.columns, "a column out of range"
        return scipy.sparse.csr_array((data, indices, indptr), shape=(self.rows, self.columns))


@dataclass
class Dense:
    rows: int
    columns: int
    ld: int
    address: int
    type: int
    order: int

    def __post_init__(self):
        if self.ld < {BY_ROWS: self.columns, BY_COLUMNS: self.rows}[self.order]:
            raise StatusError(INVALID_VALUE)

    def values(self, read):
        dtype = VALUE_TYPES[self.type]
        if self.order == BY_ROWS:
            return by_columns(read, self.address, self.columns, self.rows, self.ld, dtype).T
        return by_columns(read, self.address, self.rows, self.columns, self.ld, dtype)


def workspace_bytes(a, b):
    return a.rows + 8 * b.columns


def multiply(read, operations, alpha, a, b, beta, c, value_type, algorithm, workspace):
    """C becomes α op(A) op(B) + β C, so a NaN in C stays even if β is 0."""
    if algorithm not in _CSR_ALGORITHMS or not a.type == b.type == c.type == value_type:
        raise StatusError(NOT_SUPPORTED)
    read(workspace, workspace_bytes(a, b), np.uint8)
    A, B = map(transformed, (a.values(read), b.values(read)), operations)
    C = c.values(read)
    if A.shape[1] != B.shape[0] or C.shape != (A.shape[0], B.shape[1]):
        raise StatusError(INVALID_VALUE)
    alpha, beta = (host_array(x, 1, VALUE_TYPES[value_type])[0] for x in (alpha, beta))
    with np.errstate(all="ignore"):
        C[...] = alpha * (A @ B) + beta * C
