"""Triangles of tables that no process holds whole. The workers here are threads, to be quick."""

import contextlib
import itertools
import math
import time
import warnings

import numpy as np
import pytest

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._cluster import names, spread, tables, tasks
from mubtrace_gpu._readers import files, pieces
from mubtrace_gpu._sampling import progress

distributed = pytest.importorskip("distributed")
pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")
dd = pytest.importorskip("dask.dataframe")
nx = pytest.importorskip("networkx")


@pytest.fixture(scope="module")
def threads():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(1, 2, processes=False, protocol="tcp", **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def colours(monkeypatch):
    """Sets the number of colours, which is otherwise at least four."""
    return lambda count: monkeypatch.setattr(spread, "colours_for", lambda *_: count)


@pytest.fixture
def room(monkeypatch):
    """Sets the rows that a task may take, with three ways a round so that shuffles have several."""

    def leave(rows):
        monkeypatch.setattr(tasks, "_WORKING_SHARE", 1)
        monkeypatch.setattr(tasks, "_memory_a_thread", lambda client: rows * spread._ROW_BYTES)
        monkeypatch.setattr(tasks, "_FAN_OUT", 3)
        monkeypatch.setattr(names, "_NAME_BYTES", 2 * spread._ROW_BYTES)

    return leave


def table(n=40, rows=400, seed=0, ids=None):
    """Repeats, both directions and self-loops, and a last node that has only a self-loop."""
    rng = np.random.default_rng(seed)
    ends = (n * rng.random((2, rows)) ** 2).astype(int)
    ends[:, rows // 2] = n
    ids = np.arange(n + 1) if ids is None else ids
    return pd.DataFrame({"src": ids[ends[0]], "dst": ids[ends[1]]})


def in_parts(frame, count=3):
    return dd.from_pandas(frame, npartitions=count, sort=False)


def simple(frame):
    graph = nx.from_pandas_edgelist(frame, "src", "dst")
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph


def by_label(estimate):
    return dict(zip(estimate.labels.tolist(), estimate.value.tolist(), strict=True))


def assert_equal(found, expected, rtol=0):
    assert (type(found), type(found.value)) == (type(expected), type(expected.value))
    assert (found.method, found.converged) == (expected.method, expected.converged)
    np.testing.assert_allclose(found.value, expected.value, rtol=rtol, atol=rtol / 100)
    if np.ndim(found.value):
        assert (found.value.dtype, found.labels.dtype) == (
            expected.value.dtype,
            expected.labels.dtype,
        )
        assert found.labels.tolist() == expected.labels.tolist()


def assert_idle(client):
    deadline = time.monotonic() + 10
    while client.cluster.scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not client.cluster.scheduler.tasks


@pytest.mark.parametrize("count", [1, 2, 5])
def test_any_number_of_colours_agrees_with_networkx(threads, colours, count):
    colours(count)
    frame, graph = in_parts(table()), simple(table())
    assert mt.triangles(frame, client=threads).value == sum(nx.triangles(graph).values()) // 3 > 0
    assert mt.transitivity(frame, client=threads).value == nx.transitivity(graph)
    assert by_label(mt.node_triangles(frame, client=threads)) == nx.triangles(graph)
    assert by_label(mt.clustering(frame, client=threads)) == nx.clustering(graph)
    assert_idle(threads)


def test_workers_count_on_the_named_backend(threads, colours, backend):
    colours(2)
    frame = table().assign(weight=np.arange(400.0))
    for function, options in (
        (mt.triangles, {}),
        (mt.node_triangles, {}),
        (mt.clustering, {"weight": True}),
    ):
        found = function(in_parts(frame), client=threads, backend=backend, **options)
        assert_equal(found, function(frame, backend="numpy", **options), 1e-12)
        assert found.backend == backend


SHUFFLED = np.random.default_rng(1).permutation(41)
IDS = {
    "scattered": np.random.default_rng(1).integers(2**63, size=41),
    "negative": (SHUFFLED - 20) * 2**58,
    "unsigned": SHUFFLED.astype(np.uint64) * np.uint64(2**64 // 41),
    "equal in 32 bits": SHUFFLED * 2**32,
    "narrow": (SHUFFLED - 20).astype(np.int8),
    "whole floats": SHUFFLED.astype(float),
    # The first two have one CRC-32.
    "names": np.array(["plumless", "buckeroo", *(f"nöde {i}" for i in SHUFFLED[2:])], object),
}


@pytest.mark.parametrize("kind", IDS)
def test_labels_are_the_local_ones(threads, colours, kind):
    colours(2)
    frame = table(ids=IDS[kind])
    assert_equal(mt.node_triangles(in_parts(frame), client=threads), mt.node_triangles(frame))


@pytest.mark.parametrize("kind", ["scattered", "names"])
def test_shuffles_of_several_rounds_lose_nothing(threads, room, kind):
    room(60)
    frame = table(ids=IDS[kind])
    assert_equal(mt.clustering(in_parts(frame, 5), client=threads), mt.clustering(frame))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weight", [False, True])
def test_weights_and_arcs_agree_with_dense_algebra(threads, colours, room, weight, directed):
    colours(2), room(250)  # which cuts a block in two
    frame = table().assign(weight=np.random.default_rng(2).lognormal(0, 4, 400).astype("float32"))
    W = np.zeros((41, 41))
    np.add.at(W, (frame.src, frame.dst), frame.weight.astype(float))
    W = W if weight else np.sign(W)
    largest = W.max()
    np.fill_diagonal(W, 0)
    A = np.sign(W)
    if directed:
        S = np.cbrt(W / largest) + np.cbrt(W.T / largest)
        degrees = (A + A.T).sum(1)
        possible = 2 * (degrees * (degrees - 1) - 2 * (A * A.T).sum(1))
    else:
        W = (W + W.T) / np.maximum(A + A.T, 1)
        S, degrees = np.cbrt(W / W.max()), np.sign(W).sum(1)
        possible = degrees * (degrees - 1)
    found = mt.clustering(in_parts(frame), weight=weight, directed=directed, client=threads)
    expected = np.diag(S @ S @ S) / np.maximum(possible, 1)
    np.testing.assert_allclose(found.value, expected[found.labels], rtol=1e-12)


@pytest.mark.parametrize("directed", [False, True])
def test_signed_weights_and_mixed_direction_are_read_as_locally(threads, colours, directed):
    colours(2)
    rng = np.random.default_rng(3)
    frame = table().assign(
        weight=rng.integers(-1, 4, 400) * 1e300, type=rng.choice(["Directed", "Undirected"], 400)
    )
    options = {"weight": True, "directed": directed}
    found = mt.clustering(in_parts(frame), client=threads, **options)
    assert_equal(found, mt.clustering(frame, **options), 1e-11)


@pytest.mark.parametrize("rows", [[], [(7, 7)] * 4, [(1, 2)] * 4])
def test_tables_without_a_path_of_two_edges(threads, rows):
    frame = pd.DataFrame(rows, columns=["src", "dst"], dtype=int)
    for function in mt.triangles, mt.transitivity, mt.node_triangles, mt.clustering:
        assert_equal(function(in_parts(frame), client=threads), function(frame))


def test_empty_partitions_and_lazy_filters(threads):
    frame = table(ids=IDS["names"]).assign(year=np.arange(400))
    lazy = in_parts(frame, 4)
    found = mt.node_triangles(lazy[lazy.year > 220], client=threads)
    assert_equal(found, mt.node_triangles(frame[frame.year > 220]))


def test_a_shuffled_frame_of_names(threads):
    """Its partitions are joined from several, and so are their columns of text."""
    frame = table(ids=IDS["names"])
    shuffled = in_parts(frame).shuffle("src", shuffle_method="tasks")
    assert by_label(mt.node_triangles(shuffled, client=threads)) == nx.triangles(simple(frame))


LEAVES = np.arange(2, 602)
HUBS = {
    "star": [(0, leaf) for leaf in LEAVES],
    "two hubs": [(0, 1), *itertools.product([0, 1], LEAVES[:300])],
    "one edge": [(0, 1), (1, 0)] * 3000 + [(0, 2), (1, 2)],
}


@pytest.mark.parametrize("shape", HUBS)
def test_no_task_gets_more_than_its_share_of_a_hub(threads, room, monkeypatch, shape):
    room(100)
    sizes = []
    hold = tasks.Tasks.hold

    def watched(self, stage, keys):
        held = hold(self, stage, keys)
        if stage == "reading":  # which leaves an edge once in each direction and part
            assert sum(part.rows for part in held) <= 2 * 3 * len(set(HUBS[shape]))
        if stage == "making blocks":
            sizes.extend(shard.facts.edges for shard in held[::2])
        return held

    monkeypatch.setattr(tasks.Tasks, "hold", watched)
    frame = pd.DataFrame(HUBS[shape], columns=["src", "dst"]) * 2**20
    assert by_label(mt.node_triangles(in_parts(frame), client=threads)) == nx.triangles(
        simple(frame)
    )
    assert 0 < max(sizes) <= 110


def test_colours_grow_with_the_rows_and_the_threads():
    for rows, threads in itertools.product([10, 10**8, 10**11], [1, 1000]):
        c = spread.colours_for(rows, 10**6, threads)
        assert 2 * rows / c**2 <= 10**6
        assert math.comb(c + 2, 3) >= threads
    assert spread.colours_for(10**8, 10**6, 2) <= 16


@pytest.mark.parametrize("step", [1, 2**20, 2**32, 2**44, 3 * 5 * 7])
def test_colours_are_even_for_regular_ids(step):
    counts = np.bincount(tasks.hashed(np.arange(70_000, dtype=np.uint64) * np.uint64(step), 7))
    assert abs(counts - 10_000).max() < 500


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [(str(w.message), w.filename) for w in caught if w.category is UserWarning]


WARNED = {
    # Within each partition the weights are equal.
    "weights": table().assign(weight=np.arange(400) // 200),
    "direction": table().assign(type="Directed"),
    "paired arcs": pd.concat([table(), table().set_axis(["dst", "src"], axis=1)]).assign(
        type="Directed"
    ),
    "look-alikes": table(ids=np.array([*map(str, range(40)), "1\xa0"], object)).replace("2", "1 "),
}


@pytest.mark.parametrize("name", WARNED)
def test_warnings_are_the_local_ones(threads, colours, name):
    colours(2)
    frame = WARNED[name].reset_index(drop=True)
    expected = said(lambda: mt.clustering(frame))
    assert len(expected) == (name != "paired arcs")
    assert said(lambda: mt.clustering(in_parts(frame, 2), client=threads)) == expected


def test_two_kinds_of_node_are_warned_of_once(threads):
    frame = table().set_axis(["userId", "movieId"], axis=1)
    [(message, place)] = said(lambda: mt.triangles(in_parts(frame), client=threads))
    assert "different kinds of thing" in message
    assert place == __file__


REFUSED = {
    "is missing": [table(), table().astype(float).replace(3, np.nan)],
    "no finite number": [table().assign(weight=1.0), table().assign(weight=np.inf)],
    "add up to infinity": [table()[:5].assign(weight=1e308)] * 2,
    "largest of them, but that is 0": [table().assign(weight=0.0)],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause_and_leaves_nothing(threads, message):
    frames = REFUSED[message]
    with pytest.importorskip("dask").config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(lambda i: frames[i], range(len(frames)), meta=frames[0][:0])
        with pytest.raises(ValueError, match=message) as kept:  # noqa: F841, with its traceback
            mt.clustering(frame, weight="weight" in frames[0], client=threads)
    assert_idle(threads)


@pytest.mark.parametrize(
    "frames",
    [
        [table(ids=IDS["names"]), table().astype(object)],
        [table(ids=IDS["negative"]), table(ids=IDS["unsigned"])],
        [table().map(lambda i: (i, i))],
    ],
    ids=["names and integers", "beyond 64 bits", "tuples"],
)
def test_ids_that_workers_cannot_number_are_read_by_the_caller(threads, frames):
    with pytest.importorskip("dask").config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(lambda i: frames[i], range(len(frames)), meta=frames[0][:0])
        for function in mt.triangles, mt.transitivity, mt.node_triangles, mt.clustering:
            with pytest.warns(UserWarning, match="the caller reads the table"):
                assert_equal(function(frame, client=threads), function(frame))
    assert_idle(threads)


def test_a_long_id_in_a_text_is_read_by_the_caller(threads, tmp_path, capsys):
    for part, text in enumerate(["u,v\n1,2\n", f"u,v\n2,{10**21}\n{10**21},1\n"]):
        (tmp_path / f"{part}.csv").write_text(text)
    assert main(["triangles", str(tmp_path), "--scheduler", threads.scheduler.address]) == 0
    output = capsys.readouterr()
    assert "triangles: 1\n" in output.out
    assert "the caller reads the table" in output.err
    assert "3 nodes, 3 edges" in output.err
    (tmp_path / "1.csv").write_text("u,v\n2,3\n,3\n")
    with pytest.raises(ValueError, match=r"part 1\.csv: line 3: empty cell"):
        mt.triangles(tmp_path, client=threads)


@pytest.mark.parametrize("is_same", [True, False])
def test_a_part_that_is_computed_again_must_have_its_rows(threads, monkeypatch, is_same):
    frame, cut = table(), spread.SpreadGraph._cut
    again = frame[::-1] if is_same else frame.assign(dst=np.roll(frame.dst, 1))

    def after_a_loss(graph, parts, valued):
        other = graph._read(tables._InFrame(in_parts(again, 1), graph._request))
        cut(graph, [parts[0]._replace(future=other[0].future)], valued)

    monkeypatch.setattr(spread.SpreadGraph, "_cut", after_a_loss)
    with contextlib.nullcontext() if is_same else pytest.raises(ValueError, match="other rows"):
        assert mt.triangles(in_parts(frame, 1), client=threads).value == mt.triangles(frame).value


def test_names_that_come_back_in_another_order_are_refused(threads, monkeypatch):
    numbered = spread.numbered

    def after_a_change(tasks, parts):
        parts[0].facts.checksum += 1
        return numbered(tasks, parts)

    monkeypatch.setattr(spread, "numbered", after_a_change)
    with pytest.raises(ValueError, match="in another order"):
        mt.triangles(in_parts(table(ids=IDS["names"])), client=threads)


@pytest.mark.parametrize("after", [1, 8, 30])
def test_ctrl_c_leaves_nothing_but_the_callers_own_frame(threads, monkeypatch, after):
    done = itertools.count(1)

    def advance(self, count):
        if next(done) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr(tasks.Progress, "advance", advance)
    frame = threads.persist(in_parts(table()))
    with contextlib.suppress(KeyboardInterrupt):
        mt.node_triangles(frame, client=threads)
        pytest.fail("it was not interrupted")
    assert threads.compute(frame.size).result() == 800
    del frame
    assert_idle(threads)


def test_progress_and_the_other_keywords(threads, capsys):
    options = {"samples": 8, "seed": 5, "rtol": 0.5, "method": "plain", "progress": True}
    found = mt.triangles(in_parts(table()), client=threads, **options)
    assert_equal(found, mt.triangles(table()))
    assert found.seed == 5
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("reading", "counting triangles", "tasks"))
    with pytest.raises(ValueError, match="backend must be one of"):
        mt.triangles(in_parts(table()), client=threads, backend="gpu")


@pytest.mark.parametrize(
    ("slow", "warns"), [("making blocks", False), ("counting triangles", True)]
)
def test_only_tasks_that_wait_for_no_shuffle_predict_a_long_run(threads, monkeypatch, slow, warns):
    now, advance = [0.0], progress.Progress.advance

    def after_a_minute(self, count):
        now[0] += 60 * (self._stage == slow)
        advance(self, count)

    monkeypatch.setattr(progress, "clock", lambda: now[0])
    monkeypatch.setattr(progress.Progress, "advance", after_a_minute)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        mt.triangles(in_parts(table()), client=threads)
    assert now[0] >= 600
    forecasts = [str(w.message) for w in said if "predicted to" in str(w.message)]
    assert [f"the workers are {slow}" in text for text in forecasts] == [True] * warns


@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1]])
def test_a_square_frame_is_still_a_matrix(threads, names):
    square = pd.DataFrame(1 - np.eye(len(names)), index=names, columns=names)
    found = mt.node_triangles(in_parts(square, 2), client=threads)
    assert_equal(found, mt.node_triangles(square))


def test_columns_are_those_of_the_whole_frame(threads):
    frame = table().rename(columns={"src": "source", "dst": "target"}).assign(year=2000)
    indexed = in_parts(frame[["year", "target", "source"]].set_index("source"))
    assert_equal(mt.node_triangles(indexed, client=threads), mt.node_triangles(frame))
    unclear = in_parts(frame.set_axis(["p", "kk", "x"], axis=1))
    with pytest.raises(ValueError, match="the frame with only the columns"):
        mt.triangles(unclear, client=threads)


def test_other_lazy_tables_are_not_gathered_in_silence(threads):
    import dask.array
    import pyarrow.dataset

    arrow = pyarrow.Table.from_pandas(table())
    for edges in dask.array.from_array(table().to_numpy()), pyarrow.dataset.dataset(arrow):
        with pytest.raises(TypeError, match="pass a Dask frame or the paths"):
            mt.triangles(edges, client=threads)
    with pytest.warns(UserWarning, match="so the caller does"):
        assert_equal(mt.triangles(arrow.to_reader(), client=threads), mt.triangles(table()))


def written(frame, folder, suffix, count=3):
    paths = [folder / f"part-{i}.{suffix}" for i in range(count)]
    for path, rows in zip(paths, np.array_split(np.arange(len(frame)), count), strict=True):
        part = frame.iloc[rows]
        (part.to_parquet if suffix == "parquet" else part.to_csv)(path, index=False)
    return paths


@pytest.fixture
def reads(monkeypatch):
    """The paths that the caller has read whole."""
    paths, read_graph = [], files.read_graph
    monkeypatch.setattr(files, "read_graph", lambda *a: paths.append(a[0]) or read_graph(*a))
    return paths


@pytest.mark.parametrize("kind", ["negative", "unsigned", "names"])
@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_parts_in_files(threads, colours, tmp_path, reads, suffix, kind):
    colours(2)
    paths = written(table(ids=IDS[kind]), tmp_path, suffix)
    given = {"negative": tmp_path, "unsigned": f"{tmp_path}/part-*", "names": paths[::-1]}[kind]
    found = mt.clustering(given, client=threads)
    assert not reads
    assert_equal(found, mt.clustering(given))
    assert len(reads) == 1


@pytest.mark.parametrize("kind", ["scattered", "names"])
def test_a_long_piece_is_shared_among_tasks(threads, colours, room, tmp_path, monkeypatch, kind):
    colours(2), room(120)
    monkeypatch.setattr(tables, "RECORDS_ROWS", 50)
    monkeypatch.setattr(pieces, "RECORDS_ROWS", 50)
    frame, counts, hold = table(ids=IDS[kind]), [], tasks.Tasks.hold
    monkeypatch.setattr(tasks.Tasks, "hold", lambda *a: counts.append(len(a[2])) or hold(*a))
    frame.to_parquet(tmp_path / "edges.parquet", row_group_size=35)
    found = mt.node_triangles(tmp_path / "edges.parquet", client=threads)
    assert_equal(found, mt.node_triangles(frame))
    assert counts[0] == (7 if kind == "names" else 2)


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_a_damaged_part_is_named(threads, tmp_path, suffix):
    path = written(table(rows=3000), tmp_path, suffix, 4)[2]
    content = path.read_bytes()
    path.write_bytes(
        content[:4] + bytes(60) + content[64:] if suffix == "parquet" else content[:-99]
    )
    with pytest.raises(ValueError, match=f"part part-2.{suffix}: "):
        mt.triangles(tmp_path, client=threads)
    assert_idle(threads)


def test_a_text_that_is_cut_off_is_noticed(threads, tmp_path):
    paths = written(table(ids=np.arange(100, 141)), tmp_path, "csv")
    paths[1].write_bytes(paths[1].read_bytes()[:-2])
    with pytest.warns(UserWarning, match="part-1.csv: it ends within a line"):
        mt.triangles(tmp_path, client=threads)
    paths[0].write_text("# Nodes: 41 Edges: 401\n" + paths[0].read_text())
    with pytest.raises(ValueError, match="declares 401 edges, but the file has 400"):
        mt.triangles(tmp_path, client=threads)


def test_a_single_file_is_sampled_as_without_a_cluster(threads, tmp_path):
    [path] = written(table(n=300, rows=5000), tmp_path, "parquet", 1)
    for options in {"samples": 40}, {"method": "plain", "rtol": 0.2}:
        found = mt.triangles(path, client=threads, seed=0, **options)
        assert found.samples > 0
        assert found.value == pytest.approx(mt.triangles(path, seed=0, **options).value, rel=1e-10)


def test_a_file_that_is_no_table_is_read_by_the_caller(threads, tmp_path):
    (path := tmp_path / "graph.mtx").write_text(
        "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 3\n2 1\n3 1\n3 2\n"
    )
    assert mt.node_triangles(path, client=threads).value.tolist() == [1, 1, 1, 0]


def test_files_that_the_workers_do_not_see(threads, tmp_path, monkeypatch):
    paths = written(table(), tmp_path, "parquet")
    monkeypatch.setattr(tables, "_sees", lambda path: False)
    with pytest.raises(ValueError, match="not all of them see"):
        mt.triangles(paths, client=threads)
    with pytest.warns(UserWarning, match="the caller reads this file"):
        assert_equal(mt.triangles(paths[0], client=threads), mt.triangles(paths[0]))


@pytest.mark.parametrize(
    ("suffix", "line"),
    [
        ("parquet", "triangles --json --directed"),
        ("csv", "transitivity --json --columns dst,src --symmetric"),
        ("parquet", "transitivity --directed"),
        ("csv", "node-triangles"),
        ("csv", "clustering --json"),
        ("parquet", "clustering --weight size --directed"),
    ],
)
def test_the_command_prints_the_same(threads, colours, tmp_path, capsys, reads, suffix, line):
    colours(2)
    written(table().assign(size=np.arange(400) % 7 + 1), tmp_path, suffix)
    name, *flags = line.split()
    arguments = [name, str(tmp_path), *flags, "--seed", "0"]
    assert main([*arguments, "--scheduler", threads.scheduler.address]) == 0
    found = capsys.readouterr()
    assert not reads
    assert main(arguments) == 0
    assert len(reads) == 1
    assert found == capsys.readouterr()


@pytest.mark.parametrize("flag", ["--bipartite", "--largest-component"])
def test_the_command_refuses_what_workers_do_not_offer(threads, tmp_path, capsys, flag):
    written(table(), tmp_path, "parquet")
    assert main(["triangles", str(tmp_path), flag, "--scheduler", threads.scheduler.address]) != 0
    assert f"do not offer {flag}" in capsys.readouterr().err
