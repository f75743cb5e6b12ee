"""The drawing of a progress bar."""

from __future__ import annotations

import threading
import time
from typing import Any, NamedTuple

from .._plurals import counted
from .._warn import open_bars

_TICK = 0.25  # seconds


class Reading(NamedTuple):
    """What a bar shows: `n` of `total` units, and the seconds that are `left` if that is known.

    Without a total, those seconds are a model's.
    """

    stage: str
    n: int = 0
    total: int | None = None
    unit: str = ""
    left: float | None = None
    at_least: bool = False  # the total and the time are lower bounds, which a + marks


class Bar:
    """A bar that a thread redraws, so that it moves during set-up and long products."""

    def __init__(self, meter: Any = None) -> None:
        self._meter = meter
        self._bar: Any = None

    def show(self, reading: Reading, *, at_once: bool = False) -> None:
        """Show this reading from the next tick on, or `at_once`."""
        self._latest = reading, time.monotonic()
        if self._bar is None:
            from tqdm import tqdm

            self._bar = open_bars[id(self)] = tqdm(leave=False, bar_format="{desc} [{elapsed}]")
            self._closed = threading.Event()
            self._ticker = threading.Thread(target=self._tick, daemon=True)
            self._ticker.start()
        if at_once:
            self._draw()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            self._draw()

    def _draw(self) -> None:
        bar, ((stage, n, total, unit, left, at_least), since) = self._bar, self._latest
        more, passed = "+" * at_least, time.monotonic() - since
        times = "{elapsed}<" + ("?" if left is None else bar.format_interval(max(left - passed, 0)))
        if total is None and left:
            n, total = min(round(100 * passed / left), 99), 100
            layout = "{l_bar}{bar}| [" + f"{times} by a model"
        elif total is None:
            layout = "{desc} [{elapsed}"
        elif unit == "%":
            layout = "{l_bar}{bar}| [" + times
        else:
            layout = (
                "{l_bar}{bar}| {n_fmt}/{total_fmt}" + f"{more} [{times}{more}, {{rate_noinv_fmt}}"
            )
        with bar.get_lock():
            bar.desc, bar.n, bar.total, bar.unit = stage, n, total, f" {unit}"
            bar.bar_format = layout + "{postfix}]"
            bar.set_postfix_str(counted(self._meter.matvecs, "product") if self._meter else "")

    def close(self) -> None:
        if self._bar is not None:
            self._closed.set()
            self._ticker.join()
            self._bar.close()
            open_bars.pop(id(self), None)
