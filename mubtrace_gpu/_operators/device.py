"""CuPy's arrays, sparse matrices and LinearOperators, which stay on their device.

CuPy is not imported to recognise them: whoever has one has done so.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numpy.typing import NDArray

from .._backends import get_backend
from .._backends.interface import Array, Backend, Csr, DType, Product
from .base import DirectRoute, Operator, double
from .checks import square_size, working_dtype
from .device_csr import load_device_csr, pattern_of_dense, require_finite
from .opaque import OpaqueOperator, has_block_product
from .stored import ArrayOperator, PatternOperator

Function = TypeVar("Function", bound=Callable[..., Any])
_PANEL_ENTRIES = 2**24


def _is_dense(A: Any) -> bool:
    return isinstance(A, getattr(sys.modules.get("cupy"), "ndarray", ()))


def _is_sparse(A: Any) -> bool:
    issparse = getattr(sys.modules.get("cupyx.scipy.sparse"), "issparse", None)
    return issparse is not None and issparse(A)


def _is_callable(A: Any) -> bool:
    linalg = sys.modules.get("cupyx.scipy.sparse.linalg")
    return isinstance(A, getattr(linalg, "LinearOperator", ()))


def on_device(A: Any) -> bool:
    return _is_dense(A) or _is_sparse(A) or _is_callable(A)


def on_device_of_input(function: Function) -> Function:
    """Make the GPU that holds a public function's matrix current during the call."""
    first = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        A: Any = arguments[0] if arguments else keywords.get(first)
        if not (_is_dense(A) or _is_sparse(A)):
            return function(*arguments, **keywords)
        with (A if _is_dense(A) else A.data).device:
            return function(*arguments, **keywords)

    return cast(Function, wrapper)


def bring_to(backend: str, A: Any) -> Any:
    """A as it is, unless it is CuPy's and the backend is not: then a copy on the host."""
    if not on_device(A) or get_backend(backend).name == "cupy":
        return A
    if _is_callable(A):
        get_backend("cupy")  # raises, if that is why "auto" passed it over
        raise ValueError(f"a CuPy LinearOperator needs backend='cupy' or 'auto', got {backend!r}")
    return A.get()


def device_operator(A: Any, precision: DType | None) -> Operator:
    square_size(A.shape)
    backend, dtype = get_backend("cupy"), working_dtype(A.dtype, precision)
    if _is_dense(A):
        return DeviceDenseOperator(A, dtype, backend)
    if _is_sparse(A):
        return DeviceSparseOperator(load_device_csr(A, dtype, backend), dtype, backend)
    return DeviceOperator(A, dtype, backend)


def device_pattern(A: Any) -> Csr:
    """Where an adjacency matrix is non-zero."""
    if _is_callable(A):
        raise TypeError("expected a path, a graph or an adjacency matrix, got a LinearOperator")
    square_size(A.shape, allow_empty=True)
    backend, dtype = get_backend("cupy"), working_dtype(A.dtype, None)
    if _is_dense(A):
        return pattern_of_dense(backend.to_device(A), backend)
    return load_device_csr(A, dtype, backend, pattern=True)


class DeviceSparseOperator(PatternOperator):
    """A sparse matrix whose arrays are on the device."""

    def diagonal(self) -> NDArray[Any]:
        from .._backends.cuda import entries

        return double(self.backend.to_host(entries.diagonal(self.matrix)))

    def direct_trace(self, power: int) -> DirectRoute | None:
        return DirectRoute(0, self._trace_of_square) if power == 2 else super().direct_trace(power)

    def _trace_of_square(self) -> Any:
        from .._backends.cuda import entries

        mirrored, data = entries.mirror_images(self.matrix), self.matrix.data
        if data is None:
            return float(self.backend.to_host(mirrored.sum()))
        dots = self.backend.column_dots(mirrored.conj().reshape(-1, 1), data.reshape(-1, 1))
        return self.backend.to_host(dots)[0]


class DeviceDenseOperator(ArrayOperator):
    """A dense matrix on the device."""

    def __init__(self, array: Array, dtype: DType, backend: Backend) -> None:
        super().__init__(len(array), dtype, backend)
        given = backend.to_device(array)
        self.array = given.astype(dtype, order="F" if given.flags.f_contiguous else "C", copy=False)
        require_finite(self.array, given, backend)

    def diagonal(self) -> NDArray[Any]:
        return double(self.backend.to_host(self.array.diagonal()))

    def direct_trace(self, power: int) -> DirectRoute | None:
        return DirectRoute(0, self._trace_of_square) if power == 2 else super().direct_trace(power)

    def _trace_of_square(self) -> Any:
        A, rows = self.array, max(_PANEL_ENTRIES // self.n, 1)
        total = sum(
            self.backend.column_dots(A[i : i + rows].conj(), A[:, i : i + rows].T)
            for i in range(0, self.n, rows)
        )
        return self.backend.to_host(total).sum()


class DeviceOperator(OpaqueOperator):
    """CuPy's LinearOperator, on the current device."""

    def _prepare(self) -> Product:
        return _DeviceProduct(self.backend, self.source)


class _DeviceProduct(Product):
    """The caller's code gets a copy of each block, and its output is copied, whatever it reuses.

    Looking for NaN here would stall the device; it shows in the batch's sums instead.
    """

    def __init__(self, backend: Backend, source: Any) -> None:
        super().__init__(backend)
        self._source = source

    def multiply(self, X: Array) -> Array:
        Y = self.backend.xp.empty(X.shape, X.dtype)
        if has_block_product(self._source):
            Y[...] = self._apply(self._source.matmat, X)
        else:
            for j in range(X.shape[1]):
                Y[:, j] = self._apply(self._source.matvec, X[:, j])
        return Y

    def _apply(self, function: Callable[[Array], Array], X: Array) -> Array:
        try:
            Y = function(X.copy())
        except ValueError as error:
            if "cannot reshape" not in str(error):  # how LinearOperator.matvec reports it
                raise
            raise ValueError(f"the operator returned the wrong shape: {error}") from error
        if not _is_dense(Y):
            raise TypeError(f"a CuPy LinearOperator must return CuPy arrays, got {type(Y)}")
        if Y.shape != X.shape:
            raise ValueError(f"the operator returned the wrong shape: {Y.shape}, not {X.shape}")
        if Y.dtype.kind != "c" or X.dtype.kind == "c":
            return Y
        if Y.imag.any():
            raise ValueError(
                f"the operator returned complex values but its dtype is {self._source.dtype}; "
                "declare a complex dtype"
            )
        return Y.real
