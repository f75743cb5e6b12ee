"""The Girard–Hutchinson estimator, which is the plain mean of quadratic forms."""

from __future__ import annotations

from .._operators.base import Operator, double
from .._probes import Probes
from .._sampling.sampler import Sampler
from .._sampling.tally import Tally


class PlainSampler(Sampler):
    """The mean of scale · (A^left x)†(A^right x) over probes x (Girard 1989; Hutchinson 1990).

    That is unbiased for scale · tr((A^left)† A^right).
    """

    method, plain_mean = "plain", True

    def __init__(self, probes: Probes, left: int, right: int, scale: float = 1.0) -> None:
        super().__init__(probes)
        self.left, self.right, self.scale = left, right, scale
        self.products = left + right

    def blocks(self, operator: Operator) -> float:
        return operator.form_blocks(self.probes.stream, self.left, self.right)

    def matvecs(self, operator: Operator) -> float:
        return self.right * self.columns(operator)

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        forms = operator.probe_forms(self.probes.stream, start, stop - start, self.left, self.right)
        columns = operator.backend.to_host(forms)
        if self.left:  # A is Hermitian, or real
            columns = columns.real
        return Tally.of(self.scale * self.probes.fold(double(columns), stop - start))


def power_sampler(operator: Operator, probes: Probes, power: int) -> PlainSampler:
    """Return the sampler of tr(A^power). A Hermitian A takes half the products on each side."""
    left = power // 2 if power > 1 and operator.hermitian else 0
    sampler = PlainSampler(probes, left, power - left)
    if (
        power == 1
        and probes.stream.kind == "unit"
        and (diagonal := operator.diagonal()) is not None
    ):
        deviation = Tally.of(operator.n * diagonal).deviation
        sampler.known_deviation = float(deviation) * (1 - 1 / operator.n) ** 0.5
    return sampler
