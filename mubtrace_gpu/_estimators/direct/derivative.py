"""tr(A⁻¹B) with a Cholesky factor of A.

If B is sparse, the trace is the sum of bᵢⱼ·(A⁻¹)ⱼᵢ over its entries, by selected inversion.
Otherwise it is the trace of D^½·A⁻¹·B·D^(−½), where D is A's diagonal. Unlike that of A⁻¹B, the
variance of its samples does not grow with the units of A's rows.

The exact methods also give the sums of the diagonal of A⁻¹B over groups of rows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._backends.rounding import SUM_ERROR
from ..._estimate import Estimate
from ..._linalg.batches import in_batches
from ..._linalg.errors import require_finite
from ..._linalg.factor.base import BoundedFactor, Solves
from ..._linalg.factor.cholesky import Factorisation, Work
from ..._plan.method import Alternatives
from ..._probes import unit_sweep
from ..._sampling.run import Run
from ..direction import Direction, column_lengths
from ..groups import Groups
from .base import FactorMethod
from .solves import SampledSolves

_SWEEP_COLUMNS, _SWEEP_ENTRIES = 256, 2**24


def _quotient(cholesky: BoundedFactor, direction: Direction, cost: float) -> Solves:
    """Return the operator D^½·A⁻¹·B·D^(−½), of which one real column has this cost."""
    backend, factor = cholesky.backend, cholesky.factor
    B = direction.on(cholesky.matrix.operator.backend)
    roots = cholesky.matrix.diagonal[:, None] ** 0.5

    def multiply(X: Array) -> Array:
        Z = direction.multiply(backend, X / roots)
        columns = (
            Z if factor.dtype.kind == "c" else np.ascontiguousarray(Z, like=Z).view(np.float64)
        )
        return np.ascontiguousarray(factor.solve(columns) * roots, like=Z).view(Z.dtype)

    # The factor's own rounding is no less than this, and the solves magnify both alike.
    least = SUM_ERROR + cholesky.matrix.scaled_perturbation
    error = cholesky.inverse_error * (1 + (B.product_error / 4 + B.measured_error) / least)
    return Solves(cholesky, multiply, np.result_type(factor.dtype, B.dtype), error, cost)


def _sums(run: Run, groups: Groups | None, terms: Array, rows: Any = None) -> Any:
    """Return the sum of the terms, or that for each group. `rows` has each term's row."""
    if groups is None:
        return terms.sum().item()
    if rows is not None:
        diagonal = np.zeros(run.operator.n, terms.dtype)
        np.add.at(diagonal, rows, terms)
        terms = diagonal
    return groups.totals(terms, run.operator)


class DerivativeBySelectedInversion(FactorMethod):
    """The exact method for a B whose entries all lie where the factor's selected inverse does."""

    def __init__(
        self, factorisation: Factorisation, direction: Direction, groups: Groups | None = None
    ) -> None:
        super().__init__(factorisation)
        self._direction, self._groups = direction, groups

    def cost(self, work: Work) -> float:
        return work.factorise + work.selected_inverse

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        cholesky = self.factorisation.factorise()
        run.progress.stage("selected inversion")
        if cholesky.matrix.properties.is_diagonal:
            backend, diagonal = cholesky.backend, self._direction.on(cholesky.backend).diagonal()
            values, inverse = backend.to_device(diagonal), cholesky.inverse_diagonal()
            columns = None
        else:
            rows, columns, values = self._direction.triplets
            inverse = cholesky.selected_inverse(columns, rows)
        with np.errstate(over="ignore", invalid="ignore"):  # reported by Run.exact
            terms = values * inverse.value, *(abs(values) * part for part in inverse[1:])
            value, error, size = (_sums(run, self._groups, part, columns) for part in terms)
        error += SUM_ERROR * size
        trace = value.real if self._direction.real or np.all(abs(value.imag) <= error) else value
        return run.ending_on(cholesky.backend).exact(trace, error, size=size, name="factorisation")


class DerivativeByUnitVectors(FactorMethod):
    """The exact method for any B, which solves for all n unit vectors."""

    def __init__(
        self,
        factorisation: Factorisation,
        direction: Direction,
        cost: float,
        groups: Groups | None = None,
    ) -> None:
        """`cost` is that of B's product with one real column."""
        super().__init__(factorisation)
        self.names = ("unit vectors", factorisation.name)
        self._direction, self._product_cost, self._groups = direction, cost, groups

    def cost(self, work: Work) -> float:
        columns = self.factorisation.properties.rows * self.factorisation.properties.reals_per_entry
        return work.factorise + columns * (work.solve + self._product_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        operator = _quotient(self.factorisation.factorise(), self._direction, 0)
        run, n = run.on(operator, run.samples, here=True), operator.n

        def terms(first: int, last: int) -> Any:
            Y = operator.multiply(operator.probes(unit_sweep(n).stream, first, last - first))
            run.progress.advance(last - first)
            return operator.backend.to_host(Y[first:last].diagonal().copy()), column_lengths(Y)

        run.progress.stage("solving")
        run.progress.expect(n, "unit vectors", cause="the exact method solves for every row")
        pieces = in_batches(terms, operator, range(n), min(_SWEEP_COLUMNS, _SWEEP_ENTRIES // n))
        diagonal, lengths = map(np.concatenate, zip(*pieces, strict=True))
        # Each solve errs by a share of its length.
        size = require_finite(_sums(run, self._groups, lengths))
        value = _sums(run, self._groups, diagonal)
        value = value.real if self._direction.real else value
        return run.exact(value, operator.measured_error * size, size=size, name="factorisation")


class DerivativeBySolves(SampledSolves):
    """The method for any B that samples the factor's solves."""

    def __init__(self, run: Run, factorisation: Factorisation, direction: Direction) -> None:
        super().__init__(run, factorisation)
        self._direction = direction
        self._product_cost = direction.on(run.operator.backend).column_cost(run.costs)

    def operator(self, cholesky: BoundedFactor, solve_cost: float) -> Solves:
        return _quotient(cholesky, self._direction, solve_cost + self._product_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        estimate = super().answer(run, alternatives)
        if not (self._direction.real and isinstance(estimate.value, complex)):
            return estimate
        low, high = estimate.interval
        interval = low.real, high.real
        return replace(estimate, value=estimate.value.real, interval=interval, _history=None)
