"""Graphs that were saved in each version of the format still open. Never write the files again."""

from pathlib import Path

import numpy as np
import pytest

import mubtrace_gpu as mt

HERE = Path(__file__).parent
LABELS = ["Zoë", 2**70, ("a", (1, 2.5)), b"\0\xff", frozenset({1, 2})]
WEIGHTED_ARCS = [(0, 1, 0.5), (1, 0, 1.5), (1, 2, 2.0), (2, 0, -3.0), (3, 4, 0.0), (4, 4, 7.0)]


def test_labels_weights_and_arcs_of_version_1():
    graph, arcs = mt.read_graph(HERE / "graph-1-full.npz"), np.zeros((5, 5))
    for u, v, weight in WEIGHTED_ARCS:
        arcs[u, v] = weight
    assert graph.labels.tolist() == LABELS
    assert np.array_equal(graph.arcs.toarray(), arcs)
    assert graph.adjacency.indices.tolist() == [1, 2, 0, 2, 0, 1, 4, 3]
    assert graph.weights.data.tolist() == [1, -3, 1, 2, -3, 2, 0, 0]
    with pytest.warns(UserWarning, match="the graph is directed"):
        mt.clustering(graph, weight=False)


def test_a_plain_graph_of_version_1():
    """It was made from the edges 5-7, 7-9, 9-5, 9-2⁶³ and 5-5."""
    graph = mt.read_graph(HERE / "graph-1-plain.npz")
    assert (graph.labels.tolist(), graph.weights, graph.arcs) == ([5, 7, 9, 2**63], None, None)
    assert mt.clustering(graph, weight=True).value.tolist() == pytest.approx([1, 1, 1 / 3, 0])
    with pytest.warns(UserWarning, match="dropping 1 self-loop"):
        mt.estrada_index(graph)
