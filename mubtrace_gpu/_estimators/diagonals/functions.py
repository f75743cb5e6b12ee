"""The splits of f(A) and of A⁻¹, whose sides come from series.py or from lanczos_split.py.

With a polynomial p under f, f(A) = p(A) + L² for L = √(f − p)(A). The diagonal of p(A) is known,
and the noise of an entry is at most √2 times the part of it that p misses. With any other
polynomial, f(A) = p(A) + (f − p)(A)·I.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from ..._backends.costs import CPU, Costs
from ..._backends.entries import Entries, SparseEntries
from ..._backends.interface import Array
from ..._linalg.bounds import spectral_bounds
from ..._linalg.chebyshev import Expansion
from ..._linalg.funm import PreparedFunction, TwoPass, function_of
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix, Properties
from ..._linalg.preconditioners import Preconditioner
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from ..._sampling.run import Run
from .controls import (
    FITTING_CALLS,
    Control,
    FunctionValues,
    Gap,
    PowerDiagonals,
    cancels,
    control,
    highest_under,
    least_squares,
    under_reciprocal,
)
from .estimator import has_pilot
from .lanczos_split import ConjugateGradientSplit, LanczosSplit, pilot_rtol
from .pattern_powers import PatternPower, centred_powers, pattern_powers
from .series import ChebyshevSplit
from .splits import CandidateSplits, Checkpoint, HigherDegreeSplits, Sides, Split, row_lengths

_FIRST_BIAS = 2e-3  # the error of a series in a pilot, as a share of a typical entry
_ROUGH_SHARE = 0.1  # of the tolerance, that the least error of a rough series may take
# If |f| is nowhere under this share of its mean at the Ritz values, the best control goes first.
# That gains 9 times for the root of the 80² field of benchmarks/methods.py.
_NARROW_RANGE = 1e-3
_NOTHING_LEFT = 1e-6  # a polynomial that misses no more than this share of f leaves nothing
# Lanczos is not tried against a series of no higher degree. In benchmarks/ablation.py, always
# trying it costs up to 1.2 times, and never trying it up to 2.2 times.
_SHORT_SERIES = 32
_CONTROL_SHARE = 0.25  # of the work ahead, that a control of higher degree may take
_TIGHT = 0.05  # of the spectrum's width, between its outermost nodes and the bounds on it
_RULE_STEPS = 64  # Lanczos steps in the Gauss rule that a polynomial is fitted with
_GRID = 513  # even points that join f's table, at which a polynomial is kept under f

_ZERO = Control(Polynomial([0.0]), 0.0, 0.0)


def _residual(f: Callable[[Reals], NDArray[Any]], p: Polynomial, x: Reals) -> NDArray[Any]:
    """Return f(x) − p(x)."""
    return f(x) - p(x)


def _residual_root(f: Callable[[Reals], NDArray[Any]], sign: int, p: Polynomial, x: Reals) -> Reals:
    """Return √(sign·f(x) − p(x))."""
    return np.sqrt(sign * f(x) - p(x))


def _with_function(function: TwoPass, f: Callable[[Reals], NDArray[Any]]) -> TwoPass:
    """Return the matrix function with f in place of its own scalar function."""
    return replace(function, integrand=replace(function.integrand, f=f))


def _with_tight_bounds(function: TwoPass, operator: Operator) -> TwoPass:
    """Return the function with tight spectral bounds, as a polynomial must stay under f there."""
    integrand = function.integrand

    def refinements() -> Iterator[Any]:
        yield integrand.bounds
        yield from spectral_bounds(operator, function.scale, function.perturbation)

    for bounds in refinements():
        (low, high), (lower_bound, upper_bound) = bounds.ends, bounds.enclosure
        slack = max(low - lower_bound, upper_bound - high)
        lower_bound = max(lower_bound, integrand.interval[0])
        upper_bound = min(upper_bound, integrand.interval[1])
        if slack <= _TIGHT * (high - low) + 2 * bounds.backward_error:
            break
    return replace(
        function, integrand=replace(integrand, interval=(lower_bound, upper_bound), bounds=bounds)
    )


def _function_values(function: TwoPass) -> FunctionValues:
    """Return f's values on a grid over the spectral bounds, and at the nodes of a Gauss rule."""
    integrand = function.integrand
    assert integrand.bounds is not None
    nodes, weights = (part.ravel() for part in integrand.bounds.jacobi.first(_RULE_STEPS).gauss())
    points, values = integrand.sampled(_GRID)
    return FunctionValues(
        points, values, nodes, weights / weights.sum(), integrand(nodes), integrand.tolerant
    )


