"""The choice of the next step, from numbers alone.

Sampling's price is not known until its pilot has ended, nor a sparse factorisation's until its rows
are ordered. So the plan buys knowledge, cheapest first, but only for a fraction of what it may
save. What is spent in vain then adds little to the route that is taken in the end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._backends.entries import Elimination
from ..._linalg.matrix import Survey
from .forecasts import (
    PAYBACK,
    RESCUE,
    at_stake,
    first_probes,
    in_the_running,
    solves_needed,
    spanned,
    work_ahead,
)
from .improvements import first_setup, preconditioners, refinements
from .prices import Prices
from .steps import Action, Blocks, Findings, Request, Stage, Step

# The share of another route's price that pilots may spend and foresee. A sparse factorisation's
# price is the less certain.
_GAMBLE, _SPARSE_GAMBLE = 0.2, 0.8
# Rows whose band is under this share of them stand in a local order, which another betters little.
_LOCAL_BAND, _MOST_NARROWING = 1 / 16, 8


def plan(survey: Survey, request: Request, findings: Findings) -> Step:
    """A look to take, after which to ask again; or the route to the answer."""
    prices, samples = Prices(survey, request), request.settings.samples

    # What sampling would still cost, by its most promising pilot.
    lead = min(in_the_running(findings), key=lambda pilot: at_stake(prices, pilot), default=None)
    if lead is None:
        setup = first_setup(survey, request, findings)
        stake = prices.start(setup, first_probes(survey, request.settings))
        sampling = Step(Action.PILOT, stake, setup)
    else:
        action = Action.LANCZOS if lead.stage is Stage.READY else Action.PILOT
        stake, sampling = at_stake(prices, lead), Step(action, work_ahead(prices, lead), lead.setup)
    if not request.question.auto:
        return sampling

    # The cheapest other route that is known.
    if samples and request.factorise and spanned(survey.rows, request.settings):
        exact = _cheapest(_exact_routes(prices, findings))
        if exact.price <= RESCUE:
            return exact
    solves = solves_needed(prices, lead)
    other = _cheapest(_other_routes(prices, findings, solves))
    gamble = (_SPARSE_GAMBLE if survey.form == "sparse" else _GAMBLE) * other.price
    gamble -= sum(map(prices.spent, findings.outlooks))

    # Looks that may make either cheaper.
    looks = list(_orderings(prices, findings, solves, min(stake, other.price), other))
    if lead:
        changes = *preconditioners(prices, findings, lead, other), *refinements(prices, lead, other)
        looks += [change for change in changes if change.price <= gamble]
    if looks:
        return _cheapest(looks)

    # The choice.
    if lead is None or lead.stage is not Stage.READY:
        return sampling if sampling.price <= gamble else other
    if other.price <= (sampling.price if samples else stake):
        return other
    if samples:
        return sampling
    each = prices.probes(lead.setup, lead.count * lead.classes, lead.depth) / lead.count
    return replace(sampling, fallback=other, fallback_probes=other.price / each)


def _cheapest(steps: Iterator[Step] | list[Step]) -> Step:
    return min(steps, key=lambda step: step.price, default=Step(Action.EIGENVALUES, math.inf))


def _exact_routes(prices: Prices, findings: Findings) -> Iterator[Step]:
    integrand = prices.request.question.integrand
    if integrand.definite and not prices.survey.diagonal:
        yield prices.dense(inverse=integrand.by_solves)
    else:
        yield prices.eigenvalues()
    if findings.blocks:
        yield prices.blocks(findings.blocks)


def _other_routes(prices: Prices, findings: Findings, solves: float) -> Iterator[Step]:
    """Named samples must be drawn, which leaves only the routes that sample through solves."""
    samples = prices.request.settings.samples
    if not prices.request.factorise:
        return
    if not samples:
        yield from _exact_routes(prices, findings)
    if solves or not samples:
        if findings.band:
            yield prices.band(findings.band, solves)
        if findings.fill:
            yield prices.sparse(findings.fill, solves)


def _orderings(
    prices: Prices, findings: Findings, solves: float, stake: float, other: Step
) -> Iterator[Step]:
    """Looks at a sparse pattern, if even their best outcome would save enough."""
    survey, request = prices.survey, prices.request
    if (
        survey.form != "sparse"
        or not request.factorise
        or (request.settings.samples and not solves)
    ):
        return
    n, lower = survey.rows, (survey.stored + survey.rows) / 2
    without_fill, hopes = Elimination(None, lower, lower**2 / n), []
    if not request.question.integrand.definite:
        if not findings.blocks:
            hopes.append(
                (Step(Action.SPLIT, prices.splitting()), prices.blocks(Blocks(None, n, n)))
            )
    else:
        if not findings.reordered:
            narrowest = without_fill
            if findings.band and findings.band.entries < _LOCAL_BAND * n * n:
                entries = findings.band.entries / _MOST_NARROWING
                narrowest = Elimination(None, entries, entries**2 / n)
            hopes.append((Step(Action.REORDER, prices.search()), prices.band(narrowest, solves)))
        if not findings.fill:
            work = max(prices.ordering(), findings.fill_work)
            look = Step(Action.FILL, work, most_flops=other.price / request.costs.lu_flop)
            hopes.append((look, prices.sparse(without_fill, solves)))
    for look, best in hopes:
        if PAYBACK * look.price <= stake and look.price + best.price < stake:
            yield look
