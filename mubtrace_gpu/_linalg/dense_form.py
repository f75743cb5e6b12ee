"""An operator's entries, from its products with the unit vectors, for dense algebra."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._backends.costs import Costs
from .._backends.interface import Array, Backend
from .._backends.reports import report_ahead
from .._backends.resources import Placement
from .._backends.rounding import EPS
from .._operators.base import Operator
from .._operators.resident import stored_on
from .._probes import unit_sweep
from .batches import in_batches
from .errors import require_finite
from .matrix import Matrix, Properties, in_precision, of_entries

_COLUMNS = 256  # unit vectors in one product
_WORST_TO_TYPICAL = 3  # equal entries all round one way, by up to this many times a typical error


def dense_form_cost(properties: Properties, costs: Costs) -> float:
    """Return the nanoseconds of forming a matrix of any form as a dense array."""
    n, reals = properties.rows, properties.reals_per_entry
    products = properties.product_cost(costs, n * reals) if properties.form == "operator" else 0
    passes = 8 if properties.form == "operator" else 2
    return products + reals * n * n * (passes * costs.dense_pass + 8 * costs.fresh_byte)


def dense_form(operator: Operator, store: Backend, order: str = "C") -> Array:
    """Return the operator as a dense array in double precision, on the backend `store`."""
    n = operator.n
    A = store.empty((n, n), np.result_type(operator.dtype, np.float64), order)

    def fill(first: int, last: int) -> None:
        block = operator.probes(unit_sweep(n).stream, first, last - first)
        A[:, first:last] = require_finite(store.to_device(operator.multiply(block)))

    cause = f"the exact method takes a product with each of the {n:,} unit vectors"
    report_ahead(n * operator.reals_per_entry * operator.passes, _COLUMNS, cause)
    list(in_batches(fill, operator, range(n), _COLUMNS))
    return A


def with_entries(matrix: Matrix, placement: Placement, *, definite: bool) -> Matrix:
    """Return the matrix with its entries, where the placement says.

    An operator is multiplied by the identity, and those products' rounding joins its perturbation.
    """
    if matrix.entries:
        return matrix.on_host() if placement.on_host else matrix
    matrix = in_precision(matrix, np.float64)
    operator = matrix.operator
    store = placement.backend(operator.backend)
    A = dense_form(operator, store)
    stored = stored_on(store, A, A.dtype)
    entries = stored.entries()
    assert entries is not None
    error = _WORST_TO_TYPICAL * operator.measured_error + (
        operator.eps if operator.eps > EPS else 0
    )
    dense = of_entries(stored, entries, matrix.given_eps, definite=definite, error=error)
    scaled_perturbation = error * (1 + dense.properties.variance) ** 0.5
    perturbation = error * 2 * matrix.scale
    return replace(
        dense,
        perturbation=dense.perturbation + perturbation,
        scaled_perturbation=dense.scaled_perturbation + scaled_perturbation,
    )
