"""The choice of the next step, from numbers alone.

Sampling's price is not known until its pilot has ended, nor a sparse factorisation's until its rows
are ordered. So the plan buys knowledge, cheapest first, but only for a fraction of what it may
save. What is spent in vain then adds at most about half to the route that is taken in the end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._backends.entries import Elimination
from ..settings import Settings
from .prices import Prices
from .steps import Action, Blocks, Findings, Outlook, Request, Setup, Stage, Step
from .survey import Survey

_PAYBACK = 3  # a look is taken if the work that it may save is this many times its price
# The share of another route's price that pilots may spend and foresee. They are given up with about
# two thirds of it spent. A sparse factorisation's price is the less certain.
_GAMBLE, _SPARSE_GAMBLE = 0.3, 0.8
_PREMIUM = 1.5  # an exact answer is worth this many times the work of an estimate
_RESCUE = 300e9  # and five minutes, where sampling cannot meet the tolerance at all
_SPANNED_ROWS = 32  # no more rows than a typical depth: exact even if samples are named

# Single-precision blocks for a double-precision matrix: with fewer rows they stay in cache and
# gain little, and with less dominance or a tighter tolerance their rounding would show.
_NARROW_ROWS, _NARROW_DOMINANCE, _NARROW_RTOL = 2**15, 1e-5, 3e-5
# Eigenvalues of mean 1 that vary by more than this are mostly near zero: precondition at once.
_WIDE_SPREAD = 4
_NEIGHBOURS = 40  # of a row of an approximate inverse
_RANKS = 64, 256, 1024  # of Nyström's preconditioner, tried in turn
_MOST_BASIS = 2**27  # entries in it
_MOST_GAIN = 30  # in work, of one preconditioner over another

# One sample's spread is such a share of the sum only if few eigenvalues dominate it. With samples
# named nothing is saved, so the share must be larger.
_PEAKED, _PEAKED_IF_NAMED = 0.03, 0.1
_DEFLATION_PILOTS = 6  # the work of deflating, in pilots
# Splitting costs a sample's work for each class, so it must leave enough repeats.
_LEAST_COLOURS, _MOST_COLOURS, _COLOUR_REPEATS, COLOUR_PILOT = 8, 32, 16, 8
_COLOUR_GAIN, _MOST_COLOUR_GAIN = 8, 100  # typical and greatest, in work
# Rows whose band is under this share of them stand in a local order, which another betters little.
_LOCAL_BAND, _MOST_NARROWING = 1 / 16, 8
_SOLVES = 128  # columns that a deflated estimate by solves takes
_CONTROL_GAIN = 4  # in variance: solves have no control variates


def first_probes(survey: Survey, settings: Settings) -> int:
    """A large matrix's probes are dear and much alike, and a small budget must leave some over."""
    few = survey.rows >= 2**14 or survey.stored >= 2**24 or (settings.samples or 32) < 32
    return min(8 if few else 16, settings.samples or settings.max_samples)


def plan(survey: Survey, request: Request, findings: Findings) -> Step:
    """A look to take, after which to ask again; or the route to the answer."""
    prices, samples = Prices(survey, request), request.settings.samples
    outlooks = _in_the_running(findings)
    lead = min(outlooks, key=lambda outlook: _at_stake(prices, outlook), default=None)
    if lead is None:
        setup = _first_setup(survey, request, findings)
        ahead = stake = prices.start(setup, _first(prices))
        sampling = Step(Action.PILOT, ahead, setup)
    else:
        ahead, stake = _ahead(prices, lead), _at_stake(prices, lead)
        sampling = Step(
            Action.LANCZOS if lead.stage is Stage.READY else Action.PILOT, ahead, lead.setup
        )
    if not request.question.auto:
        return sampling

    if samples and survey.rows <= max(samples, _SPANNED_ROWS):
        spanned = _cheapest(_exact_routes(prices, findings))
        if spanned.price <= _RESCUE:
            return spanned
    solves = _solves(prices, lead)
    other = _cheapest(_other_routes(prices, findings, solves))
    spent = sum(map(prices.spent, findings.outlooks))

    gamble = (_SPARSE_GAMBLE if survey.form == "sparse" else _GAMBLE) * other.price

    looks = list(_orderings(prices, findings, solves, min(stake, other.price), other))
    if lead:
        affordable = gamble - spent
        improvements = (
            *_preconditioners(prices, findings, lead, other),
            *_refinements(prices, lead, other),
        )
        looks += [look for look in improvements if look.price <= affordable]
    if looks:
        return _cheapest(looks)

    if sampling.action is Action.PILOT:
        return other if spent + ahead > gamble else sampling
    assert lead is not None
    if other.price <= stake and not samples:
        return other
    if samples:
        return other if other.price <= ahead else sampling
    each = prices.probes(lead.setup, lead.count * lead.classes, lead.depth) / lead.count
    return replace(sampling, fallback=other, fallback_probes=other.price / each)


