"""From what callers pass to a simple undirected graph, and to the matrices of its spectral sums."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import weights
from .._backends.interface import Array, Backend, Csr
from .._backends.laplacians import Laplacian
from .._backends.reductions import count_true
from .._estimate import Estimate
from .._linalg.tall import beside
from .._memo import NOTHING, Memo, Memos
from .._operators import Placed, as_arcs
from .._operators.stored import PatternOperator
from .._readers import Graph, graph_input
from .._readers.graph import COMPLEX, Losses, ignored_complex, ignored_weights
from .._readers.request import Request, Weight, checked_request
from .._sampling.run import Run
from .._sampling.settings import Settings
from .._warn import warn
from .graph_memos import memo_of
from .losses import TRIANGLES, UNDIRECTED, Meaning, losses_of, warn_of
from .runs import open_run

# Unless the isolated nodes are dropped, a product may hold a row of a block for each, which takes
# the memory of so many indices. Dropping them copies the graph's indices, so the smaller is chosen.
_ENTRIES_A_BLOCK_ROW = 32
# Up to so many entries that copy is always made: it saves up to 40% of the time on ca-AstroPh.
_FEW_ENTRIES = 2**22
_NODE_BYTES = 40  # of a Laplacian's vectors, and of those that its checks make


class LoadedGraph(NamedTuple):
    graph: Csr  # with weights in double precision, or without data if all are 1
    backend: Backend
    labels: Any  # on the device if the input is, or None for a matrix that has none
    memo: Memo = NOTHING  # for what is made of this graph

    def known(self, value: Any, settings: Settings, error: Any = 0.0, size: Any = 0.0) -> Estimate:
        """Return an answer that needs no sampling, with its rounding as in Run.exact."""
        operator = PatternOperator(self.graph, np.dtype(float), self.backend)
        return Run(operator, settings).exact(value, error, size=size)

    @contextlib.contextmanager
    def counting(self, settings: Settings) -> Iterator[None]:
        """Give the exact counts in a block a progress bar, and a warning if they are long."""
        operator = PatternOperator(self.graph, np.dtype(float), self.backend)
        with open_run(operator, dataclasses.replace(settings, client=None)) as run:
            run.progress.remedy = ""
            yield


def load_graph(
    G: Any,
    weight: Weight,
    settings: Settings,
    meaning: Meaning = TRIANGLES,
    *,
    directed: bool | None = None,
    keep_zeros: bool = False,
) -> LoadedGraph:
    """Return the simple undirected graph, and warn of what that loses of the function's `meaning`.

    With directed=True it is the arcs and self-loops instead. An edge of weight 0 is none, unless
    `keep_zeros` is set and the input lists its edges.
    """
    backend, directed = settings.backend, directed if meaning.direction else False
    request = checked_request(weight=weight, directed=directed, progress=settings.progress)
    given, labels = graph_input(G, request, backend)
    listed, (matrix, has_values) = isinstance(given, Graph), _matrix_of(given, request)
    zeros_are_edges = listed and (keep_zeros or not request.weighted)
    memo, chosen = memo_of(G, matrix, backend) if isinstance(G, Graph) else (NOTHING, None)
    chosen = chosen and chosen.for_graph()

    def checked() -> tuple[Csr, str | None, Losses | None]:
        """Return the graph, any warning of its values, and what a matrix's simple graph loses."""
        nonlocal chosen
        # An arc of weight 0 is a stored zero, which a matrix's pattern would leave out.
        may_weigh_zero = listed and request.directed and given.weights is not None
        arcs, chosen = as_arcs(matrix, backend, pattern=not (has_values or may_weigh_zero))
        if listed and isinstance(matrix, Csr):  # a simple graph that no caller has had
            return arcs, None, None
        warning = _warning_of_values(arcs, request) if has_values else None
        arcs = arcs if zeros_are_edges else weights.without_zeros(arcs)
        graph = arcs if request.weighted else dataclasses.replace(arcs, data=None)
        if request.directed:
            return graph, warning, None
        graph = _simple(graph, chosen, zeros_are_edges)
        # A matrix that is a simple graph lends it its indices, unless they went to a device.
        if request.directed is None and not listed and graph.indices is not arcs.indices:
            return graph, warning, losses_of(arcs, graph, meaning)
        return graph, warning, None

    key = has_values, request.weighted, bool(request.directed), zeros_are_edges
    graph, warning, lost = memo.get(key, checked)
    if warning:
        warn(warning)
    if lost := given._lost if listed and request.directed is None else lost:
        warn_of(lost, meaning, weighted=request.weighted, is_matrix=not listed)
    assert chosen is not None
    return LoadedGraph(graph, chosen, labels, memo.within(key))