def _method_names(*names: str, p: Control) -> tuple[str, ...]:
    """Return the names for a result's method, with "controls" unless p's degree is 0."""
    return *names, *["controls"] * bool(p.degree)


def _backward_error(function: TwoPass, operator: Operator) -> float:
    """Return how far the matrix that is multiplied may be from A, in norm."""
    return function.perturbation + operator.product_error * max(
        map(abs, function.integrand.interval)
    )


def _cheaper_split(
    function: TwoPass,
    operator: Operator,
    f_values: FunctionValues,
    checkpoint: Checkpoint,
    *,
    series: bool,
    rough_error: float = 0.0,
    error_factor: float = 1.0,
    names: tuple[str, ...],
    **fields: Any,
) -> ChebyshevSplit | LanczosSplit:
    """Return the split for a pilot whose L is this function, by a series or by Lanczos.

    `series` says whether the spectral bounds are sure, as a series needs. A rough one must be able
    to bring a typical entry within `rough_error`. Lanczos may have `error_factor` times its usual
    error.
    """
    lanczos, short = LanczosSplit(function=function, names=("lanczos", *names), **fields), None
    if series and (expansion := _expansion(function, operator)):
        typical = row_lengths((f_values.weights**0.5 * function.integrand(f_values.nodes))[None])[0]
        slope = 2 * typical if fields.get("squares") else 1.0  # of an entry, in its row's error
        error = min(_FIRST_BIAS * f_values.size / (slope or 1), typical / 20)
        if expansion.smooth or expansion.errors.min() <= min(error, rough_error / (slope or 1)):
            short = ChebyshevSplit(
                expansion=expansion,
                degree=expansion.degree_for(error),
                fallback=None if expansion.smooth else lanczos,
                names=("chebyshev", *names),
                **fields,
            )
    for split in _trials(short, lanczos, operator, error_factor * pilot_rtol(operator)):
        if not checkpoint(split):
            break
    return split


def _expansion(function: TwoPass, operator: Operator) -> Expansion | None:
    """Return the function's Chebyshev series, if it has one."""
    return Expansion.of(function.integrand, _backward_error(function, operator))


def _trials(
    series: ChebyshevSplit | None, lanczos: LanczosSplit, operator: Operator, rtol: float
) -> Iterator[ChebyshevSplit | LanczosSplit]:
    """Yield forecasts of Lanczos at `rtol`, and last that split or the series if it is cheaper.

    The CPU's costs decide on every backend, so that all take the same split.
    """
    if series is None or series.degree > _SHORT_SERIES:
        most = series.cost(operator, CPU) if series else math.inf
        for split in lanczos.lengthened(operator, rtol):
            if split.cost(operator, CPU) >= most or (series and split.exhausted):
                break
            yield split
        else:
            return
    assert series is not None
    yield series


def _exhausted(split: Split) -> bool:
    """Return whether the split uses Lanczos and has reached its limit on steps."""
    return isinstance(split, LanczosSplit) and split.exhausted


def _candidates(
    splits: Callable[[PowerDiagonals], Iterator[Split]],
    powers: PowerDiagonals,
    entries: Entries | None,
    interval: tuple[float, float],
) -> CandidateSplits:
    """Return the splits with the powers at hand, and the means to make some with higher ones."""
    # The higher powers are the host's work, and are not worth a transfer of the matrix.
    matrix = entries.for_scipy() if isinstance(entries, SparseEntries) else None
    if matrix is None or interval[0] >= interval[1]:
        return CandidateSplits(splits(powers))
    known = (len(powers.diagonals) - 1) // 2

    def later(power: PatternPower) -> Iterator[Split]:
        assert isinstance(entries, SparseEntries)
        yield from splits(centred_powers(entries, power.steps, *interval))

    def higher_degree(cost_ahead: float) -> HigherDegreeSplits | None:
        # On a mesh, the variance falls at least as fast as the inverse square of the degree.
        fitting = FITTING_CALLS * CPU.call
        works = [
            (fitting + power.cost + cost_ahead * (known / power.steps) ** 2, power)
            for power in pattern_powers(matrix, _CONTROL_SHARE * cost_ahead - fitting)
            if power.steps > known
        ]
        return HigherDegreeSplits(min(works)[0], later(min(works)[1])) if works else None

    return CandidateSplits(splits(powers), higher_degree)


