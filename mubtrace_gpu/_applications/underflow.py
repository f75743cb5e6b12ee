"""Telling a true zero from one that single precision made.

An overflow leaves an infinity behind, but an underflow only a plausible zero. Double precision
needs no such check: what vanishes there is too small for the result to hold.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from .._backends.interface import Stream
from .._backends.reductions import largest_part
from .._estimate import Estimate
from .._operators.base import Operator
from .._operators.checks import PrecisionError, not_finite
from .._operators.opaque import OpaqueOperator
from .._operators.stored import ArrayOperator, LaplacianOperator, PatternOperator
from .._sampling.settings import Settings
from .runs import open_operator

_LEAST = 16 * float(np.finfo(np.float32).tiny)
_MOST = float(np.finfo(np.float32).max)


def _least(operator: Operator) -> float:
    """Return the size below which a product has lost too much. Gradual underflow loses less."""
    return _LEAST / (float(np.finfo(np.float32).eps) if operator.backend.flushes_denormals else 1)


def unless_underflowed(
    estimate: Estimate, A: Any, operator: Operator, settings: Settings, products: int
) -> Estimate:
    """Return an estimate from chains of so many products, unless underflow made it zero."""
    size = np.max(np.abs(estimate.value)) + np.max(np.nan_to_num(estimate.stderr, posinf=0))
    is_large = size > operator.n * _least(operator)
    if operator.precision != np.float32 or is_large or not operator.has_products:
        return estimate
    if estimate.method == "exact" and not isinstance(operator, OpaqueOperator):
        return estimate  # which was worked in double precision
    require_in_range(A, operator, settings, products)
    return dataclasses.replace(estimate, matvecs=operator.meter.matvecs)


def require_in_range(A: Any, operator: Operator, settings: Settings, products: int) -> None:
    """Fail if this many products with a single-precision operator shrink a probe to nothing."""
    growth = _log_growth(operator, products)
    if growth == -math.inf and settings.precision is not None:
        with open_operator(A, dataclasses.replace(settings, precision=None), in_place=True) as own:
            growth = _log_growth(own, products)
    _refuse_underflow(operator, growth)


def require_fit_for_single(operator: Operator) -> None:
    """Fail if a stored matrix, in its own precision, is too large or too small for float32."""
    if isinstance(operator, LaplacianOperator):  # whose entries are between 1 / n and 4n in size
        return
    assert isinstance(operator, PatternOperator | ArrayOperator)
    values = operator.matrix.data if isinstance(operator, PatternOperator) else operator.array
    if values is not None and operator.precision != np.float32 and largest_part(values) > _MOST:
        single = np.complex64 if operator.reals_per_entry == 2 else np.float32
        raise not_finite(np.dtype(single), as_given=False)
    matvecs = operator.meter.matvecs
    _refuse_underflow(operator, _log_growth(operator, 1))
    operator.meter.matvecs = matvecs


def _refuse_underflow(operator: Operator, growth: float) -> None:
    if -math.inf < growth < math.log(_least(operator)):
        raise PrecisionError(
            f"the products are about 1e{growth / math.log(10):.0f}, which underflows float32; "
            "scale the operator, or make it compute in double precision"
        )


def _log_growth(operator: Operator, products: int) -> float:
    """Return the logarithm of the largest entry of a probe after so many products."""
    total = 0.0
    X = operator.probes(Stream("gaussian", operator.n), 0, 1)
    for _ in range(products):
        X = operator.multiply(X)
        size = float(abs(X).max())
        if size == 0:
            return -math.inf
        total += math.log(size)
        if size < _LEAST:
            break
        X = X / size
    return total
