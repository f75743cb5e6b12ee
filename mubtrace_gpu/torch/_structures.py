"""Positive definite matrices whose structure gives their determinant and their solves.

Each is made from some real tensors in double precision, its inputs, and knows the gradient of its
log-determinant in those in closed form. Autograd sees no factorisation, so a repeated eigenvalue,
at which the eigenvectors have no derivative, is no special case.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._backends import interrupts
from .._backends.rounding import EPS, SUM_ERROR, sum_error
from .._linalg.errors import not_definite, numerically_singular
from .._linalg.factor.eigenvalues import eigenvector_cost

Map = Callable[[Tensor], Tensor]


class Structure(ABC):
    """A matrix K. Its constructor raises if K is not positive definite within rounding."""

    rows: int
    inputs: tuple[Tensor, ...]  # with their graphs; the methods must run under no_grad

    @abstractmethod
    def logdet(self) -> float: ...

    @abstractmethod
    def solve(self, B: Tensor) -> Tensor:
        """Return K⁻¹B for a block."""

    @abstractmethod
    def gradients(self, weight: float) -> list[Tensor]:
        """Return the gradient of weight·log det K in each input."""

    @abstractmethod
    def error(self, *, solving: bool) -> float:
        """Return a bound on the relative rounding of the gradient, and if `solving` of a solve."""


class Diagonal(Structure):
    def __init__(self, d: Tensor) -> None:
        self.rows, self.inputs, self._d = len(d), (d,), d.detach()
        if not (least := float(self._d.min())) > 0:
            raise not_definite(f"a diagonal entry is {least:.6g}")

    def logdet(self) -> float:
        return float(self._d.log().sum())

    def solve(self, B: Tensor) -> Tensor:
        return B / self._d[:, None]

    def gradients(self, weight: float) -> list[Tensor]:
        return [weight / self._d]

    def error(self, *, solving: bool) -> float:
        return EPS


def _inverse_norm(L: Tensor) -> float:
    """Estimate the largest ‖M⁻¹‖ of a stack of matrices LLᵀ, where M has a unit diagonal."""
    roots, generator = L.norm(dim=-1, keepdim=True), torch.Generator().manual_seed(0)
    X = torch.randn(L.shape[-1], 2, generator=generator, dtype=L.dtype).to(L.device)
    for _ in range(3):  # steps of the power method
        X = roots * torch.cholesky_solve(roots * X / X.norm(dim=(-2, -1), keepdim=True), L)
    return float(X.norm(dim=(-2, -1)).max().nan_to_num(math.inf))


class BlockDiagonal(Structure):
    """A block diagonal matrix, from a stack of symmetric blocks, by their Cholesky factors.

    If `interleaved`, consecutive rows belong to consecutive blocks.
    """

    def __init__(self, blocks: Tensor, *, interleaved: bool = False) -> None:
        self.rows, self.inputs = len(blocks) * blocks.shape[-1], (blocks,)
        self._interleaved = interleaved
        self._L, failed = torch.linalg.cholesky_ex(blocks.detach())
        self._error = (SUM_ERROR + sum_error(blocks.shape[-1])) * _inverse_norm(self._L)
        if failed.any() or not self._error < 1:
            raise numerically_singular(coarse=False)

    def logdet(self) -> float:
        return 2 * float(self._L.diagonal(dim1=1, dim2=2).log().sum())

    def solve(self, B: Tensor) -> Tensor:
        count, size, _ = self._L.shape
        if not self._interleaved:
            return torch.cholesky_solve(B.reshape(count, size, -1), self._L).reshape(B.shape)
        stack = B.reshape(size, count, -1).transpose(0, 1)
        return torch.cholesky_solve(stack, self._L).transpose(0, 1).reshape(B.shape)

    def gradients(self, weight: float) -> list[Tensor]:
        return [torch.cholesky_inverse(self._L).mul_(weight)]

    def error(self, *, solving: bool) -> float:
        return self._error


class Factored(Structure):
    """K = TTᵀ for a triangular T."""

    def __init__(self, T: Tensor, *, upper: bool) -> None:
        self.rows, self.inputs, self._T, self._upper = len(T), (T,), T.detach(), upper
        if not self._T.diagonal().all():
            raise not_definite("its triangular factor has a zero on the diagonal")

    def logdet(self) -> float:
        return 2 * float(self._T.diagonal().abs().log().sum())

    def _adjoint_solve(self, B: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._T.T, B, upper=not self._upper)

    def solve(self, B: Tensor) -> Tensor:
        return self._adjoint_solve(torch.linalg.solve_triangular(self._T, B, upper=self._upper))

    def gradients(self, weight: float) -> list[Tensor]:
        return [self._adjoint_solve(torch.diag(self._T.new_full((self.rows,), 2 * weight)))]

    def error(self, *, solving: bool) -> float:
        if not solving:  # within the triangle, the gradient is the diagonal's reciprocals
            return EPS
        L = self._T.flip(0, 1) if self._upper else self._T
        return (SUM_ERROR + sum_error(self.rows)) * _inverse_norm(L) ** 0.5


class LowRankPlusDiagonal(Structure):
    """K = UUᵀ + D for a positive diagonal D, by Woodbury's identity.

    With the QR factorisation [D^−½·U; I] = [Q; R⁻¹]·R, that is K⁻¹ = D^−½·(I − QQᵀ)·D^−½, and
    det K = det D·(det R)². Forming I + UᵀD⁻¹U instead would square R's condition number.
    """

    def __init__(self, U: Tensor, d: Tensor) -> None:
        self.rows, self.inputs = len(d), (U, d)
        self._roots = d.detach().sqrt()[:, None]
        identity = torch.eye(U.shape[1], dtype=U.dtype, device=U.device)
        both, self._R = torch.linalg.qr(torch.cat([U.detach() / self._roots, identity]))
        self._Q, self._inverse = both[: len(d)], both[len(d) :]
        self._complements = 1 - self._Q.square().sum(1)  # of the rows' leverages
        self.least_complement = float(self._complements.min())

    def logdet(self) -> float:
        return 2 * float(self._roots.log().sum() + self._R.diagonal().abs().log().sum())

    def solve(self, B: Tensor) -> Tensor:
        B = B / self._roots
        return (B - self._Q @ (self._Q.T @ B)) / self._roots

    def gradients(self, weight: float) -> list[Tensor]:
        return [
            self._Q @ (2 * weight * self._inverse.T) / self._roots,
            weight * self._complements / self._roots[:, 0] ** 2,
        ]

    def error(self, *, solving: bool) -> float:
        # I − QQᵀ cancels: it may leave 1 / ‖R‖² of a vector, and 1 − its leverage of a unit vector.
        # R itself errs by a share of its norm, while its singular values may be as small as 1.
        inverse = 1 / float(self._R.norm())
        left = inverse**2 if solving else min(self.least_complement, inverse)
        return SUM_ERROR / max(left, SUM_ERROR)


def _kronecker(maps: Sequence[Map], sizes: Sequence[int], B: Tensor) -> Tensor:
    """Return the product of a block with the Kronecker product of these square linear maps."""
    columns = B.shape[1]
    for apply, size in zip(maps, sizes, strict=True):
        B = apply(B.reshape(size, -1)).reshape(size, -1, columns).transpose(0, 1)
    return B.reshape(-1, columns)


class Kronecker(Structure):
    """K = A₁ ⊗ A₂ ⊗ …, for positive definite factors that have a structure of their own."""

    def __init__(self, factors: Sequence[Structure]) -> None:
        self._factors, self.rows = factors, math.prod(factor.rows for factor in factors)
        self.inputs = tuple(x for factor in factors for x in factor.inputs)

    def logdet(self) -> float:
        return sum(self.rows / factor.rows * factor.logdet() for factor in self._factors)

    def solve(self, B: Tensor) -> Tensor:
        return _kronecker([f.solve for f in self._factors], [f.rows for f in self._factors], B)

    def gradients(self, weight: float) -> list[Tensor]:
        return [x for f in self._factors for x in f.gradients(weight * self.rows / f.rows)]

    def error(self, *, solving: bool) -> float:
        return sum(factor.error(solving=solving) for factor in self._factors)


def _eigenpairs(A: Tensor) -> Sequence[Tensor]:
    """Return a symmetric matrix's eigenvalues and eigenvectors. On the host, Ctrl-C is heard."""
    cost = eigenvector_cost(1, 1, len(A))
    if A.device.type != "cpu" or cost <= interrupts.LONG:
        return tuple(torch.linalg.eigh(A))
    return [*map(torch.from_numpy, interrupts.interruptibly(cost, np.linalg.eigh, A.numpy()))]


