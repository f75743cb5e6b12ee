"""Products of a real CSR matrix with probes of signs, straight from their seeds.

See kernels/cuda/signs.cu, and cubic.cu for a matrix of ones.
"""

from __future__ import annotations

import cupy
import numpy as np

from ..interface import Array, Csr, DType, Stream
from .columns import sum_partials
from .launch import flat, in_pieces, launch
from .long_rows import BlockedRows
from .probes import sign_words


def images(
    A: Csr, rows: BlockedRows, dtype: DType, stream: Stream, start: int, count: int
) -> Array:
    words, k, m = sign_words(stream, start, count), count * stream.width, len(rows.indptr) - 1
    Y, layout = cupy.zeros((m, k), dtype), in_pieces(A.nnz, len(words))
    arguments = rows.indptr, A.indices, A.data, m, A.n, words, k, Y
    launch("signs.sign_images", (dtype, A.indices.dtype), layout, *arguments)
    return rows.added(Y)


def forms(A: Csr, dtype: DType, stream: Stream, start: int, count: int) -> Array:
    words = sign_words(stream, start, count)
    layout = in_pieces(A.nnz, len(words))
    partial = cupy.empty((layout.grid[0], 32 * len(words)), np.float64)
    arguments = A.indptr, A.indices, A.data, A.n, words, partial
    launch("signs.sign_forms", (dtype, A.indices.dtype), layout, *arguments)
    return sum_partials(partial)[: count * stream.width]


def cubic_forms(A: Csr, longest: Array, stream: Stream, start: int, count: int) -> Array:
    """Return yᵀAy with y = Ax. The 0-d device array `longest` sets the kernels' integer width."""
    words, index = sign_words(stream, start, count), A.indices.dtype
    y, layout = cupy.empty((len(words), A.n, 32), np.int32), in_pieces(A.nnz, len(words))
    rows = A.indptr, A.indices, A.n, longest
    launch("cubic.clear_sums", index, flat(y.size // 8), longest, y.size, y)
    launch("cubic.sign_product", index, layout, *rows, words, y)
    partial = cupy.empty((layout.grid[0], 32 * len(words)), np.float64)
    launch("cubic.narrow_forms", index, layout, *rows, y, partial)
    return sum_partials(partial)[: count * stream.width]
