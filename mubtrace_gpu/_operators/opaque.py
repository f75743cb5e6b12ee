"""Matrix-free operators, and what a few products show of how they behave.

The caller's code may round far more coarsely than its dtype declares, or give another product each
time, as a Hessian on mini-batches does. Neither shows in the variance of the samples. Both show in
four products, each in a call of its own: with u, v, a linear combination of the two, and u again.

Rounding too may differ from call to call, where sums are added in any order. No product tells that
from a small random part, and a norm would hide rows that are wholly random behind a few large ones.
So such a change counts as an error only if it is small in every row, and then at its largest.

The length of the code's sums is unknown too. They are taken to have n terms where that bound is
negligible, which is up to 9,000 rows in double precision. Otherwise three more products measure
them: equal terms round one way, and random ones do not, so two are with vectors of equal entries,
whose signs follow the longest rows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends.costs import Costs
from .._backends.interface import Array, Backend, DType, Stream
from .._backends.rounding import EPS, sum_error
from .._warn import LongRunWarning
from .base import DEVIATIONS, Operator, asymmetry, double
from .checks import working_dtype

# Threads and atomics reorder sums, which moves a single-precision product by up to this fraction.
REORDERING = 1e-4
_DECLARED_ERROR = 8  # in units of the declared precision: what sound code in that precision loses
# A GPU may round the operands of single precision to TF32, as PyTorch's convolutions do by default.
# That magnifies a reordering. Imitated on a CPU, two products with the Hessian of 8 to 150
# convolutions differed by up to 2.4·10⁻³ in norm, and at 8 to 18 by 2·10⁻³ in their worst row.
# With a new dropout of only one unit in 1,000, they differed by 4·10⁻².
_MAGNIFIED_REORDERING = 8e-3
_ROW_VECTORS = 12  # with fewer, some of a million rows would have small products by chance
COARSEST = 0.1  # a relative error that even eight-bit arithmetic stays under
_TINY = 2.0**-20
_NEGLIGIBLE = 1e-12  # a relative error
# The products at two scales differ by about a third of the error that a sum's count allows for, and
# by under this fraction of it once in ten times.
_OBSERVED_FRACTION = 1 / 16
COEFFICIENTS = 0.6, 0.8  # no powers of two, which would round as u and v do


class Behaviour(NamedTuple):
    """What an examination has found out about an operator's code."""

    random: bool  # the same vector has another product each time
    measured_error: float  # a product's relative error, where that is more than its dtype explains
    norm: float  # ‖A‖_F / √n: the length of a typical unit vector's product
    asymmetry: float  # an estimate of ‖A − A†‖_F / ‖A‖_F
    hermitian: bool  # but for rounding
    form: complex = 0  # v†Au, by which a later examination recognises the matrix
    margin: float = 0  # how far rounding may move that
    terms: int | None = None  # the effective length of its sums, as measured
    mean: float = 0  # tr A / n, from two samples
    varies: bool = False  # its products change slightly, and that is in `measured_error`

    def agrees_with(self, other: Behaviour) -> bool:
        """Return whether a later examination saw the same fixed matrix, within this `margin`."""
        changed = self.random or other.random or (other.varies and not self.varies)
        return abs(self.form - other.form) <= self.margin and not changed


STEADY = Behaviour(random=False, measured_error=0, norm=0, asymmetry=0, hermitian=False)


