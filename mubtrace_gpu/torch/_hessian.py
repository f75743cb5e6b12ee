"""A loss's Hessian as an operator: SciPy's for the caller, and CuPy's for a run on its GPU."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from .._operators.frameworks import tensors
from .._operators.opaque import Behaviour
from ._batches import BatchProducts
from ._crossing import cupy_operator
from ._examination import examined
from ._products import GraphProducts, HessianProducts, Partition, checked_loss


def hessian(
    loss: Tensor | Callable[..., Tensor],
    parameters: Tensor | Iterable[Tensor],
    *,
    batches: Iterable[Any] | None = None,
) -> Hessian:
    """Return the Hessian of a loss, as a SciPy LinearOperator.

    Pass it to `trace`, `diagonal`, `trace_function` or `spectral_density`, without a `client`.
    Always give them an `rtol`, and on a large network start from 0.5: the work grows as 1/rtol², so
    the default of 0.01 can take days.

    Its rows are the entries of the parameters, each flattened, in the order given. Its `groups` has
    for each row the position of its parameter, and so `trace(H, groups=H.groups)` gives a trace for
    each parameter. A frozen parameter is a constant and has no rows; one that the loss does not use
    has rows of zeros.

    Args:
        loss: A real tensor of one element that still has its graph, or a function without arguments
            that returns one. That is called once, so every product sees the same batch and dropout.
            With `batches` it is a function, and `loss(batch)` returns that batch's loss.
        parameters: Real, dense tensors, each given once, such as `model.parameters()`. Neither they
            nor their `.grad` are modified. Call `hessian` again after an optimiser's step, or after
            a `backward()` that frees the loss's graph.
        batches: A list or a DataLoader, but no iterator. The Hessian is that of the mean of the
            batches' losses, in which a short batch counts as much as a full one. Each block of
            products goes through all batches, with one graph in memory at a time. It starts from
            the random state of this call, so that shuffling and dropout repeat. The caller's random
            state and the modules' buffers, such as batch normalisation's running statistics, are
            left as they were.

    Raises:
        ValueError: PyTorch cannot differentiate the loss twice, as through a reentrant checkpoint,
            or through `torch.compile` without `batches`. Or its second derivatives are not
            symmetric, and so are wrong, as they are through its own `weight_norm`. Or a batch's
            loss or gradient is not what it first was, which any later product may raise too.

    >>> import mubtrace_gpu as mt
    >>> w, b = torch.ones(3, requires_grad=True), torch.ones(2, requires_grad=True)
    >>> H = hessian((w**2).sum() * b.sum() + (b**3).sum(), [w, b])
    >>> mt.trace(H, groups=H.groups).value
    array([12., 12.])
    """
    listed = _listed(parameters)
    sizes = [parameter.numel() * parameter.requires_grad for parameter in listed]
    if not sum(sizes):
        raise ValueError(
            "no parameter requires a gradient"
            if listed
            else "parameters is empty; an iterator such as model.parameters() serves only once"
        )
    with torch.inference_mode(False), torch.enable_grad():
        free = [parameter for parameter in listed if parameter.requires_grad]
        products: HessianProducts
        if batches is None:
            products = GraphProducts(checked_loss(loss() if callable(loss) else loss), free)
        else:
            products = BatchProducts(loss, free, batches)
        if not products.has_graph:
            raise ValueError(
                "the loss has no graph; compute it outside no_grad(), without detach()"
            )
        if not products.uses_parameters:
            raise ValueError("the loss depends on none of these parameters")
        behaviour = examined(products)
    return Hessian(products, np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), behaviour)


def _listed(parameters: Any) -> list[Tensor]:
    if isinstance(parameters, Mapping):
        parameters = parameters.values()
    several = isinstance(parameters, Iterable) and not isinstance(parameters, Tensor)
    listed: list[Any] = list(parameters) if several else [parameters]
    places: dict[int, int] = {}
    for i, parameter in enumerate(listed):
        if not isinstance(parameter, Tensor):
            raise TypeError(
                "parameters must be tensors, as model.parameters() gives; "
                f"got {type(parameter).__name__}"
            )
        if not parameter.requires_grad:
            continue
        if parameter.is_complex() or parameter.layout != torch.strided:
            raise TypeError(
                f"parameter {i} must be real and dense; make it inside the loss, from tensors that "
                "hold its real and imaginary parts or its stored values"
            )
        if (first := places.setdefault(id(parameter), i)) != i:
            raise ValueError(f"parameters {first} and {i} are one tensor; give tied weights once")
    return listed


class Hessian(LinearOperator):  # type: ignore[misc]
    """The operator that `hessian` returns. It multiplies NumPy's arrays, like any LinearOperator.

    Attributes:
        groups: For each row, the position of its parameter among those given to `hessian`.
    """

    _shares_no_arrays = True  # a product neither writes to its block nor keeps its result
    _blocks: Partition = None

    def __init__(
        self, products: HessianProducts, groups: NDArray[np.int32], behaviour: Behaviour | None
    ) -> None:
        dtype = np.float64 if products.dtype == torch.float64 else np.float32
        super().__init__(dtype, (len(groups), len(groups)))
        groups.flags.writeable = False
        self.groups, self._behaviour = groups, behaviour
        self._products, self._least_measured_error = products, products.error

    def _matmat(self, X: NDArray[Any]) -> NDArray[Any]:
        if np.iscomplexobj(X):
            return self._matmat(X.real) + 1j * self._matmat(X.imag)
        block = torch.from_numpy(np.require(X, self.dtype, ["C", "A", "W"]))
        return self._products.multiply(block, self._blocks).cpu().numpy()

    def _adjoint(self) -> Hessian:
        return self

    def _block_diagonal(self, of_row: NDArray[Any]) -> Hessian | None:
        """Return H without its entries between groups, or None if a group splits a parameter."""
        blocks: dict[int, list[int]] = {}
        for i, part in enumerate(np.split(of_row, np.cumsum(self._products.sizes[:-1], dtype=int))):
            if len(part) and part.min() != part.max():
                return None
            blocks.setdefault(int(part[0]) if len(part) else -1, []).append(i)
        other = Hessian(self._products, self.groups, self._behaviour)
        other._blocks = list(blocks.values())
        return other

    def _for_cupy(self) -> Any:
        """Return the same operator for CuPy's blocks if it is on an NVIDIA GPU, and else itself."""
        if not tensors.is_cuda(self._products.device):
            return self
        multiply = functools.partial(self._products.multiply, blocks=self._blocks)
        operator = cupy_operator(self, multiply, self._products.device)
        operator._least_measured_error = self._least_measured_error
        operator._behaviour = self._behaviour
        operator._block_diagonal = lambda of_row: (
            (other := self._block_diagonal(of_row)) and other._for_cupy()
        )
        return operator

    def __reduce__(self) -> NoReturn:
        # Tensors pickle without their graph, so the copy would be a matrix of zeros.
        raise TypeError("a Hessian needs PyTorch's graph of the loss, which cannot be copied")
