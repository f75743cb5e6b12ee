"""A result that is an array, in the library and on the device of one that the caller gave."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ..._backends import holder
from ..._backends.interface import Array
from ..._backends.places import is_device_array, on_host
from . import tensors
from .jax_arrays import is_jax


def owned_tensor(array: Array, device: Any) -> Any:
    """Return PyTorch's own copy of an array of NumPy or CuPy, on this device."""
    torch = sys.modules["torch"]
    if not (is_device_array(array) and tensors.is_cuda(device)):
        return torch.tensor(on_host(array), device=device)
    copy = torch.utils.dlpack.from_dlpack(array).clone()
    # CuPy may use the array's memory again at once. Taking a view of the copy makes its stream
    # wait for PyTorch's.
    tensors.cupy_view(copy)
    return copy.to(device)


def is_labelled(given: Any) -> bool:
    """Return whether this is a Series or a DataFrame of pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame)


def holds_double(given: Any) -> bool:
    """Return whether its library has double precision, which JAX and Apple's GPUs may lack."""
    if is_jax(given):
        return bool(sys.modules["jax"].dtypes.canonicalize_dtype(np.float64) == np.float64)
    return not (tensors.is_tensor(given) and given.device.type == "mps")


def in_library_of(given: Any, array: Array) -> Any:
    """Return the array as one of PyTorch, JAX, pandas or CuPy if the given one is, else NumPy's."""
    if tensors.is_tensor(given):
        return owned_tensor(array, given.device)
    if is_jax(given):
        return sys.modules["jax"].device_put(on_host(array), given.sharding)
    if is_labelled(given):
        names = {"columns": given.columns} if given.ndim == 2 else {"name": given.name}
        return type(given)(on_host(array), index=given.index, **names)
    return holder(given).to_device(array)
