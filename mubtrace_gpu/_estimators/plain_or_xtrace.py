"""The choice between the plain mean and XTrace, from the images of a few probes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._estimate import Estimate
from .._linalg.tall import inner, magnitude
from .._operators.base import Operator
from .._operators.opaque import OpaqueOperator
from .._operators.stored import PatternOperator
from .._sampling.intervals import fewest_probes, tolerance_at
from .._sampling.sampler import Shortcut
from .._sampling.tally import Tally
from .._warn import warn
from .deflation import LEAST_SKETCH, xtrace
from .plain import PlainSampler
from .sketch import Sketch

_LEAST_COLUMNS, _MOST_COLUMNS = 3, 16
_CAUTION = 3.3  # standard deviations
_RIDGE = 1e-12  # keeps the pilot's Gram matrices invertible
_FREE_WORK = 2**28  # rows × columns² of a sketch whose dense algebra takes a fraction of a second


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


def plain_or_xtrace(sketch: Sketch, plain: PlainSampler, shortcut: Shortcut | None) -> Estimate:
    """Return the trace by XTrace if a pilot predicts less variance for the products.

    Otherwise return the plain mean, as also when the sketch does not fit in memory.
    """
    run = sketch.run
    try:
        return _plain_or_xtrace(sketch, plain, shortcut)
    except MemoryError:  # a sketch, unlike a batch, cannot be halved
        sketch.release()
    run.samples = run.random_bits = 0
    estimate = run.sample(plain, shortcut)
    message = "a sketch did not fit in free memory, so the plain mean was taken instead"
    warn(message, RuntimeWarning)
    return estimate


def _plain_or_xtrace(sketch: Sketch, plain: PlainSampler, shortcut: Shortcut | None) -> Estimate:
    run, operator, settings = sketch.run, sketch.operator, sketch.run.settings
    budget = settings.samples or settings.max_samples
    room = min(budget, sketch.capacity, _affordable_columns(operator, sketch.power) // sketch.width)
    count = max(math.ceil(_LEAST_COLUMNS / sketch.width), budget // 5)
    count = min(count, _MOST_COLUMNS // sketch.width)
    sketching = 2 * sketch.power / plain.right  # the products of a probe in the sketch, in samples
    if (
        not operator.has_products
        or plain.probes.stream.kind == "unit"  # they sample the diagonal, which is no subspace
        or room < max(2 * count, count + LEAST_SKETCH + 2)
        or budget - count < fewest_probes(plain.probes, settings.confidence)
        or (shortcut and shortcut.beats(sketching * plain.first))  # hardly more than a sketch
    ):
        return run.sample(plain, shortcut)

    with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
        variances = _predicted_variances(sketch, count, real=plain.left > 0)
    needed: float = budget
    if not settings.samples:
        tolerance = float(tolerance_at(variances.tally.sum(0) / count, settings)) / variances.scale
        # Two standard errors stand for the interval: this only sizes the sketch.
        deviation = 2 * variances.plain**0.5
        if deviation < tolerance * budget**0.5:
            needed = (deviation / tolerance) ** 2
    size = min(room, needed)
    cost = 1 + (sketching - 1) * size / max(needed, 1)
    worth_trying = settings.samples or needed > 1.5 * plain.first
    if worth_trying and cost * variances.after((size - count) * sketch.width) < variances.plain:
        if not settings.samples:
            _foresee(sketch, plain, variances, room, needed)
        return xtrace(sketch, plain, shortcut, room, auto=True)
    sketch.release()
    if not settings.samples:  # a run that stops by its samples has let them choose anyway
        return run.sample(plain, shortcut, variances.tally)
    # Samples that had a say in the choice would bias the mean, so it starts afresh.
    fresh = PlainSampler(plain.probes.fork(1), plain.left, plain.right)
    fresh.equal_samples = count if variances.plain == 0 else 0
    return run.sample(fresh)


def _foresee(
    sketch: Sketch, plain: PlainSampler, variances: PredictedVariances, room: int, needed: float
) -> None:
    """Tell the run's forecast what XTrace should need at least, if the plain mean needs so many.

    At best, each column of the sketch takes as much of the variance as the first did. Stored
    entries may have an exact method that is much less work, and so are left out.
    """
    run, operator, tally = sketch.run, sketch.operator, variances.tally
    interval = plain.interval(tally, operator, run.settings.confidence)
    products = 2 * sketch.power * plain.columns(operator)
    run.progress.offer(replace(run.outlook(plain, interval, tally.count), products=products))
    if isinstance(operator, OpaqueOperator):
        sizes = np.arange(room + 1)
        left = variances.deflated * (1 - 2 * variances.rate * sizes * sketch.width)
        shares = np.minimum(left / variances.plain, 1) / (1 + 2 / math.sqrt(tally.count)) ** 2
        works = sizes * products + np.maximum(shares * needed - sizes, 0) * plain.matvecs(operator)
        sketch.foreseen = min(float(works.min()), operator.n * plain.right)


def _affordable_columns(operator: Operator, power: int) -> int:
    """Return the most columns that a sketch is worth, which limits only a sparse matrix.

    Sparse products are so cheap that a wide sketch's dense algebra would dwarf them.
    """
    if not isinstance(operator, PatternOperator):
        return 2**31
    balanced = power * operator.matrix.nnz // operator.n
    return max(balanced, math.isqrt(_FREE_WORK // operator.n), 3 * _MOST_COLUMNS)


def _predicted_variances(sketch: Sketch, count: int, *, real: bool) -> PredictedVariances:
    """Draw `count` probes into the sketch, and return the variances that they predict."""
    X, Y = sketch.draw(count)
    backend, probes, n = sketch.store, sketch.probes, sketch.operator.n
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
