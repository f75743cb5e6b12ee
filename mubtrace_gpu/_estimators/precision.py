"""The errors that double precision may mend, and the advice for an interval that rounding fills."""

from __future__ import annotations

import numpy as np

from .._backends.rounding import sum_error
from .._operators.base import Operator
from .._operators.opaque import OpaqueOperator


class PrecisionError(ValueError):
    """A refusal that rests on rounded results, so that single precision must not decide it."""

    matvecs_in_single: int | None = None  # of a run that could be made again in double precision


class RangeError(PrecisionError):
    """A number overflows or underflows. That is final in a precision that the caller named."""


def rounding_advice(operator: Operator) -> str:
    """Return the cause of this operator's rounding, and what can be done about it."""
    single, otherwise = operator.precision == np.float32, "give an atol if the value may be zero"
    if isinstance(operator, OpaqueOperator) and operator.excess > sum_error(operator.n):
        return (
            f"that is the operator's own rounding, of about {operator.excess:.1g} in a product: "
            f"make its products more precisely, loosen rtol, or {otherwise}"
        )
    if single:
        code = ", with an operator that computes in it" * isinstance(operator, OpaqueOperator)
        return f"that is the rounding of single precision: use dtype='float64'{code}"
    return f"that is rounding: loosen rtol, or {otherwise}"
