"""The diagonal of a power, by probes or exactly."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._estimate import Estimate
from .._operators.base import Operator, double
from .._probes import Probes, unit_sweep
from .run import Run
from .sampler import Sampler, Shortcut
from .tally import Tally, require_finite


class DiagonalSampler(Sampler):
    """The mean of x̄ ∘ A^power x over probes x (Bekas, Kokiopoulou and Saad, 2007)."""

    method = "plain"
    blocks = 6

    def __init__(self, operator: Operator, probes: Probes, power: int) -> None:
        super().__init__(probes)
        self.power = power
        self.real = operator.parts == 1 or operator.hermitian_by_rows

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        X = Y = operator.probes(self.probes.stream, start, stop - start)
        for _ in range(self.power):
            Y = operator.multiply(Y)
        Y *= X.conj()
        samples = self.probes.fold((Y.real if self.real else Y).T, stop - start)
        return Tally.of(samples, backend=operator.backend)


class _Entries:
    """The Task of diagonal entries start to stop, from unit vectors."""

    blocks = 3

    def __init__(self, left: int, right: int) -> None:
        self.left, self.right = left, right

    def columns(self, operator: Operator) -> int:
        return operator.parts

    def __call__(self, operator: Operator, start: int, stop: int) -> NDArray[Any]:
        stream = unit_sweep(operator.n).stream
        forms = operator.probe_forms(stream, start, stop - start, self.left, self.right)
        return double(operator.backend.to_host(forms))


def exact_diagonal(run: Run, sampler: DiagonalSampler) -> Shortcut:
    """The cheaper exact route: from stored entries, or by n unit vectors."""
    operator, power = run.operator, sampler.power
    left = power // 2 if power > 1 and operator.hermitian_by_rows else 0

    def sweep() -> NDArray[Any]:
        run.progress.expect(operator.n)
        pieces = []
        for piece in run.evaluate(_Entries(left, power - left), 0, operator.n):
            run.drew(unit_sweep(operator.n), len(piece))
            pieces.append(piece)
        return np.concatenate(pieces)

    matvecs, route = float(operator.n * operator.parts * (power - left)), sweep
    direct = operator.direct_diagonal(power)
    if direct is not None and direct.matvecs <= matvecs:
        matvecs, route = direct

    def finish() -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
            entries = route()
        if sampler.real and (left or not entries.imag.any()):
            entries = entries.real
        error = 2 * operator.excess * power * abs(require_finite(entries))
        return run.exact(entries, error, route="sweep")

    return Shortcut(matvecs / (sampler.columns(operator) * power), finish)
