"""Edge endpoints to the CSR pattern of the simple undirected graph."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .extension import find_extension, thread_count

Integers = NDArray[np.integer[Any]]


def index_type(largest: int) -> type[np.int32] | type[np.int64]:
    """Return the narrower of SciPy's two index types that holds `largest`."""
    return np.int32 if largest < 2**31 else np.int64


def simple_graph(n: int, sources: Integers, targets: Integers) -> tuple[Integers, Integers]:
    """Return (indptr, indices), symmetric and sorted, without repeats or self-loops.

    Both are int32 where that holds them, and int64 otherwise.
    """
    if sources.dtype.kind not in "iu" or targets.dtype.kind not in "iu":
        raise TypeError(f"endpoints must be integers, got {sources.dtype} and {targets.dtype}")
    if sources.ndim != 1 or sources.shape != targets.shape:
        raise ValueError(f"endpoints must pair up, got shapes {sources.shape} and {targets.shape}")
    for ends in (sources, targets):
        if ends.size and not 0 <= ends.min() <= ends.max() < n:
            raise ValueError(f"endpoints must be in [0, {n}), got {ends.min()} to {ends.max()}")

    native, _ = find_extension()
    if native is None or n > 2**32:
        distinct = sources != targets
        ends_of_arcs = tuple(ends[distinct].astype(index_type(n)) for ends in (sources, targets))
        arcs = sp.csr_array((np.ones(len(ends_of_arcs[0]), bool), ends_of_arcs), shape=(n, n))
        pattern = arcs + arcs.T
        pattern.sum_duplicates()
        indptr, indices = pattern.indptr, pattern.indices
    else:
        given = np.int32 if sources.dtype == targets.dtype == np.int32 else np.int64
        room = 2 * len(sources)
        indptr = np.zeros(n + 1, index_type(max(n, room)))
        indices = np.empty(room, indptr.dtype)
        native.simple_graph(
            np.require(sources, given, ["C", "A"]),
            np.require(targets, given, ["C", "A"]),
            np.empty(room, np.uint64),
            indptr,
            indices,
            thread_count(),
        )
        indices.resize(int(indptr[-1]), refcheck=False)
    narrow = index_type(max(n, len(indices)))
    return indptr.astype(narrow, copy=False), indices.astype(narrow, copy=False)
