"""Entries of a diagonal from unit vectors, and the exact method that takes one for every row.

It needs only a few blocks of memory. Rows of different connected components share a column, so its
cost is that of as many columns as the largest component has rows.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._estimate import Estimate
from ..._linalg.factor.eigenvalues import blocks_cost
from ..._linalg.matrix import Matrix
from ..._plan.method import Exploration, Method, Quote
from ..._probes import unit_sweep
from ..._sampling.run import Run
from .forecasts import ComponentSizes
from .sampler import DiagonalEntries, UnitVectors
from .splits import Split

FIRST_UNIT_VECTORS = 8  # unit vectors that show whether more would meet the tolerance


def by_unit_vectors(
    run: Run, split: Split, rows: NDArray[np.intp], components: ComponentSizes | None
) -> Iterator[DiagonalEntries]:
    """Yield these rows' entries of the split's diagonal in batches, the first few on their own."""
    n, to_host = run.operator.n, run.operator.backend.to_host
    task = UnitVectors(split, rows, components and to_host(components.labels))
    known, weights, known_error = (
        np.broadcast_to(to_host(part), n)
        for part in (split.known, split.weights, split.known_error)
    )
    each = split.products * run.operator.reals_per_entry * task.count / len(rows)
    cause = "they give entries that probes would take longer for"
    run.progress.expect(len(rows), "unit vectors", each=each, width=task.count, cause=cause)
    for start, stop in (0, min(FIRST_UNIT_VECTORS, task.count)), (FIRST_UNIT_VECTORS, task.count):
        pieces = run.evaluate(task, start, stop)
        for at, values, errors, sizes in (
            pieces if start else [DiagonalEntries.joined(list(pieces))]
        ):
            run.drew(unit_sweep(n), len(at))
            scale = abs(weights[at])
            with np.errstate(over="ignore"):
                values, errors = weights[at] * (known[at] + values), errors + known_error[at]
                found = at, values, scale * errors, scale * (sizes + abs(known[at]))
            yield DiagonalEntries(*found)


class UnitVectorMethod(Method):
    """An exact method with a unit vector for each row. It explores by finding the components."""

    names = ("unit vectors",)

    def __init__(self, run: Run, matrix: Matrix) -> None:
        self.matrix = matrix
        self._components: ComponentSizes | None = None
        sparse = matrix.properties.form == "sparse"
        self._search = blocks_cost(matrix.properties, run.resources()) if sparse else None

    @abstractmethod
    def cost_of_a_column(self) -> float:
        """Return the nanoseconds that one real column takes, as far as is known."""

    def quote(self) -> Quote:
        properties = self.matrix.properties
        column = properties.reals_per_entry * self.cost_of_a_column()
        if self._search is None:
            columns = self._components.largest if self._components else properties.rows
            return Quote(columns * column, exact=True)
        fewest = math.ceil(properties.nnz / properties.rows)  # no row is longer than its component
        exploration = Exploration(self._search, fewest * column)
        return Quote(properties.rows * column, exact=True, exploration=exploration)

    def explore(self, run: Run, limit: float) -> None:
        self._components, self._search = ComponentSizes.of(self.matrix.sparse.components()), None

    def swept(self, run: Run, split: Split) -> Estimate:
        """Return the whole diagonal of this split."""
        rows = np.arange(run.operator.n)
        found = DiagonalEntries.joined(list(by_unit_vectors(run, split, rows, self._components)))
        values, errors, sizes = (part[np.argsort(found.rows)] for part in found[1:])
        estimate = run.exact(values, errors, size=sizes, name="sweep")
        single = run.operator.precision == np.float32  # the caller's code takes nothing else
        return replace(estimate, method="sweep") if single else estimate
