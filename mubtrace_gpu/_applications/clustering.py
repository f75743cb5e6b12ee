"""Each node's triangles and clustering coefficient."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends import weights
from .._backends.interface import Array, Csr
from .._backends.rounding import SUM_ERROR, sum_error
from .._estimate import Estimate, frozen, labelled
from .._linalg.tall import beside
from .._mub import MUB
from .._readers.request import Weight
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .graphs import LoadedGraph, load_graph
from .losses import CLUSTERING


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

    G is as for `triangles`. The value is an array of int64, and `labels` names the nodes in its
    order. The counts are always exact, so of the keywords only `backend` has an effect.

    >>> counts = node_triangles([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")])
    >>> dict(zip(counts.labels.tolist(), counts.value.tolist()))
    {'a': 1, 'b': 1, 'c': 1, 'd': 0}
    """
    settings = Settings.from_call(locals())
    loaded = load_graph(G, False, settings.backend)
    graph = loaded.graph
    counts = (
        loaded.backend.graphs.node_triangles(graph) if graph.nnz else np.zeros(graph.n, np.int64)
    )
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
    """For each node, the share of the pairs of its neighbours that are joined; 0 if it has no pair.

    It is exact, and the arguments and the result are as for `node_triangles`.

    Args:
        weight: As for `estrada_index`. With weights, a triangle counts as the geometric mean of its
            three, over the graph's largest weight (Onnela et al., 2005), as in NetworkX.
        directed: None ignores direction, with a warning if the graph has arcs that do not all come
            in pairs, and False in silence. True gives the share of a node's possible directed
            triangles that exist (Fagiolo, 2007), as NetworkX does for a DiGraph. Edges then go
            from their first end to their second, and entry (i, j) of a matrix from i to j.

    >>> clustering([(0, 1), (1, 2), (2, 0), (2, 3)]).value.round(3)
    array([1.   , 1.   , 0.333, 0.   ])
    >>> clustering([(0, 1), (1, 2), (2, 0)], directed=True).value
    array([0.5, 0.5, 0.5])
    """
    settings = Settings.from_call(locals())
    loaded = load_graph(G, weight, settings.backend, CLUSTERING, directed=directed, keep_zeros=True)
    graph, chosen = loaded.graph, loaded.backend
    if graph.nnz == (weights.count_loops(graph) if directed else 0):
        return _by_node(loaded, np.zeros(graph.n), settings)
    if not (largest := 1.0 if graph.data is None else float(graph.data.max())):
        raise ValueError("the weights are divided by the largest of them, but that is 0")
    if directed:
        graph, shares = _of_arcs(graph, largest)
        closed = chosen.graphs.triangle_weights(graph, 1.0)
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
    # Each of a node's edges adds a sum over at most as many others. With negative weights these
    # cancel, and no triangle weighs more than the largest of all in size.
    least, share = float(loaded.graph.data.min()), sum_error(2 * graph.longest_row) + SUM_ERROR
    shares = chosen.to_host(shares)
    size = shares if least >= 0 else max(abs(least / largest), 1.0)
    return _by_node(loaded, shares, settings, share * size, size)


def _of_arcs(arcs: Csr, largest: float) -> tuple[Csr, Array]:
    """Return a graph whose triangles weigh what the directed ones do, and how many could exist.

    With R the cube roots of the arcs' weights over the largest, and S = R + Rᵀ, the directed
    triangles at node u weigh (S³)ᵤᵤ / 2. That is the sum over the undirected triangles at u of the
    product of their three entries of S, which is the geometric mean of those entries' cubes. A node
    with d arcs, b pairs of them mutual, could have d(d − 1) − 2b (Fagiolo, 2007).
    """
    rows = weights.rows_of(arcs)
    proper = rows != arcs.indices
    u, v = rows[proper], arcs.indices[proper]
    # The imaginary part counts an edge's arcs, so one sum gives both.
    roots = np.cbrt(weights.values_of(arcs)[proper].astype(np.float64) / largest) + 1j
    both: Any = weights.summed(arcs.n, *map(np.concatenate, ([u, v], [v, u], [roots, roots])))
    mutual = np.diff(weights.kept(both, both.data.imag == 2).indptr).astype(np.float64)
    degrees = np.diff(both.indptr) + mutual
    return replace(both, data=both.data.real**3), degrees * (degrees - 1) - 2 * mutual


def neighbour_pairs(graph: Csr, dtype: DTypeLike) -> Array:
    """Return how many pairs of neighbours each node has."""
    degrees = graph.indptr[1:] - graph.indptr[:-1]
    pairs = (degrees >> 1).astype(dtype)
    degrees -= 1
    degrees |= 1  # of d and d − 1, the odd one; `pairs` is half the other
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
