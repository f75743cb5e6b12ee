"""PyTorch's convolutions as a GPU computes them by default, imitated on the CPU.

Their operands are rounded to TF32, which has 10 bits after the point, and their sums are added in
single precision, in another order each time.
"""

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

_OPERANDS = {torch.ops.aten.convolution.default: 2, torch.ops.aten.convolution_backward.default: 3}


def tf32(x):
    return ((x.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class TensorCores(TorchDispatchMode):
    """Within it, each sum is made in two parts, to which the terms are dealt at random."""

    def __init__(self, seed=0):
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        count = _OPERANDS.get(function)
        if not count or arguments[0].dtype == torch.float64:
            return function(*arguments, **(keywords or {}))
        dtype, rest = arguments[0].dtype, arguments[count:]
        first, *others = (tf32(x.float()) for x in arguments[:count])
        part = first * torch.randint(2, first.shape, generator=self._generator)
        one, other = (function(x, *others, *rest) for x in (part, first - part))
        if count == 2:  # the networks here have no bias
            return (one + other).to(dtype)
        pairs = zip(one, other, strict=True)
        return tuple(None if a is None else (a + b).to(dtype) for a, b in pairs)


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def deep_network(depth, channels=2, activation=nn.Tanh, block=Residual):
    """A network of `depth` convolutions, for images of one channel in three classes.

    Other activations and blocks give the figures that the manual quotes for TF32.
    """

    def layer(inputs):
        convolution = nn.Conv2d(inputs, channels, 3, padding=1, bias=False)
        return convolution, nn.BatchNorm2d(channels), activation()

    blocks = [block(*layer(channels), *layer(channels)) for _ in range(depth // 2 - 1)]
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 3)
    return nn.Sequential(*layer(1), *blocks, *layer(channels), *head)
