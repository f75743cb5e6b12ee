"""The work that a pilot predicts, for the plan to weigh against other routes."""

from __future__ import annotations

import math

from ..._linalg.matrix import Properties
from ..._sampling.settings import Settings
from .decisions import Analysis, PilotForecast, Stage
from .prices import Prices

PAYBACK = 3  # an exploration must be able to save this many times its price
_PREMIUM = 1.5  # an exact answer is worth this many times the work of an estimate
RESCUE = 300e9  # and this many nanoseconds, where sampling cannot meet the tolerance at all

_FEW_ROWS = 32  # about the number of Lanczos steps that a typical probe takes
_MANY_ROWS, _MANY_ENTRIES = 2**14, 2**24
# One sample's spread is such a share of the sum only if few eigenvalues dominate it. With a fixed
# sample count deflation saves no work, so the share must be larger.
_PEAKED, _PEAKED_IF_FIXED = 0.03, 0.1
DEFLATION_PILOTS = 6  # the work of deflating, in pilots
# Splitting a probe by colour costs a sample's work for each class, so it must leave enough repeats.
LEAST_COLOURS, COLOUR_REPEATS = 8, 16
COLOUR_GAIN = 8  # the factor by which colouring typically cuts the work
_SOLVES = 128  # columns that a deflated estimate by solves takes
_CONTROL_GAIN = 4  # in variance: solves have no control variates
_STILL_TO_GO = 0.5  # the steps ahead of an unfinished pilot, as a share of those it has taken


def covered_by_samples(rows: int, settings: Settings) -> bool:
    """Return whether the rows are so few that even a fixed sample count gets the exact answer."""
    return rows <= max(settings.samples or 0, _FEW_ROWS)


def first_probes(properties: Properties, settings: Settings) -> int:
    """Return the number of probes in a pilot.

    It is smaller for a large matrix, whose probes are dear and much alike, and for a small budget,
    which must leave some over.
    """
    few = (
        properties.rows >= _MANY_ROWS
        or properties.nnz >= _MANY_ENTRIES
        or (settings.samples or 32) < 32
    )
    return min(8 if few else 16, settings.samples or settings.max_samples)


def active_forecasts(analysis: Analysis) -> list[PilotForecast]:
    """Return the forecasts of the pilots that are ready, or may still be continued.

    A Nyström preconditioner of higher rank ends the unfinished pilots of lower ranks.
    """
    rank = max(
        (
            forecast.configuration.size
            for forecast in analysis.forecasts
            if forecast.configuration.preconditioner == "nystrom"
        ),
        default=0,
    )
    return [
        forecast
        for forecast in analysis.forecasts
        if forecast.stage is Stage.READY
        or (
            forecast.stage is not Stage.NEEDS_DOUBLE
            and (
                forecast.configuration.preconditioner != "nystrom"
                or forecast.configuration.size == rank
            )
        )
    ]


def probes_left(prices: Prices, forecast: PilotForecast) -> int:
    """Return how many probes the sample count or its limit allows after this pilot."""
    settings = prices.request.settings
    return (settings.samples or settings.max_samples) - forecast.drawn


def may_deflate(prices: Prices, forecast: PilotForecast) -> bool:
    """Return whether a few eigenvalues seem to dominate the sum, and no refinement was tried."""
    request = prices.request
    peaked = forecast.peak > (_PEAKED_IF_FIXED if request.settings.samples else _PEAKED)
    return request.question.integrand.peaked and peaked and not forecast.tried


def work_ahead(prices: Prices, forecast: PilotForecast) -> float:
    """Return the nanoseconds that finishing this pilot and then sampling are predicted to take."""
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
        + prices.checkpoints(0)
        + later
    )


def expected_cost(prices: Prices, forecast: PilotForecast) -> float:
    """Return the most nanoseconds that another route may cost, to be preferred to this pilot's."""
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
    """Return how many real columns a sparse factor must solve for; a determinant needs none."""
    request = prices.request
    if not request.question.integrand.by_solves:
        return 0
    if request.settings.samples:
        return 2 * request.settings.samples * request.columns
    flat = lead and lead.stage is not Stage.BOUNDING and lead.peak <= _PEAKED
    more = _CONTROL_GAIN * lead.needed * request.columns if lead and flat else 0
    return min(
        more if _SOLVES < more < math.inf else _SOLVES,
        prices.properties.rows * prices.properties.reals_per_entry,
    )
