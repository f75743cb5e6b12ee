"""Entries of the diagonal of exp(A), each from the closed walks in its node's neighbourhood.

With weights that are not negative, a node's Taylor series is summed until a bound on its tail meets
the tolerance: see _backends/row_powers.py. On a road or a mesh that reads some hundreds of entries,
however large the graph is. Near a hub or in a small world it would read them all, so a row's work
has a limit, and a sample of the rows shows whether the rest are worth trying.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.costs import golden_shares
from ..._backends.entries import SparseEntries
from ..._backends.reports import report
from ..._backends.row_powers import WalkBounds, WalkSums
from ..._estimate import Estimate
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._sampling.run import Run
from .controls import FITTING_CALLS
from .sampler import DiagonalEntries

# Nanoseconds for each stored entry that a row reads: 0.6 on a grid, 2.3 on a shuffled mesh, and 7
# on a shuffled road graph, whose rows are so short that they mostly wait for memory.
_READ = 2.0
_ALL_DIGITS = 1e-13  # the rtol of an exact answer
_SAMPLED_ROWS = 128
_FIRST_LIMIT, _GROWTH = 2**14, 8  # of the entries that a row of the sample may read


def walks_rtol(run: Run) -> float:
    """Return the relative tolerance that a sum of closed walks must meet."""
    return _ALL_DIGITS if run.settings.exact else max(run.settings.rtol, _ALL_DIGITS)


def _spread(rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return an evenly spread sample of the rows, or all if they are few."""
    if len(rows) <= _SAMPLED_ROWS:
        return rows
    places = golden_shares(np.arange(_SAMPLED_ROWS)) * len(rows)
    return rows[np.unique(places.astype(np.intp))]


class ClosedWalks(NamedTuple):
    """The closed walks of a graph on the host."""

    entries: SparseEntries
    bounds: WalkBounds

    def sums(self, rows: NDArray[np.intp], limit: float) -> WalkSums:
        """Return the sums of these rows, each of which may read `limit` stored entries."""
        return self.entries.closed_walk_sums(rows, self.bounds, limit)

    def within(self, rows: NDArray[np.intp], budget: float, most: float) -> DiagonalEntries:
        """Return the entries of those rows that take no more than their share of the budget.

        No row takes more than `most`, which like the budget is in nanoseconds. The rows that are
        left get what the others have not used, for as long as half of a sample then ends.
        """
        pieces, limit = [DiagonalEntries(rows[:0], *np.empty((3, 0)))], 0.0
        while len(rows) and (share := min(budget / len(rows), most) / _READ) > 2 * limit:
            limit = share
            sample = _spread(rows)
            if len(sample) < len(rows) and np.isinf(self.sums(sample, limit).errors).mean() > 0.5:
                break
            values, errors, work = self.sums(rows, limit)
            ended = np.isfinite(errors)
            pieces.append(
                DiagonalEntries(rows[ended], *np.array([values, errors, values])[:, ended])
            )
            rows, budget = rows[~ended], budget - _READ * work.sum()
        return DiagonalEntries.joined(pieces)


class ByClosedWalks(Method):
    """The method that sums every node's closed walks, and draws no probes.

    It explores by summing those of a sample of the rows, and of those with the largest row sum and
    degree, with a limit that grows.
    """

    names = ("walks",)

    def __init__(self, run: Run, walks: ClosedWalks) -> None:
        self._walks, self._n = walks, walks.entries.content.n
        self._limit, self._cost, self._ended = float(_FIRST_LIMIT), 0.0, False
        # A small graph keeps its exact answer for as long as sampling would not replace it either.
        self._least_cost = FITTING_CALLS * run.costs.call

    def quote(self) -> Quote:
        if self._ended:
            return Quote(self._cost, exact=True)
        cost = max(_READ * min(_SAMPLED_ROWS, self._n) * self._limit, self._least_cost)
        return Quote(exact=True, exploration=Exploration(cost, self._cost))

    def explore(self, run: Run, limit: float) -> None:
        walks = self._walks
        hardest = walks.bounds.row_sums.argmax(), np.diff(walks.entries.content.indptr).argmax()
        rows = _spread(np.arange(self._n))
        _, errors, work = walks.sums(np.append(rows, hardest), self._limit)
        work = np.where(np.isfinite(errors), work, self._limit)
        # A share of the rows that the sample could miss may be as hard as the hardest.
        mean = work[: len(rows)].mean() + work.max() / _SAMPLED_ROWS
        self._cost, self._ended = _READ * self._n * mean, bool(np.isfinite(errors).all())
        self._limit *= _GROWTH

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        # Short sums gain from the cache if all rows are taken at once. Long ones show progress.
        parts, found = min(1 + int(self._cost / self._n / _READ) // _FIRST_LIMIT, self._n), []
        for j, rows in enumerate(np.array_split(np.arange(self._n), parts)):
            report("walks", j / parts)
            found.append(self._walks.sums(rows, math.inf))
        values, errors, _ = map(np.concatenate, zip(*found, strict=True))
        return run.ending_on(run.operator.backend.host).exact(values, errors, name="walks")
