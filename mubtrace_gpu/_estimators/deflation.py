"""Hutch++ and XTrace: the trace on a sketched subspace exactly, and the rest by probes.

The plain mean's error goes with ‖B‖_F, for B = A^power. So deflation pays if a few eigenvalues make
up most of that norm. At a fixed number of probes both methods are unbiased, for any matrix.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._estimate import Estimate
from .._linalg.tall import kept, projection
from .._operators.base import Operator, double
from .._operators.opaque import OpaqueOperator
from .._sampling.intervals import Interval, shortfall
from .._sampling.sampler import Sampler, Shortcut
from .._sampling.tally import Tally
from .leave_out import LeaveOut, real_within
from .plain import PlainSampler
from .sketch import MAX_BYTES, Sketch
from .sketch_variances import foresee, predicted_variances

LEAST_SKETCH = 4  # probes
_FIRST_SKETCH = 16
# A doubling may be in vain, and the algebra of all before it cost nearly as much again. So against
# an exact answer it counts this many times, and what is in vain adds at most half to that.
_REGRET = 4


class RemainderSampler(Sampler):
    """A sampler of the trace that a finished basis Q leaves.

    A fresh probe x gives y†(B − μ)y + μ·(n − rank), with y = (I − QQ†)x.
    """

    first, stride, sketched = 16, 8, True
    margin = 0.0  # a spread to allow for, beyond the tally's

    def __init__(self, method: str, sketch: Sketch, parts: LeaveOut, plain: PlainSampler) -> None:
        super().__init__(plain.probes.fork(1))
        self.method, self.left, self.right = method, plain.left, plain.right
        self.offset, self.shift, self.bias_bound = parts.offset, parts.shift(), parts.bias_bound
        self.basis = sketch.basis.astype(sketch.operator.dtype, copy=False)
        # A column misses a direction of the range with probability 1/2 at most, and a Gaussian
        # one never. So each that added none is as good a witness as 4·log 2 equal samples.
        spare = (sketch.count * sketch.width - self.basis.shape[1]) * plain.columns(sketch.operator)
        self.equal_samples = 4 * math.log(2) * spare / sketch.width
        self.earlier = sketch.count if method == "hutch++" else 0
        if plain.probes.stream.kind == "gaussian":
            self.equal_samples = math.inf

    def blocks(self, operator: Operator) -> float:
        return 4

    def matvecs(self, operator: Operator) -> float:
        return self.right * self.columns(operator)

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        backend, count = operator.backend, stop - start
        Q = kept(self.basis, backend)
        Y = operator.probes(self.probes.stream, start, count)
        if Q.shape[1]:
            Y -= projection(Q, Y)
        both = [operator.power_forms(Y, self.left, self.right), backend.column_dots(Y, Y)]
        forms, norms = self.probes.fold(double(backend.to_host(np.stack(both))).T, count).T
        samples = forms + self.shift * (operator.n - Q.shape[1] - norms.real)
        samples = samples.real if self.left else real_within(samples, self.bias_bound)
        return Tally.of(samples, count * self.bias_bound)

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        interval = super().interval(tally, operator, confidence)
        if not self.margin or not interval.stderr:
            return interval
        widened = np.hypot(interval.stderr, self.margin / (tally.count * (tally.count - 1)) ** 0.5)
        return dataclasses.replace(interval, noise=interval.noise / interval.stderr * widened)


def require_room(sketch: Sketch, method: str) -> None:
    """Raise if the matrix has too many rows for the smallest useful sketch."""
    if sketch.capacity < LEAST_SKETCH:
        raise ValueError(
            f"method={method!r} keeps a sketch of at most {MAX_BYTES / 2**30:g} GiB, too little "
            f"for {LEAST_SKETCH} probes of {sketch.operator.n:,} rows; use method='plain'"
        )


def hutch_plus_plus(sketch: Sketch, plain: PlainSampler, shortcut: Shortcut) -> Estimate:
    """Return the Hutch++ estimate of the trace (Meyer et al., 2021).

    Some probes find the subspace, and others sample the rest.
    """
    run, settings = sketch.run, sketch.run.settings
    room = min(settings.most_probes // 2, sketch.capacity)
    if not room:
        return run.sample(plain)
    if settings.samples:
        sketch.draw(room)
        sampler = RemainderSampler("hutch++", sketch, LeaveOut(sketch), plain)
        return run.sample(sampler)
    if room < 2:
        return run.sample(plain, shortcut)
    grown = _grow("hutch++", sketch, plain, room, shortcut)
    if isinstance(grown, Estimate):
        return grown
    sampler = grown[0]
    sampler.margin = 0  # its samples are all fresh, and independent
    return run.sample(sampler, shortcut)


def xtrace(
    sketch: Sketch, plain: PlainSampler, shortcut: Shortcut | None, room: int, *, auto: bool = False
) -> Estimate:
    """Return the XTrace estimate, in which each probe both finds the subspace and gives a sample.

    Probes beyond `room` only sample the rest. Those that are already in the sketch had a say in
    choosing this method, so they give no samples.
    """
    run, room = sketch.run, min(sketch.run.settings.most_probes, room)
    if room < 2:
        return run.sample(plain)
    grown = _grow("xtrace", sketch, plain, room, shortcut, auto=auto)
    if isinstance(grown, Estimate):
        return grown
    sampler, tally = grown
    sampler.first = tally.count
    return run.sample(sampler, shortcut, tally)


def _grow(
    method: str,
    sketch: Sketch,
    plain: PlainSampler,
    room: int,
    shortcut: Shortcut | None,
    *,
    auto: bool = False,
) -> tuple[RemainderSampler, Tally] | Estimate:
    """Grow the sketch, and return the sampler for the rest with the tally of the sketch's probes.

    The sketch is filled, or doubled for as long as that is less work than the sampling ahead. The
    exact answer is returned instead if the shortcut is less work than either. Under "auto" the
    sketch's dense algebra counts as work. Whoever names the method is taken to count products
    alone.
    """
    settings, first = sketch.run.settings, sketch.count

    def cost(size: int, weight: float) -> float:
        """Return the work of growing the sketch to this size, in samples."""
        products = 2 * sketch.power * (size - sketch.count)
        return (products + auto * weight * sketch.algebra(size)) / plain.right

    size = room if settings.samples else min(first + _FIRST_SKETCH, room)
    shortcut = None if settings.samples else shortcut
    while not (shortcut and shortcut.beats(min(cost(size, _REGRET), settings.max_samples))):
        is_first = not sketch.count
        drawn = sketch.draw(size - sketch.count)
        with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
            if is_first and size < room and isinstance(sketch.operator, OpaqueOperator):
                variances = predicted_variances(sketch, *drawn, real=plain.left > 0)
                foresee(sketch, plain, variances, room)
            del drawn
            parts = LeaveOut(sketch)
            sampler = RemainderSampler(method, sketch, parts, plain)
            tally, sampler.margin = parts.tally(first)
        if size == room:
            return sampler, tally
        interval = sampler.interval(tally, sketch.operator, settings.confidence)
        outlook = sketch.run.outlook(sampler, interval, tally.count)
        products = 2 * sketch.power * plain.columns(sketch.operator)
        sketch.run.progress.offer(dataclasses.replace(outlook, products=products))
        factor = shortfall(interval, sampler.tolerance(interval.value, settings))
        size = min(2 * size - first, room)
        if tally.count * (factor - 1) <= cost(size, 1) or np.all(
            interval.noise <= interval.bias_bound
        ):
            return sampler, tally
    return shortcut.finish()
