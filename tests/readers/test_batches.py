"""Tables that other libraries give in batches, and the memory and progress of reading."""

import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from written_graphs import KARATE, assert_has_weights, assert_is_graph_of, random_edges

import mubtrace_gpu as mt
from mubtrace_gpu._readers import assembly, rows
from mubtrace_gpu._readers.memory.pairs import add_ends
from mubtrace_gpu._readers.numbering import Numbering

streamed = pytest.mark.usefixtures("short_batches")
EDGES = random_edges()


def dataset(table, folder):
    for part in range(0, len(table), 600):
        table[part : part + 600].to_parquet(folder / f"{part:05}.parquet", index=False)
    return ds.dataset(folder)


HOLDERS = {
    "pandas": lambda table, _: table,
    "objects": lambda table, _: table.astype({"source": object, "target": object}),
    "categories": lambda table, _: table.astype({"source": "category"}),
    "Polars": lambda table, _: pl.from_pandas(table),
    "lazy frame": lambda table, _: pl.from_pandas(table).lazy(),
    "Arrow": lambda table, _: pa.table(table),
    "reader": lambda table, _: pa.table(table).to_reader(max_chunksize=7),
    "dataset": dataset,
    "filtered": lambda table, folder: dataset(table, folder).filter(ds.field("weight") > -9),
    "scanner": lambda table, folder: dataset(table, folder).scanner(),
    "Dask": lambda table, _: dd.from_pandas(table, 9),
    "Dask's index": lambda table, _: dd.from_pandas(table.set_index("source"), 9, sort=False),
}


@streamed
@pytest.mark.parametrize("ids", ["dense", "signed", "names"])
@pytest.mark.parametrize("holder", HOLDERS)
def test_frames(tmp_path, route, holder, ids):
    edges = random_edges(ids=ids)
    weights = [i % 5 / 2 for i in range(len(edges))]
    table = pd.DataFrame(edges, columns=["source", "target"]).assign(weight=weights, note="x")
    graph = mt.from_edges(HOLDERS[holder](table.iloc[:, ::-1], tmp_path), weight=True)
    assert_is_graph_of(graph, edges)
    assert_has_weights(graph, edges, weights)


@pytest.mark.parametrize("holder", HOLDERS)
def test_functions_take_them(tmp_path, holder):
    table = pd.DataFrame(KARATE, columns=["source", "target"]).assign(weight=1)
    assert mt.triangles(HOLDERS[holder](table, tmp_path)).value == 45
    if holder not in ("dataset", "filtered", "scanner"):
        assert mt.from_edges(HOLDERS[holder](table[:0], tmp_path)).nodes == 0


@streamed
def test_arrays(route, tmp_path):
    np.save(tmp_path / "edges.npy", array := np.array(EDGES))
    assert_is_graph_of(mt.read_graph(tmp_path / "edges.npy"), EDGES)
    frame = dd.from_pandas(pd.DataFrame(EDGES), 5)
    chunked = da.from_array(array, (300, 1)), da.from_array(array.T, (2, 300)), frame.values
    for edges in array, array.T, array.astype(">i2"), array.astype(np.float32), *chunked:
        assert_is_graph_of(mt.from_edges(edges), EDGES)
        assert mt.node_triangles(edges).labels.tolist() == np.unique(array).tolist()
    assert array.tolist() == list(map(list, EDGES))


@streamed
@pytest.mark.parametrize(
    ("sources", "change"),
    [
        (1, lambda frame: frame.repartition(npartitions=8)),
        (3, lambda frame: frame.repartition(npartitions=7)),
        (2, lambda frame: frame.shuffle("u", npartitions=9, shuffle_method="tasks")),
        (9, lambda frame: frame.drop_duplicates().repartition(npartitions=12)),
    ],
)
def test_no_task_of_dask_runs_twice(sources, change):
    table, calls = pd.DataFrame(EDGES, columns=["u", "v"]), []

    def in_any_order(i):
        calls.append(i)
        return table[i::sources].sample(frac=1, random_state=len(calls))

    frame = dd.from_map(in_any_order, range(sources), meta=table[:0])
    assert_is_graph_of(mt.from_edges(change(frame)), EDGES)
    assert sorted(calls) == list(range(sources))


@streamed
def test_independent_partitions_are_computed_one_at_a_time(monkeypatch):
    table, events, add = pd.DataFrame(EDGES[:800]), [], Numbering.add_integers
    monkeypatch.setattr(Numbering, "add_integers", lambda *a: events.append("add") or add(*a))
    frame = dd.from_pandas(table, 8).map_partitions(
        lambda p: events.append("make") or p, meta=table
    )
    mt.from_edges(frame)
    assert events == ["make", "add"] * 8


