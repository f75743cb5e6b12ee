"""The check that a Hessian is symmetric. Where it is not, autograd's second derivative is wrong."""

from __future__ import annotations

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
    X = torch.randn(sum(products.sizes), _COLUMNS + 1, generator=generator, dtype=products.dtype)
    X = X.to(products.device)
    weights = _weights(_scaled(products.multiply(X[:, -1:])), products.sizes)
    X[:, -1] = _MIXTURE[0] * X[:, 0] + _MIXTURE[1] * X[:, 1]
    Y = weights * _scaled(products.multiply(weights * X))
    size = float(Y.norm()) / (_COLUMNS + 1) ** 0.5
    if not 0 < size < torch.inf:  # the estimators report NaN
        return
    rounding = float((Y[:, -1] - _MIXTURE[0] * Y[:, 0] - _MIXTURE[1] * Y[:, 1]).norm()) / size
    forms = torch.stack(
        [(x[:, None] * Y[:, :-1]).cpu().sum(0, dtype=torch.float64) for x in X.T[:-1]]
    )
    asymmetry = float((forms - forms.T).norm()) / (_COLUMNS * (_COLUMNS - 1)) ** 0.5 / size
    # A few rows can show too little rounding by chance, so half of the digits are always allowed.
    least = torch.finfo(products.dtype).eps ** 0.5
    if asymmetry > max(_MOST_ROUNDINGS * max(products.error, rounding), least):
        raise ValueError(
            f"this loss's Hessian is not symmetric: uᵀHv and vᵀHu differ by {asymmetry:.2g} of "
            "their size, so PyTorch's second derivative of some step is wrong. That is so for its "
            "own weight_norm: write that weight as g * v / torch.norm_except_dim(v, 2, dim) "
            "instead. Otherwise look for a backward() or a hook that detaches what it uses"
        )


def _scaled(Y: Tensor) -> Tensor:
    """Return Y over its largest entry, so that its squares neither overflow nor vanish."""
    return Y / (Y.abs().max() or 1)


def _weights(images: Tensor, sizes: list[int]) -> Tensor:
    """Return W's diagonal as a column, from a product with a Gaussian column."""
    lengths = torch.stack([part.norm() for part in images.split(sizes)]).nan_to_num(0, 0)
    # Rows that are zero, or mere rounding, must not be magnified without end.
    shares = (lengths / (lengths.max() or 1)).clamp(min=1e-4)
    counts = torch.tensor(sizes, device=images.device)
    return (shares**-0.5).repeat_interleave(counts)[:, None]
