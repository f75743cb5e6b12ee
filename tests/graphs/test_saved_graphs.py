"""A saved graph comes back as it was, appears whole or not at all, and is refused if damaged."""

import dataclasses
import datetime
import enum
import errno
import gzip
import io
import os
import stat
import sys
import tarfile
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from gpu.calls import on_device
from hypothesis import given
from hypothesis import strategies as st

import mubtrace_gpu as mt
from mubtrace_gpu import _backends
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._operators.mapped import is_mapped
from mubtrace_gpu._readers import Graph
from mubtrace_gpu._readers.storage import graph_archive

ARCS = [(0, 1, 0.5), (1, 0, 1.5), (1, 2, 2.0), (2, 0, 3.0), (2, 3, 0.0), (3, 3, 7.0)]
KITE = [(0, 1), (1, 2), (2, 0), (2, 3)]
DAMAGED = "saved graph is damaged, altered or cut off"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "graph"


@pytest.fixture(params=["as installed", "without the extension"])
def host(request, monkeypatch):
    if request.param == "without the extension":
        load = _backends._load
        monkeypatch.setattr(_backends, "_load", lambda name: load(name) if name == "numpy" else "")


def full():
    return mt.from_edges(ARCS, weight=2, directed=True)


def large(weight=None):
    edges = np.random.default_rng(0).integers(20_000, size=(300_000, 3))
    return mt.from_edges(edges if weight else edges[:, :2], weight=weight, directed=False)


def assert_same(found, graph):
    assert (found.nodes, found.edges) == (graph.nodes, graph.edges)
    assert (found._lost, found._all_ones) == (graph._lost, graph._all_ones)
    assert found.labels.dtype == graph.labels.dtype
    assert found.labels.tolist() == graph.labels.tolist()
    for name in "adjacency", "weights", "arcs":
        A, B = getattr(found, name), getattr(graph, name)
        assert (A is None) == (B is None)
        for part in () if A is None else ("indptr", "indices", "data"):
            np.testing.assert_array_equal(getattr(A, part), getattr(B, part))


def with_labels(labels):
    return dataclasses.replace(
        mt.from_edges([(i, i) for i in range(len(labels))], directed=False), labels=labels
    )


@given(
    st.lists(st.tuples(st.integers(-3, 9), st.integers(-3, 9), st.floats(-9, 9)), max_size=20),
    st.sampled_from([False, 2]),
    st.sampled_from([None, False, True]),
)
def test_a_graph_comes_back_as_it_was(tmp_path, host, rows, weight, directed):
    table = np.array(rows * 3).reshape(-1, 3)
    graph = mt.from_edges(table, weight=weight, directed=directed)
    graph.save(tmp_path / "graph")
    assert_same(mt.read_graph(tmp_path / "graph"), graph)


ATOMS = st.one_of(
    st.integers(),
    st.text(st.characters(exclude_categories=())),
    st.floats(),
    st.binary(),
    st.booleans(),
    st.sampled_from([2**64, -(2**200), "\ud83d\ude00", "\0", "7", None]),
)


@given(st.lists(st.recursive(ATOMS, lambda inner: st.lists(inner, max_size=3).map(tuple))))
def test_labels_keep_their_values_and_types(tmp_path, labels):
    with_labels(np.fromiter(labels, object, len(labels))).save(tmp_path / "graph")
    assert ascii(mt.read_graph(tmp_path / "graph").labels.tolist()) == ascii(labels)


@pytest.mark.parametrize("dtype", ["i4", "i8", "u8", "f8", "U20", "M8[s]", ">i8"])
def test_labels_keep_their_dtype(path, dtype):
    with_labels(labels := np.arange(6).astype(dtype)[::2]).save(path)
    found = mt.read_graph(path).labels
    assert (found.dtype, found.tolist()) == (labels.dtype.newbyteorder("="), labels.tolist())


def test_the_nodes_of_networkx_come_back(path):
    nx = pytest.importorskip("networkx")
    G = nx.grid_2d_graph(2, 3)
    G.add_edges_from([(frozenset({1, "a"}), (np.int64(7), np.str_("b"))), (1.5, "x")])
    G.add_node("alone")
    mt.from_edges(G).save(path)
    found = mt.read_graph(path)
    assert found.labels.tolist() == list(G)
    assert (found.adjacency != nx.to_scipy_sparse_array(G)).nnz == 0


