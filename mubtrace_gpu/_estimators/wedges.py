"""Triangles by wedge sampling (Schank and Wagner, 2005), among wedges ordered by degree.

A wedge is a node with two of its neighbours. Each triangle is one closed wedge: that at its node of
lowest degree. So with W wedges, of which a share p is closed, there are pW triangles. The closed
ones among k independent draws are binomial, and the interval is Clopper and Pearson's, which holds
for any p, even 0.
"""

from __future__ import annotations

import functools
import math

from .._backends.graphs import Wedges
from .._estimate import Estimate, History
from .._probes import stream_key
from .._sampling.intervals import Interval, tolerance_at
from .._sampling.outlook import Outlook
from .._sampling.run import Run, cap_advice, missed

_STREAM = 3  # the label of the draws, among a seed's streams
_PILOT = 4096  # draws before the first checkpoint
_FURTHEST, _NEAREST = 8, 1.01  # the next checkpoint, as a multiple of the draws so far
_BATCH = 2**22  # draws between two updates of the progress bar
_RARE = 1e-3  # if a smaller share of the wedges is closed, a count is taken and not probes


class WedgeSampler:
    """An estimator of the closed share of `whole`, which is the answer if every wedge is closed."""

    def __init__(self, run: Run, wedges: Wedges, whole: float) -> None:
        self._run, self._wedges, self._whole = run, wedges, whole
        self._key = stream_key(run.settings.seed, _STREAM)
        self._closed = self._drawn = 0

    @property
    def rarely_closed(self) -> bool:
        return self._closed < _RARE * self._drawn

    def estimate(self, worthwhile: float, *, may_miss: bool) -> Estimate | None:
        """Return the estimate, or None once it is sure to need over `worthwhile` further draws.

        Unless it `may_miss` the tolerance, it also gives up if that needs more than max_samples.
        """
        settings, checkpoints = self._run.settings, []
        limit = settings.samples or (settings.max_samples if settings.limit_given else math.inf)
        stop: float = settings.samples or _PILOT
        needed = stop
        while True:
            ahead, sure = (min(each, limit) - self._drawn for each in (max(needed, stop), stop))
            self._run.progress.expect(ahead, "wedges", each=0, sure=sure)
            self._draw(math.ceil(min(stop, limit)))
            drawn, (low, high) = self._drawn, self._bounds()
            share = self._closed / drawn
            value, half = self._whole * share, self._whole * max(high - share, share - low)
            checkpoints.append((drawn, value, half))
            tolerance, failure = tolerance_at(value, settings), None
            if not (settings.samples or half <= tolerance):
                stderr = self._whole * math.sqrt(share * (1 - share) / drawn)
                interval = functools.partial(Interval, value, stderr, half, 0)
                self._run.progress.offer(Outlook(interval, drawn, 0))
                fewest = max(min(self._draws_for(low), self._draws_for(high)), drawn + 1)
                if min(fewest, limit) - drawn > worthwhile or (fewest > limit and not may_miss):
                    return None
                if drawn < limit:
                    stop = min(max(self._draws_for(share), _NEAREST * drawn), _FURTHEST * drawn)
                    needed = min(self._draws_for(share), drawn + worthwhile)
                    continue
                failure = missed(Interval(value, 0, half, 0), tolerance, cap_advice(settings))
            # Half a draw of each kind, so that no sample makes the error look like none.
            smoothed = (self._closed + 0.5) / (drawn + 1)
            stderr = self._whole * math.sqrt(smoothed * (1 - smoothed) / drawn)
            bounds = self._whole * low, self._whole * high
            history = History(drawn, None, checkpoints, 0, 0, 0)
            return self._run.conclude(value, stderr, bounds, "wedges", failure, history)

    def _draw(self, stop: int) -> None:
        run = self._run
        for start in range(self._drawn, stop, _BATCH):
            self._drawn = min(start + _BATCH, stop)
            self._closed += self._wedges.count_closed(self._key, start, self._drawn)
            run.progress.advance(self._drawn - start)
        run.samples, run.random_bits = stop, stop * math.log2(self._wedges.total)

    def _bounds(self) -> tuple[float, float]:
        """Return the Clopper–Pearson interval for the share of closed wedges."""
        from scipy.special import betaincinv

        tail = (1 - self._run.settings.confidence) / 2
        closed, opened = self._closed, self._drawn - self._closed
        low = betaincinv(closed, opened + 1, tail) if closed else 0
        high = betaincinv(closed + 1, opened, 1 - tail) if opened else 1
        return float(low), float(high)

    def _draws_for(self, share: float) -> float:
        """Return about how many draws meet the tolerance, if this share is closed."""
        from scipy.special import ndtri

        settings = self._run.settings
        tail = (1 - settings.confidence) / 2
        room = tolerance_at(self._whole * share, settings) / self._whole
        if not room:
            return math.inf
        # The normal law's number, and that which rules out a kind of wedge that was never drawn.
        return (float(ndtri(tail)) ** 2 * share * (1 - share) / room - math.log(tail)) / room
