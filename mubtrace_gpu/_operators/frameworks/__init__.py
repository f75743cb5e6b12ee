"""PyTorch's and JAX's arrays, as NumPy's and SciPy's on the host or CuPy's on a GPU.

Neither framework is imported to recognise its arrays: whoever has one has done so. The result
shares the caller's memory wherever its type and layout allow, so it must never be written.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import square_size
from ..prepared import PreparedInput, Snapshot, Watched
from .jax_arrays import from_jax, is_jax
from .tensors import from_tensor, is_tensor
from .views import View, takes_gpu

# The eps of each matrix that is lent in a wider type than it came in, by its id.
_widened: dict[int, float] = {}


def is_from_framework(given: Any) -> bool:
    """Return whether this is PyTorch's or JAX's array, or is made of one.

    That is our operator or prepared copy of one, SciPy's sum or product with such an operator, or
    the columns of a list of edges.
    """
    if isinstance(given, PreparedInput):
        return given._from_framework
    parts = getattr(given, "args", ()) if hasattr(given, "matvec") else given
    if isinstance(parts, tuple) and any(map(is_from_framework, parts[:2])):
        return True
    return is_tensor(given) or is_jax(given) or hasattr(type(given), "_for_cupy")


def _view(A: Any, backend: str) -> View:
    if is_tensor(A):
        return from_tensor(A, backend)
    return from_jax(A, backend) if is_jax(A) else View(A)


@contextlib.contextmanager
def lent(A: Any, backend: str) -> Iterator[Any]:
    """Yield a framework's array in a form that this backend takes, or another input as it is."""
    if (for_cupy := getattr(A, "_for_cupy", None)) and takes_gpu(backend):
        A = for_cupy()
    matrix, eps = _view(A, backend)
    if eps:
        square_size(matrix.shape, allow_empty=True)  # as edges, widening would hide rounded ids
        _widened[id(matrix)] = eps
    try:
        yield matrix
    finally:
        if eps:
            del _widened[id(matrix)]


def host_argument(value: Any) -> Any:
    """Return a framework's array as NumPy's, and anything else as it is."""
    return _view(value, "numpy").matrix


def rounded_to(A: Any) -> float:
    """Return the eps of the type in which the caller gave a matrix, or 0 if that is exact."""
    if isinstance(A, Snapshot | Watched):
        return A.eps
    try:
        dtype = np.dtype(getattr(A, "dtype", None) or float)
    except TypeError:  # no matrix that is taken, as its operator will say
        return 0.0
    return _widened.get(id(A), float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0)