@pytest.mark.parametrize(
    "label", [datetime.date(2000, 1, 1), (1, object()), enum.IntEnum("Colour", "red").red, 1j]
)
def test_a_label_that_would_not_come_back_is_refused(path, label):
    with pytest.raises(ValueError, match=r"a label of type \w+, such as .* cannot be saved"):
        mt.from_edges([("a", "b"), ("b", label), ("a", "c")]).save(path)
    assert not os.listdir(path.parent)


def test_wide_indices_and_offsets_are_kept(path, host, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 100)  # as in a file of over 4 GB
    pattern = mt.from_edges(KITE)._pattern.mapped(lambda array: array.astype(np.int64))
    Graph(pattern, np.arange(4), 4, 4).save(path)
    assert b"PK\6\6" in path.read_bytes()
    assert mt.read_graph(path)._pattern.indices.dtype == np.int64
    assert mt.triangles(path).value == 1


def test_a_graph_is_saved_from_any_backend_and_runs_on_it(path, backend):
    table = np.array(ARCS)
    given = on_device(table) if backend == "cupy" else table
    mt.from_edges(given, weight=2, directed=True).save(path)
    assert_same(mt.read_graph(path), full())
    found = mt.node_triangles(path, backend=backend)
    assert (found.value.tolist(), found.backend) == ([1, 1, 1, 0], backend)


def test_a_large_graph_is_mapped_and_gets_no_ones(path):
    graph = large()
    graph.save(path)
    mt.read_graph(path)
    tracemalloc.start()
    found = mt.read_graph(path)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < graph._pattern.nbytes / 4
    assert isinstance(found._held, Csr)
    assert isinstance(graph._held, Csr)
    assert not is_mapped(found.adjacency)
    assert found._pattern.indices.ctypes.data % 64 == 0
    assert path.stat().st_size < 8 * graph.edges + 12 * graph.nodes + 2000
    assert_same(found, graph)


def test_the_checksum_covers_every_block(path, host, monkeypatch):
    monkeypatch.setattr(graph_archive, "_BLOCK_BYTES", 2**20)
    monkeypatch.setattr(graph_archive, "_PIECE_BYTES", 2**21)
    (graph := large(weight=2)).save(path)
    assert_same(mt.read_graph(path), graph)
    content = path.read_bytes()
    for at in range(2**20 - 1, len(content), 2**20):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(ValueError, match="checksum is wrong"):
            mt.read_graph(path)


def test_writing_to_the_arrays_changes_neither_the_file_nor_each_other(path):
    (graph := large(weight=2)).save(path)
    content, found = path.read_bytes(), mt.read_graph(path)
    found.weights.data[:] = 0
    found.weights.eliminate_zeros()
    assert (found.adjacency != graph.adjacency).nnz == 0
    found.adjacency.indices[:] = 0
    assert path.read_bytes() == content


@posix
def test_a_graph_outlives_the_replacement_of_its_file(path):
    (graph := large()).save(path)
    content, found = path.read_bytes(), mt.read_graph(path)
    found.save(path)
    assert path.read_bytes() == content
    full().save(path)
    assert_same(found, graph)


def test_a_system_without_mappings_reads_the_file(path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENODEV, "No such device")

    monkeypatch.setattr(graph_archive, "_Mapping", refuse)
    (graph := large()).save(path)
    assert_same(mt.read_graph(path), graph)


def test_a_copy_opens_from_an_archive_or_standard_input(path, monkeypatch):
    full().save(path)
    content = path.read_bytes()
    (packed := path.with_name("a.gz")).write_bytes(gzip.compress(content, 0))
    with zipfile.ZipFile(path.with_name("a.zip"), "w") as archive:
        archive.write(path, "graph.npz")
    with tarfile.open(path.with_name("a.tar"), "w") as archive:
        archive.add(path, "graph.npz")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    for source in packed, path.with_name("a.zip"), path.with_name("a.tar"), "-":
        assert_same(mt.read_graph(source), full())


# Keywords