def plain_function(prepared: PreparedFunction, weights: float) -> Split:
    """Return the split of weights·f(A) for the plain mean, with R = I and no control."""
    operator, function, _ = prepared
    assert isinstance(function, TwoPass)
    real = not np.iscomplexobj(function.integrand.sampled(2).values)
    split = LanczosSplit(function=function, weights=weights, real=real, names=("lanczos",))
    *_, split = split.lengthened(operator, pilot_rtol(operator))
    return split


def accurate_splits(prepared: PreparedFunction, weights: float) -> Iterator[Split]:
    """Yield forecasts of a split of weights·f(A) that errs only by rounding, and last that split.

    If there is none, the last is a LanczosSplit that is exhausted. R is L where f has a smooth
    root, as that resolves entries over twice as many digits.
    """
    operator, given, _ = prepared
    assert isinstance(given, TwoPass)
    function = _with_tight_bounds(given, operator)
    values, forms = function.integrand.sampled(2).values, [(function, False)]
    real = not np.iscomplexobj(values)
    if real and values.min() >= 0:
        root = functools.partial(_residual_root, function.integrand.tolerant, 1, _ZERO.polynomial)
        forms.insert(0, (_with_function(function, root), True))
    series = None
    for side, squares in forms:
        fields: dict[str, Any] = {"weights": weights, "real": real, "squares": squares}
        if (expansion := _expansion(side, operator)) and expansion.smooth:
            series = ChebyshevSplit(expansion=expansion, degree=expansion.degree_for(0), **fields)
            break
    yield from _trials(series, LanczosSplit(function=side, **fields), operator, 0.0)


def function_splits(
    run: Run, matrix: Matrix, prepared: PreparedFunction, checkpoint: Checkpoint, weights: float
) -> CandidateSplits:
    """Return the splits of weights·f(A).

    Those with R = L come first, as their noise is never far above an entry. Of these, the one with
    the best control leads, since its work limits the trials of the rest. But the one without a
    control leads if no pilot will compare them, or if entries may be too small for a control.
    """
    operator, given, warning = prepared
    assert isinstance(given, TwoPass)
    function = _with_tight_bounds(given, operator)
    f_values, f = _function_values(function), function.integrand.tolerant
    backward_error = _backward_error(function, operator)
    real = not np.iscomplexobj(f_values.values)
    best_first = has_pilot(run) and abs(f_values.at_nodes).min() > _NARROW_RANGE * f_values.size
    allowed = run.settings.atol / weights + run.settings.rtol * f_values.size
    cheaper = functools.partial(
        _cheaper_split,
        operator=operator,
        f_values=f_values,
        checkpoint=checkpoint,
        series=not warning,
        rough_error=_ROUGH_SHARE * allowed,
    )

    def splits(powers: PowerDiagonals) -> Iterator[Split]:
        close = control(least_squares, f_values, powers, backward_error)
        left = abs(f_values.values - close.polynomial(f_values.points)).max() / f_values.size
        bounded = real and left > _NOTHING_LEFT
        minorants = list(_minorants(f_values, powers, backward_error)) if bounded else []
        for sign, under in reversed(minorants) if best_first else minorants:
            if cancels(f_values, under):
                continue
            split = cheaper(
                _with_function(
                    function, functools.partial(_residual_root, f, sign, under.polynomial)
                ),
                known=under.diagonal,
                known_error=under.error,
                weights=sign * weights,
                squares=True,
                names=_method_names("squares", p=under),
            )
            if not _exhausted(split):
                yield split
        yield cheaper(
            _with_function(function, functools.partial(_residual, f, close.polynomial)),
            error_factor=max(_NOTHING_LEFT / (left + 1e-100), 1),
            known=close.diagonal,
            known_error=close.error,
            weights=weights,
            real=real,
            names=_method_names(p=close),
        )

    powers = PowerDiagonals(_diagonals(matrix, operator), matrix.scale)
    return _candidates(splits, powers, matrix.entries, function.integrand.interval)


