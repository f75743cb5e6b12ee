"""A Hessian's products with blocks, by differentiating the gradient (Pearlmutter, 1994).

The loss and its gradient are computed once. One backward pass through their graph then serves many
columns, under `torch.vmap`.
"""

from __future__ import annotations

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._operators.frameworks import tensors
from ._gradients import differentiable_gradients, footprint

# These limit all that one pass computes, and so its columns. Much less is alive at any one time.
_HOST_BYTES, _GPU_BYTES = 2**26, 2**32
# What sound code loses in single precision. In half precision sums are single, so it is one eps.
_SINGLE_ERROR = 8 * 2.0**-23
# One rounding to TF32 errs by this much, and leaves no trace in a tensor's type. The forward pass
# rounds alike for every product, so no interval covers that: it is for the activations as computed.
# Imitated on a CPU (tests/frameworks/tensor_cores.py), a product differed from double precision's
# by 0.3% in residual networks with tanh or GELU, 1 to 9% with ReLU, and 17 to 93% in plain ones.
_TF32_ERROR = 2.0**-11

# Sets of parameters, by position. With them a product is that of H's diagonal blocks alone.
Partition = Sequence[Sequence[int]] | None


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
    def multiply(self, X: Tensor, blocks: Partition = None) -> Tensor:
        """Return HX on the first parameter's device, for a real X of shape (n, k) anywhere."""

    def _with_zeros(self, X: Tensor) -> tuple[Tensor, Tensor]:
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

    def multiply(self, X: Tensor, blocks: Partition = None) -> Tensor:
        X, Y = self._with_zeros(X)
        self.add_product(X, Y, blocks)
        return Y

    def add_product(self, X: Tensor, Y: Tensor, blocks: Partition) -> None:
        """Add HX to Y. Both have this device and type."""
        if not self._narrow_range:
            return self._by_blocks(X, Y, blocks)
        # In float16, the entries of a long unit vector would be subnormal.
        largest, scaled = X.abs().amax(dim=0), _zeros_like(Y)
        self._by_blocks(X / torch.where(largest > 0, largest, 1), scaled, blocks)
        Y.addcmul_(scaled, largest)

    def _by_blocks(self, X: Tensor, Y: Tensor, blocks: Partition) -> None:
        """Add each block's product. Autograd visits only the part of the graph that it needs."""
        inputs, outputs = X.split(self.sizes), Y.split(self.sizes)
        for block in [range(len(self.sizes))] if blocks is None else blocks:
            varying = {i: inputs[i].T for i in block if i in self._varying}
            if varying and (blocks is None or any(map(torch.any, varying.values()))):
                self._in_passes(varying, {i: outputs[i].T for i in block})

    def _in_passes(self, inputs: dict[int, Tensor], outputs: dict[int, Tensor]) -> None:
        """Add the images of these parameters' vectors to the outputs. A vector is a row here."""
        start, count = 0, len(next(iter(inputs.values())))
        while start < count:
            rows, width = slice(start, start + self._width), min(self._width, count - start)
            try:
                images = self._images({i: x[rows] for i, x in inputs.items()}, [*outputs], width)
            except RuntimeError as error:
                if width == 1:
                    raise
                # Any other failure is a step that vmap cannot take, or comes again without it.
                self._width = width // 2 if isinstance(error, torch.OutOfMemoryError) else 1
                continue
            for i, image in images.items():
                outputs[i][rows].view(image.shape).add_(image.to(self.device))
            start += width
            del images  # before the next pass makes its own

    def _images(self, rows: dict[int, Tensor], wanted: list[int], width: int) -> dict[int, Tensor]:
        image = functools.partial(self._image, wanted)
        if width == 1:
            return image({i: x[0] for i, x in rows.items()})
        with warnings.catch_warnings():  # of steps that vmap takes one column at a time
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(image)({i: x.contiguous() for i, x in rows.items()})

    def _image(self, wanted: list[int], vector: dict[int, Tensor]) -> dict[int, Tensor]:
        """Return the product's part for each wanted parameter, by position, unless that is zero."""
        gradients = [self._varying[i] for i in vector]
        images: Sequence[Tensor | None] = torch.autograd.grad(
            gradients,
            [self.parameters[i] for i in wanted],
            [
                x.contiguous().view(g.shape).to(g)
                for x, g in zip(vector.values(), gradients, strict=True)
            ],
            retain_graph=True,
            allow_unused=True,
        )
        pairs = zip(wanted, images, strict=True)
        return {i: image.to_dense() for i, image in pairs if image is not None}
