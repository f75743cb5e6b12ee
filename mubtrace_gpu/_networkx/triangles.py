"""Triangles and clustering coefficients, by NetworkX's conventions."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._applications.clustering import clustering, coefficients, node_triangles
from .._applications.graphs import LoadedGraph
from .._applications.triangles import transitivity
from .._backends.interface import Csr
from .._backends.weights import values_of, without_loops
from .._operators import as_arcs
from .._readers import Graph
from .edges import Declined, Rows, Weights, check_transposes, matrix_of, numbers, rows_of
from .settings import exact


class Triangles:
    """A graph's triangles and clustering coefficients, with one attribute as weights or none."""

    def __init__(self, G: Any, weight: Hashable) -> None:
        rows, self._directed = rows_of(G), G.is_directed()
        self.row_of = {node: row for row, node in enumerate(rows)}
        matrix = matrix_of(rows, self.row_of, weights_of(rows, weight))
        if rows is not G._adj:
            other = matrix
            if self._directed:
                rows = {node: dict(G._pred[node].items()) for node in rows}
                other = matrix_of(rows, self.row_of, weights_of(rows, weight))
            check_transposes(matrix, other)
        if self._directed:
            self._arcs = matrix
        else:
            self._graph, self._scale = _simple_graph(matrix, weighted=weight is not None)

    @cached_property
    def triangles(self) -> list[int]:
        return np.asarray(node_triangles(self._graph).value).tolist()

    @cached_property
    def clustering(self) -> list[float]:
        if self._directed:  # the public function would take an arc of weight 0 for none
            arcs = LoadedGraph(*as_arcs(self._arcs, exact().backend, pattern=False), None)
            values = np.asarray(coefficients(arcs, exact(), directed=True).value)
        else:
            weighted = self._graph.weights is not None
            values = np.asarray(clustering(self._graph, weight=weighted).value) * self._scale
        return [value or 0 for value in values.tolist()]  # NetworkX's zero is an int

    @cached_property
    def transitivity(self) -> float:
        return float(transitivity(self._graph, method="exact").value) or 0


def weights_of(rows: Rows, weight: Hashable) -> Weights:
    """Return the weights, or decline them if a coefficient cannot be made of them."""
    if weight is None:
        return None
    weights = numbers([edge.get(weight, 1) for row in rows.values() for edge in row.values()])
    if (weights < 0).any():
        raise Declined("a weight is negative")
    if weights.size and not weights.any():
        raise Declined("the largest weight, by which all are divided, is 0")
    return weights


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
