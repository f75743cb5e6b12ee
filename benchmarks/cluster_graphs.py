"""A table's triangles on two Dask workers of 1.2 GB, beside the same calls in one process.

    python benchmarks/cluster_graphs.py [FOLDER] [--functions triangles clustering] [--memory 1.2GB]

Without a folder, edge_tables.py writes 100 million rows, which are deleted at the end.
Each call has a process of its own, whose peak memory Linux reports. On the cluster that process is
the scheduler too. Times include reading, and leave out starting the workers.

The table below is a MODEL of `triangles` on 10¹¹ Parquet rows with integer ids, on 64 machines of
16 threads and 10 GB/s each. Nothing larger than 10⁸ rows on two workers was run, and nothing on a
GPU. The rates for one thread are the tasks' times that this script printed for 10⁸ rows on the
native backend. The scheduler's were measured on a small table, with 15 and 30 colours.

                                 rate                            128 GB a machine   512 GB
    colours                                                      120                60
    triples of colours                                           295,240            37,820
    all tasks                                                    890,000            190,000
    reading, shuffling, blocks   480 ns a row                    50 s               50 s
    counting                     100 ns an edge of a triple      1,190 s            610 s
    network, at most             24 bytes an edge of a triple    470 s              240 s
    scheduling                   1.4 ms a task                   1,250 s            260 s
    total, if none overlap                                       50 min             20 min
    caller and scheduler         13 kB a task                    12 GB              2.4 GB

The model leaves out spilling, and larger blocks' poorer use of the cache. Its rate of counting is
that of a graph with about one triangle an edge, and one with many more takes longer.
"""

import argparse
import collections
import tempfile
import time

import numpy as np
from edge_tables import write_parts
from processes import in_new_process, peak_bytes

import mubtrace_gpu as mt

FUNCTIONS = "triangles", "transitivity", "node_triangles", "clustering"


def timed(name, folder, **options):
    options |= {"method": "exact"} if name in FUNCTIONS[:2] else {}
    started = time.perf_counter()
    estimate = getattr(mt, name)(folder, **options)
    return estimate, f"{time.perf_counter() - started:.1f} s, caller {peak_bytes() / 1e6:,.0f} MB"


def on_cluster(name, folder, workers, memory):
    from dask.utils import key_split
    from distributed import Client, LocalCluster, get_task_stream

    options = {"threads_per_worker": 1, "memory_limit": memory, "silence_logs": 40}
    options |= {"host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        before, started = client.run(peak_bytes), time.process_time()
        with get_task_stream(client) as stream:
            estimate, line = timed(name, folder, client=client)
        own, peaks = time.process_time() - started, client.run(peak_bytes)
    line += f", workers {max(peaks.values()) / 1e6:,.0f} MB"
    line += f", {len(before.keys() - peaks)} of them lost"
    line += f"\n    the caller and the scheduler: {len(stream.data):,} tasks, {own:.1f} s of CPU"
    steps = collections.defaultdict(list)
    for task in stream.data:
        for span in task["startstops"]:
            step = key_split(task["key"]) if span["action"] == "compute" else span["action"]
            steps[step].append(span["stop"] - span["start"])
    for step, spans in sorted(steps.items(), key=lambda item: -sum(item[1])):
        line += f"\n    {step}: {len(spans):,} times, {sum(spans):.1f} s"
    return estimate, line


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=FUNCTIONS[::3])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", default="1.2GB", help="each worker's limit")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if not args.folder:
            args.folder = f"{scratch}/parts"
            write_parts(args.folder, 10**8)
        compare(args)


def compare(args):
    for name in args.functions:
        expected, line = in_new_process(timed, name, args.folder)
        print(f"{name}, in one process: {line}", flush=True)
        found, line = in_new_process(on_cluster, name, args.folder, args.workers, args.memory)
        print(f"{name}, on {args.workers} workers of {args.memory}: {line}", flush=True)
        for part in ("value", "labels") if np.ndim(found.value) else ("value",):
            if not np.array_equal(getattr(found, part), getattr(expected, part)):
                raise SystemExit(f"the two results differ in their {part}")
        print("    the results are equal")


if __name__ == "__main__":
    main()
