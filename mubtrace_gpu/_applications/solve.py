"""The solution of Ax = b, for a positive definite A."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .. import _arguments
from .._backends import get_backend
from .._backends.denormals import unflushed
from .._backends.interface import Array, DType
from .._backends.places import is_device_array
from .._backends.pool import giving_back
from .._backends.reductions import every
from .._estimators.solve import System, looser_solve
from .._linalg.matrix import in_precision
from .._operators.device import on_device
from .._operators.frameworks import is_from_framework
from .._operators.frameworks.results import holds_double, in_library_of, is_labelled
from .._operators.frameworks.tensors import is_tensor
from .._readers import matrix_input
from .._sampling.settings import MAX_SAMPLES, Settings
from .devices import on_device_of_input
from .grounding import open_singular
from .methods import by_best, for_solve
from .runs import open_operator
from .spectral_runs import open_hermitian

_DOUBLE = np.dtype(np.float64)
_NOT_DENSE = "b must be dense, as the solution will be; pass b.toarray() or b.to_dense()"


def solve(
    A: Any,
    b: Any,
    *,
    rtol: float = 1e-8,
    pseudo: bool = False,
    backend: str = "auto",
    progress: bool = False,
) -> Any:
    """Return x with |Ax − b| ≤ rtol·|b|, for a Hermitian positive definite A.

    It takes a Cholesky factor or preconditioned conjugate gradients, whichever is less work. The
    residual is then computed, and there is a ConvergenceWarning if it is too large. The relative
    error of x may be the residual's times A's condition number.

    Args:
        A: As for `logdet`. A matrix from `prepare` keeps its factor or preconditioner.
        b: A vector, or a block with one right-hand side in each column, to each of which `rtol`
            applies. It must be dense, and is never modified.
        pseudo: If True, return A⁺b for a positive semidefinite A whose rows sum to zero, such as a
            Laplacian. Its only null vectors must be constant on each connected component, and an
            operator counts as one component. The means of b's components are ignored, and those of
            x are zero. A stored diagonal is taken to be exactly what makes the rows sum to zero.
        backend, progress: As for `trace`.

    Returns:
        An array with b's shape, in b's library (NumPy, CuPy, PyTorch, JAX or pandas) and on its
        device, and NumPy's for any other b. It is in double precision if that library allows, and
        has no gradient.

    Raises:
        ValueError: A is not Hermitian, or the method has met evidence that it is singular or
            indefinite. Conjugate gradients may meet none, and then give a solution or the warning.

    >>> import mubtrace_gpu as mt
    >>> mt.solve([[2, 1], [1, 2]], [3, 3]).round(12)
    array([1., 1.])
    >>> mt.solve([[1, -1], [-1, 1]], [1, 0], pseudo=True).round(12)
    array([ 0.25, -0.25])
    """
    settings = Settings(
        samples=None,
        rtol=_arguments.non_negative("rtol", rtol),
        atol=0,
        confidence=0.95,
        max_samples=MAX_SAMPLES,
        probe="mub",
        seed=0,
        backend=backend,
        precision=None,
        progress=bool(progress),
        client=None,
    )
    pseudo = _arguments.flag("pseudo", pseudo)
    index = b.index.to_numpy() if is_labelled(b) else None
    precision = _DOUBLE if holds_double(b) else np.dtype(np.float32)

    def work() -> Any:  # the solution leaves CuPy's pool only when it has been handed over
        X = _solve(A, settings, index, precision, B=_numeric(b), pseudo=pseudo, backend=backend)
        return in_library_of(b, X)

    return giving_back(is_from_framework(A) or is_from_framework(b), work)


def _numeric(b: Any) -> Any:
    """Return b in a numeric type of NumPy's, which half precision and pandas' types may not be."""
    if is_tensor(b) and str(b.layout) != "torch.strided":
        raise TypeError(_NOT_DENSE)
    if is_tensor(b) and b.dtype.itemsize < 4 and b.is_floating_point():
        return b.float()
    if is_labelled(b) and (entries := b.to_numpy()).dtype == object:
        return np.array(entries.tolist())
    return b.astype(np.float32) if str(getattr(b, "dtype", "")) == "bfloat16" else b


@on_device_of_input
def _solve(
    A: Any,
    settings: Settings,
    index: Any,
    precision: DType,
    *,
    B: Any,
    pseudo: bool,
    backend: str,
    **_: Any,  # the `dtype` of a prepared matrix, which does not apply to a solve
) -> Array:
    """Return the solution in this precision, where B is. `index` has B's labels, if any."""
    A, labels = matrix_input(A)
    if not (index is None or labels is None or np.array_equal(index, labels)):
        raise ValueError("A and b have different labels, or the same ones in another order")
    b = _checked(B)
    backend = get_backend(backend).name if is_device_array(b) else backend
    settings = replace(settings, backend=backend)
    with contextlib.ExitStack() as stack:
        if pseudo:
            run, grounded, given = stack.enter_context(open_singular(A, settings))
            matrix, components = grounded[:2]
        else:
            run, matrix = stack.enter_context(open_hermitian(A, settings, definite=True))
            matrix = in_precision(matrix, _DOUBLE)
            given, components = matrix.operator, None
            if matrix.entries and matrix.scaled_perturbation:  # it is only A's Hermitian part
                given = stack.enter_context(open_operator(A, replace(settings, precision=_DOUBLE)))
        if len(b) != matrix.operator.n:
            raise ValueError(f"b must have A's {matrix.operator.n:,} rows, got shape {b.shape}")
        is_complex = given.reals_per_entry == 2
        complex_type = np.result_type(precision, np.complex64)
        dtype = complex_type if is_complex or b.dtype.kind == "c" else precision
        if not b.size:
            return b.astype(dtype)
        block = b.reshape(len(b), -1).astype(np.result_type(dtype, _DOUBLE), copy=False)
        block = np.ascontiguousarray(block, like=b)
        system = System(
            given,
            matrix.diagonal if matrix.entries else None,
            block if is_complex else block.view(_DOUBLE),  # with a complex column as two real ones
            complex_type if is_complex else precision,
            components and components.mapped(given.backend.to_device),
        )
        run = run.on(matrix.operator, here=True)
        run.progress.remedy = looser_solve(settings.rtol)
        by_best(run, for_solve(run, matrix, system))
    return np.ascontiguousarray(system.X, like=b).view(dtype).reshape(b.shape)


def _checked(given: Any) -> Array:
    """Return the right-hand sides as an array, or raise unless they are finite numbers."""
    if scipy.sparse.issparse(given) or (on_device(given) and not is_device_array(given)):
        raise TypeError(_NOT_DENSE)
    if hasattr(given, "mask") and np.ma.is_masked(given):
        raise ValueError("b has masked entries; fill them first")
    b = given if is_device_array(given) else np.asarray(given)
    if b.dtype.kind not in "biufc":
        raise TypeError(f"b must be an array of numbers, got {type(given).__name__} of {b.dtype}")
    if b.ndim not in (1, 2):
        raise ValueError(f"b must be a vector or a block of columns, got shape {b.shape}")
    if not every(np.isfinite(b)):
        raise ValueError("b holds NaN or infinity; every entry must be finite")
    return unflushed(b) if is_device_array(b) else b
