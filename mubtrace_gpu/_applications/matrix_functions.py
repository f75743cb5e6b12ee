"""The log-determinant and the trace of the inverse of a positive definite matrix."""

from __future__ import annotations

import functools
from typing import Any

from numpy.typing import DTypeLike

from .._estimate import Estimate
from .._estimators.question import Question
from .._linalg.quadrature.resolvents import Inverse, Logarithm
from .._mub import MUB
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .derivatives import directional_derivative, inverse_by_group
from .devices import on_device_of_input
from .methods import MethodsForQuestion, for_inverse_trace, for_logdet
from .shifts import shifted_sums
from .spectral_runs import advising_logabsdet, by_methods, is_auto, with_hermitian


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
    """Estimate log det A, the natural logarithm of a positive definite matrix's determinant.

    The tolerance applies to the logarithm. For any other matrix, use `logabsdet`.
    The keywords from `samples` on are those of `trace`.

    Args:
        A: A Hermitian positive definite matrix, in any form that `trace` takes.
        shifts: A real number t or a sequence of them. The value is then that for A + tI at each t,
            and the result keeps them as `shifts`. Only those matrices need be definite.
        method: "plain" is the textbook mean over probes. "auto" also reduces the variance, and
            without `samples` factorises A where that is less work. "exact" always factorises it, or
            with `shifts` may find all eigenvalues.

    Raises:
        ValueError: A is not Hermitian, or is singular or indefinite. If sampling can neither show
            that nor rule it out, the result has converged=False and a warning instead. Or the
            method is "exact", and the factor does not fit in memory.

    >>> import scipy.sparse as sp, mubtrace_gpu as mt
    >>> A = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(10**4, 10**4))
    >>> e = mt.logdet(A)  # log(4/3) + 10⁴·log 2
    >>> round(e.value, 6), e.method
    (6931.759488, 'exact')
    """
    settings = Settings.from_call(locals())
    with advising_logabsdet():
        return _definite_sum(
            A, Question(Logarithm(), is_auto(method)), for_logdet, shifts, settings
        )


@on_device_of_input
def trace_inverse(
    A: Any,
    *,
    B: Any = None,
    groups: Any = None,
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
    """Estimate tr A⁻¹, or tr(A⁻¹B), for a Hermitian positive definite matrix.

    A, `shifts`, `method` and the errors are as for `logdet`, but `shifts` cannot be combined with
    `B` or `groups`. The keywords from `samples` on are those of `trace`.

    Args:
        B: Any square matrix or operator of A's size, or a matrix's file. The value is then
            tr(A⁻¹B), which is the derivative of log det(A + tB) at t = 0.
        groups: An integer from 0 for each row. Then value[g] is the sum of the diagonal of A⁻¹ over
            the rows of group g, or 0 if it has none. The tolerance and the confidence apply to each
            group on its own. With `B`, which must then be Hermitian, the diagonal is that of A⁻¹B.

    >>> import mubtrace_gpu as mt
    >>> round(mt.trace_inverse([[2, 1], [1, 2]]).value, 12)
    1.333333333333
    >>> mt.trace_inverse([[2, 1, 0], [1, 1, 0], [0, 0, 4]], groups=[0, 1, 0]).value
    array([1.25, 2.  ])
    """
    settings = Settings.from_call(locals())
    auto = is_auto(method)
    if B is None and groups is None:
        return _definite_sum(A, Question(Inverse(), auto), for_inverse_trace, shifts, settings)
    if shifts is not None:
        other = "groups" if B is None else "B"
        raise ValueError(
            f"{other} and shifts cannot be combined: call it with A + tI and {other} for each t"
        )
    if B is None:
        by_group = functools.partial(inverse_by_group, groups=groups, auto=auto)
        return with_hermitian(A, settings, by_group, definite=True)
    return directional_derivative(A, B, groups, auto, settings)


def _definite_sum(
    A: Any, question: Question, methods: MethodsForQuestion, shifts: Any, settings: Settings
) -> Estimate:
    """Return the question's sum for a positive definite A, or for A + tI at each of `shifts`."""
    if shifts is not None:
        return shifted_sums(A, question, methods, shifts, settings)
    return by_methods(A, settings, functools.partial(methods, question=question), definite=True)
