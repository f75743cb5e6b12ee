"""f(A)X for a block X, with a bound on each column's error, in a fixed number of blocks of memory.

    operator, function, warning = function_of(matrix, f, None)
    pilot = function.apply(operator, X, rtol=1e-3)            # as many steps as that takes
    later = function.apply(operator, Y, steps=pilot.steps)    # the same in any batches

m Lanczos steps from x give AQ = QT + β·q·e_mᵀ, and f(A)x ≈ ‖x‖·Q·f(T)e₁. The error is
‖x‖·g(A)q, where g(z) = β·e_mᵀ f[T, z] e₁ is a divided difference. That identity needs no
orthogonality, so nothing is reorthogonalised and Q is not kept.

A first pass finds T, and bounds g on an interval that holds the spectrum. A second pass makes Q
again, and adds up its columns. For 1 / x one pass serves: see cg.py.

A MatrixFunction holds no operator, and pickles as host data, so it can be sent to a worker.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array, DType
from .._backends.rounding import SUM_ERROR
from .._operators.base import Operator
from .bounds import BoundsProblem, SpectralBounds
from .lanczos import Jacobi, Lanczos, Reals, combine, more_steps
from .matrix import Matrix, in_precision
from .quadrature.arbitrary import Arbitrary
from .quadrature.integrands import Assessment
from .quadrature.moments import CANCELLATION, cheapest_split

_ENTRIES_AT_ONCE = 2**20


class Action(NamedTuple):
    """The action f(A)X of a matrix function, with bounds on each column's error on the host."""

    block: Array  # where X is; complex if A or f is
    truncation: Reals  # bounds the norm of the part of the error that falls with more steps
    rounding: Reals  # bounds the norm of the part that does not
    jacobi: Jacobi  # for a quadrature; with a preconditioner G, it is that of GAG† from GX

    @property
    def error(self) -> Reals:
        """Return a bound on the 2-norm of each column's error, and so on each of its entries."""
        return self.truncation + self.rounding

    @property
    def steps(self) -> int:
        return self.jacobi.steps


class MatrixFunction(ABC):
    """A function of a Hermitian matrix, with what its bounds need to know of the spectrum."""

    blocks: float  # how many are alive at once in `apply`, X included
    passes: int  # products for each column and step
    most_steps: int

    @abstractmethod
    def apply(
        self, operator: Operator, X: Array, *, steps: int | None = None, rtol: float = 0.0
    ) -> Action:
        """Return f(A)X for a block of the operator's dtype and backend, which is not modified.

        Without `steps`, it continues until each column's truncation error is under `rtol` times the
        norm of f(A)x (for the inverse, both in the energy norm) or under its rounding error, or
        until `most_steps`. The bounds hold either way, so the caller must check them.
        """


class PreparedFunction(NamedTuple):
    """A matrix function that is ready to apply, with the operator to apply it with."""

    operator: Operator  # the matrix's own, perhaps scaled or in another precision
    function: MatrixFunction
    warning: str | None = None  # why the bounds may not hold: the result has not converged


def function_of(
    matrix: Matrix, f: Callable[[Any], Any], precision: DType | None
) -> PreparedFunction:
    """Return f(A), ready to apply, for an f such as `trace_function` takes.

    Blocks are in double precision unless `precision` says otherwise.
    """
    *_, prepared = preparations(matrix, f, precision)
    return prepared


def preparations(
    matrix: Matrix, f: Callable[[Any], Any], precision: DType | None
) -> Iterator[PreparedFunction]:
    """Yield f(A) as the spectral bounds improve. The last is that of `function_of`."""
    matrix = in_precision(matrix, precision or np.float64)
    bounds_problem = BoundsProblem(matrix.operator, matrix.scale, matrix.perturbation)
    tabulated = _Tabulated(f, matrix.past_zero, gershgorin=_gershgorin(matrix))
    for bounds in bounds_problem.refinements():
        integrand, settled, warning, fault, _ = tabulated.assess(bounds)
        if fault:
            raise fault
        assert isinstance(integrand, _Tabulated)
        function = TwoPass(integrand, matrix.scale, matrix.perturbation)
        yield PreparedFunction(matrix.operator, function, warning)
        if settled:
            return


