"""The one place where the edges that an input lists become a graph."""

from __future__ import annotations

import numpy as np

from .._backends import weights
from .._backends.edges import in_place_of
from .._backends.interface import Array, Csr
from .._backends.places import is_device_array
from .._backends.reductions import every
from .._plurals import counted
from .direction import arcs_of, weigh_the_same
from .errors import INFINITE_SUM, ReadError, shown
from .graph import COMPLEX, Graph, Losses, Records, loops_in
from .request import Request


def build_graph(records: Records, title: str, request: Request) -> Graph:
    """Return the simple graph, with a note of the self-loops and repeats that were dropped.

    The records' endpoints are lost if they are its `pairs`.
    """
    n, loops = len(records.labels), loops_in(records)
    listed = n, records.sources, records.targets
    numbers = listed_weights(records, request) if request.weighted else None
    direction = True if records.direction is None and request.directed else records.direction
    may_be_lost = request.directed is not False and not (direction is None or direction is False)
    arcs = weighted = None
    if numbers is not None:
        arcs = _summed(*listed, numbers)
        weighted = weights.undirected(arcs)
    keeps_arcs = request.directed or (may_be_lost and (weighted or direction is not True))
    if not keeps_arcs:
        arcs = None
    elif arcs is None or direction is not True:
        arcs = arcs_of(*listed, numbers, records.direction)
    pattern, listed_arcs = _pattern(records, may_be_lost and arcs is None)

    lost = Losses(loops=loops, weighted_diagonal=records.weighted_diagonal)
    if request.directed is False:
        lost = Losses()
    elif may_be_lost:
        if (arcs.nnz - weights.count_loops(arcs) if arcs else listed_arcs) < pattern.nnz:
            lost = lost._replace(unpaired=True)
        elif arcs and weighted:
            lost = lost._replace(unequal=not weigh_the_same(arcs, weighted))
    arcs, edges = arcs if request.directed else None, pattern.nnz // 2
    sizes = len(records.sources), n, edges, loops, arcs.nnz if arcs else 0
    return Graph(
        pattern,
        records.labels,
        n,
        edges,
        summary_of(title, request, *sizes),
        weighted and weighted.to_sparse(),
        request.weight is None and (not records.values or records.values.all_ones),
        arcs and arcs.to_sparse(),
        lost,
    )


def summary_of(
    title: str, request: Request, rows: int, nodes: int, edges: int, loops: int, arcs: int
) -> str:
    """Return one line that says what became of the rows of an input."""
    repeats = counted(rows - loops - edges, "duplicate")
    return (
        f"{title}: {counted(nodes, 'node')}, {counted(edges, 'edge')}; dropped "
        f"{counted(loops, 'self-loop')} and {'merged ' * request.weighted}{repeats}"
        + f"; kept {counted(arcs, 'arc')}"
        * bool(request.directed)
    )


def _pattern(records: Records, counts_arcs: bool) -> tuple[Csr, int]:
    """Return the simple graph, and if asked, how many distinct pairs of two nodes are listed."""
    n, sources, targets = len(records.labels), records.sources, records.targets
    if not is_device_array(sources):
        pairs = records.pairs
        if pairs is None:
            pairs = np.stack([sources, targets], 1, dtype=np.int32, casting="unsafe")
        indptr, indices, count = in_place_of(n, pairs)
        return Csr(n, indptr, indices), count
    from .._backends.cuda import graphs, layouts

    pattern = graphs.CupyGraphKernels().simple_graph(layouts.pattern_of(n, sources, targets))
    if not counts_arcs or len(sources) < pattern.nnz:
        return pattern, len(sources)
    arcs = arcs_of(n, sources, targets, None, True)
    return pattern, arcs.nnz - weights.count_loops(arcs)


def listed_weights(records: Records, request: Request) -> Array:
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
        row = int(sound.view(np.uint8).argmin())
        u, v = (shown(str(labels[int(ends[row])])) for ends in (sources, targets))
        raise ReadError(
            f"{records.place_of(row) if records.place_of else ''}the weight of the edge from {u} "
            f"to {v} is missing or no finite number"
        )
    return numbers.astype(np.float64, copy=False)


def _summed(n: int, sources: Array, targets: Array, numbers: Array) -> Csr:
    arcs = weights.summed(n, sources, targets, numbers)
    if arcs.nnz and not every(np.isfinite(weights.values_of(arcs))):
        raise ReadError(INFINITE_SUM)
    return arcs
