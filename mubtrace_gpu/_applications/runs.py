"""Opening an operator and a run, and starting again in double precision if single fails."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._backends import host_backend
from .._backends.reports import reported_to
from .._estimate import Estimate
from .._estimators.examination import in_double
from .._operators import as_operator, is_stored
from .._operators.base import Operator
from .._operators.checks import PrecisionError
from .._operators.chunked import ChunkedOperator
from .._operators.device import on_device
from .._operators.opaque import OpaqueOperator
from .._sampling.run import Run
from .._sampling.settings import Settings

Result = TypeVar("Result", bound=Estimate)


def diagonal_settings(A: Any, settings: Settings) -> Settings:
    """Return the settings for reading a stored diagonal, for which no GPU repays an upload."""
    if settings.backend != "auto" or not is_stored(A) or on_device(A):
        return settings
    return dataclasses.replace(settings, backend=host_backend().name)


@contextlib.contextmanager
def open_operator(A: Any, settings: Settings, *, in_place: bool = False) -> Iterator[Operator]:
    """Yield the caller's matrix as an operator, which a cluster forgets however the call ends."""
    try:
        operator = as_operator(
            A, settings.backend, settings.precision, settings.client, in_place=in_place
        )
    except PrecisionError as error:  # an entry is too large for the precision that was named
        error.matvecs_in_single = 0
        raise
    if operator.precision == np.float32 and is_stored(A):
        arguments = A, operator.home.name, np.dtype(np.float64), settings.client
        operator.reopen = functools.partial(as_operator, *arguments, in_place=in_place)
    try:
        yield operator
    finally:
        if isinstance(operator, ChunkedOperator):
            operator.release()


@contextlib.contextmanager
def open_run(operator: Operator, settings: Settings) -> Iterator[Run]:
    """Yield a run in this process, or on the workers of the caller's cluster."""
    with contextlib.ExitStack() as stack:
        # A chunked operator's products are spread out already.
        if settings.client is not None and not isinstance(operator, ChunkedOperator):
            from .._cluster.dispatch import Cluster

            cluster = Cluster(settings.client, settings.backend)
            stack.callback(cluster.close)
            run = Run(operator, settings, cluster, cluster.multiply)
        else:
            run = Run(operator, settings)
        run.takes_double = functools.cache(functools.partial(_takes_double, copy.copy(run)))
        stack.enter_context(reported_to(run.progress.share, run.progress))
        try:
            yield stack.enter_context(contextlib.closing(run))
        except PrecisionError as error:
            single = operator.meter.single or operator.precision == np.float32
            if (single or settings.precision == np.float32) and run.takes_double():
                error.matvecs_in_single = operator.meter.matvecs
            raise


def _takes_double(run: Run) -> bool:
    """Return whether a run that fails in single precision can be started again in double."""
    fixed_type = isinstance(run.operator, OpaqueOperator) and run.operator.precision == np.float32
    return run.settings.may_restart and not (fixed_type and in_double(run) is run)


def in_enough_precision(attempt: Callable[[Settings], Result], settings: Settings) -> Result:
    """Return the attempt's result, in double precision if single precision cannot give one."""
    try:
        return attempt(dataclasses.replace(settings, may_restart=True))
    except PrecisionError as error:
        if (spent := error.matvecs_in_single) is None:
            raise
    estimate = attempt(dataclasses.replace(settings, precision=np.dtype(np.float64)))
    return dataclasses.replace(estimate, matvecs=spent + estimate.matvecs)
