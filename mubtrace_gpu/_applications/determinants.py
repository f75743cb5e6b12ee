"""log |det A|, with no symmetry needed: by `logdet`, by an LU, or as ½ tr log(A†A)."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends.rounding import EPS
from .._estimate import Estimate
from .._estimators.determinant.products import OperatorMatrix
from .._estimators.determinant.stored import StoredMatrix
from .._estimators.question import Question
from .._linalg.errors import NotDefiniteError, NotHermitianError
from .._linalg.matrix import checked_matrix, linear_behaviour
from .._linalg.quadrature.resolvents import Logarithm
from .._mub import MUB
from .._operators.base import Operator
from .._operators.gram import adjoint_of
from .._operators.opaque import OpaqueOperator
from .._operators.stored import ArrayOperator, PatternOperator
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .methods import by_best, for_logabsdet, for_logdet
from .runs import in_enough_precision, open_operator
from .spectral_runs import is_auto, open_matrix

_LAST_BITS = 16 * EPS  # a stored matrix with no more asymmetry than this is Hermitian


@on_device_of_input
def logabsdet(
    A: Any,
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
    """Estimate log |det A|, the natural logarithm of the size of any square matrix's determinant.

    It does not give the sign. The keywords from `samples` on are those of `trace`.

    Args:
        A: A real or complex matrix, in any form that `trace` takes. A LinearOperator needs
            `rmatvec`, unless it is Hermitian or small enough to factorise.
        method: "plain" is the textbook mean over probes. "auto" also reduces the variance, and
            without `samples` factorises A where that is less work. "exact" always factorises it,
            and an operator then needs no `rmatvec`.

    Raises:
        ValueError: A is singular within rounding. If sampling can neither show that nor rule it
            out, the result has converged=False and a warning instead. Or the method is "exact", and
            the factors do not fit in memory.

    >>> import math, mubtrace_gpu as mt
    >>> round(math.exp(mt.logabsdet([[1, 2], [3, 4]]).value), 12)
    2.0
    """
    settings = Settings.from_call(locals())
    return in_enough_precision(functools.partial(_logabsdet, A, is_auto(method)), settings)


def _logabsdet(A: Any, auto: bool, settings: Settings) -> Estimate:
    with open_matrix(A, settings) as (run, given_eps), contextlib.ExitStack() as stack:
        operator = run.operator
        operator.require_products()
        if estimate := _if_definite(run, given_eps, auto):
            return estimate
        if isinstance(operator, PatternOperator | ArrayOperator):
            return by_best(run, for_logabsdet(run, StoredMatrix(operator, given_eps), auto=auto))

        def adjoint() -> Operator:
            if isinstance(operator, OpaqueOperator):
                return adjoint_of(operator)
            mirror = A.conj().T if operator.reals_per_entry == 2 else A.T  # of a dask array
            backward = stack.enter_context(open_operator(mirror, settings))
            backward.meter = operator.meter
            return backward

        matrix = OperatorMatrix(operator, given_eps, adjoint)
        return by_best(run, for_logabsdet(run, matrix, auto=auto))


def _if_definite(run: Run, given_eps: float, auto: bool) -> Estimate | None:
    """Return `logdet`, which does not square the condition number, or None if that refuses."""
    operator = run.operator
    if isinstance(operator, OpaqueOperator):
        linear_behaviour(operator)
    with np.errstate(all="ignore"):
        if not operator.hermitian:
            return None
    try:
        matrix = checked_matrix(operator, given_eps, definite=True)
        if matrix.scaled_perturbation > _LAST_BITS:
            return None
        run = run.on(matrix.operator)
        return by_best(run, for_logdet(run, matrix, Question(Logarithm(), auto)))
    except (NotDefiniteError, NotHermitianError):
        return None
