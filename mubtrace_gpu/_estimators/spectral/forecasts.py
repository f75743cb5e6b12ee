"""The work that a pilot foresees, for the plan to weigh against other routes."""

from __future__ import annotations

import math

from ..._linalg.matrix import Properties
from ..._sampling.settings import Settings
from .decisions import Analysis, PilotForecast, Stage
from .prices import Prices

PAYBACK = 3  # a look is taken if the work that it may save is this many times its price
_PREMIUM = 1.5  # an exact answer is worth this many times the work of an estimate
RESCUE = 300e9  # and five minutes, where sampling cannot meet the tolerance at all

_SPANNED_ROWS = 32  # no more rows than a typical depth
_MANY_ROWS, _MANY_ENTRIES = 2**14, 2**24
# One sample's spread is such a share of the sum only if few eigenvalues dominate it. With samples
# named nothing is saved, so the share must be larger.
_PEAKED, _PEAKED_IF_NAMED = 0.03, 0.1
DEFLATION_PILOTS = 6  # the work of deflating, in pilots
# Splitting a probe by colour costs a sample's work for each class, so it must leave enough repeats.
LEAST_COLOURS, COLOUR_REPEATS = 8, 16
COLOUR_GAIN = 8  # in work, typically
_SOLVES = 128  # columns that a deflated estimate by solves takes
_CONTROL_GAIN = 4  # in variance: solves have no control variates
_STILL_TO_GO = 0.5  # of an unfinished pilot's depth


def covered_by_samples(rows: int, settings: Settings) -> bool:
    """Whether there are so few rows that the answer is exact even if samples are named."""
    return rows <= max(settings.samples or 0, _SPANNED_ROWS)


def first_probes(properties: Properties, settings: Settings) -> int:
    """A large matrix's probes are dear and much alike, and a small budget must leave some over."""
    few = (
        properties.rows >= _MANY_ROWS
        or properties.stored >= _MANY_ENTRIES
        or (settings.samples or 32) < 32
    )
    return min(8 if few else 16, settings.samples or settings.max_samples)


def in_the_running(analysis: Analysis) -> list[PilotForecast]:
    """A preconditioner of higher rank ends the pilots of the lower ones that are not ready."""
    rank = max(
        (
            o.configuration.size
            for o in analysis.forecasts
            if o.configuration.preconditioner == "nystrom"
        ),
        default=0,
    )
    return [
        o
        for o in analysis.forecasts
        if o.stage is Stage.READY
        or (
            o.stage is not Stage.NEEDS_DOUBLE
            and (o.configuration.preconditioner != "nystrom" or o.configuration.size == rank)
        )
    ]


def probes_left(prices: Prices, forecast: PilotForecast) -> int:
    settings = prices.request.settings
    return (settings.samples or settings.max_samples) - forecast.drawn


def may_deflate(prices: Prices, forecast: PilotForecast) -> bool:
    request = prices.request
    peaked = forecast.peak > (_PEAKED_IF_NAMED if request.settings.samples else _PEAKED)
    return request.question.integrand.peaked and peaked and not forecast.tried


def work_ahead(prices: Prices, forecast: PilotForecast) -> float:
    """The work still to come."""
    configuration, count = forecast.configuration, forecast.count
    if forecast.stage is Stage.BOUNDING:
        integrand = prices.request.question.integrand
        steps = max(integrand.fewest_steps, integrand.steps_share * forecast.bounds_steps)
        pilot = prices.probes(
            configuration, first_probes(prices.properties, prices.request.settings), steps
        )
        return prices.spectral_bounds(configuration, _STILL_TO_GO * forecast.bounds_steps) + pilot
    more = max(forecast.needed - count, 0)
    if forecast.stage is Stage.READY:
        more = min(more, probes_left(prices, forecast))
        return prices.probes(configuration, more * forecast.classes, forecast.steps) if more else 0
    if not prices.request.settings.samples:  # refinements will cut the count
        if may_deflate(prices, forecast):
            more = min(more, DEFLATION_PILOTS * count)
        elif prices.properties.form == "sparse":
            more = min(more, max(more / COLOUR_GAIN, LEAST_COLOURS * COLOUR_REPEATS))
    more = min(more, probes_left(prices, forecast))
    later = prices.probes(configuration, more, (1 + _STILL_TO_GO) * forecast.steps) if more else 0
    return (
        prices.probes(configuration, count, _STILL_TO_GO * forecast.steps)
        + prices.judging(0)
        + later
    )


def expected_cost(prices: Prices, forecast: PilotForecast) -> float:
    """The most that it is worth paying to be spared this pilot's course."""
    ahead = work_ahead(prices, forecast)
    if forecast.stage is not Stage.READY:
        return ahead
    if math.isinf(forecast.needed):
        return min(ahead, RESCUE)
    # max_samples also caps the work.
    return (
        ahead
        if forecast.needed - forecast.count > probes_left(prices, forecast)
        else _PREMIUM * ahead
    )


def solves_needed(prices: Prices, lead: PilotForecast | None) -> float:
    """Real columns to solve for with a sparse factor: none, but for the trace of the inverse."""
    request = prices.request
    if not request.question.integrand.by_solves:
        return 0
    if request.settings.samples:
        return 2 * request.settings.samples * request.columns
    flat = lead and lead.stage is not Stage.BOUNDING and lead.peak <= _PEAKED
    more = _CONTROL_GAIN * lead.needed * request.columns if lead and flat else 0
    return min(
        more if _SOLVES < more < math.inf else _SOLVES,
        prices.properties.rows * prices.properties.parts,
    )
