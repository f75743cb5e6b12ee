"""A⁻¹X by conjugate gradients on a scaled or preconditioned matrix.

That rests on A⁻¹ = G†(GAG†)⁻¹G, which holds for any G.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._backends.interface import Array, Backend
from .._operators.base import Operator
from .bounds import MOST_STEPS
from .cg import ConjugateGradients
from .funm import Action, MatrixFunction, copied, step_counts
from .preconditioners import Multiplier, Preconditioner


@dataclass(eq=False)
class Solver(MatrixFunction):
    """The product with A⁻¹ = G†M⁻¹G, where M = GAG†."""

    G: Preconditioner | None
    applied: bool  # the operator is M already, as a scaled copy of a sparse matrix is
    scale: float  # of M: see Lanczos
    perturbation: float  # of M: see matrix.py
    lower_bound: float  # on M's eigenvalues
    name: str | None = None  # the preconditioner's, unless it is a mere scaling
    _placed: dict[str, Any] = field(default_factory=dict, init=False)

    blocks, passes, most_steps = 8, 1, MOST_STEPS

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def on(self, backend: Backend) -> Solver:
        """Return the same solver with its preconditioner in that backend's memory."""
        return replace(self, G=self.G and self.G.mapped(backend.to_device))

    @functools.cached_property
    def inverse_root_norm(self) -> float:
        """Return a bound on ‖A⁻¹‖^½. An error's length is at most this times its energy norm."""
        return (self.G.norm if self.G else 1.0) / math.sqrt(self.lower_bound)

    def multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        """Return the functions that multiply by G and by G†, each into a new block."""
        if self.G is None:
            return (functools.partial(copied, operator),) * 2
        if "G" not in self._placed:
            self._placed["G"] = self.G.multipliers(operator)
        return self._placed["G"]

    def preconditioned(self, operator: Operator) -> Operator:
        """Return M as an operator."""
        if self.applied or self.G is None:
            return operator
        return self.G.congruent(operator, self.multipliers(operator))

    def start(self, operator: Operator, block: Array) -> ConjugateGradients:
        """Return conjugate gradients on M for this block, which they overwrite."""
        M = self.preconditioned(operator)
        return ConjugateGradients(M, block, self.scale, self.perturbation, self.lower_bound)

    def apply(
        self, operator: Operator, X: Array, *, steps: int | None = None, rtol: float = 0.0
    ) -> Action:
        """Return A⁻¹X with error bounds, after `steps` steps or at a relative error of `rtol`."""
        left, right = self.multipliers(operator)
        cg = self.start(operator, left(X))
        for at in step_counts(steps, 4, self.most_steps):
            T, size, truncation, rounding = cg.advance(at)
            if np.all(truncation <= np.maximum(rtol * size, rounding)):
                break
        lengths = self.inverse_root_norm * truncation, self.inverse_root_norm * rounding
        return Action(right(cg.solution()), *lengths, T)
