"""What each method, refinement and special case gains, on the calls of methods.py.

Each piece is switched off in turn. Its gain is the largest ratio of a call's time without it to
its time with it, and the search ends at a gain of 2. A piece of the sampling is tried with the
exact methods forbidden, as they are for a matrix too large for them. A call that then takes more
than a few seconds is left out. As the search ends early, a gain above 2 is a lower bound.

Three pieces serve none of those calls, and have one of their own each.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from methods import Outcome, arguments, cases, timed
from problems import grid
from scipy.sparse.linalg import aslinearoperator
from timing import matches, print_hardware, row, table
from torch import nn

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted
from mubtrace_gpu.torch import hessian

LONGEST, AMPLE, NOTABLE = 2.5, 2.0, 1.15  # seconds; a gain that ends the search; one to time again
EXACT = [f"{kind} Cholesky" for kind in ("dense", "band", "sparse")]
EXACT += ["eigenvalues", "eigenvalues of components", "eigenvectors", "dense LU", "sparse LU"]
SUMS = ("logdet", "trace", "density", "index", "entropy", "trees")
DEFINITE = ("logdet", "trace_inverse", "trees", "kirchhoff")
DIAGONALS = ("diagonal", "centrality")
FUNCTIONS = ("diagonal_", "centrality")


class Piece(NamedTuple):
    calls: tuple[str, ...]  # words in the names of the calls that it can affect
    off: Callable[[], Any]  # the context in which it is switched off
    of_sampling: bool = True


def named(name: str) -> Callable[[], Any]:
    return functools.partial(restricted, without=[name])


def set_to(path: str, **values: Any) -> Callable[[], Any]:
    return functools.partial(mock.patch.multiple, f"mubtrace_gpu.{path}", **values)


def first_of_each(estimator: Any, best: Any, splits: Iterator[Any]) -> Any:
    """Return the first split's pilot, or that of the first with a control of higher degree."""
    estimator.seen = getattr(estimator, "seen", 0) + 1
    return best if estimator.seen == 1 else estimator._pilot(next(splits), best.count)


SPECTRAL, DIAGONAL = "_estimators.spectral", "_estimators.diagonals"
ORDERING, FACTORED = (
    "_linalg.factor.ordering",
    ("logdet", "logabsdet", "inverse", "trees", "kirchhoff"),
)
PIECES = {
    "band Cholesky": Piece(FACTORED, named("band Cholesky"), False),
    "sampling a factor's solves": Piece(("trace_inverse", "kirchhoff"), named("solves"), False),
    "eigenvalues of components": Piece(SUMS, named("eigenvalues of components"), False),
    "a plan for each shift": Piece(("shifts",), named("each shift"), False),
    "a payback for explorations": Piece(FACTORED, set_to("_plan.decide", PAYBACK=1), False),
    "no higher payback": Piece(FACTORED, set_to("_plan.decide", PAYBACK=4), False),
    "approximate Cholesky": Piece((*DEFINITE, "diagonal_inverse"), named("approxchol")),
    "FSAI": Piece(DEFINITE, named("fsai")),
    "Nyström": Piece(DEFINITE, named("nystrom")),
    "FSAI at once for a kernel": Piece(
        DEFINITE, set_to(f"{SPECTRAL}.configurations", _WIDE_VARIANCE=math.inf)
    ),
    "single precision for a dominant matrix": Piece(DEFINITE, named("single precision")),
    "control variates": Piece(SUMS, set_to(f"{SPECTRAL}.controls", usable_moments=lambda *_: 0)),
    "controls of degree 3 and 4": Piece(
        SUMS, set_to("_backends.reference.sparse_entries", PATHS_AN_ENTRY=0)
    ),
    "deflation of a sum": Piece(SUMS, named("deflation")),
    "colouring of a sum": Piece(SUMS, named("colours")),
    "a smaller pilot for a large matrix": Piece(
        SUMS, set_to(f"{SPECTRAL}.forecasts", _MANY_ROWS=math.inf, _MANY_ENTRIES=math.inf)
    ),
    "a larger share of error after 256 steps": Piece(
        SUMS, set_to("_linalg.quadrature.integrands", _MANY_STEPS=math.inf)
    ),
    "Taussky's theorem": Piece(
        ("logdet",), set_to(f"{SPECTRAL}.configurations", _SIGNIFICANT_SHARE=1)
    ),
    "deflation of a diagonal": Piece(DIAGONALS, named("deflation")),
    "colouring of a diagonal": Piece(DIAGONALS, named("colours")),
    "colours that spare unit vectors": Piece(
        DIAGONALS, set_to(f"{DIAGONAL}.estimator", _SPARED_WEIGHT=0)
    ),
    "controls of degree up to 16": Piece(FUNCTIONS, named("higher controls")),
    "a pilot for every split": Piece(
        DIAGONALS, set_to(f"{DIAGONAL}.estimator.SplitEstimator", _best=first_of_each)
    ),
    "unit vectors for all rows": Piece(DIAGONALS, named("unit vectors")),
    "one unit vector for all components": Piece(
        FUNCTIONS, set_to(f"{DIAGONAL}.estimator.SplitEstimator", _components=None)
    ),
    "Chebyshev series": Piece(FUNCTIONS, set_to("_linalg.chebyshev.Expansion", of=lambda *_: None)),
    "Lanczos beside a long series": Piece(
        FUNCTIONS, set_to(f"{DIAGONAL}.functions", _SHORT_SERIES=math.inf)
    ),
    "no Lanczos beside a short series": Piece(
        FUNCTIONS, set_to(f"{DIAGONAL}.functions", _SHORT_SERIES=0)
    ),
    "Lanczos for exp(A) where it resolves each row": Piece(
        ("centrality",), set_to(f"{DIAGONAL}.of_exponential", _RESOLVED=1e300)
    ),
    "closed walks": Piece(("centrality",), named("walks")),
    "one row for all twins": Piece(("centrality",), named("twins")),
    "the kernel polynomial method": Piece(("fine spectrum",), named("chebyshev")),
    "balancing of groups": Piece(("unequal groups",), named("balancing")),
    "probing a Hessian by blocks": Piece(("layers",), named("diagonal blocks")),
}


