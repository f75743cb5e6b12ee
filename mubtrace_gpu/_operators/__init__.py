"""Turning what callers pass into operators and graphs, without ever modifying it."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._backends import backend_for, get_backend, host_backend
from .._backends.denormals import would_flush
from .._backends.interface import Backend, Csr, DType
from .._backends.laplacians import Laplacian
from .._memo import Memos
from .base import Operator
from .callables import HostOperator, OracleOperator, QuadraticForm, bare_function
from .checks import square_size, working_dtype
from .chunked import ChunkedOperator, is_chunked
from .csr import checked_values, load_csr, non_zeros
from .device import bring_to, device_arcs, device_operator, on_device
from .frameworks.foreign import conversion_to_try
from .gram import Adjoint, Halves, gram
from .mapped import MappedOperator, is_mapped
from .opaque import OpaqueOperator
from .prepared import Snapshot, Watched
from .resident import resident, stored_on
from .stored import DenseOperator, SparseOperator


class Placed(NamedTuple):
    """A checked real matrix that the library has made itself, and the backend that made it."""

    matrix: Csr | Laplacian
    backend: Backend
    memos: Memos = Memos()  # of the graph that keeps it


def is_stored(A: Any) -> bool:
    """Return whether all the entries of A are in memory."""
    return not (is_chunked(A) or isinstance(A, QuadraticForm | Watched) or hasattr(A, "matvec"))


def as_operator(
    A: Any, backend: str, precision: DType | None, client: Any = None, *, in_place: bool = False
) -> Operator:
    """Return the checked operator for any matrix that a caller may pass.

    `in_place` is for callers that need only products. It keeps a memory-mapped matrix in its files,
    and a cluster's matrix off the caller's GPU.
    """
    if isinstance(A, Placed):
        placed = stored_on(A.backend, A.matrix, np.dtype(np.float64))
        placed.memos = A.memos
        return placed
    if isinstance(A, Snapshot | Watched):
        return A.operator(backend, precision, as_operator)
    if isinstance(A, Halves):
        forward = as_operator(A.forward, backend, precision)
        if isinstance(A.backward, Adjoint):
            assert isinstance(forward, OpaqueOperator)
            return gram(forward, type(forward)(A.backward, forward.dtype, forward.backend), A.scale)
        return gram(forward, as_operator(A.backward, forward.backend.name, precision), A.scale)
    if is_chunked(A):
        return ChunkedOperator(A, precision, _for_host_code(backend), client)
    if isinstance(A := bring_to(backend, A), Csr):  # a checked pattern
        square_size(A.shape)
        chosen, dtype = _backend_of(A, backend), working_dtype(np.float64, precision)
        if in_place and client is not None and not A.on_device:
            return SparseOperator(A, dtype, chosen)
        return stored_on(chosen, A, dtype)
    if on_device(A):
        return device_operator(A, precision)
    if isinstance(A, QuadraticForm):
        return OracleOperator(A, working_dtype(complex, precision), _for_host_code(backend))
    stored: SparseOperator | DenseOperator
    if scipy.sparse.issparse(A):
        square_size(A.shape)
        chosen, dtype = backend_for(backend, _stored_entries(A)), working_dtype(A.dtype, precision)
        if in_place and is_mapped(A):
            mapped = MappedOperator(A, dtype, chosen)
            mapped.backend = chosen if mapped.ready else _for_host_code(backend)
            return mapped
        matrix = load_csr(A, dtype, chosen.host)
        if chosen.flushes_denormals and would_flush(matrix.data):
            return as_operator(A, backend, np.dtype(np.float64), client, in_place=in_place)
        stored = SparseOperator(matrix, dtype, chosen)
    elif hasattr(A, "matvec") and hasattr(A, "shape"):
        square_size(A.shape)
        dtype = working_dtype(getattr(A, "dtype", None), precision)
        return HostOperator(A, dtype, _for_host_code(backend))
    elif callable(A) and not hasattr(A, "shape"):
        raise bare_function(A)
    else:
        array = _as_array(A, "a matrix, a LinearOperator or a QuadraticForm")
        square_size(array.shape)
        chosen = backend_for(backend, array.size)
        if chosen.flushes_denormals and would_flush(array, is_matrix=True):
            precision = np.dtype(np.float64)
        stored = DenseOperator(array, working_dtype(array.dtype, precision), chosen)
    return stored if in_place and client is not None else resident(stored)


def as_arcs(adjacency: Any, backend: str, *, pattern: bool = False) -> tuple[Csr, Backend]:
    """Return an adjacency matrix's checked entries, left where they are, and the call's backend.

    With `pattern`, only the positions of the non-zeros are kept.
    """
    if isinstance(adjacency := bring_to(backend, adjacency), Csr):  # a checked pattern
        return adjacency, _backend_of(adjacency, backend).for_graph()
    if on_device(adjacency):
        return device_arcs(adjacency, pattern=pattern), get_backend("cupy").for_graph()
    if not scipy.sparse.issparse(adjacency):
        array = _as_array(adjacency, "a path, a graph, edges or an adjacency matrix")
        square_size(array.shape, allow_empty=True)
        dtype, matrix = working_dtype(array.dtype, None), non_zeros(array)
        chosen = backend_for(backend, matrix.nnz).for_graph()
        return checked_values(matrix, dtype, chosen.host, pattern=pattern), chosen
    square_size(adjacency.shape, allow_empty=True)
    chosen = backend_for(backend, _stored_entries(adjacency)).for_graph()
    dtype = working_dtype(adjacency.dtype, None)
    return load_csr(adjacency, dtype, chosen.host, pattern=pattern), chosen


def _backend_of(pattern: Csr, backend: str) -> Backend:
    return get_backend("cupy") if pattern.on_device else backend_for(backend, pattern.nnz)


def _stored_entries(A: Any) -> int:
    """Return the number of stored entries. `nnz` would trust an unchecked structure."""
    return np.size(A.data) if A.format in ("csr", "csc", "coo", "bsr", "dia") else A.nnz


def _for_host_code(backend: str) -> Backend:
    """Return the backend for code that takes host arrays, which gains nothing from a device."""
    return host_backend() if backend == "auto" else get_backend(backend)


def _as_array(A: Any, expected: str) -> NDArray[Any]:
    if isinstance(A, str | os.PathLike):
        raise TypeError(f"expected {expected}, got a path; read it with read_matrix() first")
    if is_chunked(A):
        raise TypeError(f"expected {expected}, got a dask array; compute() it if it fits in memory")
    if not (hasattr(A, "__array__") or isinstance(A, list | tuple)):
        raise TypeError(f"expected {expected}, got {type(A).__name__}{conversion_to_try(A)}")
    if hasattr(A, "mask") and np.ma.is_masked(A):
        raise ValueError("the matrix has masked entries; fill them first")
    try:
        return np.asarray(A)
    except ValueError as error:
        raise ValueError(f"expected {expected}, got rows of different lengths") from error
