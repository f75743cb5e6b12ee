"""The NetworkX backend: four of its functions, with its arguments, types and errors.

NetworkX asks `can_run` and `should_run`, has the graph converted, keeps the result in the graph's
cache, and calls the function of the same name on it. Every node is computed at once, and the
values stay with the conversion, so that a loop over single nodes pays for the graph only once.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from operator import length_hint
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._applications.clustering import clustering, node_triangles
from ._applications.triangles import transitivity
from ._backends.interface import Csr
from ._backends.weights import values_of, without_loops
from ._readers import Graph

NAME = "mubtrace"

# Below this many edges, NetworkX has finished before a call here has been set up.
_FEW_EDGES = 200
# The same for `triangles`, which NetworkX counts by a quicker method.
_FEW_EDGES_FOR_TRIANGLES = 600
# NetworkX visits only the nodes asked for. Below this share of them, that beats converting all.
_FEW_NODES = 0.03
# The most places in a table of integer labels, for each neighbour that it saves hashing.
_TABLE_PER_ENTRY = 16

# NetworkX 3.2 would take a reason for refusing as a yes. Reasons came in with `config`.
_TAKES_REASONS = hasattr(nx, "config")
_INTEGERS = {int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])}

Rows = Mapping[Hashable, Mapping[Hashable, Any]]


class Declined(NotImplementedError):
    """NetworkX understands this as: try another backend."""


class Snapshot:
    """A graph's edges in arrays, with one attribute as weights or none, and what follows."""

    def __init__(self, G: Any, weight: Hashable) -> None:
        rows = _rows_of(G)
        self.row_of = {node: row for row, node in enumerate(rows)}
        weights = None if weight is None else _weights_of(rows, weight)
        matrix = _matrix_of(rows, self.row_of, weights)
        if rows is not G._adj or _is_view(G):
            _check_symmetry(matrix)
        self._graph, self._scale = _simple_graph(matrix, weighted=weight is not None)

    @cached_property
    def triangles(self) -> list[int]:
        return np.asarray(node_triangles(self._graph).value).tolist()

    @cached_property
    def clustering(self) -> list[float]:
        weighted = self._graph.weights is not None
        values = np.asarray(clustering(self._graph, weight=weighted).value) * self._scale
        return [value or 0 for value in values.tolist()]  # NetworkX's zero is an int

    @cached_property
    def transitivity(self) -> float:
        return float(transitivity(self._graph, method="exact").value) or 0


class Converted:
    """What NetworkX keeps in a graph's cache, until the graph is changed."""

    __networkx_backend__ = NAME

    def __init__(self, source: Any) -> None:
        self.source = source
        self.snapshots: dict[Hashable, Snapshot] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None, which NetworkX takes for "not cached", so that no reader needs us."""
        return type(None), ()

    def is_directed(self) -> bool:
        return self.source.is_directed()

    def is_multigraph(self) -> bool:
        return self.source.is_multigraph()

    def snapshot(self, weight: Hashable = None) -> Snapshot:
        # Nothing empties a view's cache when the graph under it changes.
        if _is_view(self.source):
            return Snapshot(self.source, weight)
        if weight not in self.snapshots:
            self.snapshots[weight] = Snapshot(self.source, weight)
        return self.snapshots[weight]

    def select(self, nodes: Any, snapshot: Snapshot, values: Sequence[float]) -> Any:
        """Return one node's value, or a dict. The graph itself says what `nodes` means."""
        row_of = snapshot.row_of
        if nodes is None:
            return dict(zip(row_of, values, strict=True))
        if nodes in self.source:
            return values[row_of[nodes]]
        return {node: values[row_of[node]] for node in self.source.nbunch_iter(nodes)}


