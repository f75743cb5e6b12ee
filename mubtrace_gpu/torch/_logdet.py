"""A log-determinant that autograd can differentiate, once."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import torch
from numpy.typing import DTypeLike
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._applications.devices import on_device_of_input
from .._applications.methods import by_best, for_gradient
from .._applications.spectral_runs import is_auto, with_hermitian
from .._estimate import Estimate
from .._estimators.gradient import Gradient
from .._linalg.matrix import Matrix
from .._mub import MUB
from .._plan.plan import Plan
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from ._layouts import Dense, Layout, Sparse
from ._lazy import Lazy
from ._pieces import Pieces


def logdet(
    K: Any,
    *,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = "mub",
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> Tensor:
    """Estimate log det K for a Hermitian positive definite K, as a 0-d tensor with a gradient.

    The gradient is an unbiased estimate of K⁻¹ from the probes, solves and preconditioner that gave
    the value. A sparse tensor's has its pattern. There is no second derivative.

    The keywords are those of `mubtrace_gpu.logdet`, but there can be no `client`, and the tolerance
    is the value's alone. For an optimiser, fix `seed` and `samples`. A run that has not converged
    gives a ConvergenceWarning.

    Args:
        K: A dense or sparse tensor, or an operator of the `linear_operator` package, for which no
            dense matrix is formed. It is never modified.

    >>> t = torch.tensor(2.0, requires_grad=True)
    >>> value = logdet(torch.ones(3, 3) + t * torch.eye(3))  # log(t²·(t + 3))
    >>> value.backward()
    >>> round(value.item(), 4), round(t.grad.item(), 4)
    (2.9957, 1.2)
    """
    settings, auto = Settings.from_call(locals()), is_auto(method)
    if client is not None:
        raise ValueError("client must be None: the gradient is put together in this process")
    layout = _layout_of(K)
    if any(map(torch._C._functorch.is_functorch_wrapped_tensor, layout.inputs)):
        raise TypeError("this matrix is inside vmap or torch.func; use backward() or autograd.grad")
    if any(unpack_dual(tensor).tangent is not None for tensor in layout.inputs):
        raise TypeError("there is no forward-mode derivative; use backward() or autograd.grad")
    wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in layout.inputs)
    with _plainly(layout.device):
        value, pieces = _estimate(layout.matrix, layout, wanted, auto, settings, backend=backend)
    result = torch.tensor(value, dtype=layout.dtype.to_real(), device=layout.device)
    if not result.isfinite():
        raise ValueError(f"log det K is {value:.6g}, which overflows {result.dtype}; use float32")
    return _Known.apply(result, pieces, *layout.inputs) if wanted else result


@contextlib.contextmanager
def _plainly(device: torch.device) -> Iterator[None]:
    """Run a block without a graph, and without autocast's half precision."""
    with torch.no_grad(), contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def _layout_of(K: Any) -> Layout:
    if isinstance(K, getattr(sys.modules.get("linear_operator"), "LinearOperator", ())):
        return Lazy(K)
    if not isinstance(K, Tensor):
        raise TypeError(
            f"K must be a tensor or a linear_operator object, got {type(K).__name__}; "
            "mubtrace_gpu.logdet takes other matrices, and gives no gradient"
        )
    if not str(K.layout).startswith("torch.sparse"):
        return Dense(K)
    return Dense(K.to_dense()) if K.dense_dim() else Sparse(K)


@on_device_of_input
def _estimate(
    A: Any, layout: Layout, wanted: bool, auto: bool, settings: Settings, *, backend: str
) -> tuple[float, Any]:
    """Return the value and the gradient's pieces. A full GPU may have changed `backend`."""
    pieces: Any = None

    def work(run: Run, matrix: Matrix) -> Estimate:
        nonlocal pieces
        access = layout.access(matrix.operator)
        gradient = Gradient(access, lambda: Pieces(layout) if wanted else None)
        methods = for_gradient(run, matrix, gradient, auto=auto)
        # An operator whose entries can be read needs no test for randomness.
        known = access.approximate_inverse is not None
        estimate = Plan(run, methods).answer() if known else by_best(run, methods)
        pieces = gradient.collector
        return estimate

    settings = dataclasses.replace(settings, backend=backend)
    return with_hermitian(A, settings, work, definite=True).value, pieces


class _Known(torch.autograd.Function):
    """Ties a value to the tensors that it depends on, by a gradient that is known in pieces."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, pieces: Pieces, *inputs: Tensor) -> Tensor:
        ctx.pieces = pieces
        ctx.save_for_backward(*inputs)  # so that autograd notices if one is changed in place
        return value.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with _plainly(factor.device):
            gradients: Sequence[Tensor | None] = ctx.pieces.gradients(factor.detach())
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.pieces  # or a list of past losses would keep every K
        if torch.is_grad_enabled():
            # once_differentiable would let these pass for constants, unless `factor` has a graph.
            gradients = [g if g is None else _Last.apply(g, factor, *inputs) for g in gradients]
        return None, None, *gradients


class _Last(torch.autograd.Function):
    """A gradient that depends on some tensors, but cannot say how."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.detach()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(
            "mubtrace_gpu.torch.logdet has no second derivative: its gradient is an estimate that "
            "holds no graph. For a matrix small enough to factorise, torch.logdet has one"
        )