class ShiftedKronecker(Structure):
    """K = A₁ ⊗ A₂ ⊗ … + diag(d), for symmetric factors and equal entries of d.

    The factors' eigenvectors diagonalise it, and they need not be definite themselves.
    """

    def __init__(self, factors: Sequence[Tensor], d: Tensor) -> None:
        self.rows, self.inputs = len(d), (*factors, d)
        pairs = (_eigenpairs(factor.detach()) for factor in factors)
        self._values, self._vectors = zip(*pairs, strict=True)
        products = functools.reduce(torch.kron, self._values)
        self._spectrum, self._sizes = products + d.detach(), [len(x) for x in factors]
        typical = sum(16 + size**0.5 for size in self._sizes) * EPS  # a backward stable solver's
        rounding, least = typical * float(products.abs().max()), float(self._spectrum.min())
        if not least > rounding:
            raise numerically_singular(coarse=False)
        self._error = rounding / least

    def logdet(self) -> float:
        return float(self._spectrum.log().sum())

    def _times(self, matrices: Sequence[Tensor], B: Tensor) -> Tensor:
        return _kronecker([Q.matmul for Q in matrices], self._sizes, B)

    def solve(self, B: Tensor) -> Tensor:
        B = self._times([Q.T for Q in self._vectors], B) / self._spectrum[:, None]
        return self._times(self._vectors, B)

    def gradients(self, weight: float) -> list[Tensor]:
        inverse, parts = weight / self._spectrum, []
        for i, Q in enumerate(self._vectors):
            others = [torch.ones_like(x) if j == i else x for j, x in enumerate(self._values)]
            terms = (functools.reduce(torch.kron, others) * inverse).reshape(self._sizes)
            parts.append(Q * terms.movedim(i, 0).reshape(len(Q), -1).sum(1) @ Q.T)
        return [*parts, self._times([Q**2 for Q in self._vectors], inverse[:, None])[:, 0]]

    def error(self, *, solving: bool) -> float:
        return self._error


class Scaled(Structure):
    """K = D^½·M·D^½, for a positive diagonal D."""

    def __init__(self, M: Structure, d: Tensor) -> None:
        self.rows, self.inputs = M.rows, (*M.inputs, d)
        self._M, self._D, self._roots = M, Diagonal(d), d.detach().sqrt()[:, None]

    def logdet(self) -> float:
        return self._M.logdet() + self._D.logdet()

    def solve(self, B: Tensor) -> Tensor:
        return self._M.solve(B / self._roots) / self._roots

    def gradients(self, weight: float) -> list[Tensor]:
        return [*self._M.gradients(weight), *self._D.gradients(weight)]

    def error(self, *, solving: bool) -> float:
        return self._M.error(solving=solving)
