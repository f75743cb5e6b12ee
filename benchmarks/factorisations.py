"""Spectral sums beside CHOLMOD, SelInv, SuperLU and LAPACK, from the matrix to the answer.

L is a grid's Laplacian with Dirichlet boundaries, and problems.py makes the other matrices. The
dense one is the Matérn 3/2 kernel of random points in the unit square, with length 0.2 and noise
0.001. Errors are against a peer's exact value, or a closed form. A time is the best of some calls.

The peers' matrices are already in the layout that they want, and they check nothing:

- CHOLMOD (scikit-sparse 0.4.16) has the better of two settings, with and without its OpenMP
  threads. It is left out if it is not installed.
- SelInv (the package selinv) is the supernodal selected inversion of Lin and others. It has the
  best of three orderings, whose time counts, and of one BLAS thread or all. Its factorisation is
  its own, so CHOLMOD's time stands beside it: no inversion after CHOLMOD's factor can take less.
- SuperLU is SciPy's `splu`, in symmetric mode with the MMD_AT_PLUS_A ordering.
- LAPACK is the bare `dpotrf`, on a copy.

`exact` gives our time over CHOLMOD's. There, `with_values` is followed by an exact `logdet` and
stands against CHOLMOD's refactorisation, and the other calls stand against its analysis and
factorisation. `variances` compares every entry of the default `diagonal_inverse` with SelInv's.
`sketch` compares the default `trace` of a complex operator with its product with the identity.
"""

from __future__ import annotations

import collections
import functools
import importlib.util
import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from problems import FACTORISED, autoregression, field, grid, matern, mesh
from processes import first_call, in_new_process, new_process, peak_bytes, size_of
from scipy.sparse.linalg import LinearOperator, splu
from timing import log, matches, once, parser, print_hardware, row, seconds, show, table, timed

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
    times = [peer.submit(cholmod_logdet_seconds, A).result() for peer in cholmod_processes()]
    return show(min(times))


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


def chosen(matrices: dict[str, Any], words: list[str]) -> Iterator[tuple[str, Any]]:
    """Yield the names and the matrices whose names hold one of these words, or else all."""
    for name, make in matrices.items():
        if matches(name, words):
            yield name, make()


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


def sparse(backend: str, words: list[str]) -> None:
    columns = "matrix", "tolerance", "result", "ours", "splu", "ours / splu", "CHOLMOD"
    table("logdet of sparse matrices", *columns)
    for name, A in chosen(SPARSE, words):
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


# The calls whose time and memory stand beside CHOLMOD's analysis and factorisation.
CALLS = {
    "logdet, exact": functools.partial(mt.logdet, method="exact"),
    "logdet to 0.1": functools.partial(mt.logdet, rtol=0, atol=0.1),
    "diagonal_inverse": mt.diagonal_inverse,
    "trace_inverse to 1e-6": functools.partial(mt.trace_inverse, rtol=1e-6),
}


def same_kernels() -> dict[str, str]:
    """Return the environment in which the system's OpenBLAS uses the kernels that SciPy's chose.

    One that is older than the processor falls back on kernels that take up to twice as long.
    """
    import threadpoolctl

    ours = [
        each for each in threadpoolctl.threadpool_info() if each["prefix"] == "libscipy_openblas"
    ]
    return {"OPENBLAS_CORETYPE": ours[0]["architecture"]} if ours else {}


@functools.cache
def cholmod_processes() -> list[Any]:
    """Return one process with CHOLMOD's OpenMP threads, which may crowd BLAS's, and one without."""
    return [new_process(**same_kernels()), new_process(**same_kernels(), OMP_THREAD_LIMIT="1")]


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
        for first, again in (peer.submit(cholmod_seconds, A).result() for peer in peers):
            times["CHOLMOD"].append(first)
            times["CHOLMOD again"].append(again)
        for name, call in calls:
            taken, results[name] = once(call)
            times[name].append(taken)
    return {name: min(taken) for name, taken in times.items()}, results


def exact(backend: str, words: list[str]) -> None:
    """Errors are relative, against CHOLMOD.

    The diagonal's is the worst in 16 rows, and the trace's is against that diagonal's sum. Memory
    is a multiple of the bytes of A and of 8 for each entry of CHOLMOD's factor, for the call that
    adds most.
    """
    if not importlib.util.find_spec("sksparse"):
        return log("`exact` needs scikit-sparse")
    names, peers = ["logdet, exact", "with_values", *list(CALLS)[1:]], cholmod_processes()
    columns = "matrix", "rows", "CHOLMOD", "its refactorisation", *names, "added memory"
    table("exact answers: time, as a multiple of CHOLMOD's, and error", *columns)
    for title, A in chosen(FACTORISED, words):
        n, rows = A.shape[0], np.random.default_rng(0).choice(A.shape[0], 16)
        logdet, diagonal, entries = peers[-1].submit(cholmod_answers, A, rows).result()
        times, results = race(A, backend, peers)
        values = {name: result.value for name, result in results.items()}
        truths = [logdet, logdet + n * np.log(2), logdet, diagonal, values[names[3]].sum()]
        values[names[3]], cells = values[names[3]][rows], []
        for name, truth in zip(names, truths, strict=True):
            ratio = times[name] / times["CHOLMOD again" if name == "with_values" else "CHOLMOD"]
            sampled = "" if results[name].method == "exact" else ", sampled"
            error = np.max(abs(values[name] / truth - 1))
            cells.append(f"{show(times[name])}, **{ratio:.2f}×**, {error:.0e}{sampled}")
        loaded = functools.partial(first_call, small=mesh(3000, 1e-4), A=A, backend=backend)
        added = max(loaded(CALLS[name]).added_bytes for name in names[2:])
        size = 8 * entries + size_of(A)
        cells.append(f"{added / 2**20:.0f} MiB, **{added / size:.1f}×**")
        row(title, f"{n:,}", show(times["CHOLMOD"]), show(times["CHOLMOD again"]), *cells)


