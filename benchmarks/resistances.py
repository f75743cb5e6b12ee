"""Resistances and electrical closeness against NetworKit, and their time and memory.

Each graph is cut down to its largest component. An error is the RMS of the relative errors at 256
random entries, against solves to a residual of 10⁻⁶. Closeness is judged by the diagonal of L⁺. Our
error is over three seeds, with the best time. NetworKit's is of one run, and can move by half.

We run by default, and with 6 probes, which are the fewest that give an interval. Those are often
far more accurate than NetworKit at its usual `eps`. It then runs again at a smaller one, which is
chosen to reach our error but to take at most about 30 s. A ratio is to the quickest call of ours
that is at least as accurate as that run. NetworKit's graph is built outside the timing.

`memory` gives the resident memory that a call adds at its peak, its result included.
"""

from __future__ import annotations

import functools
import math
import multiprocessing
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
from problems import graph
from processes import first_call, size_of
from scipy.sparse.csgraph import laplacian
from timing import once, parser, print_hardware, row, show, table

import mubtrace_gpu as mt

GRAPHS = "ca-AstroPh", "cit-HepTh", "soc-Epinions1", "web-NotreDame", "rmat-18"
CHECKED = 256  # random entries, on which errors are measured
FEWEST, SEEDS = 6, (1, 2, 3)  # no fewer probes give an interval
PATIENCE = 30  # seconds, that the peer's second run is planned to take at most
COLUMNS = "graph", "probes", "time", "error", "by default", "time", "error"
COLUMNS += "its eps", "its time", "its error", "ratio"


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


def within_limit(limit: float, peer: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The peer's time and values, from a process of its own; the values are None if it is late."""
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    process = context.Process(target=_serve, args=(there, peer, *arguments))
    process.start()
    there.close()
    here.recv()
    found = here.recv() if here.poll(limit) else (limit, None)
    process.kill()
    process.join()
    return found


def race(name: str, truth: Any, ours: Callable[..., Any], eps: float, *peer: Any) -> None:
    """Print our times and errors, by the fewest probes and by default, and then the peer's.

    `peer` has the arguments of `within_limit` but eps. It runs at this eps, and again at one nearer
    to our probes' error. The ratio is to the quickest call of ours that is as accurate.
    """

    def error(values: Any) -> float:
        return math.inf if values is None else float(np.mean((values / truth - 1) ** 2) ** 0.5)

    def sampled(samples: int) -> tuple[float, float]:
        runs = [once(functools.partial(ours, samples=samples, seed=seed)) for seed in SEEDS]
        squares = [error(values) ** 2 for _, (_, values) in runs]
        return min(duration for duration, _ in runs), float(np.mean(squares)) ** 0.5

    duration, (method, values) = once(functools.partial(ours, seed=0))
    default, fewest = (duration, error(values)), sampled(FEWEST)
    cells = [name, FEWEST, show(fewest[0]), f"{fewest[1]:.1%}"]
    cells += [method, show(default[0]), f"{default[1]:.1%}"]
    for _ in range(2):
        theirs, values = within_limit(*peer, eps)
        their_error, over = error(values), "over " * (values is None)
        samples, found = FEWEST, fewest
        while found[1] > their_error:
            found = sampled(samples := math.ceil(1.2 * samples))
        best = min(duration for duration, reached in (found, default) if reached <= their_error)
        more = f", at {samples} probes" * (samples > FEWEST and best == found[0])
        ratio = f"{over}{theirs / best:.0f}×{more}"
        row(*cells, f"{eps:.2g}", over + show(theirs), "" if over else f"{their_error:.1%}", ratio)
        # Its error goes as eps, and its time as the inverse square.
        factor = max(fewest[1] / their_error, (theirs / PATIENCE) ** 0.5)
        if factor > 0.8:
            break
        cells, eps = [""] * len(cells), eps * factor


def edges(backend: str, graphs: list[str], eps: float | None, limit: float) -> None:
    table("Every edge's resistance, against NetworKit's ApproxSpanningEdge", *COLUMNS)
    for name in graphs:
        A = connected(name)
        chosen = np.random.default_rng(0).choice(A.nnz // 2, CHECKED, replace=False)
        rows, columns = A.nonzero()
        u, v = (ends[rows < columns][chosen] for ends in (rows, columns))

        def ours(A: Any = A, chosen: Any = chosen, **options: Any) -> tuple[str, Any]:
            found = mt.effective_resistance(A, backend=backend, **options)
            return found.method, found.value[chosen]

        race(name, forms(A, u, v), ours, eps or 0.1, limit, peers.networkit_resistances, A, u, v)


def closeness(backend: str, graphs: list[str], eps: float | None, limit: float) -> None:
    table("The diagonal of L⁺, against NetworKit's ApproxElectricalCloseness", *COLUMNS)
    for name in graphs:
        A = connected(name)
        first = eps or (0.3 if A.nnz < 750_000 else 1.0)  # or it would not end within a minute
        chosen = np.random.default_rng(0).choice(A.shape[0], CHECKED, replace=False)

        def ours(A: Any = A, chosen: Any = chosen, **options: Any) -> tuple[str, Any]:
            found = mt.electrical_closeness(A, backend=backend, **options)
            # The mean resistance from a node is its entry of the diagonal plus the mean entry.
            means = 1 / found.value / A.shape[0]
            return found.method, means[chosen] - means.mean() / 2

        race(name, forms(A, chosen), ours, first, limit, peers.networkit_pseudo_diagonal, A, chosen)


def memory(backend: str, **_: Any) -> None:
    A = graph("rmat-20")
    title = f"Every edge's resistance on R-MAT 20, whose matrix takes {size_of(A) / 1e6:.0f} MB"
    table(title, "samples", "time", "added memory")
    call = functools.partial(first_call, mt.effective_resistance, graph("rmat-10"), A)
    for samples in 16, 64, 256:
        used = call(samples=samples, backend=backend)
        row(samples, show(used.seconds), f"{used.added_bytes / 1e6:,.0f} MB")


JOBS: dict[str, Callable[..., None]] = {job.__name__: job for job in (edges, closeness, memory)}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="+", default=GRAPHS)
    options.add_argument("--eps", type=float, help="of the peer's first run")
    options.add_argument("--limit", type=float, default=60, help="seconds for a run of the peer")
    arguments = vars(options.parse_args())
    print_hardware(arguments["backend"])
    for job in arguments.pop("jobs") or JOBS:
        JOBS[job](**arguments)
