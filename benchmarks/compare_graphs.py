"""The answers for graphs against NetworKit, NetworkX and an earlier release."""

from __future__ import annotations

import functools
import math
import os
from typing import Any

import numpy as np
import peers
import scipy.sparse as sp
from equal_error import rms_error
from problems import PAPER_GRAPHS, arcs, graph, weighted
from processes import in_new_processes, size_of
from timing import log, parser, print_hardware, row, seconds, show, table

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
    jobs = "triangles", "node_triangles", "clustering"
    forms = {  # of the input to clustering(), and its weight
        "with loops": (lambda A: A + sp.eye_array(A.shape[0]), None),
        "bool": (lambda A: A.astype(bool), None),
        "weighted": (lambda A: weighted(A, float), True),
        "weighted, float32": (lambda A: weighted(A, np.float32), True),
        "weighted, with loops": (lambda A: weighted(A, float) + sp.eye_array(A.shape[0]), True),
    }
    table("Added peak memory over the size of the CSR input", "graph", "input", *jobs, *forms)
    for name in graphs or (*LARGER_SNAP, "rmat-18", "rmat-20"):
        A = graph(name)
        with in_new_processes(A) as call:
            shares = [call(job, backend=backend).added_bytes / size_of(A) for job in jobs]
        for make, weight in forms.values():
            with in_new_processes(B := make(A)) as call:
                usage = call("clustering", weight=weight, backend=backend)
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
            found = []
            taken = seconds(
                lambda f=function, A=A, o=found: o.append(f(A, seed=0, backend=backend))
            )
            e, label = found[0], f"{' × '.join(map(str, sides))} grid"
            errors = f"±{e.interval[1] / e.value - 1:.1e}", f"{abs(e.value / truth - 1):.1e}"
            row(label, function.__name__, show(taken), e.method, *errors)


def release(backend: str, graphs: list[str] | None, python: str | None = None) -> None:
    if python is None:
        return log("`release` needs --python")
    table("Default triangles() against another release", "graph", "its time", "ours", "ratio")
    for name in graphs or (*PAPER_GRAPHS, "facebook_combined", *LARGER_SNAP[1:]):
        with in_new_processes(graph(name)) as call:
            timed = functools.partial(call, "triangles", repeats=40, backend=backend)
            turns = [(timed(python=python).seconds, timed().seconds) for _ in range(2 * ROUNDS)]
        theirs, ours = np.min(turns, axis=0)
        row(name, show(theirs), show(ours), f"{theirs / ours:.2f}×")


_NETWORKX = networkx, networkx_directed, networkx_resistances
JOBS = {f.__name__: f for f in (triangles, clustering, *_NETWORKX, memory, laplacians, release)}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="+", help="SNAP names, or rmat-SCALE")
    options.add_argument("--python", type=os.path.abspath, help="one that has another release")
    arguments = options.parse_args()
    JOBS["release"] = functools.partial(release, python=arguments.python)
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend, arguments.graphs)
