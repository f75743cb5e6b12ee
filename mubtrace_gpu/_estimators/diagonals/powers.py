"""The splits that are polynomials: of A^power, and of the exponential of a graph."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backends.costs import Costs
from ..._backends.entries import PATHS_AN_ENTRY
from ..._backends.interface import Array, Stream
from ..._backends.rounding import EPS
from ..._linalg.bounds import KEY
from ..._linalg.errors import require_finite
from ..._linalg.tall import inner, magnitude
from ..._operators.base import DEVIATIONS, DirectDiagonal, Operator, double
from ..._sampling.intervals import rounding
from .splits import Sides, Split, row_lengths

_FITTED_COLUMNS = 2  # that a control's coefficients are fitted on
_KNOWN_POWERS = 4  # the highest power whose diagonal the stored entries give
_WEAKEST = 1e-5  # weaker combinations of powers get no coefficient


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerSplit(Split):
    """A split with R = A^right and L = A^left − Σ control[j]·A^j."""

    left: int
    right: int = 0
    control: tuple[Any, ...] = ()

    def sides(self, operator: Operator, X: Array) -> Sides:
        Y, R, explained = X, X, 0
        for j in range(self.left):
            if j < len(self.control):
                explained = explained + self.control[j] * Y
            Y = operator.multiply(Y)
            R = Y if j + 1 == self.right else R
        return Sides(Y - explained if self.control else Y, R)

    @property
    def products(self) -> int:
        return self.left

    def cost(self, operator: Operator, costs: Costs) -> float:
        passes = len(self.control) * operator.n * costs.lanczos_row
        return self.left * operator.column_cost(costs) + passes


def _plain_power(operator: Operator, power: int) -> PowerSplit:
    real = operator.reals_per_entry == 1 or operator.hermitian_by_rows
    error = power * operator.product_error
    return PowerSplit(left=power, real=real, has_adjoint=operator.hermitian, error=error)


def power_splits(operator: Operator, power: int) -> Iterator[Split]:
    """Yield the splits of A^power.

    The last has R = I. For a Hermitian matrix, one with half of the products on each side comes
    first.
    """
    plain, known = _plain_power(operator, power), _known_diagonals(operator, power)
    if power > 1 and operator.hermitian_by_rows:
        right = power // 2
        # An asymmetry that passes for rounding moves an entry by its first power.
        error = plain.error + power * max(
            0.05 * operator.eps**0.5, DEVIATIONS * operator.measured_error
        )
        halves = replace(plain, left=power - right, right=right, error=error, names=("halves",))
        if power % 2 == 0:
            yield replace(halves, squares=True, names=("squares",))
        else:
            yield _controlled(halves, operator, known)
    yield _controlled(plain, operator, known)


def cheap_diagonals(operator: Operator, power: int) -> Iterator[DirectDiagonal]:
    """Yield the ways to the diagonals of A, A², … below this power, as far as they are cheap."""
    for j in range(1, min(power - 1, _KNOWN_POWERS) + 1):
        if (j > 2 and not _short_rows(operator)) or (direct := operator.direct_diagonal(j)) is None:
            return
        yield direct


def _known_diagonals(operator: Operator, power: int) -> list[Any]:
    """Return the diagonals of I, A, A², … as far as the stored entries give them cheaply."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = [direct.compute() for direct in cheap_diagonals(operator, power)]
    return [1.0, *map(operator.backend.to_device, found)]


def _short_rows(operator: Operator) -> bool:
    """Return whether the matrix is sparse, with rows short enough for the diagonals of A³ and A⁴.

    Only the pattern decides, so that every backend finds the same controls.
    """
    matrix = getattr(operator, "matrix", None)
    if operator.entries() is None or matrix is None:
        return False
    degrees = np.diff(matrix.indptr).astype(np.float64)
    return float((degrees * degrees).sum()) <= PATHS_AN_ENTRY * matrix.nnz


