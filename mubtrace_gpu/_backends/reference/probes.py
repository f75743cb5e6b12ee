"""Probes and basis vectors in NumPy. The formulas are those of kernels/shared/phases.h."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._fields import Field
from ..interface import DType, Stream
from . import draws


def phases(field: Field, bases: draws.Words, indices: draws.Words, n: int) -> NDArray[Any]:
    """Return the (n, k) integer phases of the first n entries of vectors (bases, indices).

    Digit i takes the phases of the positions below p^i to those below p^(i+1) by

        q(x + d·p^i) = q(x) + d·(d·H[i][i] + b[i] + 2·Σ_j H[i][j]·x[j]),

    with 2·b[i] for p = 2. The sum is tabulated likewise, so the whole takes O(n) time.
    """
    p, m, k = field.p, field.m, len(bases)
    places = np.array([p**i for i in range(m)], np.uint64)[:, None]
    traces = np.array(field.traces, np.uint64)
    h = traces[np.add.outer(np.arange(2 * m - 1), np.arange(m))] @ (bases // places % p) % p
    b = indices // places % p
    if p == 2:
        h, b = h.astype(np.uint8), 2 * b.astype(np.uint8)

    def reduce(q: NDArray[Any]) -> NDArray[Any]:
        return q & 3 if p == 2 else q % p

    q = np.zeros((1, k), h.dtype)
    for i in range(m):
        if len(q) >= n:
            break
        cross = np.zeros((1, k), h.dtype)
        for j in range(i):
            digit = np.arange(p, dtype=h.dtype)[:, None, None]
            cross = reduce(cross + 2 * digit * h[i + j]).reshape(-1, k)
        d = np.arange(min(p, -(-n // len(q))), dtype=h.dtype)[:, None, None]
        q = reduce(q + d * reduce(d * h[2 * i] + b[i] + cross)).reshape(-1, k)
    return q[:n]


def basis_vectors(
    field: Field, bases: draws.Words, indices: draws.Words, n: int, norm: float
) -> NDArray[np.complex128]:
    """Return the first n entries of vectors (bases, indices), whose whole length is `norm`."""
    q = phases(field, bases, indices, n)
    X = np.array([1, 1j, -1, -1j])[q] if field.p == 2 else np.exp(q * (2j * np.pi / field.p))
    X *= norm / field.order**0.5
    standard = np.flatnonzero(bases == field.order)
    X[:, standard] = 0
    stored = standard[indices[standard] < n]
    X[indices[stored], stored] = norm
    return X


def probes(stream: Stream, start: int, count: int, dtype: DType) -> NDArray[Any]:
    n, field = stream.n, stream.field
    numbers = np.arange(start, start + count)
    states = draws.word(stream.key, numbers)
    if field is not None:
        N = field.order
        indices = draws.draw_index(states, N)
        if stream.kind == "complete":
            X = basis_vectors(field, draws.draw_basis(states, N + 1), indices, n, N**0.5)
            return X.view(np.float64).astype(dtype, copy=False)
        q = phases(field, draws.draw_basis(states, N), indices, n) ^ 2 * draws.twist_bits(n)
        bits = np.empty((n, count, 2), np.uint8)
        bits[..., 1] = q >> 1
        bits[..., 0] = bits[..., 1] ^ (q & 1)
        return _signs(bits.reshape(n, 2 * count), dtype)
    if stream.kind == "rademacher":
        return _signs(draws.rademacher_bits(states, n), dtype)
    if stream.kind == "gaussian":
        return draws.gaussian_entries(states, n).astype(dtype, copy=False)
    block = np.zeros((n, count), dtype)
    block[numbers if stream.kind == "sweep" else draws.draw_index(states, n), range(count)] = 1
    return block


def _signs(bits: NDArray[np.uint8], dtype: DType) -> NDArray[Any]:
    return (1 - 2 * bits.view(np.int8)).astype(dtype, order="C")