def test_weights_and_arcs_can_be_left_out(path):
    full().save(path)
    for weight, directed in (False, True), (2, False), (False, False):
        found = mt.read_graph(path, weight=bool(weight), directed=directed, format="npz")
        assert_same(found, mt.from_edges(ARCS, weight=weight, directed=directed))


def test_a_function_does_for_the_path_what_it_does_for_the_graph(path):
    (graph := mt.from_edges([(u, v, w + 1) for u, v, w in ARCS], weight=2, directed=True)).save(
        path
    )

    def outcome(G, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = [mt.clustering(G, **options).value.tolist()]
            values.append(mt.estrada_index(G, weight=options.get("weight")).value)
        return values, [str(each.message) for each in caught]

    for weight in None, False, True:
        for directed in None, False, True:
            options = {"weight": weight, "directed": directed}
            assert outcome(path, **options) == outcome(graph, **options)


def test_weights_are_ones_only_if_the_input_had_none(path):
    mt.from_edges(KITE).save(path)
    assert mt.read_graph(path, weight=True).weights.data.tolist() == [1] * 8
    mt.from_edges(ARCS, weight=False).save(path)
    with pytest.raises(ValueError, match="saved without its weights"):
        mt.read_graph(path, weight=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"directed": True}, "saved without its arcs"),
        ({"weight": "cost"}, "weights have no name"),
        ({"columns": (0, 1)}, "no columns"),
        ({"bipartite": True}, "distinct ids already"),
        ({"format": "edgelist"}, "cannot be read as edgelist"),
    ],
)
def test_a_keyword_that_cannot_be_met_is_refused(path, options, cause):
    mt.from_edges(KITE).save(path)
    with pytest.raises(ValueError, match=cause):
        mt.read_graph(path, **options)


def test_the_matrix_is_that_for_which_the_graph_stands(path):
    full().save(path)
    assert (mt.read_matrix(path) != full().arcs).nnz == 0
    with pytest.raises(ValueError, match="has arcs"):
        mt.read_matrix(path, symmetric=True)
    mt.from_edges(ARCS, weight=2).save(path)
    with pytest.warns(UserWarning, match="keeps the values; .* without 1 self-loop"):
        assert (mt.read_matrix(path) != full().adjacency).nnz == 0


# Changed matrices


def test_edges_that_the_caller_removed_stay_removed(path):
    graph = mt.from_edges(KITE)
    graph.adjacency[0, 1] = graph.adjacency[1, 0] = 0
    graph.save(path)
    found = mt.read_graph(path)
    assert (found.edges, mt.triangles(found).value) == (3, 0)
    assert np.array_equal(found.adjacency.toarray(), graph.adjacency.toarray())


@pytest.mark.parametrize(
    ("matrix", "part", "value", "cause"),
    [
        ("adjacency", "data", 2, "values other than 0 and 1"),
        ("adjacency", "data", 0, "not symmetric"),
        ("adjacency", "indices", 9, "out of the range"),
        ("weights", "data", 9, "weights are not symmetric"),
        ("weights", "data", np.nan, "NaN"),
        ("weights", "indices", 0, "different edges"),
        ("arcs", "indices", -1, "out of the range"),
    ],
)
def test_matrices_that_describe_no_graph_are_refused(path, host, matrix, part, value, cause):
    getattr(getattr(graph := full(), matrix), part)[0] = value
    for call in graph.largest_component, lambda: graph.save(path):
        with pytest.raises(ValueError, match=cause):
            call()
    assert not os.listdir(path.parent)


# Damage


@pytest.mark.parametrize("wrap", [bytes, pytest.param(gzip.compress, marks=pytest.mark.long)])
def test_every_altered_byte_and_every_cut_is_refused(path, wrap):
    mt.from_edges(KITE).save(path)
    content = path.read_bytes()
    for at in range(len(content)):
        altered = content[:at] + bytes([content[at] ^ 1 << at % 8]) + content[at + 1 :]
        for damaged in altered, content[:at]:
            path.write_bytes(wrap(damaged))
            is_marked = wrap is bytes and len(damaged) >= 48
            with pytest.raises(ValueError, match=DAMAGED if is_marked else None):
                mt.read_graph(path)


