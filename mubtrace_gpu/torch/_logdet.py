"""The two terms of a Gaussian log-likelihood, which autograd can differentiate, once.

A `linear_operator` object whose structure gives its determinant is answered in closed form
(_recognition.py). Any other K goes to the methods that `for_gradient` lists: a Cholesky factor, or
sampling, whose solves also give the gradient (_estimators/spectral/gradient.py).

With `seed` and `samples` fixed, the probes and the kind of preconditioner stay the same, so the
value is smooth in K but for three kinds of jump. It moves negligibly where the solves take more or
fewer steps, and by single precision's rounding where a large, diagonally dominant sparse K is
sampled in that. It moves by a part of its sampling error where the order of a dense row's largest
entries changes, since that picks other neighbours for the preconditioner.
"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import torch
from numpy.typing import DTypeLike
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._applications.devices import on_device_of_input
from .._applications.methods import by_best, for_gradient
from .._applications.spectral_runs import is_auto, with_hermitian
from .._backends import get_backend
from .._estimate import ConvergenceWarning, Estimate
from .._estimators.gradient import Gradient, Solution, inaccuracy
from .._linalg.matrix import Matrix
from .._mub import MUB
from .._operators.checks import square_size
from .._plan.plan import Plan
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .._warn import warn
from ._crossing import as_array, as_tensor
from ._layouts import Dense, Layout, Outer, Parts, Sparse
from ._lazy import Lazy
from ._pieces import Pieces
from ._recognition import structure_of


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
    """Return log det K for a Hermitian positive definite K, as a 0-d tensor with a gradient.

    The gradient in K is K⁻¹, and for a sparse tensor it has K's pattern. If the value is exact, so
    is the gradient. Otherwise both are estimated from the same probes, and the gradient is unbiased
    but for the error of its solves. Second derivatives, forward mode and `torch.func` raise errors.

    The keywords are those of `mubtrace_gpu.logdet`, but there are no `shifts`, and `client` must be
    None. The tolerance applies to the value, and not to its gradient; if it is missed, there is a
    ConvergenceWarning. For an optimiser, fix `seed` and `samples`, so that every step draws the
    same probes. The gradient then still differs from the value's slope by its sampling error.

    Args:
        K: One matrix, as a dense or sparse tensor or a real object of GPyTorch's `linear_operator`
            package. It is never modified. Unless the method is "plain", an object whose structure
            gives its determinant, such as a Kronecker product, is answered exactly.

    >>> t = torch.tensor(2.0, requires_grad=True)
    >>> value = logdet(torch.ones(3, 3) + t * torch.eye(3))  # log(t²·(t + 3))
    >>> value.backward()
    >>> round(value.item(), 4), round(t.grad.item(), 4)
    (2.9957, 1.2)
    """
    return _likelihood_terms(K, None, Settings.from_call(locals()), is_auto(method))[0]


def inv_quad_logdet(
    K: Any,
    y: Tensor,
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
) -> tuple[Tensor, Tensor]:
    """Return y†K⁻¹y and log det K, as two 0-d tensors with gradients in K and in y.

    These are the two terms of a Gaussian log-likelihood, and one factor or one preconditioner
    serves both. The first is never sampled: whatever the tolerance, x = K⁻¹y is found to a relative
    error of 10⁻⁸ in the norm √(x†Kx), or as far as rounding allows. If the bound on that term's
    error exceeds the tolerance or 1%, there is a ConvergenceWarning. K and the keywords are those
    of `logdet`.

    Args:
        y: A dense vector, or a block of columns whose terms add up, of K's type and on its device.

    >>> t = torch.tensor(2.0, requires_grad=True)
    >>> quad, value = inv_quad_logdet(torch.ones(3, 3) + t * torch.eye(3), torch.ones(3))
    >>> quad.backward()  # of 3 / (t + 3)
    >>> round(quad.item(), 4), round(value.item(), 4), round(t.grad.item(), 4)
    (0.6, 2.9957, -0.12)
    """
    settings = Settings.from_call(locals())
    if not isinstance(y, Tensor):
        raise TypeError(f"y must be a tensor, got {type(y).__name__}")
    value, quad = _likelihood_terms(K, y, settings, is_auto(method))
    return quad, value


class _Found(NamedTuple):
    """The two terms, with the way to their gradients. The solution's block is a tensor here."""

    logdet: float
    solution: Solution | None
    inputs: tuple[Tensor, ...] = ()  # the tensors that K enters by, if it requires a gradient
    # This returns the gradient in those of so many times log det K plus so many times y†K⁻¹y.
    gradients: Callable[[float, float], Parts] = lambda *_: []


