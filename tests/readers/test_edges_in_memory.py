"""Edges and labelled matrices as programs hold them."""

import json
import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from written_graphs import KARATE, edge_set, simple

import mubtrace_gpu as mt

U, V = np.array(KARATE).T
NAMED = [(f"n{u}", f"n{v}") for u, v in KARATE]
TABLES = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table]


@pytest.mark.parametrize(
    "edges",
    [
        KARATE,
        NAMED,
        set(KARATE),
        tuple(map(list, KARATE)),
        (U, V),
        [U.tolist(), V.tolist()],
        [((u, "x"), (v, "x")) for u, v in KARATE],
        nx.Graph(KARATE).edges,
        np.array(KARATE),
        np.array(KARATE).T,
        np.array(KARATE, np.uint8),
        np.array(KARATE, float),
        np.array(KARATE) - 20,
        np.array(KARATE, np.uint64) + np.uint64(2**64 - 40),
        np.array(NAMED),
        pd.DataFrame(KARATE),
        pd.DataFrame(NAMED, dtype="category"),
        pd.DataFrame(KARATE, dtype="Int64").sample(frac=1, random_state=0),
        *[table({"when": 10**9 + U, "Target": V, "Source": U}) for table in TABLES],
        *[table({"who": U.astype(str), "whom": V.astype(str), "year": U}) for table in TABLES],
    ],
    ids=lambda edges: type(edges).__name__,
)
def test_every_graph_function_takes_edges(edges):
    graph, A = mt.from_edges(edges), nx.to_numpy_array(nx.Graph(KARATE))
    assert (graph.nodes, graph.edges, mt.triangles(edges).value) == (34, 78, 45)
    assert mt.estrada_index(edges).value == pytest.approx(np.exp(np.linalg.eigvalsh(A)).sum())
    assert mt.heat_trace(edges, 1).value == pytest.approx(mt.heat_trace(A, 1).value)
    assert mt.von_neumann_entropy(edges).value == pytest.approx(mt.von_neumann_entropy(A).value)


ids = st.sampled_from(
    [st.integers(-3, 6), st.integers(2**63 - 3, 2**63 + 3), st.text("ab", max_size=2)]
)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(ids.flatmap(lambda node: st.lists(st.tuples(node, node))))
def test_pairs_come_back(edges):
    graph = mt.from_edges(iter(edges))
    assert edge_set(graph) == simple(edges)
    assert sorted(graph.labels.tolist()) == sorted({node for edge in edges for node in edge})


def test_a_square_array_is_a_matrix_but_for_from_edges():
    square = np.array([[0, 1], [1, 2]])
    assert mt.node_triangles(square).labels.tolist() == [0, 1]
    assert mt.from_edges(square).nodes == mt.heat_trace({(0, 1), (1, 2)}, 0).value == 3
    assert mt.heat_trace([("a", "b"), ("b", "c")], 0).value == 3
    assert mt.heat_trace(pd.DataFrame(square, columns=["source", "target"]), 0).value == 3
    assert mt.triangles([[0, 1, 2], [1, 2, 0]]).value == 1
    assert mt.from_edges([(0, 1, 5), (1, 2, 7)], weight=2).weights.sum() == 24
    assert mt.triangles([]).value == mt.triangles([(0, 1)]).value == 0


def test_inputs_are_not_modified():
    edges = np.array(KARATE, np.uint64) * np.uint64(2**40)
    before = edges.copy()
    assert mt.from_edges(edges).labels.tolist() == [i * 2**40 for i in range(34)]
    assert np.array_equal(edges, before)


@pytest.mark.parametrize("table", TABLES)
def test_columns_settle_a_table_whose_ends_are_in_doubt(table):
    edges = table({"call": np.arange(78), "caller": U, "callee": V})
    with pytest.raises(ValueError, match=r"0 'call' \['0', '1', '2'\], 1 'caller'.*from_edges"):
        mt.triangles(edges)
    for columns in ("caller", "callee"), (2, 1), ["CALLER", 2]:
        assert edge_set(mt.from_edges(edges, columns=columns)) == simple(KARATE)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([(1, 2), (2, None)], {}, "missing"),
        ([(1, 2), (2,)], {}, "equally long"),
        ([(1, 2), ("2", "3"), (3, 4)], {}, "as a number and as text"),
        ([(1, 2.5)], {}, "2.5"),
        (np.array([[1, np.nan]]), {}, "missing"),
        (np.array([[1, 2**24 + 2]], np.float32), {}, "holds exactly"),
        (np.zeros((3, 2, 2), int), {}, r"shape \(m, 2\)"),
        (np.ma.masked_equal(KARATE, 3), {}, "masked"),
        (pd.DataFrame({"u": ["a", None], "v": ["b", "c"]}), {}, "missing"),
        (pl.DataFrame({"u": [1, None], "v": [2, 3]}), {}, "missing"),
        (pd.DataFrame({"u": U, "v": V.astype(str)}), {}, "as a number and as text"),
        (pd.DataFrame({"u": U}), {}, "two columns"),
        (pd.DataFrame({"u": U, "v": V}), {"columns": ("u", "x")}, "no column is called 'x'"),
        (pd.DataFrame({"u": U, "v": V}), {"columns": ("u", 0)}, "two different columns"),
        (KARATE, {"columns": (0, 2)}, "no column 2"),
        (KARATE, {"columns": "uv"}, "pair"),
        (KARATE, {"columns": (-1, 0)}, "counts from 0"),
    ],
)
def test_refusals(edges, options, message):
    with pytest.raises(ValueError, match=message):
        mt.from_edges(edges, **options)


