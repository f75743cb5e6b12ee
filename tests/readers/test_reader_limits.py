"""Files that would take a minute and gigabytes are refused with little of either."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
from written_graphs import KARATE, edge_set, simple

import mubtrace_gpu as mt
from mubtrace_gpu._readers import limits, source

CHILD = """
import resource, sys
from pathlib import Path
from mubtrace_gpu._cli import main
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 700 * 2**20,) * 2)
sys.exit(main(["triangles", sys.argv[1]]))
"""


@pytest.mark.large
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.parametrize(
    ("piece", "megabytes", "message"),
    [(b"1 ", 200, "line is too long"), (b"  ", 1000, "blanks"), (b" \n", 1000, "blanks")],
)
def test_under_a_memory_cap(saved, piece, megabytes, message):
    path = saved(gzip.compress(piece * 2**19) * megabytes)
    run = subprocess.run([sys.executable, "-c", CHILD, path], capture_output=True, text=True)
    assert run.returncode == 2
    assert message in run.stderr


def test_the_limit_is_on_lines_where_they_mean_something(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_LINE", 1000)
    monkeypatch.setattr(source, "_BLOCK_BYTES", 300)
    assert mt.read_graph(saved(f"1 2\n# {'x' * 998}\n2 3\n")).edges == 2
    with pytest.raises(ValueError, match="line is too long"):
        mt.read_graph(saved(f"1 2\n# {'x' * 999}\n2 3\n"))
    links = ", ".join(f'{{"source": {u}, "target": {v}}}' for u, v in KARATE)
    assert edge_set(mt.read_graph(saved(f'{{"links": [{links}]}}'))) == simple(KARATE)
    np.save(tmp_path / "a.npy", np.eye(50))
    assert mt.read_matrix(tmp_path / "a.npy").trace() == 50
