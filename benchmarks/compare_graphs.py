"""The answers for graphs against NetworKit and NetworkX, and their memory.

`triangles` is our default call, to ±1% at 95%, whose RMS error is measured over 10 seeds.
NetworKit's `approxGlobal` gets the 196²(1 − p)/p wedges that this tolerance takes at the true
transitivity p, for an RMS error of 0.51%. `clustering` is exact on both sides, and NetworKit has
`turbo=True`. In both, NetworKit's graph is built outside the timing, the sides take turns, and a
time is the best of many calls.

The `networkx` jobs make one NetworkX call with and without our backend, and compare the answers.
Our time includes converting the graph. The resistances are those of the largest component.

`memory` gives the resident memory that a call adds at its peak, in a new process, over the size of
its CSR input. `laplacians` makes default calls on grids of a million nodes, with intervals and
errors that are relative, against the closed form.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import peers
import scipy.sparse as sp
from equal_error import rms_error
from problems import arcs, graph, weighted
from processes import first_call, size_of
from timing import parser, print_hardware, row, seconds, show, table, timed

import mubtrace_gpu as mt

LARGER_SNAP = "cit-HepTh", "soc-Epinions1", "web-NotreDame"
ROUNDS = 3  # the two sides take turns, so that a busy spell falls on both


def by_turns(*calls: Any) -> list[float]:
    return np.min([[seconds(call, 1) for call in calls] for _ in range(ROUNDS)], axis=0).tolist()


def triangles(backend: str, graphs: list[str] | None) -> None:
    title = "Triangles to ±1% at 95%, against NetworKit's approxGlobal"
    table(title, "graph", "its wedges", "its time", "ours", "our route", "our RMS error", "ratio")
    for name in graphs or ("soc-Epinions1", "rmat-18", "rmat-20", "rmat-22"):
        A = graph(name)
        estimate = functools.partial(mt.transitivity, A, backend=backend)
        p, peer = estimate(method="exact").value, peers.networkit_transitivity(A)
        wedges = math.ceil(196**2 * (1 - p) / p)
        assert abs(peer(wedges) / p - 1) < 0.03
        error = rms_error(lambda seed, estimate=estimate: estimate(seed=seed).value, p)
        count = functools.partial(mt.triangles, A, seed=0, backend=backend)
        theirs, ours = by_turns(functools.partial(peer, wedges), count)
        times = show(theirs), show(ours)
        row(name, f"{wedges:,}", *times, count().method, f"{error:.2%}", f"{theirs / ours:.1f}×")


def clustering(backend: str, graphs: list[str] | None) -> None:
    title = "clustering() against NetworKit's LocalClusteringCoefficient(turbo=True)"
    table(title, "graph", "its time", "ours", "ratio")
    for name in graphs or (*LARGER_SNAP, "rmat-18"):
        A = graph(name)
        peer = peers.networkit_clustering(A)
        call = functools.partial(mt.clustering, A, backend=backend)
        np.testing.assert_allclose(call().value, peer(), rtol=1e-12)
        theirs, ours = by_turns(peer, call)
        row(name, show(theirs), show(ours), f"{theirs / ours:.1f}×")


def _through_networkx(title: str, name: str, G: Any, calls: dict[str, Any]) -> None:
    table(f"{title}, with the conversion", "graph", "call", "alone", "ours", "ratio")
    for label, function in calls.items():
        found: dict[str, Any] = {}

        def call(backend: str, f: Any = function, found: Any = found) -> None:
            G.__networkx_cache__.clear()
            result = f(G, backend=backend)
            found[backend] = list(result.values()) if isinstance(result, dict) else result

        theirs, ours = (seconds(functools.partial(call, b), 1) for b in ("networkx", "mubtrace"))
        np.testing.assert_allclose(found["mubtrace"], found["networkx"], rtol=1e-8)
        row(name, label, show(theirs), show(ours), f"{theirs / ours:.1f}×")


def networkx(_: str, graphs: list[str] | None) -> None:
    import networkx as nx

    for name in graphs or ("cit-HepTh",):
        G = nx.Graph(np.transpose(sp.triu(graph(name)).nonzero()).tolist())
        calls = {f.__name__: f for f in (nx.clustering, nx.triangles)}
        _through_networkx("NetworkX's triangles", name, G, calls)


def networkx_directed(_: str, graphs: list[str] | None) -> None:
    import networkx as nx

    for name in graphs or ("cit-HepTh",):
        G = nx.DiGraph(np.transpose(arcs(name).nonzero()).tolist())
        _through_networkx("NetworkX's directed clustering", name, G, {"clustering": nx.clustering})


def networkx_resistances(_: str, graphs: list[str] | None) -> None:
    import networkx as nx

    for name in graphs or ("ca-GrQc",):
        G = nx.Graph(np.transpose(sp.triu(graph(name)).nonzero()).tolist())
        G = G.subgraph(max(nx.connected_components(G), key=len)).copy()
        calls = {
            "resistance_distance": functools.partial(nx.resistance_distance, nodeA=next(iter(G))),
            "effective_graph_resistance": nx.effective_graph_resistance,
            "kemeny_constant": nx.kemeny_constant,
            "information_centrality": nx.information_centrality,
        }
        _through_networkx("NetworkX's resistances in the largest component", name, G, calls)


def memory(backend: str, graphs: list[str] | None) -> None:
    jobs = {f.__name__: f for f in (mt.triangles, mt.node_triangles, mt.clustering)}
    forms = {  # of the input to clustering(), and its weight
        "with loops": (lambda A: A + sp.eye_array(A.shape[0]), None),
        "bool": (lambda A: A.astype(bool), None),
        "weighted": (lambda A: weighted(A, float), True),
        "weighted, float32": (lambda A: weighted(A, np.float32), True),
        "weighted, with loops": (lambda A: weighted(A, float) + sp.eye_array(A.shape[0]), True),
    }
    table("Added peak memory over the size of the CSR input", "graph", "input", *jobs, *forms)
    for name in graphs or (*LARGER_SNAP, "rmat-18", "rmat-20"):
        A, small = graph(name), graph("rmat-10")
        uses = (first_call(job, small, A, backend=backend) for job in jobs.values())
        shares = [usage.added_bytes / size_of(A) for usage in uses]
        for make, weight in forms.values():
            B = make(A)
            usage = first_call(mt.clustering, make(small), B, weight=weight, backend=backend)
            shares.append(usage.added_bytes / size_of(B))
        row(name, f"{size_of(A) / 1e6:,.0f} MB", *(f"{share:.2f}×" for share in shares))


def laplacians(backend: str, _: list[str] | None) -> None:
    table("Sums over a Laplacian", "graph", "call", "time", "method", "interval", "error")
    for sides in (100, 100, 100), (1000, 1000):
        paths = [sp.eye_array(k, k=1) + sp.eye_array(k, k=-1) for k in sides]
        A = sp.csr_array(functools.reduce(sp.kronsum, paths))
        modes = [4 * np.sin(np.pi / 2 * np.arange(k) / k) ** 2 for k in sides]
        n, eigenvalues = A.shape[0], functools.reduce(np.add.outer, modes).ravel()[1:]
        for function, truth in (
            (mt.log_spanning_trees, np.log(eigenvalues).sum() - np.log(n)),
            (mt.kirchhoff_index, n * (1 / eigenvalues).sum()),
        ):
            taken, e = timed(functools.partial(function, A, seed=0, backend=backend))
            label = f"{' × '.join(map(str, sides))} grid"
            errors = f"±{e.interval[1] / e.value - 1:.1e}", f"{abs(e.value / truth - 1):.1e}"
            row(label, function.__name__, show(taken), e.method, *errors)


_NETWORKX = networkx, networkx_directed, networkx_resistances
JOBS = {f.__name__: f for f in (triangles, clustering, *_NETWORKX, memory, laplacians)}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="+", help="SNAP names, or rmat-SCALE")
    arguments = options.parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend, arguments.graphs)
