"""The loop from a list of methods to the answer: explore, choose, and give way if need be."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NoReturn

from .._estimate import Estimate
from .._sampling.run import Run
from .._sampling.sampler import Shortcut
from .._sampling.settings import Settings
from . import switch
from .decide import RESCUE, decide
from .method import Method, Quote

_FEW_ROWS = 32  # about the number of Lanczos steps that a typical probe takes


class _SupersededError(Exception):
    """An exact method takes over. Unwinding the sampling method frees its memory first."""


class Plan:
    """The methods that are still in the running for one answer.

    While a sampling method runs, the plan holds the exact ones and serves as its Alternatives.
    """

    def __init__(self, run: Run, methods: Iterable[Method]) -> None:
        self._run, self._drawn = run, 0
        self._listed = self._methods = switch.offer(_eligible(list(methods), run))

    @property
    def least_cost(self) -> float:
        """Return the least that one of its methods may cost, with any exploration that it needs."""
        quotes = (method.quote() for method in self._methods)
        return min((sum(quote.exploration or [quote.cost]) for quote in quotes), default=math.inf)

    @property
    def least_exploration(self) -> float:
        """Return the cost of the cheapest exploration of an exact method, or 0 if there is none."""
        quotes = (method.quote() for method in self._methods)
        costs = (quote.exploration.cost for quote in quotes if quote.exact and quote.exploration)
        return min((cost for cost in costs if cost < math.inf), default=0.0)

    def choose(self, rival: Quote | None = None) -> Method | None:
        """Explore as `decide` says, and return the best method, or None if none beats `rival`."""
        while True:
            quotes = [method.quote() for method in self._methods]
            decision = decide([*quotes, rival] if rival else quotes)
            if decision is None or decision.method == len(quotes):
                return None
            method = self._methods[decision.method]
            if not decision.explore:
                return method
            limit = min((quote.cost for quote in quotes if quote.exact), default=math.inf)
            switch.record(method, explored=True)
            method.explore(self._run, limit)

    def answer(self) -> Estimate:
        """Return the estimate by the best method."""
        try:
            while method := self.choose():
                # The pilots of different methods draw the same probes.
                self._drawn = max(self._drawn, *(each.drawn for each in self._methods))
                others = [each for each in self._methods if each is not method]
                self._methods = [each for each in others if each.quote().exact]
                for each in others:
                    each.release()
                switch.record(method, explored=False)
                self._run.progress.stage(method.name)
                if self._run.settings.progress and (quote := method.quote()).exact:
                    self._run.progress.show_model(quote.cost)
                try:
                    return method.answer(self._run.on(self._run.operator, self._drawn), self)
                except _SupersededError:
                    method.release()
            if self._run.settings.exact:
                raise ValueError(
                    "method='exact' needs a factorisation that does not fit in the free memory; "
                    "method='auto' samples instead, and gives an interval"
                )
            raise MemoryError("no method that is allowed for this call can run in the free memory")
        finally:
            self.release()

    def release(self) -> None:
        """Free the blocks of all the methods' pilots."""
        for method in self._listed:
            method.release()

    # The Alternatives of the method that is running

    def beat(self, quote: Quote) -> bool:
        return self.choose(quote) is not None

    def take_over(self, run: Run) -> NoReturn:
        self._drawn = max(self._drawn, run.samples)
        raise _SupersededError

    def shortcut(self, run: Run, sample_cost: float, *, fails: bool = False) -> Shortcut | None:
        if not self._methods:
            return None
        return Shortcut(
            lambda samples: self.beat(Quote(samples * sample_cost, fails=fails)),
            lambda: self.take_over(run),
        )


def covered_by_samples(rows: int, settings: Settings) -> bool:
    """Return whether the rows are so few that even a fixed sample count gets the exact answer."""
    return rows <= max(settings.samples or 0, _FEW_ROWS)


def _eligible(methods: list[Method], run: Run) -> list[Method]:
    """Return the methods that the settings allow: a fixed sample count must be drawn."""
    if not (run.settings.samples or run.settings.exact):
        return methods
    exact = [method for method in methods if method.quote().exact]
    if run.settings.exact:
        return exact
    affordable = any(method.quote().cost <= RESCUE for method in exact)
    if affordable and covered_by_samples(run.operator.n, run.settings):
        return exact
    return [method for method in methods if method not in exact]