@pytest.mark.parametrize("edges", ["file.txt", 7, ["ab", "bc"], [1, 2, 3], {1: [2], 2: [3]}])
def test_what_is_not_edges(edges):
    with pytest.raises(TypeError):
        mt.from_edges(edges)


@pytest.mark.parametrize("edges", [np.c_[U, V, U], pd.DataFrame(KARATE), np.array(KARATE)])
def test_errors_point_to_from_edges(edges):
    with pytest.raises(ValueError, match="from_edges"):
        mt.trace(edges, power=3)
    assert mt.trace(mt.from_edges(edges, weight=False), power=3).value == 6 * 45


@pytest.mark.parametrize("edges", [KARATE, NAMED])
def test_a_square_frame_is_aligned_by_its_labels(edges):
    graph = nx.Graph(edges)
    frame = nx.to_pandas_adjacency(graph)
    as_text = frame.set_axis(frame.columns.astype(str), axis=1)
    for table in frame, as_text, frame.sort_index():
        for shuffled in (table.sample(frac=1, random_state=0, axis=axis) for axis in (0, 1)):
            assert mt.triangles(shuffled).value == 45
            walks = mt.diagonal(shuffled, power=3)
            assert dict(zip(walks.labels, walks.value / 2, strict=True)) == nx.triangles(graph)
    unlabelled = as_text.reset_index(drop=True)
    shuffled = as_text.sample(frac=1, random_state=1)
    for table in unlabelled, pl.from_pandas(unlabelled), shuffled.reset_index(), pa.table(shuffled):
        assert mt.triangles(table).value == mt.trace(table, power=3).value / 6 == 45


def test_a_square_frame_whose_labels_disagree_is_refused():
    frame = pd.DataFrame(np.diag([1.0, 2, 3]), list("abc"), list("abc"))
    assert mt.logdet(frame.iloc[::-1]).value == pytest.approx(np.log(6))
    for index in list("abx"), [2, 0, 1]:
        for function in mt.trace, mt.triangles, mt.logdet:
            with pytest.raises(ValueError, match="different labels"):
                function(frame.set_axis(index))
    with pytest.raises(ValueError, match="labels repeat"):
        mt.trace(pd.DataFrame(np.eye(3), list("aab"), list("aba")))


@pytest.mark.parametrize("dtype", [np.float32, complex, bool, np.int8])
def test_a_frame_is_the_array_that_it_holds(dtype):
    A = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 0]], dtype)
    assert np.array_equal(
        mt.diagonal(pd.DataFrame(A), power=3).value, mt.diagonal(A, power=3).value
    )


def test_a_frame_of_triplets_is_a_matrix():
    table = pl.DataFrame({"row": [0, 1, 1, 0], "col": [0, 1, 0, 1], "value": [2.0, 3, 1, 1]})
    assert mt.logdet(table).value == pytest.approx(np.log(5))
    with pytest.warns(UserWarning, match="triangular"):
        assert mt.trace(table[:3], power=2).value == 13


def test_a_graph_is_its_adjacency_matrix_and_results_carry_its_labels(backend):
    graph = nx.relabel_nodes(nx.Graph(KARATE), lambda u: ("club", u) if u % 2 else f"n{u}")
    named = igraph.Graph.TupleList(NAMED)
    for G, truth in (
        (graph, graph),
        (named, nx.Graph(NAMED)),
        (mt.from_edges(NAMED), nx.Graph(NAMED)),
    ):
        walks = mt.diagonal(G, power=3, backend=backend)
        assert dict(zip(walks.labels, walks.value / 2, strict=True)) == nx.triangles(truth)
        assert mt.trace_function(G, np.square, backend=backend).value == pytest.approx(2 * 78)
        assert pickle.loads(pickle.dumps(walks)) == walks
        assert json.loads(json.dumps(walks.to_dict()))["labels"][0] == "n0"


