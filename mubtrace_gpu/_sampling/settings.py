"""The keywords that every estimator takes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .. import _arguments
from .._backends.interface import DType
from .._mub import MUB
from .._operators.chunked import is_client
from .._probes import NAMES, Probes, make_probes

Seed: TypeAlias = "int | np.random.Generator | None"


class _DefaultLimit(int):
    """The default `max_samples`, whose type tells it from an equal number that a caller passed."""


class _DefaultProbe(str):
    """The default `probe`, whose type tells it from an equal string that a caller passed."""


MAX_SAMPLES: int = _DefaultLimit(100_000)
PROBE: str = _DefaultProbe("mub")


@dataclass
class Notice:
    """The state of a call's one early warning, which all its attempts and runs share."""

    given: bool = False
    started: float = 0.0  # when its first run did, in seconds


@dataclass(frozen=True)
class Settings:
    """The checked values of the keywords that every estimator takes."""

    samples: int | None  # a fixed sample count, or None to sample until the tolerance is met
    rtol: float
    atol: float
    confidence: float
    max_samples: int
    probe: str | MUB
    seed: int
    backend: str
    precision: DType | None
    progress: bool
    client: Any
    # Whether the caller passed max_samples and probe. Wedge sampling heeds neither's default.
    limit_given: bool = False
    probe_given: bool = False
    exact: bool = False  # method="exact", which allows only the exact methods
    may_restart: bool = False  # in double precision, if a PrecisionError ends this attempt
    notice: Notice = field(default_factory=Notice, compare=False, repr=False)

    @classmethod
    def from_call(cls, given: Mapping[str, Any]) -> Settings:
        """Return the settings from a public function's locals(), or raise if one is invalid."""
        samples, probe = given["samples"], given["probe"]
        confidence = _arguments.non_negative("confidence", given["confidence"])
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must be strictly between 0 and 1, got {confidence}")
        exact = isinstance(method := given.get("method"), str) and method == "exact"
        if exact and samples is not None:
            raise ValueError(f"method='exact' draws no probes, but samples={samples} was given")
        return cls(
            samples=None if samples is None else _arguments.integer("samples", samples, 1),
            rtol=_arguments.non_negative("rtol", given["rtol"]),
            atol=_arguments.non_negative("atol", given["atol"]),
            confidence=confidence,
            max_samples=_arguments.integer("max_samples", given["max_samples"], 1),
            probe=probe if isinstance(probe, MUB) else _arguments.one_of("probe", probe, NAMES),
            seed=_seed(given["seed"]),
            backend=given["backend"],
            precision=checked_precision(given["dtype"]),
            progress=bool(given["progress"]),
            client=_client(given["client"]),
            limit_given=not isinstance(given["max_samples"], _DefaultLimit),
            probe_given=not isinstance(probe, _DefaultProbe),
            exact=exact,
        )

    @property
    def most_probes(self) -> int:
        """Return the most probes that a call may draw: the fixed count, or else the limit."""
        return self.samples or self.max_samples

    @property
    def samples_here(self) -> int | None:
        """Return the fixed sample count, unless a cluster will draw them at a pace of its own."""
        return self.samples if self.client is None else None

    def probes(self, n: int) -> Probes:
        """Return the probes of length n that this call's `probe` and `seed` give."""
        return make_probes(self.probe, n, self.seed)


def _seed(seed: Seed) -> int:
    # A drawn seed has 53 bits, so that it survives a JSON reader that has only doubles.
    if seed is None:
        return int.from_bytes(os.urandom(8), "little") >> 11
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    if not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be an integer, a NumPy Generator or None, got {seed!r}")
    return _arguments.integer("seed", seed, 0)


def _client(client: Any) -> Any:
    if client is None:
        return None
    if not is_client(client):
        raise TypeError(f"client must be a dask.distributed Client or None, got {client!r}")
    if client.asynchronous:
        raise TypeError("client must be a blocking Client, not one with asynchronous=True")
    if client.status != "running":
        raise ValueError(f"client is not connected: its status is {client.status!r}")
    return client


def checked_precision(dtype: Any) -> DType | None:
    """Return the real type of the precision that `dtype` names, or raise if it is not offered."""
    if dtype is None:
        return None
    if np.dtype(dtype).name not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")
    return np.dtype(np.finfo(dtype).dtype.name)