def _controlled(split: PowerSplit, operator: Operator, known: list[Any]) -> PowerSplit:
    """Return the split with the lower powers that explain most of A^left as its control.

    They are fitted by least squares on columns that are the same in every run.
    """
    terms = min(len(known) - split.right, split.left)
    if terms < 1 + (not split.right):  # a multiple of I alone would remove no noise
        return split
    blocks = [operator.probes(Stream("rademacher", operator.n, KEY), 0, _FITTED_COLUMNS)]
    with np.errstate(over="ignore", invalid="ignore"):
        for j in range(split.left):
            blocks[min(j + 1, terms) :] = [operator.multiply(blocks[-1])]
    lengths = row_lengths(require_finite(blocks[-1]))
    # Each row counts by its own size, but none far more than a typical one.
    lengths /= magnitude(lengths)
    weights = 1 / (lengths + float(lengths.mean()) + 1e-300)
    units = np.array([magnitude(block) for block in blocks])
    rows = (weights / magnitude(weights))[:, None]
    columns = np.stack(
        [(double(Y) / u * rows).ravel() for Y, u in zip(blocks, units, strict=True)], axis=1
    )
    gram = inner(columns, columns)
    sizes = np.sqrt(gram.diagonal().real[:-1]) + 1e-300
    scaled = gram[:-1, :-1] / sizes / sizes[:, None]
    fit = np.linalg.lstsq(scaled, gram[:-1, -1] / sizes, _WEAKEST**2)[0] / sizes
    control = ((fit.real if split.real else fit) * (units[-1] / units[:-1])).tolist()
    parts = [c * diagonal for c, diagonal in zip(control, known[split.right :], strict=False)]
    total, size = sum(parts), sum(map(abs, parts))
    return replace(
        split,
        control=tuple(control),
        known=total.real if split.real else total,
        known_error=(rounding(operator) + split.error) * size,
        names=(*split.names, "controls"),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class TaylorSplit(Split):
    """A split whose L and R are the Taylor series of factor·exp(A/2), for a nonnegative A.

    Lanczos is accurate in norm, which says nothing of a row 10¹⁶ times shorter than the longest.
    This series never subtracts, so its rounding is relative to each row. So is its tail t: with
    ρ the spectral radius and δ = t(ρ)·exp(−ρ/2), a Poisson tail, t(A)² has a diagonal of at most
    δ²·exp|A| ≤ 2δ²·cosh A ≤ 2δ²·exp A.
    """

    radius: float
    factor: float
    steps: int

    @classmethod
    def of(cls, operator: Operator, radius: float, error: float, factor: float) -> TaylorSplit:
        """Return the shortest series with this relative error, for this bound on the spectrum."""
        from scipy.special import pdtrc

        steps = max(math.ceil(radius / 2), 1)
        while (tail := 8 * float(pdtrc(steps, radius / 2))) > max(error, EPS):
            steps += 1
        return cls(
            radius=radius,
            factor=factor,
            steps=steps,
            weights=factor**-2,
            error=tail + 2 * steps * (operator.product_error + operator.eps),
            squares=True,
            names=("squares",),
        )

    def sides(self, operator: Operator, X: Array) -> Sides:
        # This is Horner's rule. Its sum is `scale` times the block, which spares passes over that.
        block, scale = X, self.factor
        ones, least = operator.backend.ones(X.shape[1]), np.finfo(X.dtype).tiny ** 0.25
        for j in range(self.steps, 0, -1):
            scale *= 0.5 / j
            block = operator.multiply_add(block, X, self.factor / scale * ones)
            if scale < least or j == 1:
                block *= scale
                scale = 1.0
        return Sides(block, block)

    @property
    def products(self) -> int:
        return self.steps

    def cost(self, operator: Operator, costs: Costs) -> float:
        return self.steps * (operator.column_cost(costs) + costs.call / 32)

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        return self if factor else self.of(operator, self.radius, 0.0, self.factor)
