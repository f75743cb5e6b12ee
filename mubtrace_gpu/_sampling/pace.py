"""How long a product takes, by the clock. Only the progress bar and its warning may know.

A false alarm must not come from one slow call, as when the caller's code is compiled or the
machine sleeps. So time is cut into windows, and the fastest of the last few counts. Nor must it
come from narrow blocks, since some operators take as long for one column as for a hundred. So each
width of block has its own windows, and a wider block is charged only what the columns are seen to
add.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

_ANY_WIDTH = math.inf  # for work that is done a column at a time, or has no products
_WINDOW = 0.5  # seconds: long enough to include a GPU's waits
_STEADY = 3  # windows
_FEWEST_CALLS = 3
_JITTER = 1.25  # two calls whose times differ by less than this factor may be equally fast


@dataclass
class _Windows:
    """The seconds for each column in the last few windows, and the window that is still open."""

    rates: list[float] = field(default_factory=list)
    seconds: float = 0.0
    columns: float = 0.0

    @property
    def is_steady(self) -> bool:
        return len(self.rates) == _STEADY

    @property
    def rate(self) -> float:
        unfinished = [] if self.is_steady or not self.columns else [self.seconds / self.columns]
        return min(self.rates + unfinished)


class Pace:
    """The seconds that work has taken, for each width of block."""

    def __init__(self) -> None:
        self._by_width: dict[float, _Windows] = {}
        self._calls = 0

    def add(self, seconds: float, columns: float, width: float = _ANY_WIDTH) -> None:
        """Record that so many columns took so long, in blocks of this width."""
        windows = self._by_width.get(width) or self._by_width.setdefault(width, _Windows())
        windows.seconds += seconds
        windows.columns += columns
        self._calls += 1
        if windows.seconds >= _WINDOW:
            windows.rates = [*windows.rates, windows.seconds / windows.columns][-_STEADY:]
            windows.seconds = windows.columns = 0.0

    def seconds(self, widest: Callable[[], float] = lambda: _ANY_WIDTH) -> float | None:
        """Return the seconds for each column in blocks of `widest()`, or None if unknown."""
        if self._calls < _FEWEST_CALLS:
            return None
        if windows := self._by_width.get(_ANY_WIDTH):
            return windows.rate if len(windows.rates) > 1 else None
        rates: dict[float, float] = {}
        width = widest()
        for seen, windows in sorted(self._by_width.items()):
            # A block is no slower than its columns one by one, unless something else took the time.
            if windows.is_steady or windows.rate <= 2 * min(rates.values(), default=math.inf):
                rates[seen] = windows.rate
            if seen >= width:
                break
        narrow, wide = min(rates), max(rates)
        if wide >= width:
            return rates[wide]
        added = max(wide * rates[wide] - _JITTER * narrow * rates[narrow], 0)
        return (wide * rates[wide] + (added and added / (wide - narrow) * (width - wide))) / width
