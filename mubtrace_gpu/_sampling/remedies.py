"""The keywords that would shorten a long run, each with the time it would take and its price."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._plurals import counted
from .intervals import fewest_probes
from .outlook import Outlook
from .settings import Settings

_SHORT = 90  # the seconds of further work that a remedy should leave
_MARGIN = 1.25  # on a promised time, since a pace errs on the fast side
_FEWEST = 8  # samples: a pilot's least
# With `samples`, a trace's probes may go to a sketch, where each takes up to 4 times the products.
# As much is allowed for the steps of a pilot that has not ended.
_SKETCH = 4


class Times(NamedTuple):
    """A call with k more probes would take `spent` + k·`probe` seconds. `probe` is 0 if unknown."""

    spent: float
    probe: float
    known: bool  # or else a probe may take longer than that

    def promise(self, probes: float) -> str:
        """Return the words for that time, to stand between a keyword and its price."""
        seconds = self.spent + _MARGIN * probes * self.probe
        known = self.known and self.probe and 1 <= seconds < math.inf
        return f"should take at most {span(seconds)}, and " if known else ""


def remedies(
    settings: Settings, n: int, outlook: Outlook | None, times: Times, ahead: float, in_pilot: bool
) -> Iterator[str]:
    """Yield the remedies for a call on n rows that has about so many probes ahead."""
    probes = min(_SHORT / times.probe if times.probe else math.inf, ahead / 4)
    if outlook and not settings.samples:
        for setting, more, loss in outlook.remedies(settings, probes, ahead / 4):
            yield f"{setting} {times.promise(more)}{loss}"
    if (kind := settings.probes(n)).stream.kind == "unit":  # a few of them give no interval
        return
    fewest = max(fewest_probes(kind, settings.confidence), _FEWEST)
    if settings.exact:
        yield f"method='auto' with samples={2 * fewest} gives an interval and no exact value"
    elif settings.samples:
        probes /= 1 if times.known else _SKETCH
        if (count := max(rounded(probes), fewest)) < settings.samples:
            loss = (
                f"makes the interval about {math.sqrt(settings.samples / count):.2g} times as wide"
            )
            yield f"samples={count} {times.promise(count)}{loss}"
    elif outlook:
        slack = _SKETCH if outlook.products < 8 * _SKETCH else 2  # or else more Lanczos steps
        count = max(rounded(probes / slack), fewest)
        loss = f"gives up the tolerance for {outlook.width_after(settings, count)}"
        yield f"{outlook.limit}={count} {times.promise(slack * count)}{loss}"
    elif in_pilot:
        yield (
            "no keyword shortens a pilot by much, as its steps grow with the spread of the "
            f"eigenvalues; samples={fewest} limits only what follows, and gives up the tolerance"
        )
    else:
        yield f"samples={fewest} limits its probes, if not their steps, and gives up the tolerance"


def rounded(count: float) -> int:
    """Return the count to two significant digits."""
    return round(float(f"{count:.2g}"))


def span(seconds: float) -> str:
    """Return a time in words, to two significant digits."""
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return counted(max(rounded(seconds), 1), "second")