def _warning_of_values(arcs: Csr, request: Request) -> str | None:
    """Return the warning of values that are ignored, or raise if they cannot be weights."""
    if arcs.data is not None and arcs.data.dtype.kind == "c":
        if request.weighted:
            raise ValueError(f"weights must be real, and {COMPLEX}")
        return ignored_complex()
    return ignored_weights() if not request.weighted and weights.differ(arcs) else None


def _matrix_of(G: Any, request: Request) -> tuple[Any, bool]:
    """Return the matrix whose entries are the edges, and whether its values may be weights."""
    if isinstance(G, Graph):
        if request.weighted and G.weights is None and not G._all_ones:
            raise _made_without("weights", "weight")
        if request.directed and G.arcs is None:
            raise _made_without("arcs", "directed")
        has_values = G.weights is not None and request.weight is not False
        return G.arcs if request.directed else G.weights if has_values else G._held, has_values
    if request.names_own_weights:
        raise ValueError("a matrix's weights are its values, which have no name; pass weight=True")
    return G, request.weight is not False


def _made_without(part: str, keyword: str) -> ValueError:
    return ValueError(
        f"this graph was made without its {part}; pass {keyword}=True to read_graph or from_edges"
    )


def _simple(arcs: Csr, backend: Backend, zeros_are_edges: bool) -> Csr:
    """Return the simple undirected graph of these arcs, with their weights if they have any."""
    if arcs.data is None:
        return backend.graphs.simple_graph(arcs)
    if arcs.on_device:
        may_be = arcs.nnz and not weights.count_loops(arcs)
        simple = may_be and backend.entries(arcs).asymmetry(backend.ones(arcs.n)) is None
    else:
        is_simple = backend.host.is_simple
        simple = is_simple(arcs) or is_simple(arcs := weights.without_loops(arcs))
    if simple:
        return dataclasses.replace(arcs, data=weights.values_of(arcs).astype(float, copy=False))
    graph = weights.undirected(arcs)
    return graph if zeros_are_edges else weights.without_zeros(graph)


