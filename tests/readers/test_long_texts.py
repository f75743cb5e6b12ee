"""A text that is read a block at a time gives what the whole of it would."""

import bz2
import csv
import gzip
import io
import lzma
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from written_graphs import IDS, assert_has_weights, assert_is_graph_of, edge_set, random_edges

import mubtrace_gpu as mt
from mubtrace_gpu._readers.storage import stream

streamed = pytest.mark.usefixtures("short_batches")
EDGES, NAMED = random_edges(), random_edges(ids="names")


def lines(rows, separator=" ", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in rows)


@streamed
@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize(
    ("header", "separator", "end"), [("", " ", "\n"), ("u,v\r\n", ",", "\r\n")]
)
def test_any_ids(saved, route, ids, header, separator, end):
    edges = random_edges(ids=ids)
    assert_is_graph_of(mt.read_graph(saved(header + lines(edges, separator, end))), edges)


@streamed
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_standard_input(monkeypatch, pack):
    text = lines(EDGES).encode()
    packed = pack(text[:7001]) + pack(text[7001:])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert_is_graph_of(mt.read_graph("-"), EDGES)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed[:-30])))
    with pytest.raises(ValueError, match=r"standard input: .*cut off"):
        mt.read_graph("-")


@streamed
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r"])
def test_encodings_and_line_ends(saved, encoding, end):
    text = lines([("source", "target"), *NAMED], ";", end)
    assert_is_graph_of(mt.read_graph(saved(text.encode(encoding))), NAMED)


@streamed
def test_ids_may_widen_late(saved, route):
    edges = [*EDGES, (5, 2**40), *EDGES[:300], (2**64 - 1, 5), *EDGES[:300], (-3, 2**70)]
    for stop in 2001, 2400, len(edges):
        assert_is_graph_of(mt.read_graph(saved(lines(edges[:stop]))), edges[:stop])


@pytest.mark.parametrize(
    "last", [-(2**63), -(2**63) - 1, 2**63 - 1, 2**63, -(10**19), -(2**64) - 5]
)
def test_signed_ids_at_their_limits(saved, route, last):
    edges = [(-1, 2), (2, -3), (-3, last)]
    assert_is_graph_of(mt.read_graph(saved(lines(edges))), edges)


@streamed
def test_padded_integers_are_one_node_among_integers_only(saved, route):
    edges = [("007", "1"), *[(str(u), str(v)) for u, v in EDGES]]
    assert_is_graph_of(mt.read_graph(saved(lines(edges))), [(7, 1), *EDGES])
    edges += [("bond", "7")]
    assert_is_graph_of(mt.read_graph(saved(lines(edges)), format="edgelist"), edges)


@streamed
@settings(max_examples=20)
@given(
    st.lists(st.text("aé字 ,\"'#\\1", max_size=4), min_size=30, max_size=30, unique=True),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(0, 1000),
)
def test_quoted_cells_may_run_over_lines_and_blocks(saved, names, quoting, seed):
    edges = [(f"x{names[u]}y", f"x{names[v]}y") for u, v in random_edges(900, n=30, seed=seed)]
    rows = [(*edge, "a,b\nc,d\ne" * (i % 3 == 0 and i > 450)) for i, edge in enumerate(edges)]
    csv.writer(text := io.StringIO(), quoting=quoting).writerows([("from", "to", "note"), *rows])
    assert_is_graph_of(mt.read_graph(saved(text.getvalue())), edges)


@streamed
def test_weights_and_arcs(saved, route):
    weights = [(i % 7 - 2) / 4 for i in range(len(NAMED))]
    rows = [("source", "target", "weight"), *((*e, w) for e, w in zip(NAMED, weights, strict=True))]
    graph = mt.read_graph(saved(lines(rows, ",")), weight=True, directed=True)
    assert_is_graph_of(graph, NAMED)
    assert_has_weights(graph, NAMED, weights)
    assert (graph.arcs.nnz, graph.arcs.sum()) == (len(set(NAMED)), sum(weights))


