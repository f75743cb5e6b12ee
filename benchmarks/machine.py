"""How well the machine is used: bandwidth, threads, growth with size, and start-up.

`kernels` times each kernel on R-MAT 20, with blocks of 32 float64 columns. Its bytes are those that
it asks for, whether or not they are in cache, and the bandwidth is that of x += y on all cores.
`threads` times whole calls on one thread and on all. Both give the best of many calls.

`growth` times a process's first large call to `triangles`, as the better of two processes. That
call touches new memory, and so takes longer than the repeated ones of the other scripts.

`startup` gives the median over 9 processes of what our import adds to `import scipy.sparse`, with
the bytecode cached. An estimator loads on first use, so the later rows name one.
"""

from __future__ import annotations

import compileall
import functools
import os
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from problems import graph, shifted_grid
from processes import first_call, size_of
from timing import parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.extension import thread_count
from mubtrace_gpu._operators import as_arcs, as_operator
from mubtrace_gpu._probes import make_probes


def stream_bandwidth(backend: Any) -> float:
    """Bytes a second, read and written, of x += y on arrays far larger than any cache."""
    threads = thread_count() if backend.xp is np else 1
    pairs = [backend.xp.ones((2, 2**26 // threads)) for _ in range(threads)]

    def add(pair: Any) -> None:
        pair[0] += pair[1]
        backend.to_host(pair[0, :1])

    with ThreadPoolExecutor(threads) as pool:
        return 3 * 8 * 2**26 / seconds(lambda: list(pool.map(add, pairs)))


def hot_kernels(name: str) -> list[tuple[str, float, Any]]:
    """Each with the bytes that it asks for: a gathered row counts every time, though cached."""
    backend, A = get_backend(name), graph("rmat-20")
    n, nnz, stream = A.shape[0], A.nnz, make_probes("mub", A.shape[0], 0).stream
    operator, grid = (as_operator(B, name, None) for B in (A, shifted_grid(1024, 0.05)[0]))
    X, Y = operator.probes(stream, 0, 16), operator.probes(stream, 16, 16)
    small, block = backend.xp.full(32, 0.1), 256 * n

    def simple_graph() -> Any:
        return backend.graphs.simple_graph(as_arcs(A, name, pattern=True)[0])

    simple = simple_graph()
    U = backend.graphs.orient(simple)
    R = backend.graphs.drop_hubs(U, 2048)
    return [
        ("probes", block, lambda: operator.probes(stream, 0, 16)),
        ("column dots", 2 * block, lambda: backend.column_dots(X, Y)),
        ("Lanczos update", 3 * block, lambda: backend.update(X, Y, small)),
        (
            "Lanczos step, 1024² grid",
            3 * block + 60 * n,
            lambda: grid.product.step(X, Y, small, small),
        ),
        ("block product", 260 * nnz + block, lambda: operator.multiply(X)),
        ("product from seeds", 8 * nnz + block, lambda: operator.probe_images(stream, 0, 16)),
        (
            "fused integer form",
            42 * nnz + 128 * n,
            lambda: operator.probe_forms(stream, 0, 16, 1, 2),
        ),
        ("input checks", 16 * nnz, simple_graph),
        ("orientation", 16 * nnz, lambda: backend.graphs.orient(simple)),
        ("2048 hub masks", 264 * U.nnz, lambda: backend.graphs.hub_triangles(U, 2048)),
        (
            "exact count of the rest",
            5 * backend.graphs.count_paths(R),
            lambda: backend.graphs.count_triangles(R),
        ),
    ]


def kernels(name: str) -> None:
    backend = get_backend(name)
    peak, probe = stream_bandwidth(backend), backend.xp.zeros(1)
    title = f"Kernels on R-MAT 20, 32 float64 columns; streaming bandwidth {peak / 1e9:.1f} GB/s"
    table(title, "kernel", "time", "GB/s", "share of bandwidth", "speed-up over 1 thread")
    for label, size, call in hot_kernels(name):

        def finished(call: Any = call) -> None:
            call()
            backend.to_host(probe)

        taken = seconds(finished, 1)
        with mock.patch.dict(os.environ, MUBTRACE_NUM_THREADS="1"):
            alone = seconds(finished, 1)
        rate = size / taken
        row(label, show(taken), f"{rate / 1e9:.1f}", f"{rate / peak:.0%}", f"{alone / taken:.2f}×")


def growth(backend: str) -> None:
    jobs = "auto", "plain", "exact"
    title = "triangles(): time, time an edge, and added peak memory over the size of the input"
    table(title, "R-MAT", "edges", "CSR input", "auto, ±1%", "plain, 32 probes", "exact")
    for scale in range(16, 23, 2):
        A = graph(f"rmat-{scale}")
        edges, size, cells = A.nnz // 2, size_of(A), []
        call = functools.partial(first_call, mt.triangles, graph("rmat-10"), A, backend=backend)
        for job in jobs:
            options = {"method": job, "samples": 32 if job == "plain" else None}
            taken, peak = min(call(**options) for _ in range(2))
            cells.append(f"{show(taken)}, {1e9 * taken / edges:.0f} ns, {peak / size:.2f}×")
        row(scale, f"{edges:,}", f"{size / 1e6:,.0f} MB", *cells)


def threads(backend: str) -> None:
    table("Whole calls", "call", "1 thread", f"{thread_count()} threads", "speed-up")
    A, grid = graph("rmat-18"), shifted_grid(500, 0.05)[0]
    calls = {
        "triangles, R-MAT 18": functools.partial(mt.triangles, A),
        "exact triangles, R-MAT 18": functools.partial(mt.triangles, A, method="exact"),
        "plain tr(A³), R-MAT 18": functools.partial(
            mt.trace, A, power=3, method="plain", samples=128
        ),
        "logdet, 500² grid": functools.partial(mt.logdet, grid),
    }
    for label, call in calls.items():
        call = functools.partial(call, seed=0, backend=backend)
        with mock.patch.dict(os.environ, MUBTRACE_NUM_THREADS="1"):
            alone = seconds(call)
        together = seconds(call)
        row(label, show(alone), show(together), f"{alone / together:.2f}×")


def startup(_: str) -> None:
    script = (
        "import time, scipy.sparse; started = time.perf_counter(); import mubtrace_gpu as mt;"
        "{}; print(time.perf_counter() - started)"
    )
    compileall.compile_dir(Path(mt.__file__).parent, quiet=1)  # as an install does
    table("Time that is added to import scipy.sparse", "import mubtrace_gpu, and then", "time")
    for then in ("pass", "mt.read_graph", "mt.triangles", "mt.trace", "mt.logdet"):
        command = [sys.executable, "-c", script.format(then)]
        row(
            then, show(statistics.median(float(subprocess.check_output(command)) for _ in range(9)))
        )


JOBS = {"kernels": kernels, "threads": threads, "growth": growth, "startup": startup}

if __name__ == "__main__":
    arguments = parser(__doc__, JOBS).parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend)
