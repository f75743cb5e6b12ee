"""`mubtrace demo`: estimates beside exact answers, on a generated graph and a generated matrix."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._applications.matrix_functions import logdet
from .._applications.triangles import triangles
from .._backends import get_backend
from .._estimate import Estimate
from .._plurals import counted
from .options import add_command, add_common, keywords
from .output import describe, print_json

# The ring's nodes, the edges for each of them, and the side of the grid. Each exact answer then
# takes about half a second, on NumPy alone or on a compiled backend.
_SIZES_FOR_NUMPY, _SIZES = (2**13, 96, 18), (2**15, 256, 40)
_SAMPLES, _GRID_SAMPLES = 32, 8
_METHODS = {
    "plain": "probes alone",
    "hubs": "hubs and probes",
    "wedges": "wedge sampling",
    "exact": "exact count",
}
_GRID_METHODS = {"auto": "Lanczos, probes", "exact": "Cholesky factor"}


class _Timed(NamedTuple):
    estimate: Estimate
    seconds: float


def register(commands: Any) -> None:
    parser = add_command(
        commands,
        "demo",
        "Time estimates beside exact answers, on generated inputs.",
        "It finds a graph's triangles and a grid's log-determinant by several methods, in a few "
        "seconds. Both inputs are smaller on the numpy backend.",
    )
    counts = (
        f"The triangles get {_SAMPLES} probes unless --samples, --rtol or --atol is given. The "
        f"log-determinant always gets {_GRID_SAMPLES}."
    )
    add_common(parser, 0.01, counts)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    options: dict[str, Any] = {"probe": "mub"} | keywords(arguments)
    on_numpy = get_backend(options.get("backend", "auto")).name == "numpy"
    nodes, edges_a_node, side = _SIZES_FOR_NUMPY if on_numpy else _SIZES
    graph, sizes = _ring(nodes, edges_a_node), {"nodes": nodes, "edges": nodes * edges_a_node}
    if not options.keys() & {"samples", "rtol", "atol"}:
        options["samples"] = _SAMPLES
    estimate = triangles(graph, **options)
    options = {name: value for name, value in options.items() if name != "max_samples"}
    options |= {"seed": estimate.seed, "progress": False}
    # Both estimators by probes get equally many, and wedges are drawn to the tolerance.
    probes = dict.fromkeys(("plain", "hubs"), estimate.samples or _SAMPLES)
    counts = _each_method(triangles, graph, _METHODS, probes, options)
    grid = _grid(side)
    options["samples"] = _GRID_SAMPLES
    logdet(grid, **options)  # so that no time includes an import
    logarithms = _each_method(logdet, grid, _GRID_METHODS, {"auto": _GRID_SAMPLES}, options)
    exact = counts["exact"].estimate.value
    if arguments.json:
        more = {"exact": exact, "routes": _as_json(counts), "logdet": _as_json(logarithms)}
        print_json(estimate.to_dict() | sizes | more)
        return
    inside = estimate.interval[0] <= exact <= estimate.interval[1]
    print(f"A ring of {nodes:,} nodes, with {sizes['edges']:,} edges between nearby ones")
    print(describe("triangles", estimate))
    print(f"exact count: {exact:,}, {'inside' if inside else 'outside'} the interval\n")
    _print_table("triangles", counts, _METHODS)
    print(f"\nThe Laplacian of a {side} x {side} x {side} grid, with {side**3:,} rows")
    _print_table("log det", logarithms, _GRID_METHODS)


def _ring(nodes: int, edges_a_node: int) -> Any:
    """Return a graph rich in triangles: each node is joined to half of those near it on a ring."""
    steps = 1 + np.random.default_rng(0).permutation(2 * edges_a_node)[:edges_a_node]
    neighbours = np.arange(nodes, dtype=np.int32)[:, None] + np.r_[steps, -steps].astype(np.int32)
    indices = np.sort(neighbours % nodes, axis=1).ravel()
    indptr = np.arange(nodes + 1, dtype=np.int32) * (2 * edges_a_node)
    return sp.csr_array((np.ones(len(indices), np.float32), indices, indptr), (nodes, nodes))


def _grid(side: int) -> Any:
    """Return the Laplacian of a cubic grid with Dirichlet boundaries."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(sp.kronsum(line, line), line, "csr")


def _each_method(
    function: Callable[..., Estimate],
    A: Any,
    methods: dict[str, str],
    samples: dict[str, int],
    options: dict[str, Any],
) -> dict[str, _Timed]:
    """Return each method's estimate and its time in seconds. `samples` has the fixed counts."""
    found = {}
    for method in methods:
        started = time.perf_counter()
        estimate = function(A, **options | {"method": method, "samples": samples.get(method)})
        found[method] = _Timed(estimate, time.perf_counter() - started)
    return found


def _as_json(found: dict[str, _Timed]) -> dict[str, Any]:
    return {method: e.to_dict() | {"seconds": seconds} for method, (e, seconds) in found.items()}


def _print_table(quantity: str, found: dict[str, _Timed], methods: dict[str, str]) -> None:
    exact, exact_seconds = found["exact"].estimate.value, found["exact"].seconds
    print(
        f"{'method':<24}{quantity:>12}{'interval':>10}{'off by':>9}{'time':>10}{'speed':>7}  draws"
    )
    for method, (e, seconds) in found.items():
        title = methods[method] if e.samples or method == "exact" else "counted instead"
        print(
            f"{method:<7}{title:<17}{e.value:>12,.0f}"
            f"{f'±{e._half_width() / exact:.3%}':>10}{abs(e.value / exact - 1):>9.3%}"
            f"{1000 * seconds:>7,.0f} ms{exact_seconds / seconds:>6.1f}x"
            f"  {counted(e.samples, e._drawn()) if e.samples else 'none'}"
        )
