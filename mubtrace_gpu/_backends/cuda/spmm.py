"""CSR times a row-major block, by cuSPARSE.

CuPy's `A @ X` copies X to column-major order and makes its descriptors and workspace anew for each
product. The direct route avoids both by calling cusparseSpMM through CuPy's internal bindings. So
on first use, for each device and type, it is compared with `A @ X` on a small matrix. If the
bindings are missing or disagree, there is a warning and `A @ X` is used.

In the notation of kernels/cuda/threads.cuh, a product is modelled as moving z(i + s + ks) + 2nks
bytes, with the clearing of its output.
"""

from __future__ import annotations

import threading
import weakref
from typing import Any

import cupy
import cupyx.scipy.sparse
import numpy as np

from ..._warn import warn
from ..interface import Array
from ..places import on_host
from .memory import aligned, upload

_CSR_ALG2 = 6  # CUSPARSE_SPMM_CSR_ALG2 of cusparse.h, made for row-major blocks
# Some releases of cuSPARSE fail as a count of entries nears 2^31.
MAX_ENTRIES = 2**30
MAX_BLOCK_ENTRIES = 2**31 - 1
MAX_COLUMNS = 2**16

# By (device, dtype, index dtype): why the direct route is not used, or "" if it is.
_fallback_reasons: dict[tuple[int, Any, Any], str] = {}


