"""The exceptions for a matrix that lacks a property that a method needs."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backends.reductions import every
from .._operators.checks import PrecisionError
from .._operators.opaque import random_products


class NotHermitianError(ValueError):
    """The matrix is not Hermitian. A caller that has another method can name it, or take it."""


def not_hermitian(evidence: str) -> ValueError:
    return NotHermitianError(
        f"this method needs a Hermitian (if real, symmetric) matrix, but {evidence}, which is more "
        "than rounding; a symmetrised matrix would have other eigenvalues, and another answer"
    )


class NotDefiniteError(PrecisionError):
    """The matrix is not positive definite. A caller that knows its origin can say more."""


def not_definite(evidence: str) -> ValueError:
    return NotDefiniteError(
        f"the matrix must be positive definite, but it is indefinite or singular: {evidence}"
    )


def numerically_singular(*, coarse: bool) -> ValueError:
    """Return the error for an eigenvalue that is negative, or zero within rounding.

    `coarse` says that the rounding exceeded double precision's, so that more precision may help.
    """
    advice = "; if it is definite, it must be made and multiplied in double precision"
    return not_definite(
        f"it has an eigenvalue that is negative, or zero within rounding{advice if coarse else ''}"
    )


def singular(evidence: str) -> ValueError:
    return ValueError(
        f"the matrix is singular, or too near that for rounding to tell: {evidence}. The "
        "determinant of a singular matrix is 0, and has no logarithm"
    )


def beyond_products(*, barred: bool, single: bool) -> ValueError:
    """Return the error for a matrix that products with A†A cannot show to be nonsingular.

    `barred` says that the caller's keywords rule out the LU that could tell, and `single` that the
    products were not in double precision.
    """
    remedy = (
        "an LU factorisation could tell: use method='exact', without `samples`"
        if barred
        else "an LU factorisation could tell, but would take minutes or more: method='exact' makes "
        "one if it fits in memory"
    )
    return PrecisionError(
        "the matrix is singular, or too ill-conditioned for products with it and its adjoint to "
        f"rule that out, as they square its condition number; {remedy}"
        + "; if it is not singular, its products need double precision"
        * single
    )


def not_the_adjoint(error: float) -> ValueError:
    return ValueError(
        f"the operator's rmatvec is not the adjoint of its matvec: u†(Av) and (A†u)†v differ by "
        f"{error:.2g} of their size, which is more than rounding; it must multiply by the "
        "conjugate transpose"
    )


def not_fixed() -> ValueError:
    """Return the error for an operator that gives different products for the same vector."""
    return random_products("the mean of f over such products is not f of their mean")


def not_linear(error: float) -> ValueError:
    return ValueError(
        f"the operator is not linear: its product with a sum of two vectors is {error:.0%} away "
        "from the sum of their products, which is more than any rounding"
    )


def require_finite(values: Any) -> Any:
    """Return the values unchanged, or raise PrecisionError if any is NaN or infinite."""
    if not every(np.isfinite(values)):
        raise PrecisionError(
            "the computation gave NaN or infinity: the operator returned one, or a value "
            "overflows the working precision"
        )
    return values
