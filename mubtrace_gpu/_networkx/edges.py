"""Reading a NetworkX graph's edges into a sparse matrix."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

# The most places in a table of integer labels, for each neighbour that it saves hashing.
_TABLE_PER_ENTRY = 16

_PLAIN_ADJACENCIES = nx.Graph.adj, nx.DiGraph.adj, nx.MultiGraph.adj
_INTEGERS = {int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])}

Rows = Mapping[Hashable, Mapping[Hashable, Any]]
Weights = NDArray[np.float64] | None  # one for each neighbour in the rows, in their order


class Declined(NotImplementedError):
    """NetworkX understands this as: try another backend."""


def is_view(G: Any) -> bool:
    return hasattr(G, "_graph")


def rows_of(G: Any) -> Rows:
    """Return each node's neighbours or successors, with the attributes of the edges to them."""
    kind = type(G)
    if kind.__getitem__ is not nx.Graph.__getitem__ or kind.adj not in _PLAIN_ADJACENCIES:
        return {node: dict(G[node]) for node in G}  # `_adj` may hold something else
    if is_view(G):
        return {node: dict(row.items()) for node, row in G._adj.items()}  # filter only once
    return G._adj


def numbers(values: list[Any]) -> NDArray[np.float64]:
    """Return weights as an array, or decline them if they are not all finite numbers."""
    # By type, because NumPy would read the text "3" as a number where NetworkX fails.
    for kind in set(map(type, values)):
        if not issubclass(kind, int | float | np.integer | np.floating | np.bool_):
            raise Declined(f"weights must be integers or floats, got {kind.__name__}")
    try:
        weights = np.array(values, np.float64)
    except OverflowError:
        raise Declined("a weight is too large for a float") from None
    if not np.isfinite(weights).all():
        raise Declined("a weight is infinite or NaN")
    return weights


def matrix_of(rows: Rows, row_of: Mapping[Hashable, int], weights: Weights) -> sp.csr_array:
    """Return the matrix with self-loops and stored zeros, and columns in the graph's order."""
    n = len(row_of)
    indptr = np.zeros(n + 1, np.int64)
    np.cumsum(np.fromiter(map(len, rows.values()), np.int64, n), out=indptr[1:])
    entries = int(indptr[-1])
    index = np.int32 if max(n, entries) < 2**31 else np.int64
    indices = _columns_of(rows, row_of, entries, index)
    values = np.ones(entries) if weights is None else weights
    return sp.csr_array((values, indices, indptr.astype(index)), shape=(n, n))


def _columns_of(
    rows: Rows, row_of: Mapping[Any, int], entries: int, index: type[np.integer[Any]]
) -> NDArray[Any]:
    """Return each neighbour's row. Integers index a table, as hashing is most of a call's time."""
    n = len(row_of)
    if set(map(type, row_of)) <= _INTEGERS:
        span = int(max(row_of, default=0)) + 1
        if min(row_of, default=0) >= 0 and span <= n + _TABLE_PER_ENTRY * entries:
            table = np.zeros(span, index)
            table[np.fromiter(row_of, np.intp, n)] = np.arange(n)
            with contextlib.suppress(TypeError):  # a neighbour need only equal its node, as 2 + 0j
                return table[np.fromiter(chain.from_iterable(rows.values()), np.intp, entries)]
    return np.fromiter(map(row_of.__getitem__, chain.from_iterable(rows.values())), index, entries)


def check_transposes(matrix: sp.csr_array, other: sp.csr_array) -> None:
    """Check a view, which may filter one direction only or show a directed graph's two weights."""
    rows, columns = matrix.sorted_indices(), other.tocsc()
    parts = ("indptr", "indices", "data")
    if not all(np.array_equal(getattr(rows, part), getattr(columns, part)) for part in parts):
        raise Declined("an edge or its weight is not the same from its two ends")
