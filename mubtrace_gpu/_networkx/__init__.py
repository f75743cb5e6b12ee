"""The NetworkX backend: some of its functions, with its arguments, types and errors.

NetworkX asks `can_run` and `should_run`, has the graph converted, keeps the result in the graph's
cache, and calls the function of the same name on it. Every node is computed at once, and the
values stay with the conversion, so that a loop over single nodes pays for the graph only once.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import length_hint
from typing import Any, TypeVar

import networkx as nx
import numpy as np

from .edges import Declined, is_view, rows_of
from .resistances import Network
from .triangles import Triangles, weights_of

NAME = "mubtrace"

# Below this many edges, NetworkX has finished before a call here has been set up.
_FEW_EDGES = 200
# The same for `triangles`, which NetworkX counts by a quicker method.
_FEW_EDGES_FOR_TRIANGLES = 600
# NetworkX visits only the nodes asked for. Below this share of them, that beats converting all.
_FEW_NODES = 0.03
# The functions of a Network, and the nodes below which NetworkX is the quicker on Barabási–Albert
# graphs. A call here takes about 3 ms however small the graph.
_FEW_NODES_FOR = {
    "resistance_distance": 160,
    "effective_graph_resistance": 300,
    "kemeny_constant": 300,
    "current_flow_closeness_centrality": 40,
}
_MAY_BE_DIRECTED = "clustering", "average_clustering"

# NetworkX 3.2 would take a reason for refusing as a yes. Reasons came in with `config`.
_TAKES_REASONS = hasattr(nx, "config")

Reading = TypeVar("Reading", Triangles, Network)


class Converted:
    """What NetworkX keeps in a graph's cache, until the graph is changed."""

    __networkx_backend__ = NAME

    def __init__(self, source: Any) -> None:
        self.source = source
        self.readings: dict[Hashable, Any] = {}  # each Triangles and Network, by its arguments

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None, which NetworkX takes for "not cached", so that no reader needs us."""
        return type(None), ()

    def is_directed(self) -> bool:
        return self.source.is_directed()

    def is_multigraph(self) -> bool:
        return self.source.is_multigraph()

    def counts(self, weight: Hashable = None) -> Triangles:
        return self._reading(Triangles, weight)

    def network(self, weight: Hashable, invert: Any = False) -> Network:
        if not len(self.source):
            raise nx.NetworkXError("Graph G must contain at least one node.")
        return self._reading(Network, weight, weight is not None and bool(invert))

    def _reading(self, kind: Callable[..., Reading], *arguments: Hashable) -> Reading:
        # Nothing empties a view's cache when the graph under it changes.
        if is_view(self.source):
            return kind(self.source, *arguments)
        if (key := (kind, *arguments)) not in self.readings:
            self.readings[key] = kind(self.source, *arguments)
        return self.readings[key]

    def select(self, nodes: Any, counts: Triangles, values: Sequence[float]) -> Any:
        """Return one node's value, or a dict. The graph itself says what `nodes` means."""
        row_of = counts.row_of
        if nodes is None:
            return dict(zip(row_of, values, strict=True))
        if nodes in self.source:
            return values[row_of[nodes]]
        return {node: values[row_of[node]] for node in self.source.nbunch_iter(nodes)}