def _minorants(
    f_values: FunctionValues, powers: PowerDiagonals, backward_error: float
) -> Iterator[tuple[int, Control]]:
    """Yield pairs of a sign s and a polynomial under s·f.

    The best pair comes last. Zero comes before it, if it is such a bound and the best may harm some
    entry.
    """
    sided = {1: f_values, -1: f_values.negated()}
    bounds = {
        sign: control(highest_under, each, powers, backward_error) for sign, each in sided.items()
    }

    def gap(sign: int) -> float:
        each = sided[sign]
        return float(each.weights @ (each.at_nodes - bounds[sign].polynomial(each.nodes)))

    best = -1 if gap(-1) < 0.9 * gap(1) else 1
    for sign, each in sided.items():
        if each.values.min() >= 0:
            if best != sign or _least(bounds[best].diagonal) < 0:
                yield sign, _ZERO
            break
    yield best, bounds[best]


def _least(diagonal: Any) -> float:
    return diagonal if isinstance(diagonal, float) else float(diagonal.min())


def _diagonals(matrix: Matrix, operator: Operator) -> list[Any]:
    """Return the diagonals of (A / scale)^j from j = 0, as far as they are cheap."""
    if matrix.entries is None:
        return [1.0]
    entries, centres, scale = matrix.entries, matrix.diagonal, matrix.scale
    found = centres / scale, matrix.row_squares(), *entries.higher_diagonals(1 / scale)
    return [1.0, *map(operator.backend.to_device, found)]


# The inverse, as G†M⁻¹G with M = GAG†


@dataclass(frozen=True, kw_only=True, eq=False)
class InverseRootSplit(Split):
    """A split of A⁻¹ with L = R = G†g(M).

    The squares of a row of G† add up to at most ‖M‖·(A⁻¹)ᵢᵢ. With A's diagonal D, L is SG†g(M) for
    the Jacobi step S = I − D⁻¹A. The diagonal of SA⁻¹S† is that of A⁻¹ − D⁻¹, so less is left to
    sample (Sidén, Lindgren, Bolin and Villani, 2018).
    """

    root: Split  # its L is g(M)
    solver: Solver
    upper_bound: float  # on M's eigenvalues
    diagonal: Array | None = None  # D

    adjustable = True

    @property
    def bias(self) -> float:
        return self.root.bias * math.sqrt(self.upper_bound)

    def sides(self, operator: Operator, X: Array) -> Sides:
        images, _, errors = self.root.sides(self.solver.preconditioned(operator), X)
        block = self.solver.multipliers(operator)[1](images)
        if self.diagonal is not None:
            block -= operator.multiply(block) / operator.backend.to_device(self.diagonal)[:, None]
        return Sides(block, block, errors * self.upper_bound**0.5)

    def adjoint_sides(self, operator: Operator, X: Array) -> Sides:
        if self.diagonal is not None:
            X = X - operator.multiply(X / operator.backend.to_device(self.diagonal)[:, None])
        X = self.solver.multipliers(operator)[0](X)
        sides = self.root.sides(self.solver.preconditioned(operator), X)
        return sides._replace(
            errors=sides.errors + self.root.bias * operator.backend.to_host(row_lengths(X.T))
        )

    @property
    def products(self) -> int:
        return self.root.products + (self.diagonal is not None)

    def cost(self, operator: Operator, costs: Costs) -> float:
        return self.root.cost(operator, costs)

    def tuned(self, operator: Operator, X: Array, factor: float) -> Split:
        return replace(self, root=self.root.tuned(self.solver.preconditioned(operator), X, factor))

    def more_accurate(self) -> Split:
        return replace(self, root=self.root.more_accurate())


def plain_inverse(prepared: PreparedFunction) -> Split:
    """Return the split of A⁻¹ for the plain mean, with R = I and no control."""
    assert isinstance(prepared.function, Solver)
    solved = ConjugateGradientSplit(function=prepared.function, in_energy=True, names=("lanczos",))
    return solved.with_pilot_steps(prepared.operator)


