"""tr A⁻¹ with a sparse factor, whose solves are sampled as the products of any operator are."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.factor.base import BoundedFactor, Solves
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._linalg.tall import centre
from ..._plan.method import Alternatives
from ..._sampling.run import Run
from ..plain import PlainSampler
from ..plain_or_xtrace import plain_or_xtrace
from ..question import Question
from ..sketch import Sketch
from .base import FactorMethod

_COLUMNS = 128  # that XTrace is assumed to solve for, to meet a tolerance
_PASSES = 6  # the work on a column beside its solve, in Lanczos steps without a product


class SampledSolves(FactorMethod):
    """The trace of an operator that solves with a factor, by the plain mean or by XTrace."""

    exact = False

    def __init__(self, run: Run, factorisation: Factorisation) -> None:
        super().__init__(factorisation)
        self.names = ("solves", factorisation.name)
        samples = run.settings.samples  # XTrace solves twice for each
        self._columns = 2 * samples * run.probe_columns if samples else _COLUMNS
        self._algebra = _PASSES * run.operator.n * run.costs.lanczos_row  # for each of them

    @abstractmethod
    def operator(self, cholesky: BoundedFactor, solve_cost: float) -> Solves:
        """Return the operator whose trace is wanted."""

    def cost(self, work: Work) -> float:
        return work.factorise + self._columns * (work.solve + self._algebra)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        operator = self.operator(self.factorisation.factorise(), self.factorisation.work().solve)
        run.progress.stage("solving")
        run = run.on(operator, here=True)  # the probes start again from the first
        plain = PlainSampler(run.settings.probes(operator.n), 0, 1)
        sample_cost = plain.columns(operator) * operator.column_cost(run.costs)
        shortcut = alternatives.shortcut(run, sample_cost)
        estimate = plain_or_xtrace(Sketch(run, plain.probes, 1), plain, shortcut)
        return replace(estimate, method=f"solves+{estimate.method}", _plain_mean=False)


class SampledInverse(SampledSolves):
    """The method for weight·tr A⁻¹, which is centred if the question is."""

    def __init__(
        self, run: Run, factorisation: Factorisation, weight: float, question: Question
    ) -> None:
        super().__init__(run, factorisation)
        self._weight, self._question = weight, question

    def operator(self, cholesky: BoundedFactor, solve_cost: float) -> Solves:
        solve, roots = cholesky.factor.solve, self._question.root_masses
        S = 1.0 if roots is None else cholesky.backend.to_device(roots)[:, None]

        def multiply(X: Array) -> Array:
            centred = self._question.centred
            Y = centre(S * solve(S * centre(X.copy(), roots)), roots) if centred else solve(X)
            Y *= self._weight
            return Y

        return Solves(cholesky, multiply, cholesky.factor.dtype, cholesky.inverse_error, solve_cost)
