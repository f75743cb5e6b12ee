"""What the methods that use a Cholesky factor share: their quotes come from its work."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..._backends.reductions import every
from ..._linalg.errors import NotDefiniteError
from ..._linalg.factor.base import Bounded, BoundedFactor
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._sampling.run import Run

# An answer about a Laplacian stands if its bound is within this share of it for each term of the
# factor's longest sum, and 32 more. The bound charges each term a whole rounding, so the real error
# is then about 1e-10 at most. With the limit on the terms, such an answer is still called exact.
_ERROR_A_TERM, _MOST_TERMS = 5e-11, 1e5


class FactorMethod(Method):
    """A method that needs a Cholesky factor. Its exploration is the symbolic factorisation."""

    exact = True

    def __init__(self, factorisation: Factorisation) -> None:
        self.factorisation, self.names = factorisation, (factorisation.name,)

    @property
    def suits_any_weights(self) -> bool:
        """Return whether its relative error for a Laplacian does not depend on the weights."""
        return self.factorisation.is_subtraction_free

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
        if analysis := self.factorisation.analysis():
            run.progress.show_model(analysis.cost)
        self.factorisation.analyse(limit)

    def accurately(
        self,
        run: Run,
        alternatives: Alternatives,
        find: Callable[[BoundedFactor], Bounded],
        *,
        sharp: bool = True,
    ) -> tuple[BoundedFactor, Bounded]:
        """Return the factor and what is found from it, unless a more accurate method takes over.

        A method that has lost a Laplacian's weak edges gives way to the other exact ones, if one of
        them is affordable.
        """
        way = self.factorisation

        def give_way() -> None:
            if alternatives.beat(Quote(fails=True)):
                way.discard()
                alternatives.take_over(run)

        if way.matrix.row_sums is None or self.suits_any_weights:
            return (cholesky := way.factorise(sharp=sharp)), find(cholesky)
        try:
            cholesky = way.factorise(sharp=sharp)
        except NotDefiniteError:
            give_way()
            raise
        found, terms = find(cholesky), min(32 + float(np.max(cholesky.factor.terms)), _MOST_TERMS)
        if not every(found.error <= _ERROR_A_TERM * terms * abs(found.value)):
            give_way()
        return cholesky, found
