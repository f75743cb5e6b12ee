"""logdet and trace_inverse beside CHOLMOD, SuperLU and LAPACK, from the matrix to the answer.

The peers' matrices are already in the layout that they want. CHOLMOD needs scikit-sparse, and is
left out without it. Errors are against a peer's exact value, or a closed form.
"""

from __future__ import annotations

import functools
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from problems import FACTORISED, autoregression, field, grid, matern, mesh, shifted_laplacian
from scipy.sparse.linalg import LinearOperator, splu
from timing import parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted

ONE_NAT = {"rtol": 0, "atol": 1}


def superlu(A: Any) -> Any:
    options = {"SymmetricMode": True}
    return splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def superlu_logdet(A: Any) -> float:
    return np.log(superlu(A).U.diagonal()).sum()


def cholmod_time(A: Any) -> str:
    try:
        from sksparse.cholmod import cholesky
    except ImportError:
        return ""
    A = sp.csc_matrix(A)
    return show(seconds(lambda: cholesky(A).logdet()))


def lapack_logdet(A: Any) -> float:
    """The bare routine on a copy, which is quicker than scipy.linalg.cholesky.

    OpenBLAS's threads can crash on more rows than these, so a larger matrix goes in two halves.
    """
    if len(A) > 15_000:
        half, lapack, blas = len(A) // 2, scipy.linalg.lapack, scipy.linalg.blas
        L = lapack.dpotrf(A[:half, :half].T, lower=True, clean=False)[0]
        below = blas.dtrsm(1, L, A[:half, half:].T, side=1, lower=True, trans_a=1)
        rest = blas.dsyrk(-1, below, 1, A[half:, half:].T, lower=True)
        rest = lapack.dpotrf(rest, lower=True, clean=False, overwrite_a=True)[0]
        return 2 * np.log([L.diagonal(), rest.diagonal()]).sum()
    L = scipy.linalg.lapack.dpotrf(A.T, lower=True, clean=False)[0]
    return 2 * np.log(L.diagonal()).sum()


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    results = []
    return seconds(lambda: results.append(call()), spend=4), results[-1]


def outcome(estimate: mt.Estimate, truth: float) -> str:
    half, error = estimate.interval[1] - estimate.value, abs(estimate.value - truth)
    if estimate.method == "exact":
        return f"exact, off by {error:.0e}"
    failed = "" if estimate.converged else ", NOT CONVERGED"
    return f"{estimate.method}, ±{half:.2g}, off by {error:.2g}{failed}"


def shuffled(A: Any) -> Any:
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


SPARSE = {
    "chain, 10⁴ rows": lambda: grid(10**4, 1)[0],
    "chain, 10⁶ rows": lambda: grid(10**6, 1)[0],
    "AR(1), 10⁴ rows": lambda: autoregression(10**4, 0.99),
    "AR(1), 10⁵ rows, shuffled": lambda: shuffled(autoregression(10**5, 0.99)),
    "500² L + 0.05 I": lambda: grid(500, 2, 0.05)[0],
    "(300² L + 0.001 I)²": lambda: field(300, 2, 0.001)[0],
    "Delaunay mesh, 10⁵ nodes": lambda: mesh(10**5, 1e-4),
}


def sparse(backend: str) -> None:
    columns = "matrix", "tolerance", "result", "ours", "splu", "ours / splu", "CHOLMOD"
    table("logdet of sparse matrices", *columns)
    for name, make in SPARSE.items():
        A = make()
        theirs, truth = timed(functools.partial(superlu_logdet, sp.csc_array(A)))
        cholmod = cholmod_time(A)
        for label, tolerance in {"default": {}, "one nat": ONE_NAT}.items():
            ours, e = timed(functools.partial(mt.logdet, A, seed=0, backend=backend, **tolerance))
            row(
                name,
                label,
                outcome(e, truth),
                show(ours),
                show(theirs),
                f"{ours / theirs:.2f}",
                cholmod,
            )


def by_factor(function: Callable[..., mt.Estimate], A: Any, backend: str) -> mt.Estimate:
    with restricted(only=["sparse Cholesky"]):
        return function(A, seed=0, backend=backend)


def added_bytes(function: Callable[..., mt.Estimate], A: Any, backend: str) -> int:
    """The growth of the resident memory during a call, at its peak. It needs Linux."""

    def status(name: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])

    by_factor(function, grid(10, 2)[0], backend)  # which loads the libraries
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = status("VmRSS")
    by_factor(function, A, backend)
    return status("VmHWM") - before


