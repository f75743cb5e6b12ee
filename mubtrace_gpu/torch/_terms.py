"""The entries of a `linear_operator` object that is a sum of dense and diagonal tensors.

A Gaussian process's covariance usually is. Its entries can be read where they lie, without adding
the terms up, and that allows the same approximate inverse as for a stored matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backends.interface import HostBackend
from .._linalg.errors import not_definite, numerically_singular
from .._linalg.preconditioners import break_ties
from ._layouts import Triplets, outer_product

_ENTRIES_AT_ONCE = 2**21


def has_own_diagonal(K: Any) -> bool:
    """Return whether K gives its diagonal without one product for each entry."""
    from linear_operator import LinearOperator

    inner = [part for part in K._args if isinstance(part, LinearOperator)]
    return type(K)._diagonal is not LinearOperator._diagonal and all(map(has_own_diagonal, inner))


def summands(K: Any, factor: Any = 1.0) -> list[tuple[Any, Any]]:
    """Return the objects whose weighted sum is factor·K, each after its weight.

    Here and below a subclass counts as unknown, since it may stand for another matrix.
    """
    from linear_operator import operators as kinds

    if type(K) is kinds.ConstantMulLinearOperator:
        return summands(K.base_linear_op, factor * K.expanded_constant.reshape(()))
    if type(K) in (
        kinds.SumLinearOperator,
        kinds.PsdSumLinearOperator,
        kinds.AddedDiagLinearOperator,
        kinds.KroneckerProductAddedDiagLinearOperator,
        kinds.LowRankRootAddedDiagLinearOperator,
    ):
        return [term for part in K.linear_ops for term in summands(part, factor)]
    return [(factor, K)]


def is_diagonal(K: Any) -> bool:
    from linear_operator import operators as kinds

    return type(K) in (
        kinds.DiagLinearOperator,
        kinds.ConstantDiagLinearOperator,
        kinds.IdentityLinearOperator,
        kinds.KroneckerProductDiagLinearOperator,
    )


def _flattened(K: Any, factor: Any) -> list[tuple[Any, Tensor]] | None:
    """Return each term's factor with its matrix or diagonal, or None if a term has neither."""
    from linear_operator import operators as kinds

    terms: list[tuple[Any, Tensor]] = []
    for weight, term in summands(K, factor):
        if type(term) is getattr(kinds, "KernelLinearOperator", None):
            found = _flattened(term.covar_mat, weight)  # its products use this same tensor
        elif is_diagonal(term):
            found = [(weight, term.diagonal())]
        else:
            tensor = term.tensor if type(term) is kinds.DenseLinearOperator else term
            dense = isinstance(tensor, Tensor) and tensor.layout == torch.strided
            found = [(weight, tensor)] if dense else None
        if found is None:
            return None
        terms += found
    return terms


@dataclass
class Terms:
    """A weighted sum of dense matrices and diagonals, each held as its factor and its tensor."""

    terms: list[tuple[Any, Tensor]]

    @classmethod
    def of(cls, K: Any) -> Terms | None:
        """Return K's terms, or None unless it is such a sum with a dense term."""
        terms = _flattened(K, 1.0)
        return cls(terms) if terms and any(term.ndim == 2 for _, term in terms) else None

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return these entries in double precision."""
        picked = [
            (term[rows, columns] if term.ndim == 2 else term[rows] * (rows == columns)).double()
            * factor
            for factor, term in self.terms
        ]
        return functools.reduce(torch.add, picked)

    def multiply(self, X: Tensor, backend: HostBackend) -> Tensor:
        """Return KX on the host, where the backend is quicker than BLAS for a thin block."""
        total, block = torch.zeros_like(X), X.contiguous().numpy()
        for factor, term in self.terms:
            if term.ndim == 1:
                total += factor * term[:, None] * X
            elif term.is_contiguous() and term.dtype == X.dtype:
                product = backend.dense_product(term.numpy(force=True))
                total += factor * torch.from_numpy(product.multiply(block))
            else:
                total += factor * (term @ X)
        return total

    def cotangents(
        self, P: Tensor, Q: Tensor, entries: Triplets | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each part that has a graph, with its gradient of tr(SK) for S = PQᵀ + entries.

        Autograd would write a dense term's gradient three times over.
        """
        nowhere = P.new_zeros(0, dtype=torch.int64)
        rows, columns, values = entries or (nowhere, nowhere, P.new_zeros(0))
        for factor, term in self.terms:
            if term.ndim == 1:
                if (diagonal := factor * term).requires_grad:
                    own = (values * (rows == columns)).to(P.dtype)
                    yield diagonal, (P * Q).sum(1).index_add_(0, rows, own)
                continue
            weight, fixed = factor, term.detach()
            if isinstance(factor, Tensor) and factor.requires_grad:
                weight = factor.detach()
                trace = (P * (fixed @ Q)).sum() + (fixed[rows, columns] * values).sum()
                yield factor, trace.to(factor.dtype)
            if term.requires_grad:
                S = outer_product(weight * P, Q)
                S[rows, columns] += (weight * values).to(S.dtype)
                yield term, S

    @functools.cached_property
    def diagonal(self) -> Tensor:
        term = self.terms[0][1]
        diagonal = self.at(*(torch.arange(len(term), device=term.device),) * 2)
        if not (worst := float(diagonal.min())) > 0:
            raise not_definite(f"diagonal entry {int(diagonal.argmin())} is {worst:.6g}")
        return diagonal

    def _strongest_earlier(self, width: int) -> Tensor:
        """Return for each row the earlier ones that it is most coupled to, and then itself.

        The first rows have too few, and begin with numbers below zero.
        """
        n = len(self.diagonal)
        numbers, size = torch.arange(n, device=self.diagonal.device), max(_ENTRIES_AT_ONCE // n, 1)
        factors = break_ties(self.diagonal**-0.5, numbers.double())
        chosen = numbers[:, None] + numbers[: width + 1] - width
        for first in range(width + 1, n, size):
            last = min(first + size, n)
            panels = [c * term[first:last, :last] for c, term in self.terms if term.ndim == 2]
            sizes = functools.reduce(torch.add, panels).abs_().mul_(factors[:last])
            sizes[:, first:].masked_fill_(numbers[first:last] >= numbers[first:last, None], -1)
            chosen[first:last, :-1] = sizes.topk(width, sorted=False).indices.sort().values
        return chosen

    def approximate_inverse(self, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the pointers, columns and values of FSAI's G: see `Entries`."""
        width = min(width, len(self.diagonal) - 1)
        chosen, rows = self._strongest_earlier(width), []
        identity = torch.eye(width + 1, dtype=torch.float64, device=chosen.device)
        for some in chosen.split(max(_ENTRIES_AT_ONCE // (width + 1) ** 2, 1)):
            i, j = some[:, :, None], some[:, None, :]
            local = self.at(i.clamp(min=0), j.clamp(min=0))
            L, failed = torch.linalg.cholesky_ex(torch.where((i < 0) | (j < 0), identity, local))
            if failed.any():
                raise numerically_singular(coarse=False)
            rows.append(torch.linalg.solve_triangular(L, identity[-1:], upper=False, left=False))
        kept = chosen >= 0
        pointers = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0))
        return pointers, chosen[kept], torch.cat(rows)[:, 0][kept]
