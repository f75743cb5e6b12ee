"""What the images of a sketch's first probes predict of the variance that deflation leaves."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array
from .._linalg.tall import inner, magnitude
from .._operators.opaque import OpaqueOperator
from .._sampling.intervals import tolerance_at
from .._sampling.settings import Settings
from .._sampling.tally import Tally
from .plain import PlainSampler
from .sketch import Sketch

_CAUTION = 3.3  # standard deviations
_RIDGE = 1e-12  # keeps the pilot's Gram matrices invertible


class PredictedVariances(NamedTuple):
    """The variances of a plain and of a deflated sample, over `scale`², from a few probes."""

    tally: Tally  # the pilot's own plain samples
    scale: float
    plain: float
    deflated: float  # after deflating by the pilot
    rate: float  # the share of that which one more column takes from each side

    def after(self, columns: float) -> float:
        """Return the variance that a sketch with this many more columns would leave."""
        return self.deflated / (1 + self.rate * columns) ** 2

    def plain_probes(self, settings: Settings) -> float:
        """Return about how many probes the plain mean needs, up to `max_samples`."""
        mean = self.tally.sum(0) / self.tally.count
        tolerance = float(tolerance_at(mean, settings)) / self.scale
        deviation = 2 * self.plain**0.5  # two standard errors stand for the interval
        within = deviation < tolerance * settings.max_samples**0.5
        return (deviation / tolerance) ** 2 if within else settings.max_samples


def foresee(sketch: Sketch, plain: PlainSampler, variances: PredictedVariances, room: int) -> None:
    """Tell the run's forecast what XTrace should need at least, with a sketch of `room` probes.

    At best, each column of the sketch takes as much of the variance as the first did. Stored
    entries may have an exact method that is much less work, and so are left out.
    """
    run, operator, tally = sketch.run, sketch.operator, variances.tally
    interval = plain.interval(tally, operator, run.settings.confidence)
    products = 2 * sketch.power * plain.columns(operator)
    run.progress.offer(replace(run.outlook(plain, interval, tally.count), products=products))
    if isinstance(operator, OpaqueOperator) and variances.plain > 0:
        sizes, needed = np.arange(room + 1), variances.plain_probes(run.settings)
        left = variances.deflated * (1 - 2 * variances.rate * sizes * sketch.width)
        shares = np.minimum(left / variances.plain, 1) / (1 + 2 / math.sqrt(tally.count)) ** 2
        works = sizes * products + np.maximum(shares * needed - sizes, 0) * plain.matvecs(operator)
        sketch.foreseen = min(float(works.min()), operator.n * plain.right)


def predicted_variances(sketch: Sketch, X: Array, Y: Array, *, real: bool) -> PredictedVariances:
    """Return the variances that the sketch's first probes X and their images Y predict."""
    backend, probes, n, count = sketch.store, sketch.probes, sketch.operator.n, sketch.count
    forms = backend.to_host(backend.column_dots(X, Y))
    tally = Tally.of(probes.fold(forms.real if real else forms, count))
    scale = magnitude(Y)
    Y = Y / scale
    G, C, N = inner(Y, Y), inner(X, Y), inner(X, X)
    columns = len(G)
    total = np.trace(G).real / columns
    if total == 0:
        return PredictedVariances(tally, scale, 0, 0, 0)

    # The variance goes with ‖B‖²_F. Probes of constant modulus do not see the diagonal's share.
    visible = total
    if probes.stream.kind != "gaussian":
        moments = (X.conj() * Y).sum(axis=1).reshape(n, 1)
        fitted = backend.to_host(backend.column_dots(moments, moments))[0].real
        visible = (total - fitted * n / np.trace(N).real / columns) * columns / (columns - 1)
        visible = visible if visible > _RIDGE * total else 0

    # Each image y, less its fit by the others, is ‖(I − P)B‖²_F; less μx too, what XTrace leaves.
    inverse = _inverse(G, total)
    residuals = 1 / inverse.diagonal().real
    projection = np.einsum("ij,ji->i", C, inverse) * residuals
    fit = np.einsum("ij,jk,ik->i", C, inverse, C.conj()).real - abs(projection) ** 2 / residuals
    lengths = np.maximum(N.diagonal().real - fit, _RIDGE * n)
    shift = projection.sum() / lengths.sum()
    left = max(residuals.mean() - abs(shift) ** 2 * lengths.mean(), _RIDGE * total)

    # The squared partial correlation of two images is the share that one removes from the other.
    inverse = _inverse(G - shift * C.conj().T - np.conj(shift) * C + abs(shift) ** 2 * N, total)
    weights = inverse.diagonal().real ** -0.5
    correlations = abs(inverse * np.outer(weights, weights))[~np.eye(columns, dtype=bool)]
    rate = np.mean(correlations**2) * left / residuals.mean()
    # Deflating in vain costs a small factor, and failing to can cost any, so take the rate's upper
    # confidence limit. Its law is a χ², whose cube root is nearly normal.
    variance = 2 / (9 * sketch.operator.reals_per_entry * math.comb(columns, 2))
    rate /= max(1 - variance - _CAUTION * variance**0.5, 0.3) ** 3

    per_sample = 2 * probes.weight**2 * sketch.width / sketch.operator.reals_per_entry
    return PredictedVariances(tally, scale, per_sample * visible, per_sample * left, rate)


def _inverse(gram: NDArray[Any], size: float) -> NDArray[Any]:
    return np.linalg.inv(gram + _RIDGE * size * np.eye(len(gram)))
