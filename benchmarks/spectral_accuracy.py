"""Coverage of the spectral sums' intervals, and the variance that method="auto" saves.

    python benchmarks/spectral_accuracy.py FOLDER [--seeds 30] [--part coverage|variance]

FOLDER holds 1138_bus.mtx, bcsstk13.mtx, mhd1280b.mtx and minnesota.mat from the SuiteSparse
Matrix Collection, and ca-GrQc.txt from SNAP. Truth is dense algebra or a closed form. Nothing here
is timed.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from problems import grid
from scipy.sparse.csgraph import laplacian
from scipy.special import entr

import mubtrace_gpu as mt

TIMES = np.logspace(-2, 2, 9)


def shifted_laplacian(adjacency):
    return sp.csr_array(laplacian(adjacency) + sp.eye_array(adjacency.shape[0]))


def density_case(A, eigenvalues):
    layout = mt.spectral_density(A, samples=2, seed=0)
    z = (layout.grid[:, None] - eigenvalues) / layout.bandwidth
    truth = np.exp(-z * z / 2).mean(axis=1) / (layout.bandwidth * np.sqrt(2 * np.pi))
    return "spectral_density", functools.partial(mt.spectral_density, A), truth


def matrix_cases(A):
    dense = A.toarray()
    yield "logdet", functools.partial(mt.logdet, A), np.linalg.slogdet(dense)[1]
    yield "trace_inverse", functools.partial(mt.trace_inverse, A), np.linalg.inv(dense).trace().real


def graph_cases(G):
    adjacency, plain, normalised = (
        np.linalg.eigvalsh(M.toarray()) for M in (G, laplacian(G), laplacian(G, normed=True))
    )
    plain, L = np.maximum(plain, 0), shifted_laplacian(G)
    heat = np.exp(-np.outer(TIMES, normalised)).sum(axis=1)
    yield "logdet(L + I)", functools.partial(mt.logdet, L), np.log1p(plain).sum()
    yield "√(L + I)", functools.partial(mt.trace_function, L, np.sqrt), np.sqrt(1 + plain).sum()
    yield "estrada_index", functools.partial(mt.estrada_index, G), np.exp(adjacency).sum()
    yield "heat_trace", functools.partial(mt.heat_trace, G, TIMES), heat
    yield "entropy", functools.partial(mt.von_neumann_entropy, G), entr(plain / plain.sum()).sum()


def grid_cases():
    A, eigenvalues = grid(200, 2, 0.05)
    yield "logdet", functools.partial(mt.logdet, A), np.log(eigenvalues).sum()
    yield "trace_inverse", functools.partial(mt.trace_inverse, A), (1 / eigenvalues).sum()
    count = functools.partial(mt.trace_function, A, lambda x: x < 5)
    yield "eigenvalues under 5", count, (eigenvalues < 5).sum()
    yield density_case(A, eigenvalues)


def cases(folder):
    for name in ("1138_bus", "bcsstk13", "mhd1280b"):
        yield name, matrix_cases(mt.read_matrix(folder / f"{name}.mtx"))
    for name in ("minnesota.mat", "ca-GrQc.txt"):
        yield Path(name).stem, graph_cases(mt.read_graph(folder / name).adjacency.astype(float))
    yield "200² grid + 0.05·I", grid_cases()


def summary(function, truth, seeds, **keywords):
    """The share of intervals that hold the truth, and the RMS error relative to its largest."""
    runs = []
    while len(runs) < seeds:
        runs.append(function(seed=len(runs), **keywords))
        if len(runs) == 3 and all(run.method == "exact" for run in runs):
            break
    size = np.max(np.abs(truth))
    errors = np.array([run.value - truth for run in runs]) / size
    if all(run.method == "exact" for run in runs):
        return f"exact, {np.abs(errors).max():.0e}"
    halves = np.array([run.interval[1] - run.value for run in runs]) / size
    covered = np.mean(np.abs(errors) <= halves + 1e-11)
    failed = sum(not run.converged for run in runs)
    note = f", {failed} not converged" if failed else ""
    return f"{100 * covered:.0f}%, {np.sqrt(np.mean(errors**2)):.0e}{note}"


def coverage(folder, seeds):
    print("| input | sum | defaults | `samples=16` |\n|---|---|---|---|")
    for name, sums in cases(folder):
        for title, function, truth in sums:
            cells = [summary(function, truth, seeds, samples=k) for k in (None, 16)]
            print(f"| {name} | {title} | {' | '.join(cells)} |", flush=True)


def variance(folder, seeds):
    A, eigenvalues = grid(500, 2, 0.05)
    L = shifted_laplacian(mt.read_graph(folder / "ca-GrQc.txt").adjacency.astype(float))
    print("| logdet of | method | RMS error | products | gain |\n|---|---|---|---|---|")
    for name, matrix, truth in (
        ("500² grid + 0.05·I", A, np.log(eigenvalues).sum()),
        ("ca-GrQc, L + I", L, np.linalg.slogdet(L.toarray())[1]),
    ):
        costs = []
        for method in ("plain", "auto"):
            runs = [mt.logdet(matrix, method=method, samples=16, seed=s) for s in range(seeds)]
            square = np.mean([(run.value - truth) ** 2 for run in runs])
            products = np.mean([run.matvecs for run in runs])
            costs.append(square * products)
            cells = f"{square**0.5:.3g} | {products:.0f} | {costs[0] / costs[-1]:.0f}×"
            print(f"| {name} | {method} | {cells} |", flush=True)


def main():
    parts = {"coverage": coverage, "variance": variance}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--part", choices=parts, help="default: both")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)  # they are counted
    for name, part in parts.items():
        if arguments.part in (None, name):
            part(arguments.folder, arguments.seeds)


if __name__ == "__main__":
    main()
