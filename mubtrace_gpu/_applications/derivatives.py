"""tr(A⁻¹B), which is the derivative of log det A along B, and its parts in groups of rows."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._estimate import Estimate
from .._estimators.direction import Direction
from .._estimators.examination import confirmed
from .._estimators.groups import Groups
from .._linalg.errors import not_linear
from .._linalg.matrix import Matrix
from .._operators import is_stored
from .._operators.base import Operator
from .._operators.chunked import is_chunked
from .._operators.device import is_device_callable, on_device
from .._operators.opaque import COARSEST, OpaqueOperator, random_products
from .._readers import matrix_input, read_matrix
from .._sampling.run import Run
from .._sampling.settings import Settings
from .methods import by_best, for_derivative, for_inverse_groups
from .runs import open_operator
from .spectral_runs import open_hermitian

_GROUPS_NEED_HERMITIAN = (
    "with groups, B must be Hermitian. If it is but for rounding, pass (B + B.conj().T) / 2. For "
    "any B, group g's sum is trace_inverse(A, B=B @ scipy.sparse.diags_array(1.0 * (groups == g)))"
)


def inverse_by_group(
    run: Run, matrix: Matrix, groups: Any, auto: bool, B: Direction | None = None
) -> Estimate:
    """Return the sums of the diagonal of A⁻¹, or of A⁻¹B, over the groups that a caller gave."""
    partition = Groups(matrix.operator.backend.to_host(groups), matrix.operator.n)
    return partition.by_id(by_best(run, for_inverse_groups(run, matrix, partition, B, auto=auto)))


def directional_derivative(A: Any, B: Any, groups: Any, auto: bool, settings: Settings) -> Estimate:
    """Return tr(A⁻¹B) for a Hermitian positive definite A, and any square matrix or file B.

    Unless `groups` is None, the result has each group's part of it.
    """
    A, labels = matrix_input(A)
    with _about_the_second():
        B, own = matrix_input(read_matrix(B) if isinstance(B, str | os.PathLike) else B)
    if labels is not None and own is not None and not np.array_equal(labels, own):
        raise ValueError("A and B have different labels, or the same ones in another order")
    if settings.backend == "auto" and on_device(B):
        settings = dataclasses.replace(settings, backend="cupy")

    with contextlib.ExitStack() as stack:
        run, matrix = stack.enter_context(open_hermitian(A, settings, definite=True))
        # One product for each solve is little work, so a stored B is always taken in double.
        precision = np.dtype(np.float64) if is_stored(B) else None
        backend = matrix.operator.backend.name
        beside = dataclasses.replace(settings, backend=backend, precision=precision)
        with _about_the_second():
            second = stack.enter_context(open_operator(B, beside))
            _require_fixed_products(second)
        if second.n != matrix.operator.n:
            raise ValueError(f"B must have A's {matrix.operator.n:,} rows, got {second.n:,}")
        if is_chunked(B) or is_device_callable(B):  # its products cannot move to a worker
            run = run.on(run.operator, here=True)
        real = matrix.operator.reals_per_entry == second.reals_per_entry == 1
        if groups is None:
            direction = Direction(B, precision, real or second.hermitian_by_rows, second)
            estimate = by_best(run, for_derivative(run, matrix, direction, auto=auto))
        elif second.hermitian_by_rows:
            direction = Direction(B, precision, real, second)
            estimate = inverse_by_group(run, matrix, groups, auto, direction)
        else:
            raise ValueError(_GROUPS_NEED_HERMITIAN)
        if confirmed(Run(second, dataclasses.replace(beside, progress=False)), estimate) is None:
            raise ValueError(f"B: {_not_fixed()}")
        return estimate


@contextlib.contextmanager
def _about_the_second() -> Iterator[None]:
    """Put "B:" before errors, which speak of "the matrix" and would be taken to mean A."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if len(error.args) == 1:
            error.args = (f"B: {error.args[0]}",)
        raise


def _not_fixed() -> ValueError:
    return random_products("a solve's error cannot be bounded for such products")


def _require_fixed_products(operator: Operator) -> None:
    operator.require_products()
    if operator.random:
        raise _not_fixed()
    if isinstance(operator, OpaqueOperator) and operator.behaviour.measured_error > COARSEST:
        raise not_linear(operator.behaviour.measured_error)