def _likelihood_terms(
    K: Any, y: Tensor | None, settings: Settings, auto: bool
) -> tuple[Tensor, ...]:
    """Return log det K, and then y†K⁻¹y if there is a y."""
    if settings.client is not None:
        raise ValueError("client must be None: the gradient is put together in this process")
    layout, vectors = _layout_of(K), () if y is None else (y,)
    if any(map(torch._C._functorch.is_functorch_wrapped_tensor, layout.inputs + vectors)):
        raise TypeError("this tensor is inside vmap or torch.func; use backward() or autograd.grad")
    if any(unpack_dual(tensor).tangent is not None for tensor in layout.inputs + vectors):
        raise TypeError("there is no forward-mode derivative; use backward() or autograd.grad")
    Y = None if y is None else _checked_block(y, layout)
    wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in layout.inputs)
    found = _by_structure(layout, Y, wanted, settings) if auto else None
    if found is None:
        with _without_autograd(layout.device):
            given = layout, _Block(Y), wanted, auto, settings
            found = _estimate(layout.matrix, *given, backend=settings.backend)

    values = [_scalar("log det K", found.logdet, layout)]
    if found.solution:
        values.append(_scalar("y†K⁻¹y", found.solution.form, layout))
    results: tuple[Tensor, ...] = _WithGradients.apply(values, found, y, *found.inputs)
    return results


def _scalar(name: str, value: float, layout: Layout) -> Tensor:
    result = torch.tensor(value, dtype=layout.dtype.to_real(), device=layout.device)
    if not result.isfinite():
        remedy = "scale y down" if result.dtype == torch.float64 else "use a wider type"
        raise ValueError(f"{name} is {value:.6g}, which overflows {result.dtype}; {remedy}")
    return result


def _checked_block(y: Tensor, layout: Layout) -> Tensor:
    """Return y as a block in double precision, without a graph, or raise if it does not fit K."""
    n = square_size(tuple(layout.matrix.shape))
    if y.layout != torch.strided or y.is_nested:
        raise TypeError("y must be a dense tensor")
    if y.ndim not in (1, 2) or len(y) != n or not y.numel():
        raise ValueError(f"y must have shape ({n},) or ({n}, k) with k ≥ 1, got {tuple(y.shape)}")
    if y.dtype != layout.dtype:
        raise TypeError(f"y must have type {layout.dtype} to go with K, got {y.dtype}")
    if y.device != layout.device:
        raise ValueError(f"y must be on K's device {layout.device}, got {y.device}")
    Y = y.detach().reshape(n, -1).to(torch.complex128 if y.is_complex() else torch.float64)
    if not Y.isfinite().all():
        raise ValueError("y must be finite, but it has a NaN or an infinite entry")
    return Y


@contextlib.contextmanager
def _without_autograd(device: torch.device) -> Iterator[None]:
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


def _by_structure(
    layout: Layout, Y: Tensor | None, wanted: bool, settings: Settings
) -> _Found | None:
    """Return the exact terms, or None unless K is an object whose structure gives them."""
    if not isinstance(layout, Lazy) or not (known := structure_of(layout, exact=settings.exact)):
        return None
    if settings.backend != "auto":
        get_backend(settings.backend)  # it has no work here, but a wrong name is still an error
    (K, structure), solution = known, None
    inputs = list(structure.inputs)
    with torch.no_grad():
        value, error = structure.logdet(), structure.error(solving=Y is not None)
        if Y is not None:
            block = structure.solve(Y)
            solution = Solution(block, float((Y * block).sum()), error)
    if warning := inaccuracy(settings, error, solution, single=False):
        warn(warning, ConvergenceWarning)
    if not wanted:
        return _Found(value, solution)
    if solution:  # with a = K⁻¹y held constant, −aᵀKa has the gradient of yᵀK⁻¹y
        inputs.append(-(solution.block * K.matmul(solution.block)).sum())

    def gradients(weight: float, quad_weight: float) -> Parts:
        spared = solution and not weight  # the other term still gives every leaf a gradient
        parts = [None] * len(structure.inputs) if spared else structure.gradients(weight)
        return [*parts, *(torch.full_like(x, quad_weight) for x in inputs[len(parts) :])]

    return _Found(value, solution, tuple(inputs), gradients)