def _gershgorin(matrix: Matrix) -> tuple[float, float]:
    """Return an interval that holds all of Gershgorin's discs. An operator's is unbounded."""
    if matrix.discs is None:
        return -math.inf, math.inf
    centres, radii = matrix.discs
    with np.errstate(over="ignore"):
        reach = radii + 2 * SUM_ERROR * (abs(centres) + radii)
        return float((centres - reach).min()), float((centres + reach).max())


def copied(operator: Operator, X: Array) -> Array:
    """Return a copy of X with the operator's dtype, laid out for its backend's products."""
    block = operator.backend.zeros(X.shape, operator.dtype)
    block += X
    return block


def step_counts(steps: int | None, first: int, most_steps: int) -> Iterator[int]:
    """Yield `steps` alone if it is given, or else rising counts from `first` to `most_steps`."""
    yield (at := max(steps or first, 2))
    while not steps and at < most_steps:
        yield (at := min(more_steps(at), most_steps))


def _norms(rows: NDArray[Any]) -> Reals:
    return np.hypot.reduce(np.abs(rows), axis=-1)


class _Approximation(NamedTuple):
    """The Lanczos approximation for columns of unit norm, with the two bounds on its error."""

    coefficients: NDArray[Any]  # f(T)e₁, as (columns, steps)
    truncation: Reals
    rounding: Reals

    @property
    def lengths(self) -> Reals:
        """Return the norm of each column's approximation."""
        return _norms(self.coefficients)

    def meets(self, rtol: float) -> bool:
        """Return whether each truncation error is under `rtol` of the norm, or under rounding."""
        return bool(np.all(self.truncation <= np.maximum(rtol * self.lengths, self.rounding)))


@dataclass(frozen=True)
class _BoundsWithin(SpectralBounds):
    """Spectral bounds that also use an interval which is known to hold the spectrum."""

    known: tuple[float, float]

    @functools.cached_property
    def enclosure(self) -> tuple[float, float]:
        (low, high), slack = super().enclosure, 2 * self.backward_error
        return (
            max(low, min(self.known[0], self.ends[0]) - slack),
            min(high, max(self.known[1], self.ends[1]) + slack),
        )


