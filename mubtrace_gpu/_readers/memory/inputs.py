"""What the estimators are given, as the graph or the matrix that it stands for."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import scipy.sparse as sp

from ..._backends.places import on_host
from ..._operators.chunked import is_chunked
from ..._operators.device import device_of
from ..._operators.frameworks.foreign import refuse_foreign
from ..._plurals import counted
from ..._warn import warn
from ..assembly import build_graph
from ..errors import ReadError
from ..graph import OF_EITHER, WITH_LOOPS, Graph, Records, warnings_for
from ..matrix import Dense, to_csr
from ..progress import reading
from ..request import Request
from ..storage.parts import as_paths
from ..two_modes import NO_SIDES
from .batches import batches_of, dask_array_batches
from .frames import Frame, as_dense, edge_records, is_frame, opened_frame, read_frame
from .objects import direction_of_view, is_graph_object, object_records, with_attributes
from .pairs import array_records, as_array, may_be_edges


def edges_as_graph(edges: Any, request: Request) -> Graph:
    refuse_foreign(edges)
    if not isinstance(edges, bytes) and as_paths(edges):
        raise TypeError("expected edges, got a path; read it with read_graph()")
    if sp.issparse(edges) or hasattr(edges, "tocsr") or isinstance(edges, Graph):
        raise TypeError("expected edges, got a graph or a matrix, which functions take as it is")
    if is_graph_object(edges):
        if request.columns:
            raise ValueError("a graph object has no columns to name")
        if request.bipartite:
            raise ValueError(f"this is a graph object, {NO_SIDES}")
        return _built(object_records(edges, request), request)
    if is_frame(edges):
        frame, batches = opened_frame(edges)
        return _built(edge_records(frame, request, batches), request)
    if batches := dask_array_batches(edges):
        head, batches = batches.opened()
        return _built(array_records(head, request, batches), request)
    records = array_records(as_array(with_attributes(edges)), request)
    records = records._replace(direction=direction_of_view(edges))
    two_tuples = isinstance(edges, list) and [type(row) for row in edges[:3]] == [tuple, tuple]
    if two_tuples and len(records.sources) in (3, 4):
        warn(
            "the two tuples were read as sources and targets; if they are two edges, pass "
            "`weight` or drop their further items"
        )
    return _built(records, request)


def graph_input(G: Any, request: Request) -> Any:
    """Return a Graph, a Dense table, or what may be an adjacency matrix, with weights unchecked."""
    refuse_foreign(G)
    if not isinstance(G, bytes) and (paths := as_paths(G)):
        from .. import files

        return files.read_graph(paths, None, request)
    with reading(request):
        return _held_graph(G, request)


def _held_graph(G: Any, request: Request) -> Any:
    is_dask_pairs = is_chunked(G) and G.ndim == 2 and 2 in G.shape and G.shape != (2, 2)
    if is_graph_object(G) or direction_of_view(G) is not None or is_dask_pairs:
        return edges_as_graph(G, request)
    if is_frame(G):
        frame, batches = opened_frame(G)
        dense = as_dense(frame, batches)
        try:
            return dense or _built(
                edge_records(frame, request, batches), request, "bipartite|columns"
            )
        except ReadError as error:
            raise ReadError(
                re.sub(r"columns=\(.*\)$", r"from_edges(table, \g<0>)", str(error))
            ) from None
    listed = list(G) if isinstance(G, Iterator) else G
    pairs = _as_pairs(listed)
    if pairs is None:
        if _looks_like_two_edges(G):
            warn(
                "the two tuples were read as the rows of a 2 × 2 adjacency matrix; if they are two "
                "edges, pass them through from_edges()"
            )
        return G
    if pairs.shape in ((2, 3), (2, 4)) and not hasattr(G, "shape"):
        return edges_as_graph(listed, request)  # which tells two weighted edges from two ends
    return _built(array_records(pairs if pairs.shape[1] == 2 else pairs.T, request), request)


def matrix_input(A: Any) -> tuple[Any, Any]:
    """Return the matrix, and the labels of its rows if it has any."""
    refuse_foreign(A)
    if is_graph_object(A):
        A = _built(object_records(A, request := Request(matrix=True)), request, "directed")
        return A._held, A.labels
    if isinstance(A, Graph):
        return _matrix_of(A), on_host(A.labels)
    if not is_frame(A):
        return A, None
    frame = Frame(batches.whole() if (batches := batches_of(A)) else A)
    try:
        content = read_frame(frame, Request(matrix=True))
    except ReadError:
        if frame.rows == len(frame.names):
            raise
        content = None
    if content is None or isinstance(content, Records):
        raise ValueError(
            f"the matrix must be a square table of numbers, got {counted(frame.rows, 'row')} of "
            f"{counted(len(frame.names), 'column')}; for a table of edges, use from_edges()"
        )
    if isinstance(content, Dense):
        return content.values, content.labels
    for warning in content.warnings:
        warn(warning)
    return to_csr(content), content.labels


def _matrix_of(graph: Graph) -> Any:
    if graph.arcs is not None:
        return graph.arcs
    if graph.weights is not None:
        warn("a graph stands for its adjacency matrix of ones; pass its .weights to use those")
    if loops := graph._lost.loops:
        warn(
            f"the graph's matrix lacks {counted(loops, 'self-loop')}; to keep the diagonal, pass "
            f"A, where {WITH_LOOPS}; if the simple graph is meant, pass directed=False {OF_EITHER}"
        )
    return graph._held


def _built(records: Records, request: Request, lacked: str = "") -> Graph:
    """Return the graph, and give its warnings.

    `lacked` is a keyword that warnings may name, and that the caller must give `from_edges`.
    """
    with device_of(records.sources) or contextlib.nullcontext():
        graph = build_graph(records, "edges", request)
        warnings = warnings_for(records, graph._lost, request)
    for warning in warnings:
        if lacked:
            setting = rf"\b(?:{lacked})=(?:True|False|\([^)]*\))"
            warning = re.sub(setting, r"\g<0> (of from_edges)", warning)
        where = ".arcs" if graph._lost.direction else ".weights"
        warn(
            warning.replace(" keeps the values", f" of from_edges(), in {where}, keeps the values")
        )
    return graph


def _as_pairs(G: Any) -> Any:
    """Return G as an array of edges, if it cannot be a matrix. A square of numbers always can."""
    if hasattr(G, "tocsr") or hasattr(G, "matvec") or hasattr(G, "dask"):
        return None
    if hasattr(G, "shape"):
        if len(shape := tuple(G.shape)) != 2 or 2 not in shape:
            return None
    elif (
        not isinstance(G, Collection)
        or isinstance(G, bytes | dict)
        or (len(G) > 2 and not _is_pair(next(iter(G))))
    ):
        return None
    try:
        pairs = as_array(G)
    except TypeError:
        return None
    ordered = isinstance(G, list | tuple) or hasattr(G, "shape")  # a set of two pairs is no matrix
    return pairs if may_be_edges(pairs) or not ordered else None


def _looks_like_two_edges(G: Any) -> bool:
    """Return whether G is a list of two tuples, which as a matrix would have a self-loop."""
    if not (isinstance(G, list) and len(G) == 2):
        return False
    return all(type(row) is tuple and len(row) == 2 for row in G) and bool(G[0][0] or G[1][1])


def _is_pair(item: Any) -> bool:
    return isinstance(item, Collection) and not isinstance(item, str | Mapping) and len(item) == 2
