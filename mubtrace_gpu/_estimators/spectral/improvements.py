"""The setup that sampling starts with, and the changes to it that may repay their price."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._linalg.matrix import Survey
from .forecasts import (
    COLOUR_GAIN,
    COLOUR_REPEATS,
    DEFLATION_PILOTS,
    LEAST_COLOURS,
    PAYBACK,
    at_stake,
    first_probes,
    may_deflate,
    probes_left,
)
from .prices import Prices
from .steps import Action, Findings, Outlook, Request, Setup, Stage, Step

# Single-precision blocks for a double-precision matrix: with fewer rows they stay in cache and
# gain little, and with less dominance or a tighter tolerance their rounding would show.
_NARROW_ROWS, _NARROW_DOMINANCE, _NARROW_RTOL = 2**15, 1e-5, 3e-5
# Eigenvalues of mean 1 that vary by more than this are mostly near zero: precondition at once.
_WIDE_SPREAD = 4
_WALKS_SHARE = 4  # of the least pilot's price, that the traces of A³ and A⁴ may take
NEIGHBOURS = 40  # of a row of an approximate inverse
_RANKS = 64, 256, 1024  # of Nyström's preconditioner, tried in turn
_MOST_GAIN = 30  # in work, of one preconditioner over another
_MOST_COLOURS, COLOUR_PILOT = 32, 8
_MOST_COLOUR_GAIN = 100  # in work


def first_setup(survey: Survey, request: Request, findings: Findings) -> Setup:
    settings, question = request.settings, request.question
    if findings.outlooks:  # each was blurred
        return findings.outlooks[-1].setup._replace(single=False)
    if settings.precision == np.float32:
        return Setup(single=True)
    free = question.auto and not settings.samples
    if free and question.integrand.preconditioned and survey.spread > _WIDE_SPREAD:
        return Setup(False, "fsai", NEIGHBOURS)
    narrow = (
        question.auto
        and settings.precision is None
        and survey.form == "sparse"
        and survey.rows >= _NARROW_ROWS
        and survey.dominance > _NARROW_DOMINANCE
        and (settings.samples or settings.atol or settings.rtol >= _NARROW_RTOL)
    )
    setup, prices = Setup(single=survey.single or bool(narrow)), Prices(survey, request)
    dear = prices.walks() > _WALKS_SHARE * prices.start(setup, first_probes(survey, settings))
    return setup._replace(degree=2) if dear else setup


def preconditioners(
    prices: Prices, findings: Findings, lead: Outlook, other: Step
) -> Iterator[Step]:
    survey, request, stake = prices.survey, prices.request, at_stake(prices, lead)
    if not request.question.integrand.preconditioned or request.settings.precision == np.float32:
        return
    if lead.setup.preconditioner and stake > _MOST_GAIN * other.price:
        return
    # An unfinished pilot may well have as far to go as it has come.
    stake += 0 if lead.stage is Stage.READY else prices.spent(lead)
    setups = []
    if survey.form != "operator":
        setups.append(Setup(False, "fsai", NEIGHBOURS))
    if survey.form != "sparse":
        ranks = (k for k in _RANKS if 4 * k <= survey.rows)
        setups += [Setup(False, "nystrom", k) for k in ranks]
    tried = {outlook.setup for outlook in findings.outlooks}
    for setup in setups:
        price = prices.start(setup, first_probes(prices.survey, prices.request.settings))
        if setup not in tried and prices.fits(setup) and PAYBACK * price <= stake:
            yield Step(Action.PILOT, price, setup)


def refinements(prices: Prices, lead: Outlook, other: Step) -> Iterator[Step]:
    """Deflation, and then colours. Each needs a new pilot."""
    samples, left = prices.request.settings.samples, probes_left(prices, lead)
    more = lead.needed - lead.count
    if lead.stage is not Stage.READY or math.isinf(more) or left < COLOUR_PILOT:
        return
    if may_deflate(prices, lead) and (samples or more > DEFLATION_PILOTS * lead.count):
        price = prices.probes(lead.setup, DEFLATION_PILOTS * lead.count, lead.depth)
        yield Step(Action.DEFLATE, price, lead.setup)
        return
    survey = prices.survey
    if samples or survey.form != "sparse" or Action.COLOUR in lead.tried:
        return
    colours = int(min(min(more, left) / COLOUR_REPEATS, _MOST_COLOURS))
    enough = colours >= max(LEAST_COLOURS, survey.stored / survey.rows / 2)
    hopeless = more > _MOST_COLOUR_GAIN * _MOST_COLOURS * left
    hoped = prices.probes(lead.setup, more / COLOUR_GAIN, lead.depth)
    if enough and not hopeless and hoped < other.price:
        price = prices.probes(lead.setup, colours * COLOUR_PILOT, lead.depth)
        yield Step(Action.COLOUR, price, lead.setup, colours)
