"""A folder, a pattern or a list of paths is one table."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from written_graphs import IDS, KARATE, assert_has_weights, assert_is_graph_of, random_edges

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._readers.pieces import pieces_of
from mubtrace_gpu._readers.request import Request

pytestmark = pytest.mark.usefixtures("short_batches")
EDGES, NAMED = random_edges(), random_edges(ids="names")


def table_of(edges, names=("src", "dst")):
    kind = pa.uint64() if any(isinstance(u, int) and u >= 2**63 for u, _ in edges) else None
    return pa.table([pa.array([edge[i] for edge in edges], kind) for i in (0, 1)], names=names)


def write(folder, edges, suffix, count=12, header=lambda part: "src,dst\n"):
    """Write the parts, under names that are out of order as text, and return their paths."""
    folder.mkdir(exist_ok=True, parents=True)
    paths = [folder / f"part.{part}.{suffix}" for part in range(count)]
    for part, path in enumerate(paths):
        rows = edges[len(edges) * part // count : len(edges) * (part + 1) // count]
        text = (header(part) + "".join(f"{u},{v}\n" for u, v in rows)).encode()
        if suffix == "parquet":
            pq.write_table(table_of(rows), path, row_group_size=100)
        else:
            path.write_bytes(gzip.compress(text) if suffix.endswith("gz") else text)
    return paths


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("suffix", ["parquet", "csv", "csv.gz"])
def test_any_ids(tmp_path, route, suffix, ids):
    write(tmp_path, edges := random_edges(ids=ids), suffix)
    assert_is_graph_of(mt.read_graph(tmp_path), edges)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_every_way_to_name_the_parts(tmp_path, suffix, capsys):
    paths = write(tmp_path / "t", KARATE, suffix)
    for name in "_SUCCESS", "_metadata", ".part.0.crc", "_committed_12", "README.md", "_log/x":
        (tmp_path / "t" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "t" / name).write_text("100,101\n")
    patterns = f"{tmp_path}/t/*", f"{tmp_path}/**/*.{suffix}", f"{tmp_path}/[t]"
    for given in (
        tmp_path,
        *patterns,
        paths,
        tuple(map(str, paths)),
        [*paths, tmp_path / "t/_SUCCESS"],
    ):
        assert_is_graph_of(mt.read_graph(given), KARATE)
        assert mt.triangles(given).value == 45
    assert_is_graph_of(mt.read_graph(tmp_path.glob("t/part*")), KARATE)
    assert mt.read_matrix(tmp_path).nnz == 2 * 78
    assert main(["triangles", *map(str, paths), "--json"]) == 0
    output = capsys.readouterr()
    assert (json.loads(output.out)["value"], "12 parts" in output.err) == (45, True)


def test_a_file_whose_name_looks_like_a_pattern(tmp_path, monkeypatch):
    monkeypatch.undo()
    (tmp_path / "a[1].txt").write_text("1 2\n")
    (tmp_path / "a1.txt").write_text("1 2\n2 3\n")
    assert mt.read_graph(tmp_path / "a[1].txt").edges == 1


HEADERS = {
    "in all": lambda part: "src,dst\n",
    "in the first": lambda part: "src,dst\n" * (part == 0),
    "in none": lambda part: "",
    "of unknown words": lambda part: "payer,payee\n",
    "quoted in some": lambda part: '\ufeff"src","dst"\r\n' if part % 2 else "src,dst\n",
    "under a title": lambda part: f"Export {part}\n\nsource,target\n",
    "as a comment": lambda part: "# made today\n# FromNodeId,ToNodeId\n",
}


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("edges", [EDGES, NAMED, KARATE[:30], NAMED[:24]], ids=range(4))
def test_headers(tmp_path, edges, header):
    write(tmp_path, edges, "csv", header=HEADERS[header])
    assert_is_graph_of(mt.read_graph(tmp_path, bipartite=False), edges)


def test_the_header_that_pandas_writes_for_unnamed_columns(tmp_path):
    edges = [(u + 1, v + 1) for u, v in KARATE]
    write(tmp_path, edges, "csv", header=lambda part: "0,1\n")
    with pytest.warns(UserWarning, match="read as a header"):
        assert_is_graph_of(mt.read_graph(tmp_path), edges)
    assert_is_graph_of(mt.read_graph(tmp_path, format="edgelist-header"), edges)
    with pytest.warns(UserWarning, match="read as a header"):
        assert mt.read_matrix(tmp_path).nnz == 2 * 78


@pytest.mark.parametrize("edges", [EDGES, NAMED], ids=["integers", "names"])
def test_an_edge_that_starts_each_part_is_no_header(tmp_path, edges):
    write(tmp_path, edges, "csv", header=lambda part: "{},{}\n".format(*edges[0]))
    graph = mt.read_graph(tmp_path, weight=True)
    assert_has_weights(graph, edges + edges[:1] * 12, [1] * (len(edges) + 12))


@pytest.mark.parametrize("where", [0, 5, 11])
def test_empty_parts(tmp_path, where):
    paths = write(tmp_path / "text", NAMED, "csv")
    paths[where].with_suffix(".0.csv").write_text("src,dst\n")
    paths[where].with_suffix(".1.csv").write_text("")
    assert_is_graph_of(mt.read_graph(tmp_path / "text"), NAMED)
    paths = write(tmp_path / "parquet", NAMED, "parquet")
    pq.write_table(table_of([]), paths[where].with_suffix(".0.parquet"))
    assert_is_graph_of(mt.read_graph(tmp_path / "parquet"), NAMED)


def test_parquet_columns_may_differ_in_order_and_width(tmp_path):
    paths = write(tmp_path, EDGES, "parquet")
    narrow = pa.schema({"dst": pa.int16(), "src": pa.uint32()})
    pq.write_table(pq.read_table(paths[4]).select(["dst", "src"]).cast(narrow), paths[4])
    pd.read_parquet(paths[7]).sample(frac=1, random_state=0).to_parquet(paths[7])  # and its index
    assert mt.read_graph(tmp_path, directed=True).arcs.nnz == len(set(EDGES))
    assert_is_graph_of(mt.read_graph(tmp_path), EDGES)


def changed(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def rewritten(change):
    return lambda path: pq.write_table(change(pq.read_table(path)), path)


def with_null(table):
    return table.set_column(1, "dst", pa.array([None, *table["dst"].to_pylist()[1:]]))


DAMAGE = [
    ("parquet", changed(lambda data: data[:-20])),
    ("parquet", changed(lambda data: b"")),
    ("parquet", changed(lambda data: data[:4] + bytes(200) + data[204:])),
    ("parquet", changed(lambda data: b"src,dst\n1,2\n")),
    ("parquet", rewritten(lambda table: table.rename_columns(["src", "other"]))),
    ("parquet", rewritten(lambda table: table.append_column("weight", table["src"]))),
    ("parquet", rewritten(lambda table: table.set_column(0, "src", [[b"x"] * len(table)]))),
    ("parquet", rewritten(with_null)),
    ("csv.gz", changed(lambda data: data[:-9])),
    ("csv.gz", changed(lambda data: b"")),
    ("csv.gz", changed(lambda data: data[:40] + bytes(9) + data[49:])),
    ("csv", changed(lambda data: data + b"17\n")),
    ("csv", changed(lambda data: data.replace(b"src,dst", b"dst,src"))),
    ("csv", changed(lambda data: data.replace(b"src,dst", b"foo,bar"))),
    ("csv", changed(lambda data: data.replace(b"\n", b",1\n"))),
    ("csv", changed(lambda data: data.replace(b",", b";"))),
    ("csv", changed(lambda data: b"<html><body>Not found</body></html>")),
    ("csv", changed(lambda data: bytes(len(data)))),
    ("csv", lambda path: pq.write_table(table_of(KARATE), path)),
]


@pytest.mark.parametrize(("suffix", "damage"), DAMAGE, ids=range(len(DAMAGE)))
@pytest.mark.parametrize("edges", [EDGES, NAMED, KARATE], ids=["integers", "names", "short"])
@pytest.mark.parametrize("part", [1, 11])
def test_a_damaged_part_is_named(tmp_path, suffix, damage, edges, part):
    damage(path := write(tmp_path, edges, suffix)[part])
    for read in mt.read_graph, mt.read_matrix:
        with pytest.raises(ValueError, match=f"part {path.name}: "):
            read(tmp_path)


def written(folder, *texts):
    for part, text in enumerate(texts):
        (folder / f"{part:03}.csv").write_text(text)
    return folder


WORDS = [
    ["".join(chr(97 + int(digit)) for digit in f"{n * 7919 % 10**6:06}") for n in (i, i + 1)]
    for i in range(1, 1800, 2)
]


def rows(edges):
    return "".join(f"{u},{v}\n" for u, v in edges)


@pytest.mark.parametrize("names", ["follower,followee", "gene1,gene2", "né1000,né1001,type"])
def test_a_header_in_another_order(tmp_path, names):
    a, b, *rest = names.split(",")
    body = rows(NAMED).replace("\n", ",x\n" if rest else "\n")
    written(tmp_path, f"{names}\n{body}", f"{','.join([b, a, *rest])}\n{body}")
    with pytest.raises(ValueError, match=r"001\.csv: line 1: its columns differ"):
        mt.read_graph(tmp_path, format="edgelist-header" if rest else None)


def test_later_parts_may_start_with_unknown_words(tmp_path):
    written(tmp_path, "src,dst\n" + rows(WORDS[:300]), rows(WORDS[300:600]), rows(WORDS[600:]))
    assert_is_graph_of(mt.read_graph(tmp_path), list(map(tuple, WORDS)))


def test_parts_that_start_with_one_edge_and_share_others(tmp_path):
    written(tmp_path, rows(WORDS[:300]), rows(WORDS[:400]))
    with pytest.warns(UserWarning, match="read as a header"):
        mt.read_graph(tmp_path)
    assert mt.read_graph(tmp_path, format="edgelist-noheader").edges == 400


def test_a_wider_part_after_a_ragged_one(tmp_path):
    with pytest.raises(ValueError, match=r"001\.csv: line 1: its columns differ"):
        mt.read_graph(written(tmp_path, "5,6,1\n6,7,1\n7,5\n", "0,8,9,1\n1,9,5,1\n"))


@pytest.mark.parametrize("size", range(9000, 9023))
def test_a_file_that_was_split_by_bytes(tmp_path, size):
    text = "src,dst,time,n\n" + "".join(f"{u},{v},{10**9 + u},1\n" for u, v in EDGES)
    pieces = [text[at : at + size] for at in range(0, len(text), size)]
    with pytest.raises((ValueError, UserWarning), match=r"part 00\d\.csv: "):
        mt.read_graph(written(tmp_path, *pieces))


def test_a_part_that_is_named_twice_counts_once(tmp_path):
    paths = write(tmp_path, KARATE, "csv")
    (tmp_path / ".x=1.csv.swp").write_text("100,101\n")
    assert mt.read_graph([tmp_path, paths[2]], weight=True).weights.sum() == 2 * 78


@pytest.mark.parametrize(
    "kind", [pa.string_view(), pa.dictionary(pa.int32(), pa.string())], ids=str
)
def test_short_parquet_parts_whose_types_do_not_join(tmp_path, kind):
    first, second = table_of(NAMED[:3]), table_of(NAMED[3:5])
    pq.write_table(first.append_column("note", [["x"] * 3]), tmp_path / "0")
    second = second.cast(pa.schema({"src": kind, "dst": kind}))
    pq.write_table(second.append_column("note", [[None] * 2]), tmp_path / "1")
    assert_is_graph_of(mt.read_graph(tmp_path), NAMED[:5])


def test_a_fault_is_at_the_line_of_its_part(tmp_path):
    path = write(tmp_path, EDGES, "csv")[3]
    path.write_text("src,dst\n1,2\n3,x\n")
    with pytest.raises(ValueError, match=r"part part\.3\.csv: line 3: the id 'x'"):
        mt.read_graph(tmp_path)


def test_a_part_that_ends_within_a_line(tmp_path):
    paths = write(tmp_path, EDGES, "csv")
    paths[5].write_bytes(paths[5].read_bytes()[:-1])
    with pytest.warns(UserWarning, match=r"part\.5\.csv: it ends within a line"):
        assert_is_graph_of(mt.read_graph(tmp_path), EDGES)
    for path in paths:
        path.write_bytes(path.read_bytes().rstrip())
    assert_is_graph_of(mt.read_graph(tmp_path), EDGES)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_weights(tmp_path, suffix):
    weights = np.arange(len(NAMED), dtype=np.float32) / 8
    table = pd.DataFrame(NAMED, columns=["from", "to"]).assign(note="x", weight=weights)

    def save(table):
        for part in range(4):
            getattr(table[500 * part :][:500], f"to_{suffix}")(tmp_path / str(part), index=False)

    save(table)
    assert_has_weights(mt.read_graph(tmp_path, weight=True), NAMED, weights.tolist())
    with pytest.warns(UserWarning, match="weights that differ"):
        mt.read_graph(tmp_path)
    save(table.assign(weight=table.weight.where(table.index != 1700)))
    with pytest.raises(ValueError, match=r"part 3: (line 202: )?the weight of the edge"):
        mt.read_graph(tmp_path, weight=True)


def test_a_matrix_in_parts(tmp_path):
    A = np.arange(1.0, 17).reshape(4, 4)
    for i in range(4):
        rows = "".join(f"{i},{j},{A[i, j]}\n" for j in range(4))
        (tmp_path / f"{i}.csv").write_text(f"row,col,value\n{rows}")
    assert np.array_equal(mt.read_matrix(tmp_path).toarray(), A)
    (tmp_path / "2.csv").write_bytes((tmp_path / "2.csv").read_bytes()[:-4])
    with pytest.warns(UserWarning, match=r"2\.csv: it ends within a line"):
        mt.read_matrix(tmp_path)


def test_folders_of_hive(tmp_path):
    table = table_of(EDGES).append_column("day", pa.array(np.arange(len(EDGES)) % 3))
    pq.write_to_dataset(table, tmp_path / "days", ["day"])
    assert_is_graph_of(mt.read_graph(tmp_path / "days"), EDGES)
    pq.write_to_dataset(table[:50], tmp_path / "sources", ["src"])
    with pytest.raises(ValueError, match="'src' is in the names of the folders"):
        mt.read_graph(tmp_path / "sources")
    ds.write_dataset(table[:50], tmp_path / "bare", format="parquet", partitioning=["src"])
    with pytest.raises(ValueError, match="an end may be in the names of the folders"):
        mt.read_graph(tmp_path / "bare")


@pytest.mark.parametrize(("name", "cause"), [("_temporary", "finished"), ("_delta_log", "deleted")])
def test_folders_whose_files_are_not_the_table(tmp_path, name, cause):
    write(tmp_path, KARATE, "parquet")
    (tmp_path / name).mkdir()
    for given in tmp_path, f"{tmp_path}/*.parquet", list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match=cause):
            mt.read_graph(given)


def test_nothing_to_read(tmp_path):
    paths = write(tmp_path, KARATE, "csv")
    with pytest.raises(FileNotFoundError, match="no data file matches"):
        mt.read_graph(f"{tmp_path}/*.parquet")
    with pytest.raises(FileNotFoundError, match="gone"):
        mt.read_graph([*paths, tmp_path / "gone"])
    with pytest.raises(ValueError, match="empty"):
        mt.read_graph([])
    with pytest.raises(ValueError, match="standard input"):
        mt.read_graph([*paths, "-"])


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
@pytest.mark.parametrize("names", [False, True])
def test_pieces_agree_on_their_labels(tmp_path, suffix, names):
    edges = NAMED + [(str(u), str(v)) for u, v in EDGES[:400]] if names else EDGES
    write(tmp_path, edges, suffix)
    pieces = pickle.loads(pickle.dumps(pieces_of(str(tmp_path), Request(), None)))
    found = [
        edge
        for piece in pieces
        for records in piece.records()
        for edge in zip(*(records.labels[ends].tolist() for ends in records[1:3]), strict=True)
    ]
    assert found == edges
    assert len(edges) / 2 < sum(piece.rows for piece in pieces) < 2 * len(edges)


def test_a_piece_names_the_id_that_is_no_integer_and_not_a_negative_one(tmp_path, monkeypatch):
    monkeypatch.setattr("mubtrace_gpu._readers.tables.blocks._HEAD_OF_PARTS", 1)
    (tmp_path / "0.csv").write_text("src,dst\n-5,1\n1,2\n")
    (tmp_path / "1.csv").write_text("src,dst\n-5,2\n2,x\n")
    with pytest.raises(ValueError, match="the id 'x' is no 64-bit integer"):
        list(pieces_of(str(tmp_path), Request(), "edgelist")[1].records())
