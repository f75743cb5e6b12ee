"""Taking the dominant eigenvectors of B = W f(A) W out of the sampling, as Hutch++ does.

For orthonormal Q, tr B = tr(Q†BQ) + E[y†By] with y = (I − QQ†)x. That holds for any Q that does
not depend on x, so Q is the range of B on the pilot's probes, and new probes take over.
"""

from __future__ import annotations

import numpy as np

from ..._operators.base import Operator, double
from ..tally import Tally
from .lanczos import combine, deeper
from .sampler import Forms, LanczosSampler

_MOST_ENTRIES = 2**27  # of Q


def deflate(
    operator: Operator, sampler: LanczosSampler, pilot: Tally, output: int
) -> LanczosSampler | None:
    """A sampler for the rest, unless Q turns out to hold little of this output's variance."""
    backend, problem, integrand = operator.backend, sampler.problem, sampler.problem.integrand
    count = min(pilot.count, max(_MOST_ENTRIES // (operator.n * sampler.columns(operator)), 1))
    T = sampler.lanczos(operator, sampler.block(operator, 0, count)).advance(sampler.depth)
    T = T.without_gaps()
    again = sampler.lanczos(operator, sampler.block(operator, 0, count))
    image = combine(backend, again, integrand.image(T, output))
    Q, sizes, _ = np.linalg.svd(double(backend.to_host(sampler.weigh(operator, image))), False)
    del image, again
    # Weaker directions are rounding, which would differ from one backend to the next.
    Q = np.ascontiguousarray(Q[:, sizes >= 10 * T.eps**0.5 * sizes[0]], operator.dtype)

    # Far less noise will be left for the quadrature's error to hide in.
    depth = min(deeper(sampler.depth), integrand.deepest)
    block = backend.zeros(Q.shape, Q.dtype)
    block += backend.to_device(Q)
    lanczos = sampler.lanczos(operator, sampler.weigh(operator, block))
    held = Forms.of(lanczos.advance(depth), integrand)
    # A probe's variance is about ‖B‖²_F, of which Q holds at least Σ |q†Bq|².
    captured = np.hypot.reduce(np.abs(held.value).reshape(Q.shape[1], -1)[:, output])
    if captured < 0.35 * np.ravel(pilot.deviation)[output]:
        return None
    rest = problem.less(held.value.sum(axis=0), held.moments.sum(axis=0))
    slack = (held.truncation + held.rounding).sum(axis=0)
    # A column misses a direction of B's range with probability 1/2 at most. So each that added
    # none to Q is worth two samples that are equal, when it comes to trusting a zero variance.
    evidence = {"witnesses": 2 * (len(T.mass) - Q.shape[1]), "earlier": count}
    changes = {"problem": rest, "first": 16, "depth": depth, "basis": Q, "fixed_slack": slack}
    return sampler.variant(1, **changes, **evidence)