def inverse_splits(
    run: Run, matrix: Matrix, prepared: PreparedFunction, checkpoint: Checkpoint, row_cost: float
) -> CandidateSplits:
    """Return the splits of A⁻¹: by its square root, or else by conjugate gradients.

    The root is given up if the spectral bounds are unsure, or if it needs more steps than Lanczos
    can keep. `row_cost` is what the solver's preconditioner adds to a product, for each row.
    """
    operator, solver, warning = prepared
    assert isinstance(solver, Solver)
    names = [solver.name] if solver.name else []
    M = solver.preconditioned(operator)

    def solved() -> Iterator[Split]:
        assert isinstance(solver, Solver)
        split = ConjugateGradientSplit(
            function=solver, in_energy=True, row_cost=row_cost, names=("lanczos", *names)
        )
        if matrix.discs:
            diagonal = operator.backend.to_device(matrix.discs.centres)
            split = replace(split, balance=diagonal**0.5, weights=1 / diagonal)
        yield split.with_pilot_steps(operator)

    if warning:
        return CandidateSplits(solved())
    function = _reciprocal(run, solver, operator)
    f_values, squares = _function_values(function), _column_squares(solver.G, operator)
    # Without G†G there is no polynomial control. The Jacobi step then lowers the standard errors
    # 2 times on a 30³ grid, and 5 times on ca-AstroPh.
    diagonal = operator.backend.to_device(matrix.diagonal) if squares is None else None

    def splits(powers: PowerDiagonals) -> Iterator[Split]:
        under = control(under_reciprocal, f_values, powers, _backward_error(function, operator))
        gap = Gap.least(f_values, under.degree)
        if squares is None or _least(under.diagonal) <= 0:  # it would harm some entry
            under, gap = _ZERO, Gap(_ZERO.polynomial, math.inf)
        root = _cheaper_split(
            _with_function(function, gap.root),
            M,
            f_values,
            checkpoint,
            series=True,
            squares=True,
            row_cost=row_cost,
            names=_method_names(*names, "squares", p=under),
        )
        if _exhausted(root):
            yield from solved()
            return
        yield InverseRootSplit(
            root=root,
            solver=solver,
            upper_bound=function.integrand.interval[1],
            diagonal=diagonal,
            known=under.diagonal * squares if diagonal is None else 1 / diagonal,
            known_error=under.error * squares if diagonal is None else 0.0,
            squares=True,
            in_energy=True,
            names=root.names,
        )

    # Unless there is a preconditioner, a sparse operator is M itself.
    scaled = operator.entries() if matrix.properties.form == "sparse" and not names else None
    powers = PowerDiagonals([1.0] if names else _scaled_diagonals(matrix, scaled, operator))
    return _candidates(splits, powers, scaled, function.integrand.interval)


def _column_squares(G: Preconditioner | None, operator: Operator) -> Any:
    """Return the diagonal of G†G, or None if it is not known.

    That of G†p(M)G is p(M)'s times this, if G is diagonal or p is constant.
    """
    if G is None:
        return 1.0
    return None if (squares := G.gram_diagonal()) is None else operator.backend.to_device(squares)


def _reciprocal(run: Run, solver: Solver, operator: Operator) -> TwoPass:
    """Return 1/x as a function of M, above the lower bound that the solver has found."""
    M = solver.preconditioned(operator)
    matrix = Matrix(M, Properties(M.n, "operator"), solver.scale, M.eps, solver.perturbation)
    function = function_of(matrix, np.positive, run.settings.precision).function
    assert isinstance(function, TwoPass)
    low, high = function.integrand.interval
    integrand = replace(
        function.integrand, f=np.reciprocal, interval=(max(low, solver.lower_bound), high)
    )
    return _with_tight_bounds(replace(function, integrand=integrand), M)


def _scaled_diagonals(matrix: Matrix, scaled: Entries | None, operator: Operator) -> list[Any]:
    """Return the diagonals of M^j from j = 0, where M is A scaled to a unit diagonal."""
    if matrix.entries is None:
        return [1.0]
    found = [matrix.entries.squares(matrix.diagonal**-0.5)]
    found += scaled.higher_diagonals(1.0) if scaled else []
    return [1.0, operator.backend.ones(operator.n), *map(operator.backend.to_device, found)]
