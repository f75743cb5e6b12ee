"""The diagonal of A⁻¹ and its trace, from a Cholesky factor and without the rest of the inverse."""

from __future__ import annotations

from ..._estimate import Estimate
from ..._linalg.factor.cholesky import Factorisation, Work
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
        cholesky = self.factorise(run)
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
        cholesky, question = self.factorise(run), self._question
        run.progress.stage("selected inversion")
        value, error, _ = cholesky.inverse_trace(
            centred=question.centred, root_masses=question.root_masses
        )
        run = run.ending_on(cholesky.backend)
        return run.exact(self._weight * value, self._weight * error, name="factorisation")
