"""The configuration that sampling starts with, and the changes to it that may repay their price."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._linalg.matrix import Properties
from .decisions import Action, Analysis, Configuration, PilotForecast, Request, Stage, Step
from .forecasts import (
    COLOUR_GAIN,
    COLOUR_REPEATS,
    DEFLATION_PILOTS,
    LEAST_COLOURS,
    PAYBACK,
    expected_cost,
    first_probes,
    may_deflate,
    probes_left,
)
from .prices import Prices

# Single-precision blocks for a double-precision matrix: with fewer rows they stay in cache and
# gain little, and with less dominance or a tighter tolerance their rounding would show.
_SINGLE_ROWS, _SINGLE_DOMINANCE, _SINGLE_RTOL = 2**15, 1e-5, 3e-5
# Eigenvalues of mean 1 that vary by more than this are mostly near zero: precondition at once.
_WIDE_VARIANCE = 4
_TRACES_SHARE = 4  # of the least pilot's price, that the traces of A³ and A⁴ may take
NEIGHBOURS = 40  # for each row of an approximate inverse factor
_RANKS = 64, 256, 1024  # of Nyström's preconditioner, tried in turn
_MOST_GAIN = 30  # the most that one preconditioner is taken to cut another's work by
_MOST_COLOURS, COLOUR_PILOT = 32, 8
_MOST_COLOUR_GAIN = 100  # the most that colouring is taken to cut the work by


def first_configuration(
    properties: Properties, request: Request, analysis: Analysis
) -> Configuration:
    """Return the configuration for a new pilot, when no pilot is active."""
    settings, question = request.settings, request.question
    if analysis.forecasts:  # each pilot so far needed double precision
        return analysis.forecasts[-1].configuration._replace(single=False)
    if settings.precision == np.float32:
        return Configuration(single=True)
    free = question.auto and not settings.samples
    if free and question.integrand.preconditioned and properties.variance > _WIDE_VARIANCE:
        return Configuration(False, "fsai", NEIGHBOURS)
    single_suffices = (
        question.auto
        and settings.precision is None
        and properties.form == "sparse"
        and properties.rows >= _SINGLE_ROWS
        and properties.dominance > _SINGLE_DOMINANCE
        and (settings.samples or settings.atol or settings.rtol >= _SINGLE_RTOL)
    )
    configuration, prices = (
        Configuration(single=properties.single or bool(single_suffices)),
        Prices(properties, request),
    )
    dear = prices.higher_traces() > _TRACES_SHARE * prices.start(
        configuration, first_probes(properties, settings)
    )
    return configuration._replace(degree=2) if dear else configuration


def preconditioners(
    prices: Prices, analysis: Analysis, lead: PilotForecast, other: Step
) -> Iterator[Step]:
    """Yield a pilot for each untried preconditioner that fits in memory and may repay its price.

    `lead` is the most promising pilot, and `other` the cheapest route without Lanczos.
    """
    properties, request, cost_ahead = prices.properties, prices.request, expected_cost(prices, lead)
    if not request.question.integrand.preconditioned or request.settings.precision == np.float32:
        return
    if lead.configuration.preconditioner and cost_ahead > _MOST_GAIN * other.price:
        return
    # An unfinished pilot may well have as far to go as it has come.
    cost_ahead += 0 if lead.stage is Stage.READY else prices.spent(lead)
    configurations = []
    if properties.form != "operator":
        configurations.append(Configuration(False, "fsai", NEIGHBOURS))
    if properties.form != "sparse":
        ranks = (k for k in _RANKS if 4 * k <= properties.rows)
        configurations += [Configuration(False, "nystrom", k) for k in ranks]
    tried = {forecast.configuration for forecast in analysis.forecasts}
    for configuration in configurations:
        price = prices.start(
            configuration, first_probes(prices.properties, prices.request.settings)
        )
        if (
            configuration not in tried
            and prices.fits(configuration)
            and PAYBACK * price <= cost_ahead
        ):
            yield Step(Action.PILOT, price, configuration)


def refinements(prices: Prices, lead: PilotForecast, other: Step) -> Iterator[Step]:
    """Yield the step that deflates the leading pilot, or else colours it, if that may repay.

    Either needs a new pilot.
    """
    samples, left = prices.request.settings.samples, probes_left(prices, lead)
    more = lead.needed - lead.count
    if lead.stage is not Stage.READY or math.isinf(more) or left < COLOUR_PILOT:
        return
    if may_deflate(prices, lead) and (samples or more > DEFLATION_PILOTS * lead.count):
        price = prices.probes(lead.configuration, DEFLATION_PILOTS * lead.count, lead.steps)
        yield Step(Action.DEFLATE, price, lead.configuration)
        return
    properties = prices.properties
    if samples or properties.form != "sparse" or Action.COLOUR in lead.tried:
        return
    colours = int(min(min(more, left) / COLOUR_REPEATS, _MOST_COLOURS))
    enough = colours >= max(LEAST_COLOURS, properties.nnz / properties.rows / 2)
    hopeless = more > _MOST_COLOUR_GAIN * _MOST_COLOURS * left
    coloured_price = prices.probes(lead.configuration, more / COLOUR_GAIN, lead.steps)
    if enough and not hopeless and coloured_price < other.price:
        price = prices.probes(lead.configuration, colours * COLOUR_PILOT, lead.steps)
        yield Step(Action.COLOUR, price, lead.configuration, colours)
