"""The choice of the next step, from the quotes alone.

It is the problem of renting or buying. Exploring may find a cheaper method or be in vain, so it
gets only a share of what the best method so far would cost. What is spent in vain then adds little
to the method that is taken in the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from .method import Quote

# These two are preferences, and not measurements. An exact answer is worth so many times the cost
# of an estimate, and an answer that meets the tolerance is worth five minutes.
PREMIUM, RESCUE = 1.2, 300e9
# An exploration may cost half of the work ahead. If it is in vain, a call then takes 1.5 times as
# long as it had to.
PAYBACK = 2
# A pilot's past work cannot be saved by leaving it. But it counts for this share, since a forecast
# that has been too hopeful so far may go on being so.
_PAST_SHARE = 0.5


class Decision(NamedTuple):
    """The method to turn to, as an index into the quotes, and whether to explore it or take it."""

    method: int
    explore: bool


def decide(quotes: Sequence[Quote]) -> Decision | None:
    """Return the next step, or None if no method can give the answer. The earlier wins a tie."""
    # The best method whose cost is known sets the budget for the past and future work of pilots.
    firm = [i for i, quote in enumerate(quotes) if quote.firm and _weighed(quote) < math.inf]
    best = min(firm, key=lambda i: _weighed(quotes[i]), default=None)
    ahead = math.inf if best is None else _weighed(quotes[best])
    spent = sum(quote.spent for i, quote in enumerate(quotes) if i != best)
    budget = ahead / PREMIUM - _PAST_SHARE * spent

    # The most promising unfinished pilot goes on if it is within that budget.
    pilots = [i for i, quote in enumerate(quotes) if not quote.firm and quote.cost <= budget]
    pilot = min(pilots, key=lambda i: quotes[i].cost, default=None)
    if pilot is not None:  # so what is explored in vain is a share of its whole work
        ahead, spent = quotes[pilot].cost + quotes[pilot].spent, spent - quotes[pilot].spent

    # But first comes any exploration that is cheap beside the work ahead, and may shorten it.
    # A further way to sample must fit in that share together with the pilots that were in vain.
    promising = [
        (exploration.cost + exploration.best_case, i)
        for i, quote in enumerate(quotes)
        if (exploration := quote.exploration)
        and PAYBACK * exploration.cost <= ahead
        and exploration.cost + exploration.best_case < ahead
        and (quote.exact or exploration.cost <= min(budget, ahead / PAYBACK - spent))
    ]
    if promising:
        return Decision(min(promising)[1], explore=True)
    if pilot is not None:
        return Decision(pilot, explore=True)
    return None if best is None else Decision(best, explore=False)


def _weighed(quote: Quote) -> float:
    """Return the cost at which an exact answer would be as good as this quote."""
    if quote.fails:
        return min(quote.cost, RESCUE)
    return quote.cost if quote.exact else PREMIUM * quote.cost
