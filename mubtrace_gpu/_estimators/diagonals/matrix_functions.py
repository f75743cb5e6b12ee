"""The diagonals of f(A), A⁻¹ and exp(A): exact if that is cheap from the start, or else sampled."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.entries import SparseEntries
from ..._backends.places import on_host
from ..._estimate import Estimate
from ..._linalg.bounds import spectral_bounds
from ..._linalg.errors import not_fixed
from ..._linalg.funm import Prepared, function_of
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix, in_precision
from ..._linalg.quadrature.arbitrary import Arbitrary
from ..._sampling.run import Run
from ..examination import confirmed
from ..spectral.advice import advised, for_definite
from ..spectral.forecasts import RESCUE, covered_by_samples
from ..spectral.solver import inverse_of
from .driver import Driver, Exact, costs_of
from .exact import Inversions, eigenvectors
from .functions import function_splits, inverse_splits, plain_function, plain_inverse
from .host_staged import with_room
from .powers import Walks
from .splits import Family, Split

_LEAST_PRODUCTS = 4096  # that the spectral bounds, a pilot and the first samples take
LARGEST_EXPONENT = math.log(np.finfo(float).max)
_HEADROOM = 2.0**-32  # a factor that keeps the sums of squares of exp(A/2) finite
# Lanczos resolves a row of exp(A/2) down to this many roundings of the longest, for each √n.
_RESOLVED = 1e10
# The Taylor series' error is the first share of rtol, or with a fixed sample count the second share
# of an entry.
_SERIES_SHARE, _SERIES_IF_FIXED = 0.02, 1e-10

Routes = Callable[[float], Exact | None]


def function_diagonal(
    run: Run, matrix: Matrix, f: Callable[[Any], Any], *, auto: bool, weight: float = 1.0
) -> Estimate:
    """Return the estimate of the diagonal of weight·f(A)."""
    route = eigenvectors(run, matrix, Arbitrary(f, matrix.past_zero), weight) if auto else None
    if estimate := _at_once(run, matrix, lambda cost_ahead: route):
        return estimate
    run.progress.stage("bounding the spectrum")
    prepared = _staged_if_full(run, function_of(matrix, f, run.settings.precision))
    if prepared.warning:
        run.on(prepared.operator).restart_if_single()
    if not auto:
        return _plain(run, matrix, prepared, plain_function(prepared, weight))
    family = functools.partial(function_splits, matrix, prepared, weight)
    return _reduced(run, matrix, prepared, family, lambda cost_ahead: route, separable=True)


def inverse_diagonal(run: Run, matrix: Matrix, *, auto: bool) -> Estimate:
    """Return the estimate of the diagonal of A⁻¹, for a positive definite A."""
    routes = Inversions(run, matrix) if auto else None
    if routes and (estimate := _at_once(run, matrix, routes)):
        return estimate
    prepared = _staged_if_full(
        run, inverse_of(run, matrix, auto=auto, probes=run.settings.samples or 256)
    )
    if prepared.warning:
        remedies = for_definite(matrix.properties, run.settings, auto=auto)
        prepared = prepared._replace(warning=advised(prepared.warning, remedies))
    if not routes:
        return _plain(run, matrix, prepared, plain_inverse(prepared))
    family = functools.partial(inverse_splits, run, matrix, prepared)
    return _reduced(run, matrix, prepared, family, routes, separable=False)


def exponential_diagonal(run: Run, matrix: Matrix, *, auto: bool) -> Estimate:
    """Return the estimate of the diagonal of exp(A), for a graph's adjacency matrix."""
    matrix = in_precision(matrix, run.settings.precision or np.float64)
    for bounds in spectral_bounds(matrix.operator, matrix.scale):
        largest, upper_bound = bounds.ends[1], bounds.enclosure[1]
        if upper_bound <= largest + 0.25 or largest > LARGEST_EXPONENT:
            break
    if largest > LARGEST_EXPONENT:
        raise ValueError(
            f"the centralities add up to about exp({largest:.0f}) or more, which overflows; "
            "divide the weights by one number, or use diagonal_function with exp(x − c)"
        )
    shift = min(upper_bound, LARGEST_EXPONENT - 1e-9)
    f, weights = functools.partial(_exponential, shift, 1.0), matrix.sparse.content.data
    if (
        not auto
        or (weights is not None and weights.min() < 0)
        or _rows_are_resolved(run, matrix, upper_bound)
    ):
        return function_diagonal(run, matrix, f, auto=auto, weight=math.exp(shift))
    settings, operator = run.settings, with_room(matrix.operator, run.settings)
    error = _SERIES_IF_FIXED if settings.samples else min(_SERIES_SHARE * settings.rtol, 1e-3)
    walks = Walks.of(operator, upper_bound, error, _HEADROOM if upper_bound > 600 else 1.0)
    driver = Driver(run.on(operator), pattern=matrix.sparse, separable=True)
    if covered_by_samples(operator.n, settings):
        return driver.by_unit_vectors(walks)
    return driver.reduced(Family(iter([walks])))


