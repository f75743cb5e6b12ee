"""The diagonal of a matrix or of its power."""

from __future__ import annotations

from typing import Any

from numpy.typing import DTypeLike

from .. import _arguments
from .._estimate import Estimate, labelled
from .._estimators.diagonal import DiagonalSampler, exact_diagonal
from .._estimators.examination import confirmed, is_random
from .._estimators.settings import MAX_SAMPLES, Seed, Settings
from .._mub import MUB
from .._readers import matrix_input
from .devices import on_device_of_input
from .runs import for_diagonal, open_operator, open_run
from .underflow import unless_underflowed


@on_device_of_input
def diagonal(
    A: Any,
    *,
    power: int = 1,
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
    """Estimate the diagonal of A^power, as the mean of x̄ ∘ A^power x over random probes x.

    The arguments are those of `trace`, but A cannot be a QuadraticForm. The value, its standard
    error and the ends of its interval are arrays; the tolerance and the confidence apply to each
    entry on its own. Without `samples` the answer is exact whenever the stored entries, or n unit
    vectors, are less work than the sampling ahead. For a graph or a labelled data frame, the result
    has `labels` in the order of its values.

    >>> import numpy as np
    >>> diagonal(np.array([[1, 2], [3, 4]]), power=2).value
    array([ 7., 22.])
    """
    settings = Settings.from_call(locals())
    power = _arguments.integer("power", power, 1)
    A, labels = matrix_input(A)
    settings = for_diagonal(A, settings) if power == 1 and not samples else settings
    with open_operator(A, settings, in_place=True) as operator, open_run(operator, settings) as run:
        operator.require_products()
        probes, estimate = settings.probes(operator.n), None
        if not is_random(run):
            sampler = DiagonalSampler(operator, probes, power)
            shortcut = None if samples else exact_diagonal(run, sampler)
            estimate = confirmed(run, run.sample(sampler, shortcut))
        if estimate is None:
            estimate = run.on(operator).sample(DiagonalSampler(operator, probes, power))
        return labelled(unless_underflowed(estimate, A, operator, settings, power), labels)
