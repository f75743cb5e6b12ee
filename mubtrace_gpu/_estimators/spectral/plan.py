"""The planner, which chooses the next step from counts and prices, and never sees the matrix.

The price of sampling is not known until its pilot has ended, nor that of a sparse factorisation
until its rows are ordered. So the plan explores, cheapest step first, but only for a fraction of
what it may save. What is spent in vain then adds little to the route that is taken in the end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._backends.entries import SymbolicFactor
from ..._linalg.matrix import Properties
from .decisions import Action, Analysis, Blocks, Request, Stage, Step
from .forecasts import (
    PAYBACK,
    RESCUE,
    active_forecasts,
    covered_by_samples,
    expected_cost,
    first_probes,
    solves_needed,
    work_ahead,
)
from .improvements import first_configuration, preconditioners, refinements
from .prices import Prices

# The share of another route's price that pilots may spend and foresee. A sparse factorisation's
# price is the less certain.
_EXPLORATION_SHARE, _SPARSE_EXPLORATION_SHARE = 0.2, 0.8
# If the band is under this share of the rows, their order is local already, and reordering is taken
# to narrow it by this factor at most.
_LOCAL_BAND, _MOST_NARROWING = 1 / 16, 8


def plan(properties: Properties, request: Request, analysis: Analysis) -> Step:
    """Return the next step, which is an exploration or the route to the answer.

    After an exploration, the caller adds its result to `analysis` and asks again.
    """
    prices, samples = Prices(properties, request), request.settings.samples

    # What sampling would still cost, by its most promising pilot.
    lead = min(
        active_forecasts(analysis), key=lambda pilot: expected_cost(prices, pilot), default=None
    )
    if lead is None:
        configuration = first_configuration(properties, request, analysis)
        cost_ahead = prices.start(configuration, first_probes(properties, request.settings))
        sampling = Step(Action.PILOT, cost_ahead, configuration)
    else:
        action = Action.LANCZOS if lead.stage is Stage.READY else Action.PILOT
        cost_ahead, sampling = (
            expected_cost(prices, lead),
            Step(action, work_ahead(prices, lead), lead.configuration),
        )
    if not request.question.auto:
        return sampling

    # The cheapest other route that is known.
    if samples and request.factorise and covered_by_samples(properties.rows, request.settings):
        exact = _cheapest(_exact_routes(prices, analysis))
        if exact.price <= RESCUE:
            return exact
    solves = solves_needed(prices, lead)
    other = _cheapest(_other_routes(prices, analysis, solves))
    exploration_budget = (
        _SPARSE_EXPLORATION_SHARE if properties.form == "sparse" else _EXPLORATION_SHARE
    ) * other.price
    exploration_budget -= sum(map(prices.spent, analysis.forecasts))

    # Explorations that may make either cheaper.
    explorations = list(_orderings(prices, analysis, solves, min(cost_ahead, other.price), other))
    if lead:
        changes = *preconditioners(prices, analysis, lead, other), *refinements(prices, lead, other)
        explorations += [change for change in changes if change.price <= exploration_budget]
    if explorations:
        return _cheapest(explorations)

    # The choice.
    if lead is None or lead.stage is not Stage.READY:
        return sampling if sampling.price <= exploration_budget else other
    if other.price <= (sampling.price if samples else cost_ahead):
        return other
    if samples:
        return sampling
    probe_price = (
        prices.probes(lead.configuration, lead.count * lead.classes, lead.steps) / lead.count
    )
    return replace(sampling, fallback=other, fallback_probes=other.price / probe_price)


def _cheapest(steps: Iterator[Step] | list[Step]) -> Step:
    """Return the step of least price, or one of infinite price if there are none."""
    return min(steps, key=lambda step: step.price, default=Step(Action.EIGENVALUES, math.inf))


def _exact_routes(prices: Prices, analysis: Analysis) -> Iterator[Step]:
    """Yield the dense or diagonal route, and that by components if they are known."""
    integrand = prices.request.question.integrand
    if integrand.definite and not prices.properties.is_diagonal:
        yield prices.dense(inverse=integrand.by_solves)
    else:
        yield prices.eigenvalues()
    if analysis.blocks:
        yield prices.blocks(analysis.blocks)


def _other_routes(prices: Prices, analysis: Analysis, solves: float) -> Iterator[Step]:
    """Yield the routes without Lanczos that the request allows and the analysis can price.

    A fixed sample count must be drawn, which leaves only the routes that sample through solves.
    """
    samples = prices.request.settings.samples
    if not prices.request.factorise:
        return
    if not samples:
        yield from _exact_routes(prices, analysis)
    if solves or not samples:
        if analysis.band:
            yield prices.band(analysis.band, solves)
        if analysis.fill:
            yield prices.sparse(analysis.fill, solves)


def _orderings(
    prices: Prices, analysis: Analysis, solves: float, cost_ahead: float, other: Step
) -> Iterator[Step]:
    """Yield the symbolic analyses of a sparse matrix whose best outcome would save enough work."""
    properties, request = prices.properties, prices.request
    if (
        properties.form != "sparse"
        or not request.factorise
        or (request.settings.samples and not solves)
    ):
        return
    n, lower = properties.rows, (properties.nnz + properties.rows) / 2
    without_fill, candidates = SymbolicFactor(None, lower, lower**2 / n), []
    if not request.question.integrand.definite:
        if not analysis.blocks:
            candidates.append(
                (Step(Action.SPLIT, prices.splitting()), prices.blocks(Blocks(None, n, n)))
            )
    else:
        if not analysis.reordered:
            narrowest = without_fill
            if analysis.band and analysis.band.entries < _LOCAL_BAND * n * n:
                entries = analysis.band.entries / _MOST_NARROWING
                narrowest = SymbolicFactor(None, entries, entries**2 / n)
            candidates.append(
                (Step(Action.REORDER, prices.search()), prices.band(narrowest, solves))
            )
        if not analysis.fill:
            work = max(prices.ordering(), analysis.fill_work)
            exploration = Step(Action.FILL, work, most_flops=other.price / request.costs.lu_flop)
            candidates.append((exploration, prices.sparse(without_fill, solves)))
    for exploration, best_case in candidates:
        if (
            PAYBACK * exploration.price <= cost_ahead
            and exploration.price + best_case.price < cost_ahead
        ):
            yield exploration
