"""NetworkX and igraph graphs. Neither package is imported: whoever has such a graph has done so."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..graph import Records, Values
from ..labels import label_array
from ..request import Request
from ..tables.cells import ungrouped

_COMPLEX = (complex, np.complexfloating)  # float() would drop a NumPy number's imaginary part


def is_instance(G: Any, package: str, name: str) -> bool:
    return isinstance(G, getattr(sys.modules.get(package), name, ()))


def is_graph_object(G: Any) -> bool:
    return is_instance(G, "networkx", "Graph") or is_instance(G, "igraph", "GraphBase")


def with_attributes(edges: Any) -> Any:
    """Return NetworkX's view of edges with their attributes, and anything else as it is.

    NetworkX's G.edges and G.edges(nodes) hold weights, but yield none; of a multigraph they may
    yield keys. The second has no public way back to its graph.
    """
    if direction_of_view(edges) is None:
        return edges
    if getattr(edges, "_data", None) is False:
        return edges._viewer(edges._nbunch, data=True)
    return edges(data=True) if callable(edges) else edges


def direction_of_view(edges: Any) -> bool | None:
    """Return whether a view of NetworkX's edges is that of a directed graph, or None if no view."""
    kind = type(edges)
    if kind.__module__ != "networkx.classes.reportviews" or "Edge" not in kind.__name__:
        return None
    return kind.__name__.startswith(("Out", "In"))


def object_records(G: Any, request: Request) -> Records:
    """Return the edges of a graph object, in its own order of nodes."""
    key, wanted = request.attribute, request.weight is not False
    if is_instance(G, "networkx", "Graph"):
        labels = list(G)
        position = {node: i for i, node in enumerate(labels)}
        ends = map(position.__getitem__, itertools.chain.from_iterable(G.edges()))
        flat = np.fromiter(ends, np.int64)
        given = [value for _, _, value in G.edges(data=key)] if wanted else []
    else:
        labels = G.vs["name"] if "name" in G.vertex_attributes() else list(range(G.vcount()))
        flat = np.array(G.get_edgelist(), np.int64).ravel()
        given = G.es[key] if wanted and key in G.edge_attributes() else []
    values = attribute_values(given, request)
    sources, targets, directed = flat[::2], flat[1::2], bool(G.is_directed())
    return Records(label_array(labels), sources, targets, values=values, direction=directed)


def attribute_values(given: Sequence[Any], request: Request) -> Values | None:
    """Return one attribute of each edge, or None where it has none: such an edge weighs 1."""
    if isinstance(request.weight, int) and not isinstance(request.weight, bool):
        return None  # a position names no attribute
    if all(value is None for value in given):
        return None
    return Values(np.fromiter(map(_as_weight, given), np.float64, len(given)))


def _as_weight(value: Any) -> float:
    value = ungrouped(value) if isinstance(value, str) else value
    try:
        return 1.0 if value is None else math.nan if isinstance(value, _COMPLEX) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
