"""tr A⁻¹ with a sparse factor: the trace of an operator whose product is a solve."""

from __future__ import annotations

from dataclasses import replace

from ...._backends import host_backend
from ...._backends.costs import Costs
from ...._backends.entries import Factor
from ...._backends.interface import Array, Backend, Product
from ...._estimate import Estimate
from ...._linalg.matrix import Matrix
from ...._linalg.tall import centre
from ...._operators.base import Operator
from ...._sampling.run import Run
from ...exact_powers import exact_trace
from ...pilot import choose_and_run
from ...plain import PlainSampler
from ...sketch import Sketch


class Solves(Product):
    """The product with scale·A⁻¹. If `centred`, the mean is removed before and after."""

    def __init__(self, backend: Backend, factor: Factor, scale: float, centred: bool) -> None:
        super().__init__(host_backend(backend))
        self.factor, self._scale, self._centred = factor, scale, centred

    def multiply(self, X: Array) -> Array:
        Y = centre(self.factor.solve(centre(X.copy()))) if self._centred else self.factor.solve(X)
        Y *= self._scale
        return Y


class _Inverse(Operator):
    """A⁻¹ as an operator on the host, where the factor is. Each solve counts as a product."""

    def __init__(self, matrix: Operator, solves: Solves, error: float, price: float) -> None:
        super().__init__(matrix.n, solves.factor.dtype, solves.backend)
        self.meter, self._solves, self._error, self._price = matrix.meter, solves, error, price

    def _prepare(self) -> Product:
        return self._solves

    @property
    def terms(self) -> int:
        return 0  # they are counted in the factor's error

    @property
    def measured_error(self) -> float:
        return self._error

    def column_cost(self, costs: Costs) -> float:
        return self._price


def by_solves(run: Run, matrix: Matrix, solves: Solves, error: float, price: float) -> Estimate:
    """Return the trace of the operator that `solves` applies, by sampling or by unit vectors.

    `error` is a solve's relative error, and `price` its nanoseconds for a real column. The probes
    start again from the first.
    """
    operator = _Inverse(matrix.operator, solves, error, price)
    run, probes = run.on(operator, here=True), run.settings.probes(operator.n)
    run.progress.stage("solving")
    plain = PlainSampler(probes, 0, 1)
    shortcut = None if run.settings.samples else exact_trace(run, plain)
    estimate = choose_and_run(Sketch(run, probes, 1), plain, shortcut)
    if estimate.method == "exact":
        return estimate
    return replace(estimate, method=f"solves+{estimate.method}")
