"""Probes made on the device, by kernels/cuda/probes.cu."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ..._fields import Field
from ..interface import Array, DType, Stream
from .launch import flat, launch, tiled
from .memory import packed

_HANKEL_WIDTH = 40


def probes(stream: Stream, start: int, count: int, dtype: DType) -> Array:
    n, field, key = stream.n, stream.field, np.uint64(stream.key)
    if stream.kind in ("unit", "sweep"):
        drawn = int(stream.kind == "unit")
        if not drawn and start + count > n:
            raise IndexError(f"a sweep of length {n} has no vector {start + count - 1}")
        block = cupy.zeros((n, count), dtype)
        launch("probes.unit_probes", dtype, flat(count), key, start, drawn, n, count, block)
        return block
    block = cupy.empty((n, count * stream.width), dtype)
    layout = tiled(n, count)
    if field is None:
        launch(f"probes.{stream.kind}_probes", dtype, layout, key, start, n, count, block)
        return block
    bases, hankel, indices = _draw(stream, field, start, count, dtype)
    if stream.kind == "binary":
        launch("probes.binary_probes", dtype, layout, hankel, indices, n, count, block)
    else:
        _fill_vectors(block, field, field.order**0.5, bases, hankel, indices)
    return block


def sign_words(stream: Stream, start: int, count: int) -> Array:
    """Return sign probes as a (groups, n) array, with one bit an entry and 32 columns a word."""
    n, dtype = stream.n, np.dtype(np.float32)  # these kernels are the same in either instance
    words = cupy.empty((-(-count * stream.width // 32), n), np.uint32)
    if stream.field is None:
        key = np.uint64(stream.key)
        launch("probes.rademacher_words", dtype, flat(n), key, start, n, count, words)
    else:
        _, hankel, indices = _draw(stream, stream.field, start, count, dtype)
        launch("probes.binary_words", dtype, flat(n), hankel, indices, n, count, words)
    return words


def basis_vectors(field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
    block = cupy.empty((field.order, len(bases)), np.complex128)
    if block.size:
        bases, indices = packed(bases, np.uint64), packed(indices, np.uint64)
        hankel = _hankel_forms(field, bases, np.dtype(np.float64))
        _fill_vectors(block.view(np.float64), field, 1.0, bases, hankel, indices)
    return block


def _draw(
    stream: Stream, field: Field, start: int, count: int, dtype: DType
) -> tuple[Array, Array, Array]:
    bases, indices = cupy.empty(count, np.uint64), cupy.empty(count, np.uint64)
    choices = (field.order + (stream.kind == "complete"), field.order)
    key = np.uint64(stream.key)
    launch("probes.draw_vectors", dtype, flat(count), key, start, count, *choices, bases, indices)
    return bases, _hankel_forms(field, bases, dtype), indices


def _hankel_forms(field: Field, bases: Array, dtype: DType) -> Array:
    p, m, count = field.p, field.m, len(bases)
    traces = [
        sum(digit * p**i for i, digit in enumerate(field.traces[first : first + m]))
        for first in (0, m, 2 * m)
    ]
    hankel = cupy.empty((count, _HANKEL_WIDTH), np.uint32)
    launch("probes.hankel_forms", dtype, flat(count), p, m, *traces, bases, count, hankel)
    return hankel


def _fill_vectors(
    block: Array, field: Field, norm: float, bases: Array, hankel: Array, indices: Array
) -> None:
    n, count = len(block), len(bases)
    vectors = (field.p, field.order, np.float64(norm), bases, hankel, indices)
    launch("probes.field_vectors", block.dtype, tiled(n, count), *vectors, n, count, block)
