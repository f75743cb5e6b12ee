"""Time and memory from a folder of parts to a graph and its answers, beside PyArrow and DuckDB.

    python benchmarks/large_graphs.py                    # 100 million rows of Parquet
    python benchmarks/large_graphs.py --ids scattered    # or names; add --csv for text
    python benchmarks/large_graphs.py --rows 1e9 --jobs count    # 10 GB of disk, 17 GB of memory

The input comes from edge_tables.py and is deleted at the end, unless `--folder` names one. Every
run is a fresh process. The jobs take turns, and each figure is the best of the repeats. The peak is
the process's whole resident size, Python and its libraries included.

`read` times `read_graph` beside two ways in which PyArrow reads the batches and drops them, and
beside DuckDB's count of the distinct edges, which must equal ours. Random ids do not compress, so
their scan is little more than a copy. In `count` and `spectra` the calls follow each other in one
process, which runs once, so each peak is the highest so far.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from edge_tables import IDS, write_parts
from processes import peak_bytes

DISK_BYTES_A_ROW = 50  # of text with scattered ids, and the saved graph


def is_text(folder):
    return any(Path(folder).glob("*.csv"))


def scan(folder, _):
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(folder, format="csv" if is_text(folder) else "parquet")
    yield
    yield "PyArrow, scanning a dataset", sum(batch.num_rows for batch in dataset.to_batches())


def scan_files(folder, _):
    import pyarrow.csv
    import pyarrow.parquet

    def batches(path):
        if is_text(folder):
            return pyarrow.csv.open_csv(path)
        return pyarrow.parquet.ParquetFile(path).iter_batches(2**18)

    yield
    rows = sum(batch.num_rows for path in Path(folder).iterdir() for batch in batches(path))
    yield "PyArrow, scanning each file", rows


def distinct(folder, _):
    import duckdb

    duckdb.sql("set enable_progress_bar = false; set preserve_insertion_order = false")
    yield
    table = f"'{folder}/*.{'csv' if is_text(folder) else 'parquet'}'"
    edges = f"select distinct least(src, dst), greatest(src, dst) from {table} where src <> dst"
    [[found]] = duckdb.sql(f"select count(*) from ({edges})").fetchall()
    yield "DuckDB, the distinct edges", found


def read(folder, saved):
    import pyarrow.parquet  # noqa: F401, as the peers' imports are not timed either

    import mubtrace_gpu as mt

    yield
    graph = mt.read_graph(folder)
    yield "read_graph", graph.edges
    if not Path(saved).exists():
        graph.save(saved)
        yield "save", graph.nodes


def open_saved(_, saved):
    import mubtrace_gpu as mt

    yield
    yield "read_graph of the saved graph", mt.read_graph(saved).edges


def spectra(folder, _):
    import mubtrace_gpu as mt

    yield
    graph = mt.read_graph(folder, directed=False)
    yield "read_graph, and then", graph.edges
    yield "  heat_trace at t = 1", mt.heat_trace(graph, 1.0, seed=0).value
    yield "  entropy", mt.von_neumann_entropy(graph, seed=0).value


def count(folder, _):
    import mubtrace_gpu as mt

    yield
    graph = mt.read_graph(folder)
    yield "read_graph, and then ", graph.edges
    yield "  triangles, to 1%", mt.triangles(graph, seed=0).value
    yield "  triangles, exactly", mt.triangles(graph, method="exact").value
    yield "  clustering, and its mean", mt.clustering(graph).value.mean()


JOBS = {
    "read": (scan, scan_files, distinct, read, open_saved),
    "spectra": (spectra,),
    "count": (count,),
}


def measure(name, folder, saved):
    """Print each step of a job, which yields once when it has imported what it needs."""
    steps = globals()[name](folder, saved)
    next(steps)
    start = time.perf_counter()
    for step, result in steps:
        print(json.dumps([step, time.perf_counter() - start, peak_bytes(), result]), flush=True)
        start = time.perf_counter()


def compare(folder, saved, jobs, repeats):
    best = {}
    for job in jobs:
        for runner in JOBS[job] * (repeats if job == "read" else 1):
            command = [sys.executable, __file__, "--measure", runner.__name__, folder, saved]
            for line in subprocess.check_output(command).splitlines():
                step, *figures = json.loads(line)
                best[step] = min(figures, best.get(step, figures))
    for step, (seconds, peak, result) in best.items():
        print(f"{step:32} {seconds:7.2f} s {peak / 1e6:7,.0f} MB {result:20,}")
    if "read" not in jobs:
        return
    scanned, _, rows = min(figures for step, figures in best.items() if "PyArrow" in step)
    seconds, peak, edges = best["read_graph"]
    by_duckdb, nodes = best["DuckDB, the distinct edges"], best["save"][2]
    if edges != by_duckdb[2]:
        raise SystemExit("read_graph and DuckDB count different edges")
    print(
        f"read_graph takes {seconds / scanned:.2f} times the scan and {seconds / by_duckdb[0]:.2f} "
        f"times DuckDB. Its peak is {peak / rows:.1f} bytes a row, or "
        f"{peak / (16 * rows + 100 * nodes):.0%} of 16 a row and 100 a node. Opening the saved "
        f"graph takes {best['read_graph of the saved graph'][0] / scanned:.2f} times the scan."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--ids", choices=IDS, default="dense")
    parser.add_argument("--csv", action="store_true", help="read text instead of Parquet")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="parts that edge_tables.py has written")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(*args.measure)
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or f"{scratch}/parts"
        if not args.folder:
            if (free := shutil.disk_usage(scratch).free) < DISK_BYTES_A_ROW * args.rows:
                raise SystemExit(f"{scratch} has only {free / 1e9:.0f} GB free; set TMPDIR")
            write_parts(folder, int(args.rows), args.ids, args.csv)
        compare(folder, f"{scratch}/graph.npz", args.jobs, args.repeats)


if __name__ == "__main__":
    main()
