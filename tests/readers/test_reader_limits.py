"""Files that would take a minute and gigabytes are refused with little of either."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pytest
from written_graphs import KARATE, edge_set, gml, graphml, simple

import mubtrace_gpu as mt
from mubtrace_gpu._readers.storage import limits, stream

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
    monkeypatch.setattr(stream, "BLOCK_BYTES", 300)
    assert mt.read_graph(saved(f"1 2\n# {'x' * 998}\n2 3\n")).edges == 2
    with pytest.raises(ValueError, match="line is too long"):
        mt.read_graph(saved(f"1 2\n# {'x' * 999}\n2 3\n"))
    links = ", ".join(f'{{"source": {u}, "target": {v}}}' for u, v in KARATE)
    assert edge_set(mt.read_graph(saved(f'{{"links": [{links}]}}'))) == simple(KARATE)
    np.save(tmp_path / "a.npy", np.eye(50))
    assert mt.read_matrix(tmp_path / "a.npy").trace() == 50


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_LINE", 1000)
    monkeypatch.setattr(stream, "BLOCK_BYTES", 100)


@pytest.mark.usefixtures("small_limit")
@pytest.mark.parametrize(
    "start", ["<", "<?xml ", "{", '{"a": [', "[", "[[", "graph [", "PK", "BZh", "MATLAB ", "PAR1"]
)
def test_no_beginning_excuses_a_long_line(saved, start):
    with pytest.raises(ValueError, match="line is too long"):
        mt.read_graph(saved(start + "1, " * 1000))


@pytest.mark.usefixtures("small_limit")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        graphml(34, [(u + 1, v + 1) for u, v in KARATE]).replace("\n", " "),
        *(
            above + gml(34, [(u + 1, v + 1) for u, v in KARATE]).replace("\n", " ")
            for above in ("", "# made\n", 'Creator "x" Version 1 ', "Version 1\n")
        ),
        json.dumps([{"source": u, "target": v} for u, v in KARATE]),
    ],
    ids=range(6),
)
def test_elements_on_one_line_are_read_unless_cut_off(saved, text, encoding):
    assert mt.read_graph(saved(text.encode(encoding)), weight=False, directed=False).edges == 78
    with pytest.raises(ValueError, match="ends inside an element"):
        mt.read_graph(saved(text[: text.rindex("target")].encode(encoding)))


@pytest.mark.usefixtures("small_limit")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
def test_blanks_in_any_encoding(saved, encoding):
    with pytest.raises(ValueError, match="blanks"):
        mt.read_graph(saved(gzip.compress(("\n" * 2000).encode(encoding))))
