"""log det A as the sum of the logarithms of a Cholesky factor's pivots."""

from __future__ import annotations

from ..._estimate import Estimate
from ..._linalg.factor.base import BoundedFactor
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from .base import FactorMethod


class LogdetFromFactor(FactorMethod):
    """The exact method for offset + log det A."""

    def __init__(self, factorisation: Factorisation, offset: float) -> None:
        super().__init__(factorisation)
        self._offset = offset

    def cost(self, work: Work) -> float:
        return work.factorise

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        cholesky, _ = self.accurately(
            run, alternatives, lambda cholesky: cholesky.logdet(self._offset), sharp=False
        )
        return exact_logdet(run, cholesky, self._offset)


def exact_logdet(run: Run, cholesky: BoundedFactor, offset: float = 0.0) -> Estimate:
    """Return the estimate of offset + log det A, with the bound on its rounding."""
    value, error, size = cholesky.logdet(offset)
    return run.ending_on(cholesky.backend).exact(value, error, size=size, name="factorisation")
