"""Subgraph centrality beside SciPy, and small heat traces beside netlsd, with default settings.

An error is the RMS of the relative errors against a Taylor series that is summed to the last digit:
at 1,000 random nodes of the road graph, and at 16 nodes of web-NotreDame that are evenly spaced in
rank. The road graph is a Delaunay mesh's minimum spanning tree with a fifth of its other edges.
SciPy sums the sparse Taylor series of exp(A/2) and squares it, to the least degree whose error is
within ours, and to the one below. Our time on the road graph is the best of some calls, and the
other times are of one call.

`growth` gives the microseconds for each node as a graph grows. Its hub is joined to every tenth
node. In `heat`, each side takes 1,000 Barabási–Albert graphs in a loop, in turns of 50, at netlsd's
250 times and without its normalisation. Their sizes are uniform on a logarithmic scale.
"""

from __future__ import annotations

import functools
import itertools
import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from problems import graph, grid, roads, triangulation, weighted
from scipy.sparse.csgraph import reverse_cuthill_mckee
from timing import once, parser, print_hardware, row, show, table, timed

import mubtrace_gpu as mt


def half_series(A: Any, degree: int, rows: Any = None) -> Any:
    """The squared lengths of these columns of the Taylor series of exp(A/2), in sparse matrices."""
    total = first = sp.eye_array(A.shape[0], format="csr")
    if rows is not None:
        total = first = first[:, rows]
    for j in range(degree, 0, -1):
        total = first + A / (2 * j) @ total
    total.data **= 2
    return total.sum(axis=0)


def reordered_half_series(A: Any, degree: int) -> Any:
    order = reverse_cuthill_mckee(A, symmetric_mode=True)
    values = np.empty(len(order))
    values[order] = half_series(A[order][:, order], degree)
    return values


def error(values: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((values / truth - 1) ** 2)))


def road(arguments: Any) -> None:
    A = sp.csr_array(roads(10**6))
    rows = np.random.default_rng(0).choice(A.shape[0], 1000, replace=False)
    truth = half_series(A, 20, rows)
    ours, e = timed(lambda: mt.subgraph_centrality(A, backend=arguments.backend))
    table("a road graph of 10⁶ nodes", "method", "error", "time", "over ours")
    row(f"ours, {e.method}", f"{(goal := error(e.value[rows], truth)):.1e}", show(ours), 1)
    enough = next(k for k in itertools.count(1) if error(half_series(A, k, rows), truth) <= goal)
    for name, series, degree in (
        ("SciPy", half_series, enough),
        ("SciPy after Cuthill–McKee", reordered_half_series, enough),
        ("SciPy after Cuthill–McKee", reordered_half_series, enough - 1),
    ):
        taken, values = once(functools.partial(series, A, degree))
        found = f"{error(values[rows], truth):.1e}", show(taken), f"{taken / ours:.1f}"
        row(f"{name}, degree {degree}", *found)


def web(arguments: Any) -> None:
    A = graph("web-NotreDame")
    ours, e = once(lambda: mt.subgraph_centrality(A, seed=0, backend=arguments.backend))
    rows = np.argsort(e.value)[np.linspace(0, A.shape[0] - 1, 16).astype(int)]
    term = total = sp.eye_array(A.shape[0], format="csc")[:, rows].toarray()
    for j in range(1, 180):
        total = total + (term := A @ term / (2 * j))
    truth = (total**2).sum(axis=0)
    table("web-NotreDame", "method", "products", "error", "time")
    row(e.method, f"{e.matvecs:,}", f"{error(e.value[rows], truth):.1e}", show(ours))


def with_hub(A: Any) -> Any:
    """The graph with one more node, which is joined to every tenth of the others."""
    spokes = sp.csr_array(np.arange(A.shape[0])[None] % 10 == 0, dtype=float)
    return sp.block_array([[A, spokes.T], [spokes, None]], format="csr")


def growth(arguments: Any) -> None:
    road = functools.cache(roads)
    families = {
        "road": road,
        "road, weighted": lambda n: weighted(road(n), float),
        "road with a hub": lambda n: with_hub(road(n)),
        "Delaunay mesh": triangulation,
        "square grid": lambda n: (grid(round(n**0.5), 2)[0] < 0).astype(float),
        "cubic grid": lambda n: (grid(round(n ** (1 / 3)), 3)[0] < 0).astype(float),
    }
    sizes = 15_625, 62_500, 250_000
    table("µs a node", "graph", "method", *(f"{n:,} nodes" for n in sizes))
    for name, make in families.items():
        options = {"weight": "weighted" in name, "seed": 0, "backend": arguments.backend}
        mt.subgraph_centrality(make(1000), **options)  # which imports what it needs
        calls = (functools.partial(mt.subgraph_centrality, make(n), **options) for n in sizes)
        runs = list(map(once, calls))
        each = (f"{1e6 * taken / len(e.value):.2g}" for taken, e in runs)
        row(name, runs[-1][1].method, *each)


def heat(arguments: Any) -> None:
    import netlsd
    import networkx as nx

    times, rng = np.logspace(-2, 2, 250), np.random.default_rng(0)
    ours = lambda G: mt.heat_trace(G, times, backend=arguments.backend).value  # noqa: E731
    theirs = lambda G: netlsd.heat(G, times, normalization="none")  # noqa: E731
    columns = "nodes", "input", "ours", "netlsd", "netlsd over ours", "largest difference"
    table("heat traces of 1,000 Barabási–Albert graphs", *columns)
    for least, most in (10, 50), (20, 400):
        sizes = np.exp(rng.uniform(np.log(least), np.log(most), 1000)).astype(int).tolist()
        graphs = [nx.barabasi_albert_graph(n, 2, seed=i) for i, n in enumerate(sizes)]
        matrices = [nx.to_scipy_sparse_array(G, dtype=float) for G in graphs]
        arrays = [A.toarray() for A in matrices]
        for name, inputs in ("NetworkX", graphs), ("SciPy", matrices), ("dense", arrays):
            taken, values = np.zeros(2), ([], [])
            for start, (k, f) in itertools.product(range(0, 1000, 50), enumerate((ours, theirs))):
                f(inputs[0])
                spent, found = once(functools.partial(list, map(f, inputs[start : start + 50])))
                values[k].extend(found)
                taken[k] += spent
                time.sleep(0.12)  # while the threads of this library's BLAS spin
            ratio, gap = taken[1] / taken[0], abs(np.divide(*values) - 1).max()
            row(f"{least} to {most}", name, *map(show, taken), f"{ratio:.2f}", f"{gap:.0e}")


JOBS = {job.__name__: job for job in (road, web, growth, heat)}

if __name__ == "__main__":
    arguments = parser(__doc__, JOBS).parse_args()
    print_hardware(arguments.backend)
    for name in arguments.jobs or JOBS:
        JOBS[name](arguments)
