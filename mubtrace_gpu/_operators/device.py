"""CuPy's arrays, sparse matrices and LinearOperators, which stay on their device.

CuPy is not imported to recognise them: whoever has one has done so.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from .._backends import get_backend
from .._backends.denormals import unflushed
from .._backends.interface import Array, Backend, Csr, DType, Product
from .._backends.places import is_device_array
from .._backends.reductions import some
from .._backends.reports import timed_parts
from .._backends.weights import rows_of
from .base import Operator
from .checks import explaining_reshapes, square_size, undeclared_complex, working_dtype
from .device_csr import load_device_csr, pattern_of_dense, require_finite
from .opaque import OpaqueOperator, has_block_product
from .prepared import PreparedInput
from .resident import stored_on


def _is_sparse(A: Any) -> bool:
    issparse = getattr(sys.modules.get("cupyx.scipy.sparse"), "issparse", None)
    return issparse is not None and issparse(A)


def is_device_callable(A: Any) -> bool:
    linalg = sys.modules.get("cupyx.scipy.sparse.linalg")
    return isinstance(A, getattr(linalg, "LinearOperator", ()))


def on_device(A: Any) -> bool:
    if isinstance(A, Csr):
        return A.on_device
    return is_device_array(A) or _is_sparse(A) or is_device_callable(A)


def device_of(A: Any) -> Any:
    """Return the GPU that holds a stored matrix, a graph or an operator of ours, or else None."""
    if isinstance(A, PreparedInput):
        return A._kept.device
    if is_device_callable(A):
        return getattr(A, "_home", None)
    A = A._held if hasattr(type(A), "_held") else A  # a graph
    A = A.indptr if isinstance(A, Csr) else A
    return A.device if is_device_array(A) else A.data.device if _is_sparse(A) else None


def bring_to(backend: str, A: Any) -> Any:
    """Return a host copy of A if it is CuPy's and the backend is not, or else A itself."""
    if not on_device(A) or get_backend(backend).name == "cupy":
        return A
    if is_device_callable(A):
        get_backend("cupy")  # raises, if that is why "auto" passed it over
        raise ValueError(f"a CuPy LinearOperator needs backend='cupy' or 'auto', got {backend!r}")
    if isinstance(A, Csr):
        return A.on_host()
    return A.get(order="A") if is_device_array(A) else A.get()  # no copy on a full device


def device_operator(A: Any, precision: DType | None) -> Operator:
    square_size(A.shape)
    if not is_device_callable(A) and (wide := unflushed(A, is_matrix=True)) is not A:
        A, precision = wide, None
    backend, dtype = get_backend("cupy"), working_dtype(A.dtype, precision)
    if is_device_array(A):
        given = backend.to_device(A)
        array = given.astype(dtype, order="F" if given.flags.f_contiguous else "C", copy=False)
        require_finite(array, given, backend)
        return stored_on(backend, array, dtype)
    if _is_sparse(A):
        return stored_on(backend, load_device_csr(A, dtype, backend), dtype)
    return DeviceOperator(A, dtype, backend)


def device_arcs(A: Any, *, pattern: bool) -> Csr:
    """Return an adjacency matrix's entries, or with `pattern` only its non-zero pattern."""
    if is_device_callable(A):
        raise TypeError("expected a path, a graph or an adjacency matrix, got a LinearOperator")
    square_size(A.shape, allow_empty=True)
    A = unflushed(A)
    backend, dtype = get_backend("cupy"), working_dtype(A.dtype, None)
    if is_device_array(A):
        arcs = pattern_of_dense(array := backend.to_device(A))
        if pattern or not arcs.nnz:
            return arcs
        return Csr(
            arcs.n, arcs.indptr, arcs.indices, array[rows_of(arcs), arcs.indices].astype(dtype)
        )
    return load_device_csr(A, dtype, backend, pattern=pattern)


class DeviceOperator(OpaqueOperator):
    """This wraps CuPy's LinearOperator, on the current device."""

    def _prepare(self) -> Product:
        return _DeviceProduct(self.backend, self.source)


class _DeviceProduct(Product):
    """This product copies each block to and from the caller's code, which may reuse its arrays.

    Looking for NaN here would stall the device; it shows in the batch's sums instead.
    """

    def __init__(self, backend: Backend, source: Any) -> None:
        super().__init__(backend)
        self._source = source

    def multiply(self, X: Array) -> Array:
        Y = self.backend.empty(X.shape, X.dtype)
        if has_block_product(self._source):
            for columns in timed_parts(2 if X.dtype.kind == "c" else 1):
                Y[:, columns] = self._apply(self._source.matmat, X[:, columns])
        else:
            for j in range(X.shape[1]):
                Y[:, j] = self._apply(self._source.matvec, X[:, j])
        return Y

    def _apply(self, function: Callable[[Array], Array], X: Array) -> Array:
        with explaining_reshapes():
            Y = function(X.copy())
        if not is_device_array(Y):
            raise TypeError(f"a CuPy LinearOperator must return CuPy arrays, got {type(Y)}")
        if Y.shape != X.shape:
            raise ValueError(f"the operator returned the wrong shape: {Y.shape}, not {X.shape}")
        if Y.dtype.kind != "c" or X.dtype.kind == "c":
            return Y
        if some(Y.imag != 0):
            raise undeclared_complex(self._source.dtype)
        return Y.real
