"""A graph's triangle count, and its transitivity."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING, Any

from numpy.typing import DTypeLike

from .. import _arguments
from .._estimate import Estimate
from .._estimators.triangles import METHODS, TriangleCount
from .._mub import MUB
from .._readers.request import Request
from .._sampling.settings import MAX_SAMPLES, PROBE, Seed, Settings
from .cluster_graphs import ask_workers, counted_on, table_for_workers
from .clustering import neighbour_pairs
from .devices import on_device_of_input
from .graphs import load_graph
from .losses import TRIANGLES, UNDIRECTED, Meaning
from .runs import open_run

if TYPE_CHECKING:
    from .._cluster.tables import EdgeTable


@on_device_of_input
def triangles(
    G: Any,
    *,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = PROBE,
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> Estimate:
    """Count or estimate the triangles of a graph, whose directions and self-loops are ignored.

    It returns an `Estimate`, whose value is a Python int if the count is exact.
    The keywords from `samples` on are those of `trace`.

    Args:
        G: A path that `read_graph` takes; a graph of `read_graph`, `from_edges`, NetworkX or
            igraph; a list, array or table of edges; or a square adjacency matrix, in which a
            non-zero in either direction is one edge. A square array is always read as a matrix.
        method: "exact" counts. "wedges" draws pairs of a node's neighbours and sees how many are
            joined. "hubs" counts the triangles at nodes of high degree, and estimates the rest with
            probes. "plain" is tr(A³)/6 by the textbook mean (Fitzsimons et al., 2016). "auto"
            counts a small graph, and otherwise takes the cheapest of the first three. It takes
            "hubs" if you pass `samples`, and no wedges if you pass `probe`.

    With "wedges", `samples` counts wedges, and `max_samples` applies only if you pass it. If the
    tolerance needs tens of millions of them, it counts exactly where that is less work.

    With a `client`, the workers read a Dask frame or a table's files, and no process holds the
    whole graph. That count is exact, whatever the method. But if you ask for sampling and there is
    only one file, the calling process reads it.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> mt.triangles(1 - np.eye(10)).value
    120
    """
    settings = Settings.from_call(locals())
    if table := _table(G, method, settings, TRIANGLES):
        if found := ask_workers(table, settings, TRIANGLES, lambda graph: graph.triangles()):
            return counted_on(*found, settings)
        G = table.for_caller()
    graph, chosen = load_graph(G, False, settings, TRIANGLES)[:2]
    return TriangleCount(graph, chosen, settings, open_run).by(method)


@on_device_of_input
def transitivity(
    G: Any,
    *,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = PROBE,
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> Estimate:
    """Estimate the share of a graph's paths of two edges whose ends are joined.

    It is 3 × triangles / paths, or 0 if there is no such path, and is also called the global
    clustering coefficient. The arguments are those of `triangles`, so method="exact" gives it
    exactly. A directed graph is taken as undirected, with a warning.

    >>> import mubtrace_gpu as mt
    >>> mt.transitivity([(0, 1), (1, 2), (2, 0), (2, 3)]).value
    0.6
    """
    settings = Settings.from_call(locals())
    if table := _table(G, method, settings, UNDIRECTED):
        if found := ask_workers(
            table, settings, UNDIRECTED, lambda graph: 3 * graph.triangles() / max(graph.paths, 1)
        ):
            return counted_on(*found, settings)
        G = table.for_caller()
    graph, chosen = load_graph(G, False, settings, UNDIRECTED)[:2]
    paths = int(neighbour_pairs(graph, "int64").sum()) if graph.nnz else 0
    return TriangleCount(graph, chosen, settings, open_run, Fraction(3, max(paths, 1))).by(method)


def asks_for_sampling(method: str, samples: int | None, probe_given: bool) -> bool:
    """Return whether these arguments of `triangles` ask for an estimate rather than a count."""
    return method != "exact" and (method != "auto" or samples is not None or probe_given)


def _table(G: Any, method: str, settings: Settings, meaning: Meaning) -> EdgeTable | None:
    """Check the method, and return G as a table for the workers to read, if it is one."""
    _arguments.one_of("method", method, METHODS)
    request = Request(weight=False, directed=None if meaning.direction else False)
    sampled = asks_for_sampling(method, settings.samples, settings.probe_given)
    return table_for_workers(G, request, settings.client, sampled)
