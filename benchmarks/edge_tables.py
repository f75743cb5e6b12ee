"""Write a large table of edges as a folder of parts, for the benchmarks of large graphs.

    python benchmarks/edge_tables.py FOLDER --rows 1e8 [--ids scattered] [--csv]

Both ends of a row are drawn independently from one node for every 24 rows, with probabilities that
give the degrees a power law of exponent 2.5 (the model of Chung and Lu). Rows are in random order,
and ids say nothing about degrees, which is the worst case for the cache.
"""

import argparse
from pathlib import Path

import numpy as np

ROWS_A_NODE, ROWS_A_PART = 24, 4_000_000
IDS = ("dense", "scattered", "names")


def write_parts(folder, rows, ids="dense", csv=False, seed=0):
    """Write the parts, whose ids count the nodes, are any 63 bits, or are those bits as words."""
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.csv
    import pyarrow.parquet

    rng, n = np.random.default_rng(seed), max(rows // ROWS_A_NODE, 3)
    nodes = pa.array(rng.permutation(n) if ids == "dense" else rng.integers(2**63, size=n))
    if ids == "names":
        digits = pyarrow.compute.utf8_slice_codeunits(nodes.cast(pa.string()), -14)
        nodes = pyarrow.compute.binary_join_element_wise("u", digits, "")
    Path(folder).mkdir(parents=True)
    for part, start in enumerate(range(0, rows, ROWS_A_PART)):
        ranks = (n * rng.random((2, min(ROWS_A_PART, rows - start))) ** 3).astype(np.int64)
        table = pa.table({"src": nodes.take(ranks[0]), "dst": nodes.take(ranks[1])})
        path = Path(folder, f"part-{part:05}.{'csv' if csv else 'parquet'}")
        if csv:
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
        else:
            pyarrow.parquet.write_table(table, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="a folder that does not exist yet")
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--ids", choices=IDS, default="dense")
    parser.add_argument("--csv", action="store_true", help="write text instead of Parquet")
    args = parser.parse_args()
    write_parts(args.folder, int(args.rows), args.ids, args.csv)


if __name__ == "__main__":
    main()
