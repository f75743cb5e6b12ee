"""Reductions of arrays of either library, in the forms that a GPU does well.

CuPy spreads a reduction over the device only if it takes all of a contiguous array. Otherwise each
result gets at most one block of threads, and up to 32 columns of a C-ordered block share one. So
`X.sum(axis=0)` of a tall block, and `x.real.max()`, go through `reduced`.

CuPy compiles all() and any() on first use, which takes seconds. Its min() and max() come compiled.
They refuse an empty array, so an array on a device must have entries.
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
    return getattr(X, name)(axis=axis, **keywords)


def _is_contiguous(X: Any) -> bool:
    return bool(X.flags.c_contiguous or X.flags.f_contiguous)


def real_inner(X: Any, Y: Any) -> float:
    """Return the real part of tr X†Y, without waking the threads of BLAS."""
    if is_device_array(X):  # CuPy's einsum would ask cuBLAS for a product of size 1 × 1
        return float((X.conj() * Y).sum().real)
    return float(np.einsum("ij,ij->", X.conj(), Y).real)


def label_counts(labels: Any, least: int = 0) -> Any:
    """Return how often each of 0, 1, …, up to the largest label occurs, in `least` bins or more.

    Without weights, CuPy's bincount takes CUB's histogram. That needs about 2 GB for a million
    bins, and in CuPy 14.1 writes out of bounds at about 10⁷.
    """
    if not is_device_array(labels):
        return np.bincount(labels, minlength=least)
    return np.bincount(labels, np.ones_like(labels, np.float64), least).astype(np.int64)


def every(truths: Any) -> bool:
    return bool(truths.all() if isinstance(truths, np.ndarray) else np.min(truths))


def some(truths: Any) -> bool:
    return bool(truths.any() if isinstance(truths, np.ndarray) else np.max(truths))
