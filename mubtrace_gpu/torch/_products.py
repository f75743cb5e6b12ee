"""A Hessian's products with blocks, by differentiating the gradient (Pearlmutter, 1994).

The loss and its gradient are computed once. One backward pass through their graph then serves many
columns, under `torch.vmap`.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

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


class HessianProducts:
    """`error` is a product's least relative error, where that is more than `dtype` explains."""

    def __init__(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        gradients = differentiable_gradients(loss, parameters)
        if all(gradient is None for gradient in gradients):
            raise ValueError("the loss depends on none of these parameters")
        self._parameters = parameters
        self._gradients = {
            i: g for i, g in enumerate(gradients) if g is not None and g.requires_grad
        }
        self.sizes = [parameter.numel() for parameter in parameters]
        self.device = parameters[0].device

        own = {parameter.dtype for parameter in parameters}
        self.dtype = torch.float64 if torch.float64 in own else torch.float32
        nbytes, dtypes, convolves = footprint(self._gradients.values())
        eps = max(torch.finfo(dtype).eps for dtype in own | dtypes)
        if torch.float32 in own | dtypes and _rounds_to_tf32(self.device, convolves):
            eps = max(eps, _TF32_ERROR)
        self.error = max(eps, _SINGLE_ERROR) if eps > torch.finfo(self.dtype).eps else 0.0
        self._narrow_range = torch.float16 in own | dtypes
        budget = _GPU_BYTES if self.device.type == "cuda" else _HOST_BYTES
        self._width = max(budget // max(nbytes, 1), 1)

    def multiply(self, X: Tensor) -> Tensor:
        """Return HX on the first parameter's device, for a real X of shape (n, k) anywhere."""
        X = X.to(self.device, self.dtype)
        if not self._narrow_range:
            return self._in_batches(X)
        # In float16, the entries of a long unit vector would be subnormal.
        largest = X.abs().amax(dim=0)
        return self._in_batches(X / torch.where(largest > 0, largest, 1)) * largest

    def _in_batches(self, X: Tensor) -> Tensor:
        Y, start = torch.zeros_like(X), 0
        while self._gradients and start < X.shape[1]:
            rows = X[:, start : start + self._width].T
            try:
                Y[:, start : start + len(rows)] = self._images(rows.contiguous()).T
            except RuntimeError as error:
                if len(rows) == 1:
                    raise
                # Any other failure is a step that vmap cannot take, or comes again without it.
                self._width = len(rows) // 2 if isinstance(error, torch.OutOfMemoryError) else 1
            else:
                start += len(rows)
        return Y

    def _images(self, rows: Tensor) -> Tensor:
        if len(rows) == 1:
            return self._image(rows[0])[None]
        with warnings.catch_warnings():  # of steps that vmap takes one column at a time
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(self._image)(rows)

    def _image(self, vector: Tensor) -> Tensor:
        pieces = vector.split(self.sizes)
        images: Sequence[Tensor | None] = torch.autograd.grad(
            list(self._gradients.values()),
            self._parameters,
            [pieces[i].reshape(g.shape).to(g) for i, g in self._gradients.items()],
            retain_graph=True,
            allow_unused=True,
        )
        return torch.cat(
            [
                torch.zeros_like(piece) if image is None else image.to_dense().flatten().to(piece)
                for piece, image in zip(pieces, images, strict=True)
            ]
        )
