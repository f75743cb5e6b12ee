"""Reductions of arrays of either library, in the forms that a GPU does well.

CuPy spreads a reduction over the device only if it takes all of a contiguous array. Otherwise each
result gets at most one block of threads, and up to 32 columns of a C-ordered block share one. So
`X.sum(axis=0)` of a tall block, and `x.real.max()`, go through `reduced`.

CuPy ships the reductions of contiguous numbers compiled, but not those of booleans, nor the sums of
integers of under 64 bits. NVRTC takes seconds over each, for each of several sizes, so booleans go
through `every`, `some` and `count_true`.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .places import is_device_array

_FAN_IN = 64  # the terms of each result in a pass, which reads 1/64 as much as the pass before


def reduced(
    X: Any, name: Literal["sum", "max", "min"], axis: Literal[0] | None = None, **keywords: Any
) -> Any:
    """Return what X's method of this name does: a reduction of all entries, or of the first axis.

    On a device the rows are first combined in passes of many short reductions, without a copy of X.
    """
    if is_device_array(X) and not (axis is None and _is_contiguous(X)):
        while len(X) >= 2 * _FAN_IN and (axis is None or len(X) ** 2 > X.size):
            whole = len(X) - len(X) % _FAN_IN
            folded = X[:whole].reshape(_FAN_IN, whole // _FAN_IN, *X.shape[1:])
            parts = getattr(folded, name)(axis=0, **keywords)
            X = np.concatenate([parts, X[whole:]]) if whole < len(X) else parts
        if axis is None and not _is_contiguous(X):
            X = X.copy()  # of under 128 rows
        elif axis == 0 and X.size == len(X):  # CuPy 14.1 would compile a kernel for one column
            return getattr(X, name)(**keywords).reshape(X.shape[1:])
    return getattr(X, name)(axis=axis, **keywords)


def _is_contiguous(X: Any) -> bool:
    return bool(X.flags.c_contiguous or X.flags.f_contiguous)


def largest_part(X: Any) -> float:
    """Return the largest size of any entry's real or imaginary part, without a copy of X."""
    parts = (X.real, X.imag) if X.dtype.kind == "c" else (X,)
    return max(max(float(reduced(part, "max")), -float(reduced(part, "min"))) for part in parts)


def real_inner(X: Any, Y: Any) -> float:
    """Return the real part of tr X†Y, without waking the threads of BLAS."""
    if is_device_array(X):  # CuPy's einsum would ask cuBLAS for a product of size 1 × 1
        return float((X.conj() * Y).sum().real)
    return float(np.einsum("ij,ij->", X.conj(), Y).real)


def row_squares(X: Any) -> Any:
    """Return the sum of the squares in each row of a real block."""
    return (X * X).sum(axis=1) if is_device_array(X) else np.einsum("ij,ij->i", X, X)


def label_counts(labels: Any, least: int = 0) -> Any:
    """Return how often each of 0, 1, …, up to the largest label occurs, in `least` bins or more.

    Without weights, CuPy's bincount takes CUB's histogram. That needs about 2 GB for a million
    bins, and in CuPy 14.1 writes out of bounds at about 10⁷.
    """
    if not is_device_array(labels):
        return np.bincount(labels, minlength=least)
    return np.bincount(labels, np.ones_like(labels, np.float64), least).astype(np.int64)


def _as_bytes(truths: Any) -> Any:
    return (truths.T if truths.flags.f_contiguous else truths).ravel().view(np.uint8)


def every(truths: Any) -> bool:
    if not is_device_array(truths):
        return bool(np.asarray(truths).all())
    return not truths.size or bool(_as_bytes(truths).min())


def some(truths: Any) -> bool:
    if not is_device_array(truths):
        return bool(np.asarray(truths).any())
    return bool(truths.size and _as_bytes(truths).max())


def count_true(truths: Any) -> int:
    if not is_device_array(truths):
        return int(np.count_nonzero(truths))
    flat = _as_bytes(truths)
    whole = len(flat) - len(flat) % _FAN_IN
    parts = flat[:whole].reshape(_FAN_IN, whole // _FAN_IN).sum(axis=0)
    return int(np.concatenate([parts, flat[whole:].astype(parts.dtype)]).sum())
