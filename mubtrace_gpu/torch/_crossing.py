"""Blocks on their way between PyTorch and the estimator's backend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import dlpack

from .._backends.interface import Array, Backend, HostBackend
from .._backends.places import is_device_array
from .._operators.frameworks import tensors
from .._operators.frameworks.results import owned_tensor


def as_array(tensor: Tensor, backend: Backend) -> Array:
    """Return the tensor in this backend's memory. It may be a view, so never write to it."""
    tensor = tensor.detach().resolve_conj().resolve_neg().contiguous()
    if tensors.is_cuda(tensor.device) and not isinstance(backend, HostBackend):
        return tensors.cupy_view(tensor)
    return backend.to_device(tensor.cpu().numpy())


def as_tensor(array: Array, device: torch.device) -> Tensor:
    """Return the array on this device. It may be a view, so its owner must not write to it."""
    if not is_device_array(array):
        return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device)
    copy: Tensor = owned_tensor(array, device)
    return copy


def cupy_operator(like: Any, multiply: Callable[[Tensor], Tensor], device: torch.device) -> Any:
    """Return CuPy's LinearOperator for this product on a GPU, with the shape and type of `like`."""
    import cupy
    from cupyx.scipy.sparse.linalg import LinearOperator

    def matmat(X: Array) -> Array:
        # Each crossing makes the taker's current stream wait for the giver's. So a block's memory
        # is not used again, by either, until the other is done with it.
        return tensors.cupy_view(multiply(dlpack.from_dlpack(X).reshape(len(X), -1)))

    operator = LinearOperator(like.shape, matmat, matmat=matmat, dtype=like.dtype)
    operator._home = cupy.cuda.Device(device.index)
    return operator
