"""The families of probes, and what an estimator needs to know of each."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ._backends.interface import Array, Stream
from ._fields import MAX_ORDER, field_of_order, next_prime_power
from ._mub import MUB

NAMES = ("mub", "mub-complete", "rademacher", "gaussian", "unit")


@dataclass(frozen=True)
class Probes:
    """Probes x with weight · E[x x†] = I, so that weight · x†Ax is unbiased for tr A."""

    stream: Stream
    weight: float
    bits: float  # random bits a probe

    @property
    def skewness(self) -> float:
        """Return the skewness of x†Ax at worst: for rank one, χ² with 2 or 1 degrees of freedom."""
        return math.sqrt(8 / self.stream.width)

    def fold(self, columns: Array, count: int) -> Array:
        """Turn values for each column, along the first axis, into samples for `count` probes.

        A real operator sees a complex probe as two real columns. They are not independent, so
        they make one sample.
        """
        return self.weight * columns.reshape(count, -1, *columns.shape[1:]).sum(axis=1)

    def fork(self, label: int) -> Probes:
        """Return an independent stream of the same family, one for each label."""
        key = stream_key(self.stream.key, label)
        return dataclasses.replace(self, stream=dataclasses.replace(self.stream, key=key))


def stream_key(seed: int, *labels: int) -> int:
    """Return a 64-bit key, which is independent of those for other seeds or labels."""
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1, np.uint64)[0])


def make_probes(family: str | MUB, n: int, seed: int) -> Probes:
    """Return the probes of length n that the keywords `probe` and `seed` ask for."""
    if n > MAX_ORDER:
        raise ValueError(f"the operator has {n} rows; the limit is 2**32")
    key = stream_key(seed)
    if family == "mub":
        m = max((n - 1).bit_length(), 1)
        return Probes(Stream("binary", n, key, field_of_order(2**m)), 0.5, 2 * m)
    if family == "rademacher":
        return Probes(Stream("rademacher", n, key), 1, n)
    if family == "gaussian":
        return Probes(Stream("gaussian", n, key), 1, 64 * n)
    if family == "unit":
        return Probes(Stream("unit", n, key), n, math.log2(n))
    N = family.dim if isinstance(family, MUB) else next_prime_power(n)
    if N < n:
        raise ValueError(
            f"probe={family!r} is too small for an operator with {n} rows; "
            f"the least that fits is MUB({next_prime_power(n)})"
        )
    return Probes(Stream("complete", n, key, field_of_order(N)), 1, math.log2(N * (N + 1)))


def unit_sweep(n: int) -> Probes:
    """Return the n standard basis vectors in turn, whose samples add up to the exact trace."""
    return Probes(Stream("sweep", n), 1, 0)
