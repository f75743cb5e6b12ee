"""log |det A| as half of tr log(A†A), by stochastic Lanczos quadrature.

Sampling sees the square of A's condition number, and an LU does not. So where Lanczos cannot tell
A†A from a singular matrix, this method does not refuse at once: it quotes its failure, and an LU
takes over if there is one within reach.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.errors import NotDefiniteError, beyond_products
from ..._operators.gram import NoAdjointError
from ..._plan.method import Alternatives, Quote
from ..._sampling.run import Run
from ..question import Question
from ..spectral.advice import remedies_if_definite
from ..spectral.configurations import unpreconditioned
from ..spectral.pilot import Pilot, run_pilot
from ..spectral.piloted import PilotedMethod
from .matrix import GeneralMatrix, HalfLogarithm

_WITHOUT_ADJOINT = 10e9  # the nanoseconds that an LU is worth, if the caller could give an adjoint


class GramQuadrature(PilotedMethod):
    """The sampling method for log |det A|."""

    def __init__(self, run: Run, matrix: GeneralMatrix, *, auto: bool) -> None:
        gram, question = replace(matrix.properties, passes=2), Question(HalfLogarithm(), auto)
        refinements = ["colours"] * (auto and gram.form == "sparse")
        configuration = unpreconditioned(run, gram, question)
        super().__init__(run, gram, question.integrand, configuration, refinements)
        self._matrix, self._auto = matrix, auto
        # This makes the error. An exception that was kept would hold its frames, and their arrays.
        self._refusal: Callable[[], Exception] | None = None
        self._worth = math.inf

    def _pilot(self, run: Run) -> Iterator[Pilot]:
        precision = np.dtype(np.float32 if self.cost_model.configuration.single else np.float64)
        return run_pilot(run, self._matrix.gram(precision, controls=self._auto), self.cost_model)

    def _colours(self, count: int) -> Array:
        return self._matrix.colours(count)

    def quote(self) -> Quote:
        return Quote(self._worth, fails=True) if self._refusal else super().quote()

    def explore(self, run: Run, limit: float) -> None:
        try:
            super().explore(run, limit)
        except NoAdjointError as error:
            self._refusal = functools.partial(NoAdjointError, str(error))
            self._worth = _WITHOUT_ADJOINT
        except NotDefiniteError:
            self._refuse_as_singular()

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        remedies = remedies_if_definite(self._matrix.properties, run.settings, auto=self._auto)
        if self._refusal is None:
            try:
                return self.sample(run, alternatives, remedies)
            except NotDefiniteError:
                self._refuse_as_singular()
        if alternatives.beat(self.quote()):
            alternatives.take_over(run)
        assert self._refusal is not None
        raise self._refusal()

    def _refuse_as_singular(self) -> None:
        barred = not self._auto or bool(self.cost_model.settings.samples)
        single = self.cost_model.configuration.single
        self._refusal = functools.partial(beyond_products, barred=barred, single=single)
