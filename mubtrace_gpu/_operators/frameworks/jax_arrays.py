"""JAX's arrays, dense and sparse."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import numpy as np

from ..._backends.interface import Array
from ..._backends.reductions import every
from ..checks import square_size
from ..device import device_of
from .views import View, by_dlpack, sparse_matrix, takes_gpu

_DLPACK_CUDA = 2


def _is_sparse(A: Any, kind: str = "JAXSparse") -> bool:
    return isinstance(A, getattr(sys.modules.get("jax.experimental.sparse"), kind, ()))


def is_jax(A: Any) -> bool:
    return isinstance(A, getattr(sys.modules.get("jax"), "Array", ())) or _is_sparse(A)


def on_cuda(array: Any) -> bool:
    """Return whether the array is on one NVIDIA GPU. One that is spread goes to the host."""
    platforms = [device.platform for device in array.devices()]
    return platforms == ["gpu"] and array.__dlpack_device__()[0] == _DLPACK_CUDA


def from_jax(A: Any, backend: str) -> View:
    jax = sys.modules["jax"]
    leaves = jax.tree_util.tree_leaves(A)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            "this JAX array is being traced, by jit, grad, vmap or the like, so it has no values "
            "yet; call the estimator outside of them, or under jit through jax.pure_callback. "
            "There is no gradient for JAX, by that or any other way; mubtrace_gpu.torch.logdet "
            "has one for PyTorch"
        )
    stays = all(map(on_cuda, leaves)) and takes_gpu(backend)
    narrow = jax.numpy.issubdtype(A.dtype, np.floating) and A.dtype.itemsize < 4
    widen = narrow and (_is_sparse(A) or A.dtype != np.float16)  # NumPy has that, but not SciPy
    eps = float(jax.numpy.finfo(A.dtype).eps) if widen else 0.0
    array = by_dlpack if stays else np.asarray

    def values(given: Any) -> Array:
        if not widen:
            return array(given)
        return array(given.astype(np.float32)) if stays else array(given).astype(np.float32)

    # A jitted function may close over a concrete array, and steps on that would be traced too.
    with jax.ensure_compile_time_eval():
        if not _is_sparse(A):
            return View(values(A), eps)
        n = square_size(A.shape, allow_empty=True)
        A = _as_bcoo_or_bcsr(A)
        if _is_sparse(A, "BCSR"):
            data, columns, pointers = values(A.data), array(A.indices), array(A.indptr)
            with device_of(data) or contextlib.nullcontext():
                used = int(pointers[-1])
                if not used or int(columns[:used].max()) < n:
                    return View(sparse_matrix("csr", n, data[:used], columns[:used], pointers), eps)
            A = A.to_bcoo()
        if A.n_batch or A.n_dense:
            A = A.update_layout(n_batch=0, n_dense=0)
        return View(_without_padding(n, values(A.data), array(A.indices)), eps)


def _as_bcoo_or_bcsr(A: Any) -> Any:
    sparse = sys.modules["jax.experimental.sparse"]
    if _is_sparse(A, "COO"):
        indices = sys.modules["jax"].numpy.stack([A.row, A.col], axis=1)
        return sparse.BCOO((A.data, indices), shape=A.shape)
    if _is_sparse(A, "CSR") or _is_sparse(A, "CSC"):
        rows = sparse.BCSR((A.data, A.indices, A.indptr), shape=A.shape)
        return rows if _is_sparse(A, "CSR") else rows.to_bcoo().T
    return A


def _without_padding(n: int, data: Array, indices: Array) -> Any:
    """Return a COO matrix without JAX's padding: the entries whose index is out of range."""
    with device_of(data) or contextlib.nullcontext():
        rows, columns = indices[:, 0], indices[:, 1]
        if len(data) and not every(real := (rows < n) & (columns < n)):
            data, rows, columns = data[real], rows[real], columns[real]
        return sparse_matrix("coo", n, data, rows, columns)
