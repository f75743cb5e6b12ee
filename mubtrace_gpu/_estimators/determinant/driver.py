"""The driver of log |det A|, which plans a spectral sum of A†A but factorises A itself.

Sampling sees the square of A's condition number, and an LU does not. So an LU is also the last
resort where Lanczos cannot tell A†A from a singular matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.interface import DType
from ..._estimate import Estimate
from ..._linalg.errors import NotDefiniteError, beyond_products, singular
from ..._linalg.factor.lu import Determinant
from ..._linalg.lanczos import Jacobi, Reals
from ..._linalg.matrix import Matrix, Properties
from ..._linalg.quadrature.integrands import Quadrature
from ..._linalg.quadrature.resolvents import Logarithm
from ..._operators.gram import NoAdjointError
from ..._sampling.intervals import Interval, tolerance_at
from ..._sampling.run import Run
from ..spectral.configurations import Configured
from ..spectral.decisions import Action, Analysis, Configuration, Question, Step
from ..spectral.driver import Driver
from ..spectral.forecasts import RESCUE, first_probes
from ..spectral.pilot import Pilot, run_pilot
from ..spectral.prices import Prices

# Prices that an LU may have: if it only adds digits, and if the caller could give an adjoint.
_FOR_DIGITS, _WITHOUT_ADJOINT = 0.5e9, 10e9
_CAREFUL_ENTRY = 1000  # the price of scaling thoroughly and of ordering again, for each entry


@dataclass(frozen=True)
class HalfLogarithm(Logarithm):
    """The integrand log(x)/2, which is log σ at an eigenvalue σ² of A†A."""

    preconditioned = False

    def __call__(self, x: Reals) -> Reals:
        return np.log(x) / 2

    def quadratures(self, T: Jacobi, shifts: Reals) -> Quadrature:
        return Quadrature(*(part / 2 for part in super().quadratures(T, shifts)))


class DeterminantDriver(Driver, ABC):
    """A driver whose matrix is A, with properties that count the entries of both A and A†.

    A Lanczos step on A†A reads both.
    """

    def __init__(self, run: Run, properties: Properties, given_eps: float, *, auto: bool) -> None:
        matrix = Matrix(run.operator, properties, 1.0, given_eps)
        super().__init__(run, matrix, Question(HalfLogarithm(), auto))
        costs, on_device = self.request.costs, self.request.device_memory
        # Against Cholesky's: twice the flops, and an array's squares beside its factors.
        share = 1 if properties.form == "sparse" else 1 / 2
        self.request = self.request._replace(
            costs=replace(costs, flop=2 * costs.flop, opaque_row=2 * costs.opaque_row),
            memory=share * self.request.memory,
            device_memory=on_device and share * on_device,
        )
        self.analysis = Analysis(reordered=True)  # there is no band route
        self._may_factorise = auto and not run.settings.samples

    @abstractmethod
    def _configured(self, precision: DType) -> Configured:
        """Return A†A in this precision, with the problem that Lanczos is to sample on it."""

    @abstractmethod
    def _by_lu(self, run: Run, step: Step) -> tuple[Run, Determinant]:
        """Return the run, placed where the LU was worked out, and the determinant from that LU."""

    def answer(self) -> Estimate:
        """Return the estimate by the plan's route, or by an LU if A†A cannot give it."""
        try:
            return self.finish(self.decide())
        except (NotDefiniteError, NoAdjointError) as error:
            missing = error if isinstance(error, NoAdjointError) else None
        self.pilots, self._under_way = {}, {}
        barred = not self._may_factorise
        route = None if barred else self._cheapest_lu(_WITHOUT_ADJOINT if missing else RESCUE)
        if route is None:
            single = (
                bool(self.analysis.forecasts) and self.analysis.forecasts[-1].configuration.single
            )
            single_requested = self.run.settings.precision == np.float32
            raise missing or beyond_products(barred=barred, single=single or single_requested)
        return self.finish(route)

    def _cheapest_lu(self, most: float) -> Step | None:
        """Return the cheapest LU, or None if it would take more than `most` nanoseconds."""
        dense = Prices(self.matrix.properties, self.request).dense(inverse=False)
        return dense if dense.price <= most else None

    def _worth(self, determinant: Determinant, entries: int) -> float:
        """Return the most nanoseconds to pay for a second, more careful LU of so many entries."""
        if determinant.sharp:
            return 0
        if determinant.error > tolerance_at(determinant.value, self.run.settings):
            return RESCUE
        return max(_FOR_DIGITS - _CAREFUL_ENTRY * entries, 0)

    def _pilot(self, configuration: Configuration) -> Iterator[Pilot]:
        configured = self._configured(np.dtype(np.float32 if configuration.single else np.float64))
        first = first_probes(self.matrix.properties, self.run.settings)
        return run_pilot(self.run, configured, configuration, first)

    def _direct(self, run: Run, step: Step) -> Estimate:
        assert step.action in (Action.DENSE, Action.SPARSE)
        run, determinant = self._by_lu(run, step)
        if determinant.error == np.inf:
            raise singular("a change within its factorisation's rounding could make a pivot zero")
        if not determinant.fragile:
            return run.exact(
                determinant.value, determinant.error, size=determinant.size, route="factorisation"
            )
        warning = (
            "the matrix is singular within the rounding of its entries to single precision; if "
            "they are exact, pass them in double precision"
        )
        return run.report(Interval(determinant.value, 0.0, 0, np.inf, warning), "factorisation")
