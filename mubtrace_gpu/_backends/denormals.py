"""Keeping a GPU from reading the denormals of single precision, below 1.2·10⁻³⁸, as zeros.

CuPy compiles every kernel to flush them, also where it widens or compares. So they are found by
their bits, and the host widens an array that has any. Double precision is never flushed.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .interface import Array
from .places import is_device_array, on_host
from .reductions import largest_part, reduced
from .rounding import EPS

_TINY = float(np.finfo(np.float32).tiny)
_SIZE_BITS, _LARGEST_DENORMAL = np.uint32(2**31 - 1), 2**23 - 1
_PANEL_ENTRIES = 2**22


def _has_denormals(values: Array) -> bool:
    lines = values.T if values.flags.f_contiguous else values
    step = max(_PANEL_ENTRIES // lines[:1].size, 1)
    for first in range(0, len(lines), step):
        panel = lines[first : first + step].astype(values.dtype.char, order="C", copy=False)
        bits = panel.view(np.uint32) & _SIZE_BITS  # these are ordered as the sizes are
        bits -= np.uint32(1)  # zero wraps around
        if int(bits.min()) < _LARGEST_DENORMAL:
            return True
    return False


def _denormals_are_negligible(A: Array) -> bool:
    """Return whether a dense matrix's denormals would be far below the rounding of its diagonal.

    That is in double precision, and even if they are multiplied by its largest entry.
    """
    least = float(reduced(abs(A.diagonal()), "min"))
    return len(A) * _TINY * largest_part(A) < EPS * least**2


def would_flush(values: Array, *, is_matrix: bool = False) -> bool:
    """Return whether a GPU would lose some of these values.

    `is_matrix` allows a dense matrix to lose those that do not matter, as in a Gaussian kernel.
    """
    if values is None or values.dtype.char not in "fF" or not values.size:
        return False
    return not (is_matrix and _denormals_are_negligible(values)) and _has_denormals(values)


def unflushed(A: Any, *, is_matrix: bool = False) -> Any:
    """Return CuPy's array or sparse matrix as it is, or in double precision if `would_flush`.

    `is_matrix` is as there. A sparse matrix must hold its values in one array, `data`.
    """
    if not is_device_array(A):
        if (data := unflushed(A.data)) is not A.data:
            A = copy.copy(A)
            A.data = data
        return A
    if not would_flush(A, is_matrix=is_matrix):
        return A
    wide = on_host(A).astype(np.result_type(A.dtype, np.float64))
    return np.asarray(wide, like=A)
