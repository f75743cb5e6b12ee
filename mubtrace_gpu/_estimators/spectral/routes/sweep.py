"""An operator's entries, from its products with the unit vectors, for the dense routes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._operators.base import double
from ...._operators.stored import stored_like
from ...._probes import unit_sweep
from ...run import Run
from ...tally import require_finite
from ..survey import EPS, Subject, in_precision, of_entries

_COLUMNS = 256
_ONE_WAY = 3  # equal entries all round the same way, by up to this many times a typical error


def with_entries(run: Run, subject: Subject, *, definite: bool) -> Subject:
    if subject.entries:
        return subject
    if run.settings.precision is None:
        subject = in_precision(subject, np.float64)
    operator, n = subject.operator, subject.operator.n
    A = np.empty((n, n), np.result_type(operator.dtype, np.float64))
    for i in range(0, n, _COLUMNS):
        block = operator.probes(unit_sweep(n).stream, i, min(_COLUMNS, n - i))
        A[:, i : i + _COLUMNS] = double(
            require_finite(operator.backend.to_host(operator.multiply(block)))
        )
    stored = stored_like(operator, A)
    entries = stored.entries()
    assert entries is not None
    error = _ONE_WAY * operator.excess + (operator.eps if operator.eps > EPS else 0)
    swept = of_entries(stored, entries, subject.given_eps, definite=definite, error=error)
    scaled, noise = error * (1 + swept.survey.spread) ** 0.5, error * 2 * subject.scale
    return replace(swept, noise=swept.noise + noise, scaled_noise=swept.scaled_noise + scaled)