class OpaqueOperator(Operator):
    """This operator runs the caller's code, and finds out its behaviour on demand."""

    def __init__(self, source: Any, dtype: DType, backend: Backend) -> None:
        super().__init__(int(source.shape[0]), dtype, backend)
        self.source = source

    @functools.cached_property
    def behaviour(self) -> Behaviour:
        # Our Hessian has been examined already, in the type that it declares.
        known = getattr(self.source, "_behaviour", None)
        own_type = isinstance(known, Behaviour) and self.dtype == self.source.dtype
        if known and own_type and self.within_rounding(known.asymmetry, known.measured_error):
            return known
        return examine(self)

    def observe(self, behaviour: Behaviour) -> None:
        """Adopt the behaviour that an examination elsewhere, or later, has found."""
        self._clear_caches()
        self.behaviour = behaviour

    def _clear_caches(self) -> None:
        super()._clear_caches()
        vars(self).pop("behaviour", None)

    @property
    def random(self) -> bool:
        return self.behaviour.random

    @property
    def measured_error(self) -> float:
        # An examination weighs by norms, and misses a small part that is known to round coarsely.
        return max(
            self.behaviour.measured_error, getattr(self.source, "_least_measured_error", 0.0)
        )

    @property
    def terms(self) -> int:
        seen = self.behaviour.terms
        return seen if seen is not None else self.n if self.eps == EPS else 0

    def _test_hermitian(self) -> bool:
        return self.behaviour.hermitian

    def batch_columns(self, blocks: float) -> int:
        """Return 1 if a call's columns may share a mini-batch: samples must be independent."""
        shared = self.random and has_block_product(self.source)
        return 1 if shared else super().batch_columns(blocks)

    def column_cost(self, costs: Costs) -> float:
        return self.n * costs.opaque_row

    def block_diagonal(self, of_row: Any) -> Operator | None:
        of_hessian = getattr(self.source, "_block_diagonal", None)
        if (source := of_hessian and of_hessian(of_row)) is None:
            return None
        other = type(self)(source, self.dtype, self.backend)
        other.meter = self.meter
        other.observe(self.behaviour)
        return other


def agreeing_in(
    operator: Operator, precision: DType, examined: Callable[[Operator], Behaviour] | None = None
) -> Operator:
    """Return the operator with blocks of this precision, or itself if its code cannot take them.

    `examined` gives an operator's behaviour, if its code is not to run here.
    """
    if operator.precision == precision:
        return operator
    other = operator.in_precision(precision)
    if not isinstance(operator, OpaqueOperator):
        return other
    assert isinstance(other, OpaqueOperator)
    declared = working_dtype(getattr(operator.source, "dtype", operator.dtype), None)
    try:
        other.observe((examined or examine)(other))
        same = declared == other.dtype or operator.behaviour.agrees_with(other.behaviour)
    except LongRunWarning:  # made an error
        raise
    except Exception:  # the caller's code, which may raise anything for a type it did not declare
        same = False
    return other if same else operator


def has_block_product(source: Any) -> bool:
    """Return whether `matmat` exists and is more than a loop over matvec with (n, 1) columns.

    A matvec written for vectors often broadcasts such a column wrongly.
    """
    if getattr(source, "_CustomLinearOperator__matmat_impl", True) is None:
        return False
    inherited = getattr(getattr(type(source), "_matmat", None), "__qualname__", "")
    scipy_default = inherited == "LinearOperator._matmat" and hasattr(source, "_matvec")
    return hasattr(source, "matmat") and not scipy_default


def _reordering(source: Any) -> float:
    """Return the relative difference that deterministic code may show from call to call.

    Our Hessian knows its own error, and has one graph of the loss or checks each that it makes. So
    unless it is all in double precision, what changes in its products is rounding.
    """
    dtype = np.dtype(getattr(source, "dtype", None))
    known = getattr(source, "_least_measured_error", None)
    if known is not None and (known or dtype == np.float32):
        return max(_MAGNIFIED_REORDERING, _DECLARED_ERROR * known)
    return max(REORDERING, float(np.finfo(dtype).eps) if dtype.kind == "f" else 0)


def _change_by_rows(operator: Operator, seen: Array) -> float:
    """Return the largest relative difference in any row, between two products with each vector.

    The difference that was `seen` counts too, since it may not come again soon.
    """
    sizes: Array = 0.0
    changes = abs(double(seen))
    for j in range(_ROW_VECTORS):
        x = operator.probes(Stream("gaussian", operator.n), j, 1)
        first, second = (double(operator.multiply(x)) for _ in range(2))
        sizes, changes = sizes + abs(first) + abs(second), changes + 2 * abs(first - second)
    return float((changes / np.where(sizes > 0, sizes, 1)).max())