class Panel:
    """A panel is a range of rows on the device, with at least one entry. Its indptr starts at 0."""

    def __init__(self, columns: int, indptr: Array, indices: Array, data: Array) -> None:
        self.shape = (len(indptr) - 1, columns)
        self.indptr, self.indices, self.data = map(aligned, (indptr, indices, data))
        self._public: Any = None
        self._local = threading.local()

    def multiply(self, X: Array, buffer: Array | None = None) -> Array:
        """Return AX for X in C order and of the panel's dtype. It may overwrite `buffer`."""
        n, k = X.shape
        most = max(min(MAX_BLOCK_ENTRIES // max(n, self.shape[0]), MAX_COLUMNS), 1)
        if k > most:
            Y = cupy.empty((self.shape[0], k), X.dtype)
            for first in range(0, k, most):
                Y[:, first : first + most] = self.multiply(X[:, first : first + most].copy())
            return Y
        if not fallback_reason(self.data.dtype, self.indices.dtype):
            try:
                return self.direct(X, buffer)
            except RuntimeError as error:  # cuSPARSE refuses a size that the check did not try
                _raise_if_full(error)
                Y = self.public(X)
                _fall_back(self.data.dtype, self.indices.dtype, repr(error))
                return Y
        return self.public(X)

    def public(self, X: Array) -> Array:
        if self._public is None:
            arrays = (self.data, self.indices, self.indptr)
            matrix = cupyx.scipy.sparse.csr_matrix(arrays, shape=self.shape)
            matrix.has_canonical_format = True  # spares a rebuild; SpMM takes unsorted rows too
            self._public = matrix
        return cupy.ascontiguousarray(self._public @ X)

    def direct(self, X: Array, buffer: Array | None = None) -> Array:
        X = aligned(X)
        # cuSPARSE scales the output by beta = 0, which need not clear a NaN.
        Y = cupy.zeros((self.shape[0], X.shape[1]), X.dtype) if buffer is None else buffer
        # A workspace serves one stream, and a descriptor one thread.
        key = (X.shape[1], cupy.cuda.get_current_stream().ptr)
        plans = self._local.__dict__
        if plans.get("key") != key:
            plans.clear()
            plans.update(plan=_Plan(self, X, Y), key=key)
        plans["plan"].run(X, Y)
        return Y


class _Plan:
    """A plan holds the descriptors and workspace for one panel and one width of block."""

    def __init__(self, panel: Panel, X: Array, Y: Array) -> None:
        # The `from` form makes CuPy find the library first.
        from cupy_backends.cuda.libs import cusparse

        runtime = cupy.cuda.runtime
        value_type = {
            "float32": runtime.CUDA_R_32F,
            "float64": runtime.CUDA_R_64F,
            "complex64": runtime.CUDA_C_32F,
            "complex128": runtime.CUDA_C_64F,
        }[X.dtype.name]
        wide = panel.indices.dtype == np.int64
        index_type = cusparse.CUSPARSE_INDEX_64I if wide else cusparse.CUSPARSE_INDEX_32I
        matrix = cusparse.createCsr(
            panel.shape[0],
            panel.shape[1],
            len(panel.indices),
            panel.indptr.data.ptr,
            panel.indices.data.ptr,
            panel.data.data.ptr,
            index_type,
            index_type,
            cusparse.CUSPARSE_INDEX_BASE_ZERO,
            value_type,
        )
        weakref.finalize(self, cusparse.destroySpMat, matrix)

        def describe(block: Array) -> int:
            rows, k = block.shape
            order = cusparse.CUSPARSE_ORDER_ROW
            descriptor = cusparse.createDnMat(rows, k, k, block.data.ptr, value_type, order)
            weakref.finalize(self, cusparse.destroyDnMat, descriptor)
            return descriptor

        self._cusparse = cusparse
        self._x, self._y = describe(X), describe(Y)
        # cuSPARSE reads these from the host, by address.
        self._alpha, self._beta = np.ones(1, X.dtype), np.zeros(1, X.dtype)
        as_stored = cusparse.CUSPARSE_OPERATION_NON_TRANSPOSE
        self._arguments = (
            *(as_stored, as_stored, self._alpha.ctypes.data, matrix, self._x),
            *(self._beta.ctypes.data, self._y, value_type, _CSR_ALG2),
        )
        size = cusparse.spMM_bufferSize(cupy.cuda.device.get_cusparse_handle(), *self._arguments)
        self._workspace = cupy.empty(max(size, 1), np.int8)

    def run(self, X: Array, Y: Array) -> None:
        cusparse = self._cusparse
        cusparse.dnMatSetValues(self._x, X.data.ptr)
        cusparse.dnMatSetValues(self._y, Y.data.ptr)
        # The handle is this thread's, and spMM puts it on the current stream.
        handle = cupy.cuda.device.get_cusparse_handle()
        cusparse.spMM(handle, *self._arguments, self._workspace.data.ptr)


def fallback_reason(dtype: Any, index_dtype: Any) -> str:
    """Return why the direct route is not used on this device for these types, or "" if it is."""
    key = (cupy.cuda.runtime.getDevice(), dtype, index_dtype)
    if key not in _fallback_reasons:
        if reason := _compare_routes(dtype, index_dtype):
            _fall_back(dtype, index_dtype, reason)
        _fallback_reasons.setdefault(key, "")
    return _fallback_reasons[key]


def _raise_if_full(error: Exception) -> None:
    """A lack of memory may pass, and so is no reason to give the direct route up."""
    if "ALLOC_FAILED" in str(error):
        raise MemoryError(str(error)) from error


def _fall_back(dtype: Any, index_dtype: Any, reason: str) -> None:
    _fallback_reasons[cupy.cuda.runtime.getDevice(), dtype, index_dtype] = reason
    warn(
        f"the direct cuSPARSE route failed for {dtype} ({reason}), so CuPy's slower A @ X is used; "
        "please report this with the output of `mubtrace selftest`",
        RuntimeWarning,
    )


def _compare_routes(dtype: Any, index_dtype: Any) -> str:
    """Return how the direct route fails, or "". It multiplies small integers, which add exactly."""
    rng = np.random.default_rng(0)

    def integers(*shape: int) -> Array:
        values = rng.integers(-4, 5, shape).astype(dtype)
        return upload(values + 1j * values[::-1] if dtype.kind == "c" else values)

    stored = rng.random((37, 45)) < 0.3
    stored[::9] = False
    indptr = np.append(0, stored.sum(axis=1).cumsum()).astype(index_dtype)
    indices = stored.nonzero()[1].astype(index_dtype)
    panel = Panel(45, upload(indptr), upload(indices), integers(len(indices)))
    for k in (1, 6, 64, 64):  # the last reuses the descriptors and the workspace
        X = integers(45, k)
        expected = on_host(panel.public(X))
        try:
            found = on_host(panel.direct(X))
        except MemoryError:
            raise
        except Exception as error:
            _raise_if_full(error)
            return repr(error)
        if not np.array_equal(found, expected):
            return f"it disagrees with A @ X on a block of width {k}"
    return ""
