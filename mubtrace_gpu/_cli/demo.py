"""`mubtrace demo`: a generated graph's triangles by MUB probes, beside the other routes."""

from __future__ import annotations

import argparse
import time
from typing import Any, NamedTuple

from .._applications.triangles import triangles
from .._estimate import Estimate
from .._plurals import counted
from .._rmat import rmat
from .options import add_command, add_common, keywords
from .output import describe, note, print_json

_SCALE = 16
_SAMPLES = 32
_ROUTES = {
    "plain": "probes alone",
    "hubs": "hubs and probes",
    "wedges": "wedge sampling",
    "exact": "exact count",
}


class _Timed(NamedTuple):
    estimate: Estimate
    seconds: float


def register(commands: Any) -> None:
    parser = add_command(commands, "demo", "count a generated graph's triangles by each route")
    add_common(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    graph = rmat(_SCALE)
    sizes = {"nodes": graph.shape[0], "edges": graph.nnz // 2}
    note(f"R-MAT graph of scale {_SCALE}: {sizes['nodes']:,} nodes, {sizes['edges']:,} edges")
    options: dict[str, Any] = {"probe": "mub"} | keywords(arguments)
    if not options.keys() & {"samples", "rtol", "atol"}:
        options["samples"] = _SAMPLES  # left alone, "auto" would count a graph this small exactly
    estimate = triangles(graph, **options)
    # Timed after that, so that no time includes an import or a compilation of what all share.
    options |= {"seed": estimate.seed, "progress": False}
    routes = {method: _timed(graph, method, options, estimate.samples) for method in _ROUTES}
    exact = routes["exact"].estimate.value
    if arguments.json:
        found = {name: e.to_dict() | {"seconds": seconds} for name, (e, seconds) in routes.items()}
        print_json(estimate.to_dict() | sizes | {"exact": exact, "routes": found})
        return
    inside = estimate.interval[0] <= exact <= estimate.interval[1]
    print(describe("triangles", estimate))
    print(f"exact count: {exact:,}, {'inside' if inside else 'outside'} the interval\n")
    print(f"{'method':<26}{'triangles':>12}{'interval':>11}{'off by':>10}{'time':>11}  draws")
    for method, (e, seconds) in routes.items():
        route = _ROUTES[method] if e.samples or method == "exact" else "counted instead"
        print(
            f"{method:<8}{route:<18}{e.value:>12,.0f}"
            f"{f'±{e._half_width() / exact:.3%}':>11}{abs(e.value / exact - 1):>10.3%}"
            f"{1000 * seconds:>8,.1f} ms  {counted(e.samples, e._drawn()) if e.samples else 'none'}"
        )


def _timed(graph: Any, method: str, options: dict[str, Any], probes: int) -> _Timed:
    """Return one method's estimate and its time in seconds.

    Both estimators by probes get equally many, and wedges are drawn to the tolerance.
    """
    samples = (probes or _SAMPLES) if method in ("plain", "hubs") else None
    options = {name: value for name, value in options.items() if name != "max_samples"}
    options |= {"method": method, "samples": samples}
    started = time.perf_counter()
    estimate = triangles(graph, **options)
    return _Timed(estimate, time.perf_counter() - started)
