"""From what callers pass to a simple undirected graph, and to the matrices of its spectral sums."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._backends import weights
from .._backends.interface import Backend, Csr
from .._estimate import Estimate
from .._operators import Placed, as_arcs
from .._operators.stored import PatternOperator
from .._readers import Graph, graph_input
from .._readers.graph import COMPLEX, ignored_complex, ignored_weights
from .._readers.request import Request, Weight, checked_request
from .._sampling.run import Run
from .._sampling.settings import Settings
from .._warn import warn
from .losses import TRIANGLES, UNDIRECTED, Meaning, losses_of, warn_of


class LoadedGraph(NamedTuple):
    graph: Csr  # with weights in double precision, or without data if all are 1
    backend: Backend
    labels: Any  # None for a matrix that has none

    def known(self, value: Any, settings: Settings, error: Any = 0.0, size: Any = 0.0) -> Estimate:
        """Return an answer that needs no sampling, with its rounding as in Run.exact."""
        operator = PatternOperator(self.graph, np.dtype(float), self.backend)
        return Run(operator, settings).exact(value, error, size=size)


def load_graph(
    G: Any,
    weight: Weight,
    backend: str,
    meaning: Meaning = TRIANGLES,
    *,
    directed: bool | None = None,
    keep_zeros: bool = False,
) -> LoadedGraph:
    """Return the simple undirected graph, and warn of what that loses of the function's `meaning`.

    With directed=True it is the arcs and self-loops instead. An edge of weight 0 is none, unless
    `keep_zeros` is set and the input lists its edges.
    """
    request = checked_request(weight=weight, directed=directed if meaning.direction else False)
    given, labels = graph_input(G, request, backend)
    listed, (matrix, has_values) = isinstance(given, Graph), _matrix_of(given, request)
    arcs, chosen = as_arcs(matrix, backend, pattern=not has_values)
    if arcs.data is not None and arcs.data.dtype.kind == "c":
        if request.weighted:
            raise ValueError(f"weights must be real, and {COMPLEX}")
        warn(ignored_complex())
    elif not request.weighted and weights.differ(arcs):
        warn(ignored_weights())

    zeros_are_edges = listed and (keep_zeros or not request.weighted)
    arcs = arcs if zeros_are_edges else weights.without_zeros(arcs)
    graph = arcs if request.weighted else dataclasses.replace(arcs, data=None)
    if request.directed:
        return LoadedGraph(graph, chosen, labels)
    graph = _simple(graph, chosen, zeros_are_edges)
    # A matrix that is a simple graph already lends it its indices, unless they went to a device.
    if request.directed is None and (listed or graph.indices is not arcs.indices):
        lost = given._lost if listed else losses_of(arcs, graph, meaning)
        warn_of(lost, meaning, weighted=request.weighted, is_matrix=not listed)
    return LoadedGraph(graph, chosen, labels)


def _matrix_of(G: Any, request: Request) -> tuple[Any, bool]:
    """Return the matrix whose entries are the edges, and whether its values may be weights."""
    if isinstance(G, Graph):
        if request.weighted and G.weights is None and not G._all_ones:
            raise _made_without("weights", "weight")
        if request.directed and G.arcs is None:
            raise _made_without("arcs", "directed")
        has_values = G.weights is not None and request.weight is not False
        return G.arcs if request.directed else G.weights if has_values else G.adjacency, has_values
    if request.names_own_weights:
        raise ValueError("a matrix's weights are its values, which have no name; pass weight=True")
    return G, request.weight is not False


def _made_without(part: str, keyword: str) -> ValueError:
    return ValueError(
        f"this graph was made without its {part}; pass {keyword}=True to read_graph or from_edges"
    )


def _simple(arcs: Csr, backend: Backend, zeros_are_edges: bool) -> Csr:
    if arcs.data is None:
        return backend.graphs.simple_graph(arcs)
    simple = backend.host.is_simple
    if not arcs.on_device and (simple(arcs) or simple(arcs := weights.without_loops(arcs))):
        return dataclasses.replace(arcs, data=weights.values_of(arcs).astype(float, copy=False))
    graph = weights.undirected(arcs)
    return graph if zeros_are_edges else weights.without_zeros(graph)


class LinkedGraph:
    """A graph without its isolated nodes.

    Its matrices are made where the backend works; weighted ones, where the input is.
    """

    def __init__(
        self, G: Any, weight: Weight, settings: Settings, meaning: Meaning = UNDIRECTED
    ) -> None:
        graph, self._backend, _ = load_graph(G, weight, settings.backend, meaning)
        self._settings = settings
        if graph.data is None:
            self._graph = self._backend.graphs.drop_isolated(graph)
        else:
            linked = self._place(graph).graphs.drop_isolated(dataclasses.replace(graph, data=None))
            graph = graph if linked.on_device else graph.on_host()
            self._graph = Csr(linked.n, linked.indptr, linked.indices, graph.data)
        self.isolated, self.edgeless = graph.n - self._graph.n, graph.nnz == 0

    def _place(self, graph: Csr) -> Backend:
        return self._backend if graph.on_device else self._backend.host

    @property
    def adjacency(self) -> Placed:
        return Placed(self._graph, self._backend)

    @property
    def degree_sum(self) -> float:
        values = self._graph.data
        return self._graph.nnz if values is None else float(values.sum())

    def laplacian(self, *, normalised: bool) -> Placed:
        graph = self._graph
        if graph.data is None:
            return Placed(self._backend.graphs.laplacian(graph, normalised), self._backend)
        if (least := float(graph.data.min())) < 0:
            raise ValueError(f"a Laplacian needs weights that are not negative, got {least:.6g}")
        with np.errstate(over="ignore"):
            if not np.isfinite(2 * self.degree_sum):
                raise ValueError("the weights add up to infinity; divide them all by one number")
        return Placed(weights.laplacian(graph, normalised, self._place(graph)), self._backend)

    def known(self, value: Any) -> Estimate:
        return LoadedGraph(self._graph, self._backend, None).known(value, self._settings)
