"""The terms of a Gaussian likelihood and their gradients, against their peers.

"likelihood" times both terms against LAPACK's `dpotrf` and `dpotrs`, which give no gradient in K.
The kernel is Matérn 3/2 on random points in the unit square, with length 0.2 and noise 0.001.
Errors are absolute, as the RMS over the seeds, and times are medians.

"field" times a sparse log-determinant and its backward pass against our `logdet` plus
`trace_inverse` with the same keywords, which give the value and one derivative. Its ratio is the
gradient's time over theirs. The other jobs are PyTorch's and linear_operator's log-determinants of
that Matérn kernel.

In those, K = scale·C(length) + noise·I is given, and a time is that of log det K and its backward
pass, as far as the gradient in C's entries and in the noise. Making C and differentiating it is the
same work for all, and is timed apart. Errors are absolute: of the value, and the length of the
error of the gradient in the logarithms of length, scale and noise. Ours are the RMS over the seeds.

A peer's setting is run once. It counts as equally accurate if both its errors are within twice
ours, which allows for the luck of one run. Ratios are to the fastest setting that is.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.linalg
import torch
from linear_operator import settings
from linear_operator.operators import DenseLinearOperator
from timing import log, parser, print_hardware, row, seconds, show, table
from torch import Tensor

import mubtrace_gpu as mt
from mubtrace_gpu.torch import inv_quad_logdet, logdet

LENGTH, NOISE, LUCK = 0.2, 1e-3, 2
DOUBLE, SINGLE = torch.float64, torch.float32
# linear_operator's probes, Lanczos steps and preconditioner's rank, from its defaults upwards
SWEEP = [
    (10, 20, 15, SINGLE),
    (10, 20, 250, SINGLE),
    (100, 40, 250, SINGLE),
    (100, 10, 1000, SINGLE),
]


class Result(NamedTuple):
    seconds: float
    value: float
    gradient: float


class Matern:
    """Matérn 3/2 on random points in the unit square, with the truth from a Cholesky factor."""

    def __init__(self, n: int) -> None:
        points = torch.from_numpy(np.random.default_rng(0).random((n, 2)))
        exactly = "donot_use_mm_for_euclid_dist"
        self.r = torch.cdist(points, points, compute_mode=exactly).mul_(3**0.5 / LENGTH)
        decay = (-self.r).exp_()
        self.C, self.along_length = (1 + self.r).mul_(decay), decay.mul_(self.r).mul_(self.r)
        self.by_hand, self.value, self.gradient = self._run(self._by_hand, DOUBLE, dense=True)

    @staticmethod
    def _by_hand(K: Tensor) -> Tensor:
        L = torch.linalg.cholesky(K.detach())
        K.grad = torch.cholesky_inverse(L)
        return 2 * L.diagonal().log().sum()

    def _run(self, call: Callable[[Any], Tensor], dtype: Any, *, dense: bool) -> Any:
        C, noise = self.C.to(dtype, copy=True), torch.tensor(NOISE, dtype=dtype, requires_grad=True)
        if dense:
            C.diagonal().add_(NOISE)
        C.requires_grad_()
        started = time.perf_counter()
        value = call(C if dense else DenseLinearOperator(C).add_diagonal(noise))
        if value.requires_grad:
            value.backward()
        taken = time.perf_counter() - started
        # C and its derivative are symmetric, so the gradient's layout does not matter.
        S = (C.grad if C.grad.is_contiguous() else C.grad.T).double().flatten()
        slopes = [S @ self.along_length.flatten(), S @ self.C.flatten()]
        slopes.append(NOISE * (C.grad.trace() if dense else noise.grad))
        return taken, value.item(), np.array([float(slope) for slope in slopes])

    def measure(self, call: Callable[[Any], Tensor], dtype: Any, *, dense: bool) -> Result:
        taken, value, gradient = self._run(call, dtype, dense=dense)
        return Result(taken, abs(value - self.value), math.dist(gradient, self.gradient))

    def making(self) -> float:
        """The time of C and of its backward pass, by autograd."""
        rate = torch.ones((), dtype=DOUBLE, requires_grad=True)
        started = time.perf_counter()
        r = rate * self.r
        ((1 + r) * (-r).exp()).backward(self.C)
        return time.perf_counter() - started


@functools.cache
def ours(problem: Matern, backend: str, seeds: int, *, dense: bool) -> Result:
    runs = [
        problem.measure(lambda K, s=seed: logdet(K, seed=s, backend=backend), DOUBLE, dense=dense)
        for seed in range(seeds)
    ]
    times, *errors = np.transpose(runs)
    return Result(np.median(times), *np.sqrt(np.mean(np.square(errors), axis=1)))


def by_lanczos(probes: int, steps: int, rank: int) -> Callable[[Any], Tensor]:
    def call(K: Any) -> Tensor:
        torch.manual_seed(0)
        with contextlib.ExitStack() as stack:
            for setting in (
                settings.num_trace_samples(probes),
                settings.max_lanczos_quadrature_iterations(steps),
                settings.max_cg_iterations(steps + 1),
                settings.cg_tolerance(0),
                settings.max_preconditioner_size(rank),
                settings.preconditioner_tolerance(0),
            ):
                stack.enter_context(setting)
            return K.logdet()

    return call


def by_cholesky(K: Any) -> Tensor:
    with settings.fast_computations(log_prob=False):
        return K.logdet()


def pytorch(problem: Matern) -> Iterator[tuple[str, Result]]:
    for dtype in (SINGLE, DOUBLE):
        yield f"torch.logdet, {dtype}", problem.measure(torch.logdet, dtype, dense=True)


def lanczos(problem: Matern) -> Iterator[tuple[str, Result]]:
    for probes, steps, rank, dtype in SWEEP:
        result = problem.measure(by_lanczos(probes, steps, rank), dtype, dense=False)
        yield f"{probes} probes, {steps} steps, rank {rank}, {dtype}", result


def cholesky(problem: Matern) -> Iterator[tuple[str, Result]]:
    for dtype in (SINGLE, DOUBLE):
        yield f"Cholesky, {dtype}", problem.measure(by_cholesky, dtype, dense=False)


def compare(problem: Matern, peer: str, backend: str, seeds: int) -> None:
    columns = "value's error", "gradient's error", "time", "ratio to ours", "as accurate"
    table(f"Against {peer}", "setting", *columns)
    dense, fastest, slowest = peer == "torch.logdet", math.inf, 0.0
    own = ours(problem, backend, seeds, dense=dense)

    def report(name: str, result: Result, verdict: str) -> None:
        errors = f"{result.value:.2g}", f"{result.gradient:.2g}"
        row(name, *errors, show(result.seconds), f"{result.seconds / own.seconds:.1f}×", verdict)

    report(f"ours, defaults, on {'a tensor' if dense else 'the same object'}", own, "")
    for name, result in PEERS[peer](problem):
        equal = result.value <= LUCK * own.value and result.gradient <= LUCK * own.gradient
        report(name, result, "yes" if equal else "no")
        fastest = min(fastest, result.seconds) if equal else fastest
        slowest = max(slowest, result.seconds)
    if fastest < math.inf:
        print(f"\nAt equal error: {fastest / own.seconds:.1f}×")
    else:
        print(f"\nNo setting was as accurate, in up to {slowest / own.seconds:.1f}× our time.")


def likelihood(rows: int, backend: str, seeds: int) -> None:
    K, rng = problems.matern(rows, LENGTH, NOISE), np.random.default_rng(1)
    times = []
    for _ in range(seeds):
        copy, started = K.copy().T, time.perf_counter()
        factor = scipy.linalg.cho_factor(copy, lower=True, overwrite_a=True, check_finite=False)
        times.append(time.perf_counter() - started)
    y = scipy.linalg.blas.dtrmv(factor[0], rng.standard_normal(rows), lower=True)  # of covariance K
    started = time.perf_counter()
    a = scipy.linalg.cho_solve(factor, y, check_finite=False)
    truth = np.array([y @ a, 2 * np.log(factor[0].diagonal()).sum()])
    lapack = np.median(times) + time.perf_counter() - started
    del copy, factor

    def run(seed: int, *, backward: bool, **options: Any) -> list[float]:
        tensor = torch.from_numpy(K).requires_grad_(backward)
        vector, started = torch.from_numpy(y).requires_grad_(), time.perf_counter()
        terms = inv_quad_logdet(tensor, vector, seed=seed, backend=backend, **options)
        (sum(terms) if backward else terms[0]).backward()
        taken = time.perf_counter() - started
        off = np.linalg.norm(vector.grad.numpy() / 2 - a) / np.linalg.norm(a)
        return [taken, *(np.array([term.item() for term in terms]) - truth), off]

    title = f"Both terms at {rows:,} rows, which are {truth[0]:,.1f} and {truth[1]:,.1f}"
    errors = "error of yᵀK⁻¹y", "of log det K", "relative error of K⁻¹y"
    table(title, "call", *errors, "time", "LAPACK's over it")
    row("LAPACK's dpotrf and dpotrs", "", "", "", show(lapack), "")
    for name, options in {
        "inv_quad_logdet": {"backward": False},
        "the same with K's gradient": {"backward": True},
        "the same with 16 samples": {"backward": True, "samples": 16},
    }.items():
        times, *offs = np.transpose([run(seed, **options) for seed in range(seeds)])
        rms, taken = np.sqrt(np.mean(np.square(offs), axis=1)), np.median(times)
        row(name, *(f"{x:.2g}" for x in rms), show(taken), f"{lapack / taken:.1f}×")


FIELDS = {
    "48³ L + I": lambda: problems.grid(48, 3, 1),
    "48³ L + 0.1 I": lambda: problems.grid(48, 3, 0.1),
    "(48³ L + 10 I)²": lambda: problems.field(48, 3, 10),
    "(48³ L + I)²": lambda: problems.field(48, 3, 1),
}


def field(backend: str) -> None:
    columns = "logdet + trace_inverse", "with backward", "ratio", "value's error"
    table("A sparse gradient", "matrix", "samples", *columns, "relative error of its trace")
    for name, make in FIELDS.items():
        A, eigenvalues = make()
        parts = map(torch.tensor, (A.indptr, A.indices, A.data))
        K = torch.sparse_csr_tensor(*parts, A.shape, requires_grad=True)
        diagonal = A.tocoo().row == A.indices
        for samples in (16, None):
            options, found = {"samples": samples, "seed": 0, "backend": backend}, []
            both = (functools.partial(f, A, **options) for f in (mt.logdet, mt.trace_inverse))
            peer = sum(seconds(call, 0.4) for call in both)
            own = seconds(functools.partial(differentiate, K, options, found), 0.6)
            value, gradient = found[-1]
            error = abs(value - np.log(eigenvalues).sum())
            share = abs(gradient[diagonal].sum() / (1 / eigenvalues).sum() - 1)
            times = show(peer), show(own), f"{own / peer:.1f}×"
            row(name, samples or "default", *times, f"{error:.2g}", f"{share:.2g}")


def differentiate(K: Tensor, options: dict[str, Any], found: list[Any]) -> None:
    value = logdet(K, **options)
    found[:] = [(value.item(), torch.autograd.grad(value, K)[0].values().numpy())]


PEERS = {
    "torch.logdet": pytorch,
    "linear_operator-lanczos": lanczos,
    "linear_operator-cholesky": cholesky,
}

if __name__ == "__main__":
    JOBS = ["likelihood", "field", *PEERS]
    options = parser(__doc__, JOBS)
    options.add_argument("--rows", type=int, help="default: 12,000 for likelihood, else 10,000")
    options.add_argument("--seeds", type=int, default=4)
    arguments = options.parse_args()
    warnings.filterwarnings("ignore", "CG terminated")  # the sweep sets the steps
    warnings.filterwarnings("ignore", "Sparse ")
    print_hardware(arguments.backend)
    jobs = arguments.jobs or JOBS
    if "likelihood" in jobs:
        likelihood(arguments.rows or 12_000, arguments.backend, arguments.seeds)
    if "field" in jobs:
        field(arguments.backend)
    if peers := [job for job in jobs if job not in ("likelihood", "field")]:
        matern = Matern(arguments.rows or 10_000)
        log(f"value {matern.value:.2f}, gradient {matern.gradient.round(2)}")
        log(f"by hand, with torch's cholesky and cholesky_inverse: {show(matern.by_hand)}")
        log(f"making C and differentiating it: {show(matern.making())}")
        for job in peers:
            compare(matern, job, arguments.backend, arguments.seeds)
