"""The spectral sum that a call asks for, as all its methods are given it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backends.interface import Array
from .._linalg.quadrature.integrands import Integrand
from .._sampling.intervals import tolerance_at
from .._sampling.settings import Settings


class Question(NamedTuple):
    """The sum that is wanted, which is offset + tr f(A).

    If `centred`, it is offset + tr(P f(A) P), where P removes the mean. If the rows have masses m
    too, it is offset + tr(PS f(A) SP), where S = diag(√m) and P projects out √m.
    """

    integrand: Integrand
    auto: bool  # whether the method may be chosen; if not, it is the plain mean
    offset: Any = 0.0
    tolerance: Callable[[Any, Settings], Any] = tolerance_at
    centred: bool = False  # only for the inverse
    root_masses: Array | None = None  # √m, only if it is centred
