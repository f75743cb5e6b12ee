"""The diagonal of A⁻¹ and its trace, from a Cholesky factor and without the rest of the inverse."""

from __future__ import annotations

import numpy as np

from ..._estimate import Estimate
from ..._linalg.factor.base import Bounded, BoundedFactor
from ..._linalg.factor.centred import centred_diagonal
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._linalg.grounded import Components
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..groups import Groups
from ..question import Question
from .base import FactorMethod


class InverseDiagonal(FactorMethod):
    """The exact method for the diagonal of A⁻¹, or for its sum over each of the `groups`."""

    def __init__(self, factorisation: Factorisation, groups: Groups | None = None) -> None:
        super().__init__(factorisation)
        self._groups = groups

    def cost(self, work: Work) -> float:
        return work.factorise + work.inverse_diagonal

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        cholesky = self.factorisation.factorise()
        run.progress.stage("selected inversion")
        value, error, _ = cholesky.inverse_diagonal()
        if self._groups:
            value, error = (self._groups.totals(part, run.operator) for part in (value, error))
        return run.ending_on(cholesky.backend).exact(value, error, name="factorisation")


class InverseTrace(InverseDiagonal):
    """The exact method for weight·tr A⁻¹, which is centred if the question is."""

    def __init__(self, factorisation: Factorisation, weight: float, question: Question) -> None:
        super().__init__(factorisation)
        self._weight, self._question = weight, question

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        def trace(cholesky: BoundedFactor) -> Bounded:
            run.progress.stage("selected inversion")
            return self._centred(cholesky) if self._question.centred else cholesky.inverse_trace()

        cholesky, (value, error, _) = self.accurately(run, alternatives, trace)
        run = run.ending_on(cholesky.backend)
        return run.exact(self._weight * value, self._weight * error, name="factorisation")

    def _centred(self, cholesky: BoundedFactor) -> Bounded:
        """Return Σ mᵢ·(eᵢ − π)ᵀA⁻¹(eᵢ − π), where π = m / Σm for the masses m."""
        backend, n = cholesky.backend, len(cholesky.factor.pivots)
        roots = self._question.root_masses
        masses = backend.ones(n) if roots is None else backend.to_device(roots) ** 2
        connected = Components.connected(backend, n)
        entries = centred_diagonal(self.factorisation, cholesky, connected, masses)
        with np.errstate(over="ignore", invalid="ignore"):
            return Bounded(*(float((masses * part).sum()) for part in entries))