def _staged_if_full(run: Run, prepared: Prepared) -> Prepared:
    """Return the prepared function, staged through the host if its device is too full."""
    if (operator := with_room(prepared.operator, run.settings)) is prepared.operator:
        return prepared
    # A copy is made as for pickling, and so is on the host.
    return prepared._replace(operator=operator, function=copy.copy(prepared.function))


def _exponential(shift: float, rate: float, x: Reals) -> Reals:
    return np.exp(rate * (x - shift))


def _rows_are_resolved(run: Run, matrix: Matrix, upper_bound: float) -> bool:
    """Return whether errors in norm are small beside every row of exp(A/2).

    Its entries are not negative, so a row is no shorter than its sum over √n, nor than 1.
    """
    operator = with_room(matrix.operator, run.settings)
    least = _RESOLVED * operator.eps * operator.n**0.5
    if math.exp(-upper_bound / 2) >= least or least >= 1:
        return least < 1
    half = functools.partial(_exponential, upper_bound, 0.5)
    function = function_of(matrix, half, run.settings.precision).function
    ones = operator.backend.xp.ones((operator.n, 1), operator.dtype)
    images = function.apply(operator, ones)
    return bool(on_host(images.block.min()) - images.error[0] >= least)


def _at_once(run: Run, matrix: Matrix, routes: Routes) -> Estimate | None:
    """Return the exact answer if it is less work than even the least sampling, and else None."""
    costs = costs_of(run)
    cost_ahead = _LEAST_PRODUCTS * (matrix.operator.column_cost(costs) + costs.call / 8)
    if covered_by_samples(run.operator.n, run.settings):
        cost_ahead = RESCUE
    elif run.settings.samples:
        return None
    route = routes(cost_ahead)
    return (
        _confirmed(run, matrix, route.finish(run)) if route and route.price <= cost_ahead else None
    )


def _plain(run: Run, matrix: Matrix, prepared: Prepared, split: Split) -> Estimate:
    return _with_warning(run, matrix, prepared, Driver(run.on(prepared.operator)).plain(split))


def _reduced(
    run: Run,
    matrix: Matrix,
    prepared: Prepared,
    family: Callable[[], Family],
    routes: Routes,
    *,
    separable: bool,
) -> Estimate:
    """Return the estimate with variance reduction.

    If its error bounds may not hold, an affordable exact route is taken instead.
    """
    route = routes(RESCUE) if prepared.warning and not run.settings.samples else None
    if route and route.price <= RESCUE:
        return _confirmed(run, matrix, route.finish(run))
    pattern = matrix.entries if isinstance(matrix.entries, SparseEntries) else None
    driver = Driver(run.on(prepared.operator), routes, pattern, separable)
    return _with_warning(run, matrix, prepared, driver.reduced(family()))


def _with_warning(run: Run, matrix: Matrix, prepared: Prepared, estimate: Estimate) -> Estimate:
    """Return the confirmed estimate, unconverged and with a warning if its bounds may not hold."""
    if prepared.warning and estimate.method not in ("exact", "factorisation", "eigenvalues"):
        run.warn(prepared.warning)
        estimate = replace(estimate, converged=False)
    return _confirmed(run, matrix, estimate)


def _confirmed(run: Run, matrix: Matrix, estimate: Estimate) -> Estimate:
    """Return the estimate. Raise if the operator proves to be random."""
    if (checked := confirmed(run.on(matrix.operator, here=True), estimate)) is None:
        raise not_fixed()
    return checked
