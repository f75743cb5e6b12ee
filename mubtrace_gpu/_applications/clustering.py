"""Each node's triangles and clustering coefficient."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends import weights
from .._backends.interface import Array, Csr
from .._backends.rounding import SUM_ERROR, sum_error
from .._estimate import Estimate, frozen, labelled
from .._linalg.tall import beside
from .._mub import MUB
from .._readers.request import Request, Weight, checked_request
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .cluster_graphs import ask_workers, counted_on, table_for_workers
from .devices import on_device_of_input
from .graphs import LoadedGraph, load_graph
from .losses import CLUSTERING, TRIANGLES

if TYPE_CHECKING:
    from .._cluster.spread import SpreadGraph
    from .._cluster.tables import EdgeTable


@on_device_of_input
def node_triangles(
    G: Any,
    *,
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = "mub",
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> Estimate:
    """Count the triangles that each node is in.

    G is as for `triangles`. The counts are always exact, so of the keywords of `trace` only
    `backend`, `progress` and `client` have an effect. The result is an `Estimate` whose value is an
    array of int64. Its `labels` names the nodes in that order, by row number for a bare matrix.

    >>> import mubtrace_gpu as mt
    >>> counts = mt.node_triangles([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")])
    >>> dict(zip(counts.labels.tolist(), counts.value.tolist()))
    {'a': 1, 'b': 1, 'c': 1, 'd': 0}
    """
    settings = Settings.from_call(locals())
    if table := table_for_workers(G, Request(weight=False, directed=False), settings.client):
        if found := ask_workers(table, settings, TRIANGLES, lambda graph: graph.by_node()):
            spread, (labels, nodes) = found
            return labelled(counted_on(spread, nodes["closed"], settings), labels)
        G = table.for_caller()
    loaded = load_graph(G, False, settings)
    graph = loaded.graph
    with loaded.counting(settings):
        kernels = loaded.backend.graphs
        counts = kernels.node_triangles(graph) if graph.nnz else np.zeros(graph.n, np.int64)
    return _by_node(loaded, counts, settings)


@on_device_of_input
def clustering(
    G: Any,
    *,
    weight: Weight = None,
    directed: bool | None = None,
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = "mub",
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> Estimate:
    """Compute each node's clustering coefficient: the share of its neighbour pairs with an edge.

    It is 0 for a node with fewer than two neighbours, and is always exact. G, the keywords from
    `samples` on and the result's `labels` are as for `node_triangles`.

    Args:
        weight: As for `estrada_index`. With weights, a triangle counts as the geometric mean of its
            three, over the graph's largest weight (Onnela et al., 2005), as in NetworkX.
        directed: None ignores direction, with a warning if the graph has arcs that do not all come
            in pairs, and False in silence. True gives the share of a node's possible directed
            triangles that exist (Fagiolo, 2007), as NetworkX does for a DiGraph. Edges then go
            from their first end to their second, and entry (i, j) of a matrix from i to j.

    >>> import mubtrace_gpu as mt
    >>> mt.clustering([(0, 1), (1, 2), (2, 0), (2, 3)]).value.round(3)
    array([1.   , 1.   , 0.333, 0.   ])
    >>> mt.clustering([(0, 1), (1, 2), (2, 0)], directed=True).value
    array([0.5, 0.5, 0.5])
    """
    settings = Settings.from_call(locals())
    request = checked_request(weight=weight, directed=directed)
    if table := table_for_workers(G, request, settings.client):
        if (estimate := _on_cluster(table, settings)) is not None:
            return estimate
        G = table.for_caller()
    loaded = load_graph(G, weight, settings, CLUSTERING, directed=directed, keep_zeros=True)
    with loaded.counting(settings):
        return coefficients(loaded, settings, directed=bool(directed))


def coefficients(loaded: LoadedGraph, settings: Settings, *, directed: bool) -> Estimate:
    """Return the clustering coefficients of a simple graph, or if `directed` of its arcs."""
    graph, chosen = loaded.graph, loaded.backend
    if graph.nnz == (weights.count_loops(graph) if directed else 0):
        return _by_node(loaded, np.zeros(graph.n), settings)
    _check_largest(largest := 1.0 if graph.data is None else float(graph.data.max()))
    if directed:
        graph, mutual = of_arcs(graph, largest)
        shares = _possible_of_arcs(np.diff(graph.indptr), mutual)
        # The sizes of its terms are not needed, since `_rounding` has a bound of its own.
        closed = chosen.graphs.cube_diagonal(graph, hermitian=True, signed=False).values / 2
    else:
        weighted = graph.data is not None
        closed = (
            chosen.graphs.triangle_weights(graph, largest)
            if weighted
            else chosen.graphs.node_triangles(graph)
        )
        shares = neighbour_pairs(graph, np.float64)
    shares = beside(shares, closed)
    np.divide(closed, np.maximum(shares, 1, out=shares), out=shares)
    if loaded.graph.data is None:
        return _by_node(loaded, shares, settings)
    shares, least = chosen.to_host(shares), float(loaded.graph.data.min())
    return _by_node(loaded, shares, settings, *_rounding(shares, least, largest, graph.longest_row))


def _on_cluster(table: EdgeTable, settings: Settings) -> Estimate | None:
    """Return the coefficients as the workers find them, or None if they cannot read the table."""

    def by_node(graph: SpreadGraph) -> tuple[Array, Any]:
        if graph.edges:
            _check_largest(graph.largest)
        return graph.by_node()

    if not (found := ask_workers(table, settings, CLUSTERING, by_node, valued=True)):
        return None
    graph, (labels, nodes) = found
    degrees = nodes["degree"].astype(np.float64)
    if table.request.directed:
        possible = _possible_of_arcs(degrees, nodes["mutual"])
    else:
        possible = degrees * (degrees - 1) / 2
    shares, rounding = nodes["closed"] / np.maximum(possible, 1), (0.0, 0.0)
    if graph.edges and table.request.weighted:
        rounding = _rounding(shares, graph.least, graph.largest, int(degrees.max()))
    return labelled(counted_on(graph, shares, settings, *rounding), labels)


def _check_largest(largest: float) -> None:
    if not largest:
        raise ValueError("the weights are divided by the largest of them, but that is 0")


def _rounding(shares: Array, least: float, largest: float, degree: int) -> tuple[Any, Any]:
    """Return the error of weighted coefficients, and the size of their terms, as Run.exact takes.

    Each of a node's edges adds a sum over at most `degree` others. With negative weights these
    cancel, and no triangle weighs more than the largest of all in size.
    """
    size = shares if least >= 0 else max(abs(least / largest), 1.0)
    return (sum_error(2 * degree) + SUM_ERROR) * size, size


def of_arcs(arcs: Csr, largest: float) -> tuple[Csr, Array]:
    """Return S = R + Rᵀ, and each node's mutual pairs of arcs.

    R has the cube roots of the arcs' weights over the largest, and no diagonal. The directed
    triangles at node u weigh (S³)ᵤᵤ / 2.
    """
    if arcs.data is None:
        both = weights.plus_transpose(arcs)
        counts = weights.values_of(both)
        roots = counts * np.cbrt(1 / largest)
    else:  # the imaginary part counts an edge's arcs, so one sum gives both
        marked = np.cbrt(arcs.data.astype(np.float64) / largest) + 1j
        both = weights.plus_transpose(arcs.with_values(marked))
        counts, roots = weights.values_of(both).imag, weights.values_of(both).real.copy()
    mutual = np.diff(weights.kept(both, counts == 2).indptr).astype(np.float64)
    return both.with_values(roots), mutual


def _possible_of_arcs(neighbours: Array, mutual: Array) -> Array:
    """Return how many directed triangles each node could be in.

    With d arcs, b pairs of them mutual, that is d(d − 1) − 2b (Fagiolo, 2007).
    """
    degrees = neighbours + mutual
    return degrees * (degrees - 1) - 2 * mutual


def neighbour_pairs(graph: Csr, dtype: DTypeLike) -> Array:
    """Return how many pairs of neighbours each node has."""
    degrees = graph.indptr[1:] - graph.indptr[:-1]
    pairs = (degrees >> 1).astype(dtype)
    degrees -= 1
    degrees |= 1  # This is the odd one of d and d − 1, and `pairs` is half the even one.
    pairs *= degrees
    return pairs


def _by_node(
    loaded: LoadedGraph, values: Array, settings: Settings, error: Any = 0.0, size: Any = 0.0
) -> Estimate:
    to_host, labels = loaded.backend.to_host, loaded.labels
    values = frozen(to_host(values), copy=False)
    estimate = loaded.known(values, settings, error, size)
    numbers = frozen(np.arange(len(values)), copy=False) if labels is None else to_host(labels)
    return labelled(estimate, numbers)