def _cheapest(steps: Iterator[Step] | list[Step]) -> Step:
    return min(steps, key=lambda step: step.price, default=Step(Action.EIGENVALUES, math.inf))


def _first(prices: Prices) -> int:
    return first_probes(prices.survey, prices.request.settings)


# Sampling


def _first_setup(survey: Survey, request: Request, findings: Findings) -> Setup:
    settings, question = request.settings, request.question
    if findings.outlooks:  # each was blurred
        return findings.outlooks[-1].setup._replace(single=False)
    if settings.precision == np.float32:
        return Setup(single=True)
    free = question.auto and not settings.samples
    if free and question.integrand.preconditioned and survey.spread > _WIDE_SPREAD:
        return Setup(False, "fsai", _NEIGHBOURS)
    narrow = (
        question.auto
        and settings.precision is None
        and survey.form == "sparse"
        and survey.rows >= _NARROW_ROWS
        and survey.dominance > _NARROW_DOMINANCE
        and (settings.samples or settings.atol or settings.rtol >= _NARROW_RTOL)
    )
    return Setup(single=survey.single or bool(narrow))


def _in_the_running(findings: Findings) -> list[Outlook]:
    """A preconditioner of higher rank ends the pilots of the lower ones that are not ready."""
    rank = max(
        (o.setup.size for o in findings.outlooks if o.setup.preconditioner == "nystrom"), default=0
    )
    return [
        o
        for o in findings.outlooks
        if o.stage is Stage.READY
        or (
            o.stage is not Stage.BLURRED
            and (o.setup.preconditioner != "nystrom" or o.setup.size == rank)
        )
    ]


def _left(prices: Prices, outlook: Outlook) -> int:
    settings = prices.request.settings
    return (settings.samples or settings.max_samples) - outlook.drawn


def _may_deflate(prices: Prices, outlook: Outlook) -> bool:
    request = prices.request
    peaked = outlook.peak > (_PEAKED_IF_NAMED if request.settings.samples else _PEAKED)
    return request.question.integrand.peaked and peaked and not outlook.tried


def _ahead(prices: Prices, outlook: Outlook) -> float:
    """The work still to come. An unfinished stage is taken to be half way."""
    setup, count = outlook.setup, outlook.count
    if outlook.stage is Stage.SCOUTING:
        integrand = prices.request.question.integrand
        depth = max(integrand.shallowest, integrand.depth_share * outlook.scouted)
        pilot = prices.probes(setup, _first(prices), depth)
        return prices.scout(setup, outlook.scouted / 2) + pilot
    more = max(outlook.needed - count, 0)
    if outlook.stage is Stage.READY:
        more = min(more, _left(prices, outlook))
        return prices.probes(setup, more * outlook.classes, outlook.depth) if more else 0
    if not prices.request.settings.samples:  # refinements will cut the count
        if _may_deflate(prices, outlook):
            more = min(more, _DEFLATION_PILOTS * count)
        elif prices.survey.form == "sparse":
            more = min(more, max(more / _COLOUR_GAIN, _LEAST_COLOURS * _COLOUR_REPEATS))
    more = min(more, _left(prices, outlook))
    later = prices.probes(setup, more, 1.5 * outlook.depth) if more else 0
    return prices.probes(setup, count, outlook.depth / 2) + prices.judging(0) + later


