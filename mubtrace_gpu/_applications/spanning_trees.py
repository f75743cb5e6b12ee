"""The number of spanning trees and the Kirchhoff index, as spectral sums of a grounded Laplacian M.

By the matrix-tree theorem, det M is the number of spanning forests times the ties to the ground.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends.interface import Array
from .._estimate import Estimate
from .._estimators.question import Question
from .._linalg.grounded import Grounded
from .._linalg.quadrature.resolvents import Inverse, Logarithm
from .._mub import MUB
from .._plan.method import Method
from .._readers.request import Weight
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .graphs import LinkedGraph
from .grounding import TiedMatrix, by_grounded_methods, connected_laplacian, tied_laplacian
from .methods import for_inverse_trace, for_logdet
from .spectral_runs import is_auto


@on_device_of_input
def log_spanning_trees(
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
    """Estimate the natural logarithm of the number of a graph's spanning trees.

    For a disconnected graph it counts the forests that have one spanning tree for each component.
    With weights, a tree counts as the product of its edges' weights, and none may be negative.
    G and `weight` are as for `estrada_index`, and `method` as for `logdet`.
    The keywords from `samples` on are those of `trace`.

    >>> import math, numpy as np, mubtrace_gpu as mt
    >>> round(math.exp(mt.log_spanning_trees(1 - np.eye(5)).value))  # Cayley's 5³
    125
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings)
    if graph.edgeless:
        return graph.known(0.0)
    tied = tied_laplacian(graph)
    ties = tied.ground.ties
    if graph.edges == graph.nodes - len(ties):  # a forest is its own only spanning forest
        return graph.known(0.0 if graph.weights is None else _log_product(graph.weights) / 2)
    return grounded_sum(graph, tied, Question(Logarithm(), auto, -_log_product(ties)), settings)


@on_device_of_input
def kirchhoff_index(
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
    """Estimate the Kirchhoff index, the sum of the effective resistances of all pairs of nodes.

    It is also called the effective graph resistance, and is 0 for one node or none. Weights are
    conductances, so none may be negative. G and `weight` are as for `estrada_index`, and `method`
    as for `logdet`. The keywords from `samples` on are those of `trace`.

    Raises:
        ValueError: The graph is disconnected, so that the index is infinite.

    >>> import mubtrace_gpu as mt
    >>> round(mt.kirchhoff_index([(0, 1), (1, 2), (2, 3)]).value, 9)  # 1 + 1 + 1 + 2 + 2 + 3
    10.0
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings)
    if not (tied := connected_laplacian(graph, "its Kirchhoff index is infinite")):
        return graph.known(0.0)
    question = Question(Inverse(factor=graph.nodes), auto, centred=True)
    return grounded_sum(graph, tied, question, settings)


def _log_product(values: Array) -> float:
    return float(np.log(values).sum())


def grounded_sum(
    graph: LinkedGraph, tied: TiedMatrix, question: Question, settings: Settings
) -> Estimate:
    """Return the log-determinant of the grounded Laplacian, or the trace of its inverse."""
    listed = for_inverse_trace if isinstance(question.integrand, Inverse) else for_logdet

    def methods(run: Run, grounded: Grounded) -> list[Method]:
        return listed(run, grounded.matrix, question)

    return by_grounded_methods(graph, tied, settings, methods, auto=question.auto)
