"""The right-looking block LU with partial pivoting, in calls short enough for Ctrl-C.

SciPy's Python wrappers copy any block of a larger array, which here added 40% to 75% to the time.
So this calls the routines that SciPy exports for Cython, which take a leading dimension.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .interrupts import flop_cost, pieces
from .reports import report

_PANEL_BYTES = 4096  # of a row
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> Callable[..., None] | None:
    """Return a routine that takes letters, integers and arrays, or None if SciPy's are ILP64."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"])[name]
    signature = _name_of(capsule)
    if b" int *" not in signature:
        return None
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))
    function = prototype(_address_of(capsule, signature))
    return lambda *arguments: function(*map(_pointer, arguments))


def _pointer(argument: bytes | int | NDArray[Any]) -> Any:
    if isinstance(argument, int):
        return ctypes.byref(ctypes.c_int(argument))
    return argument if isinstance(argument, bytes) else argument.ctypes.data


def lu_by_panels(F: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Return what SciPy's `lu_factor` does, in place, or None if its routines cannot be called.

    F is square, in Fortran order and in double precision.
    """
    prefix = {np.dtype(float): "d", np.dtype(complex): "z"}[F.dtype]
    assert F.flags.f_contiguous
    names = "getrf", "laswp", "trsm", "gemm"
    getrf, laswp, trsm, gemm = (_routine(prefix + name) for name in names)
    if not (getrf and laswp and trsm and gemm):
        return None
    n, width, one = len(F), _PANEL_BYTES // F.itemsize, np.ones(1, F.dtype)
    swaps, status = np.zeros(n, np.intc), np.zeros(1, np.intc)
    for a in range(0, n, width):
        report("factorising", 1 - (1 - a / n) ** 3)
        b = min(a + width, n)
        getrf(n - a, b - a, F[a:, a:], n, swaps[a:], status)  # which goes on past a zero pivot
        swaps[a:b] += a
        laswp(a, F, n, a + 1, b, swaps, 1)
        for span in pieces(n - b, flop_cost(2 * (n - b) ** 2 * width, F.dtype)):
            C = F[:, b:][:, span]
            count = C.shape[1]
            laswp(count, C, n, a + 1, b, swaps, 1)
            trsm(b"L", b"L", b"N", b"U", b - a, count, one, F[a:, a:], n, C[a:], n)
            gemm(b"N", b"N", n - b, count, b - a, -one, F[b:, a:], n, C[a:], n, one, C[b:], n)
    return F, swaps - 1
