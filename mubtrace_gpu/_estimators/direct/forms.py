"""Quadratic forms of a pseudo-inverse, from a Cholesky factor of the grounded matrix M."""

from __future__ import annotations

import numpy as np

from ..._estimate import Estimate
from ..._linalg.batches import in_batches
from ..._linalg.factor.base import Bounded, BoundedFactor
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._linalg.forms import Deviations, Differences
from ..._linalg.tall import column_dots
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..forms.question import FormsQuestion
from .base import FactorMethod

_BLOCK_ENTRIES = 2**24


class FormsFromFactor(FactorMethod):
    """The exact method for forms: by selected inversion, or by a solve for each pair of nodes."""

    def __init__(self, factorisation: Factorisation, question: FormsQuestion) -> None:
        super().__init__(factorisation)
        self._question = question

    def cost(self, work: Work) -> float:
        contrasts = self._question.contrasts
        if not isinstance(contrasts, Differences):
            return work.factorise + work.inverse_diagonal
        if contrasts.are_edges:
            return work.factorise + work.selected_inverse
        return work.factorise + len(contrasts) * work.solve

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        cholesky, contrasts = self.factorise(run), self._question.contrasts
        run.progress.stage("selected inversion")
        if isinstance(contrasts, Deviations):
            forms = _of_deviations(cholesky, contrasts)
        else:
            assert isinstance(contrasts, Differences)
            forms = (_of_edges if contrasts.are_edges else _of_pairs)(cholesky, contrasts)
        return self._question.exact(run.ending_on(cholesky.backend), forms)


def _of_deviations(cholesky: BoundedFactor, contrasts: Deviations) -> Bounded:
    """Return the diagonal of P M⁻¹ P."""
    components = contrasts.components.mapped(cholesky.backend.to_device)
    diagonal, error, _ = cholesky.inverse_diagonal()
    sizes = components.sizes[components.labels]
    means = cholesky.factor.solve((1 / sizes).astype(cholesky.factor.dtype)[:, None]).real
    centre = components.spread(components.sums(means)[:, 0]) / sizes
    value = (diagonal - 2 * means[:, 0] + centre) * (sizes > 1)
    return Bounded(value, 2 * (error + cholesky.inverse_error * centre) * (sizes > 1), value)


def _of_edges(cholesky: BoundedFactor, contrasts: Differences) -> Bounded:
    """Return the resistances of edges, from the entries of M⁻¹ in M's pattern."""
    edges = contrasts.mapped(cholesky.backend.to_host)
    u, v = edges.first, edges.second
    found = cholesky.selected_inverse(np.concatenate([u, v, u]), np.concatenate([u, v, v]))
    value = np.array([1, 1, -2]) @ found.value.reshape(3, -1)
    return Bounded(value, np.array([1, 1, 2]) @ found.error.reshape(3, -1), value)


def _of_pairs(cholesky: BoundedFactor, contrasts: Differences) -> Bounded:
    """Return the resistances of any pairs, from a solve for each."""
    backend, operator = cholesky.backend, cholesky.matrix.operator
    pairs = contrasts.mapped(backend.to_device)

    def forms(start: int, stop: int) -> np.ndarray:
        which = np.arange(start, stop, like=pairs.first)
        B = pairs.block(backend, operator.n, which, cholesky.factor.dtype)
        return column_dots(B, np.ascontiguousarray(cholesky.factor.solve(B), like=B))

    size = min(_BLOCK_ENTRIES // operator.n, 512)
    value = np.concatenate(list(in_batches(forms, operator, range(len(pairs)), size)))
    return Bounded(value, cholesky.inverse_error * value, value)
