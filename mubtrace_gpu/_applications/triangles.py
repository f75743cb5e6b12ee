"""Triangle counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _arguments
from .._estimate import Estimate
from .._estimators.hubs import counting_cost, rest_sampler, split_at_hubs
from .._estimators.plain import PlainSampler
from .._estimators.run import Run
from .._estimators.sampler import Shortcut
from .._estimators.settings import MAX_SAMPLES, Seed, Settings
from .._mub import MUB
from .._operators import as_simple_graph
from .._operators.stored import PatternOperator
from .._readers import graph_adjacency
from .devices import on_device_of_input
from .runs import open_run

METHODS = ("auto", "plain", "exact")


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
    probe: str | MUB = "mub",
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
            one edge. Self-loops are dropped.
        method: "auto" counts the triangles at high-degree nodes exactly and estimates the rest,
            or without `samples` counts them too if that is less work. "plain" is tr(A³)/6 by the
            textbook mean (Fitzsimons et al., 2016). "exact" gives a Python int.

    >>> triangles(np.ones((10, 10))).value
    120
    """
    settings = Settings.from_call(locals())
    _arguments.one_of("method", method, METHODS)
    if method == "exact" and samples is not None:
        raise ValueError(f"method='exact' draws no probes, but samples={samples} was given")
    graph, chosen = as_simple_graph(graph_adjacency(G, settings.backend), settings.backend)
    precision = settings.precision or np.dtype(np.float64)
    if graph.nnz == 0:
        return Run(PatternOperator(graph, precision, chosen), settings).exact(0)
    if method == "plain":
        with open_run(PatternOperator(graph, precision, chosen), settings) as run:
            return run.sample(PlainSampler(settings.probes(graph.n), 1, 2, scale=1 / 6))

    exact, must_sample = method == "exact", samples is not None
    split = split_at_hubs(chosen.orient(graph), chosen, exact=exact, must_sample=must_sample)

    def count() -> int:
        return split.counted + (chosen.count_triangles(split.rest) if split.rest.nnz else 0)

    with open_run(PatternOperator(split.rest, precision, chosen), settings) as run:
        if exact or not (must_sample or (split.hubs and split.rest.nnz)):
            return run.exact(count())
        probes = settings.probes(split.rest.n)
        shortcut = Shortcut(counting_cost(split, probes, chosen), lambda: run.exact(count()))
        return run.sample(rest_sampler(split, probes), shortcut)
