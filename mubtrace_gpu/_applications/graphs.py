"""A graph as the spectral sums need it: undirected, without isolated nodes, perhaps weighted."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._backends import host_backend, weights
from .._backends.interface import Backend, Csr
from .._estimate import Estimate
from .._estimators.run import Run
from .._estimators.settings import Settings
from .._operators import Placed, as_arcs, as_simple_graph
from .._operators.stored import PatternOperator
from .._readers import Graph, graph_input
from .._readers.graph import ignored_weights
from .._readers.request import Request, Weight, checked_request
from .._warn import warn


class LinkedGraph:
    """Its matrices are made where the backend works; weighted ones, where the input is."""

    def __init__(self, G: Any, weight: Weight, settings: Settings) -> None:
        request = checked_request(weight=weight)
        given, self._settings = graph_input(G, request, settings.backend), settings
        matrix = _matrix_of(given, request, settings.backend)
        if request.weighted:
            arcs, self._backend = as_arcs(matrix, settings.backend)
            graph = _weighted(arcs)
            linked = self._place(graph).drop_isolated(dataclasses.replace(graph, data=None))
            graph = graph if linked.on_device else graph.on_host()
            self._graph = Csr(linked.n, linked.indptr, linked.indices, graph.data)
        else:
            graph, self._backend = as_simple_graph(matrix, settings.backend)
            self._graph = self._backend.drop_isolated(graph)
        self.isolated, self.edgeless = graph.n - self._graph.n, graph.nnz == 0

    def _place(self, graph: Csr) -> Backend:
        return self._backend if graph.on_device else host_backend(self._backend)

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
            return Placed(self._backend.laplacian(graph, normalised), self._backend)
        if (least := float(graph.data.min())) < 0:
            raise ValueError(f"a Laplacian needs weights that are not negative, got {least:.6g}")
        with np.errstate(over="ignore"):
            if not np.isfinite(2 * self.degree_sum):
                raise ValueError("the weights add up to infinity; divide them all by one number")
        return Placed(weights.laplacian(graph, normalised, self._place(graph)), self._backend)

    def known(self, value: Any) -> Estimate:
        operator = PatternOperator(self._graph, np.dtype(float), self._backend)
        return Run(operator, self._settings).exact(value)


def _matrix_of(G: Any, request: Request, backend: str) -> Any:
    """The matrix whose entries are the edges, or their weights."""
    if isinstance(G, Graph):
        if request.weighted and G.weights is None and not G._all_ones:
            raise ValueError(
                "this graph was made without its weights; pass weight=True to read_graph or "
                "from_edges"
            )
        matrix, values = G.adjacency, G.weights
    elif request.names_own_weights:
        raise ValueError("a matrix's weights are its values, which have no name; pass weight=True")
    else:
        matrix = values = G
    if values is None or request.weight is False:
        return matrix
    if request.weighted:
        return values
    if weights.differ(as_arcs(values, backend)[0]):
        warn(ignored_weights())
    return matrix


def _weighted(arcs: Csr) -> Csr:
    """An edge of weight 0 is none."""
    if arcs.data is not None and arcs.data.dtype.kind == "c":
        raise ValueError("weights must be real, but the matrix is complex")
    return weights.without_zeros(weights.undirected(weights.without_zeros(arcs)))
