"""Deflation, which takes the dominant eigenvectors of B = W† f(A) W out of sampling, as in Hutch++.

For orthonormal Q, tr B = tr(Q†BQ) + E[y†By] with y = (I − QQ†)x. That holds for any Q that does
not depend on x, so Q is the range of B on the pilot's probes, and new probes take over.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._backends.interface import Array
from ..._linalg.batches import in_batches
from ..._linalg.funm import copied
from ..._linalg.lanczos import Lanczos, Reals, combine, more_steps
from ..._linalg.lanczos_batches import LanczosBatches
from ..._linalg.tall import left_singular_vectors
from ..._operators.base import Operator
from ..._sampling.tally import Tally
from .forecasts import DOMINATED
from .sampler import LanczosSampler

MOST_ENTRIES, COPIES = 2**27, 3  # the entries of Q, and the copies that are alive while it is made
LEAST_CAPTURED = 0.35  # of one sample's standard deviation, that Q must hold to be kept


def deflate(
    operator: Operator, sampler: LanczosSampler, pilot: Tally, variation: Reals
) -> LanczosSampler | None:
    """Return a sampler for what Q leaves, or None if Q holds little of a noisy output's variance.

    `variation` has each output's standard deviation as a share of its sum.
    """
    problem, integrand = sampler.problem, sampler.problem.integrand
    plain = replace(sampler, problem=replace(problem, polarisation=None))
    count = min(pilot.count, max(MOST_ENTRIES // (operator.n * plain.columns(operator)), 1))
    T = plain.lanczos_batches(operator, count).advance(sampler.steps).without_gaps()
    coefficients = integrand.image(T, int(variation.argmax()))
    # Weaker directions are rounding, which would differ from one backend to the next.
    Q = left_singular_vectors(
        _images(operator, plain, count, coefficients), 10 * T.eps**0.5
    ).astype(operator.dtype, copy=False)
    if not Q.shape[1]:
        return None

    def start(first: int, last: int) -> Lanczos:
        block = copied(operator, operator.backend.to_device(Q[:, first:last]))
        return sampler.lanczos(operator, sampler.weigh(operator, block))

    # Far less noise will be left for the quadrature's error to hide in.
    steps = min(more_steps(sampler.steps), integrand.most_steps)
    columns = operator.reals_per_entry * sampler.starts
    basis_forms = sampler.forms_of(
        LanczosBatches(operator, start, Q.shape[1], columns).advance(steps)
    )
    # A probe's variance is about ‖B‖²_F, of which Q holds at least Σ |q†Bq|².
    captured = np.hypot.reduce(np.abs(basis_forms.value).reshape(Q.shape[1], -1))
    noisy = variation >= min(DOMINATED, variation.max())
    if not (captured >= LEAST_CAPTURED * np.ravel(pilot.deviation))[noisy].any():
        return None
    rest = problem.less(basis_forms.value.sum(axis=0), basis_forms.moments.sum(axis=0))
    bias_bound = (basis_forms.truncation + basis_forms.rounding).sum(axis=0)
    # A column misses a direction of B's range with probability 1/2 at most. So each that added
    # none to Q is worth two samples that are equal, when it comes to trusting a zero variance.
    return sampler.variant(
        1,
        problem=rest,
        first=16,
        steps=steps,
        basis=Q,
        fixed_bias_bound=bias_bound,
        equal_samples=2 * (len(T.mass) - Q.shape[1]),
        earlier=count,
    )


def _images(operator: Operator, sampler: LanczosSampler, count: int, coefficients: Reals) -> Array:
    """Return B times the first probes, up to a factor, by a second pass of their recurrences."""
    shape, dtype = (operator.n, coefficients.shape[1]), np.result_type(operator.dtype, np.float64)
    store = operator.backend.with_room(operator.n, COPIES * math.prod(shape) * dtype.itemsize)
    images, width = store.empty(shape, dtype), shape[1] // count

    def fill(first: int, last: int) -> None:
        span = slice(first * width, last * width)
        lanczos = sampler.lanczos(operator, sampler.block(operator, first, last))
        image = combine(operator.backend, lanczos, coefficients[:, span])
        images[:, span] = store.to_device(sampler.weigh(operator, image, adjoint=True))

    size = operator.batch_columns(sampler.blocks(operator)) // sampler.columns(operator)
    list(in_batches(fill, operator, range(count), size))
    return images
