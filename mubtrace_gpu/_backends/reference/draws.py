"""Counter-based randomness: kernels/shared/draws.h in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]


def word(state: Any, j: Any) -> Words:
    """Return output j of the SplitMix64 sequence that starts at `state`. Arguments broadcast."""
    steps = np.atleast_1d(np.asarray(j, np.uint64)) + np.uint64(1)
    z: Any = np.asarray(state, np.uint64) + steps * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def draw_basis(states: Words, bases: int) -> Words:
    return word(states, 0) % np.uint64(bases)


def draw_index(states: Words, vectors: int) -> Words:
    return word(states, 1) % np.uint64(vectors)


def rademacher_bits(states: Words, n: int) -> NDArray[np.uint8]:
    """Return an (n, probes) array that is 1 where the probe's entry is −1."""
    words = word(states[:, None], np.arange(-(-n // 64))).astype("<u8", copy=False)
    return np.unpackbits(words.view(np.uint8).T.copy(), axis=0, count=n, bitorder="little")


def twist_bits(n: int) -> NDArray[np.uint8]:
    return rademacher_bits(np.zeros(1, np.uint64), n)


def gaussian_entries(states: Words, n: int) -> NDArray[np.float64]:
    bits = word(states, np.arange(n)[:, None])
    radius = np.sqrt(-2 * np.log(((bits >> 32) + 0.5) * 2.0**-32))
    return radius * np.cos(2 * np.pi * 2.0**-32 * (bits & np.uint64(2**32 - 1)))
