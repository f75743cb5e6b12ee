"""Effective resistances, electrical closeness and Kemeny's constant."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends.interface import Array
from .._estimate import Estimate, frozen, labelled
from .._estimators.forms.question import FormsQuestion
from .._estimators.question import Question
from .._linalg.forms import Deviations, Differences
from .._linalg.quadrature.resolvents import Inverse
from .._linalg.tall import beside
from .._mub import MUB
from .._readers.node_pairs import node_numbers
from .._readers.request import Weight
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .graphs import LinkedGraph
from .grounding import TiedMatrix, by_grounded_methods, connected_laplacian, tied_laplacian
from .losses import RANDOM_WALK
from .methods import for_forms
from .spanning_trees import grounded_sum
from .spectral_runs import is_auto


@on_device_of_input
def effective_resistance(
    G: Any,
    pairs: Any = None,
    *,
    weight: Weight = None,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 0.1,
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
    """Estimate the effective resistance of each edge, or between the given pairs of nodes.

    It is the voltage that drives a unit current between two nodes, if each edge is a resistor.
    Weights are conductances, so none may be negative, and an edge of weight 0 is no edge. G and
    `weight` are as for `estrada_index`. The keywords from `samples` on are those of `trace`, but
    `rtol` is 0.1 by default, and the work is in double precision whatever `dtype` says.

    Args:
        pairs: A list, array or table with the labels of two nodes in each row. None gives each edge
            once. The resistance is 0 from a node to itself, and infinite between components.
        method: "auto" factorises the Laplacian where that is less work and `samples` is not given,
            and otherwise samples. "plain" is the textbook mean, and "exact" always factorises.

    Returns:
        An `Estimate` whose value is an array. Row i of its `labels` names the two nodes of entry i.
        The tolerance and the confidence apply to each entry on its own.

    >>> import mubtrace_gpu as mt
    >>> e = mt.effective_resistance([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")])
    >>> e.labels.tolist(), e.value.round(3)
    ([['a', 'b'], ['a', 'c'], ['b', 'c'], ['c', 'd']], array([0.667, 0.667, 0.667, 1.   ]))
    >>> mt.effective_resistance([(0, 1), (1, 2), (3, 4)], [(0, 2), (0, 4)]).value.round(9)
    array([ 2., inf])
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings)
    if pairs is None:
        ends, estimate = _of_edges(graph, settings, auto=auto)
    else:
        ends = node_numbers(pairs, graph.labels, graph.nodes + graph.isolated)
        estimate = _of_pairs(graph, ends, settings, auto=auto)
    names = ends if graph.labels is None else graph.backend.to_host(graph.labels)[ends]
    return labelled(estimate, frozen(names, copy=False))


def _of_edges(graph: LinkedGraph, settings: Settings, *, auto: bool) -> tuple[Array, Estimate]:
    """Return the edges' ends on the host, and their resistances."""
    if graph.edgeless:
        return np.zeros((0, 2), np.int64), graph.known(np.zeros(0))
    tied, (u, v, weights) = tied_laplacian(graph), graph.edge_list()
    edges = Differences(graph.matrix_rows(u), graph.matrix_rows(v), weights, are_edges=True)
    estimate = _forms(graph, tied, FormsQuestion(edges), settings, auto=auto)
    ends = np.empty((len(u), 2), np.int64)
    ends[:, 0], ends[:, 1] = graph.backend.to_host(u), graph.backend.to_host(v)
    return ends, estimate


def _of_pairs(graph: LinkedGraph, ends: Array, settings: Settings, *, auto: bool) -> Estimate:
    """Return the resistances between these rows' nodes. Each pair is worked out only once."""
    value = np.where(ends[:, 0] == ends[:, 1], 0.0, math.inf)
    to_host, joined = graph.backend.to_host, np.zeros(len(ends), bool)
    if len(ends) and not graph.edgeless:
        tied = tied_laplacian(graph)
        labels, rows = tied.ground.components.labels, graph.matrix_rows(ends)
        components = to_host(labels[beside(rows, labels)])
        joined = (components[:, 0] == components[:, 1]) & (to_host(rows).min(axis=1) >= 0)
        joined &= value > 0
    if not joined.any():
        found, places = graph.known(np.zeros(0)), np.zeros(0, int)
    else:
        low, high = np.sort(ends[joined], axis=1).T.astype(np.uint64)
        keys, places = np.unique(low << np.uint64(32) | high, return_inverse=True)
        u, v = (part.astype(np.int64) for part in np.divmod(keys, np.uint64(2**32)))
        weights = graph.weights_between(u, v)
        are_edges = bool(weights.min() > 0)
        distinct = Differences(graph.matrix_rows(u), graph.matrix_rows(v), weights, are_edges)
        found = _forms(graph, tied, FormsQuestion(distinct), settings, auto=auto)

    def filled(whole: Array, part: Array) -> Array:
        whole = whole.copy()
        whole[joined] = part[places]
        return frozen(whole, copy=False)

    return replace(
        found,
        value=filled(value, found.value),
        stderr=filled(np.zeros(len(ends)), found.stderr),
        interval=(filled(value, found.interval[0]), filled(value, found.interval[1])),
    )


def _forms(
    graph: LinkedGraph, tied: TiedMatrix, question: FormsQuestion, settings: Settings, *, auto: bool
) -> Estimate:
    methods = functools.partial(for_forms, question=question, auto=auto)
    return by_grounded_methods(graph, tied, replace(settings, precision=None), methods, auto=auto)


@on_device_of_input
def electrical_closeness(
    G: Any,
    *,
    weight: Weight = None,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 0.1,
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
    """Estimate, for each node, one over the sum of its effective resistances to all the others.

    It is also called current-flow closeness, and information centrality. As in NetworkX, it is not
    multiplied by n − 1. The value is an array, and `labels` names the nodes in its order. The
    arguments are those of `effective_resistance`, so `rtol` is 0.1 by default.

    Raises:
        ValueError: The graph is disconnected, or has only one node.

    >>> import mubtrace_gpu as mt
    >>> mt.electrical_closeness([(0, 1), (1, 2), (2, 3)]).value.round(3)
    array([0.167, 0.25 , 0.25 , 0.167])
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings)
    if tied := connected_laplacian(graph, "every node is infinitely far from some other"):
        question = FormsQuestion(Deviations(tied.ground.components), closeness=True)
        estimate = _forms(graph, tied, question, settings, auto=auto)
    elif graph.isolated:
        raise ValueError("the graph has only one node, which has no others to be close to")
    else:
        estimate = graph.known(np.zeros(0))
    labels = np.arange(graph.nodes) if graph.labels is None else graph.labels
    return labelled(estimate, graph.backend.to_host(labels))


@on_device_of_input
def kemeny_constant(
    G: Any,
    *,
    weight: Weight = None,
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
    """Estimate Kemeny's constant, the mean number of steps of a random walk to a random node.

    That node is drawn from the walk's stationary distribution, and the start does not matter. A
    step takes an edge with a probability in proportion to its weight, so none may be negative.
    Direction and self-loops are dropped, with a warning. G and `weight` are as for `estrada_index`,
    and `method` as for `logdet`. The keywords from `samples` on are those of `trace`.

    Raises:
        ValueError: The graph is disconnected, so that the constant is infinite.

    >>> import mubtrace_gpu as mt
    >>> round(mt.kemeny_constant([(0, 1), (1, 2), (2, 0)]).value, 6)  # (n − 1)² / n
    1.333333
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings, RANDOM_WALK)
    return kemeny_sum(graph, settings, auto=auto)


def kemeny_sum(
    graph: LinkedGraph, settings: Settings, *, auto: bool, loops: Any = None
) -> Estimate:
    """Return Kemeny's constant, which is the trace of the normalised Laplacian's pseudo-inverse.

    `loops` has the weight of each node's self-loop, on the host.
    """
    if not (tied := connected_laplacian(graph, "its Kemeny constant is infinite")):
        return graph.known(0.0)
    degrees = tied.ground.degrees
    degrees = degrees if loops is None else degrees + beside(loops, degrees)
    question = Question(Inverse(), auto, centred=True, root_masses=degrees**0.5)
    return grounded_sum(graph, tied, question, settings)
