"""logdet against imate, primate and matfree at equal RMS error.

The matrices are L + 0.05·I for the Dirichlet Laplacian L of a 500² grid, L + I for soc-Epinions1,
and a 50³ grid's L, alone and at 50 shifts from 0.001 to 10. Our error is the relative RMS over 30
seeds.

All three peers average the same Gauss quadrature over Rademacher probes, so their mean square error
is bias(depth)² + variance / samples. Both terms are measured, which gives each peer's smallest
budget without a search by whole runs. The fastest peer then runs at that budget for ten seeds, or
for one, as --minutes allows. If even one would take longer, it is not run and has no time.

Each peer is tried in single and in double precision. With shifts, imate is the only peer. It takes
them as an `AffineMatrixFunction`, and an error is the RMS over the shifts.
"""

from __future__ import annotations

import functools
import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import peers
from equal_error import SEEDS
from problems import grid, shifted_grid, shifted_laplacian
from timing import log, parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt

DEPTHS = (4, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50, 60, 75, 90, 110, 135, 165, 200, 250)
DEEP, TRIAL = 400, 8


class Budget(NamedTuple):
    seconds: float
    peer: str
    samples: int
    depth: int


def relative(errors: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.divide(errors, truth)))))


class Peers:
    def __init__(self, A: Any, truth: Any, shifts: Any, imate_only: bool) -> None:
        self.truth = truth
        if shifts is None:
            names = [name for name in peers.LOGDET if "imate" in name.split() or not imate_only]
            self.calls = {name: peers.LOGDET[name](A) for name in names}
        else:
            dtypes = "float32", "float64"
            self.calls = {f"imate ({d})": peers.imate_shifts(A, shifts, d) for d in dtypes}
        plain = mt.logdet(A, shifts=shifts, method="plain", probe="rademacher", samples=256, seed=0)
        self.variance = 256 * relative(plain.stderr, truth) ** 2
        same_probes = functools.partial(self.calls["imate (float64)"], 2, seed=1)
        deep = same_probes(DEEP)
        self.bias = {depth: relative(same_probes(depth) - deep, truth) for depth in DEPTHS}

    def smallest(self, error: float, rounding: float) -> tuple[int, int] | None:
        """Samples and depth with the fewest products."""
        rooms = {depth: error**2 - (bias + rounding) ** 2 for depth, bias in self.bias.items()}
        budgets = [(math.ceil(self.variance / room), d) for d, room in rooms.items() if room > 0]
        return min(budgets, key=math.prod, default=None)

    def fastest(self, error: float) -> Budget:
        found = []
        for name, call in self.calls.items():
            double = self.calls[name.replace("float32", "float64")]
            rounding = relative(call(2, 20, 1) - double(2, 20, 1), self.truth)
            if budget := self.smallest(error, rounding):
                samples, depth = budget
                trial = min(samples, TRIAL)
                taken = seconds(functools.partial(call, trial, depth, 1), 0.5) * samples / trial
                found.append(Budget(taken, name, samples, depth))
                log(f"{name}: {samples} samples of depth {depth}, about {show(taken)}")
        return min(found)

    def run(self, budget: Budget, limit: float) -> tuple[float | None, str]:
        if budget.seconds > limit:
            return None, ""
        call, times, errors = self.calls[budget.peer], [], []
        for seed in SEEDS if len(SEEDS) * budget.seconds <= limit else [0]:
            started = time.perf_counter()
            errors.append(call(budget.samples, budget.depth, seed) - self.truth)
            times.append(time.perf_counter() - started)
        error = relative(errors, self.truth)
        return float(np.median(times)), f"{error:.1e}" if len(errors) > 1 else "one run"


def compare(label: str, given: Any, A: Any, truth: Any, shifts: Any = None) -> None:
    others = Peers(A, truth, shifts, given.imate_only)
    for setting, options in {"defaults": {}, "samples=2": {"samples": 2}}.items():
        call = functools.partial(mt.logdet, A, shifts=shifts, backend=given.backend, **options)
        error = relative([call(seed=seed).value - truth for seed in range(30)], truth)
        ours, budget = seconds(functools.partial(call, seed=0)), others.fastest(error)
        theirs, their_error = others.run(budget, 60 * given.minutes)
        peer = f"{budget.peer}, {budget.samples:,} × {budget.depth}"
        row(
            label,
            setting,
            f"{error:.1e}",
            show(ours),
            peer,
            their_error,
            show(theirs) if theirs else "not run",
            f"{theirs / ours:,.1f}×" if theirs else "",
        )


def epinions() -> tuple[Any, float]:
    """Too large for dense algebra, so the truth is a run far tighter than those it judges."""
    A = shifted_laplacian("soc-Epinions1")
    reference = mt.logdet(A, rtol=5e-7, dtype="float64", seed=1000)
    log(f"soc-Epinions1: {reference}")
    return A, reference.value


def cubic_grid() -> tuple[Any, float]:
    A, eigenvalues = grid(50, 3)
    return A, np.log(eigenvalues).sum()


def fifty_shifts() -> tuple[Any, Any, Any]:
    (A, eigenvalues), shifts = grid(50, 3), np.geomspace(1e-3, 10, 50)
    return A, np.log(eigenvalues + shifts[:, None]).sum(axis=1), shifts


PROBLEMS = {
    "grid": lambda: shifted_grid(500, 0.05),
    "soc-Epinions1": epinions,
    "cubic_grid": cubic_grid,
    "shifts": fifty_shifts,
}

if __name__ == "__main__":
    options = parser(__doc__, PROBLEMS)
    options.add_argument("--minutes", type=float, default=4, help="for a peer's runs")
    options.add_argument("--imate-only", action="store_true", help="skip the other two peers")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)  # two probes give no interval
    print_hardware(arguments.backend)
    columns = (
        "our RMS error",
        "our time",
        "fastest peer, samples × depth",
        "its RMS error",
        "its time",
    )
    table("logdet at equal error", "matrix", "our setting", *columns, "ratio")
    for name in arguments.jobs or PROBLEMS:
        compare(name, arguments, *PROBLEMS[name]())
