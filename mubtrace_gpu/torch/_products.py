"""A Hessian's products with blocks, by differentiating the gradient (Pearlmutter, 1994).

The loss and its gradient are computed once. One backward pass through their graph then serves many
columns, under `torch.vmap`.
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._operators.frameworks import tensors
from ._gradients import differentiable_gradients, footprint

# For all that a pass computes. Much less than that is alive at any one time.
_HOST_BYTES, _GPU_BYTES = 2**26, 2**32
# What sound code loses in single precision. In half precision sums are single, so it is one eps.
_SINGLE_ERROR = 8 * 2.0**-23
_TF32_ERROR = 2.0**-11  # of one rounding, which leaves no trace in a tensor's type


def _rounds_to_tf32(device: torch.device, convolves: bool) -> bool:
    """Return whether PyTorch's settings let it round the operands of single precision so."""
    if not tensors.is_cuda(device):
        return False
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    if hasattr(cudnn, "conv"):  # from PyTorch 2.9, where the older flags may refuse to be read
        in_convolutions, in_products = (x.fp32_precision == "tf32" for x in (cudnn.conv, matmul))
    else:
        in_convolutions, in_products = cudnn.allow_tf32, matmul.allow_tf32
    return bool(in_products or (convolves and in_convolutions))


def checked_loss(loss: Any) -> Tensor:
    """Return the loss. Raise unless it is a tensor of one finite real number."""
    if not isinstance(loss, Tensor):
        raise TypeError(f"the loss must be a tensor, got {type(loss).__name__}")
    if loss.numel() != 1 or not loss.is_floating_point():
        raise ValueError(
            f"the loss must be one real number, got shape {tuple(loss.shape)} of {loss.dtype}"
        )
    if not loss.isfinite():
        raise ValueError(f"the loss must be finite, got {loss.item()}")
    return loss


class HessianProducts(ABC):
    """The products of a Hessian whose rows are the entries of these parameters."""

    error: float  # a product's least relative error, where that is more than `dtype` explains
    has_graph: bool  # whether the loss requires a gradient
    uses_parameters: bool  # whether it depends on any of these

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self.sizes = [parameter.numel() for parameter in parameters]
        self.device = parameters[0].device
        double = any(parameter.dtype == torch.float64 for parameter in parameters)
        self.dtype = torch.float64 if double else torch.float32

    @abstractmethod
    def multiply(self, X: Tensor) -> Tensor:
        """Return HX on the first parameter's device, for a real X of shape (n, k) anywhere."""

    def _blocks(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return X with this device and type, and zeros for its product."""
        X = X.to(self.device, self.dtype)
        return X, _zeros_like(X)


def _zeros_like(X: Tensor) -> Tensor:
    """Return zeros with X's shape, type, device and order."""
    # NumPy asks for huge pages. Filling 187 MB of them took 38 ms, and PyTorch's took 180.
    if X.device.type != "cpu":
        return torch.zeros_like(X)
    order: Literal["C", "F"] = "C" if X.is_contiguous() else "F"
    return torch.from_numpy(np.zeros(X.shape, X.numpy().dtype, order))


class GraphProducts(HessianProducts):
    """The products for one loss, whose graph this holds."""

    def __init__(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        super().__init__(parameters)
        self.has_graph = loss.requires_grad
        found = differentiable_gradients(loss, parameters) if self.has_graph else []
        self.gradients = {i: g for i, g in enumerate(found) if g is not None}
        self.uses_parameters = bool(self.gradients)
        self._varying = {i: g for i, g in self.gradients.items() if g.requires_grad}

        own = {parameter.dtype for parameter in parameters}
        nbytes, dtypes, convolves = footprint(self._varying.values())
        eps = max(torch.finfo(dtype).eps for dtype in own | dtypes)
        if torch.float32 in own | dtypes and _rounds_to_tf32(self.device, convolves):
            eps = max(eps, _TF32_ERROR)
        self.error = max(eps, _SINGLE_ERROR) if eps > torch.finfo(self.dtype).eps else 0.0
        self._narrow_range = torch.float16 in own | dtypes
        budget = _GPU_BYTES if self.device.type == "cuda" else _HOST_BYTES
        self._width = max(budget // max(nbytes, 1), 1)

    def multiply(self, X: Tensor) -> Tensor:
        X, Y = self._blocks(X)
        self.add_product(X, Y)
        return Y

    def add_product(self, X: Tensor, Y: Tensor) -> None:
        """Add HX to Y. Both have this device and type."""
        if not self._narrow_range:
            return self._in_passes(X, Y)
        # In float16, the entries of a long unit vector would be subnormal.
        largest, scaled = X.abs().amax(dim=0), _zeros_like(Y)
        self._in_passes(X / torch.where(largest > 0, largest, 1), scaled)
        Y.addcmul_(scaled, largest)

    def _in_passes(self, X: Tensor, Y: Tensor) -> None:
        start = 0
        while self._varying and start < X.shape[1]:
            columns = slice(start, start + self._width)
            rows = X[:, columns].T
            try:
                images = self._images(rows)
            except RuntimeError as error:
                if len(rows) == 1:
                    raise
                # Any other failure is a step that vmap cannot take, or comes again without it.
                self._width = len(rows) // 2 if isinstance(error, torch.OutOfMemoryError) else 1
                continue
            parts = Y[:, columns].T.split(self.sizes, dim=1)
            for i, image in images.items():
                parts[i].view(image.shape).add_(image.to(self.device))
            start += len(rows)
            del images  # before the next pass makes its own

    def _images(self, rows: Tensor) -> dict[int, Tensor]:
        if len(rows) == 1:
            return self._image(rows[0])
        with warnings.catch_warnings():  # of steps that vmap takes one column at a time
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(self._image)(rows.contiguous())

    def _image(self, vector: Tensor) -> dict[int, Tensor]:
        """Return the product's part for each parameter, by position, unless that is zero."""
        pieces = vector.split(self.sizes)
        images: Sequence[Tensor | None] = torch.autograd.grad(
            list(self._varying.values()),
            self.parameters,
            [pieces[i].contiguous().view(g.shape).to(g) for i, g in self._varying.items()],
            retain_graph=True,
            allow_unused=True,
        )
        return {i: image.to_dense() for i, image in enumerate(images) if image is not None}