ONES = lines((*edge, 1) for edge in EDGES)
BOTH_WAYS = "# Directed graph\n" + lines(EDGES + [edge[::-1] for edge in EDGES] + EDGES[:9])
TYPED = "Source,Target,Type\n" + lines(((*edge, "Undirected") for edge in EDGES), ",")
# Each has a fault, or a reason for a warning, that shows only far below its head.
LATE = {
    "short row": (lines(EDGES) + "7\n" + lines(EDGES), {}, "line 2001: short row"),
    "stray name": (lines(EDGES) + "7 x\n" + lines(EDGES), {}, "line 2001: the id 'x'"),
    "spreadsheet": (lines(NAMED) + "#N/A x\n" + lines(NAMED), {}, "line 2001: the id '#N/A'"),
    "rounded": (lines(EDGES) + "7 1.2E+15\n" + lines(EDGES), {}, "line 2001: .*rounded"),
    "long row": (lines(NAMED) + "a b c\n" + lines(NAMED), {}, "line 2001: .*more cells"),
    "odd row": (ONES + "4 5\n" + ONES, {}, "line 2001 is read as an edge"),
    "hashtag": (
        lines(NAMED[:999]) + "#a b\n" + lines(NAMED) + "b #a\n",
        {},
        "line 1000: .*comment",
    ),
    "declared": (f"# Nodes: 300 Edges: 2001\n{lines(EDGES)}", {}, "the file has 2,000"),
    "sizes": (f"300 2000\n{lines(EDGES)}", {}, "counts of nodes and edges"),
    "last row": (lines((u + 1, v + 1) for u, v in EDGES) + "-1 -1\n", {}, "mark the end"),
    "weights": (ONES + "1 2 3\n" + ONES, {}, "weights that differ"),
    "no weight": (ONES + "1 2 nan\n" + ONES, {"weight": True}, "from '1' to '2' is missing"),
    "commas": (f"{ONES}1 2 0.5\n{ONES}1 2 1,5\n".replace(" ", ";"), {"weight": True}, "comma"),
    "unpaired": (BOTH_WAYS + "1 999\n", {}, "is directed"),
    "one arc": (TYPED + "1,999,Directed\n", {}, "is directed"),
    "two kinds": ("user,movie\n" + lines(EDGES, ","), {}, "different kinds"),
}


@pytest.mark.parametrize("case", LATE)
def test_late_faults_are_found_as_in_a_whole_file(saved, request, route, case):
    text, options, message = LATE[case]
    with pytest.raises((ValueError, UserWarning), match=message) as whole:
        mt.read_graph(saved(text), **options)
    request.getfixturevalue("short_batches")
    with pytest.raises(whole.type, match=message):
        mt.read_graph(saved(text), **options)


@streamed
@pytest.mark.parametrize("text", [BOTH_WAYS, TYPED, ONES, lines(EDGES) + "\n" * 5000 + "# end"])
def test_what_loses_nothing_is_read_in_silence(saved, route, text):
    assert_is_graph_of(mt.read_graph(saved(text)), EDGES)


@streamed
def test_a_repeated_header_is_no_edge(saved, route):
    text = lines([("source", "target"), *NAMED], ",")
    assert_is_graph_of(mt.read_graph(saved(3 * text)), NAMED)


@streamed
def test_a_header_whose_name_is_a_node_further_down(saved):
    path = saved(lines([("user", "item"), *NAMED, ("user", "né0")], ","))
    with pytest.raises(ValueError, match="may be a header or an edge"):
        mt.read_graph(path, bipartite=False)
    assert mt.read_graph(path, format="edgelist-header", bipartite=False).labels[-1] == "user"


def test_other_formats_are_not_taken_for_edges_by_their_head(saved, monkeypatch):
    monkeypatch.setattr(stream, "HEAD_BYTES", 5000)
    monkeypatch.setattr(stream, "BLOCK_BYTES", 1000)
    G = nx.random_regular_graph(3, 20_000, seed=1)
    lists = [[v + 1 for v in G[u]] for u in range(len(G))]
    graph = mt.read_graph(saved(lines([(len(G), G.size()), *lists])))
    assert edge_set(graph) == {frozenset((u + 1, v + 1)) for u, v in G.edges}
    with pytest.raises(ValueError, match="adjacency lists"):
        mt.read_graph(saved(lines([u, *row] for u, row in enumerate(lists, 1))))
    A = nx.to_numpy_array(nx.gnp_random_graph(90, 0.3, seed=0), dtype=int)
    assert np.array_equal(mt.read_graph(saved(lines(A))).adjacency.toarray(), A)
