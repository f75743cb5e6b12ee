"""The pattern and the values of an approximate inverse, by kernels/cuda/inverse.cu."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..entries import HUB_REACH, walk_steps
from ..interface import Array, Csr
from ..places import on_host
from ..reductions import every
from .launch import flat
from .matrix import Matrix
from .memory import free_bytes, packed

_MAX_SOLVERS = 2**15  # threads, each with a triangle of its own in memory


def strongest_earlier(matrix: Matrix, factors: Array, width: int) -> Csr:
    return _choose("inverse.strongest_earlier", matrix, factors, width)


def nearest_earlier(matrix: Matrix, width: int) -> Csr:
    def reached(stride: int, steps: int) -> int:
        rows, total = -(-matrix.n // stride), cupy.zeros(1, np.uint64)
        seen = cupy.zeros((rows, -(-matrix.n // 32)), np.uint32)
        arguments = steps, width, HUB_REACH * width, stride, seen, total
        matrix.launch("inverse.count_nearby", flat(rows), *arguments)
        return int(on_host(total)[0])

    return _choose("inverse.nearest_earlier", matrix, walk_steps(matrix.n, width, reached), width)


def _choose(kernel: str, matrix: Matrix, guide: Any, width: int) -> Csr:
    n = matrix.n
    chosen, lengths = cupy.empty((n, width + 1), np.int64), cupy.zeros(n + 1, np.int64)
    matrix.launch(kernel, flat(n), guide, width, chosen, lengths[1:])
    used = cupy.arange(width, -1, -1) < lengths[1:, None]
    return Csr(n, cupy.cumsum(lengths, dtype=np.int64), chosen[:, ::-1][used])


def approximate_inverse(matrix: Matrix, pattern: Csr) -> Csr | None:
    starts, columns = packed(pattern.indptr, np.int64), packed(pattern.indices, np.int64)
    values, k = cupy.empty(pattern.nnz, matrix.wide), int(cupy.diff(starts).max())
    triangle = k * (k + 1) // 2
    threads = max(min(matrix.n, _MAX_SOLVERS, free_bytes() // (2 * triangle * values.itemsize)), 1)
    scratch = cupy.empty((triangle, threads), matrix.wide)
    matrix.launch("inverse.inverse_rows", flat(threads), starts, columns, threads, scratch, values)
    return Csr(matrix.n, starts, columns, values) if every(cupy.isfinite(values)) else None
