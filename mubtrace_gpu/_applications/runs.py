"""Starting a run."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from .._cluster import Cluster
from .._estimators.plain import PlainSampler
from .._estimators.run import Run
from .._estimators.settings import Settings
from .._operators import as_operator
from .._operators.base import Operator
from .._operators.chunked import ChunkedOperator
from .._operators.opaque import REORDERING, Behaviour, OpaqueOperator, examine, random_products
from .._probes import make_probes


@contextlib.contextmanager
def open_operator(A: Any, settings: Settings, *, in_place: bool = False) -> Iterator[Operator]:
    """The caller's matrix, which a cluster forgets however the call ends."""
    operator = as_operator(
        A, settings.backend, settings.precision, settings.client, in_place=in_place
    )
    try:
        yield operator
    finally:
        if isinstance(operator, ChunkedOperator):
            operator.release()


@contextlib.contextmanager
def open_run(operator: Operator, settings: Settings) -> Iterator[Run]:
    """A run here, or on the workers of the caller's cluster."""
    with contextlib.ExitStack() as stack:
        # A chunked operator's products are spread out already.
        if settings.client is not None and not isinstance(operator, ChunkedOperator):
            cluster = Cluster(settings.client, settings.backend)
            stack.callback(cluster.close)
            run = Run(operator, settings, cluster, cluster.multiply)
        else:
            run = Run(operator, settings)
        yield stack.enter_context(contextlib.closing(run))


class _Examination:
    """The Task of examining the caller's code where it will run."""

    blocks = 8

    def columns(self, operator: Operator) -> int:
        return operator.parts

    def __call__(self, operator: Operator, start: int, stop: int) -> Behaviour:
        return examine(operator)


def is_random(run: Run) -> bool:
    """Whether the operator answers differently each time. Then only the plain mean is unbiased."""
    operator, on_cluster = run.operator, run.settings.client is not None
    if not operator.has_products:
        sampler = PlainSampler(make_probes("gaussian", operator.n, 0), 0, 1)
        first, again = (tally.sum(0) for _ in range(2) for tally in run.evaluate(sampler, 0, 1))
        return bool(abs(first - again) > REORDERING * abs(first))
    if on_cluster and isinstance(operator, OpaqueOperator):
        (operator.behaviour,) = run.evaluate(_Examination(), 0, 1)
        if operator.random:
            raise random_products("its copies on the workers could all make the same choices")
    return operator.random
