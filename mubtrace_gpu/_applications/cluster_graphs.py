"""From a table of edges and a Dask client to a graph that no process holds whole."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._backends import get_backend, host_backend
from .._backends.interface import Csr
from .._estimate import Estimate
from .._readers.errors import UnsharedIds
from .._readers.request import Request
from .._sampling.settings import Settings
from .._warn import warn
from .graphs import LoadedGraph
from .losses import Meaning, warn_of

if TYPE_CHECKING:
    from .._cluster.spread import SpreadGraph
    from .._cluster.tables import EdgeTable

Answer = TypeVar("Answer")


def table_for_workers(
    G: Any, request: Request, client: Any, sampled: bool = False
) -> EdgeTable | None:
    """Return G as a table that the workers read, or None if the caller is to load it.

    `sampled` says that sampling was asked for, for which the caller loads a single file.
    """
    if client is None:
        return None
    from .._cluster.tables import table_of

    return table_of(G, request, client, sampled)


def ask_workers(
    table: EdgeTable,
    settings: Settings,
    meaning: Meaning,
    question: Callable[[SpreadGraph], Answer],
    *,
    valued: bool = False,
) -> tuple[SpreadGraph, Answer] | None:
    """Return the table's graph, of which only the sizes are left, and the question's answer.

    The warnings are those of `load_graph`. With `valued`, weights and direction count. Returns
    None, after a warning, if the workers cannot number the table's ids.
    """
    from .._cluster.spread import SpreadGraph
    from .._cluster.tasks import Tasks

    if settings.backend != "auto":
        get_backend(settings.backend)
    with contextlib.closing(Tasks(settings.client, settings)) as tasks:
        try:
            with table.naming():
                graph = SpreadGraph(tasks, table, settings.backend, valued)
        except UnsharedIds as error:
            warn(f"{error}, so the caller reads the table, and not the workers")
            return None
        with table.naming() as report:
            ignored = graph.facts.values and graph.facts.values.warning
            report([*graph.facts.warnings, *([ignored] if ignored else [])])
        if meaning.direction and not (valued and table.request.directed):
            weighted = valued and table.request.weighted
            warn_of(graph.lost, meaning, weighted=weighted, is_matrix=False)
        answer = question(graph)
        table.describe(graph)
        return graph, answer


def counted_on(
    graph: SpreadGraph, value: Any, settings: Settings, error: Any = 0.0, size: Any = 0.0
) -> Estimate:
    """Return the Estimate of an exact answer, which names the workers' backends."""
    empty = Csr(0, np.zeros(1, np.int32), np.zeros(0, np.int32))
    estimate = LoadedGraph(empty, host_backend(), None).known(value, settings, error, size)
    backends = "+".join(sorted(graph.backends))
    return dataclasses.replace(estimate, backend=backends or estimate.backend)
