"""What eight products show of a Hessian: whether it is symmetric, and how it rounds.

Where it is not symmetric, autograd's second derivative is wrong. The rounding is measured as in
_operators/opaque.py, which every call would otherwise do with seven more products: on a ResNet-18,
those took as long as 14 columns of probes.

Each vector is a row here. A network's are long, so the arithmetic on them is in place.
"""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from .._operators.opaque import COEFFICIENTS, Behaviour, steady_behaviour
from ._products import HessianProducts

_VECTORS = 3  # whose pairs test the symmetry
# Twelve kinds of sound network, in four precisions, stayed under 2.3 times their own rounding.
_MOST_ROUNDINGS = 10


def examined(products: HessianProducts) -> Behaviour | None:
    """Return the Hessian's behaviour, or None if it rounds so coarsely that calls examine it.

    Raise ValueError unless uᵀHv = vᵀHu for a few Gaussian pairs, within H's own rounding. That test
    is made on WHW, where W weighs each parameter by the inverse root of its rows' size. A small
    layer then counts as much as a large one.
    """
    n, generator = sum(products.sizes), torch.Generator().manual_seed(0)
    X = torch.empty(_VECTORS + 2, n, dtype=products.dtype)
    X[: _VECTORS + 1].normal_(generator=generator)
    X = X.to(products.device)
    mixture, power = X[_VECTORS:]
    (spare,), unit = _images(products, mixture[None])
    power.copy_(spare)
    weights, size = _weights(power, products.sizes), unit * float(power.norm())

    def dot(x: Tensor, y: Tensor) -> float:
        return float(torch.mul(x, y, out=spare).sum())  # BLAS would add less accurately

    def defect(Y: Tensor) -> float:
        """Return how far the mixture's image is from the images' mixture, relative to them."""
        torch.add(Y[-1], Y[0], alpha=-COEFFICIENTS[0], out=spare).sub_(Y[1], alpha=COEFFICIENTS[1])
        return float(spare.norm()) / (_length(Y) or 1)

    mean = unit * dot(mixture, power) / n
    torch.mul(X[0], COEFFICIENTS[0], out=mixture).add_(X[1], alpha=COEFFICIENTS[1])
    X[:-1].mul_(weights)
    Y, unit = _images(products, X)
    signs = power.fill_(1).copysign_(Y[-1])  # two steps of the power method bring out a hub
    Y = Y[:-1]
    size, gap = max(size, unit * _length(Y) / float(weights.max())), defect(Y)
    pairs = itertools.combinations(range(_VECTORS), 2)
    skews = [dot(X[i], Y[j]) - dot(X[j], Y[i]) for i, j in pairs]
    length = _length(Y.mul_(weights))
    if not 0 < length < math.inf:  # the estimators report NaN
        return None
    asymmetry = math.hypot(*skews) / len(skews) ** 0.5 / length
    _require_symmetric(products, asymmetry, defect(Y))
    if products.error:
        return None

    # Equal entries round one way. In two passes, they also show products that change.
    first, second = (products.multiply(c * signs[:, None]).div_(c * size) for c in COEFFICIENTS)
    drift = float(second.sub_(first).norm()) / max(float(first.norm()), 1)
    eps = torch.finfo(products.dtype).eps
    return steady_behaviour(n, eps, size / n**0.5, mean, asymmetry / 2**0.5, gap, drift)


def _require_symmetric(products: HessianProducts, asymmetry: float, rounding: float) -> None:
    # A few rows can show too little rounding by chance, so half of the digits are always allowed.
    least = torch.finfo(products.dtype).eps ** 0.5
    if asymmetry > max(_MOST_ROUNDINGS * max(products.error, rounding), least):
        raise ValueError(
            f"this loss's Hessian is not symmetric: uᵀHv and vᵀHu differ by {asymmetry:.2g} of "
            "their size, so PyTorch's second derivative of some step is wrong. That is so for its "
            "own weight_norm: write that weight as g * v / torch.norm_except_dim(v, 2, dim) "
            "instead. Otherwise look for a backward() or a hook that detaches what it uses"
        )


def _images(products: HessianProducts, X: Tensor) -> tuple[Tensor, float]:
    """Return XH over its largest entry, so that no square overflows or vanishes, and that entry."""
    Y = products.multiply(X.T).T
    unit = float(max(Y.max(), -Y.min())) or 1.0
    return Y.div_(unit), unit


def _length(Y: Tensor) -> float:
    """Return the root mean square of the rows' lengths."""
    return float(Y.norm()) / len(Y) ** 0.5


def _weights(images: Tensor, sizes: list[int]) -> Tensor:
    """Return W's diagonal, from a product with a Gaussian vector."""
    lengths = torch.stack([part.norm() for part in images.split(sizes)]).nan_to_num(0, 0)
    # Rows that are zero, or mere rounding, must not be magnified without end.
    shares = (lengths / (lengths.max() or 1)).clamp(min=1e-4)
    counts = torch.tensor(sizes, device=images.device)
    return (shares**-0.5).repeat_interleave(counts)
