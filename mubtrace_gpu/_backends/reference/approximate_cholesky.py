"""The approximate Cholesky factor (Kyng and Sachdeva, 2016; Gao, Kyng and Spielman, 2023).

A diagonally dominant matrix is a sum of edges |w|·(x_u − sign(w)·x_v)² and of excesses s·x_u².
Eliminating a node replaces the star of its edges by a clique. Here a random tree takes the clique's
place, with the clique as its mean, so the edges never grow in number. With the neighbours sorted
from light to heavy, each is joined to one heavier neighbour, drawn in proportion to its weight.
The node's excess passes to its neighbours exactly, and each pivot is a sum of positive terms.

Nodes are eliminated in stages, so that those of low degree go first. A stage's candidates are the
quarter of lowest degree, and a candidate of degree d takes a random round from d to 2d − 1. It is
left for a later stage if a candidate of the same round and a lower number is its neighbour, or if
its degree has grown too far. So each round is an independent set, and a level of the factor.
Parallel edges count towards a degree, and are merged when one of their ends is eliminated.

Each draw is a function of the key and a node's number. kernels/cpu/approximate_cholesky.cpp makes
the same factor, up to rounding.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..entries import Reals
from ..interface import Csr
from ..substitution import Triangle, factor_and_transpose
from .draws import word

# A node's draws step by the golden ratio, which spreads them evenly. Against independent draws,
# that lowers the condition number from 10.9 to 8.0 on a 60³ grid.
_GOLDEN = 0.6180339887498949
_LEAST_LEFT = 2.0**-36  # parallel edges of both signs that leave a smaller share have cancelled
_NEVER = np.iinfo(np.int32).max  # the round of a node that is no candidate
_EDGE = np.dtype([("u", np.int32), ("v", np.int32), ("weight", np.float64)])

Edges = NDArray[Any]  # of that type; a weight is minus an entry
Indices = NDArray[np.integer[Any]]


def approximate_cholesky(matrix: Csr, excess: Reals, key: int) -> tuple[Triangle, Triangle]:
    """Return the factor and its transpose, as `HostBackend.approximate_cholesky` describes them."""
    lower, elimination = scipy.sparse.tril(matrix.to_scipy(), -1), _Elimination(excess, key)
    edges = _edges(lower.row, lower.col, -lower.data)[lower.data != 0]
    for stage in itertools.count(1):
        if not elimination.remains.any():
            break
        edges = elimination.stage(edges, word(key, stage))
    levels = np.cumsum([0, *map(len, elimination.rounds)], dtype=np.int64)
    order, entries = np.concatenate(elimination.rounds), np.concatenate(elimination.entries)
    n, places, pivots = matrix.n, np.argsort(order), elimination.pivots[order]
    u, v, values = entries["u"], entries["v"], entries["weight"]
    rows, columns = _by_rows(n, places[v], u, values), _by_rows(n, n - 1 - places[u], v, values)
    return factor_and_transpose(order.astype(np.int32), levels, pivots, rows, columns)


def _edges(u: Indices, v: Indices, weights: Reals) -> Edges:
    edges = np.empty(len(u), _EDGE)
    edges["u"], edges["v"], edges["weight"] = u, v, weights
    return edges


def _by_rows(n: int, rows: Indices, columns: Indices, values: Reals) -> Any:
    A = scipy.sparse.csr_array((values, (rows, columns)), shape=(n, n))
    return A.indptr.astype(np.int64), A.indices.astype(np.int32), A.data


class _Elimination:
    """The state of the nodes, and the factor so far. Its entry (v, u) is kept as an edge."""

    def __init__(self, excess: Reals, key: int) -> None:
        self._excess, self._key = excess.copy(), key
        self.remains, self.pivots = np.ones(len(excess), bool), np.zeros(len(excess))
        self.rounds: list[Indices] = []
        self.entries: list[Edges] = []

    def stage(self, edges: Edges, state: Any) -> Edges:
        """Eliminate what one stage can, and return the edges that are then left."""
        n, nodes = len(self.remains), np.flatnonzero(self.remains)
        degrees = np.bincount(np.concatenate([edges["u"], edges["v"]]), minlength=n)[nodes]
        quartile = (len(nodes) - 1) // 4
        threshold = int(np.partition(degrees, quartile)[quartile])
        nodes, degrees = nodes[degrees <= threshold], degrees[degrees <= threshold]
        round_of = np.full(n, _NEVER, np.int32)
        round_of[nodes] = degrees + (degrees * _uniform(state, nodes)).astype(np.int64)
        nodes = nodes[np.argsort(round_of[nodes], kind="stable")]

        def due(edges: Edges) -> Indices:
            return np.minimum(round_of[edges["u"]], round_of[edges["v"]])

        # The edges that wait for a round. Those that it leaves take the places of those it took.
        dues = due(edges)
        rest, edges, dues = [edges[dues == _NEVER]], edges[dues < _NEVER], dues[dues < _NEVER]
        for members in np.split(nodes, np.flatnonzero(np.diff(round_of[nodes])) + 1):
            now = round_of[members[0]]
            taken = edges[places := np.flatnonzero(dues == now)]
            u, v = np.minimum(taken["u"], taken["v"]), np.maximum(taken["u"], taken["v"])
            first = round_of[u] == now
            owners, others = np.searchsorted(members, np.where(first, u, v)), np.where(first, v, u)
            chosen = np.bincount(owners, minlength=len(members)) <= threshold + threshold // 4
            chosen[np.searchsorted(members, others[round_of[others] == now])] = False
            round_of[members], gone = _NEVER, chosen[owners]
            star = (np.cumsum(chosen) - 1)[owners[gone]], others[gone], taken["weight"][gone]
            left = np.concatenate([taken[~gone], self._eliminate(members[chosen], *star)])
            edges[places[: len(left)]], dues[places[: len(left)]] = left, due(left)
            dues[places[len(left) :]] = -1
        return np.concatenate([*rest, edges[dues == _NEVER]])

    def _eliminate(self, nodes: Indices, owners: Indices, others: Indices, weights: Reals) -> Edges:
        """Eliminate independent nodes with edges (nodes[owners], others), and return the trees."""
        if not len(nodes):
            return np.empty(0, _EDGE)
        owners, others, weights = self._merged(nodes, owners, others, weights)
        totals = np.bincount(owners, abs(weights), len(nodes))
        pivots = self.pivots[nodes] = totals + self._excess[nodes]
        # Weights are compared in five bits. The factor moves the steps away from simple fractions,
        # where rounding would decide.
        classes = (abs(weights) / totals[owners] * _GOLDEN).view(np.int64) >> 48
        order = np.argsort(owners << 16 | classes, kind="stable")
        others, weights, pivots = others[order], weights[order], pivots[owners]
        np.add.at(self._excess, others, abs(weights) * (self._excess[nodes[owners]] / pivots))
        self.remains[nodes] = False
        self.rounds.append(nodes)
        self.entries.append(_edges(nodes[owners], others, weights / np.sqrt(pivots)))

        counts, index = np.bincount(owners), np.arange(len(owners))
        last = (np.cumsum(counts) - 1)[owners]
        heavier = _later_sums(abs(weights), last - index)
        draws = _uniform(self._key, nodes)[owners] + (index - last + counts[owners] - 1) * _GOLDEN
        light = np.flatnonzero(index < last)
        points, low, high = (draws % 1 * heavier)[light], light + 1, last[light]
        while (low < high).any():  # for the first neighbour that has at most `points` after it
            beyond = heavier[middle := (low + high) // 2] > points
            low, high = np.where(beyond, middle + 1, low), np.where(beyond, high, middle)
        shares = np.copysign(heavier[light] / pivots[light], weights[low])
        return _edges(others[light], others[low], shares * weights[light])

    def _merged(
        self, nodes: Indices, owners: Indices, others: Indices, weights: Reals
    ) -> tuple[Indices, Indices, Reals]:
        """Return the edges sorted, with parallel ones added. What cancels goes to the excesses."""
        pairs, which = np.unique(owners.astype(np.int64) << 32 | others, return_inverse=True)
        sums, sizes = (np.bincount(which, terms).astype(float) for terms in (weights, abs(weights)))
        owners, others = pairs >> 32, pairs & (2**32 - 1)
        for ends in nodes[owners], others:
            np.add.at(self._excess, ends, sizes - abs(sums))
        kept = abs(sums) > _LEAST_LEFT * sizes
        return owners[kept], others[kept], sums[kept]


def _uniform(state: Any, nodes: Indices) -> Reals:
    """Return each node's draw from [0, 1)."""
    return (word(state, nodes) >> np.uint64(11)) * 2.0**-53


def _later_sums(terms: Reals, counts: Indices) -> Reals:
    """Return, for each i, the sum of the counts[i] terms after term i, by recursive doubling.

    The counts fall by one to zero in each run of terms.
    """
    sums, span = np.where(counts > 0, np.roll(terms, -1), 0), 1
    while len(longer := np.flatnonzero(counts > span)):
        sums[longer] += sums[longer + span]
        span *= 2
    return sums