@dataclass(frozen=True)
class _Tabulated(Arbitrary):
    """An arbitrary f whose table of values also bounds the error of f(A)x."""

    # Lanczos takes some √κ·log n steps to show that the spectrum stays clear of zero, where roots
    # and logarithms are singular. For a diagonally dominant matrix the discs show it at once.
    gershgorin: tuple[float, float] = (-math.inf, math.inf)

    def assess(self, bounds: SpectralBounds) -> Assessment:
        assessment = super().assess(_BoundsWithin(bounds.jacobi, self.gershgorin))
        assert isinstance(assessment.integrand, _Tabulated)
        return assessment._replace(integrand=replace(assessment.integrand, bounds=bounds))

    def expansion(self, T: Jacobi) -> _Approximation:
        """Return f(T)e₁ and its error bounds, computed for a few columns at a time."""
        size = max(_ENTRIES_AT_ONCE // T.steps**2, 1)
        pieces = [self._expand(T.columns(slice(i, i + size))) for i in range(0, len(T.mass), size)]
        return _Approximation(*map(np.concatenate, zip(*pieces, strict=True)))

    def _expand(self, T: Jacobi) -> _Approximation:
        nodes, vectors = T.eigen()
        values, firsts = self(nodes), vectors[:, 0]
        backward_error = T.backward_error[:, None] * T.scale
        residuals = vectors[:, -1] * T.beta[-1][:, None]
        truncation = np.zeros(len(nodes))
        for c in np.flatnonzero(~T.ended):
            with np.errstate(all="ignore"):
                truncation[c] = self._bound(
                    nodes[c], firsts[c], residuals[c], backward_error[c, 0], T.scale
                )
        # Rounding moves the nodes, and at each step mixes a little of any eigenvector into Q.
        mixed = (T.product_error + 4 * T.perturbation) * T.steps**0.5 + CANCELLATION
        from_nodes = _norms(firsts * self.sensitivity(nodes, values, 2 * backward_error))
        rounding = from_nodes + mixed * abs(values).max(axis=1)
        coefficients = np.einsum("cji,ci->cj", vectors, values * firsts)
        return _Approximation(
            coefficients, np.nan_to_num(truncation, nan=1e300, posinf=1e300), rounding
        )

    def _bound(
        self, x: Reals, firsts: Reals, residuals: Reals, backward_error: float, scale: float
    ) -> float:
        """Return a bound on the truncation error ‖g(A)q‖ of one column, whose nodes are x.

        Its square is ∫ g²p² dμ, where ∫ p² dμ = 1 and gp is f less its interpolant at the nodes. As
        in quadrature/moments.py, the cell between two nodes adds its largest g², or its mass times
        its largest (gp)², whichever way gives the least total.
        """
        table, values, c = self._table, self(x), firsts * residuals
        low, high = min(table.points[0], x[0]), max(table.points[-1], x[-1])
        gaps = np.diff(np.hstack([low, x, high]))
        offsets = np.maximum(np.minimum(gaps[:-1], gaps[1:]) / 16, 4 * backward_error)
        extra = np.hstack([x - offsets, x + offsets, (x[1:] + x[:-1]) / 2]).clip(low, high)
        z, at_z = np.hstack([extra, table.points]), np.hstack([self.tolerant(extra), table.values])
        order = np.argsort(z)
        z, at_z = (part[order][np.isfinite(at_z[order])] for part in (z, at_z))
        unit = float(max(abs(at_z).max(), abs(values).max())) or 1.0

        g, inverse_p = np.zeros((2, len(z)))
        for part in np.array_split(np.arange(len(z)), 1 + len(z) * len(x) // _ENTRIES_AT_ONCE):
            # A point within rounding of a node is that node.
            distances = (z[part, None] - x) / scale
            terms = np.where(abs(distances) > backward_error / scale, c / distances, 0)
            g[part] = abs((terms * (at_z[part, None] / unit - values / unit)).sum(axis=1))
            inverse_p[part] = abs(terms.sum(axis=1))
        remainder = np.where(g > 0, g / inverse_p, 0)
        cells = np.searchsorted(x, z)
        split = cheapest_split(g[None] ** 2, remainder[None] ** 2, cells[None], firsts[None] ** 2)
        return unit * min(float(g.max()), float(np.nan_to_num(split[0], nan=np.inf)) ** 0.5)


@dataclass(frozen=True)
class TwoPass(MatrixFunction):
    """The two-pass Lanczos method for f(A)X: one pass finds T, and the other sums Q·f(T)e₁."""

    integrand: _Tabulated  # an Integrand too, for the quadrature of x†f(A)x
    scale: float
    perturbation: float
    most_steps: int = Arbitrary.most_steps

    blocks, passes = 6, 2

    def _lanczos(self, operator: Operator, X: Array) -> Lanczos:
        return Lanczos(operator, copied(operator, X), self.scale, self.perturbation)

    def first_pass(
        self, operator: Operator, X: Array, *, steps: int | None = None, rtol: float = 0.0
    ) -> Iterator[tuple[Jacobi, _Approximation]]:
        """Yield T and f(T)e₁ at each checkpoint, up to that at which `apply` stops.

        That shows the steps and the errors of f(A)X for half of its work.
        """
        lanczos = self._lanczos(operator, X)
        for count in step_counts(steps, self.integrand.fewest_steps, self.most_steps):
            T = lanczos.advance(count)
            if not T.mass.any():
                yield T, _Approximation(T.mass[:, None], T.mass, T.mass)
                return
            yield T, (found := self.integrand.expansion(T.without_gaps()))
            if found.meets(rtol):
                return

    def apply(
        self, operator: Operator, X: Array, *, steps: int | None = None, rtol: float = 0.0
    ) -> Action:
        *_, (T, approximation) = self.first_pass(operator, X, steps=steps, rtol=rtol)
        if not T.mass.any():
            return Action(copied(operator, X), T.mass, T.mass, T)
        coefficients, truncation, rounding = approximation
        lanczos, norms = self._lanczos(operator, X), np.sqrt(T.mass)
        with np.errstate(over="ignore", invalid="ignore"):
            block = combine(operator.backend, lanczos, coefficients.T * (norms / lanczos.length))
        second = lanczos.advance(T.steps)
        if not (np.array_equal(second.alpha, T.alpha) and np.array_equal(second.beta, T.beta)):
            # Products that add up in no fixed order gave another Q, to which other bounds apply.
            second_coefficients, truncation, rounding = self.integrand.expansion(
                second.without_gaps()
            )
            rounding = rounding + abs(second_coefficients - coefficients).sum(axis=1)
        return Action(block, truncation * norms, rounding * norms, second)