class Interface:
    """The entry point. NetworkX takes each name here that it knows for an implementation."""

    @staticmethod
    def triangles(G: Converted, nodes: Any = None) -> Any:
        snapshot = G.snapshot()
        return G.select(nodes, snapshot, snapshot.triangles)

    @staticmethod
    def clustering(G: Converted, nodes: Any = None, weight: Hashable = None) -> Any:
        snapshot = G.snapshot(weight)
        return G.select(nodes, snapshot, snapshot.clustering)

    @staticmethod
    def average_clustering(
        G: Converted, nodes: Any = None, weight: Hashable = None, count_zeros: bool = True
    ) -> float:
        values = Interface.clustering(G, nodes, weight).values()
        counted = [value for value in values if count_zeros or value]
        # Python's sum, in the order of the nodes, rounds as NetworkX does.
        return sum(counted) / len(counted)

    @staticmethod
    def transitivity(G: Converted) -> float:
        return G.snapshot().transitivity

    @staticmethod
    def convert_from_nx(G: Any, *args: Any, **wanted: Any) -> Converted:
        """Return a wrapper whose edges are read when a function asks for them, with its weight."""
        return Converted(G)

    @staticmethod
    def convert_to_nx(result: Any, *, name: str | None = None) -> Any:
        return result.source if isinstance(result, Converted) else result

    @staticmethod
    def can_run(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool | str:
        try:
            G, _, weight = _arguments(args, kwargs)
            _check_call(G, weight)
        except Declined as reason:
            return str(reason) if _TAKES_REASONS else False
        return True

    @staticmethod
    def should_run(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool | str:
        G, nodes, weight = _arguments(args, kwargs)
        if _is_cached(G, weight):
            return True
        # With weights NetworkX reads every edge, for the largest, however few the nodes.
        if nodes is not None and weight is None:
            asked = 1 if nodes in G else length_hint(nodes, len(G))
            if asked < _FEW_NODES * len(G):
                return "so few nodes take less time than converting the graph"
        if _has_fewer_edges(G, _FEW_EDGES_FOR_TRIANGLES if name == "triangles" else _FEW_EDGES):
            return "so small a graph takes less time than converting it"
        return True


def _arguments(args: Sequence[Any], kwargs: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """Return the graph, nodes and weight, which come first and in this order where they exist."""
    given = {**dict(zip(("G", "nodes", "weight"), args, strict=False)), **kwargs}
    return Interface.convert_to_nx(given["G"]), given.get("nodes"), given.get("weight")


def _check_call(G: Any, weight: Any) -> None:
    if not isinstance(G, nx.Graph):
        raise Declined(f"expected a NetworkX graph, got {type(G).__name__}")
    if G.is_directed():
        raise Declined("the graph is directed")
    if G.is_multigraph():
        raise Declined("the graph is a multigraph")
    if not isinstance(weight, Hashable):
        raise Declined(f"the weight must be the name of an attribute, got {weight!r}")
    if weight is not None and not _is_cached(G, weight):
        _weights_of(_rows_of(G), weight)


def _is_cached(G: Any, weight: Hashable) -> bool:
    cache = getattr(G, "__networkx_cache__", None)
    if not cache or not nx.config.cache_converted_graphs:
        return False
    kept = cache.get("backends", {}).get(NAME, {}).values()
    return any(isinstance(entry, Converted) and weight in entry.snapshots for entry in kept)


def _is_view(G: Any) -> bool:
    return hasattr(G, "_graph")


def _has_fewer_edges(G: Any, limit: int) -> bool:
    """Return whether G has fewer edges, stopping earlier than `number_of_edges` would."""
    ends = 0
    for node in G:
        ends += len(G[node])
        if ends >= 2 * limit:
            return False
    return True


def _rows_of(G: Any) -> Rows:
    """Return each node's neighbours, with the attributes of the edges to them."""
    kind = type(G)
    if kind.__getitem__ is not nx.Graph.__getitem__ or kind.adj is not nx.Graph.adj:
        return {node: dict(G[node]) for node in G}  # `_adj` may hold something else
    if _is_view(G):
        return {node: dict(row.items()) for node, row in G._adj.items()}  # filter only once
    return G._adj


def _weights_of(rows: Rows, weight: Hashable) -> NDArray[np.float64]:
    values = [edge.get(weight, 1) for row in rows.values() for edge in row.values()]
    # By type, because NumPy would read the text "3" as a number where NetworkX fails.
    for kind in set(map(type, values)):
        if not issubclass(kind, int | float | np.integer | np.floating | np.bool_):
            raise Declined(f"weights must be integers or floats, got {kind.__name__}")
    try:
        weights = np.array(values, np.float64)
    except OverflowError:
        raise Declined("a weight is too large for a float") from None
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise Declined("a weight is negative, infinite or NaN")
    if weights.size and not weights.any():
        raise Declined("the largest weight, by which all are divided, is 0")
    return weights


def _matrix_of(
    rows: Rows, row_of: Mapping[Hashable, int], weights: NDArray[np.float64] | None
) -> sp.csr_array:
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


def _check_symmetry(matrix: sp.csr_array) -> None:
    """Check a view, which may filter one direction only or show a directed graph's two weights."""
    ours, other = matrix.sorted_indices(), matrix.tocsc()
    parts = ("indptr", "indices", "data")
    if not all(np.array_equal(getattr(ours, part), getattr(other, part)) for part in parts):
        raise Declined("an edge or its weight is not the same from its two ends")


def _simple_graph(matrix: sp.csr_array, *, weighted: bool) -> tuple[Graph, float]:
    """Return the graph without self-loops, and the factor that makes its clustering NetworkX's.

    Both divide the weights by the largest, but NetworkX lets a self-loop be the largest. A
    coefficient is linear in a factor common to all weights, so one number mends that.
    """
    n = matrix.shape[0]
    columns = matrix.tocsc()  # the matrix is symmetric, so this sorts its rows in linear time
    simple = without_loops(Csr(n, columns.indptr, columns.indices, columns.data))
    indices, indptr, values = simple.indices, simple.indptr, values_of(simple)

    def filled(data: NDArray[np.float64]) -> sp.csr_array:
        return sp.csr_array((data, indices, indptr), shape=(n, n))

    labels, edges = np.arange(n), indices.size // 2
    if not weighted:
        return Graph(filled(values), labels, n, edges), 1.0
    adjacency = filled(np.ones(indices.size))
    if not values.any():
        return Graph(adjacency, labels, n, edges), 0.0
    graph = Graph(adjacency, labels, n, edges, weights=filled(values))
    return graph, float(values.max() / matrix.data.max())