def exact(backend: str) -> None:
    """Memory is a multiple of the bytes of A and of 8 for each entry of CHOLMOD's factor."""
    try:
        from sksparse.cholmod import cholesky
    except ImportError:
        return
    columns = "logdet", "/ CHOLMOD", "off by", "diagonal_inverse", "/ CHOLMOD", "off by"
    title = "exact answers by the sparse factor"
    table(title, "matrix", "rows", "CHOLMOD", *columns, "added memory: logdet", "diagonal_inverse")
    functions = mt.logdet, mt.diagonal_inverse
    for name, make in FACTORISED.items():
        A = make()
        call = functools.partial(cholesky, sp.csc_matrix(A))
        theirs, factor, cells = seconds(call, spend=2), call(), []
        truths = factor.logdet(), factor(np.eye(A.shape[0], 1))[0, 0]
        for function, truth in zip(functions, truths, strict=True):
            call = functools.partial(by_factor, function, A, backend)
            ours, error = seconds(call, spend=2), abs(np.ravel(call().value)[0] / truth - 1)
            cells += [show(ours), f"{ours / theirs:.2f}", f"{error:.0e}"]
        size = 8 * np.count_nonzero(factor.L().data)
        size += A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
        for function in functions:
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                added = fresh.apply(added_bytes, (function, A, backend))
            cells.append(f"{added / 2**20:.0f} MiB, {added / size:.1f}×")
        row(name, f"{A.shape[0]:,}", show(theirs), *cells)


def inverse(backend: str) -> None:
    table("trace_inverse", "matrix", "result", "ours", "splu, to factorise", "ours / splu")
    A, eigenvalues = field(300, 2, 0.001)
    theirs = seconds(functools.partial(superlu, sp.csc_array(A)))
    ours, e = timed(functools.partial(mt.trace_inverse, A, seed=0, backend=backend))
    result = outcome(e, (1 / eigenvalues).sum())
    row("(300² L + 0.001 I)²", result, show(ours), show(theirs), f"{ours / theirs:.2f}")


def dense(backend: str) -> None:
    table(
        "logdet of dense matrices",
        "matrix",
        "tolerance",
        "result",
        "ours",
        "LAPACK",
        "ours / LAPACK",
    )
    tolerances = {"default": {}, "one nat": ONE_NAT, "10⁻³ nats": {"rtol": 0, "atol": 1e-3}}
    for n in (300, 1000, 2000, 5000, 10_000, 20_000):
        A = matern(n)
        theirs, truth = timed(functools.partial(lapack_logdet, A))
        for label, tolerance in tolerances.items():
            ours, e = timed(functools.partial(mt.logdet, A, seed=0, backend=backend, **tolerance))
            row(
                f"Matérn, {n:,} rows",
                label,
                outcome(e, truth),
                show(ours),
                show(theirs),
                f"{ours / theirs:.2f}",
            )


def sampled(backend: str) -> None:
    table("default logdet where fill is large", "matrix", "result", "ours", "CHOLMOD")
    problems = {"50³ L": grid(50, 3), "(40³ L + 0.01 I)²": field(40, 3, 0.01)}
    for name, (A, eigenvalues) in problems.items():
        ours, e = timed(functools.partial(mt.logdet, A, seed=0, backend=backend))
        row(name, outcome(e, np.log(eigenvalues).sum()), show(ours), cholmod_time(A))
    A = shifted_laplacian("soc-Epinions1")
    ours, e = timed(functools.partial(mt.logdet, A, seed=0, backend=backend))
    row(
        "soc-Epinions1, L + I",
        f"{e.method}, ±{e.interval[1] - e.value:.2g}",
        show(ours),
        cholmod_time(A),
    )


def million(backend: str) -> None:
    """In a process of its own, whose peak memory includes Python and the making of the matrix."""
    table("default logdet of 100³ L", "result", "time", "peak memory of the process")
    subprocess.run([sys.executable, __file__, "_million", "--backend", backend], check=True)


def _million(backend: str) -> None:
    A, eigenvalues = grid(100, 3)
    started = time.perf_counter()
    e = mt.logdet(A, seed=0, backend=backend)
    taken, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row(outcome(e, np.log(eigenvalues).sum()), show(taken), f"{peak / 1024:.0f} MiB")


def sketch(backend: str) -> None:
    table(
        "default trace of a complex operator of 1,024 rows",
        "eigenvalues",
        "method",
        "ours",
        "a sweep by hand",
        "ratio",
    )
    rng, n = np.random.default_rng(0), 1024
    Q = np.linalg.qr(rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n)))[0]
    ranks = np.arange(1, n + 1)
    spectra = {"1/i": 1 / ranks, "±1/√i": (-1) ** ranks / ranks**0.5, "±1/i": (-1) ** ranks / ranks}
    for name, eigenvalues in spectra.items():
        B = (Q * eigenvalues) @ Q.conj().T
        A = LinearOperator(B.shape, B.dot, matmat=B.dot, dtype=complex)
        theirs = seconds(lambda A=A: np.trace(A @ np.eye(n, dtype=complex)))
        ours, e = timed(functools.partial(mt.trace, A, seed=0, backend=backend))
        row(name, e.method, show(ours), show(theirs), f"{ours / theirs:.2f}")


JOBS = {job.__name__: job for job in (million, sparse, exact, inverse, dense, sampled, sketch)}

if __name__ == "__main__":
    arguments = parser(__doc__, JOBS).parse_args()
    if arguments.jobs == ["_million"]:
        _million(arguments.backend)
    else:
        print_hardware(arguments.backend)
        for name in arguments.jobs or JOBS:
            JOBS[name](arguments.backend)
