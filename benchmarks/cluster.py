"""Two single-threaded Dask workers against one, on the same run.

    python benchmarks/cluster.py [--scale 17] [--seconds 20] [--repeats 2] [--backend auto]

The run is tr(A³) of an R-MAT graph with random weights, with as many probes as take one worker
about that long. Times include sending the matrix, and leave out starting the workers.
"""

import argparse
import math
import statistics
import time

import dask
import numpy as np
from distributed import Client, LocalCluster
from problems import rmat

import mubtrace_gpu as mt

SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MUBTRACE_NUM_THREADS": 1,
    "distributed.worker.profile.enabled": False,  # it serves only the dashboard
}


def cluster_of(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=int, default=17)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--backend", default="auto")
    arguments = parser.parse_args()
    A = rmat(arguments.scale).astype(np.float64)
    A.data = np.random.default_rng(0).random(A.nnz)
    A += A.T

    def timed(client, samples):
        options = {"samples": samples, "seed": 0, "backend": arguments.backend, "client": client}
        started = time.perf_counter()
        estimate = mt.trace(A, power=3, method="plain", **options)
        return time.perf_counter() - started, estimate

    # One cluster at a time: an idle one takes CPU time, which two workers on two cores would miss.
    samples, results = 0, []
    for workers in (1, 2):
        with dask.config.set(SETTINGS), cluster_of(workers) as cluster, Client(cluster) as client:
            timed(client, 32)  # the workers' imports
            samples = samples or 256 * math.ceil(arguments.seconds / timed(client, 256)[0])
            results.append([timed(client, samples) for _ in range(arguments.repeats)])

    print(f"{A.shape[0]:,} rows, {A.nnz:,} entries, {samples:,} probes")
    medians = []
    for workers, runs in enumerate(results, 1):
        times, estimates = zip(*runs, strict=True)
        if not math.isclose(estimates[0].value, results[0][0][1].value, rel_tol=1e-10):
            raise SystemExit("the two clusters' estimates differ")
        medians.append(statistics.median(times))
        print(
            f"workers: {workers}, median {medians[-1]:.2f} s "
            f"({min(times):.2f} to {max(times):.2f}), backend {estimates[0].backend}"
        )
    print(f"speed-up: {medians[0] / medians[1]:.2f}")


if __name__ == "__main__":
    main()