class _Block(NamedTuple):
    """This hides Y from `on_device_of_input`, which would copy it to the host."""

    Y: Tensor | None


@on_device_of_input
def _estimate(
    A: Any, layout: Layout, y: _Block, wanted: bool, auto: bool, settings: Settings, *, backend: str
) -> _Found:
    """Return the terms by the best method. A full GPU may have changed `backend`."""
    pieces: Any = None
    solution: Solution | None = None

    def work(run: Run, matrix: Matrix) -> Estimate:
        nonlocal pieces, solution
        access = layout.access(matrix.operator)
        Y = None if y.Y is None else as_array(y.Y, matrix.operator.backend)
        gradient = Gradient(access, (lambda: Pieces(layout)) if wanted else None, Y)
        methods = for_gradient(run, matrix, gradient, auto=auto)
        # An operator whose entries can be read needs no test for randomness.
        known = access.approximate_inverse is not None
        estimate = Plan(run, methods).answer() if known else by_best(run, methods)
        pieces, solution = gradient.collector, gradient.solution
        return estimate

    def gradients(weight: float, quad_weight: float) -> Parts:
        a = solution.block if solution and quad_weight else None
        parts: Parts = pieces.gradients(weight, [] if a is None else [Outer(-quad_weight, a, a)])
        return parts

    settings = dataclasses.replace(settings, backend=backend)
    value = with_hermitian(A, settings, work, definite=True).value
    if solution:
        solution = solution._replace(block=as_tensor(solution.block, layout.device))
    return _Found(value, solution, layout.inputs, gradients) if wanted else _Found(value, solution)


class _WithGradients(torch.autograd.Function):
    """This step of the graph ties the terms to their inputs, by gradients that are known."""

    @staticmethod
    def forward(
        ctx: Any, values: list[Tensor], found: _Found, y: Tensor | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.found = found
        ctx.save_for_backward(y, *inputs)  # so that autograd notices if one is changed in place
        if not inputs:
            ctx.mark_non_differentiable(values[0])
        return tuple(values)

    @staticmethod
    def backward(ctx: Any, *factors: Tensor) -> tuple[Tensor | None, ...]:
        if any(map(torch._C._functorch.is_legacy_batchedtensor, factors)):
            raise TypeError("this backward pass cannot be batched; call it once for each term")
        y, *inputs = ctx.saved_tensors
        weight, quad_weight, *_ = *map(float, (factor.detach() for factor in factors)), 0.0
        with _without_autograd(factors[0].device):
            gradients: Parts = [None, *ctx.found.gradients(weight, quad_weight)]
            if ctx.needs_input_grad[2]:
                gradients[0] = (2 * quad_weight * ctx.found.solution.block).to(y).reshape(y.shape)
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.found  # or a list of past losses would keep every K
        if torch.is_grad_enabled():
            # once_differentiable would let these pass for constants, unless a factor has a graph.
            gradients = [
                g if g is None else _Undifferentiable.apply(g, y, *factors, *inputs)
                for g in gradients
            ]
        return None, None, *gradients


class _Undifferentiable(torch.autograd.Function):
    """This step ties a gradient to its inputs, so that a second derivative raises an error."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor | None) -> Tensor:
        return gradient.detach()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(
            "the terms of mubtrace_gpu.torch have no second derivative: their gradient holds no "
            "graph. For a matrix small enough to factorise, torch.logdet has one"
        )
