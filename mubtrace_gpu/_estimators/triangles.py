"""The methods that count triangles, and the choice among them.

The choice is made here and not by a `Plan`, since wedge sampling has another kind of interval. A
small graph is nearly always counted. On a larger one, wedges are drawn for as long as that is less
work than the hubs or a count.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from .._backends.interface import Backend, Csr
from .._estimate import Estimate
from .._operators.base import Operator
from .._operators.stored import PatternOperator
from .._sampling.run import Run
from .._sampling.sampler import Shortcut
from .._sampling.settings import Settings
from .hubs import HubSplit, counting_cost, rest_sampler, split_at_hubs
from .plain import PlainSampler
from .wedges import WedgeSampler

METHODS = ("auto", "wedges", "hubs", "plain", "exact")
_HUBS_OR_COUNT = "hubs, and then the cheaper of probes and a count"

# Costs in nanoseconds, measured on the native backend. All backends share them, and so choose the
# same method.
_DRAW = 100
# These are for orienting an edge, for testing a wedge in a count, and for an edge's share of the
# hubs' masks and probes.
_ORIENT_EDGE, _COUNT_WEDGE, _HUBS_EDGE = 20, 1, 20
_INSTANT = 50e6  # no time that is saved on so short a count makes up for an error bar
_SAMPLE_WEDGES = "method='wedges' with samples=1000000 gives an interval and no exact count"
_PATIENCE = 2**24  # draws that method="wedges" makes, however cheap a count would be


class TriangleCount:
    """The triangles of a simple graph. The answer is their number times the `worth` of one."""

    def __init__(
        self,
        graph: Csr,
        backend: Backend,
        settings: Settings,
        open_run: Callable[[Operator, Settings], contextlib.AbstractContextManager[Run]],
        worth: int | Fraction = 1,
    ) -> None:
        self._graph, self._backend, self._settings = graph, backend, settings
        self._open_run, self._worth = open_run, worth

    def by(self, method: str) -> Estimate:
        """Return the answer by one of METHODS."""
        settings, edges = self._settings, self._graph.nnz // 2
        if not edges:
            return self._known(0)
        found: Estimate | str
        if method != "auto":
            found = self._wedges(named=True) if method == "wedges" else method
        elif settings.samples:
            found = "hubs"
        elif settings.probe_given or (_ORIENT_EDGE + _HUBS_EDGE) * edges <= _INSTANT:
            found = _HUBS_OR_COUNT
        else:
            found = self._wedges(named=False)
        if isinstance(found, Estimate):
            return found
        if found == "plain":
            return self._plain()
        if found == "exact":
            with self._here():
                return self._known(self._count(self._split(exact=True, must_sample=False)))
        return self._hubs(must_sample=found == "hubs")

    @contextlib.contextmanager
    def _here(self) -> Iterator[Run]:
        """Yield a run for work that no cluster shares, so that it has a bar and a forecast."""
        settings = replace(self._settings, client=None)
        with self._open_run(self._operator(self._graph), settings) as run:
            run.progress.remedy = _SAMPLE_WEDGES
            yield run

    def _wedges(self, *, named: bool) -> Estimate | str:
        """Return the estimate by wedge sampling, or the name of a method that is less work."""
        wedges, edges = self._backend.graphs.wedges(self._graph), self._graph.nnz // 2
        if not wedges.total:
            return self._known(0)
        counting = _ORIENT_EDGE * edges + _COUNT_WEDGE * wedges.total
        if not named and counting <= _INSTANT:
            return "exact"
        other = min(counting, (_ORIENT_EDGE + _HUBS_EDGE) * edges) / _DRAW
        with self._here() as run:
            run.progress.remedy = None
            sampler = WedgeSampler(run, wedges, float(self._worth * wedges.total))
            estimate = sampler.estimate(max(other, named * _PATIENCE), may_miss=named)
        # Where closed wedges are rare, the open ones drown them in the probes' variance too.
        return estimate or ("exact" if named or sampler.rarely_closed else _HUBS_OR_COUNT)

    def _plain(self) -> Estimate:
        probes = self._settings.probes(self._graph.n)
        with self._open_run(self._operator(self._graph), self._settings) as run:
            return run.sample(PlainSampler(probes, 1, 2, scale=float(self._worth) / 6))

    def _hubs(self, *, must_sample: bool) -> Estimate:
        with self._here():
            split = self._split(exact=False, must_sample=must_sample)
            if not (must_sample or (split.hubs and split.rest.nnz)):
                return self._known(self._count(split))
        probes, shortcut = self._settings.probes(split.rest.n), None
        with self._open_run(self._operator(split.rest), self._settings) as run:
            if not must_sample:
                cost = counting_cost(split, probes, self._backend)
                shortcut = Shortcut.costing(cost, lambda: self._known(self._count(split), run))
            return run.sample(rest_sampler(split, probes, float(self._worth)), shortcut)

    def _split(self, *, exact: bool, must_sample: bool) -> HubSplit:
        oriented = self._backend.graphs.orient(self._graph)
        return split_at_hubs(oriented, self._backend, exact=exact, must_sample=must_sample)

    def _count(self, split: HubSplit) -> int:
        return split.counted + (
            self._backend.graphs.count_triangles(split.rest) if split.rest.nnz else 0
        )

    def _known(self, count: int, run: Run | None = None) -> Estimate:
        run = run or Run(self._operator(self._graph), self._settings)
        value = count * self._worth
        return run.exact(value if isinstance(value, int) else float(value))

    def _operator(self, graph: Csr) -> Operator:
        precision = self._settings.precision or np.dtype(np.float64)
        return PatternOperator(graph, precision, self._backend)
