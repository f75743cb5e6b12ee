"""The trace of a matrix or of its power."""

from __future__ import annotations

import functools
from typing import Any

from numpy.typing import DTypeLike

from .. import _arguments
from .._estimate import Estimate
from .._estimators.deflation import hutch_plus_plus, require_room, xtrace
from .._estimators.diagonal_blocks import SweptBlocks
from .._estimators.examination import confirmed, is_random
from .._estimators.groups import ExactGroups, Groups, SweptGroups, sampled_groups
from .._estimators.plain import PlainSampler, power_sampler
from .._estimators.sketch import Sketch
from .._estimators.trace import ExactTrace, SampledTrace
from .._mub import MUB
from .._operators.opaque import random_products
from .._plan.plan import Plan
from .._plan.switch import allowed
from .._readers import matrix_input
from .._sampling.run import Run
from .._sampling.sampler import Shortcut
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .runs import diagonal_settings, in_enough_precision, open_operator, open_run
from .underflow import unless_underflowed

METHODS = ("auto", "plain", "hutch++", "xtrace", "exact")


@on_device_of_input
def trace(
    A: Any,
    *,
    power: int = 1,
    groups: Any = None,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = "mub",
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> Estimate:
    """Estimate tr(A^power), the sum of the diagonal of a power of A, and return an `Estimate`.

    It is the mean of x†A^power x over random vectors x, which are called probes, unless the exact
    value is less work. The keywords from `samples` on mean the same in every estimator.

    Args:
        A: A square matrix, which need not be symmetric and is never modified. It may be an array or
            a sparse matrix of NumPy, SciPy, CuPy, PyTorch or JAX, a Dask array, a LinearOperator,
            the result of `prepare`, a data frame, which is aligned by its labels, or a graph, which
            stands for its adjacency matrix. Only `trace` also takes a `QuadraticForm`.
        power: A positive integer. A Hermitian A takes ceil(power / 2) products for each probe.
        groups: An integer from 0 for each row, by position. Then value[g] is the sum of A^power's
            diagonal over the rows of group g, or 0 if it has none. The tolerance and the confidence
            apply to each group on its own, and the method cannot be "hutch++" or "xtrace".
        method: "auto" takes the least work, and without `samples` may give the exact value. "plain"
            is the textbook mean. "hutch++" and "xtrace" treat the dominant subspace exactly and
            sample the rest, which pays where a few eigenvalues dominate. "exact" draws no probes,
            however long it takes, and cannot be combined with `samples`.
        samples: Draw this many probes, and ignore the tolerance. A matrix so small that its exact
            value costs no more may still get that.
        rtol, atol: The tolerance. Sampling stops once the interval's half-width is at most
            atol + rtol·|value|, so give an `atol` if the value may be near zero.
        confidence: The probability that the interval holds the truth.
        max_samples: Give up after so many probes, with converged=False and a ConvergenceWarning.
        probe: The kind of probe: "mub", "mub-complete", an `MUB`, "rademacher", "gaussian" or
            "unit". The first three are drawn from mutually unbiased bases.
        seed: An integer or a NumPy Generator. None draws a seed, which the result reports.
        backend: "cupy" is a GPU, "native" is compiled code on the CPU, and "numpy" needs neither.
            "auto" takes the best that works here, but no GPU for a small matrix on the host.
        dtype: The precision of the products, float32 or float64. By default it follows A's, but a
            call may change it where that is safe or needed. Sums are always in double precision.
        progress: Show a progress bar on stderr.
        client: A dask.distributed Client, whose workers then evaluate the probes.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> A = np.diag(np.arange(1.0, 301.0)) + 0.1
    >>> e = mt.trace(A, power=3, method="plain", seed=1)
    >>> bool(e.interval[0] < np.trace(A @ A @ A) < e.interval[1])
    True
    >>> mt.trace(np.diag([1.0, 2.0, 3.0]), power=2, groups=[0, 1, 0]).value
    array([10.,  4.])
    """
    settings = Settings.from_call(locals())
    power = _arguments.integer("power", power, 1)
    _arguments.one_of("method", method, METHODS)
    if groups is not None and method in ("hutch++", "xtrace"):
        raise ValueError(f"with groups, method must be 'auto', 'plain' or 'exact'; got {method!r}")
    A, _ = matrix_input(A)
    return in_enough_precision(functools.partial(_trace, A, power, groups, method), settings)


def _trace(A: Any, power: int, groups: Any, method: str, settings: Settings) -> Estimate:
    may_be_exact = method in ("auto", "exact") and not settings.samples
    settings = diagonal_settings(A, settings) if may_be_exact and power == 1 else settings
    with open_operator(A, settings, in_place=True) as operator, open_run(operator, settings) as run:
        if groups is not None:
            partition = Groups(operator.backend.to_host(groups), operator.n)
            by_group = _by_group(run, partition, power, may_be_exact)
            return unless_underflowed(by_group, A, operator, settings, power)
        estimate = None
        # A quadratic form's calls are dear, and matter only if the answer might be called exact.
        may_be_plain, examined = method in ("auto", "plain"), operator.has_products or may_be_exact
        if not (examined and is_random(run, may_be_plain=may_be_plain)):
            sampler = power_sampler(operator, settings.probes(operator.n), power)
            estimate = confirmed(run, _by_method(run, sampler, power, method))
        if estimate is None:
            if not may_be_plain:
                raise random_products(f"method={method!r} needs one fixed matrix")
            sampler = power_sampler(operator, settings.probes(operator.n), power)
            estimate = run.on(operator).sample(sampler)
        # Only a sketch holds images under the whole power.
        products = power if estimate._sketched else sampler.right
        return unless_underflowed(estimate, A, operator, settings, products)


def _by_group(run: Run, groups: Groups, power: int, may_be_exact: bool) -> Estimate:
    run.operator.require_products()
    estimate = None
    if not is_random(run, may_be_plain=not run.settings.exact) and may_be_exact:
        estimate = confirmed(run, _groups_to_tolerance(run, groups, power))
    if estimate is None and run.settings.exact:
        raise random_products("method='exact' needs one fixed matrix")
    return groups.by_id(estimate or sampled_groups(run, groups, power))


def _groups_to_tolerance(run: Run, groups: Groups, power: int) -> Estimate:
    """Return the groups' sums by the cheaper of the exact method and sampling."""
    apart = power == 1 and len(groups.ids) > 1 and allowed("diagonal blocks")
    blocks = run.operator.block_diagonal(groups.of_row) if apart else None
    run = run.on(blocks or run.operator)
    exact = ExactGroups(run, groups, power)
    sampled = (SweptBlocks if blocks else SweptGroups)(run, groups, power, exact)
    return Plan(run, [exact, sampled]).answer()


def _by_method(run: Run, sampler: PlainSampler, power: int, method: str) -> Estimate:
    operator, samples = run.operator, run.settings.samples
    if method == "plain":
        return run.sample(sampler)
    if method in ("auto", "exact"):
        exact = [] if samples else [ExactTrace(run, power)]
        return Plan(run, [*exact, SampledTrace(run, sampler)]).answer()

    operator.require_products()
    sketch = Sketch(run, sampler.probes, power)
    shortcut = Shortcut.costing(operator.n, lambda: ExactTrace(run, power).answer(run))
    if operator.n <= (samples or min(sampler.first, run.settings.max_samples)):
        return shortcut.finish()
    require_room(sketch, method)
    if method == "hutch++":
        return hutch_plus_plus(sketch, sampler, shortcut)
    return xtrace(sketch, sampler, shortcut, sketch.capacity)