def test_other_damage_is_refused(path):
    full().save(path)
    content = path.read_bytes()
    for damaged in content + b"\n", content * 2, content[1:], bytes(512) + content[512:]:
        path.write_bytes(damaged)
        for read in mt.read_graph, mt.read_matrix:
            with pytest.raises(ValueError, match=DAMAGED):
                read(path)


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_a_file_that_numpy_rewrote_is_refused(path, write):
    full().save(path)
    with np.load(path) as file:
        arrays = dict(file)
    write(rewritten := path.with_suffix(".npz"), **arrays)
    with pytest.raises(ValueError, match="another program has rewritten it"):
        mt.read_graph(rewritten)
    write(rewritten, **arrays | {"mubtrace_graph": 2})
    with pytest.raises(ValueError, match=r"version 2 of the format.* upgrade"):
        mt.read_graph(rewritten)


def ints(*values):
    return np.array(values, np.int32)


@pytest.mark.parametrize(
    ("name", "array", "cause"),
    [
        ("indptr", ints(0, 4, 2, 7, 8), "does not rise"),
        ("indptr", ints(1, 2, 4, 7, 8), "does not rise"),
        ("indptr", ints(0, 2, 4, 7, 99), "does not rise"),
        ("indptr", ints(0, 2, 4, 8), "does not fit 4 labels"),
        ("indptr", np.array([0, 2, 4, 7, 8], np.int64), "not both int32"),
        ("indices", ints(1, 2, 0, 2, 0, 1, 4, 2), "out of range"),
        ("indices", ints(-1, 2, 0, 2, 0, 1, 3, 2), "out of range"),
        ("indices", ints(2, 1, 0, 2, 0, 1, 3, 2), "do not increase"),
        ("indices", ints(1, 3, 0, 2, 0, 1, 3, 2), "not symmetric"),
        ("indices", ints(1, 2, 0, 2, 0, 1, 2, 3), "empty diagonal"),
        ("indices", ints(1, 2, 0, 2, 0, 1, 3, 2).reshape(2, 4), "not a vector"),
        ("weights", np.arange(8.0), "not symmetric"),
        ("weights", np.ones(7), "one finite float64"),
        ("weights", np.full(8, np.inf), "one finite float64"),
        ("arcs_indices", ints(1, 0, 2, 0, 3, 4), "out of range"),
        ("labels", None, "labels"),
    ],
)
def test_a_bad_structure_is_refused_under_a_right_checksum(path, host, name, array, cause):
    full().save(path)
    with np.load(path) as file:
        arrays = {key: file[key] for key in file if key not in ("mubtrace_graph", name)}
    for key in arrays:
        arrays[key] = arrays[key].astype(np.int32) if "ind" in key else arrays[key]
    with path.open("w+b") as file:
        graph_archive.write_archive(file, arrays | ({} if array is None else {name: array}))
    with pytest.raises(ValueError, match=f"{DAMAGED}.*{cause}"):
        mt.read_graph(path)


# Writing


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.EIO, "I/O error")])
def test_a_failure_leaves_the_old_file_and_no_other(path, monkeypatch, step, error):
    def fail(*_):
        assert path.read_bytes() == b"old"
        raise error

    path.write_bytes(b"old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        full().save(path)
    assert (os.listdir(path.parent), path.read_bytes()) == (["graph"], b"old")


@pytest.mark.parametrize("room", [0, 1000, 10**6])
def test_a_full_disk_leaves_nothing(path, room):
    resource, graph = pytest.importorskip("resource"), large()
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(OSError, match=r"so nothing was saved: .*graph'"):
            graph.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not os.listdir(path.parent)


@posix
def test_permissions_and_links_are_those_of_an_ordinary_write(path):
    (plain := path.with_name("plain")).touch()
    mt.from_edges(KITE).save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    full().save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert_same(mt.read_graph(path), full())


@posix
def test_a_path_that_is_no_file_is_refused(path):
    os.mkfifo(path)
    for bad, error in [
        (path, ValueError),
        (path.parent, IsADirectoryError),
        (path.parent / "missing" / "graph", FileNotFoundError),
        ("-", ValueError),
        (io.BytesIO(), TypeError),
    ]:
        with pytest.raises(error):
            full().save(bad)
    assert os.listdir(path.parent) == ["graph"]
    assert path.is_fifo()
