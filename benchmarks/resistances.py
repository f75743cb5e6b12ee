"""Resistances and electrical closeness against NetworKit, and their time and memory."""

from __future__ import annotations

import functools
import math
import multiprocessing
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
from equal_error import ladder
from problems import graph
from processes import in_new_processes, size_of
from scipy.sparse.csgraph import laplacian
from timing import once, parser, print_hardware, row, show, table

import mubtrace_gpu as mt

GRAPHS = "ca-AstroPh", "cit-HepTh", "soc-Epinions1", "web-NotreDame", "rmat-18"
CHECKED = 256  # random entries, on which errors are measured
FEWEST, SEEDS = 6, (1, 2, 3)  # no fewer probes give an interval
LIMIT = 120  # seconds, after which the peer is stopped
COLUMNS = "graph", "its eps", "its time", "its error", "probes", "time", "error"
COLUMNS += "our default", "time", "error", "ratio"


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


def _serve(pipe: Any, peer: Callable[..., Any], *arguments: Any) -> None:
    run = peer(*arguments)
    pipe.send("started")
    pipe.send(once(run))


def within_limit(peer: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The peer's time and values, from a process of its own; the values are None if it is late."""
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    process = context.Process(target=_serve, args=(there, peer, *arguments))
    process.start()
    there.close()
    here.recv()
    found = here.recv() if here.poll(LIMIT) else (LIMIT, None)
    process.kill()
    process.join()
    return found


def race(
    name: str, eps: float, truth: Any, peer: tuple[float, Any], ours: Callable[..., Any]
) -> None:
    """Print the peer's time and error; ours with the fewest probes that match it; and our default.

    The ratio is to the quicker of our two, if it is as accurate as the peer.
    """

    def error(values: Any) -> float:
        return math.inf if values is None else float(np.mean((values / truth - 1) ** 2) ** 0.5)

    theirs, their_error = peer[0], error(peer[1])
    for samples in ladder(FEWEST):
        runs = [once(functools.partial(ours, samples=samples, seed=seed)) for seed in SEEDS]
        sampled_error = np.mean([error(values) ** 2 for _, (_, values) in runs]) ** 0.5
        if sampled_error <= their_error:
            break
    sampled = min(duration for duration, _ in runs)
    default, (method, values) = once(functools.partial(ours, seed=0))
    best = min(sampled, default if error(values) <= their_error else math.inf)
    over = "over " * (peer[1] is None)
    row(
        *(name, eps, over + show(theirs), "" if over else f"{their_error:.1%}"),
        *(samples, show(sampled), f"{sampled_error:.1%}"),
        *(method, show(default), f"{error(values):.1%}", f"{over}{theirs / best:.0f}×"),
    )


def edges(backend: str, graphs: list[str]) -> None:
    table("Every edge's resistance, against NetworKit's ApproxSpanningEdge", *COLUMNS)
    for name in graphs:
        A, eps = connected(name), 0.1
        chosen = np.random.default_rng(0).choice(A.nnz // 2, CHECKED, replace=False)
        rows, columns = A.nonzero()
        u, v = (ends[rows < columns][chosen] for ends in (rows, columns))

        def ours(A: Any = A, chosen: Any = chosen, **options: Any) -> tuple[str, Any]:
            found = mt.effective_resistance(A, backend=backend, **options)
            return found.method, found.value[chosen]

        peer = within_limit(peers.networkit_resistances, A, u, v, eps)
        race(name, eps, forms(A, u, v), peer, ours)


def closeness(backend: str, graphs: list[str]) -> None:
    table("The diagonal of L⁺, against NetworKit's ApproxElectricalCloseness", *COLUMNS)
    for name in graphs:
        A = connected(name)
        eps = 0.3 if A.nnz < 10**6 else 1.0  # or it would not end within the limit
        chosen = np.random.default_rng(0).choice(A.shape[0], CHECKED, replace=False)

        def ours(A: Any = A, chosen: Any = chosen, **options: Any) -> tuple[str, Any]:
            found = mt.electrical_closeness(A, backend=backend, **options)
            # The mean resistance from a node is its entry of the diagonal plus the mean entry.
            means = 1 / found.value / A.shape[0]
            return found.method, means[chosen] - means.mean() / 2

        peer = within_limit(peers.networkit_pseudo_diagonal, A, chosen, eps)
        race(name, eps, forms(A, chosen), peer, ours)


def memory(backend: str, _: list[str]) -> None:
    A = graph("rmat-20")
    title = f"Every edge's resistance on R-MAT 20, whose matrix takes {size_of(A) / 1e6:.0f} MB"
    table(title, "samples", "time", "added memory")
    with in_new_processes(A) as call:
        for samples in 16, 64, 256:
            used = call("effective_resistance", samples=samples, backend=backend)
            row(samples, show(used.seconds), f"{used.added_bytes / 1e6:,.0f} MB")


JOBS: dict[str, Callable[..., None]] = {job.__name__: job for job in (edges, closeness, memory)}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="+", default=GRAPHS)
    arguments = options.parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend, arguments.graphs)
