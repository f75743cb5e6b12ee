"""Opening a matrix for a spectral sum."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import _arguments
from .._backends.interface import Csr, Stream
from .._backends.reductions import every, some
from .._backends.rounding import EPS
from .._backends.weights import rows_of, without_zeros
from .._estimate import Estimate
from .._linalg.bounds import KEY
from .._linalg.errors import NotDefiniteError, NotHermitianError
from .._linalg.matrix import Matrix, checked_matrix
from .._operators import is_stored
from .._operators.base import Operator
from .._operators.frameworks import rounded_to
from .._readers import matrix_input
from .._sampling.run import Run
from .._sampling.settings import Settings
from .methods import Methods, by_best
from .runs import Result, in_enough_precision, open_operator, open_run
from .underflow import require_fit_for_single, require_in_range

METHODS = ("auto", "plain", "exact")
_LAPLACIAN_ADVICE = (
    "Its rows sum to zero, as a graph Laplacian's do: solve() and diagonal_inverse() leave that "
    "eigenvalue out with pseudo=True, as do log_spanning_trees() and kirchhoff_index(), which take "
    "the graph itself"
)
_HALF_ADVICE = (
    "It has entries on one side of its diagonal only. If they are half of a symmetric matrix, add "
    "their mirror images, as symmetric=True (of read_matrix) does for a file"
)
_ANY_MATRIX_ADVICE = "For log |det A| of any matrix that is not singular, use logabsdet()"


def is_auto(method: str) -> bool:
    """Return whether the plan chooses the method, as it does among the exact ones for "exact"."""
    return _arguments.one_of("method", method, METHODS) != "plain"


@contextlib.contextmanager
def advising_logabsdet() -> Iterator[None]:
    """Make `logdet`'s refusals of a matrix name the function that takes it."""
    try:
        yield
    except (NotHermitianError, NotDefiniteError) as error:
        if not str(error).endswith((_LAPLACIAN_ADVICE, _HALF_ADVICE, _ANY_MATRIX_ADVICE)):
            error.args = (f"{error}. {_ANY_MATRIX_ADVICE}",)
        raise


@contextlib.contextmanager
def open_matrix(A: Any, settings: Settings) -> Iterator[tuple[Run, float]]:
    """Yield a run, and the precision that the caller's numbers were rounded to."""
    A, _ = matrix_input(A)
    given_eps = max(rounded_to(A), EPS)
    single = settings.precision is not None and settings.precision == np.float32
    # dtype is the precision of blocks. A stored matrix keeps the entries that it was given.
    given = dataclasses.replace(settings, precision=None) if single and is_stored(A) else settings
    with open_operator(A, given) as operator, open_run(operator, settings) as run:
        if single and is_stored(A):
            require_fit_for_single(operator)
        elif single:
            require_in_range(A, operator, settings, 1)
        run.progress.stage("checking")
        yield run, given_eps


@contextlib.contextmanager
def open_hermitian(
    A: Any, settings: Settings, *, definite: bool = False
) -> Iterator[tuple[Run, Matrix]]:
    """Yield the checked matrix and a run on it. A refusal gets any advice that applies."""
    with open_matrix(A, settings) as (run, given_eps):
        try:
            matrix = checked_matrix(run.operator, given_eps, definite=definite)
            yield run.on(matrix.operator), matrix
        except NotDefiniteError as error:
            if rows_sum_to_zero(run.operator, given_eps):
                error.args = (f"{error}. {_LAPLACIAN_ADVICE}",)
            raise
        except NotHermitianError as error:
            if _is_triangular(run.operator):
                error.args = (f"{error}. {_HALF_ADVICE}",)
            raise


def _is_triangular(operator: Operator) -> bool:
    """Return whether a stored matrix has non-zeros on exactly one side of its diagonal."""
    if (entries := operator.entries()) is None:
        return False
    if isinstance(A := entries.content, Csr):
        A = without_zeros(A)
        rows = rows_of(A)
        return some(rows < A.indices) != some(rows > A.indices)
    filled = A != 0
    return some(np.triu(filled, 1)) != some(np.tril(filled, -1))


def with_hermitian(
    A: Any, settings: Settings, work: Callable[[Run, Matrix], Result], *, definite: bool = False
) -> Result:
    """Return the result of this work on a Hermitian matrix, in a precision that is enough."""

    def attempt(settings: Settings) -> Result:
        with open_hermitian(A, settings, definite=definite) as (run, matrix):
            return work(run, matrix)

    return in_enough_precision(attempt, settings)


def by_methods(A: Any, settings: Settings, methods: Methods, *, definite: bool = False) -> Estimate:
    """Return the estimate by the best of the methods that are listed for a Hermitian matrix."""

    def work(run: Run, matrix: Matrix) -> Estimate:
        return by_best(run, methods(run, matrix))

    return with_hermitian(A, settings, work, definite=definite)


def rows_sum_to_zero(operator: Operator, eps: float) -> bool:
    """Return whether each row sums to zero, within rounding relative to that row's norm."""
    block = operator.probes(Stream("gaussian", operator.n, KEY), 0, 8)
    block[:, 0] = 1
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = abs(operator.multiply(block))
        allowed = 64 * max(eps, operator.eps) * sizes[:, 1:].max(axis=1)
        return every(sizes[:, 0] <= allowed) and some(allowed > 0)
