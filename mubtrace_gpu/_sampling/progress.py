"""The progress bar of one call."""

from __future__ import annotations

import math
import threading
from typing import Any

from .._operators.base import Meter
from .._plurals import counted
from .._warn import open_bars

_TICK = 0.25  # seconds
_UNCOUNTED = "{desc} [{elapsed}{postfix}]"
_COUNTED = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}, {rate_noinv_fmt}{postfix}]"


class Progress:
    """A bar that shows the stage, the probes and the products so far, if it is `shown`.

    A thread redraws it, so that it moves during set-up and long recurrences, when no probe
    finishes.
    """

    def __init__(self, shown: bool, meter: Meter | None = None) -> None:
        self._shown, self._meter = shown, meter
        self._bar: Any = None

    def _open(self) -> Any:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(unit=" probes", leave=False, bar_format=_UNCOUNTED)
            open_bars[id(self)] = self._bar
            self._closed = threading.Event()
            self._ticker = threading.Thread(target=self._tick, daemon=True)
            self._ticker.start()
        return self._bar

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            products = counted(self._meter.matvecs, "product") if self._meter else ""
            self._bar.set_postfix_str(products)

    def stage(self, name: str) -> None:
        if self._shown and self._open().desc != name:
            self._bar.set_description_str(name)

    def share(self, job: str, done: float) -> None:
        """Show the share of a long job that is done, as the listener of `_backends/reports.py`."""
        self.stage(f"{job}, {done:.0%}")

    def expect(self, more: float, unit: str = "probes") -> None:
        """Set the bar's total so that `more` units are still to come."""
        if self._shown:
            bar = self._open()
            bar.total, bar.unit = bar.n + math.ceil(more), f" {unit}"
            bar.bar_format = _COUNTED
            bar.refresh()

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._closed.set()
            self._ticker.join()
            self._bar.close()
            open_bars.pop(id(self), None)
