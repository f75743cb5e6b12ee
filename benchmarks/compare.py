"""Triangles and the plain estimator against their peers, from a CSR matrix in memory to the answer.

`exact` takes the fastest of NetworKit and four forms of GraphBLAS's masked product, whose time
includes sorting the nodes by degree. The unsorted forms are left out on the largest graphs. All
counts must be equal.

`plain` is the paper's estimator of tr(Aᵖ), with 256 real probe columns on both sides. Its peer is
imate in the matrix's precision. The numpy backend's peer is Hutchinson's estimator, written by hand
in SciPy on blocks of 32 columns.

`triangles` sets our default call against the general trace estimators of other libraries. Each
gets the smallest budget with an RMS error of 0.5% over 10 seeds. compare_graphs.py has the peer
that samples wedges.

A time is the best of repeated calls, or that of one slow call.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import peers
from equal_error import QuickProducts, ladder, rms_error, smallest_budget
from problems import PAPER_GRAPHS, graph, weighted
from threadpoolctl import threadpool_limits
from timing import log, parser, print_hardware, row, seconds, show, table, timed

import mubtrace_gpu as mt

GRAPHS = (*PAPER_GRAPHS, "rmat-18", "rmat-20")


def fastest_exact_peer(name: str) -> tuple[float, str, int]:
    A, results = graph(name), []
    for peer, prepare in peers.EXACT_TRIANGLES.items():
        if "unsorted" in peer and A.nnz > 10**7:
            continue  # minutes, on a skewed graph of this size
        taken, count = timed(prepare(A))
        results.append((taken, peer, count))
        log(f"{name}: {peer} {show(results[-1][0])}")
    assert len({result[2] for result in results}) == 1, f"the peers disagree: {results}"
    return min(results)


def our_times(count: Any) -> list[float]:
    return [seconds(functools.partial(count, method=method), 1) for method in ("exact", "auto")]


def exact(backend: str, graphs: list[str] | None) -> None:
    table(
        "Triangles against exact peers",
        "graph",
        "fastest peer",
        "its time",
        '"exact"',
        "ratio",
        "±1%",
        "ratio",
    )
    for name in graphs or (*PAPER_GRAPHS, "web-NotreDame", "rmat-18", "rmat-20"):
        count = functools.partial(mt.triangles, graph(name), seed=0, backend=backend)
        ours = our_times(count)
        theirs, peer, truth = fastest_exact_peer(name)
        assert count(method="exact").value == truth
        # The peers were timed for far longer, so ours get a second spell too.
        ours = [min(pair) for pair in zip(ours, our_times(count), strict=True)]
        row(name, peer, show(theirs), *(x for t in ours for x in (show(t), f"{theirs / t:.1f}×")))


def triangles(backend: str, graphs: list[str] | None, only: str | None = None) -> None:
    table(
        "Triangles to ±1% at 95%, against estimating peers at 0.5% RMS",
        "graph",
        "fastest peer (budget)",
        "its time",
        "ours",
        "our route",
        "our RMS error",
        "ratio",
    )
    for name in graphs or GRAPHS:
        A = graph(name)
        count = functools.partial(mt.triangles, A, backend=backend)
        truth, ours = count(method="exact").value, seconds(functools.partial(count, seed=0))
        error = rms_error(lambda seed, count=count: count(seed=seed).value, truth)
        best, winner = math.inf, ""
        for peer, prepare in peers.CUBE_TRACE.items():
            if only and not peer.startswith(only):
                continue
            estimate = prepare(A)
            # A lone peer's search is not timed, so it may as well have our products.
            searched = prepare(QuickProducts(A)) if only and "Hutch++" in peer else estimate
            with threadpool_limits(1, "blas"):
                budget = smallest_budget(searched, ladder(4), 6 * truth, 0.005, 1.5 * best)
            if budget is None:
                log(f"{name}: {peer} is slower")
                continue
            # Threads help or hinder the peers' tall QR factorisations, so both are tried.
            taken = seconds(functools.partial(estimate, budget, 1), 1)
            with threadpool_limits(1, "blas"):
                taken = min(taken, seconds(functools.partial(estimate, budget, 1), 1))
            log(f"{name}: {peer} needs a budget of {budget}: {show(taken)}")
            if taken < best:
                best, winner = taken, f"{peer} ({budget})"
        ours = min(ours, seconds(functools.partial(count, seed=0)))
        route = count(seed=0).method
        row(name, winner, show(best), show(ours), route, f"{error:.3%}", f"{best / ours:.1f}×")


def plain(backend: str, graphs: list[str] | None) -> None:
    columns = 256
    table(
        f'trace(A, method="plain") with {columns} real probe columns',
        "matrix",
        "power",
        "backend",
        "peer",
        "its time",
        "ours",
        "ratio",
    )

    def compare(label: str, A: Any, power: int, ours: str, peer: str, call: Any) -> None:
        options = {"power": power, "method": "plain", "samples": columns // 2, "backend": ours}
        mine, theirs = seconds(lambda: mt.trace(A, seed=0, **options)), seconds(call)
        row(label, power, ours, peer, show(theirs), show(mine), f"{theirs / mine:.2f}×")

    for name in graphs or ("rmat-18", "cit-HepTh"):
        G = graph(name)
        for dtype in ("float32", "float64"):
            for label, A in (name, G.astype(dtype)), (f"{name}, weighted", weighted(G, dtype)):
                call = functools.partial(peers.imate_cube(A, dtype), columns, 1)
                compare(f"{label}, {dtype}", A, 3, backend, "imate", call)
        A = weighted(G, "float64")
        for power in (1, 3):
            call = functools.partial(peers.block_hutchinson, A, np, columns, power)
            compare(f"{name}, weighted, float64", A, power, "numpy", "SciPy by hand", call)


JOBS = {"exact": exact, "triangles": triangles, "plain": plain}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="+", help="SNAP names, or rmat-SCALE")
    options.add_argument("--peer", help="for `triangles`, try only this one, such as SciPy")
    arguments = options.parse_args()
    JOBS["triangles"] = functools.partial(triangles, only=arguments.peer)
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend, arguments.graphs)
