"""A loss's gradient with the graph that differentiates it again, and what that graph is like.

Autograd takes a gradient that has lost its graph for a constant, and a second pass then drops that
part of the Hessian without a word. So the first pass starts from a 1 that requires a gradient:
all that it computes must then require one too, and a step whose result does not has cut the graph.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Footprint(NamedTuple):
    nbytes: int  # of all that one pass through a graph computes
    dtypes: frozenset[torch.dtype]
    convolves: bool


def differentiable_gradients(loss: Tensor, parameters: Sequence[Tensor]) -> list[Tensor | None]:
    """Return each parameter's gradient with its graph, or None if the loss does not use it."""
    one = torch.ones_like(loss, requires_grad=True)
    with contextlib.ExitStack() as hooks:
        for node in _nodes([loss]):
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                hooks.enter_context(_watched(node))
        found: Sequence[Tensor | None] = torch.autograd.grad(
            loss, parameters, one, create_graph=True, allow_unused=True
        )
    return [None if gradient is None else gradient.to_dense() for gradient in found]


def _watched(node: Any) -> Any:
    """Return a hook on the backward step of a Function that is written in Python."""
    name = node.name().removesuffix("Backward")
    if name == "CheckpointFunction":  # the parameters inside it would seem to be unused
        raise ValueError(
            "the loss goes through a reentrant checkpoint; give it use_reentrant=False"
        )

    def check(results: Sequence[Tensor | None], _: Any) -> None:
        if name == "CompiledFunction":
            raise ValueError(
                "a model under torch.compile has no second derivative; use the plain model"
            )
        if any(result is not None and _is_cut(result) for result in results):
            raise ValueError(
                f"the loss goes through {name}, whose backward() cannot be differentiated: write "
                "it in PyTorch's operations, without once_differentiable"
            )

    return node.register_hook(check)


def _is_cut(result: Tensor) -> bool:
    if result.grad_fn is not None:
        return result.grad_fn.name() == "torch::autograd::Error"  # once_differentiable's
    return not result.requires_grad and bool(result.any())


def footprint(tensors: Iterable[Tensor]) -> Footprint:
    """Return what a backward pass from these tensors computes."""
    nbytes, dtypes, convolves = 0, set(), False
    for node in _nodes(tensors):
        convolves |= "Convolution" in node.name()
        for tensor in node._input_metadata:
            # An output that takes no gradient has a record too, of no shape and the default type.
            if not tensor.is_nested_tensor and tensor.shape:
                nbytes += math.prod(tensor.shape) * tensor.dtype.itemsize
                dtypes.add(tensor.dtype)
    return Footprint(nbytes, frozenset(dtypes), convolves)


def _nodes(tensors: Iterable[Tensor]) -> Iterator[Any]:
    waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            yield node
