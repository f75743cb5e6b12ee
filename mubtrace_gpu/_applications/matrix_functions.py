"""tr f(A) for a Hermitian matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from numpy.typing import DTypeLike

from .._estimate import Estimate
from .._estimators.spectral.decisions import Question
from .._estimators.spectral.driver import spectral_sum
from .._linalg.matrix import Matrix
from .._linalg.quadrature.arbitrary import Arbitrary
from .._linalg.quadrature.resolvents import Inverse, Logarithm, Resolvent
from .._mub import MUB
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .derivatives import directional_derivative
from .devices import on_device_of_input
from .runs import in_enough_precision
from .shifts import shifted_sums
from .spectral_runs import advising_logabsdet, is_auto, with_hermitian


@on_device_of_input
def trace_function(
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
    """Estimate tr f(A), the sum of f over A's eigenvalues, by Lanczos quadrature.

    The keywords after `method` are those of `trace`. The interval includes a bound on the
    quadrature's error, also if f has jumps or kinks. `logdet` and `trace_inverse` are faster.

    Args:
        A: A Hermitian array, sparse matrix or LinearOperator. It is never modified.
        f: Maps a NumPy array of real numbers to as many real or complex ones. It must be finite
            from the smallest eigenvalue to the largest.
        method: "plain" is the textbook mean of x†f(A)x. "auto" also reduces the variance, and
            without `samples` finishes exactly when that is less work.

    >>> import numpy as np
    >>> round(trace_function(np.diag([1.0, 4.0, 9.0]), np.sqrt).value, 12)
    6.0
    """
    settings = Settings.from_call(locals())
    auto = is_auto(method)
    if not callable(f):
        raise TypeError(f"f must be callable, got {type(f).__name__}")

    def work(run: Run, matrix: Matrix) -> Estimate:
        return spectral_sum(run, matrix, Question(Arbitrary(f, matrix.past_zero), auto))

    return with_hermitian(A, settings, work)


@on_device_of_input
def logdet(
    A: Any,
    *,
    shifts: Any = None,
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
    """Estimate the natural logarithm of the determinant of a Hermitian positive definite matrix.

    The arguments are those of `trace_function`. A singular or indefinite matrix raises ValueError;
    if it cannot be told from a definite one, the result has converged=False and a warning.
    "auto" factorises the matrix, or preconditions it, where that is less work than sampling.

    With `shifts`, a sequence of real numbers, the result has the value for A + tI at each t, and
    keeps them as `.shifts`. One run serves them all, and only A + tI need be definite.

    >>> import numpy as np, scipy.sparse
    >>> A = scipy.sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(10**4, 10**4))
    >>> e = logdet(A)  # log(4/3) + 10⁴·log 2
    >>> round(e.value, 6), e.method
    (6931.759488, 'exact')
    """
    settings = Settings.from_call(locals())
    with advising_logabsdet():
        return _definite_sum(A, Logarithm(), shifts, method, settings)


@on_device_of_input
def trace_inverse(
    A: Any,
    *,
    B: Any = None,
    shifts: Any = None,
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
    """Estimate tr A⁻¹ for a Hermitian positive definite matrix, with the arguments of `logdet`.

    With `B`, any square matrix or operator of A's size, it is tr(A⁻¹B): the derivative of
    log det(A + tB) at t = 0. That cannot be combined with `shifts`.

    >>> round(trace_inverse([[2, 1], [1, 2]]).value, 12)
    1.333333333333
    """
    settings = Settings.from_call(locals())
    if B is None:
        return _definite_sum(A, Inverse(), shifts, method, settings)
    if shifts is not None:
        raise ValueError("B and shifts cannot be combined: call it with A + tI and B for each t")
    return in_enough_precision(
        functools.partial(directional_derivative, A, B, is_auto(method)), settings
    )


def _definite_sum(
    A: Any, integrand: Resolvent, shifts: Any, method: str, settings: Settings
) -> Estimate:
    question = Question(integrand, is_auto(method))
    if shifts is not None:
        return shifted_sums(A, question, shifts, settings)
    work = functools.partial(spectral_sum, question=question)
    return with_hermitian(A, settings, work, definite=True)
