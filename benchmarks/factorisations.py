"""logdet and trace_inverse beside CHOLMOD, SuperLU and LAPACK, from the matrix to the answer.

The peers' matrices are already in the layout that they want. CHOLMOD is left out without
scikit-sparse, and needs threadpoolctl too. Errors are against a peer's exact value, or a closed
form.
"""

from __future__ import annotations

import collections
import ctypes
import functools
import importlib.util
import multiprocessing
import os
import resource
import subprocess
import sys
import time
import unittest.mock
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from problems import FACTORISED, autoregression, field, grid, matern, mesh, shifted_laplacian
from scipy.sparse.linalg import LinearOperator, splu
from timing import once, parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt

ONE_NAT = {"rtol": 0, "atol": 1}


def superlu(A: Any) -> Any:
    options = {"SymmetricMode": True}
    return splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def superlu_logdet(A: Any) -> float:
    return np.log(superlu(A).U.diagonal()).sum()


def cholmod_time(A: Any) -> str:
    """CHOLMOD's time for log det A, in the better of its two settings."""
    if not importlib.util.find_spec("sksparse"):
        return ""
    return show(min(peer.apply(cholmod_logdet_seconds, (A,)) for peer in cholmod_processes()))


def cholmod_logdet_seconds(A: Any) -> float:
    from sksparse.cholmod import cholesky

    A = sp.csc_matrix(A)
    taken = seconds(lambda: cholesky(A).logdet())
    time.sleep(0.15)  # while BLAS's threads spin
    return taken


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


# The calls whose time and memory have targets, beside CHOLMOD's analysis and factorisation.
CALLS = {
    "logdet, exact": functools.partial(mt.logdet, method="exact"),
    "logdet to 0.1": functools.partial(mt.logdet, rtol=0, atol=0.1),
    "diagonal_inverse": mt.diagonal_inverse,
    "trace_inverse to 1e-6": functools.partial(mt.trace_inverse, rtol=1e-6),
}


def new_process(**variables: str) -> Any:
    """A pool of one new process, whose libraries are loaded under these environment variables."""
    with unittest.mock.patch.dict(os.environ, variables):
        return multiprocessing.get_context("spawn").Pool(1)


@functools.cache
def cholmod_processes() -> list[Any]:
    """Two processes for CHOLMOD: with its four OpenMP threads, which may crowd BLAS's, and without.

    An OpenBLAS that is older than the processor falls back on kernels that take up to twice as
    long, so it is told to use those that SciPy's chose.
    """
    import threadpoolctl

    ours = [
        each for each in threadpoolctl.threadpool_info() if each["prefix"] == "libscipy_openblas"
    ]
    kernels = {"OPENBLAS_CORETYPE": ours[0]["architecture"]} if ours else {}
    return [new_process(**kernels), new_process(**kernels, OMP_THREAD_LIMIT="1")]


def cholmod_seconds(A: Any) -> tuple[float, float]:
    """The times of CHOLMOD's analysis with factorisation, and of its refactorisation."""
    from sksparse.cholmod import cholesky

    A = sp.csc_matrix(A)
    first, (factor, _) = once(lambda: (factor := cholesky(A), factor.logdet()))
    again = min(once(lambda: (factor.cholesky_inplace(A), factor.logdet()))[0] for _ in range(3))
    time.sleep(0.15)  # while BLAS's threads spin
    return first, again


def cholmod_answers(A: Any, rows: Any) -> tuple[float, Any, int]:
    """log det A, the diagonal of A⁻¹ in these rows, and the number of entries in the factor."""
    from sksparse.cholmod import cholesky

    factor, units = cholesky(sp.csc_matrix(A)), sp.eye_array(A.shape[0], format="csr")[rows]
    return (
        factor.logdet(),
        (units @ factor(units.T.toarray())).diagonal(),
        factor.L().count_nonzero(),
    )