class LinkedGraph:
    """A graph whose matrices have rows only for its linked nodes, which are those with an edge.

    Its matrices are made where the backend works; weighted ones, where the input is.
    """

    def __init__(
        self, G: Any, weight: Weight, settings: Settings, meaning: Meaning = UNDIRECTED
    ) -> None:
        self._whole, self.backend, self.labels, self.memo = load_graph(G, weight, settings, meaning)
        self._settings, self.weights, self.edges = settings, self._whole.data, self._whole.nnz // 2
        self.nodes = self.memo.get("nodes", lambda: _linked_nodes(self._whole))
        self.isolated, self.edgeless = self._whole.n - self.nodes, not self.edges

    def _linked(self) -> Csr:
        """Return the graph with its linked nodes renumbered. That copies its indices if need be."""
        graph = self._whole
        if graph.data is None:
            return self.backend.graphs.drop_isolated(graph)
        linked = self._place(graph).graphs.drop_isolated(dataclasses.replace(graph, data=None))
        graph = graph if linked.on_device else graph.on_host()
        return Csr(linked.n, linked.indptr, linked.indices, graph.data)

    def matrix_rows(self, nodes: Array) -> Array:
        """Return these nodes' rows in its matrices, or -1 if isolated, where the graph is."""
        indptr = self._whole.indptr
        if not self.isolated:
            return beside(nodes, indptr)
        linked = indptr[1:] > indptr[:-1]
        return (np.cumsum(linked, dtype=indptr.dtype) * linked - 1)[beside(nodes, indptr)]

    def edge_list(self) -> tuple[Array, Array, Any]:
        """Return the edges' lower and higher ends in sorted order, and their weights or 1."""
        rows, columns = weights.rows_of(self._whole), self._whole.indices
        upper = rows < columns
        values = 1.0 if self.weights is None else self.weights[upper]
        return rows[upper].astype(columns.dtype, copy=False), columns[upper], values

    def weights_between(self, u: Array, v: Array) -> Array:
        """Return the weight of the edge between each u and v, or 0, where the graph is."""
        graph = self._whole
        u, v = beside(u, graph.indptr), beside(v, graph.indptr)
        low, high = graph.indptr[u].astype(np.int64), graph.indptr[u + 1].astype(np.int64) - 1
        for _ in range(graph.longest_row.bit_length()):  # a binary search in each u's row
            middle = (low + high) // 2
            beyond = (graph.indices[middle] < v) & (low < high)
            low, high = np.where(beyond, middle + 1, low), np.where(beyond, high, middle)
        return (graph.indices[low] == v) * (1.0 if graph.data is None else graph.data[low])

    def placed(self, name: Hashable, matrix: Csr | Laplacian) -> Placed:
        """Return the matrix of this name, with the memo of its checks.

        Its orderings are not kept: they would change the quotes, and so what one seed gives.
        """
        memos = Memos(self.memo.within((name, "checks")), pattern=Memo())
        return Placed(matrix, self.backend, memos)

    def _place(self, graph: Csr) -> Backend:
        return self.backend if graph.on_device else self.backend.host

    @property
    def adjacency(self) -> Placed:
        return self.placed("adjacency", self.memo.get("linked", self._linked))

    @property
    def degree_sum(self) -> float:
        return 2 * self.edges if self.weights is None else float(self.weights.sum())

    def laplacian(self, *, normalised: bool) -> Placed:
        """Return the Laplacian, which a graph object keeps."""
        name = "laplacian", normalised
        return self.placed(name, self.memo.get(name, lambda: self.new_laplacian(normalised)))

    def new_laplacian(self, normalised: bool) -> Csr | Laplacian:
        """Return the Laplacian, whose values are new and may be written to."""
        if self.weights is None:
            return Laplacian.of(self._placed_pattern(), normalised=normalised)
        if (least := float(self.weights.min())) < 0:
            raise ValueError(f"a Laplacian needs weights that are not negative, got {least:.6g}")
        with np.errstate(over="ignore"):
            if not np.isfinite(2 * self.degree_sum):
                raise ValueError("the weights add up to infinity; divide them all by one number")
        graph = self.memo.get("linked", self._linked)
        return weights.laplacian(graph, normalised, self._place(graph))

    def _placed_pattern(self) -> Csr:
        """Return the graph on the device if its Laplacian has room there, and else on the host."""
        graph = self._whole
        if self.isolated and graph.nnz <= max(_ENTRIES_A_BLOCK_ROW * self.isolated, _FEW_ENTRIES):
            graph = self.memo.get("linked", self._linked)
        size = _NODE_BYTES * graph.n + (0 if graph.on_device else graph.nbytes)
        if (place := self.backend.with_room(self.nodes, size)) is not self.backend:
            self.backend.helpers = (place.name,)
        return graph.mapped(place.to_device)

    def known(self, value: Any) -> Estimate:
        """Return an answer that needs no sampling."""
        return LoadedGraph(self._whole, self.backend, None).known(value, self._settings)


def _linked_nodes(graph: Csr) -> int:
    return count_true(graph.indptr[1:] > graph.indptr[:-1]) if graph.nnz else 0
