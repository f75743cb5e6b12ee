"""The solution of Ax = b, for a positive definite A."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .. import _arguments
from .._backends import get_backend
from .._backends.interface import Array
from .._backends.places import is_device_array
from .._backends.reductions import every
from .._estimators.solve import System
from .._linalg.lanczos import power_of_two
from .._linalg.matrix import in_precision
from .._linalg.tall import beside
from .._operators.base import Operator
from .._operators.device import on_device
from .._operators.frameworks.results import holds_double, is_labelled, like
from .._operators.frameworks.tensors import is_tensor
from .._readers import matrix_input
from .._sampling.settings import MAX_SAMPLES, Settings
from .devices import on_device_of_input
from .methods import by_best, for_solve
from .runs import open_operator
from .spectral_runs import open_hermitian

_DOUBLE, _TINY = np.dtype(np.float64), float(np.finfo(np.float64).tiny)


def solve(
    A: Any, b: Any, *, rtol: float = 1e-8, backend: str = "auto", progress: bool = False
) -> Any:
    """Return x with |Ax − b| ≤ rtol·|b|, for a Hermitian positive definite A.

    It takes a Cholesky factor or preconditioned conjugate gradients, whichever is less work. The
    residual is then computed, and there is a ConvergenceWarning if it is too large. The relative
    error of x may be the residual's times A's condition number.

    Args:
        A: As for `logdet`. A matrix from `prepare` keeps its factor or preconditioner.
        b: A vector, or a block with one right-hand side in each column, to each of which `rtol`
            applies. It is never modified.
        backend, progress: As for `trace`.

    Returns:
        An array with b's shape, in b's library (NumPy, CuPy, PyTorch, JAX or pandas) and on its
        device. It is in double precision if that library allows, and has no gradient.

    Raises:
        ValueError: The method has met evidence that A is singular or indefinite.

    >>> solve([[2, 1], [1, 2]], [3, 3]).round(12)
    array([1., 1.])
    """
    rtol = _arguments.non_negative("rtol", rtol)
    settings = Settings(None, rtol, 0, 0.95, MAX_SAMPLES, "mub", 0, "", None, bool(progress), None)
    index = b.index.to_numpy() if is_labelled(b) else None
    x = _solve(A, settings, index, holds_double(b), B=_widened(b), backend=backend)
    return like(x, b)


def _widened(b: Any) -> Any:
    """Return b in a type that NumPy has, which half precision may not be."""
    if is_tensor(b) and b.dtype.itemsize < 4 and b.is_floating_point():
        return b.float()
    return b.astype(np.float32) if str(getattr(b, "dtype", "")) == "bfloat16" else b


@on_device_of_input
def _solve(
    A: Any, settings: Settings, index: Any, double: bool, *, B: Any, backend: str, dtype: Any = None
) -> Array:
    """Return the solution where B is. A prepared matrix's `dtype` is ignored, as too coarse."""
    A, labels = matrix_input(A)
    if not (index is None or labels is None or np.array_equal(index, labels)):
        raise ValueError("A and b have different labels, or the same ones in another order")
    b = _checked(B)
    backend = get_backend(backend).name if is_device_array(b) else backend
    settings = replace(settings, backend=backend)
    with contextlib.ExitStack() as stack:
        run, matrix = stack.enter_context(open_hermitian(A, settings, definite=True))
        if len(b) != matrix.operator.n:
            raise ValueError(f"b must have A's {matrix.operator.n:,} rows, got shape {b.shape}")
        matrix = in_precision(matrix, _DOUBLE)
        given = matrix.operator
        if matrix.entries and matrix.scaled_perturbation:  # it is only A's Hermitian part
            given = stack.enter_context(open_operator(A, replace(settings, precision=_DOUBLE)))
        if not b.size:
            return b.astype(np.result_type(b.dtype, matrix.operator.dtype, float))
        block, units = _as_block(b, given)
        system, run = System(given, block, double), run.on(matrix.operator)
        by_best(run, for_solve(run, matrix, system))
    with np.errstate(over="ignore"):
        x = np.ascontiguousarray(system.X * units, like=block)
        x = x.view(np.complex128) if b.dtype.kind == "c" else x
        x = x if double else x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
    if not every(np.isfinite(x)):
        raise ValueError(f"the solution overflows {x.dtype}; divide b by some number")
    return x.reshape(b.shape)


def _checked(given: Any) -> Array:
    """Return the right-hand sides as an array, or raise unless they are finite numbers."""
    if scipy.sparse.issparse(given) or (on_device(given) and not is_device_array(given)):
        raise TypeError(
            "b must be dense, as the solution will be; pass b.toarray() or b.to_dense()"
        )
    if hasattr(given, "mask") and np.ma.is_masked(given):
        raise ValueError("b has masked entries; fill them first")
    b = given if is_device_array(given) else np.asarray(given)
    if b.dtype.kind not in "biufc":
        raise TypeError(f"b must be an array of numbers, got {type(given).__name__} of {b.dtype}")
    if b.ndim not in (1, 2):
        raise ValueError(f"b must be a vector or a block of columns, got shape {b.shape}")
    if b.size and not every(np.isfinite(b)):
        raise ValueError("b holds NaN or infinity; every entry must be finite")
    return b


def _as_block(b: Array, A: Operator) -> tuple[Array, Array]:
    """Return b as columns of about unit size, and the powers of two that they were divided by.

    A real matrix takes a complex column as two real ones.
    """
    wide = np.complex128 if b.dtype.kind == "c" or A.reals_per_entry == 2 else np.float64
    block = np.ascontiguousarray(b.reshape(len(b), -1).astype(wide, copy=False), like=b)
    block = block if A.reals_per_entry == 2 else block.view(np.float64)
    sizes = A.backend.to_host(abs(block).max(axis=0))
    units = beside(np.array([power_of_two(max(size, _TINY)) for size in sizes]), block)
    return block / units, units
