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
from ..._linalg.bounds import scout
from ..._linalg.errors import not_fixed
from ..._linalg.funm import Prepared, function_of
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Subject, in_precision
from ..._linalg.quadrature.arbitrary import Arbitrary
from ..._sampling.run import Run
from ..examination import confirmed
from ..spectral.advice import advised, for_definite
from ..spectral.forecasts import RESCUE, spanned
from ..spectral.solver import inverse_of
from .course import Course, Exact, costs_of
from .exact import Inversions, eigenvectors
from .functions import function_splits, inverse_splits, plain_function, plain_inverse
from .host_staged import with_room
from .powers import Walks
from .splits import Family, Split

_LEAST_PRODUCTS = 4096  # that scouting, a pilot and the first samples take
LARGEST_EXPONENT = math.log(np.finfo(float).max)
_HEADROOM = 2.0**-32  # a factor that keeps the sums of squares of exp(A/2) finite
# Lanczos resolves a row of exp(A/2) down to this many roundings of the longest, for each √n.
_RESOLVED = 1e10
_SERIES_SHARE, _SERIES_IF_NAMED = 0.02, 1e-10  # its error: a share of rtol, or relative

Routes = Callable[[float], Exact | None]


def function_diagonal(
    run: Run, subject: Subject, f: Callable[[Any], Any], *, auto: bool, weight: float = 1.0
) -> Estimate:
    """Of weight·f(A)."""
    route = eigenvectors(run, subject, Arbitrary(f, subject.past_zero), weight) if auto else None
    if estimate := _at_once(run, subject, lambda stake: route):
        return estimate
    run.progress.stage("scouting")
    prepared = _roomy(run, function_of(subject, f, run.settings.precision))
    if prepared.doubt:
        run.on(prepared.operator).restart_if_single()
    if not auto:
        return _plain(run, subject, prepared, plain_function(prepared, weight))
    family = functools.partial(function_splits, subject, prepared, weight)
    return _reduced(run, subject, prepared, family, lambda stake: route, separable=True)


def inverse_diagonal(run: Run, subject: Subject, *, auto: bool) -> Estimate:
    routes = Inversions(run, subject) if auto else None
    if routes and (estimate := _at_once(run, subject, routes)):
        return estimate
    prepared = _roomy(run, inverse_of(run, subject, auto=auto, probes=run.settings.samples or 256))
    if prepared.doubt:
        remedies = for_definite(subject.survey, run.settings, auto=auto)
        prepared = prepared._replace(doubt=advised(prepared.doubt, remedies))
    if not routes:
        return _plain(run, subject, prepared, plain_inverse(prepared))
    family = functools.partial(inverse_splits, run, subject, prepared)
    return _reduced(run, subject, prepared, family, routes, separable=False)


def exponential_diagonal(run: Run, subject: Subject, *, auto: bool) -> Estimate:
    """For a graph's adjacency matrix."""
    subject = in_precision(subject, run.settings.precision or np.float64)
    for seen in scout(subject.operator, subject.scale):
        largest, ceiling = seen.ends[1], seen.enclosure[1]
        if ceiling <= largest + 0.25 or largest > LARGEST_EXPONENT:
            break
    if largest > LARGEST_EXPONENT:
        raise ValueError(
            f"the centralities add up to about exp({largest:.0f}) or more, which overflows; "
            "divide the weights by one number, or use diagonal_function with exp(x − c)"
        )
    shift = min(ceiling, LARGEST_EXPONENT - 1e-9)
    f, weights = functools.partial(_exponential, shift, 1.0), subject.sparse.content.data
    if not auto or (weights is not None and weights.min() < 0) or _even(run, subject, ceiling):
        return function_diagonal(run, subject, f, auto=auto, weight=math.exp(shift))
    settings, operator = run.settings, with_room(subject.operator, run.settings)
    error = _SERIES_IF_NAMED if settings.samples else min(_SERIES_SHARE * settings.rtol, 1e-3)
    walks = Walks.of(operator, ceiling, error, _HEADROOM if ceiling > 600 else 1.0)
    course = Course(run.on(operator), pattern=subject.sparse, separable=True)
    if spanned(operator.n, settings):
        return course.swept(walks)
    return course.reduced(Family(iter([walks])))


def _roomy(run: Run, prepared: Prepared) -> Prepared:
    if (operator := with_room(prepared.operator, run.settings)) is prepared.operator:
        return prepared
    # A copy is made as for pickling, and so is on the host.
    return prepared._replace(operator=operator, function=copy.copy(prepared.function))


def _exponential(shift: float, rate: float, x: Reals) -> Reals:
    return np.exp(rate * (x - shift))


def _even(run: Run, subject: Subject, ceiling: float) -> bool:
    """Whether errors in norm are small beside every row of exp(A/2).

    Its entries are not negative, so a row is no shorter than its sum over √n, nor than 1.
    """
    operator = with_room(subject.operator, run.settings)
    least = _RESOLVED * operator.eps * operator.n**0.5
    if math.exp(-ceiling / 2) >= least or least >= 1:
        return least < 1
    half = functools.partial(_exponential, ceiling, 0.5)
    function = function_of(subject, half, run.settings.precision).function
    ones = operator.backend.xp.ones((operator.n, 1), operator.dtype)
    images = function.apply(operator, ones)
    return bool(on_host(images.block.min()) - images.error[0] >= least)


def _at_once(run: Run, subject: Subject, routes: Routes) -> Estimate | None:
    """The exact answer, if it is less work than even the least sampling."""
    costs = costs_of(run)
    stake = _LEAST_PRODUCTS * (subject.operator.column_cost(costs) + costs.call / 8)
    if spanned(run.operator.n, run.settings):
        stake = RESCUE
    elif run.settings.samples:
        return None
    route = routes(stake)
    return _confirmed(run, subject, route.finish(run)) if route and route.price <= stake else None


def _plain(run: Run, subject: Subject, prepared: Prepared, split: Split) -> Estimate:
    return _judged(run, subject, prepared, Course(run.on(prepared.operator)).plain(split))


def _reduced(
    run: Run,
    subject: Subject,
    prepared: Prepared,
    family: Callable[[], Family],
    routes: Routes,
    *,
    separable: bool,
) -> Estimate:
    route = routes(RESCUE) if prepared.doubt and not run.settings.samples else None
    if route and route.price <= RESCUE:
        return _confirmed(run, subject, route.finish(run))
    pattern = subject.entries if isinstance(subject.entries, SparseEntries) else None
    course = Course(run.on(prepared.operator), routes, pattern, separable)
    return _judged(run, subject, prepared, course.reduced(family()))


def _judged(run: Run, subject: Subject, prepared: Prepared, estimate: Estimate) -> Estimate:
    if prepared.doubt and estimate.method not in ("exact", "factorisation", "eigenvalues"):
        run.warn(prepared.doubt)
        estimate = replace(estimate, converged=False)
    return _confirmed(run, subject, estimate)


def _confirmed(run: Run, subject: Subject, estimate: Estimate) -> Estimate:
    if (checked := confirmed(run.on(subject.operator, here=True), estimate)) is None:
        raise not_fixed()
    return checked
