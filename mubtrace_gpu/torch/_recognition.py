"""Finding the structure of a `linear_operator` object that gives its determinant.

The object is read as a weighted sum: some diagonals, and beside them roots UUᵀ, or one Kronecker
product, or one block diagonal matrix. What is in doubt, such as a NaN or an unsymmetric factor, is
left to the estimator, which has the checks and the messages.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import host_backend
from .._linalg.errors import not_definite
from ._lazy import Lazy
from ._structures import (
    BlockDiagonal,
    Diagonal,
    Factored,
    Kronecker,
    LowRankPlusDiagonal,
    Scaled,
    ShiftedKronecker,
    Structure,
)
from ._terms import is_diagonal, summands

# A factor or a block is decomposed if it has at most 4,096 rows, or 256 for each time that it fits
# into K's rows. Then that takes seconds, or no more flops than a few hundred products.
_FEW_ROWS, _ROWS_A_COPY = 4096, 256
_COPIES = 6  # of a dense piece, that its decomposition and its gradient hold
# Woodbury's identity divides by the diagonal. If a few of its entries are all but zero, as for
# observations without noise, it loses more than half of the digits however well K is conditioned.
_LEAST_COMPLEMENT = 1e-7


class _Sum(NamedTuple):
    """The terms of an object, each after its weight. `kind` is that of those in `others`."""

    diagonals: list[tuple[Any, Any]]
    others: list[tuple[Any, Any]]
    kind: str


class _NoStructureError(Exception):
    """The object has no structure that can be used."""


def structure_of(layout: Lazy, *, exact: bool) -> tuple[Any, Structure] | None:
    """Return the object in double precision with its structure, or None if it has none to use.

    `exact` allows dense pieces of any size that fits in memory.
    """
    try:
        _as_sum(layout.evaluated, 1.0)  # before anything is copied
        K = layout.built(layout.inputs, torch.float64)
        asymmetry = torch.finfo(layout.dtype).eps ** 0.5
        return K, _Recogniser(layout.rows, exact, asymmetry).structure(K, 1.0)
    except (_NoStructureError, RuntimeError):  # a kernel's code may refuse double precision
        return None


def _as_sum(K: Any, weight: Any) -> _Sum:
    from linear_operator import operators as kinds

    names = {
        kinds.RootLinearOperator: "roots",
        kinds.LowRankRootLinearOperator: "roots",
        kinds.CholLinearOperator: "roots",
        kinds.KroneckerProductLinearOperator: "kronecker",
        kinds.BlockDiagLinearOperator: "blocks",
        kinds.BlockInterleavedLinearOperator: "interleaved",
    }
    terms = summands(K, weight)
    others = [term for term in terms if not is_diagonal(term[1])]
    found = [names.get(type(term), "") for _, term in others] or ["none"]
    if not all(found) or (len(found) > 1 and set(found) != {"roots"}):
        raise _NoStructureError
    return _Sum([term for term in terms if is_diagonal(term[1])], others, found[0])


def _require(condition: Any) -> None:
    if not condition:
        raise _NoStructureError


def _finite(tensor: Tensor) -> Tensor:
    _require(tensor.isfinite().all())
    return tensor.double()


@dataclass
class _Recogniser:
    """The search for one object's structure. Its methods raise _NoStructureError if they fail."""

    rows: int  # of the whole object
    exact: bool
    asymmetry: float  # the most by which an entry may differ from its mirror, relative to its rows

    def structure(self, K: Any, weight: Any) -> Structure:
        """Return the structure of weight·K."""
        diagonals, others, kind = _as_sum(K, weight)
        d = None
        if diagonals:
            d = _finite(torch.stack([c * D.diagonal().double() for c, D in diagonals]).sum(0))
        if kind == "none":
            assert d is not None
            return Diagonal(d)
        if kind == "roots":
            return self._of_roots(others, d)
        ((weight, term),) = others
        if kind != "kronecker":
            blocks, interleaved = self._symmetric(term.base_linear_op, weight), kind != "blocks"
            if d is not None:
                stack = d.reshape(-1, len(blocks)).T if interleaved else d.reshape(len(blocks), -1)
                blocks = blocks + torch.diag_embed(stack)
            return BlockDiagonal(blocks, interleaved=interleaved)
        _require(all(factor.is_square for factor in term.linear_ops))
        if d is None:
            return self._of_product(term.linear_ops, weight)
        return self._of_shifted_product(term.linear_ops, weight, diagonals, d)

    def _dense(self, K: Any) -> Tensor:
        """Return the object as a tensor, if that fits and can be decomposed in good time."""
        size = min(K.shape[-2:])
        _require(self.exact or size <= _FEW_ROWS or size**2 <= _ROWS_A_COPY * self.rows)
        if K.device.type == "cpu":  # elsewhere PyTorch raises if the memory runs out
            _require(8 * _COPIES * math.prod(K.shape) <= host_backend().free_bytes())
        return _finite(K.to_dense())

    def _symmetric(self, K: Any, weight: Any) -> Tensor:
        """Return weight·K as a tensor, or as a stack of them, without the rounding's asymmetry."""
        A = _finite(weight * self._dense(K))
        with torch.no_grad():
            roots = A.diagonal(dim1=-2, dim2=-1).abs().sqrt()
            sizes = torch.maximum(A.abs(), roots[..., :, None] * roots[..., None, :])
            _require(((A - A.mT).abs_() <= sizes.mul_(self.asymmetry)).all())
        return (A + A.mT) / 2

    def _of_roots(self, roots: list[tuple[Any, Any]], d: Tensor | None) -> Structure:
        from linear_operator.operators import TriangularLinearOperator

        n, rank = roots[0][1].shape[0], sum(term.root.shape[1] for _, term in roots)
        _require(all(weight > 0 for weight, _ in roots))
        if rank < n:
            if d is None:
                raise not_definite(f"its rank is at most {rank:,}, of {n:,}")
            _require((d > 0).all())
            U = torch.cat([c**0.5 * self._dense(term.root) for c, term in roots], 1)
            structure = LowRankPlusDiagonal(_finite(U), d)
            _require(structure.least_complement >= _LEAST_COMPLEMENT)
            return structure
        weight, root = roots[0][0], roots[0][1].root
        _require(d is None and rank == n and len(roots) == 1)
        if is_diagonal(root):
            return Diagonal(_finite(weight * root.diagonal() ** 2))
        _require(type(root) is TriangularLinearOperator)
        # A tensor that the object holds needs no decomposition, whatever its size.
        held = getattr(root._tensor, "tensor", None)
        T = _finite(weight**0.5 * (self._dense(root) if held is None else held))
        upper = bool(T.detach().triu(1).any())
        _require(not (upper and T.detach().tril(-1).any()))
        return Factored(T, upper=upper)

    def _of_product(self, factors: list[Any], weight: Any) -> Structure:
        """Return a Kronecker product's structure. An even number of its factors may be negative."""
        signs = [math.copysign(1, _first_entry(factor)) for factor in factors[1:]]
        weights, structures = [weight * math.prod(signs), *signs], []
        for factor, own in zip(factors, weights, strict=True):
            try:
                structures.append(self.structure(factor, own))
            except _NoStructureError:
                structures.append(BlockDiagonal(self._symmetric(factor, own)[None]))
        return Kronecker(structures)

    def _of_shifted_product(
        self, factors: list[Any], weight: Any, diagonals: list[tuple[Any, Any]], d: Tensor
    ) -> Structure:
        """Return the structure of a Kronecker product plus a diagonal.

        That must be constant, or a product of the same sizes, as a multitask model's noise is.
        """
        (size, D), *more = diagonals
        scales = [_finite(part.diagonal()) for part in getattr(D, "linear_ops", ())]
        alike = not more and [len(x) for x in scales] == [A.shape[0] for A in factors]
        constant = bool((d == d[0]).all())
        _require(constant or (alike and size > 0 and all((x > 0).all() for x in scales)))
        dense = [self._symmetric(A, 1.0 if i else weight) for i, A in enumerate(factors)]
        if constant:
            return ShiftedKronecker(dense, d)
        scales[0] = size * scales[0]
        dense = [A * x.rsqrt() * x.rsqrt()[:, None] for A, x in zip(dense, scales, strict=True)]
        return Scaled(ShiftedKronecker(dense, torch.ones_like(d)), d)


def _first_entry(K: Any) -> float:
    with torch.no_grad():
        unit = torch.eye(K.shape[0], 1, dtype=torch.float64, device=K.device)
        return float(K.matmul(unit)[0, 0])
