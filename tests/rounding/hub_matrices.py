"""Matrices with a few hubs and many equal leaves, whose functions are known to 50 digits.

The leaves of a class have one diagonal entry d, and one weight to each hub. On the differences
between them the matrix is d·I. On the hubs and the classes' constant vectors it is a small matrix
Q, with the weights times √(leaves), which is worked in extended arithmetic.
"""

from dataclasses import dataclass, replace

import mpmath
import numpy as np
import scipy.sparse as sp

mp = mpmath.mp.clone()
mp.dps = 50


@dataclass(frozen=True)
class Hubs:
    core: np.ndarray  # (hubs, hubs)
    weights: np.ndarray  # (classes, hubs)
    diagonal: np.ndarray  # (classes,)
    leaves: np.ndarray  # (classes,)
    hubs_last: bool = False

    @property
    def kinds(self):
        """For each row, its hub or its class, as a row of Q."""
        counts = np.r_[np.ones(len(self.core), int), self.leaves]
        return np.repeat(np.arange(len(counts)), counts)[:: -1 if self.hubs_last else 1]

    def mapped(self, change):
        parts = {name: change(getattr(self, name)) for name in ("core", "weights", "diagonal")}
        return replace(self, **parts)

    def matrix(self):
        links = sp.csr_array(np.repeat(self.weights, self.leaves, axis=0))
        diagonal = sp.diags_array(np.repeat(self.diagonal, self.leaves))
        A = sp.block_array([[sp.csr_array(self.core), links.T], [links, diagonal]], format="csr")
        A.eliminate_zeros()
        return sp.csr_array(A[::-1][:, ::-1].sorted_indices() if self.hubs_last else A)

    def exact(self):
        return self.mapped(np.vectorize(lambda x: mp.mpf(float(x)), otypes=[object]))

    def degrees(self):
        """Of the hubs and of the classes, for a graph."""
        return self.core.sum(axis=1) + self.leaves @ self.weights, self.weights.sum(axis=1)

    def laplacian(self, shift=0):
        hubs, leaves = self.degrees()
        core = np.diag(hubs + shift) - self.core
        return replace(self, core=core, weights=-self.weights, diagonal=leaves + shift)

    def normalised(self):
        """Return it scaled to a unit diagonal. It must come from `exact`."""
        hubs, leaves = (np.array([1 / mp.sqrt(x) for x in d]) for d in self._diagonals())
        core, weights = self.core * np.outer(hubs, hubs), self.weights * np.outer(leaves, hubs)
        return replace(self, core=core, weights=weights, diagonal=self.diagonal * leaves**2)

    def _diagonals(self):
        return self.core.diagonal(), self.diagonal

    def function(self, f):
        """Return the diagonal of f(A), for each hub and each class. A must come from `exact`."""
        links = self.weights * np.array([mp.sqrt(int(m)) for m in self.leaves])[:, None]
        Q = np.block([[self.core, links.T], [links, np.diag(self.diagonal)]])
        values, vectors = mp.eigsy(mp.matrix(Q.tolist()))
        found = [
            sum(vectors[i, k] ** 2 * f(x) for k, x in enumerate(values)) for i in range(len(Q))
        ]
        for c, (m, d) in enumerate(zip(self.leaves.tolist(), self.diagonal), len(self.core)):  # noqa: B905
            found[c] = (found[c] + (m - 1) * f(d)) / m
        return found

    def diagonal_of(self, f):
        return np.array(self.function(f), float)[self.kinds]

    def trace_of(self, f):
        return float(mp.fdot(self.function(f), np.bincount(self.kinds).tolist()))


def _weights(r, shape):
    """Some are short in binary and most are not, so that their sums round in every way."""
    return np.where(
        r.random(shape) < 0.3, r.choice([1, 0.1, 1 / 3], shape), r.uniform(0.05, 1, shape)
    )


def long_rows(r, leaves):
    """A graph whose leaves are all joined to one to three hubs, and its shifted Laplacian."""
    hubs, classes = r.integers(1, 4), r.integers(1, 3)
    sizes = np.full(classes, leaves // classes)
    graph = Hubs(np.zeros((hubs, hubs)), _weights(r, (classes, hubs)), np.zeros(classes), sizes)
    return graph, graph.laplacian(10 ** r.uniform(-3, 0))


def arrowhead(r, leaves):
    """A star, and the precision matrix of a model whose intercept is almost its effects' sum."""
    star = Hubs(np.zeros((1, 1)), _weights(r, (1, 1)), np.zeros(1), np.array([leaves]))
    precision = star.laplacian(10 ** r.uniform(-8, -4))
    return star, replace(precision, weights=star.weights)


def weak_bridge(r, leaves):
    """Two stars joined hub to hub by a light edge, and their Laplacian with a small shift."""
    bridge = 10 ** r.uniform(-6, -2) * (1 - np.eye(2))
    graph = Hubs(bridge, np.diag(_weights(r, 2)), np.zeros(2), np.full(2, leaves // 2))
    return graph, graph.laplacian(10 ** r.uniform(-8, -4))


FAMILIES = {"long rows": long_rows, "arrowheads": arrowhead, "weak bridges": weak_bridge}
