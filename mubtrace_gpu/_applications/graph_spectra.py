"""Functions of a graph's adjacency matrix and Laplacians: their traces, and one diagonal."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _arguments
from .._estimate import Axis, Estimate, labelled
from .._estimators.diagonals.of_exponential import LARGEST_EXPONENT
from .._estimators.question import Question
from .._linalg.bounds import spectral_bounds
from .._linalg.lanczos import Reals
from .._linalg.matrix import Matrix
from .._linalg.quadrature.integrands import Bracketed
from .._mub import MUB
from .._operators import Placed
from .._readers.request import Weight
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .graphs import LinkedGraph, load_graph
from .losses import CENTRALITY, ENTROPY, ESTRADA, HEAT
from .methods import by_best, for_exponential_diagonal, for_sum
from .spectral_runs import by_methods, is_auto, with_hermitian


@dataclass(frozen=True, repr=False, eq=False)
class HeatTrace(Estimate):
    """An Estimate with one value for each of `times`."""

    times: Any

    def _axis(self) -> Axis:
        return Axis(self.times, "time", "heat trace", logarithmic=True)


def _laplacian_sum(L: Placed, question: Question, settings: Settings) -> Estimate:
    return by_methods(L, settings, functools.partial(for_sum, question=question))


@on_device_of_input
def estrada_index(
    G: Any,
    *,
    log: bool = False,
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
    """Estimate the Estrada index, tr exp(A) for a graph's adjacency matrix A.

    An isolated node adds 1. Direction and self-loops are dropped, with a warning. G is as for
    `triangles`, and `method` as for `trace_function`.
    The keywords from `samples` on are those of `trace`.

    Args:
        log: Give the natural logarithm of the index. Sampling then goes on until both the logarithm
            and the index are within `rtol`.
        weight: None ignores weights, with a warning if they differ, and False in silence. True
            takes a matrix's values, a graph's `weights`, or the attribute or column "weight". A
            name or a position takes another. Repeated edges add up, and an edge in both directions
            has the mean of the two.

    Raises:
        ValueError: Without `log`, the index overflows, as it does once an eigenvalue passes 709.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> round(mt.estrada_index(1 - np.eye(800), log=True, seed=0).value, 3)
    799.0
    """
    settings = Settings.from_call(locals())
    log = _arguments.flag("log", log)
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings, ESTRADA)
    if graph.edgeless:
        if log and not graph.isolated:
            raise ValueError("the graph has no nodes, so its Estrada index has no logarithm")
        return graph.known(math.log(graph.isolated) if log else float(graph.isolated))
    work = functools.partial(_estrada, isolated=graph.isolated, auto=auto, log=log)
    return with_hermitian(graph.adjacency, settings, work)


def _estrada(run: Run, matrix: Matrix, isolated: int, *, auto: bool, log: bool) -> Estimate:
    for bounds in spectral_bounds(matrix.operator, matrix.scale):
        largest, upper_bound = bounds.ends[1], bounds.enclosure[1]
        if upper_bound <= largest + 0.25:
            break
    if not log and largest > LARGEST_EXPONENT:
        raise _overflow(largest)
    # exp(x − shift) is summed in place of exp(x) where that comes near to overflowing.
    shift = upper_bound if upper_bound > 600 else 0.0

    def tolerance(value: float, settings: Settings) -> float:
        """Return the half-width that is allowed for the shifted sum."""
        if not log:
            return settings.atol * math.exp(-shift) + settings.rtol * abs(value)
        size = min(abs(shift + math.log(value)), 1) if value > 0 else 1
        return -abs(value) * math.expm1(-settings.atol - settings.rtol * size)

    integrand = Bracketed(lambda x: np.exp(x - shift), upper_bound)
    question = Question(integrand, auto, isolated * math.exp(-shift), tolerance)
    estimate = by_best(run, for_sum(run, matrix, question))
    if log:
        # The index is at least its largest term, which few noisy samples may not show.
        return _logarithm(estimate, shift, math.exp(largest - shift - bounds.backward_error))
    return _unshifted(estimate, shift) if shift else estimate


def _overflow(exponent: float) -> ValueError:
    return ValueError(
        f"the Estrada index is about exp({exponent:.0f}), which overflows; pass log=True"
    )


def _mapped(estimate: Estimate, value: float, interval: Any, slope: float) -> Estimate:
    """Return the estimate of a function of the value, whose history follows its tangent."""
    history, intercept = estimate._history, value - slope * estimate.value
    if history is not None:
        history = history._replace(
            head=slope * history.head,
            later=[(k, intercept + slope * v, slope * half) for k, v, half in history.later],
            bias_bound=slope * history.bias_bound,
            offset=intercept + slope * history.offset,
        )
    changes = {"interval": tuple(interval), "stderr": slope * estimate.stderr, "_history": history}
    return dataclasses.replace(estimate, value=value, **changes)


def _logarithm(estimate: Estimate, shift: float, least: float) -> Estimate:
    """Return the estimate of the index's logarithm, from a shifted sum that is at least `least`."""
    value, low, high = (max(x, least) for x in (estimate.value, *estimate.interval))
    bounds = shift + math.log(low), shift + math.log(high)
    return _mapped(estimate, shift + math.log(value), bounds, 1 / value)


