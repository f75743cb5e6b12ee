"""The arrays of a graph as they now are, for saving it or taking its largest component.

A graph's matrices are public, so the caller may have changed them. They are taken if they still
describe one simple graph, since all functions then agree on it. Otherwise they are refused.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .._backends import host_backend, subgraphs, weights
from .._backends.interface import Array, Csr
from .._backends.places import is_device_array, on_host
from .._backends.reductions import every, label_counts
from .._operators import as_arcs
from .._operators.device import device_of, on_device
from .._plurals import counted
from .direction import weigh_the_same
from .graph import Graph, Losses
from .labels import label_array


class GraphArrays(NamedTuple):
    pattern: Csr
    labels: Array
    weights: Csr | None  # has the same pattern, in arrays of its own
    arcs: Csr | None
    all_ones: bool
    lost: Losses

    def graph(self, title: str) -> Graph:
        n, edges = self.pattern.n, self.pattern.nnz // 2
        summary = f"{title}: {counted(n, 'node')}, {counted(edges, 'edge')}"
        summary += "; with weights" * (self.weights is not None)
        summary += f"; kept {counted(self.arcs.nnz, 'arc')}" if self.arcs else ""
        weighted, arcs = (matrix and matrix.to_sparse() for matrix in (self.weights, self.arcs))
        return Graph(
            self.pattern, self.labels, n, edges, summary, weighted, self.all_ones, arcs, self.lost
        )


def checked_arrays(graph: Graph) -> GraphArrays:
    """Return a graph's checked arrays, where they are. Only what must change is copied."""
    pattern = graph._held
    if not isinstance(pattern, Csr):
        pattern = weights.without_zeros(_checked(pattern, "adjacency"))
        if pattern.data is not None and not every(pattern.data == 1):
            raise _changed("adjacency has values other than 0 and 1")
        if not subgraphs.is_simple(pattern := pattern.with_values(None)):
            raise _changed("adjacency is not symmetric with an empty diagonal")
    weighted = None if graph.weights is None else _checked(graph.weights, "weights")
    arcs = None if graph.arcs is None else _checked(graph.arcs, "arcs")
    labels = graph.labels
    if not (isinstance(labels, np.ndarray) or is_device_array(labels)):
        labels = label_array(list(labels))
    if labels.shape != (pattern.n,) or any(m and m.n != pattern.n for m in (weighted, arcs)):
        raise _changed("labels and matrices differ in their numbers of nodes")
    if weighted:
        if weighted.nnz != pattern.nnz or not weights.have_one_pattern(weighted, pattern):
            raise _changed("weights and adjacency have different edges")
        if not subgraphs.is_simple(weighted):
            raise _changed("weights are not symmetric")
    return GraphArrays(pattern, labels, weighted, arcs, graph._all_ones, graph._lost)


def _checked(matrix: Any, name: str) -> Csr:
    found, _ = as_arcs(matrix, "cupy" if on_device(matrix) else host_backend().name)
    if found.data is not None and found.data.dtype.kind == "c":
        raise _changed(f"{name} has complex values")
    return found if found.data is None else found.with_values(found.data.astype(float, copy=False))


def _changed(fault: str) -> ValueError:
    return ValueError(
        f"the graph has been changed so that its {fault}; make a new one with from_edges"
    )


def largest_component(graph: Graph) -> Graph:
    with device_of(graph) or contextlib.nullcontext():
        held = checked_arrays(graph)
        if not held.pattern.n:
            return graph
        found = subgraphs.components(held.pattern)
        first = int(label_counts(found)[found].argmax())  # of the nodes in a largest component
        if every(keep := found == found[first]):
            return graph
        pattern, weighted, arcs = (
            matrix and subgraphs.induced(matrix, keep)
            for matrix in (held.pattern, held.weights, held.arcs)
        )
        if pattern is None or (held.arcs and arcs is None):
            raise _changed("arcs join nodes that its adjacency does not connect")
        labels = held.labels[keep if is_device_array(held.labels) else on_host(keep)]
        lost = _still_lost(held.lost, pattern, weighted, arcs)
        return GraphArrays(pattern, labels, weighted, arcs, held.all_ones, lost).graph("component")


def _still_lost(lost: Losses, pattern: Csr, weighted: Csr | None, arcs: Csr | None) -> Losses:
    """Return what a component has lost. Without arcs, that may be all that its graph has."""
    if arcs is None or not any(lost):
        return lost
    loops = weights.count_loops(arcs)
    unpaired = arcs.nnz - loops != pattern.nnz
    unequal = not (unpaired or weighted is None or weigh_the_same(arcs, weighted))
    return Losses(unpaired, unequal, loops, lost.weighted_diagonal and loops > 0)
