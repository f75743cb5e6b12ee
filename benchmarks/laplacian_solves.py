"""The approximate Cholesky preconditioner against the approx-chol package, and kirchhoff_index
against another release.
"""

from __future__ import annotations

import functools
import math
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import problems
import scipy.sparse as sp
from timing import log, parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt
from mubtrace_gpu._backends.rounding import EPS
from mubtrace_gpu._linalg.matrix import checked_matrix
from mubtrace_gpu._linalg.preconditioners import ApproximateCholesky
from mubtrace_gpu._operators import as_operator

RTOL, COLUMNS = 1e-4, 16
# This prints the best time and that call's result. Its arguments are the graph's file, the backend,
# the number of calls, and the seconds after which the system ends it, or 0.
KIRCHHOFF = """
import signal, sys, time, scipy.sparse, mubtrace_gpu as mt
A, found = scipy.sparse.load_npz(sys.argv[1]), []
for _ in range(int(sys.argv[3])):
    signal.setitimer(signal.ITIMER_REAL, float(sys.argv[4]))
    started = time.perf_counter()
    e = mt.kirchhoff_index(A, seed=0, backend=sys.argv[2])
    found.append((time.perf_counter() - started, f"{e.value:.4g}", e.method, mt.__file__))
print(*min(found))
"""


def lattice(side: int) -> Any:
    return sp.csr_array(problems.grid(side, 3)[0] < 0).astype(float)


def wide(A: Any) -> Any:
    """A graph whose weights have logarithms that are uniform, from 10⁻³ to 10³."""
    upper = sp.triu(A, format="csr")
    upper.data = 10 ** np.random.default_rng(0).uniform(-3, 3, upper.nnz)
    return sp.csr_array(upper + upper.T)


SNAP = "ca-AstroPh", "soc-Epinions1", "web-NotreDame"
GRAPHS: dict[str, Callable[[], Any]] = {
    **{name: functools.partial(problems.graph, name) for name in (*SNAP, "rmat-16")},
    "Delaunay mesh": lambda: problems.triangulation(200_000),
    "60³ grid": lambda: lattice(60),
    "60³ grid, wide weights": lambda: wide(lattice(60)),
}
INDEXED = {"100³ grid": lambda: lattice(100), "web-NotreDame": GRAPHS["web-NotreDame"]}


def cg_steps(A: Any, b: Any, precondition: Callable[[Any], Any]) -> int:
    """Return the steps of conjugate gradients until the residual is RTOL of b's length."""
    steps: list[Any] = []
    M = sp.linalg.LinearOperator(A.shape, precondition, dtype=float)
    _, failed = sp.linalg.cg(A, b, rtol=RTOL, M=M, callback=lambda _: steps.append(None))
    assert not failed
    return len(steps)


def compare_factors(A: Any, backend: str) -> list[Any]:
    """Return the cells of one grounded Laplacian."""
    import approx_chol

    matrix = checked_matrix(as_operator(A, backend, None), EPS, definite=True)
    build, peer_build = (
        functools.partial(ApproximateCholesky().build, matrix),
        functools.partial(approx_chol.factorize, A),
    )
    (left, right), peer = build().G.multipliers(matrix.operator), peer_build()
    B, diagonal = np.random.default_rng(0).standard_normal((A.shape[0], COLUMNS)), A.diagonal()
    columns, X = B.T.copy(), matrix.operator.backend.zeros(B.shape, B.dtype)
    X += B
    ways = (lambda r: r / diagonal), peer.solve, (lambda r: right(left(r[:, None])))
    steps = [cg_steps(A, columns[0], way) for way in ways]
    calls = peer_build, build, (lambda: list(map(peer.solve, columns))), (lambda: right(left(X)))
    return [*steps, *(show(seconds(call, 0.3, 5)) for call in calls)]


def factors(backend: str, graphs: list[str] | None, **_: Any) -> None:
    columns = ["steps, diagonal scaling", "steps, approx-chol", "steps, ours"]
    columns += ["set-up, approx-chol", "ours", f"{COLUMNS} columns, approx-chol", "ours"]
    table("Preconditioners of a grounded Laplacian", "graph", *columns)
    for name, make in GRAPHS.items():
        if not graphs or name in graphs:
            row(name, *compare_factors(problems.grounded(make()), backend))


def timed_index(file: Path, folder: Path, *arguments: Any) -> tuple[float, str]:
    """Return the time and the result of the package in this folder. A stopped call takes ∞."""
    command = [sys.executable, "-c", KIRCHHOFF, str(file), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode == -signal.SIGALRM:
        return math.inf, "stopped"
    done.check_returncode()
    duration, value, method, source = done.stdout.split(maxsplit=3)
    assert Path(source).is_relative_to(folder), f"{source} is not in {folder}"
    return float(duration), f"{value}, {method}"


def kirchhoff(
    backend: str, graphs: list[str] | None, release: Path | None, calls: int, limit: float
) -> None:
    if release is None:
        return log("`kirchhoff` needs --release")
    columns = "its time", "its result", "our time", "our result", "ratio"
    table("Default kirchhoff_index against another release", "graph", *columns)
    for name, make in INDEXED.items():
        if graphs and name not in graphs:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            sp.save_npz(file := Path(scratch, "graph.npz"), make(), compressed=False)
            ours, result = timed_index(file, Path(mt.__file__).parents[1], backend, calls, 0)
            theirs, its_result = timed_index(file, release, backend, calls, limit)
        over, theirs = ("over ", limit) if math.isinf(theirs) else ("", theirs)
        row(
            name, over + show(theirs), its_result, show(ours), result, f"{over}{theirs / ours:.1f}×"
        )


JOBS = {"factors": factors, "kirchhoff": kirchhoff}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="*", help="the names of some rows")
    options.add_argument(
        "--release",
        type=lambda given: Path(given).resolve(),
        help="a folder that holds its package",
    )
    options.add_argument("--calls", type=int, default=2, help="of which the best is shown")
    options.add_argument("--limit", type=float, default=0, help="seconds for the release's call")
    arguments = vars(options.parse_args())
    print_hardware(arguments["backend"])
    for job in arguments.pop("jobs") or JOBS:
        JOBS[job](**arguments)
