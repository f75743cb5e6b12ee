"""Edge endpoints to the CSR pattern of the simple undirected graph."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .extension import find_extension, thread_count
from .reports import report

Integers = NDArray[np.integer[Any]]


def index_type(largest: int) -> type[np.int32] | type[np.int64]:
    """Return the narrower of SciPy's two index types that holds `largest`."""
    return np.int32 if largest < 2**31 else np.int64


def simple_graph(n: int, sources: Integers, targets: Integers) -> tuple[Integers, Integers]:
    """Return (indptr, indices), symmetric and sorted, without repeats or self-loops.

    Both are int32 where that holds them, and int64 otherwise.
    """
    for ends in (sources, targets):
        if ends.size and not 0 <= ends.min() <= ends.max() < n:
            raise ValueError(f"endpoints must be in [0, {n}), got {ends.min()} to {ends.max()}")

    if n > 2**31 or find_extension()[0] is None:
        return _by_scipy(n, sources, targets)[:2]
    return in_place_of(n, np.stack([sources, targets], 1, dtype=np.int32, casting="unsafe"))[:2]


def in_place_of(n: int, pairs: NDArray[np.int32]) -> tuple[Integers, Integers, int]:
    """Return `simple_graph` of an (m, 2) array, which is overwritten, and the number of its arcs.

    Those are the distinct rows that are no self-loops. The peak is 4 bytes a row beside the array.
    """
    native, _ = find_extension()
    if native is None:
        return _by_scipy(n, pairs[:, 0], pairs[:, 1])
    lower = np.zeros(n + 1, np.int64), np.empty(len(pairs), np.int32)
    report("sorting the edges", 0.0)
    arcs = native.lower_triangle(pairs, *lower, thread_count())
    report("sorting the edges", 0.5)
    entries = 2 * int(lower[0][-1])
    indptr = np.zeros(n + 1, index_type(max(n, entries)))
    # A view keeps all of the array alive, so a pattern that is much smaller gets its own.
    fills = indptr.dtype == pairs.dtype and 3 * entries > 2 * pairs.size
    indices = pairs.reshape(-1)[:entries] if fills else np.empty(entries, indptr.dtype)
    native.mirror(*lower, indptr, indices, thread_count())
    return indptr, indices, arcs


def _by_scipy(n: int, sources: Integers, targets: Integers) -> tuple[Integers, Integers, int]:
    distinct = sources != targets
    ends = tuple(each[distinct].astype(index_type(n), copy=False) for each in (sources, targets))
    arcs = sp.csr_array((np.ones(len(ends[0]), bool), ends), shape=(n, n))
    pattern = arcs + arcs.T
    pattern.sum_duplicates()
    narrow = index_type(max(n, pattern.nnz))
    indptr, indices = (a.astype(narrow, copy=False) for a in (pattern.indptr, pattern.indices))
    return indptr, indices, arcs.nnz
