"""Starting a run."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from .._backends import host_backend
from .._cluster import Cluster
from .._estimators.run import Run
from .._estimators.settings import Settings
from .._operators import as_operator, is_stored
from .._operators.base import Operator
from .._operators.chunked import ChunkedOperator
from .._operators.device import on_device


def for_diagonal(A: Any, settings: Settings) -> Settings:
    """For a call that only reads a stored diagonal: no GPU repays a host matrix's upload."""
    if settings.backend != "auto" or not is_stored(A) or on_device(A):
        return settings
    return dataclasses.replace(settings, backend=host_backend().name)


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