def added_bytes(name: str, A: Any, backend: str) -> int:
    """The growth of the resident memory during a call, at its peak. It needs Linux."""

    def status(name: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])

    CALLS[name](mesh(3000, 1e-4), seed=0, backend=backend)  # which loads the libraries
    ctypes.CDLL(None).malloc_trim(0)  # so that the call cannot hide in memory that was freed
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = status("VmRSS")
    CALLS[name](A, seed=0, backend=backend)
    return status("VmHWM") - before


def race(A: Any, backend: str, peers: list[Any]) -> tuple[dict[str, float], dict[str, Any]]:
    """The best times of CHOLMOD and of our calls, and our results.

    They take turns, so that a change in the machine's load meets both: for two rounds, and for up
    to ten within ten seconds. In each, CHOLMOD runs in both of its settings.
    """
    times, results, started = collections.defaultdict(list), {}, time.perf_counter()
    prepared, doubled = mt.prepare(A, backend=backend), 2 * A
    calls = [(name, functools.partial(f, A, seed=0, backend=backend)) for name, f in CALLS.items()]
    calls += [("with_values", lambda: CALLS["logdet, exact"](prepared.with_values(doubled)))] * 3
    for turn in range(10):
        if turn >= 2 and time.perf_counter() - started > 10:
            break
        for first, again in (peer.apply(cholmod_seconds, (A,)) for peer in peers):
            times["CHOLMOD"].append(first)
            times["CHOLMOD again"].append(again)
        for name, call in calls:
            taken, results[name] = once(call)
            times[name].append(taken)
    return {name: min(taken) for name, taken in times.items()}, results


def exact(backend: str, matrices: Sequence[str] = ()) -> None:
    """Our time is a multiple of CHOLMOD's: of its refactorisation for with_values, else of all.

    Errors are relative, against CHOLMOD: the diagonal's is the worst in 16 rows, and the trace's is
    against that diagonal's sum. Memory is a multiple of the bytes of A and of 8 for each entry of
    CHOLMOD's factor, for the call that adds most.
    """
    if not importlib.util.find_spec("sksparse"):
        return
    names, peers = ["logdet, exact", "with_values", *list(CALLS)[1:]], cholmod_processes()
    columns = "matrix", "rows", "CHOLMOD", "its refactorisation", *names, "added memory"
    table("exact answers: time, as a multiple of CHOLMOD's, and error", *columns)
    row("target", "", "", "", "1×", "1.2×", "1.5×", "3×", "3×", "3×")
    for title, make in FACTORISED.items():
        if matrices and not any(word.lower() in title.lower() for word in matrices):
            continue
        A = make()
        n, rows = A.shape[0], np.random.default_rng(0).choice(A.shape[0], 16)
        logdet, diagonal, entries = peers[-1].apply(cholmod_answers, (A, rows))
        times, results = race(A, backend, peers)
        values = {name: result.value for name, result in results.items()}
        truths = [logdet, logdet + n * np.log(2), logdet, diagonal, values[names[3]].sum()]
        values[names[3]], cells = values[names[3]][rows], []
        for name, truth in zip(names, truths, strict=True):
            ratio = times[name] / times["CHOLMOD again" if name == "with_values" else "CHOLMOD"]
            sampled = "" if results[name].method == "exact" else ", sampled"
            error = np.max(abs(values[name] / truth - 1))
            cells.append(f"{show(times[name])}, **{ratio:.2f}×**, {error:.0e}{sampled}")
        added = 0
        for name in names[2:]:
            with new_process() as fresh:
                added = max(added, fresh.apply(added_bytes, (name, A, backend)))
        size = 8 * entries + A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
        cells.append(f"{added / 2**20:.0f} MiB, **{added / size:.1f}×**")
        row(title, f"{n:,}", show(times["CHOLMOD"]), show(times["CHOLMOD again"]), *cells)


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
    options = parser(__doc__, JOBS)
    options.add_argument("--matrices", nargs="+", help="for exact: words in the matrices' names")
    arguments = options.parse_args()
    JOBS["exact"] = functools.partial(exact, matrices=arguments.matrices)
    if arguments.jobs == ["_million"]:
        _million(arguments.backend)
    else:
        print_hardware(arguments.backend)
        for name in arguments.jobs or JOBS:
            JOBS[name](arguments.backend)
