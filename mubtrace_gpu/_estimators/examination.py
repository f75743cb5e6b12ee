"""Finding out whether the caller's code is random, before a method relies on it and after.

Only the plain mean is unbiased for such code. The first test is a few products, which can all draw
the same of two mini-batches. So an answer that needed one fixed matrix is checked again at the end.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from .._estimate import Estimate
from .._operators.base import Operator
from .._operators.opaque import (
    REORDERING,
    STEADY,
    Behaviour,
    OpaqueOperator,
    agreeing_in,
    examine,
    random_products,
)
from .._probes import make_probes
from .._sampling.run import Run
from .plain import PlainSampler

_MOST_REPEATS = 12  # at the end; all of them for a value that has no standard error
_RUN_PRODUCTS = 32  # other answers get one repeat for so many of the run's products


@dataclass(frozen=True)
class _Examination:
    """The Task of examining the code where it runs."""

    repeats: int = 1
    again: bool = False

    def blocks(self, operator: Operator) -> float:
        return 8

    def columns(self, operator: Operator) -> int:
        return operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> Behaviour:
        return examine(operator, self.repeats, again=self.again)


def is_random(run: Run, *, may_be_plain: bool) -> bool:
    """Return whether the operator gives different results for the same input.

    One that varies only slightly counts as random if the plain mean may answer. That mean averages
    the variation out, where any other method would carry it as an error.
    """
    operator = run.operator
    if not operator.has_products:
        sampler = PlainSampler(make_probes("gaussian", operator.n, 0), 0, 1)
        first, again = (tally.sum(0) for _ in range(2) for tally in run.evaluate(sampler, 0, 1))
        return bool(abs(first - again) > REORDERING * abs(first))
    if isinstance(operator, OpaqueOperator):
        if run.settings.client is not None:
            _observe(run, operator, *run.evaluate(_Examination(), 0, 1))
        elif may_be_plain and operator.behaviour.varies:
            operator.observe(STEADY._replace(random=True))
    return operator.random


def in_double(run: Run) -> Run:
    """Return the run in double precision, or as it is if the caller's code cannot take that."""
    operator, wide = run.operator, copy.copy(run)

    def examined(other: Operator) -> Behaviour:
        (behaviour,) = run.on(other).evaluate(_Examination(), 0, 1)
        return behaviour

    if isinstance(operator, OpaqueOperator):
        wide.operator = agreeing_in(operator, np.dtype(np.float64), examined)
    elif operator.precision == np.float32:
        wide.operator = operator.in_double()
    return run if wide.operator is operator else wide


def confirmed(run: Run, estimate: Estimate) -> Estimate | None:
    """Return the estimate, or None if the operator turns out to be random after all.

    A value without a standard error claims the most, and so gets the strictest test.
    """
    operator = run.operator
    repeats = min(estimate.matvecs // _RUN_PRODUCTS, _MOST_REPEATS)
    repeats = repeats if np.all(estimate.stderr > 0) else _MOST_REPEATS
    if not isinstance(operator, OpaqueOperator) or estimate._plain_mean or not repeats:
        return estimate
    (again,) = run.evaluate(_Examination(repeats, again=True), 0, 1)
    if operator.behaviour.agrees_with(again):
        return replace(estimate, matvecs=operator.meter.matvecs)
    _observe(run, operator, again._replace(random=True, measured_error=0, hermitian=False))
    return None


def _observe(run: Run, operator: OpaqueOperator, behaviour: Behaviour) -> None:
    """Record the operator's behaviour. Raise if it is random and runs on a cluster."""
    if behaviour.random and run.settings.client is not None:
        raise random_products("its copies on the workers could all make the same choices")
    operator.observe(behaviour)
