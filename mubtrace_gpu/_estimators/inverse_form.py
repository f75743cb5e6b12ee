"""A⁻¹Y and the quadratic form tr Y†A⁻¹Y, by conjugate gradients that another run may begin.

With M = GAG† and b = Gy, a column's form is b†M⁻¹b. For any z, with the residual r = b − Mz, that
is z†(b + r) + r†M⁻¹r. So z can come from the steps that some probes take anyway, and only r is left
to solve for. Those further steps give the last term as a Gauss rule, whose error is the square of
the solution's in the energy norm (Golub and Meurant, 2010).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backends.interface import Array
from .._backends.reductions import reduced
from .._linalg.batches import in_batches
from .._linalg.funm import copied, step_counts
from .._linalg.lanczos import Reals
from .._linalg.solver import Solver
from .._operators.base import Operator
from .gradient import SOLUTION_ACCURACY, Solution


class Iterate(NamedTuple):
    """An approximation of M⁻¹B, with each column's energy norm and the bounds on its error."""

    block: Array
    size: Reals
    truncation: Reals
    rounding: Reals

    @property
    def converged(self) -> bool:
        """Return whether every column has the accuracy sought, or all that rounding allows."""
        goal = np.maximum(SOLUTION_ACCURACY * self.size, self.rounding / 10)
        return bool(np.all(self.truncation <= goal))


class InverseForm:
    """The system MZ = B, whose columns are those of GY at a size that cannot overflow."""

    def __init__(self, solver: Solver, operator: Operator, Y: Array) -> None:
        self._solver, self._operator = solver, operator
        Y = operator.backend.to_device(Y)
        self._sizes = reduced(abs(Y), "max", 0)
        self._sizes += self._sizes == 0
        self.B = solver.multipliers(operator)[0](copied(operator, Y / self._sizes))
        self.iterate: Iterate | None = None

    def solve(self) -> Solution:
        """Return the solution, going on from `iterate`, which then shows if it has converged."""
        operator, columns = self._operator, range(self.B.shape[1])
        if not (self.iterate and self.iterate.converged):
            most = operator.batch_columns(self._solver.blocks + 2) // operator.reals_per_entry
            blocks, *norms = zip(*in_batches(self._refined, operator, columns, most), strict=True)
            self.iterate = Iterate(np.concatenate(blocks, axis=1), *map(np.concatenate, norms))
        Z, size, truncation, rounding = self.iterate
        error = float(((truncation + rounding) / (size + 1e-300)).max())
        with np.errstate(over="ignore"):
            form = float(((size * operator.backend.to_host(self._sizes)) ** 2).sum())
            block = self._solver.multipliers(operator)[1](Z) * self._sizes
        return Solution(block, form, error)

    def _refined(self, first: int, last: int) -> Iterate:
        """Return the converged iterate for these columns, or the last that the steps allow."""
        operator, solver, backend = self._operator, self._solver, self._operator.backend
        R, Z = copied(operator, self.B[:, first:last]), None
        known = earlier = np.zeros(last - first)
        if self.iterate:
            Z = copied(operator, self.iterate.block[:, first:last])
            B, R = R, R - solver.preconditioned(operator).multiply(Z)
            known = backend.to_host(backend.column_dots(Z, B + R).real)
            earlier = self.iterate.rounding[first:last]  # the residual rounds as those steps did
        cg = solver.start(operator, R)
        for steps in step_counts(None, 2, solver.most_steps):
            _, size, truncation, rounding = cg.advance(steps)
            found = Iterate(None, np.sqrt(abs(known + size**2)), truncation, earlier + rounding)
            if found.converged:
                break
        return found._replace(block=cg.solution() if Z is None else Z + cg.solution())
