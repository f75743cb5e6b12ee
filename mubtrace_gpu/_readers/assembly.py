"""The one place where the edges that an input lists become a graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._backends import weights
from .._backends.edges import simple_graph
from .._backends.interface import Array, Csr
from .._backends.places import is_device_array
from .._backends.reductions import every
from .._plurals import counted
from .direction import arcs_of, are_paired, weigh_the_same
from .errors import ReadError, shown
from .graph import COMPLEX, Graph, Losses, Records, loops_in
from .request import Request


def build_graph(records: Records, title: str, request: Request) -> Graph:
    """Return the simple graph, with a note of the self-loops and repeats that were dropped."""
    n, pattern = len(records.labels), _pattern(records)
    edges, loops = pattern.nnz // 2, loops_in(records)
    repeats = counted(len(records.sources) - loops - edges, "duplicate")
    summary = (
        f"{title}: {counted(n, 'node')}, {counted(edges, 'edge')}; dropped "
        f"{counted(loops, 'self-loop')} and {'merged ' * request.weighted}{repeats}"
    )
    listed = n, records.sources, records.targets
    numbers = _numbers(records, request) if request.weighted else None
    weighted = None if numbers is None else _weights(*listed, numbers)
    arcs = None
    if request.directed:
        ones = np.ones_like(records.sources, np.float64)
        arcs = arcs_of(*listed, ones if numbers is None else numbers, records.direction)
        arcs = replace(arcs, data=None) if numbers is None else arcs
        summary += f"; kept {counted(arcs.nnz, 'arc')}"

    lost = Losses(loops=loops, weighted_diagonal=records.weighted_diagonal)
    direction = True if records.direction is None and request.directed else records.direction
    if request.directed is False:
        lost = Losses()
    elif direction is not None and direction is not False:
        if not are_paired(*listed, direction, edges):
            lost = lost._replace(unpaired=True)
        elif weighted is not None:
            same = weigh_the_same(arcs or arcs_of(*listed, numbers, direction), weighted)
            lost = lost._replace(unequal=not same)
    return Graph(
        pattern,
        records.labels,
        n,
        edges,
        summary,
        weighted and weighted.to_sparse(),
        request.weight is None and (not records.values or records.values.all_ones),
        arcs and arcs.to_sparse(),
        lost,
    )


def _pattern(records: Records) -> Csr:
    n, sources, targets = len(records.labels), records.sources, records.targets
    if not is_device_array(sources):
        return Csr(n, *simple_graph(n, sources, targets))
    from .._backends.cuda import graphs, layouts

    return graphs.CupyGraphKernels().simple_graph(layouts.pattern_of(n, sources, targets))


def _numbers(records: Records, request: Request) -> Array:
    """Return each listed edge's weight, in double precision."""
    labels, sources, targets = records[:3]
    if records.values is None and request.names_own_weights and len(sources):
        raise ReadError(f"the edges have no weights called {request.weight!r}")
    numbers = (
        np.ones_like(sources, np.float64) if records.values is None else records.values.numbers
    )
    if numbers.dtype.kind == "c":
        raise ReadError(f"weights must be real, and {COMPLEX}")
    if not every(sound := np.isfinite(numbers)):
        u, v = (shown(str(labels[int(ends[~sound][0])])) for ends in (sources, targets))
        raise ReadError(f"the weight of the edge from {u} to {v} is missing or no finite number")
    return numbers.astype(np.float64)


def _weights(n: int, sources: Array, targets: Array, numbers: Array) -> Csr:
    arcs = weights.summed(n, sources, targets, numbers)
    if arcs.nnz and not every(np.isfinite(weights.values_of(arcs))):
        raise ReadError("the weights of a repeated edge add up to infinity")
    return weights.undirected(arcs)
