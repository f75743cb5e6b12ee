"""The default's time over that of the best method that it could have taken.

Every spectral and diagonal function runs on each input by default, and then with each of its listed
methods forced in turn. A method that misses the tolerance does not count, and one is stopped once
it is slower than the best so far. That takes a Unix. The default and the best method are then timed
again, in turns, so that a change in the machine's load meets both. The default's time includes the
pilots and orderings that it spends on choosing. A case in which no method finishes in 10 s is left
out of the summary. Which cases pass a ratio of 1.5 changes from run to run.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import math
import operator
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import problems
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator
from timing import matches, print_hardware, row, show, table

import mubtrace_gpu as mt
import mubtrace_gpu.torch
from mubtrace_gpu._plan import switch
from mubtrace_gpu._plan.switch import restricted

LONGEST = 10  # seconds, after which a default call is stopped
HOPELESS = 4  # a method that is quoted at so many times the limit is not begun
REPEATS, REPEATING = 4, 0.15  # a call is repeated so often, or for so many seconds
TURNS, TURNING = 3, 3  # and likewise the turns of the default and the best method


def real_matrix(name: str) -> Any:
    return sp.csr_array(mt.read_matrix(problems.DATA / name))


def weighted_laplacian(name: str) -> Any:
    """L + I in single precision, with weights on the graph's edges."""
    A = problems.weighted(problems.graph(name), np.float64)
    return sp.csr_array(sp.diags_array(A.sum(axis=1) + 1) - A).astype(np.float32)


def small_components(count: int, size: int) -> Any:
    """A block diagonal matrix, of which each block is a Wishart matrix plus a little of I."""
    roots = np.random.default_rng(0).standard_normal((count, size, size))
    return sp.csr_array(sp.block_diag(roots @ roots.mT + 0.1 * np.eye(size)))


INPUTS: dict[str, Callable[[], Any]] = {
    "AR(1) chain": lambda: problems.autoregression(50_000, 0.99),
    "200² grid": lambda: problems.grid(200, 2, 0.05)[0],
    "28³ grid": lambda: problems.grid(28, 3)[0],
    "80² field": lambda: problems.field(80, 2, 0.01)[0],
    "mesh": lambda: problems.mesh(10_000, 1e-3),
    "crossed effects": lambda: problems.crossed_effects((6000, 500, 20), 30_000),
    "small components": lambda: small_components(1500, 8),
    "1138_bus": lambda: real_matrix("1138_bus.mtx"),
    "bcsstk13": lambda: real_matrix("bcsstk13.mtx"),
    "mhd1280b": lambda: real_matrix("mhd1280b.mtx"),
    "ca-GrQc": lambda: problems.shifted_laplacian("ca-GrQc"),
    "wiki-Vote": lambda: weighted_laplacian("wiki-Vote"),
    "Matérn kernel": lambda: problems.matern(3000),
    "kernel operator": lambda: aslinearoperator(problems.matern(1500, 1.0, 1e-2)),
}


