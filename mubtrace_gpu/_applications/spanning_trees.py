"""Spanning trees and resistances: the sums over a Laplacian L that leave out its null vectors.

Tie one node of each component to the ground, by adding some c > 0 to its diagonal entry. The result
M is definite and as sparse as L, so every method of the spectral sums serves, and nothing is
approximated. By the matrix-tree theorem, det M is the number of spanning forests times each c. And
if the graph is connected, L's pseudo-inverse is P M⁻¹ P, where P removes a vector's mean.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._backends import holder
from .._backends.entries import Entries, SparseEntries
from .._backends.interface import Array, Csr
from .._backends.laplacians import Laplacian, LaplacianEntries
from .._backends.reductions import label_counts
from .._backends.weights import values_of
from .._estimate import Estimate
from .._estimators.question import Question
from .._linalg.errors import NotDefiniteError
from .._linalg.matrix import Matrix
from .._linalg.quadrature.resolvents import Inverse, Logarithm
from .._linalg.tall import beside
from .._mub import MUB
from .._operators import Placed
from .._plan.method import Method
from .._readers.request import Weight
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .graphs import LinkedGraph
from .methods import MethodsForQuestion, for_inverse_trace, for_logdet
from .spectral_runs import by_methods, is_auto

_TIE = 3  # c, in units of the node's degree; a stronger tie hardly betters the conditioning


class _Grounded(NamedTuple):
    matrix: Placed
    roots: Array  # the node of each component that is tied
    ties: Array  # c, for each component
    lower_bound: float  # under the eigenvalues of M scaled to a unit diagonal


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

    With weights, a tree counts as the product of its edges' weights, and none may be negative. Of a
    disconnected graph it counts the spanning forests that have one tree for each component. The
    arguments are those of `estrada_index`.

    >>> import math, numpy as np
    >>> round(math.exp(log_spanning_trees(np.ones((5, 5))).value))  # Cayley's 5³
    125
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings)
    if graph.edgeless:
        return graph.known(0.0)
    grounded = _ground(graph)
    if graph.edges == graph.nodes - len(grounded.ties):  # a forest is its own only spanning forest
        return graph.known(0.0 if graph.weights is None else _log_product(graph.weights) / 2)
    question = Question(Logarithm(), auto, -_log_product(grounded.ties))
    return _sum(grounded, question, for_logdet, settings)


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
    """Estimate the sum of the resistance distances between all pairs of nodes: n·tr L⁺.

    It is also called the effective graph resistance. Weights are conductances, so none may be
    negative. The arguments are those of `estrada_index`.

    Raises:
        ValueError: The graph is disconnected, so that the index is infinite.

    >>> round(kirchhoff_index([(0, 1), (1, 2), (2, 3)]).value, 9)  # 1 + 1 + 1 + 2 + 2 + 3
    10.0
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings)
    if graph.edgeless and graph.isolated <= 1:
        return graph.known(0.0)
    grounded = None if graph.edgeless else _ground(graph)
    components = graph.isolated + (len(grounded.ties) if grounded else 0)
    if grounded is None or components > 1:
        raise ValueError(
            f"the graph is disconnected, so its Kirchhoff index is infinite: it has {components:,} "
            f"components, {graph.isolated:,} of them without an edge; pass one component, as "
            "with a graph's largest_component()"
        )
    inverse = Inverse(factor=graph.nodes)
    return _sum(grounded, Question(inverse, auto, centred=True), for_inverse_trace, settings)


def _ground(graph: LinkedGraph) -> _Grounded:
    """Return the grounded Laplacian, which a graph object keeps."""
    L, *facts = graph.memo.get("grounded", lambda: _grounded_laplacian(graph))
    return _Grounded(graph.placed("grounded", L), *facts)


def _grounded_laplacian(graph: LinkedGraph) -> tuple[Csr | Laplacian, Array, Array, float]:
    L = graph.new_laplacian(normalised=False)
    entries: Entries
    if isinstance(L, Laplacian):
        values, weakest = L.diagonal, 1.0
        entries = LaplacianEntries(L, holder(values, graph.backend))
    else:
        entries, values = graph.backend.entries(L), values_of(L)
        weakest = -float(np.where(values < 0, values, values.min()).max())
    assert isinstance(entries, SparseEntries)
    (diagonal,) = np.nonzero(values > 0)
    roots = _best_linked(values[diagonal], entries.components())
    ties = _TIE * values[diagonal[roots]]
    values[diagonal[roots]] += ties
    # The inverse's trace is the sum of degree × resistance to the ground, by at most n edges.
    return L, roots, ties, weakest / float(values[diagonal].sum()) / L.n


def _best_linked(degrees: Array, components: Array) -> Array:
    """Return a node of about the highest degree in each component, whatever the rounding.

    It is the first from the middle on: a chain that hangs by its end is worse conditioned.
    """
    n = len(degrees)
    nodes = (np.arange(n, like=degrees) + n // 2) % n
    classes = np.rint(8 * np.log2(degrees[nodes])).astype("int64")
    sizes = label_counts(components)
    order = np.argsort(components[nodes].astype("int64") * 2**16 - classes, kind="stable")
    return nodes[order[np.cumsum(sizes) - sizes]]


def _log_product(values: Array) -> float:
    return float(np.log(values).sum())


def _sum(
    grounded: _Grounded, question: Question, listed: MethodsForQuestion, settings: Settings
) -> Estimate:
    def methods(run: Run, matrix: Matrix) -> list[Method]:
        sums = np.zeros_like(matrix.diagonal)
        sums[beside(grounded.roots, sums)] = beside(grounded.ties, sums)
        matrix = replace(matrix, lower_bound=grounded.lower_bound, row_sums=sums)
        return listed(run, matrix, question)

    try:
        return by_methods(grounded.matrix, settings, methods, definite=True)
    except NotDefiniteError:
        unscaled = "; method='auto' scales the Laplacian by its degrees, and so resolves more"
        raise ValueError(
            "rounding cannot tell this graph from one with more components: a part of it is tied "
            "to the rest too weakly, beside the weights within it"
            + ("" if question.auto else unscaled)
        ) from None
