"""From an edge list on disk to its exact triangle count, or only to a graph.

`triangles` writes an R-MAT graph as SNAP does, with one edge on each line and a tab between its
ends, and also as Parquet. A time runs from the file's name to the count, and all counts must be
equal. Ours is `triangles(path, method="exact")`. The peers are PyArrow followed by GraphBLAS,
NetworKit with its own reader or with PyArrow's, and igraph. They are told the format, and may rely
on ids that count from 0 and on no edge being repeated. We find all that out.

`integers` and `names` time `read_graph` against peers that only parse the file and build no graph:
100 MB of integers against numpy.loadtxt, and 10 million lines of names against pandas. The edges
are uniformly random and in random order, which is the worst case for the cache.

Every run is a fresh process that finds the file in the page cache, and that has first read a tiny
file, so that no import is timed. The readers take turns, and each figure is of the quickest of the
repeats. A peer that takes twice as long as another is not repeated. Memory is the growth of the
process's peak resident size.
"""

from __future__ import annotations

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import peers
import scipy.sparse as sp
from problems import graph
from processes import Usage, in_new_process, measured
from timing import parser, print_hardware, row, show, table

import mubtrace_gpu as mt

BYTES_PER_NODE = 100  # about seven edges a node at every size
ROWS_PER_BLOCK = 100_000
Reader = Callable[[str], int]  # from a file's name to a number of edges or triangles


def write_random_edges(path: Path, n: int, *, named: bool, scattered: bool) -> None:
    rng = np.random.default_rng(0)
    nodes = rng.integers(2**31, size=n) if named or scattered else np.arange(n)
    line, rows = "u%x\tu%x\n" if named else "%d\t%d\n", min(ROWS_PER_BLOCK, n)
    with open(path, "w") as file:
        for _ in range(10 * n // rows):
            file.write(line * rows % tuple(nodes[rng.integers(n, size=2 * rows)].tolist()))
            if not named and file.tell() >= n * BYTES_PER_NODE:
                break


def write_graph(path: Path, A: Any) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    upper = sp.triu(A, format="coo")
    edges = pyarrow.table({"src": upper.row, "dst": upper.col})
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(edges, path)
    else:
        layout = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t")
        pyarrow.csv.write_csv(edges, path, layout)


def by_loadtxt(path: str, **options: Any) -> int:
    return len(np.loadtxt(path, **options))


def by_pandas(path: str, **options: Any) -> int:
    import pandas as pd

    ends = pd.read_csv(path, sep="\t", header=None, **options)
    return len(pd.factorize(pd.concat([ends[0], ends[1]], ignore_index=True))[0]) // 2


def our_edges(path: str) -> int:
    return mt.read_graph(path).edges


def our_triangles(path: str, backend: str) -> int:
    return round(mt.triangles(path, method="exact", backend=backend).value)


_TABS = functools.partial(by_loadtxt, delimiter="\t", comments=None)
_ARROW = functools.partial(by_pandas, engine="pyarrow")
LOADTXT = {
    "loadtxt int64": functools.partial(by_loadtxt, dtype=np.int64),
    "loadtxt int64, tab, no comments": functools.partial(_TABS, dtype=np.int64),
    "loadtxt int32, tab, no comments": functools.partial(_TABS, dtype=np.int32),
}
PANDAS = {
    "read_csv, factorize": functools.partial(by_pandas, na_filter=False),
    "read_csv by PyArrow, factorize": _ARROW,
    "the same, Arrow's strings": functools.partial(_ARROW, dtype_backend="pyarrow"),
}


def measure(reader: Reader, tiny: Path, path: Path) -> tuple[Usage, int]:
    reader(str(tiny))
    return measured(lambda: reader(str(path)))


def race(
    ours: Reader, others: dict[str, Reader], tiny: Path, path: Path, repeats: int, counted: str
) -> set[int]:
    """Print the table for one file, and return the different counts that were found."""
    runs: dict[str, list[tuple[Usage, int]]] = {name: [] for name in ("ours", *others)}
    readers = {"ours": ours} | others
    for _ in range(repeats):
        for name, reader in readers.items():
            runs[name].append(in_new_process(measure, reader, tiny, path))
        times = {name: min(found)[0].seconds for name, found in runs.items()}
        limit = 2 * min(times[name] for name in others)
        readers = {name: f for name, f in readers.items() if name == "ours" or times[name] < limit}
    title = f"{path.name}, {path.stat().st_size / 1e6:,.0f} MB"
    table(title, "reader", "time", "over ours", "added memory", counted)
    for name in sorted(times, key=times.get):
        (taken, added), count = min(runs[name])
        ratio = f"{taken / times['ours']:.2f}×"
        row(name, show(taken), ratio, f"{added / 1e6:,.0f} MB", f"{count:,}")
    return {count for found in runs.values() for _, count in found}


def triangles(folder: Path, given: argparse.Namespace) -> None:
    ours = functools.partial(our_triangles, backend=given.backend)
    for suffix, others in (".txt", peers.TEXT_TRIANGLES), (".parquet", peers.TABLE_TRIANGLES):
        write_graph(tiny := folder / f"tiny{suffix}", graph("rmat-8"))
        write_graph(path := folder / f"{given.graph}{suffix}", graph(given.graph))
        counts = race(ours, others, tiny, path, given.repeats, "triangles")
        assert len(counts) == 1, f"the counts differ: {counts}"


def parsing(folder: Path, given: argparse.Namespace, *, named: bool) -> None:
    tiny, path = folder / "tiny.txt", folder / ("names.txt" if named else "integers.txt")
    for file, nodes in (tiny, 100), (path, int(given.nodes)):
        write_random_edges(file, nodes, named=named, scattered=given.scattered)
    race(our_edges, PANDAS if named else LOADTXT, tiny, path, given.repeats, "edges or lines")


JOBS = {
    "triangles": triangles,
    "integers": functools.partial(parsing, named=False),
    "names": functools.partial(parsing, named=True),
}

if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--graph", default="rmat-20", help="for triangles: SNAP or rmat-SCALE")
    options.add_argument("--nodes", type=float, default=1e6, help="for integers and names")
    options.add_argument("--scattered", action="store_true", help="draw the integers up to 2^31")
    options.add_argument("--repeats", type=int, default=3)
    arguments = options.parse_args()
    print_hardware(arguments.backend)
    for job in arguments.jobs or JOBS:
        with tempfile.TemporaryDirectory() as scratch:
            JOBS[job](Path(scratch), arguments)
