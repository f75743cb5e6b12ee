"""The diagonal of f(A) from the eigenvectors of each connected component of a sparse matrix.

Components of one size are stacked, so that many small ones take a single call. The rounding of an
entry is relative to its own component, which may be far smaller in norm than the matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._backends.resources import Placement, Resources
from ..._backends.weights import rows_of, values_of
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.factor.eigenvalues import WITH_VECTORS, Blocks, block_placement, blocks_cost
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.integrands import Integrand
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._sampling.run import Run
from .eigenvectors import diagonal_of_stacks


class BlockEigenvectors(Method):
    """The exact method for the diagonal of weight·f(A). It explores by finding the components."""

    names = ("eigenvectors", "components")

    def __init__(self, matrix: Matrix, f: Integrand, weight: float, resources: Resources) -> None:
        self._matrix, self._f, self._weight, self._resources = matrix, f, weight, resources
        self._blocks: Blocks | None = None

    def _placement(self) -> Placement:
        n = self._matrix.properties.rows
        _, squares, cubes, largest = self._blocks or Blocks(None, n, n)  # at best, each row is one
        blocks = Blocks(None, WITH_VECTORS * squares, WITH_VECTORS * cubes, largest)
        return block_placement(self._matrix.properties, self._resources, blocks)

    def quote(self) -> Quote:
        if self._blocks:
            connected = self._blocks.squares == self._matrix.properties.rows**2
            return Quote(exact=True) if connected else Quote(self._placement().cost, exact=True)
        cost = blocks_cost(self._matrix.properties, self._resources)
        return Quote(exact=True, exploration=Exploration(cost, self._placement().cost))

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("finding components")
        self._blocks = Blocks.of(self._matrix)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        assert self._blocks is not None
        matrix = with_entries(self._matrix, self._placement(), definite=False)
        backend, labels = matrix.backend, matrix.backend.to_host(self._blocks.labels)
        sizes = np.bincount(labels)[labels]
        order = np.lexsort((labels, sizes))
        place = np.argsort(order)
        found = diagonal_of_stacks(matrix, _stacks(matrix, place, sizes[order]), self._f)
        with np.errstate(over="ignore"):
            value, error, size = (self._weight * part[place] for part in found)
            return run.ending_on(backend).exact(value, error, size=size, name="eigenvalues")


def _stacks(matrix: Matrix, place: Any, sizes: Any) -> Iterator[Array]:
    """Yield the dense blocks of each size, as (count, size, size), where the entries are.

    `place` is each row's position in the blocks' order. `sizes` has each position's block size.
    """
    A, place = matrix.sparse.content, matrix.backend.to_device(place)
    rows, columns, values = place[rows_of(A)], place[A.indices], values_of(A)
    found = (part.tolist() for part in np.unique(sizes, return_index=True, return_counts=True))
    for size, first, count in zip(*found, strict=True):
        blocks = np.zeros((count, size), np.result_type(values.dtype, float), like=values)
        inside = np.flatnonzero((rows >= first) & (rows < first + count))
        blocks[rows[inside] - first, (columns[inside] - first) % size] = values[inside]
        yield blocks.reshape(-1, size, size)
