"""Resistances and electrical closeness against NetworKit, and their time and memory."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
from equal_error import ladder
from problems import graph
from processes import in_new_processes, size_of
from scipy.sparse.csgraph import laplacian
from timing import parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt

GRAPHS = "ca-AstroPh", "cit-HepTh", "soc-Epinions1", "web-NotreDame", "rmat-18"
CHECKED = 256  # random entries, on which errors are measured
FEWEST = 6  # probes that give an interval
COLUMNS = "graph", "its time", "its error", "our probes", "our time", "our error", "ratio"


@functools.cache
def connected(name: str) -> Any:
    """The adjacency matrix of a graph's largest component."""
    edges = np.transpose(graph(name).nonzero())
    return mt.from_edges(edges, directed=False).largest_component().adjacency


def forms(A: Any, first: Any, second: Any = None) -> Any:
    """bᵀL⁺b for b = e_first − e_second, or else e_first, by solves whose residuals are checked."""
    L, found = mt.prepare(laplacian(A).tocsr()), []
    for part in np.split(np.arange(CHECKED), CHECKED // 32):
        B = np.zeros((A.shape[0], len(part)))
        B[first[part], np.arange(len(part))] = 1
        if second is not None:
            B[second[part], np.arange(len(part))] = -1
        found.append(np.einsum("ij,ij->j", B, mt.solve(L, B, pseudo=True, rtol=1e-6)))
    return np.concatenate(found)


def race(name: str, truth: Any, peer: Callable[[], Any], ours: Callable[..., Any]) -> None:
    """Print the peer's time and RMS relative error, and ours with the fewest probes that match."""

    def error(values: Any) -> float:
        return float(np.mean((values / truth - 1) ** 2) ** 0.5)

    started = time.perf_counter()
    their_error = error(peer())
    theirs = time.perf_counter() - started
    for samples in ladder(FEWEST):
        our_error = (
            np.mean([error(ours(samples=samples, seed=seed)) ** 2 for seed in (1, 2)]) ** 0.5
        )
        if our_error <= their_error:
            break
    our_time = seconds(functools.partial(ours, samples=samples, seed=0), 1)
    ours_shown = samples, show(our_time), f"{our_error:.1%}"
    row(name, show(theirs), f"{their_error:.1%}", *ours_shown, f"{theirs / our_time:.0f}×")


def edges(backend: str, graphs: list[str], eps: float | None) -> None:
    eps = eps or 0.1
    table(f"Every edge's resistance, against ApproxSpanningEdge at eps = {eps}", *COLUMNS)
    for name in graphs:
        A = connected(name)
        chosen = np.random.default_rng(0).choice(A.nnz // 2, CHECKED, replace=False)
        rows, columns = A.nonzero()
        u, v = (ends[rows < columns][chosen] for ends in (rows, columns))

        def ours(A: Any = A, chosen: Any = chosen, **options: Any) -> Any:
            return mt.effective_resistance(A, backend=backend, **options).value[chosen]

        race(name, forms(A, u, v), peers.networkit_resistances(A, u, v, eps), ours)


def closeness(backend: str, graphs: list[str], eps: float | None) -> None:
    eps = eps or 0.3
    table(f"The diagonal of L⁺, against ApproxElectricalCloseness at eps = {eps}", *COLUMNS)
    for name in graphs:
        A = connected(name)
        chosen = np.random.default_rng(0).choice(A.shape[0], CHECKED, replace=False)

        def ours(A: Any = A, chosen: Any = chosen, **options: Any) -> Any:
            # The mean resistance from a node is its entry of the diagonal plus the mean entry.
            means = 1 / mt.electrical_closeness(A, backend=backend, **options).value / A.shape[0]
            return means[chosen] - means.mean() / 2

        race(name, forms(A, chosen), peers.networkit_pseudo_diagonal(A, chosen, eps), ours)


def defaults(backend: str, graphs: list[str], _: float | None) -> None:
    table("With default settings", "graph", "function", "time", "method", "probes")
    for name in graphs:
        for function in mt.effective_resistance, mt.electrical_closeness, mt.kemeny_constant:
            A, started = connected(name), time.perf_counter()
            found = function(A, seed=0, backend=backend)
            duration = show(time.perf_counter() - started)
            row(name, function.__name__, duration, found.method, found.samples)


def memory(backend: str, *_: Any) -> None:
    A = graph("rmat-20")
    title = f"Every edge's resistance on R-MAT 20, whose matrix takes {size_of(A) / 1e6:.0f} MB"
    table(title, "samples", "time", "added memory")
    with in_new_processes(A) as call:
        for samples in 16, 64, 256:
            used = call("effective_resistance", samples=samples, backend=backend)
            row(samples, show(used.seconds), f"{used.added_bytes / 1e6:,.0f} MB")


JOBS: dict[str, Callable[..., None]] = {
    job.__name__: job for job in (edges, closeness, defaults, memory)
}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="+", default=GRAPHS)
    options.add_argument("--eps", type=float, help="NetworKit's (default: 0.1 and 0.3)")
    arguments = options.parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend, arguments.graphs, arguments.eps)
