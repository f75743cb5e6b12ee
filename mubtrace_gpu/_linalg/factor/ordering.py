"""Orderings of a sparse symmetric pattern's rows. Each shows how large a factor would be."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from ..._backends.entries import SparseEntries
from ..._backends.factor import SymbolicFactor
from ..._backends.resources import Resources
from ..._memo import NOTHING, Memo
from ..matrix import Properties

_GROWTH = 4  # a search may take this many times as long as the last, which was given up
_LEAST_BYTES = 8  # for an entry of a sparse factor
_CACHED_ROWS = 50_000  # with more, a search on a mesh or a network is about 1.5 times as slow
_STEPS_AN_ENTRY = 8  # meshes need fewer, and social networks up to four times as many
# Nested dissection divides minimum degree's flops by 2.0 on a 30³ grid and by 3.1 on a 60³ one.
# With its own time, it saved 29% on a 50³ grid, and nothing on meshes and networks.
DISSECTION_GAIN = 4
_DISSECTION_BYTES = 100  # for an entry: this process takes 29, and METIS's more copies of 8


class Ordering(ABC):
    """An ordering, which may take a search. `pattern` is called only once that begins.

    `memo` is that of the pattern, and spares a search that was made for another call or matrix.
    """

    def __init__(
        self,
        pattern: Callable[[], SparseEntries],
        properties: Properties,
        resources: Resources,
        memo: Memo = NOTHING,
    ) -> None:
        self.pattern, self._properties, self._resources = pattern, properties, resources
        self._memo, self.name = memo, type(self).__name__
        self.symbolic: SymbolicFactor | None = None  # until it is found
        if not resources.repeatable:
            self.symbolic = memo.peek(self.name)

    @abstractmethod
    def search_cost(self) -> float:
        """Return the nanoseconds that the next search is expected to take."""

    @abstractmethod
    def search(self, most_flops: float) -> None:
        """Look for the ordering. A factor of more flops than this need not be followed up."""

    def best_case(self) -> SymbolicFactor:
        """Return the smallest factor that a search could find, which is one without fill."""
        n = self._properties.rows
        entries = (self._properties.nnz + n) / 2
        return SymbolicFactor(None, entries, entries**2 / n)


class Natural(Ordering):
    """The rows in their given order, whose band each row's first entry shows without a search."""

    def search_cost(self) -> float:
        return 0.0

    def search(self, most_flops: float) -> None:
        self.symbolic = self._memo.get(self.name, lambda: self.pattern().band())


class MinimumDegree(Ordering):
    """The approximate minimum degree ordering, which reduces fill.

    Its time is hard to foresee, so a search is given up at its quote. The next may take longer.
    """

    _given_up = 0.0  # the cost of the last search

    def search_cost(self) -> float:
        properties, costs = self._properties, self._resources.costs
        work = (5 * properties.rows + properties.nnz) * costs.ordering_entry
        work *= 1.5 if properties.rows > _CACHED_ROWS else 1
        expected = self._resources.cost(work + properties.nnz * costs.bus_entry)
        return _GROWTH * self._given_up or expected

    def search(self, most_flops: float) -> None:
        self._given_up = self.search_cost()
        steps = _STEPS_AN_ENTRY * self._given_up / self._resources.costs.ordering_entry
        most_entries = self._resources.memory / _LEAST_BYTES
        # What a search finds depends on its limits, so only a whole ordering is kept for all.
        self.symbolic = self._memo.get(
            (self.name, most_flops, steps),
            lambda: self.pattern().fill(most_entries, most_flops, steps),
        )
        if self.symbolic and self.symbolic.entries < math.inf:
            self._memo.put(self.name, self.symbolic)


class NestedDissection(Ordering):
    """METIS's ordering, which is tried once minimum degree has shown what there is to save."""

    def __init__(self, by_degree: MinimumDegree) -> None:
        given = by_degree.pattern, by_degree._properties, by_degree._resources, by_degree._memo
        super().__init__(*given)
        self._by_degree = by_degree

    def search_cost(self) -> float:
        if self.best_case().entries == math.inf:
            return math.inf
        properties, costs = self._properties, self._resources.costs
        work = costs.process + (8 * properties.rows + properties.nnz) * costs.dissection_entry
        return self._resources.cost(work, _DISSECTION_BYTES * (properties.rows + properties.nnz))

    def search(self, most_flops: float) -> None:
        self.symbolic = self._memo.get(self.name, self.pattern().dissection)

    def best_case(self) -> SymbolicFactor:
        known = self._by_degree.symbolic
        if known is None or known.supernodes is None:
            return SymbolicFactor(None, math.inf, math.inf)
        entries = known.entries / DISSECTION_GAIN**0.5
        return SymbolicFactor(None, entries, known.flops / DISSECTION_GAIN)