def own_cases() -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Yield the cases of those three pieces, as `methods.cases` does."""
    lattice, fine = grid(512, 2)[0], {"bandwidth": 0.02, "samples": 8, "seed": 0}
    yield "512² grid", "fine spectrum", functools.partial(mt.spectral_density, lattice, **fine)

    groups = np.arange(20_000) // 5000
    root = np.random.default_rng(0).standard_normal((len(groups), 40)) * 0.3 ** groups[:, None]
    gram = aslinearoperator(root) @ aslinearoperator(root.T)
    by_group = functools.partial(mt.trace, rtol=0.1, seed=0)
    yield "operator of rank 40", "unequal groups", functools.partial(by_group, gram, groups=groups)

    torch.manual_seed(0)
    hidden = [part for _ in range(3) for part in (nn.Linear(128, 128, bias=False), nn.Tanh())]
    network, x = nn.Sequential(*hidden), torch.randn(64, 128)
    H = hessian((network(x) ** 2).mean(), network.parameters())
    yield "Hessian of a network", "layers", functools.partial(by_group, H, groups=H.groups)


@contextlib.contextmanager
def under(*changes: Callable[[], Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(change())
        yield


@functools.cache
def baseline(call: Callable[[], Any], setting: Callable[[], Any]) -> Outcome:
    return timed(call, LONGEST, setting)


def gain(call: Callable[[], Any], setting: Callable[[], Any], off: Callable[[], Any]) -> float:
    """Return the call's time without the piece over its time with it, or 1 if its work is the same.

    A notable ratio, either way, is timed twice more, in turns.
    """
    with_it, without, ratio = baseline(call, setting), functools.partial(under, setting, off), 1.0
    best, best_without = with_it.seconds, math.inf
    for turn in range(3):
        best = min(best, timed(call, LONGEST, setting).seconds) if turn else best
        outcome = timed(call, 4 * best + 0.02, without)
        if outcome.work == with_it.work:
            return 1.0
        best_without = min(best_without, outcome.seconds)
        ratio = best_without / best
        if 1 / NOTABLE < ratio < NOTABLE or (turn and ratio > AMPLE):
            break
    return ratio


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--pieces", nargs="*", default=[], help="words in the pieces' names")
    parser.add_argument("--all", action="store_true", help="search on, past a gain of 2")
    options, sampling = parser.parse_args(), functools.partial(restricted, without=EXACT)
    print_hardware(mt.available_backends()[0])
    every_case = list(cases(options.inputs, options.calls))
    for A, f, call in own_cases():
        if matches(A, options.inputs) and matches(f, options.calls):
            every_case.append((A, f, call))
    table("Gains", "piece", "calls", "largest gain", "on", "largest loss", "on")
    for name, piece in PIECES.items():
        if not matches(name, options.pieces):
            continue
        setting = sampling if piece.of_sampling else contextlib.nullcontext
        affected = [case for case in every_case if matches(case[1], piece.calls)]
        timings = [(baseline(call, setting).seconds, f"{f}, {A}", call) for A, f, call in affected]
        gains = [(1.0, "none")]
        for seconds, where, call in sorted(timings, key=lambda timing: timing[0]):
            if seconds < math.inf and (options.all or max(gains)[0] < AMPLE):
                gains.append((gain(call, setting, piece.off), where))
        (most, gained), (least, lost) = (pick(gains, key=lambda g: g[0]) for pick in (max, min))
        shown = "over 4" if math.isinf(most) else f"{most:.2f}"
        row(name, len(gains) - 1, shown, gained, f"{1 / least:.2f}", lost)


if __name__ == "__main__":
    main()
