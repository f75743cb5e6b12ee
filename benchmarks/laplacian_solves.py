"""Our approximate Cholesky preconditioner against that of the approx-chol package.

Each matrix is the Laplacian of a graph's largest component, without its last row and column. Steps
are those of SciPy's conjugate gradients, to a residual of 10⁻⁴ for a Gaussian vector. The last pair
of columns applies the preconditioner once to 16 vectors. approx-chol runs on one thread, and takes
one vector at a time. A time is the best of a few calls.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import problems
import scipy.sparse as sp
from timing import parser, print_hardware, row, seconds, show, table

from mubtrace_gpu._backends.rounding import EPS
from mubtrace_gpu._linalg.matrix import checked_matrix
from mubtrace_gpu._linalg.preconditioners import ApproximateCholesky
from mubtrace_gpu._operators import as_operator

RTOL, COLUMNS = 1e-4, 16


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


def factors(backend: str, graphs: list[str] | None) -> None:
    columns = ["steps, diagonal scaling", "steps, approx-chol", "steps, ours"]
    columns += ["set-up, approx-chol", "ours", f"{COLUMNS} columns, approx-chol", "ours"]
    table("Preconditioners of a grounded Laplacian", "graph", *columns)
    for name, make in GRAPHS.items():
        if not graphs or name in graphs:
            row(name, *compare_factors(problems.grounded(make()), backend))


JOBS = {"factors": factors}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graphs", nargs="*", help="the names of some rows")
    arguments = options.parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend, arguments.graphs)