def _unshifted(estimate: Estimate, shift: float) -> Estimate:
    factor = math.exp(shift / 2)
    value, *bounds = (x * factor * factor for x in (estimate.value, *estimate.interval))
    if not math.isfinite(value + factor * factor):
        raise _overflow(shift)
    return _mapped(estimate, value, bounds, factor * factor)


@on_device_of_input
def subgraph_centrality(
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
    """Estimate each node's subgraph centrality: the diagonal of exp(A), for the adjacency matrix A.

    A node's value is the sum over k of its closed walks of length k, divided by k! (Estrada and
    Rodríguez-Velázquez, 2005), so an isolated node has 1. Unless some weights are negative, the
    tolerance holds for each node however far its value is below the largest.

    G and `weight` are as for `estrada_index`, and `method` as for `diagonal_function`. The value is
    an array, and unless G is a bare matrix, `labels` names the nodes in its order.
    The keywords from `samples` on are those of `trace`.

    Raises:
        ValueError: An eigenvalue is above 709, so that the values overflow.

    >>> import mubtrace_gpu as mt
    >>> mt.subgraph_centrality([[0, 1, 0], [1, 0, 0], [0, 0, 0]]).value.round(4)  # cosh 1
    array([1.5431, 1.5431, 1.    ])
    """
    settings = Settings.from_call(locals())
    auto, loaded = is_auto(method), load_graph(G, weight, settings, CENTRALITY)
    if loaded.graph.nnz:
        methods = functools.partial(for_exponential_diagonal, auto=auto)
        estimate = by_methods(Placed(loaded.graph, loaded.backend), settings, methods)
    else:
        estimate = loaded.known(np.ones(loaded.graph.n), settings)
    return labelled(estimate, loaded.backend.to_host(loaded.labels))


@on_device_of_input
def heat_trace(
    G: Any,
    times: ArrayLike,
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
) -> HeatTrace:
    """Estimate tr exp(−tL) for a graph's normalised Laplacian L = I − D^(−1/2) A D^(−1/2).

    A is the adjacency matrix, and D has the degrees on its diagonal. An isolated node has
    eigenvalue 0, so the trace falls from the number of nodes at t = 0 to the number of components.
    G, `weight` and `method` are as for `estrada_index`, but no weight may be negative.
    The keywords from `samples` on are those of `trace`.

    Args:
        times: A number t ≥ 0, or a sequence of them, which all share one run. The value has the
            same shape, the tolerance holds for each, and the result keeps them as `times`.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> mt.heat_trace(1 - np.eye(5), [0, 100]).value.round(9).tolist()
    [5.0, 1.0]
    """
    settings = Settings.from_call(locals())
    is_number = np.ndim(times) == 0
    t = _arguments.reals("times", [times] if is_number else times)
    if t.min() < 0:
        raise ValueError(f"times must not be negative, got {t.min()}")
    t = t[0] if is_number else t
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings, HEAT)
    if graph.edgeless:
        estimate = graph.known(graph.isolated + 0 * t)
    else:
        # The error of m steps falls as exp(−2m²/t), and so is 2% after √(2t).
        decay = Bracketed(functools.partial(_decay, t), 0.0, t.shape, 2**0.5 * t.max() ** 0.5)
        question = Question(decay, auto, graph.isolated)
        estimate = _laplacian_sum(graph.laplacian(normalised=True), question, settings)
    return HeatTrace(**vars(estimate), times=float(t) if is_number else t)


def _decay(times: Any, x: Reals) -> Reals:
    with np.errstate(over="ignore"):
        exponents = np.multiply.outer(np.maximum(x, 0), -times)
    return np.exp(exponents, out=exponents)


@on_device_of_input
def von_neumann_entropy(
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
    """Estimate a graph's entropy −tr(ρ log ρ) in nats, for its Laplacian L and ρ = L / tr L.

    Isolated nodes add nothing, and a graph without edges has entropy 0. G is always read as a
    graph: for a density matrix, use trace_function(rho, lambda x: scipy.special.entr(x.clip(0))).
    G, `weight` and `method` are as for `estrada_index`, but no weight may be negative.
    The keywords from `samples` on are those of `trace`.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> round(mt.von_neumann_entropy(1 - np.eye(9)).value, 6)  # log 8
    2.079442
    """
    settings = Settings.from_call(locals())
    auto, graph = is_auto(method), LinkedGraph(G, weight, settings, ENTROPY)
    if graph.edgeless:
        return graph.known(0.0)
    L = graph.laplacian(normalised=False)
    entropy = Bracketed(functools.partial(_entropy, graph.degree_sum), 0.0)
    return _laplacian_sum(L, Question(entropy, auto), settings)


def _entropy(total: float, x: Reals) -> Reals:
    from scipy.special import entr

    return entr(np.maximum(x, 0) / total)
