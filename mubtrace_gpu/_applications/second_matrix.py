"""Opening and checking the second matrix B of tr(A⁻¹B) and tr(B f(A))."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._estimate import Estimate
from .._estimators.direction import Direction
from .._estimators.examination import confirmed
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
from .runs import in_enough_precision, open_operator
from .spectral_runs import open_hermitian


def with_second_matrix(
    A: Any,
    B: Any,
    settings: Settings,
    work: Callable[[Run, Matrix, Direction], Estimate],
    *,
    definite: bool = False,
) -> Estimate:
    """Return the result of this work on a Hermitian A and any square matrix or file B."""
    return in_enough_precision(functools.partial(_attempt, A, B, work, definite), settings)


def _attempt(
    A: Any,
    B: Any,
    work: Callable[[Run, Matrix, Direction], Estimate],
    definite: bool,
    settings: Settings,
) -> Estimate:
    A, labels = matrix_input(A)
    with _about_the_second():
        B, own = matrix_input(read_matrix(B) if isinstance(B, str | os.PathLike) else B)
    if labels is not None and own is not None and not np.array_equal(labels, own):
        raise ValueError("A and B have different labels, or the same ones in another order")
    if settings.backend == "auto" and on_device(B):
        settings = dataclasses.replace(settings, backend="cupy")

    with contextlib.ExitStack() as stack:
        run, matrix = stack.enter_context(open_hermitian(A, settings, definite=definite))
        # One product for each probe is little work, so a stored B is always taken in double.
        precision = np.dtype(np.float64) if is_stored(B) else None
        backend = matrix.operator.backend.name
        of_second = dataclasses.replace(settings, backend=backend, precision=precision)
        with _about_the_second():
            second = stack.enter_context(open_operator(B, of_second))
            _require_fixed_products(second)
        if second.n != matrix.operator.n:
            raise ValueError(f"B must have A's {matrix.operator.n:,} rows, got {second.n:,}")
        if is_chunked(B) or is_device_callable(B):  # its products cannot move to a worker
            run = run.on(run.operator, here=True)
        real = matrix.operator.reals_per_entry == second.reals_per_entry == 1
        direction = Direction(B, precision, real or second.hermitian_by_rows, second)
        estimate = work(run, matrix, direction)
        if confirmed(Run(second, dataclasses.replace(of_second, progress=False)), estimate) is None:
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
    return random_products("the error cannot be bounded for such products")


def _require_fixed_products(operator: Operator) -> None:
    operator.require_products()
    if operator.random:
        raise _not_fixed()
    if isinstance(operator, OpaqueOperator) and operator.behaviour.measured_error > COARSEST:
        raise not_linear(operator.behaviour.measured_error)
