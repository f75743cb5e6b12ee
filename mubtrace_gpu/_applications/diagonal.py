"""The diagonal of a matrix, of its power, of its inverse, or of any function of it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from numpy.typing import DTypeLike

from .. import _arguments
from .._estimate import Estimate, labelled
from .._estimators.diagonal import DiagonalSampler
from .._estimators.examination import confirmed, is_random
from .._estimators.forms.question import FormsQuestion
from .._linalg.forms import Deviations
from .._mub import MUB
from .._operators.opaque import random_products
from .._plan.plan import Plan
from .._readers import matrix_input
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .grounding import open_singular
from .methods import (
    by_best,
    for_forms,
    for_function_diagonal,
    for_inverse_diagonal,
    for_power_diagonal,
)
from .runs import diagonal_settings, in_enough_precision, open_operator, open_run
from .spectral_runs import by_methods, is_auto
from .underflow import unless_underflowed


@on_device_of_input
def diagonal(
    A: Any,
    *,
    power: int = 1,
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
    """Estimate the diagonal of A^power, for a matrix that need not be symmetric.

    A, `power` and the keywords from `samples` on are those of `trace`.

    Args:
        method: "plain" averages conj(x) * (A^power @ x) over probes x, and "auto" also reduces the
            variance. Without `samples`, both are exact where that is less work. "exact" draws no
            probes: it reads the stored entries, or multiplies a unit vector for each row.

    Returns:
        An `Estimate` whose value, standard error and interval are arrays. The tolerance and the
        confidence apply to each entry on its own, so give an `atol` if one may be near zero. For a
        graph or a labelled data frame, `labels` names the rows in order.

    >>> import mubtrace_gpu as mt
    >>> mt.diagonal([[1, 2], [3, 4]], power=2).value
    array([ 7., 22.])
    """
    settings = Settings.from_call(locals())
    power, auto = _arguments.integer("power", power, 1), is_auto(method)
    A, labels = matrix_input(A)
    settings = diagonal_settings(A, settings) if power == 1 and not settings.samples else settings
    attempt = functools.partial(_power_diagonal, A, power, auto)
    return labelled(in_enough_precision(attempt, settings), labels)


def _power_diagonal(A: Any, power: int, auto: bool, settings: Settings) -> Estimate:
    with open_operator(A, settings, in_place=True) as operator, open_run(operator, settings) as run:
        operator.require_products()
        probes, estimate = settings.probes(operator.n), None
        if not is_random(run, may_be_plain=not settings.exact):
            estimate = confirmed(run, Plan(run, for_power_diagonal(run, power, auto=auto)).answer())
        if estimate is None and settings.exact:
            raise random_products("method='exact' needs the entries of one fixed matrix")
        if estimate is None:
            estimate = run.on(operator).sample(DiagonalSampler(operator, probes, power))
        return unless_underflowed(estimate, A, operator, settings, power)


@on_device_of_input
def diagonal_function(
    A: Any,
    f: Callable[[Any], Any],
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
    """Estimate the diagonal of f(A) for a Hermitian matrix.

    A and f are as for `trace_function`, but f is a single function. The result is as for
    `diagonal`, and each interval includes a bound on the error of approximating f(A). For their own
    functions, `diagonal_inverse` and `subgraph_centrality` are faster.
    The keywords from `samples` on are those of `trace`.

    Args:
        method: "plain" averages conj(x) * (f(A) @ x) over probes x. "auto" also reduces the
            variance, and without `samples` is exact where that is less work. "exact" finds all
            eigenvectors, or applies f(A) to a unit vector for each row.

    Raises:
        ValueError: A is not Hermitian, or f gives NaN or infinity on its spectrum. Or the method is
            "exact", the eigenvectors do not fit in memory, and no polynomial matches f.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> mt.diagonal_function([[5, 4], [4, 5]], np.sqrt).value.round(12)
    array([2., 2.])
    """
    settings = Settings.from_call(locals())
    auto = is_auto(method)
    if not callable(f):
        raise TypeError(f"f must be callable, got {type(f).__name__}")
    A, labels = matrix_input(A)
    methods = functools.partial(for_function_diagonal, f=f, auto=auto)
    return labelled(by_methods(A, settings, methods), labels)


@on_device_of_input
def diagonal_inverse(
    A: Any,
    *,
    pseudo: bool = False,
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
    """Estimate the diagonal of A⁻¹ for a Hermitian positive definite matrix.

    If A is the precision matrix of a Gaussian vector, these are its marginal variances. A, `method`
    and the errors are as for `logdet`, and the result is as for `diagonal`.
    The keywords from `samples` on are those of `trace`.

    Args:
        pseudo: Give the diagonal of the pseudo-inverse A⁺ of a matrix whose rows sum to zero, as
            `solve` describes. The work is then in double precision, whatever `dtype` says.

    >>> import mubtrace_gpu as mt
    >>> mt.diagonal_inverse([[2, 1], [1, 1]]).value.round(12)
    array([1., 2.])
    >>> mt.diagonal_inverse([[1, -1], [-1, 1]], pseudo=True).value.round(12)
    array([0.25, 0.25])
    """
    settings = Settings.from_call(locals())
    auto = is_auto(method)
    A, labels = matrix_input(A)
    if _arguments.flag("pseudo", pseudo):
        with open_singular(A, settings) as (run, grounded, _):
            question = FormsQuestion(Deviations(grounded.components))
            return labelled(by_best(run, for_forms(run, grounded, question, auto=auto)), labels)
    methods = functools.partial(for_inverse_diagonal, auto=auto)
    return labelled(by_methods(A, settings, methods, definite=True), labels)
