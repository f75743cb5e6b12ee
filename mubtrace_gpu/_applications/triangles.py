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
    """Count the triangles of a graph. The keywords after `method` are those of `trace`.

    Args:
        G: A path; a graph of `read_graph`, `from_edges`, NetworkX or igraph; edges as `from_edges`
            takes them; or a square adjacency matrix, in which any non-zero in either direction is
            one edge. A count of triangles ignores direction and self-loops.
        method: "exact" gives a Python int. "wedges" draws pairs of a node's neighbours, and sees
            how many are joined: `samples` then counts those draws, `max_samples` limits them only
            if you pass it, and rather than draw tens of millions it counts exactly if that is less
            work. "hubs" counts the triangles at high-degree nodes exactly, and estimates the rest
            by probes. "plain" is tr(A³)/6 by the textbook mean (Fitzsimons et al., 2016). "auto"
            counts small graphs, and else takes the cheapest of the first three. It draws probes if
            you pass `samples`, and no wedges if you pass `probe`.

    With a `client`, the workers read a Dask frame or a table's files, and no process holds the
    whole graph. That count is exact, whatever the method. Only a single file is read here instead
    if you ask for sampling. The manual's page on clusters has more.

    >>> import numpy as np
    >>> triangles(np.ones((10, 10))).value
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
    """The share of the paths of two edges whose ends are joined: 3 × triangles / paths.

    It is also called the global clustering coefficient, and is 0 if there is no such path. The
    arguments are those of `triangles`, and so method="exact" gives it exactly. A directed graph is
    taken as undirected, with a warning.

    >>> transitivity([(0, 1), (1, 2), (2, 0), (2, 3)]).value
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