def test_what_a_graph_loses_as_a_matrix_is_said():
    for G, lost in [
        (nx.Graph([(0, 0), (0, 1)]), "1 self-loop"),
        (nx.Graph([(0, 1, {"weight": 2})]), "values"),
        (nx.DiGraph([(0, 1)]), "directed"),
        (mt.from_edges([(0, 1, 2)], weight=True), r"\.weights"),
    ]:
        with pytest.warns(UserWarning, match=lost) as caught:
            assert mt.trace(G, power=2).value == 2
        assert caught[0].filename == __file__


@pytest.mark.parametrize("index", ["source", ["source", "target"]])
def test_a_named_index_may_hold_ends(tmp_path, index):
    table = pd.DataFrame({"source": U, "target": V, "weight": U + 1}).set_index(index)
    table.to_parquet(path := tmp_path / "k.parquet")
    for graph in (mt.from_edges(table, weight=True), mt.read_graph(path, weight=True)):
        assert edge_set(graph) == simple(KARATE)
        assert graph.weights.sum() == 2 * (U + 1).sum()


def test_integer_labels_are_not_taken_for_other_positions():
    table = pd.DataFrame(KARATE).reset_index()
    with pytest.raises(ValueError, match=r'columns=\("0", "1"\)'):
        mt.from_edges(table, columns=(0, 1))
    for columns in (("0", "1"), (1, 2)):
        assert edge_set(mt.from_edges(table, columns=columns)) == simple(KARATE)


@pytest.mark.parametrize("rows", [np.array([U, V]), np.array([10**9 + np.arange(78), U, V]).T])
def test_columns_that_a_program_numbered_name_no_ends(rows):
    with pytest.raises(ValueError, match=r"from_edges\(table, columns="):
        mt.triangles(pl.DataFrame(rows))


def test_a_cross_tabulation_is_not_aligned_by_position():
    with pytest.raises(ValueError, match="different labels"):
        mt.triangles(pd.crosstab(np.array([0, 0, 1, 1, 2]), np.array([1, 2, 2, 3, 3])))
    assert mt.trace(pd.DataFrame(np.arange(9).reshape(3, 3), columns=[1, 2, 3])).value == 12


def test_arrow_streams_and_iterators_are_edges():
    table = pa.table({"source": U, "target": V})
    for edges in (table.to_batches()[0], table.to_reader(), zip(U, V, strict=True)):
        assert mt.triangles(edges).value == 45


@pytest.mark.parametrize("third", [2.5, {"weight": 2.5}])
def test_two_edges_with_weights_are_not_three(third):
    assert mt.from_edges([(0, 1, third), (1, 2, third)]).labels.tolist() == [0, 1, 2]


def test_three_edges_in_columns_are_not_two_with_weights():
    assert mt.heat_trace(np.array([[0, 1, 2], [1, 2, 0]]), 1, weight=True).value == pytest.approx(
        1 + 2 * np.exp(-1.5)
    )


@pytest.mark.parametrize("array", [np.array([U, V, U + 1]), np.ones((9, 9), int)])
def test_the_first_two_of_many_columns_are_not_taken_for_ends(array):
    with pytest.raises(ValueError, match="must have a row each"):
        mt.from_edges(array)


def test_the_keys_of_a_multigraph_are_no_weights():
    G = nx.MultiGraph([(0, 1, {"weight": 2}), (0, 1, {"weight": 3}), (1, 2, {"weight": 4})])
    for edges in (G.edges, G.edges(keys=True, data=True)):
        assert mt.from_edges(edges, weight=True).weights.toarray()[1].tolist() == [5, 0, 4]


@pytest.mark.parametrize("nodes", ["abc", (0, 1, 2)])
def test_a_function_reads_two_weighted_edges_as_from_edges_does(nodes):
    a, b, c = nodes
    resistance = mt.effective_resistance([(a, b, 2), (b, c, 4)], weight=True)
    assert resistance.labels.tolist() == [[a, b], [b, c]]
    assert resistance.value == pytest.approx([1 / 2, 1 / 4])


def test_two_tuples_that_may_be_edges_are_not_transposed_in_silence():
    with pytest.warns(UserWarning, match="read as sources and targets"):
        assert mt.triangles([(0, 1, 2), (1, 2, 0)]).value == 1
    rows = [(0, 1, 2), (1, 2, 3)]
    with pytest.warns(UserWarning, match="read as sources and targets"):
        assert mt.from_edges(rows).edges == 3
    assert mt.from_edges(rows, weight=True).weights.sum() == 2 * (2 + 3)