def examine(operator: Operator, repeats: int = 1, *, again: bool = False) -> Behaviour:
    """Return the behaviour that a few products show. The product with u is repeated so many times.

    `again` marks the check at the end of a run, which only asks whether the matrix has changed.
    """
    backend = operator.backend
    X = operator.probes(Stream("gaussian", operator.n), 0, 2)
    u, v = (np.ascontiguousarray(X[:, j : j + 1], like=X) for j in (0, 1))
    inputs = u, v, COEFFICIENTS[0] * u + COEFFICIENTS[1] * v
    Au, Av, Aw = images = [operator.multiply(x) for x in inputs]
    Y = np.concatenate([Au, Av], axis=1)
    unit = float(abs(Y).max()) + float(np.finfo(operator.dtype).tiny)

    def length(block: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # later products report those
            block = block / unit
        return float(backend.to_host(backend.column_dots(block, block)).real.mean()) ** 0.5

    size = length(Y)
    allowed = _reordering(getattr(operator, "source", None)) * size
    defect = Aw - COEFFICIENTS[0] * Au - COEFFICIENTS[1] * Av
    nonlinearity, change, largest = length(defect), 0.0, defect
    # A large defect is coarse rounding, or else one of a few batches that may not come again soon.
    for i in (0, 0, 1, 2) * 3 if nonlinearity > allowed else (0,) * repeats:
        difference = operator.multiply(inputs[i]) - images[i]
        if length(difference) > change:
            change, largest = length(difference), difference
        if change > max(allowed, _MAGNIFIED_REORDERING * size):
            return STEADY._replace(random=True)
    varies = change > allowed
    by_rows = _change_by_rows(operator, largest) if varies and not again else 0.0
    if not by_rows <= _MAGNIFIED_REORDERING:
        return STEADY._replace(random=True)
    gap = max(nonlinearity, change)
    coarse = gap > _DECLARED_ERROR * operator.eps * size > 0
    if coarse:
        # A constant term b leaves −0.4·b in the defect, and is all there is of a tiny product.
        constant = operator.multiply(_TINY * u) - _TINY * Au
        if length(defect + (sum(COEFFICIENTS) - 1) * constant) < nonlinearity / 4:
            raise ValueError("the operator is not linear: it adds a constant to every product")
    measured_error = max(gap / size, by_rows) if coarse or varies else 0.0
    norm = unit * size / operator.n**0.5
    skew = asymmetry(backend, X, Y)
    form = unit * complex(backend.to_host(backend.column_dots(v, Au / unit))[0])
    margin = DEVIATIONS * unit * max(allowed, gap)
    hermitian = operator.within_rounding(skew, measured_error)
    mean = unit * float(backend.column_dots(X, Y / unit).real.mean()) / operator.n
    seen = Behaviour(
        False, measured_error, norm, skew, hermitian, form, margin, mean=mean, varies=varies
    )
    if again or max(sum_error(operator.n, operator.eps), measured_error) <= _NEGLIGIBLE:
        return seen
    # One more step of the power method brings out a hub, whose row has the signs of its column.
    image = operator.multiply(Au / unit)
    with np.errstate(over="ignore", invalid="ignore"):
        signs = np.where(abs(image) > 0, image / abs(image), 1).astype(operator.dtype)
    first, second = (operator.multiply(c * signs) / c for c in COEFFICIENTS)
    drift = length(first - second) / (max(length(first), size) or 1)
    return seen._replace(terms=_terms(drift, gap / (size or 1), operator.eps))


def _terms(drift: float, gap: float, eps: float) -> int:
    """Return the sums' effective length, from the relative errors with equal and random entries."""
    terms = (drift - 2 * gap) / _OBSERVED_FRACTION / sum_error(1, eps)
    return int(terms) if 0 < terms < math.inf else 0


def steady_behaviour(
    n: int, eps: float, norm: float, mean: float, skew: float, gap: float, drift: float
) -> Behaviour | None:
    """Return a Hermitian operator's behaviour, from measurements that were made elsewhere.

    `gap` and `drift` are as in `_terms`. If they may be more than rounding, the result is None.
    """
    if not (gap <= (most := eps ** (2 / 3)) and drift <= most):
        return None
    error = gap if gap > _DECLARED_ERROR * eps else 0.0
    terms = None if max(sum_error(n, eps), error) <= _NEGLIGIBLE else _terms(drift, gap, eps)
    return Behaviour(False, error, norm, skew, True, margin=math.inf, terms=terms, mean=mean)


def random_products(need: str) -> ValueError:
    return ValueError(
        f"the operator gave two different products for one vector, and {need}; fix its random "
        "choices (one mini-batch, no dropout). Only the plain mean of trace() and diagonal(), "
        "without a client, allows for them. If nothing is random but a GPU's rounding, turn TF32 "
        "off, or take a Hessian from mubtrace_gpu.torch.hessian"
    )
