"""Time `read_graph` on an edge list against peers that only parse it and build no graph.

    python benchmarks/reading.py            # 100 MB of integers, against numpy.loadtxt
    python benchmarks/reading.py --names    # 10 million lines of names, against pandas
    python benchmarks/reading.py --large    # and ten times as much, to show the growth

Every run is a fresh process that finds the file in the page cache. The readers take turns, and each
figure is the best of the repeats. Memory is the growth of the process's peak resident size.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# Each peer is given its best of these settings.
LOADTXT = {
    "loadtxt int64": {"dtype": np.int64},
    "loadtxt int64, tab, no comments": {"dtype": np.int64, "delimiter": "\t", "comments": None},
    "loadtxt int32, tab, no comments": {"dtype": np.int32, "delimiter": "\t", "comments": None},
}
PANDAS = {
    "read_csv, factorize": {"na_filter": False},
    "read_csv by PyArrow, factorize": {"engine": "pyarrow"},
    "the same, Arrow's strings": {"engine": "pyarrow", "dtype_backend": "pyarrow"},
}
BYTES_PER_NODE = 100  # about seven edges a node at every size
ROWS_PER_BLOCK = 100_000


def write_edge_list(path, scale, ids):
    """Uniformly random edges in random order, which is the worst case for the cache."""
    rng, n = np.random.default_rng(0), scale * 10**6
    nodes = np.arange(n) if ids == "dense" else rng.integers(2**31, size=n)
    line = "u%x\tu%x\n" if ids == "named" else "%d\t%d\n"
    with open(path, "w") as file:
        for _ in range(10 * n // ROWS_PER_BLOCK):
            ends = nodes[rng.integers(n, size=2 * ROWS_PER_BLOCK)]
            file.write(line * ROWS_PER_BLOCK % tuple(ends.tolist()))
            if ids != "named" and file.tell() >= n * BYTES_PER_NODE:
                break


def peak_bytes():
    """Linux's own figure where there is one, since getrusage there inherits the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists() and "VmHWM:" in (text := status.read_text()):
        return 1024 * int(text.partition("VmHWM:")[2].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(reader, path):
    from mubtrace_gpu import read_graph

    if reader in PANDAS:
        import pandas as pd

    before, start, cpu = peak_bytes(), time.perf_counter(), time.process_time()
    if reader in PANDAS:
        table = pd.read_csv(path, sep="\t", header=None, **PANDAS[reader])
        edges = len(pd.factorize(pd.concat([table[0], table[1]], ignore_index=True))[0]) // 2
    elif reader in LOADTXT:
        edges = len(np.loadtxt(path, **LOADTXT[reader]))
    else:
        edges = read_graph(path).edges
    return {
        "seconds": time.perf_counter() - start,
        "cpu": time.process_time() - cpu,
        "memory": peak_bytes() - before,
        "edges": edges,
    }


def compare(scale, repeats, ids):
    peers = PANDAS if ids == "named" else LOADTXT
    runs = {reader: [] for reader in (*peers, "read_graph")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        write_edge_list(path, scale, ids)
        print(f"\n{path.stat().st_size / 1e6:.0f} MB, {ids} ids")
        for _ in range(repeats):
            for reader, results in runs.items():
                command = [sys.executable, __file__, "--measure", reader, str(path)]
                results.append(json.loads(subprocess.check_output(command)))
    best = {
        reader: min(results, key=lambda run: run["seconds"]) for reader, results in runs.items()
    }
    for reader, run in best.items():
        print(
            f"  {reader:32} {run['seconds']:6.2f} s {run['cpu']:6.2f} s of CPU "
            f"{run['memory'] / 1e6:6.0f} MB {run['edges']:12,} edges"
        )
    ratio = best["read_graph"]["seconds"] / min(best[peer]["seconds"] for peer in peers)
    print(f"  read_graph takes {ratio:.2f} times the best of these")
    return best["read_graph"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--large", action="store_true", help="also read ten times as much (up to 8 GB of memory)"
    )
    parser.add_argument("--scattered", action="store_true", help="draw the ids from 0 to 2^31")
    parser.add_argument("--names", action="store_true", help="write those ids as words")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(*args.measure)))
        return

    from mubtrace_gpu._backends.extension import find_extension, thread_count

    extension, reason = find_extension()
    route = f"C++ with {thread_count()} threads" if extension else f"NumPy alone: {reason}"
    print(f"NumPy {np.__version__}; {route}")
    ids = "named" if args.names else "scattered" if args.scattered else "dense"
    small = compare(1, args.repeats, ids)
    if args.large:
        large = compare(10, args.repeats, ids)
        time_factor, memory_factor = (large[key] / small[key] for key in ("seconds", "memory"))
        print(
            f"\n10 times the size: {time_factor:.1f} times the time, {memory_factor:.1f} the memory"
        )


if __name__ == "__main__":
    main()