class Input:
    """A positive definite matrix, and what each kind of call makes of it."""

    def __init__(self, A: Any) -> None:
        self.A, n = A, A.shape[0]
        self.B = sp.eye_array(n, format="csr") if not sp.issparse(A) else abs(A)
        self.b = np.random.default_rng(0).standard_normal(n)
        self.groups = np.searchsorted([n // 2, n - 21, n - 1], np.arange(n), side="right")
        upper = sp.csr_array(sp.eye_array(n) + sp.eye_array(n, k=1) / 3)
        self.unsymmetric = A @ (aslinearoperator(upper) if hasattr(A, "matvec") else upper)
        self.tensor = self.graph = self.connected = None
        if isinstance(A, np.ndarray):
            self.tensor = torch.tensor(A, requires_grad=True)
        elif sp.issparse(A):
            parts = map(torch.tensor, (A.indptr, A.indices, A.data))
            self.tensor = torch.sparse_csr_tensor(*parts, A.shape, requires_grad=True)
            links = sp.triu(A != 0, 1)
            self.graph = sp.csr_array(links + links.T).astype(float)
            labels = connected_components(self.graph)[1]
            largest = labels == np.bincount(labels).argmax()
            self.connected = self.graph[largest][:, largest]


def gradient(K: Any, **options: Any) -> None:
    torch.autograd.grad(mubtrace_gpu.torch.logdet(K, **options), K)


def of(attribute: str, function: Callable[..., Any], **options: Any) -> Callable[[Input], Any]:
    """Return what makes this call for an input, or None if the input has no such form."""

    def make(given: Input) -> Callable[[], Any] | None:
        first = getattr(given, attribute)
        more = {name: getattr(given, name) for name in ("B", "groups") if name in options}
        return first is not None and functools.partial(function, first, seed=0, **options | more)

    return make


CALLS = {
    "logdet": of("A", mt.logdet),
    "logdet to 1e-6": of("A", mt.logdet, rtol=1e-6),
    "logdet, 8 shifts": of("A", mt.logdet, shifts=np.geomspace(1e-3, 10, 8)),
    "logabsdet": of("unsymmetric", mt.logabsdet),
    "solve": lambda given: functools.partial(mt.solve, given.A, given.b),
    "torch.logdet": of("tensor", gradient),
    "trace_inverse": of("A", mt.trace_inverse),
    "trace_inverse to 1e-4": of("A", mt.trace_inverse, rtol=1e-4),
    "trace_inverse, 32 samples": of("A", mt.trace_inverse, samples=32),
    "trace_inverse, B": of("A", mt.trace_inverse, B=None),
    "trace_inverse, groups": of("A", mt.trace_inverse, groups=None),
    "trace_function": of("A", mt.trace_function, f=np.sqrt, rtol=1e-4),
    "spectral_density": of("A", mt.spectral_density),
    "estrada_index": of("graph", mt.estrada_index),
    "heat_trace": of("graph", mt.heat_trace, times=[0.1, 1, 10]),
    "von_neumann_entropy": of("graph", mt.von_neumann_entropy),
    "log_spanning_trees": of("graph", mt.log_spanning_trees),
    "kirchhoff_index": of("connected", mt.kirchhoff_index),
    "diagonal": of("A", mt.diagonal, power=6),
    "diagonal_inverse": of("A", mt.diagonal_inverse),
    "diagonal_function": of("A", mt.diagonal_function, f=np.sqrt, rtol=0.05),
    "subgraph_centrality": of("graph", mt.subgraph_centrality, rtol=0.05),
}


class Stopped(BaseException):
    """A call has had its time. An Exception would not do, as NumPy's polynomials swallow those."""


class Outcome(NamedTuple):
    seconds: float = math.inf  # infinite if it was stopped, refused or missed its tolerance
    taken: str = "none"
    offered: tuple[str, ...] = ()
    work: Any = None  # equal for two calls that did the same


SECONDS = operator.attrgetter("seconds")


def timed(
    call: Callable[[], Any], limit: float, change: Callable[[], Any] = contextlib.nullcontext
) -> Outcome:
    """Return the best outcome of a call under some change. It is stopped after `limit` seconds."""

    def stop(*_: Any) -> None:
        raise Stopped

    def unless_hopeless(method: Any, *, explored: bool) -> None:
        """Nothing far too dear for the limit is begun, as even its first piece may be long."""
        if not explored and method.quote().exact and method.quote().cost > HOPELESS * limit * 1e9:
            raise Stopped
        record(method, explored=explored)

    record, outcomes = switch.record, []
    signal.signal(signal.SIGALRM, stop)
    while len(outcomes) < REPEATS and sum(each.seconds for each in outcomes) < REPEATING:
        with (
            change(),
            restricted() as seen,
            mock.patch.object(switch, "record", unless_hopeless),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("error", mt.ConvergenceWarning)
            try:
                signal.setitimer(signal.ITIMER_REAL, limit)
                started = time.perf_counter()
                found = call()
                seconds = time.perf_counter() - started
                signal.setitimer(signal.ITIMER_REAL, 0)
            except (Stopped, ValueError, MemoryError, mt.ConvergenceWarning):
                signal.setitimer(signal.ITIMER_REAL, 0)
                outcomes.append(Outcome(offered=tuple(seen.offered)))
                break
        result = None
        if isinstance(found, mt.Estimate):
            result = found.matvecs, float(np.sum(found.value))
        work = result, tuple(seen.taken), seen.explorations
        # One method may have given way to another. After "each shift" come those of its shifts.
        taken = "each shift" if "each shift" in seen.taken else ["none", *seen.taken][-1]
        outcomes.append(Outcome(seconds, taken, tuple(seen.offered), work))
    return min(outcomes, key=SECONDS)


def cases(inputs: list[str], calls: list[str]) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Yield each input's name, each call's name, and the call, for those whose names match."""
    warnings.simplefilter("ignore")
    small = Input(problems.grid(40, 2, 0.5)[0])
    for make in CALLS.values():  # so that no timed call imports anything
        make(small)()
    for name, build in INPUTS.items():
        if matches(name, inputs):
            given = Input(build())
            for function, make in CALLS.items():
                if matches(function, calls) and (call := make(given)):
                    yield name, function, call


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--inputs", nargs="*", default=[], help="words in the inputs' names")
    parser.add_argument("--calls", nargs="*", default=[], help="words in the calls' names")
    return parser


def race(call: Callable[[], Any]) -> tuple[Outcome, Outcome]:
    """Return the outcomes of the default and of the best method."""
    best = default = timed(call, LONGEST)
    methods, winner = dict.fromkeys(default.offered), None
    for method in sorted(methods, key=default.taken.__ne__) if len(methods) > 1 else ():
        forced = functools.partial(restricted, only=[method])
        outcome = timed(call, min(best.seconds, LONGEST), forced)
        if outcome.work != default.work and outcome.seconds < best.seconds:
            best, winner = outcome, forced
    for _ in range(int(min(TURNS, TURNING / default.seconds)) if winner else 0):
        default = min(default, timed(call, LONGEST), key=SECONDS)
        best = min(best, timed(call, LONGEST, winner), default, key=SECONDS)
    return default, best


def main() -> None:
    options = arguments(__doc__).parse_args()
    print_hardware(mt.available_backends()[0])
    table("Each call", "input", "call", "default", "its time", "best", "its time", "ratio")
    ratios: dict[str, list[tuple[float, str]]] = {}
    for name, function, call in cases(options.inputs, options.calls):
        default, best = race(call)
        ratio = default.seconds / best.seconds
        ratios.setdefault(function, []).append((ratio, name))
        row(
            name,
            function,
            *(x for o in (default, best) for x in (o.taken, show(o.seconds))),
            f"{ratio:.2f}",
        )
    table("Over the inputs", "call", "inputs", "median", "over 1.5", "worst", "on")
    for function, found in ratios.items():
        known = [pair for pair in found if not math.isnan(pair[0])]
        values, (worst, name) = [ratio for ratio, _ in known], max(known, default=(math.nan, ""))
        over = sum(ratio > 1.5 for ratio in values)
        row(function, len(known), f"{np.median(values):.2f}", over, f"{worst:.1f}", name)


if __name__ == "__main__":
    main()
