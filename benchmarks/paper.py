"""Rerun the experiment of Fitzsimons, Osborne, Roberts and Fitzsimons (2016).

tr(A³)/6 on four SNAP graphs, by four families of probes and by this library's `hubs` method.
FOLDER must hold cit-HepTh, ca-AstroPh, ca-GrQc and wiki-Vote from the Stanford SNAP collection,
each as NAME.txt.gz or NAME.txt.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from problems import PAPER_GRAPHS, snap_file
from timing import log, row, table

import mubtrace_gpu as mt
from mubtrace_gpu._backends import host_backend
from mubtrace_gpu._estimators.hubs import split_at_hubs
from mubtrace_gpu._operators import as_arcs, as_operator
from mubtrace_gpu._operators.stored import PatternOperator
from mubtrace_gpu._probes import make_probes

HUBS = "hubs + mub"
FAMILIES = "mub-complete", "mub", "rademacher", "gaussian", "unit"
COLOURS = dict(
    zip(
        (*FAMILIES, HUBS),
        ["#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#999999", "#009E73"],
        strict=True,
    )
)


class Trials(NamedTuple):
    samples: Any  # (trials, samples), each over the true count
    columns: int  # real columns a sample
    bits: float


def draw(matrix: Any, backend: Any, family: str, trials: int, length: int) -> Trials:
    """yᵀAy with y = Ax, for `length` probes x of each seed."""
    operator = PatternOperator(matrix, np.dtype(np.float64), backend)
    samples = np.empty((trials, length))
    for seed in range(trials):
        probes = make_probes(family, matrix.n, seed)
        for start in range(0, length, batch := 32 // probes.stream.width):
            count = min(batch, length - start)
            forms = backend.to_host(operator.probe_forms(probes.stream, start, count, 1, 2))
            samples[seed, start : start + count] = probes.fold(forms, count)
    return Trials(samples, probes.stream.width, probes.bits)


def predicted_variances(A: Any) -> dict[str, float]:
    """Of one sample of tr(B), B = A³, over tr(B)², from F = ‖B‖²_F and D = Σ B_ii²."""
    n = A.shape[0]
    F = D = T = 0.0
    product = as_operator(A, host_backend().name, None)
    for first in range(0, n, 32):
        B = product.multiply(product.multiply(A[first : first + 32].T.toarray(order="C")))
        diagonal = B[first : first + 32].diagonal()
        F, D, T = F + np.vdot(B, B), D + diagonal @ diagonal, T + diagonal.sum()
    N = make_probes("mub-complete", n, 0).stream.field.order
    variances = (N * F - T**2) / (N + 1), F - D, 2 * (F - D), 2 * F, n * D - T**2
    return {family: variance / T**2 for family, variance in zip(FAMILIES, variances, strict=True)}


def experiment(A: Any, backend: str, trials: int, length: int) -> dict[str, Trials]:
    truth = mt.triangles(A, method="exact").value
    arcs, chosen = as_arcs(A, backend, pattern=True)
    graph = chosen.graphs.simple_graph(arcs)
    results = {}
    for family in FAMILIES:
        drawn = draw(graph, chosen, family, trials, length)
        results[family] = drawn._replace(samples=drawn.samples / (6 * truth))
    split = split_at_hubs(chosen.graphs.orient(graph), chosen, exact=False, must_sample=True)
    drawn = draw(split.rest, chosen, "mub", trials, length)
    results[HUBS] = drawn._replace(samples=(split.counted + drawn.samples) / truth)
    # These are the library's own samples, as the public call shows.
    public = mt.triangles(A, samples=length, seed=0, backend=backend).value
    np.testing.assert_allclose(results[HUBS].samples[0].mean() * truth, public)
    return results


def errors(trials: Trials) -> Any:
    """Absolute relative error after each number of samples, in each trial."""
    counts = np.arange(1, trials.samples.shape[1] + 1)
    return abs(trials.samples.cumsum(axis=1) / counts - 1)


def plot(results: dict[str, dict[str, Trials]], path: Path, per_product: bool) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for ax, (name, families) in zip(
        figure.subplots(1, 4, sharey=True), results.items(), strict=True
    ):
        for family, trials in families.items():
            mean, spread = errors(trials).mean(axis=0), errors(trials).std(axis=0)
            x = np.arange(1, len(mean) + 1) * (2 * trials.columns if per_product else 1)
            style = {"color": COLOURS[family]}
            ax.loglog(
                x, mean, "--" if family in ("mub", "gaussian") else "-", label=family, **style
            )
            ax.fill_between(
                x, np.maximum(mean - spread, mean / 10), mean + spread, alpha=0.1, lw=0, **style
            )
        ax.set(title=name, xlabel="real products" if per_product else "oracle calls (samples)")
    figure.axes[0].set_ylabel("mean absolute relative error")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--backend", default="auto")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "docs" / "images"
    )
    arguments = parser.parse_args()
    missing = [n for n in PAPER_GRAPHS if not any(arguments.folder.glob(f"{n}.txt*"))]
    if missing:
        names = ", ".join(f"{name}.txt.gz" for name in missing)
        parser.error(f"put {names}, from the Stanford SNAP collection, in {arguments.folder}")

    table(
        "Variance of one sample over the squared count",
        *("graph", "probe", "predicted", "measured", "per real column", "random bits"),
        f"mean error, {arguments.samples} samples",
    )
    results = {}
    for name in PAPER_GRAPHS:
        log(name)
        A = mt.read_graph(snap_file(name, arguments.folder), directed=False).adjacency
        results[name] = experiment(A, arguments.backend, arguments.trials, arguments.samples)
        predicted = predicted_variances(A)
        for family, trials in results[name].items():
            variance = trials.samples.var(ddof=1)
            row(
                *(name, family, f"{predicted[family]:.3g}" if family in predicted else ""),
                *(f"{variance:.3g}", f"{variance * trials.columns:.3g}", f"{trials.bits:,.0f}"),
                f"{errors(trials)[:, -1].mean():.2%}",
            )
    arguments.output.mkdir(parents=True, exist_ok=True)
    plot(results, arguments.output / "paper-per-call.png", per_product=False)
    plot(results, arguments.output / "paper-per-product.png", per_product=True)


if __name__ == "__main__":
    main()
