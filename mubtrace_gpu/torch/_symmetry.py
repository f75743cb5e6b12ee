"""The check that a Hessian is symmetric. Where it is not, autograd's second derivative is wrong."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ._products import HessianProducts

_COLUMNS = 3
_MIXTURE = 0.6, 0.8  # no powers of two, which would round as the columns themselves do
# Twelve kinds of sound network, in four precisions, stayed under 2.3 times their own rounding.
_MOST_ROUNDINGS = 10


def require_symmetric(products: HessianProducts) -> None:
    """Raise ValueError unless uᵀHv = vᵀHu for a few Gaussian pairs, within H's own rounding.

    The test is made on WHW, where W weighs each parameter by the inverse root of its rows' size.
    A small layer then counts as much as a large one.
    """
    generator = torch.Generator().manual_seed(0)
    # Each vector is a row here. A network's are long, so the arithmetic on them is in place.
    X = torch.randn(_COLUMNS + 1, sum(products.sizes), generator=generator, dtype=products.dtype)
    X = X.to(products.device)
    spare = _images(products, X[-1:])[0]
    weights = _weights(spare, products.sizes)
    torch.mul(X[0], _MIXTURE[0], out=X[-1]).add_(X[1], alpha=_MIXTURE[1])
    Y = _images(products, X.mul_(weights))

    def form(i: int, j: int) -> float:
        return float(torch.mul(X[i], Y[j], out=spare).sum())

    gaps = [form(i, j) - form(j, i) for i, j in itertools.combinations(range(_COLUMNS), 2)]
    size = float(Y.mul_(weights).norm()) / (_COLUMNS + 1) ** 0.5
    if not 0 < size < torch.inf:  # the estimators report NaN
        return
    defect = Y[-1].sub_(Y[0], alpha=_MIXTURE[0]).sub_(Y[1], alpha=_MIXTURE[1])
    rounding = float(defect.norm()) / size
    asymmetry = math.hypot(*gaps) / len(gaps) ** 0.5 / size
    # A few rows can show too little rounding by chance, so half of the digits are always allowed.
    least = torch.finfo(products.dtype).eps ** 0.5
    if asymmetry > max(_MOST_ROUNDINGS * max(products.error, rounding), least):
        raise ValueError(
            f"this loss's Hessian is not symmetric: uᵀHv and vᵀHu differ by {asymmetry:.2g} of "
            "their size, so PyTorch's second derivative of some step is wrong. That is so for its "
            "own weight_norm: write that weight as g * v / torch.norm_except_dim(v, 2, dim) "
            "instead. Otherwise look for a backward() or a hook that detaches what it uses"
        )


def _images(products: HessianProducts, X: Tensor) -> Tensor:
    """Return XH over its largest entry, so that its squares neither overflow nor vanish."""
    Y = products.multiply(X.T).T
    return Y.div_(max(Y.max(), -Y.min()) or 1)


def _weights(images: Tensor, sizes: list[int]) -> Tensor:
    """Return W's diagonal, from a product with a Gaussian vector."""
    lengths = torch.stack([part.norm() for part in images.split(sizes)]).nan_to_num(0, 0)
    # Rows that are zero, or mere rounding, must not be magnified without end.
    shares = (lengths / (lengths.max() or 1)).clamp(min=1e-4)
    counts = torch.tensor(sizes, device=images.device)
    return (shares**-0.5).repeat_interleave(counts)
