"""Print the tables of docs/benchmarks.md, and those that it leaves out. Let nothing else run.

    pip install -e ".[benchmark]"
    pip install scikit-sparse==0.4.16 selinv   # these need SuiteSparse, OpenBLAS and gfortran
    export MUBTRACE_DATA=FOLDER                # the SNAP graphs, as NAME.txt.gz

Each line below runs in a process of its own, so that no peer's threads outlive its turn, and each
script's docstring gives its method. Unless it says otherwise, our time runs from a SciPy CSR matrix
in memory to the answer, with all checks, while a peer gets its own format and any compilation
outside the timing. No time is extrapolated. R-MAT k is Graph500's graph of 2ᵏ nodes, with 16 edges
drawn for each node and shuffled labels. The billion rows of large_graphs.py are left out.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

RUNS = """
compare.py plain --graphs rmat-18
compare_graphs.py triangles
compare.py exact
compare_graphs.py clustering networkx networkx_directed networkx_resistances
cubes.py
compare_graphs.py memory laplacians
resistances.py
compare_logdet.py --minutes 1
factorisations.py
laplacian_solves.py
methods.py
ablation.py
thermal.py
densities.py
gradients.py
hessians.py
diagonals.py
centrality.py
-m pytest -q test_kernels.py
machine.py kernels growth startup
reading.py
large_graphs.py
large_graphs.py --jobs read --ids scattered
large_graphs.py --jobs read --csv
large_graphs.py --jobs read --ids names
cluster.py
cluster_graphs.py
"""

if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    failed = []
    for line in RUNS.strip().splitlines():
        print(f"\n# {line}\n", flush=True)
        if subprocess.run([sys.executable, *line.split()], cwd=Path(__file__).parent).returncode:
            failed.append(line)
    sys.exit(f"These failed: {'; '.join(failed)}" if failed else 0)
