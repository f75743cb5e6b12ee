"""Resistances and what follows from them, by NetworkX's conventions.

Parallel edges add their conductances, with or without weights. A self-loop carries no current, but
adds its weight once to its node's degree in a random walk.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from .._applications.graphs import LinkedGraph
from .._applications.resistances import effective_resistance, electrical_closeness, kemeny_sum
from .._applications.spanning_trees import kirchhoff_index
from .._backends.interface import Csr
from .._backends.weights import without_loops, without_zeros
from .._readers import Graph
from .edges import Declined, Rows, check_transposes, matrix_of, numbers, rows_of
from .settings import exact

_KEYWORDS: dict[str, Any] = {"weight": True, "method": "exact", "rtol": exact().rtol}


class Network:
    """An undirected graph, whose weights are conductances, or resistances if `invert`.

    Its weights are read when first needed, since NetworkX checks all else before them.
    """

    def __init__(self, G: Any, weight: Hashable, invert: bool) -> None:
        self._rows: Rows = rows_of(G)
        self._weight, self._invert, self._multiple = weight, invert, G.is_multigraph()
        self._is_plain = self._rows is G._adj
        self.row_of = {node: row for row, node in enumerate(self._rows)}
        self._pattern = matrix_of(self._rows, self.row_of, None)
        if not self._is_plain:
            check_transposes(self._pattern, self._pattern)

    @cached_property
    def is_connected(self) -> bool:
        return _is_connected(self._pattern)

    @cached_property
    def has_negative_weight(self) -> bool:
        return bool((self._weights < 0).any())

    def check_weights(self, *, may_be_negative: bool) -> None:
        """Decline weights for which NetworkX returns numbers that are no resistances."""
        if self.has_negative_weight and not may_be_negative:
            raise Declined("a weight is negative")
        if self.has_negative_weight or not self.is_connected or self._weights.all():
            return
        if not self._invert and not _is_connected(self._graph.adjacency):
            raise Declined("only edges of weight 0 connect the graph")

    def _edges(self) -> Iterator[Mapping[Hashable, Any]]:
        """Yield the attributes of each edge, from each of its ends."""
        for row in self._rows.values():
            if self._multiple:
                for parallel in row.values():
                    yield from parallel.values()
            else:
                yield from row.values()

    @cached_property
    def _weights(self) -> NDArray[np.float64]:
        if self._weight is None:
            return np.ones(sum(1 for _ in self._edges()) if self._multiple else self._pattern.nnz)
        return numbers([edge.get(self._weight, 1) for edge in self._edges()])

    @cached_property
    def _conductances(self) -> Any:
        """Return the matrix of conductances, with self-loops and stored zeros."""
        values = self._weights
        if self._invert:  # as in NetworkX, a missing weight is a KeyError, and 0 cannot be inverted
            values = numbers([1 / edge[self._weight] for edge in self._edges()])
        if self._multiple and len(values):
            counts = np.array([len(each) for row in self._rows.values() for each in row.values()])
            values = np.add.reduceat(values, np.cumsum(counts) - counts)
        matrix = Csr(len(self.row_of), self._pattern.indptr, self._pattern.indices, values)
        if not self._is_plain:
            check_transposes(matrix.to_scipy(), matrix.to_scipy())
        return matrix.to_scipy().tocsc()  # it is symmetric, so this sorts its rows in linear time

    @cached_property
    def _graph(self) -> Graph:
        n, W = len(self.row_of), self._conductances
        simple = without_zeros(without_loops(Csr(n, W.indptr, W.indices, W.data)))
        adjacency, edges = simple.with_values(None).to_scipy(), simple.nnz // 2
        return Graph(adjacency, np.arange(n), n, edges, weights=simple.to_scipy())

    def resistances(self, first: Any, second: Any) -> NDArray[np.float64]:
        """Return the resistances between the nodes with these numbers, which are broadcast."""
        pairs = np.stack(np.broadcast_arrays(first, second), axis=-1).reshape(-1, 2)
        return np.asarray(effective_resistance(self._graph, pairs, **_KEYWORDS).value)

    def all_resistances(self) -> NDArray[np.float64]:
        n = len(self.row_of)
        upper, matrix = np.triu_indices(n, 1), np.zeros((n, n))
        matrix[upper] = self.resistances(*upper)
        return matrix + matrix.T

    @cached_property
    def total_resistance(self) -> float:
        return float(kirchhoff_index(self._graph, **_KEYWORDS).value)

    @cached_property
    def closeness(self) -> list[float]:
        return np.asarray(electrical_closeness(self._graph, **_KEYWORDS).value).tolist()

    @cached_property
    def kemeny_constant(self) -> float:
        graph, loops = LinkedGraph(self._graph, True, exact()), self._conductances.diagonal()
        return float(kemeny_sum(graph, exact(), auto=True, loops=loops).value)


def _is_connected(matrix: Any) -> bool:
    # In a symmetric pattern the strong components are the components, and need no transpose.
    return bool(connected_components(matrix, connection="strong", return_labels=False) <= 1)