def _at_stake(prices: Prices, outlook: Outlook) -> float:
    """The most that it is worth paying to be spared this pilot's course."""
    ahead = _ahead(prices, outlook)
    if outlook.stage is not Stage.READY:
        return ahead
    if math.isinf(outlook.needed):
        return min(ahead, _RESCUE)
    # max_samples also caps the work.
    return ahead if outlook.needed - outlook.count > _left(prices, outlook) else _PREMIUM * ahead


def _preconditioners(
    prices: Prices, findings: Findings, lead: Outlook, other: Step
) -> Iterator[Step]:
    survey, request, stake = prices.survey, prices.request, _at_stake(prices, lead)
    if not request.question.integrand.preconditioned or request.settings.precision == np.float32:
        return
    if lead.setup.preconditioner and stake > _MOST_GAIN * other.price:
        return
    # An unfinished pilot may well have as far to go as it has come.
    stake += 0 if lead.stage is Stage.READY else prices.spent(lead)
    setups = []
    if survey.form != "operator":
        setups.append(Setup(False, "fsai", _NEIGHBOURS))
    if survey.form != "sparse":
        ranks = (k for k in _RANKS if 4 * k <= survey.rows and k * survey.rows <= _MOST_BASIS)
        setups += [Setup(False, "nystrom", k) for k in ranks]
    tried = {outlook.setup for outlook in findings.outlooks}
    for setup in setups:
        price = prices.start(setup, _first(prices))
        if setup not in tried and _PAYBACK * price <= stake:
            yield Step(Action.PILOT, price, setup)


def _refinements(prices: Prices, lead: Outlook, other: Step) -> Iterator[Step]:
    """Deflation, and then colours. Each needs a new pilot."""
    samples, left = prices.request.settings.samples, _left(prices, lead)
    more = lead.needed - lead.count
    if lead.stage is not Stage.READY or math.isinf(more) or left < COLOUR_PILOT:
        return
    if _may_deflate(prices, lead) and (samples or more > _DEFLATION_PILOTS * lead.count):
        price = prices.probes(lead.setup, _DEFLATION_PILOTS * lead.count, lead.depth)
        yield Step(Action.DEFLATE, price, lead.setup)
        return
    survey = prices.survey
    if samples or survey.form != "sparse" or Action.COLOUR in lead.tried:
        return
    colours = int(min(min(more, left) / _COLOUR_REPEATS, _MOST_COLOURS))
    enough = colours >= max(_LEAST_COLOURS, survey.stored / survey.rows / 2)
    hopeless = more > _MOST_COLOUR_GAIN * _MOST_COLOURS * left
    hoped = prices.probes(lead.setup, more / _COLOUR_GAIN, lead.depth)
    if enough and not hopeless and hoped < other.price:
        price = prices.probes(lead.setup, colours * COLOUR_PILOT, lead.depth)
        yield Step(Action.COLOUR, price, lead.setup, colours)


# The other routes


def _solves(prices: Prices, lead: Outlook | None) -> float:
    """Real columns to solve for with a sparse factor: none, but for the trace of the inverse."""
    request = prices.request
    if not request.question.integrand.by_solves:
        return 0
    if request.settings.samples:
        return 2 * request.settings.samples * request.columns
    flat = lead and lead.stage is not Stage.SCOUTING and lead.peak <= _PEAKED
    more = _CONTROL_GAIN * lead.needed * request.columns if lead and flat else 0
    return min(
        more if _SOLVES < more < math.inf else _SOLVES, prices.survey.rows * prices.survey.parts
    )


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
    if survey.form != "sparse" or (request.settings.samples and not solves):
        return
    n, lower = survey.rows, (survey.stored + survey.rows) / 2
    without_fill, hopes = Elimination(None, lower, lower**2 / n), []
    if not request.question.integrand.definite:
        if not findings.blocks:
            hopes.append((Step(Action.SPLIT, prices.search()), prices.blocks(Blocks(None, n, n))))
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
        if _PAYBACK * look.price <= stake and look.price + best.price < stake:
            yield look
