"""What the methods that use a Cholesky factor share: their quotes come from its work."""

from __future__ import annotations

from abc import abstractmethod

from ..._linalg.factor.base import BoundedFactor
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._plan.method import Exploration, Method, Quote
from ..._sampling.run import Run


class FactorMethod(Method):
    """A method that needs a Cholesky factor. Its exploration is the symbolic factorisation."""

    exact = True

    def __init__(self, factorisation: Factorisation) -> None:
        self.factorisation, self.names = factorisation, (factorisation.name,)

    @abstractmethod
    def cost(self, work: Work) -> float:
        """Return the method's nanoseconds, if the factorisation's work is this."""

    def quote(self) -> Quote:
        analysis = self.factorisation.analysis()
        exploration = (
            Exploration(analysis.cost, self.cost(analysis.best_case)) if analysis else None
        )
        work = self.factorisation.work()
        work = work._replace(factorise=0.0) if self.factorisation.is_made else work
        return Quote(self.cost(work), self.exact, exploration=exploration)

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("ordering")
        self.factorisation.analyse(limit)

    def factorise(self, run: Run, *, sharp: bool = True) -> BoundedFactor:
        """Return the factor, which is kept for any method that takes over from this one."""
        return self.factorisation.factorise(sharp=sharp)
