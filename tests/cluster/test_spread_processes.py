"""Triangles on worker processes whose memory is well below the table's size, and that may die."""

import itertools
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from rigs import assert_forgotten

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._cluster import tasks

distributed = pytest.importorskip("distributed")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
pytestmark = pytest.mark.long


def write(folder, sources, targets, rows):
    for part, at in enumerate(range(0, len(sources), rows)):
        ends = {"src": sources[at : at + rows], "dst": targets[at : at + rows]}
        pq.write_table(pa.table(ends), folder / f"{part:03}.parquet")
    return folder


@pytest.fixture
def small_workers():
    """Two workers of 450 MB, of which their libraries take nearly half."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(2, 1, memory_limit="450MB", **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_table_larger_than_the_workers_memory(small_workers, tmp_path):
    """40 million rows, or 640 MB: a ring whose nodes are joined to the next ten, two hubs joined to
    all of those, and one edge millions of times. All ids are multiples of 2²⁰."""
    n, reach, rng = 500_000, 10, np.random.default_rng(0)
    nodes, hubs = np.arange(n), (n, n + 1)
    columns = [(nodes, (nodes + step) % n) for step in range(1, reach + 1)]
    columns += [(np.full(n, hub), nodes) for hub in hubs]
    columns += [(v, u) for u, v in columns] + [(np.zeros(n, int), np.ones(n, int))] * 56
    for part, i in enumerate(rng.permutation(len(columns))):
        table = pa.table({"src": columns[i][0] << 20, "dst": columns[i][1] << 20})
        pq.write_table(table, tmp_path / f"{part:03}.parquet")
    workers = small_workers.run(os.getpid)

    found = mt.node_triangles(tmp_path, client=small_workers)
    assert np.array_equal(found.labels, np.arange(n + 2) << 20)
    assert set(found.value[:n]) == {3 * reach * (reach - 1) // 2 + 2 * 2 * reach}
    assert found.value[n:].tolist() == [n * reach] * 2
    assert small_workers.run(os.getpid) == workers
    assert_forgotten(small_workers)


def test_a_star_does_not_overload_a_worker(small_workers, tmp_path):
    leaves = np.arange(1, 5_000_001)
    write(tmp_path, np.append(0 * leaves, 1), np.append(leaves, 2), 500_000)
    workers = small_workers.run(os.getpid)
    paths = len(leaves) * (len(leaves) - 1) // 2 + 2
    assert mt.transitivity(tmp_path, client=small_workers).value == 3 / paths
    assert small_workers.run(os.getpid) == workers


@pytest.mark.parametrize("stage", ["numbering names", "making blocks", "counting triangles"])
def test_a_killed_worker_changes_nothing(client, tmp_path, monkeypatch, stage):
    ends = (5000 * np.random.default_rng(1).random((2, 200_000)) ** 3).astype(int)
    write(tmp_path, *np.char.add("n", ends.astype(str)), 25_000)
    client.wait_for_workers(2, timeout=120)
    workers, awaited = client.run(os.getpid), tasks.Tasks._awaited

    def with_a_death(self, name, futures):
        results = awaited(self, name, futures)
        yield from itertools.islice(results, 1)
        if name == stage:
            held = client.has_what()
            os.kill(workers[max(workers, key=lambda w: len(held[w]))], signal.SIGKILL)
        yield from results

    monkeypatch.setattr(tasks.Tasks, "_awaited", with_a_death)
    found, expected = mt.clustering(tmp_path, client=client), mt.clustering(tmp_path)
    assert np.array_equal(found.value, expected.value)
    assert found.labels.tolist() == expected.labels.tolist()
    client.wait_for_workers(2, timeout=120)
    assert client.run(os.getpid) != workers
    assert_forgotten(client)


def test_the_command_reaches_a_scheduler(client, tmp_path, capsys):
    write(tmp_path, *np.triu_indices(30, 1), 100)
    assert (
        main(["triangles", str(tmp_path), "--json", "--scheduler", client.scheduler.address]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["value"], printed["nodes"], printed["edges"]) == (4060, 30, 435)


WITHOUT_PANDAS = """
import sys
sys.modules["pandas"] = None
import mubtrace_gpu as mt
from distributed import Client, LocalCluster
options = dict(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
with LocalCluster(1, 1, **options) as cluster, Client(cluster) as client:
    print(mt.node_triangles(sys.argv[1], client=client).value)
"""


def test_paths_need_no_pandas(tmp_path):
    (tmp_path / "0.csv").write_text("a,b\n1,2\n2,3\n")
    (tmp_path / "1.csv").write_text("a,b\n3,1\n3,4\n")
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_PANDAS, tmp_path], text=True)
    assert printed == "[1 1 1 0]\n"
