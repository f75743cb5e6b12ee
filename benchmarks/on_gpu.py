"""For a machine with a GPU: the cupy backend beside the CPU and a hand-written CuPy Hutchinson.

It needs no data files. Every answer is checked, and the output can be pasted into a report.
"""

from __future__ import annotations

import argparse
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from peers import block_hutchinson
from problems import graph, grid, matern, weighted
from timing import print_hardware, row, seconds, show, table

import mubtrace_gpu as mt

COLUMNS = 256
DEVIATIONS = 5  # standard errors, by which a right answer is off less than once in 10,000 times
ROUNDING = 1e-4  # relative, between two backends' sums over the same probes in float32


class Job(NamedTuple):
    name: str
    matrix: Any
    call: Callable[..., mt.Estimate]
    truth: float | None = None  # or else the CPU's answer
    power: int = 0  # of the hand-written estimator, if there is one


def jobs(scale: int) -> Iterator[Job]:
    """On about 2^scale rows, but for the dense matrix."""
    G, side = graph(f"rmat-{scale}"), round(2 ** (scale / 2))
    plain = functools.partial(mt.trace, power=3, method="plain", samples=COLUMNS // 2)
    triangles = mt.triangles(G, method="exact", backend=cpu()).value
    yield Job(f"plain tr(A³), R-MAT {scale}", G.astype(np.float32), plain, 6 * triangles, 3)
    yield Job("the same with weights", weighted(G, np.float32), plain, power=3)
    yield Job(f"triangles, R-MAT {scale}", G, mt.triangles, triangles)
    yield Job(f"heat trace, R-MAT {scale}", G, functools.partial(mt.heat_trace, times=1.0))
    A, eigenvalues = grid(side, 2, 0.05)
    yield Job(f"tr(A²), {side}² grid", A, functools.partial(mt.trace, power=2), sum(eigenvalues**2))
    yield Job(f"logdet, {side}² grid", A, mt.logdet, np.log(eigenvalues).sum())
    yield Job(f"logdet, Matérn, {8 * side:,} rows", matern(8 * side), mt.logdet)


def cpu() -> str:
    return next(name for name in mt.available_backends() if name != "cupy")


def half_width(estimate: mt.Estimate) -> float:
    """With room for rounding, as an exact answer has none."""
    return estimate.interval[1] - estimate.value + 1e-9 * abs(estimate.value)


def measure(job: Job, spend: float) -> bool:
    """Print a row, and say whether all its answers are right."""
    import cupy
    import cupyx.scipy.sparse

    def timed(call: Callable[[], Any]) -> tuple[float, Any]:
        answer = call()  # this compiles the kernels
        return seconds(call, spend), answer

    A = job.matrix
    there = cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(A)) if sp.issparse(A) else cupy.asarray(A)
    (resident, uploaded, native), answers = zip(
        *(
            timed(functools.partial(job.call, matrix, seed=0, backend=backend))
            for matrix, backend in [(there, "cupy"), (A, "cupy"), (A, cpu())]
        ),
        strict=True,
    )
    truth, doubt = (job.truth, 0) if job.truth else (answers[-1].value, half_width(answers[-1]))
    right = all(abs(e.value - truth) <= DEVIATIONS / 2 * (half_width(e) + doubt) for e in answers)
    by_hand = ["", ""]
    if job.power:
        # A plain mean has a wide interval, but its probes are the same on every backend.
        right &= all(math.isclose(e.value, answers[-1].value, rel_tol=ROUNDING) for e in answers)
        taken, value = timed(functools.partial(block_hutchinson, there, cupy, COLUMNS, job.power))
        right &= abs(value - truth) <= DEVIATIONS * (answers[0].stderr + doubt / 2)
        by_hand = [show(taken), f"{taken / resident:.1f}×"]
    route = f"{answers[0].method} on {answers[0].backend}"
    times = show(resident), show(uploaded), show(native), f"{native / resident:.1f}×"
    row(job.name, route, *times, *by_hand, "right" if right else "WRONG")
    return right


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=20, help="2^SCALE rows (default: 20)")
    parser.add_argument("--seconds", type=float, default=1, help="for each timing (default: 1)")
    arguments = parser.parse_args(words)
    try:
        print_hardware("cupy")
    except ValueError as error:
        parser.exit(2, f"{error}\n")
    print_hardware(cpu())
    table(
        f"mubtrace-gpu {mt.__version__}, best times",
        *("call", "route", "cupy", "cupy, from the host", cpu(), "ratio"),
        *("CuPy by hand", "ratio", "answers"),
    )
    results = [measure(job, arguments.seconds) for job in jobs(arguments.scale)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
