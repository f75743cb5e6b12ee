"""The sum of f over all eigenvalues: of the dense matrix, or of each connected component."""

from __future__ import annotations

import math

import numpy as np

from ..._backends.resources import Placement, Resources
from ..._backends.rounding import SUM_ERROR
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.factor.eigenvalues import (
    Blocks,
    block_placement,
    blocks_cost,
    eigenvalue_placement,
    spectrum_of,
)
from ..._linalg.matrix import Matrix
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._sampling.run import Run
from ..question import Question

_VALUES_AT_ONCE = 2**22


class Eigenvalues(Method):
    """The exact method for any spectral sum. It bounds the effect of the eigenvalues' rounding."""

    names = ("eigenvalues",)
    _blocks: Blocks | None = None

    def __init__(self, matrix: Matrix, question: Question, resources: Resources) -> None:
        self._matrix, self._question, self._resources = matrix, question, resources

    def _placement(self) -> Placement:
        return eigenvalue_placement(self._matrix.properties, self._resources)

    def quote(self) -> Quote:
        return Quote(self._placement().cost, exact=True)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        matrix = with_entries(self._matrix, self._placement(), definite=False)
        eigenvalues, errors, _ = spectrum_of(matrix, self._blocks)
        f, offset = self._question.integrand, self._question.offset
        value, size, error = offset, abs(offset), 0.0
        pieces = 1 + len(errors) * math.prod(f.shape) // _VALUES_AT_ONCE
        with np.errstate(over="ignore"):
            for x, backward_error in zip(
                np.array_split(eigenvalues, pieces), np.array_split(errors, pieces), strict=True
            ):
                values = f(x)
                terms = np.ascontiguousarray(values.T)  # NumPy adds pairwise along such an axis
                value, size = value + terms.sum(axis=-1), size + np.abs(terms).sum(axis=-1)
                if backward_error.any():
                    error = error + f.sensitivity(x, values, backward_error).sum(axis=0)
        run, error = run.ending_on(matrix.backend), error + SUM_ERROR * size
        return self._question.exact(run, value, error, size)


class BlockEigenvalues(Eigenvalues):
    """The exact method that finds the eigenvalues of each connected component."""

    names = ("eigenvalues of components",)

    def _placement(self) -> Placement:
        n = self._matrix.properties.rows
        blocks = self._blocks or Blocks(None, n, n)  # at best, each row is a component
        return block_placement(self._matrix.properties, self._resources, blocks)

    def quote(self) -> Quote:
        if self._blocks:
            return super().quote()
        cost = blocks_cost(self._matrix.properties, self._resources)
        return Quote(exact=True, exploration=Exploration(cost, self._placement().cost))

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("finding components")
        self._blocks = Blocks.of(self._matrix)
