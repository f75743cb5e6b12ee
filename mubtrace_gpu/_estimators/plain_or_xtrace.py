"""The choice between the plain mean and XTrace, from the images of a few probes.

The pilot takes about a fifth of a small budget, and in doubt it deflates. Its worst case is a
plateau of eigenvalues that is just wider than the sketch, where its error is 1.4 times the plain
mean's (benchmarks/trace_accuracy.py).
"""

from __future__ import annotations

import math

import numpy as np

from .._estimate import Estimate
from .._operators.base import Operator
from .._operators.stored import PatternOperator
from .._sampling.intervals import fewest_probes
from .._sampling.sampler import Shortcut
from .._warn import warn
from .deflation import LEAST_SKETCH, xtrace
from .plain import PlainSampler
from .sketch import Sketch
from .sketch_variances import foresee, predicted_variances

_LEAST_COLUMNS, _MOST_COLUMNS = 3, 16  # of the pilot
_FREE_WORK = 2**28  # rows × columns² of a sketch whose dense algebra takes a fraction of a second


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
    budget = settings.most_probes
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
        variances = predicted_variances(sketch, *sketch.draw(count), real=plain.left > 0)
    needed = settings.samples or variances.plain_probes(settings)
    size = min(room, needed)
    cost = 1 + (sketching - 1) * size / max(needed, 1)
    worth_trying = settings.samples or needed > 1.5 * plain.first
    if worth_trying and cost * variances.after((size - count) * sketch.width) < variances.plain:
        if not settings.samples:
            foresee(sketch, plain, variances, room)
        return xtrace(sketch, plain, shortcut, room, auto=True)
    sketch.release()
    if not settings.samples:  # a run that stops by its samples has let them choose anyway
        return run.sample(plain, shortcut, variances.tally)
    # Samples that had a say in the choice would bias the mean, so it starts afresh.
    fresh = PlainSampler(plain.probes.fork(1), plain.left, plain.right)
    fresh.equal_samples = count if variances.plain == 0 else 0
    return run.sample(fresh)


def _affordable_columns(operator: Operator, power: int) -> int:
    """Return the most columns that a sketch is worth, which limits only a sparse matrix.

    Sparse products are so cheap that a wide sketch's dense algebra would dwarf them.
    """
    if not isinstance(operator, PatternOperator):
        return 2**31
    balanced = power * operator.matrix.nnz // operator.n
    return max(balanced, math.isqrt(_FREE_WORK // operator.n), 3 * _MOST_COLUMNS)
