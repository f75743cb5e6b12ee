"""Room for the vectors of a diagonal.

A diagonal keeps far more numbers for each row than a trace does: a pilot's blocks, the known
diagonals, and the moments of every entry.
"""

from __future__ import annotations

from ..._linalg.funm import PreparedFunction
from ..._linalg.host_staged import with_room_for
from ..._linalg.solver import Solver
from ..._operators.base import Operator
from ..._sampling.run import Run
from ..._sampling.settings import Settings

_VECTORS = 160  # vectors that are alive at once in a pilot


def with_room(operator: Operator, settings: Settings) -> Operator:
    """Return the operator in a form that leaves room for a pilot's vectors.

    With a cluster it is returned as it is, since workers must be sent the operator itself.
    """
    if settings.client is not None:
        return operator.allocated()
    return with_room_for(operator, _VECTORS)


def staged_if_full(run: Run, prepared: PreparedFunction) -> PreparedFunction:
    """Return the prepared function, staged through the host if its device is too full."""
    if (operator := with_room(prepared.operator, run.settings)) is prepared.operator:
        return prepared
    if isinstance(prepared.function, Solver):  # no other function holds long arrays
        prepared = prepared._replace(function=prepared.function.on(operator.backend))
    return prepared._replace(operator=operator)
