"""An operator's entries, from its products with the unit vectors, for the dense routes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._backends import host_backend, moved
from .._backends.interface import Array, Backend
from .._backends.rounding import EPS
from .._operators.base import Operator
from .._operators.resident import stored_on
from .._probes import unit_sweep
from .batches import in_batches
from .errors import require_finite
from .matrix import Matrix, in_precision, of_entries

_COLUMNS = 256
_WORST_TO_TYPICAL = 3  # equal entries all round one way, by up to this many times a typical error


def dense_form(operator: Operator, store: Backend, order: str = "C") -> Array:
    """Return the operator as a dense array in double precision, on the backend `store`."""
    n = operator.n
    A = store.xp.empty((n, n), np.result_type(operator.dtype, np.float64), order=order)

    def fill(first: int, last: int) -> None:
        block = operator.probes(unit_sweep(n).stream, first, last - first)
        A[:, first:last] = require_finite(moved(operator.multiply(block), store))

    list(in_batches(fill, operator, range(n), _COLUMNS))
    return A


def with_entries(matrix: Matrix, *, on_host: bool, definite: bool) -> Matrix:
    """Return the matrix with its entries, on the host if that is asked for.

    An operator is multiplied by the identity, and those products' rounding joins its perturbation.
    """
    if matrix.entries:
        return matrix.on_host() if on_host else matrix
    matrix = in_precision(matrix, np.float64)
    operator = matrix.operator
    store = host_backend(operator.backend) if on_host else operator.backend
    A = dense_form(operator, store)
    stored = stored_on(store, A, A.dtype)
    entries = stored.entries()
    assert entries is not None
    error = _WORST_TO_TYPICAL * operator.measured_error + (
        operator.eps if operator.eps > EPS else 0
    )
    dense = of_entries(stored, entries, matrix.given_eps, definite=definite, error=error)
    scaled_perturbation, perturbation = (
        error * (1 + dense.properties.variance) ** 0.5,
        error * 2 * matrix.scale,
    )
    return replace(
        dense,
        perturbation=dense.perturbation + perturbation,
        scaled_perturbation=dense.scaled_perturbation + scaled_perturbation,
    )
