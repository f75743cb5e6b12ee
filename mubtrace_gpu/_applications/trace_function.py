"""tr f(A) and tr(B f(A)) for a Hermitian matrix, and any of the caller's functions."""

from __future__ import annotations

import itertools
import types
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _arguments
from .._estimate import Estimate, selected
from .._estimators.direction import Direction
from .._estimators.polarisation import Polarisation
from .._estimators.question import Question
from .._linalg.matrix import Matrix
from .._linalg.quadrature.arbitrary import Arbitrary
from .._linalg.quadrature.several import Several
from .._mub import MUB
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .._warn import warn
from .devices import on_device_of_input
from .methods import by_best, for_sum
from .second_matrix import with_second_matrix
from .spectral_runs import is_auto, with_hermitian

Function = Callable[[Any], Any]
_UNBOUNDED = (
    "a ratio has no finite interval, since these samples cannot tell its tr f(A) from zero; draw "
    "more, or leave out `samples`"
)


@on_device_of_input
def trace_function(
    A: Any,
    f: Function | Sequence[Function],
    *,
    B: Any = None,
    normalize: bool = False,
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
) -> Estimate:
    """Estimate tr f(A), the sum of f over the eigenvalues of a Hermitian matrix, or tr(B f(A)).

    The interval includes a bound on the error of approximating f(A), also if f has jumps or kinks.
    For the logarithm and the inverse, `logdet` and `trace_inverse` are faster.
    The keywords from `samples` on are those of `trace`.

    Args:
        A: A Hermitian (if real, symmetric) matrix, in any form that `trace` takes.
        f: A function from a NumPy array of real numbers to as many real or complex ones. It must be
            finite from the smallest eigenvalue to the largest. A sequence of functions gives an
            array from one run, and the tolerance and the confidence apply to each entry on its own.
        B: Any square matrix or operator of A's size, or a matrix's file. It need not be Hermitian
            or commute with A.
        normalize: Divide by tr f(A), as in the thermal average tr(B e^(−βA)) / tr e^(−βA). The
            tolerance and the interval are then the ratio's.
        method: "plain" is the textbook mean of x†f(A)x over probes x. "auto" also reduces the
            variance, and without `samples` is exact where that is less work. "exact" finds all
            eigenvalues.

    Raises:
        ValueError: A is not Hermitian, or f gives NaN or infinity on its spectrum. Or the method is
            "exact", and the work does not fit in memory.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> A = np.diag([1.0, 4.0, 9.0])
    >>> mt.trace_function(A, [np.sqrt, np.square]).value
    array([ 6., 98.])
    >>> round(mt.trace_function(A, np.sqrt, B=np.diag([0, 0, 1]), normalize=True).value, 12)
    0.5
    """
    settings = Settings.from_call(locals())
    auto, normalize, named = is_auto(method), _arguments.flag("normalize", normalize), _named(f)

    def work(run: Run, matrix: Matrix, second: Direction | None = None) -> Estimate:
        functions = [Arbitrary(g, matrix.past_zero, name=name) for name, g in named.items()]
        if second:
            polarisation = Polarisation.of(second, matrix.operator, with_trace=normalize)
        else:
            numerators = [replace(g, f=_times_x(g)) if B is A else g for g in functions]
            functions, polarisation = numerators + functions * normalize, None
        integrand = functions[0] if callable(f) and not normalize else Several(tuple(functions))
        # Of the caller's functions nothing is known, so single precision is only tried. It gains
        # 1.4 times on thermal averages. With a fixed count and no B, controls can leave less noise
        # than its rounding.
        several = bool(integrand.shape) and not settings.samples
        single = matrix.in_single_range and (several or polarisation is not None)
        question = Question(
            integrand, auto, polarisation=polarisation, ratio=normalize, suits_single=single
        )
        estimate = by_best(run, for_sum(run, matrix, question))
        if estimate.converged and not np.isfinite(estimate.interval).all():
            return run.unconverged(estimate, _UNBOUNDED)
        return estimate

    if B is None or B is A:
        estimate = with_hermitian(A, settings, work)
    else:
        estimate = with_second_matrix(A, B, settings, work)
    return selected(estimate, 0) if callable(f) and normalize else estimate


def _named(f: Any) -> dict[str, Function]:
    """Return the caller's functions by their names in messages, or raise if one is no function."""
    if callable(f):
        return {"f": f}
    if not isinstance(f, Iterable) or isinstance(f, str | Mapping | Set):
        raise TypeError(f"f must be callable, or a sequence of functions, got {type(f).__name__}")
    named = {f"f[{i}]": each for i, each in enumerate(f)}
    if not named:
        raise ValueError("f is empty; give at least one function")
    for name, each in named.items():
        if not callable(each):
            raise TypeError(f"{name} must be callable, got {type(each).__name__}")
    for (first, g), (second, h) in itertools.pairwise(named.items()):
        if _share_variables(g, h):
            warn(
                f"{first} and {second} are the same function, since both see the last value of "
                "their loop's variable. Bind it, as in `lambda x, beta=beta: ...`",
            )
            break
    return named


def _share_variables(g: Function, h: Function) -> bool:
    """Return whether these are two copies of one definition, with no value of their own."""
    if g is h or not (isinstance(g, types.FunctionType) and isinstance(h, types.FunctionType)):
        return False
    cells = [[*map(id, each.__closure__ or ())] for each in (g, h)]
    unbound = not (g.__defaults__ or g.__kwdefaults__)
    return g.__code__ is h.__code__ and cells[0] == cells[1] and unbound


def _times_x(f: Arbitrary) -> Function:
    """Return the function x·f(x), whose trace is that of A·f(A)."""
    return lambda x: x * f.tolerant(x)