def selinv_diagonal(A: Any, ordering: str) -> tuple[float, Any]:
    """Return SelInv's time and diagonal, with its own minimum degree or an ordering of CHOLMOD."""
    from selinv import selinv
    from sksparse.cholmod import analyze

    whole, lower = sp.csc_matrix(A), sp.tril(A, format="csc")

    def invert() -> Any:
        if ordering == "mmd":
            return selinv(lower)
        return selinv(lower, analyze(whole, mode="simplicial", ordering_method=ordering).P())

    found = once(invert)
    time.sleep(0.15)  # while BLAS's threads spin
    return found


def variances(backend: str, words: list[str]) -> None:
    """The two sides take three turns, in the last two of which SelInv has only its best setting."""
    if not (importlib.util.find_spec("sksparse") and importlib.util.find_spec("selinv")):
        return log("`variances` needs scikit-sparse and selinv")
    columns = "SelInv's setting", "its time", "CHOLMOD's factor alone", "ours", "our method"
    table("The diagonal of A⁻¹", "matrix", "rows", *columns, "SelInv / ours", "largest difference")
    peers = {
        "all threads": new_process(**same_kernels()),
        "one thread": new_process(**same_kernels(), OPENBLAS_NUM_THREADS="1"),
    }
    for name, A in chosen(FACTORISED, words or ["400²", "mesh", "road", "40³"]):
        ours, theirs, settings = [], [], list(itertools.product(("mmd", "amd", "metis"), peers))
        for _ in range(3):
            taken, e = timed(functools.partial(mt.diagonal_inverse, A, seed=0, backend=backend), 1)
            ours.append(taken)
            for ordering, threads in settings:
                taken, diagonal = peers[threads].submit(selinv_diagonal, A, ordering).result()
                theirs.append((taken, (ordering, threads), abs(e.value / diagonal - 1).max()))
            settings = [min(theirs)[1]]
        best, setting, difference = min(theirs)
        assert e.method != "exact" or difference < 1e-6, f"the diagonals differ by {difference}"
        cells = ", ".join(setting), show(best), cholmod_time(A), show(min(ours)), e.method
        row(name, f"{A.shape[0]:,}", *cells, f"{best / min(ours):.1f}×", f"{difference:.0e}")


def inverse(backend: str, _: list[str]) -> None:
    table("trace_inverse", "matrix", "result", "ours", "splu, to factorise", "ours / splu")
    A, eigenvalues = field(300, 2, 0.001)
    theirs = seconds(functools.partial(superlu, sp.csc_array(A)))
    ours, e = timed(functools.partial(mt.trace_inverse, A, seed=0, backend=backend))
    result = outcome(e, (1 / eigenvalues).sum())
    row("(300² L + 0.001 I)²", result, show(ours), show(theirs), f"{ours / theirs:.2f}")


def dense(backend: str, words: list[str]) -> None:
    table(
        "logdet of dense matrices",
        "matrix",
        "tolerance",
        "result",
        "ours",
        "LAPACK",
        "ours / LAPACK",
    )
    tolerances = {"default": {}, "10⁻³ nats": {"rtol": 0, "atol": 1e-3}}
    sizes = 300, 1000, 2000, 5000, 10_000, 20_000
    kernels = {f"Matérn, {n:,} rows": functools.partial(matern, n) for n in sizes}
    for name, A in chosen(kernels, words):
        theirs, truth = timed(functools.partial(lapack_logdet, A))
        for label, tolerance in tolerances.items():
            ours, e = timed(functools.partial(mt.logdet, A, seed=0, backend=backend, **tolerance))
            row(
                name,
                label,
                outcome(e, truth),
                show(ours),
                show(theirs),
                f"{ours / theirs:.2f}",
            )


def sampled(backend: str, words: list[str]) -> None:
    table("default logdet where fill is large", "matrix", "result", "ours", "CHOLMOD")
    problems = {"50³ L": lambda: grid(50, 3), "(40³ L + 0.01 I)²": lambda: field(40, 3, 0.01)}
    for name, (A, eigenvalues) in chosen(problems, words):
        ours, e = timed(functools.partial(mt.logdet, A, seed=0, backend=backend))
        row(name, outcome(e, np.log(eigenvalues).sum()), show(ours), cholmod_time(A))


def million(backend: str, _: list[str]) -> None:
    """In a process of its own, whose peak memory includes Python and the making of the matrix."""
    table("default logdet of 100³ L", "result", "time", "peak memory of the process")
    row(*in_new_process(_million, backend))


def _million(backend: str) -> tuple[str, str, str]:
    A, eigenvalues = grid(100, 3)
    taken, e = once(lambda: mt.logdet(A, seed=0, backend=backend))
    return outcome(e, np.log(eigenvalues).sum()), show(taken), f"{peak_bytes() / 2**20:.0f} MiB"


def sketch(backend: str, _: list[str]) -> None:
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


JOBS = {f.__name__: f for f in (million, sparse, exact, variances, inverse, dense, sampled, sketch)}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--matrices", nargs="+", default=[], help="words in the matrices' names")
    arguments = options.parse_args()
    print_hardware(arguments.backend)
    for name in arguments.jobs or JOBS:
        JOBS[name](arguments.backend, arguments.matrices)
