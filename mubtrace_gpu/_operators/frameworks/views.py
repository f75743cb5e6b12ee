"""What the frameworks share: where an array goes, and sparse matrices around borrowed arrays."""

from __future__ import annotations

import contextlib
import importlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._backends import get_backend
from ..._backends.interface import Array
from ..._backends.places import is_device_array
from ..._backends.pool import note_use
from ..device import device_of


class View(NamedTuple):
    matrix: Any
    eps: float = 0.0  # of the given type, if the values had to be widened


def takes_gpu(backend: str) -> bool:
    """Return whether an array on a GPU stays there. Under "auto" it does if CuPy can run."""
    return backend in ("auto", "cupy") and get_backend(backend).name == "cupy"


def by_dlpack(array: Any) -> Array:
    """Return CuPy's view of the array. The owner makes CuPy's current stream wait for its work."""
    import cupy

    view = cupy.from_dlpack(array)
    note_use(view)
    return view


def sparse_matrix(layout: str, n: int, values: Array, *indices: Array) -> Any:
    """Return SciPy's or CuPy's matrix around these arrays.

    `indices` are the rows and columns of COO, or the indices and pointers of CSR or CSC.
    """
    kind = getattr(scipy.sparse, f"{layout}_array")
    with device_of(values) or contextlib.nullcontext():
        if is_device_array(values):
            # The matrix classes copy 64-bit indices to narrow them, but not every CuPy has others.
            sparse = importlib.import_module("cupyx.scipy.sparse")
            kind = getattr(sparse, f"{layout}_array", getattr(sparse, f"{layout}_matrix"))
            values = values.astype(np.float64) if values.dtype.kind in "iu" else values
        return kind((values, indices) if layout == "coo" else (values, *indices), shape=(n, n))