@streamed
def test_a_square_in_batches_is_a_matrix():
    square = pd.DataFrame(1 - np.eye(70, dtype=int))
    assert mt.triangles(dd.from_pandas(square, 7)).value == 70 * 69 * 68 // 6
    assert mt.trace(dd.from_pandas(square + 2, 7)).value == 140


@streamed
def test_a_damaged_file_of_a_dataset_is_named(tmp_path):
    edges = dataset(pd.DataFrame(EDGES, columns=["u", "v"]), tmp_path)
    pq.write_table(pa.table({"u": [1], "w": [2]}), tmp_path / "00600.parquet")
    with pytest.raises(ValueError, match=r"00600\.parquet: an end of an edge is missing"):
        mt.from_edges(edges)
    (tmp_path / "00600.parquet").write_bytes(b"PAR1")
    with pytest.raises(ValueError, match=r"00600\.parquet: it is damaged"):
        mt.from_edges(ds.dataset(tmp_path))


SOME_IDS = st.one_of(
    st.integers(0, 40), st.integers(-(2**63), 2**63 - 1), st.integers(2**63, 2**63 + 9)
)


@streamed
@given(st.lists(st.lists(st.tuples(SOME_IDS, SOME_IDS), max_size=5), max_size=6))
def test_batches_of_any_types_get_one_numbering(route, batches):
    numbering, added = Numbering(), []
    for batch in batches:
        for dtype in np.uint8, np.int64, np.uint64:
            fit = [
                e for e in batch if np.iinfo(dtype).min <= min(e) <= max(e) <= np.iinfo(dtype).max
            ]
            add_ends(numbering, *np.array(fit, dtype).reshape(-1, 2).T)
            added += fit
    ids, pairs = numbering.finish()
    ids = list(map(int, ids))
    assert len(set(ids)) == len(ids)
    assert [(ids[u], ids[v]) for u, v in pairs] == added


def test_many_and_long_names_stay_apart():
    names = [f"{'x' * (i % 40)}{i}" for i in range(200_000)] + ["y" * 2**20, "", "\0"]
    for count in 200_000, len(names):
        graph = mt.from_edges(pa.table({"u": names[: count - 1], "v": names[1:count]}))
        assert (graph.labels.tolist(), graph.edges) == (names[:count], count - 1)


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(rows, "_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(rows, "free_bytes", lambda: 10**6)


@pytest.mark.usefixtures("short_batches", "little_memory")
@pytest.mark.parametrize("kind", ["parquet", "csv", "csv.gz", "array"])
def test_what_cannot_fit_is_refused_early(tmp_path, monkeypatch, kind):
    edges, read = np.random.default_rng(0).integers(1000, size=(500_000, 2)), []
    add = Numbering.add_integers
    monkeypatch.setattr(Numbering, "add_integers", lambda *a: read.append(len(a[1])) or add(*a))
    table, path = pd.DataFrame(edges, columns=["u", "v"]), tmp_path / f"edges.{kind}"
    if kind != "array":
        table.to_parquet(path) if kind == "parquet" else table.to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"rows need \d\d? MB, and 1 MB are free; .*Dask"):
        mt.from_edges(edges) if kind == "array" else mt.read_graph(path)
    assert sum(read) <= (1000 if "csv" in kind else 0)


def test_a_failed_allocation_is_no_raw_error(saved, monkeypatch):
    def fail(*_):
        raise MemoryError("Unable to allocate 9 GiB")

    monkeypatch.setattr(assembly, "in_place_of", fail)
    for read in mt.from_edges, mt.triangles, lambda _: mt.read_graph(saved("1 2\n")):
        with pytest.raises(ValueError, match=r"too large for the memory .*9 GiB.*Dask"):
            read(KARATE)


@streamed
def test_progress(saved, capsys):
    path = saved("".join(f"{u} {v}\n" for u, v in EDGES))
    for read, given_edges in (mt.read_graph, path), (mt.from_edges, EDGES), (mt.clustering, path):
        read(given_edges)
        assert not capsys.readouterr().err
        read(given_edges, progress=True)
        assert "reading, " in capsys.readouterr().err


PEAK = """
import re, sys, pyarrow.parquet, mubtrace_gpu as mt
def peak(): return 1024 * int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
before, graph = peak(), mt.read_graph(sys.argv[1])
print(peak() - before, graph.nodes)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_peak_memory(tmp_path, kind):
    import pyarrow.csv

    if "native" not in mt.available_backends():
        pytest.skip("the bound is that of the compiled extension")
    count, rng = 20_000_000, np.random.default_rng(0)
    u, v = rng.integers(2**40, size=10**6)[rng.integers(10**6, size=(2, count))]
    write = pq.write_table if kind == "parquet" else pyarrow.csv.write_csv
    write(pa.table({"u": u, "v": v}), path := tmp_path / "edges")
    peak, nodes = map(int, subprocess.check_output([sys.executable, "-c", PEAK, path]).split())
    path.unlink()
    assert peak < 16 * count + 100 * nodes