class Interface:
    """The entry point. NetworkX takes each name here that it knows for an implementation."""

    @staticmethod
    def triangles(G: Converted, nodes: Any = None) -> Any:
        counts = G.counts()
        return G.select(nodes, counts, counts.triangles)

    @staticmethod
    def clustering(G: Converted, nodes: Any = None, weight: Hashable = None) -> Any:
        counts = G.counts(weight)
        return G.select(nodes, counts, counts.clustering)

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
        return G.counts().transitivity

    @staticmethod
    def resistance_distance(
        G: Converted,
        nodeA: Any = None,
        nodeB: Any = None,
        weight: Hashable = None,
        invert_weight: bool = True,
    ) -> Any:
        network = G.network(weight, invert_weight)
        if not network.is_connected:
            raise nx.NetworkXError("Graph G must be strongly connected.")
        row_of = network.row_of
        for letter, node in ("A", nodeA), ("B", nodeB):
            if node is not None and node not in G.source:
                raise nx.NetworkXError(f"Node {letter} is not in graph G.")
        ends = [row_of[node] for node in (nodeA, nodeB) if node is not None]
        if len(ends) == 2:
            return network.resistances(*ends).item()

        def by_node(values: Any) -> dict[Hashable, Any]:
            return dict(zip(row_of, values, strict=True))

        if ends:
            return by_node(network.resistances(ends[0], np.arange(len(row_of))).tolist())
        return by_node(by_node(row.tolist()) for row in network.all_resistances())

    @staticmethod
    def effective_graph_resistance(
        G: Converted, weight: Hashable = None, invert_weight: bool = True
    ) -> float:
        network = G.network(weight, invert_weight)
        return network.total_resistance if network.is_connected else math.inf

    @staticmethod
    def kemeny_constant(G: Converted, *, weight: Hashable = None) -> float:
        if not (network := G.network(weight)).is_connected:
            raise nx.NetworkXError("Graph G must be connected.")
        if network.has_negative_weight:
            raise nx.NetworkXError("The weights of graph G must be nonnegative.")
        return network.kemeny_constant

    @staticmethod
    def current_flow_closeness_centrality(
        G: Converted, weight: Hashable = None, dtype: Any = float, solver: str = "lu"
    ) -> dict[Hashable, float]:
        if not len(G.source):
            raise nx.NetworkXPointlessConcept("Connectivity is undefined for the null graph.")
        if not (network := G.network(weight)).is_connected:
            raise nx.NetworkXError("Graph not connected.")
        return dict(zip(network.row_of, network.closeness, strict=True))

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
            _check_call(name, **_arguments(name, args, kwargs))
        except Declined as reason:
            return str(reason) if _TAKES_REASONS else False
        return True

    @staticmethod
    def should_run(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool | str:
        given = _arguments(name, args, kwargs)
        G, nodes, weight = given["G"], given.get("nodes"), given.get("weight")
        if name in _FEW_NODES_FOR:
            return len(G) >= _FEW_NODES_FOR[name] or "so small a graph is quicker by dense algebra"
        if _cached(G, Triangles, weight):
            return True
        # With weights NetworkX reads every edge, for the largest, however few the nodes.
        if nodes is not None and weight is None:
            asked = 1 if nodes in G else length_hint(nodes, len(G))
            if asked < _FEW_NODES * len(G):
                return "so few nodes take less time than converting the graph"
        if _has_fewer_edges(G, _FEW_EDGES_FOR_TRIANGLES if name == "triangles" else _FEW_EDGES):
            return "so small a graph takes less time than converting it"
        return True


@functools.cache
def _signature(name: str) -> inspect.Signature:
    return inspect.signature(getattr(Interface, name))


def _arguments(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a call's arguments by their names, with the defaults, and with NetworkX's graph."""
    bound = _signature(name).bind(*args, **kwargs)
    bound.apply_defaults()
    return {**bound.arguments, "G": Interface.convert_to_nx(bound.arguments["G"])}


def _check_call(name: str, G: Any, weight: Any = None, **others: Any) -> None:
    if not isinstance(G, nx.Graph):
        raise Declined(f"expected a NetworkX graph, got {type(G).__name__}")
    if G.is_directed() and name not in _MAY_BE_DIRECTED:
        raise Declined("the graph is directed")
    if not isinstance(weight, Hashable):
        raise Declined(f"the weight must be the name of an attribute, got {weight!r}")
    if name in _FEW_NODES_FOR:
        _check_network(name, G, weight, others)
    elif G.is_multigraph():
        raise Declined("the graph is a multigraph")
    elif weight is not None and not _cached(G, Triangles, weight):
        weights_of(rows_of(G), weight)


def _check_network(name: str, G: Any, weight: Hashable, others: Mapping[str, Any]) -> None:
    if name == "current_flow_closeness_centrality":
        if np.dtype(others["dtype"]) != np.float64:
            raise Declined("only double precision is offered")
        if others["solver"] not in ("full", "lu", "cg"):
            raise Declined(f"there is no solver {others['solver']!r}")
        if len(G) == 1:
            raise Declined("the graph has only one node")
    if weight is not None:
        invert = bool(others.get("invert_weight"))
        network = _cached(G, Network, weight, invert) or Network(G, weight, invert)
        network.check_weights(may_be_negative=name == "kemeny_constant")  # which then raises


def _cached(G: Any, *key: Hashable) -> Any:
    """Return the reading of this kind and with these arguments from G's cache, or None."""
    cache = getattr(G, "__networkx_cache__", None)
    if not cache or not nx.config.cache_converted_graphs:
        return None
    kept = cache.get("backends", {}).get(NAME, {}).values()
    readings = (entry.readings for entry in kept if isinstance(entry, Converted))
    return next((each[key] for each in readings if key in each), None)


def _has_fewer_edges(G: Any, limit: int) -> bool:
    """Return whether G has fewer edges, where an arc is half of one. It stops at the limit."""
    ends = 0
    for node in G:
        ends += len(G[node])
        if ends >= 2 * limit:
            return False
    return True
