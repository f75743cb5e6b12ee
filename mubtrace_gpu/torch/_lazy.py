"""The operators of GPyTorch's `linear_operator` package, which are known by their products.

Such an operator is a tree over some tensors, its representation. The gradient in those is that of
tr(SK), where S is the estimate of K⁻¹ and is held constant. S is a few outer products and a sparse
matrix, so that takes one product with K, and some of K's entries.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from .._backends.interface import Array, Csr, HostBackend
from .._estimators.gradient import Access
from .._linalg.preconditioners import Triangular
from .._operators.base import Operator
from .._operators.checks import square_size
from .._operators.frameworks import tensors
from ._crossing import as_array, cupy_operator
from ._layouts import Layout, Outer, Parts, Triplets, added
from ._terms import Terms, has_own_diagonal

_LEAST_COLUMNS, _ENTRIES_AT_ONCE = 64, 2**20  # a product may take many times its block's memory


class Lazy(Layout):
    """An object of `linear_operator`. Its gradient has a part for each tensor inside it."""

    def __init__(self, K: Any) -> None:
        square_size(tuple(K.shape))
        from linear_operator.operators import CholLinearOperator

        if type(K) is CholLinearOperator and K.upper:  # it stands for UᵀU, but multiplies by UUᵀ
            K = CholLinearOperator(K.root.mT)
        self.evaluated = K = K.evaluate_kernel()
        super().__init__(K)
        if K.dtype.is_complex:
            raise TypeError("a linear_operator object must be real; pass a complex K as a tensor")
        self._tree, self.inputs = K.representation_tree(), tuple(K.representation())
        self._detached = [tensor.detach() for tensor in self.inputs]
        self._operators: dict[torch.dtype, Any] = {}
        self._host: HostBackend | None = None  # the run's, once that is known
        self.matrix = _Products(self, K.shape[0])

    def built(self, leaves: Sequence[Tensor], dtype: torch.dtype) -> Any:
        """Return the same kind of object over these tensors, in this precision."""
        return self._tree(*(x.to(dtype) if x.is_floating_point() else x for x in leaves))

    def _operator(self, dtype: torch.dtype) -> Any:
        if dtype not in self._operators:
            self._operators[dtype] = self.built(self._detached, dtype)
        return self._operators[dtype]

    def multiply(self, X: Tensor) -> Tensor:
        """Return KX in X's precision. If K cannot take that, the estimator keeps to K's own."""
        K = self._operator(X.dtype)
        if self._host and (terms := Terms.of(K)):
            return terms.multiply(X, self._host)
        return K.matmul(X.to(self.device))

    def access(self, operator: Operator) -> Access:
        K = self._operator(self.working)
        if Terms.of(K) is None:
            return Access(has_own_diagonal(K))
        if isinstance(operator.backend, HostBackend) and self.device.type == "cpu":
            self._host = operator.backend

        def approximate_inverse(width: int, double: bool) -> tuple[Triangular, Array]:
            # The entries must be those of the products, which a kernel's precision may change.
            terms = Terms.of(self._operator(torch.float64) if double else K)
            assert terms is not None
            *factor, diagonal = (
                as_array(x, operator.backend)
                for x in (*terms.approximate_inverse(width), terms.diagonal)
            )
            return Triangular(Csr(self.rows, *factor)), diagonal

        return Access(True, approximate_inverse)

    def gradient(self, outers: Sequence[Outer], entries: Iterable[Triplets] = ()) -> Parts:
        size, (P, Q) = max(_LEAST_COLUMNS, _ENTRIES_AT_ONCE // self.rows), self._factors(outers)
        joined = [torch.cat(part) for part in zip(*entries, strict=True)]
        sparse, total = Triplets(*joined) if joined else None, None
        for left, right in zip(P.split(2 * size, 1), Q.split(2 * size, 1), strict=True):
            pairs = functools.partial(_cotangents, left.contiguous(), right.contiguous(), sparse)
            total, sparse = added(self._pulled_back(pairs), total), None
        assert total is not None
        return total

    def from_inverse(self, S: Tensor) -> Parts:
        if Terms.of(self.evaluated):
            return self._pulled_back(lambda K: [(K.to_dense(), S)])
        return self.gradient([Outer(1.0, S, torch.eye(len(S), dtype=S.dtype, device=S.device))])

    def _pulled_back(self, pairs_of: Callable[[Any], Iterable[tuple[Tensor, Tensor]]]) -> Parts:
        """Return the gradient in the inputs, from that in some tensors that are made from K."""
        leaves = [x.detach().requires_grad_(x.requires_grad) for x in self.inputs]
        with torch.enable_grad():
            outputs, cotangents = zip(*pairs_of(self.built(leaves, self.working)), strict=True)
            wanted = [leaf for leaf in leaves if leaf.requires_grad]
            found = iter(torch.autograd.grad(outputs, wanted, cotangents, allow_unused=True))
        parts = [next(found) if leaf.requires_grad else None for leaf in leaves]
        # Parts are written to, and autograd may give one tensor twice, or a broadcast view.
        unclaimed = {cotangent.data_ptr() for cotangent in cotangents}
        for i, part in enumerate(parts):
            if part is not None and part.is_contiguous() and part.data_ptr() in unclaimed:
                unclaimed.remove(part.data_ptr())
            elif part is not None:
                parts[i] = part.clone()
        return parts


def _cotangents(
    P: Tensor, Q: Tensor, entries: Triplets | None, K: Any
) -> Iterable[tuple[Tensor, Tensor]]:
    """Return tensors that are made from K, each with its gradient of tr(SK) for S = PQᵀ + entries.

    Unless K is a sum of terms, the entries are a diagonal.
    """
    if terms := Terms.of(K):
        return terms.cotangents(P, Q, entries)
    trace = (P * K.matmul(Q)).sum()
    if entries:
        trace = trace + (K.diagonal() * entries.values).sum()
    return [(trace, torch.ones_like(trace))]


class _Products(LinearOperator):  # type: ignore[misc]
    """SciPy's operator for the estimator, and CuPy's for a run on the matrix's GPU."""

    def __init__(self, lazy: Lazy, n: int) -> None:
        super().__init__(np.float64 if lazy.working == torch.float64 else np.float32, (n, n))
        self._multiply, self._device = lazy.multiply, lazy.device

    def _matmat(self, X: NDArray[Any]) -> NDArray[Any]:
        return self._multiply(torch.from_numpy(X)).cpu().numpy()

    def _for_cupy(self) -> Any:
        on_gpu = tensors.is_cuda(self._device)
        return cupy_operator(self, self._multiply, self._device) if on_gpu else self
