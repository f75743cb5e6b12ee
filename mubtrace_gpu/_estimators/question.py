"""The spectral sum that a call asks for, as all its methods are given it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backends.interface import Array
from .._estimate import Estimate
from .._linalg.errors import require_finite
from .._linalg.quadrature.integrands import Integrand
from .._sampling.intervals import tolerance_at
from .._sampling.ratios import Ratio
from .._sampling.run import Run
from .._sampling.settings import Settings
from .polarisation import Polarisation


class Question(NamedTuple):
    """The sum that is wanted, which is offset + tr f(A).

    If `centred`, it is offset + tr(P f(A) P), where P removes the mean. If the rows have masses m
    too, it is offset + tr(PS f(A) SP), where S = diag(√m) and P projects out √m.

    With a `polarisation`, it is tr(B f(A)) for that B. With `ratio`, the first half of the sums is
    divided by the second: by the polarisation's tr f(A), or else by the integrand's later outputs.
    """

    integrand: Integrand
    auto: bool  # whether the method may be chosen; if not, it is the plain mean
    offset: Any = 0.0
    tolerance: Callable[[Any, Settings], Any] = tolerance_at
    centred: bool = False  # only for the inverse
    root_masses: Array | None = None  # √m, only if it is centred
    polarisation: Polarisation | None = None
    ratio: bool = False
    suits_single: bool = False  # single precision is worth trying, whatever the condition number

    def exact(self, run: Run, value: Any, error: Any, size: Any) -> Estimate:
        """Return the answer from sums over eigenvalues, given with the arguments of `Run.exact`."""
        if self.ratio:
            ratio = Ratio(require_finite(value))
            value, error, size = ratio.value, ratio.exact_error(error), ratio.error(size)
        return run.exact(value, error, size=size, name="eigenvalues", tolerance=self.tolerance)
