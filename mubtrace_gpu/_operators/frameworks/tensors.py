"""PyTorch's tensors."""

from __future__ import annotations

import sys
from typing import Any

from ..._backends.interface import Array
from ..checks import square_size
from .views import View, by_dlpack, sparse_matrix, takes_gpu


def is_tensor(A: Any) -> bool:
    return isinstance(A, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_cuda(device: Any) -> bool:
    """Return whether this is an NVIDIA GPU. PyTorch for ROCm calls its devices CUDA too."""
    return device.type == "cuda" and sys.modules["torch"].version.hip is None


def cupy_view(tensor: Any) -> Array:
    with sys.modules["torch"].cuda.device(tensor.device):  # it exports from no other
        return by_dlpack(tensor)


def from_tensor(A: Any, backend: str) -> View:
    torch = sys.modules["torch"]
    if A.is_meta or A.is_nested or A.is_quantized:
        raise TypeError("a meta, nested or quantized tensor is no array of numbers; convert it")
    if torch._C._functorch.is_functorch_wrapped_tensor(A):
        raise TypeError("this tensor is inside vmap or torch.func; call the estimator outside")
    stays = is_cuda(A.device) and takes_gpu(backend)
    A = A.detach() if stays else A.detach().cpu()

    def array(tensor: Any) -> Array:
        # DLPack refuses a lazy conjugate, and would drop a lazy negation without a word.
        tensor = tensor.resolve_conj().resolve_neg()
        return cupy_view(tensor) if stays else tensor.numpy()

    layout = str(A.layout).removeprefix("torch.")
    if layout.startswith("sparse"):
        n = square_size(A.shape, allow_empty=True)
        if A.dense_dim():  # whole rows are stored
            A, layout = A.to_dense(), "strided"
        elif layout in ("sparse_bsr", "sparse_bsc"):
            A, layout = A.to_sparse_coo(), "sparse_coo"
    if layout == "sparse_coo":  # values() would want duplicates summed first
        values, indices = A._values(), list(A._indices())
    elif layout == "sparse_csr":
        values, indices = A.values(), [A.col_indices(), A.crow_indices()]
    elif layout == "sparse_csc":
        values, indices = A.values(), [A.row_indices(), A.ccol_indices()]
    else:
        values, indices = A.to_dense(), []

    eps = 0.0
    inexact = values.is_floating_point() or values.is_complex()
    narrow = inexact and torch.finfo(values.dtype).bits < 32
    if narrow and (indices or values.dtype != torch.float16):  # NumPy has that, but SciPy does not
        eps = torch.finfo(values.dtype).eps
        values = values.to(torch.complex64 if values.is_complex() else torch.float32)
    if not indices:
        return View(array(values), eps)
    return View(sparse_matrix(layout[-3:], n, array(values), *map(array, indices)), eps)
