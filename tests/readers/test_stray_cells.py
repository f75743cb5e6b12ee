"""Rows and cells that parse as edges or entries, but are sizes, marks, weights or times."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main

GRAPH = nx.powerlaw_cluster_graph(120, 3, 0.5, seed=1)
SIZES = 120, GRAPH.number_of_edges()
K = nx.laplacian_matrix(GRAPH).toarray() + 1.5 * np.eye(120)
ENTRIES = np.count_nonzero(K)


def edges(row="{} {}"):
    noise = np.random.default_rng(0).integers(1, (9, 999, 6), size=(SIZES[1], 3)).tolist()
    return [row.format(u, v, *more) for (u, v), more in zip(GRAPH.edges, noise, strict=True)]


def entries(base):
    return [f"{i + base} {j + base} {K[i, j]}" for i, j in np.argwhere(K)]


def text(*rows):
    return "\n".join(rows) + "\n"


def sizes(graph):
    return graph.nodes, graph.edges


STRAY_EDGES = {
    "end mark": (edges(), "-1 -1", []),
    "sizes last": (edges(), "{} {}".format(*SIZES), []),
    "sizes as wide as an edge": ([], "{} {} 0".format(*SIZES), edges("{} {} 1")),
    "total": (["u,v", *edges("n{},n{}")], f"Total,{SIZES[1]}", []),
    "count of rows": (edges("n{} n{}"), f"({SIZES[1]} rows)", []),
    "far inside": (edges("{} {} 1") * 200, "500 900", edges("{} {} 1") * 200),
}


@pytest.mark.parametrize("format", [None, "edgelist"])
@pytest.mark.parametrize("name", STRAY_EDGES)
def test_a_row_that_is_no_edge(saved, name, format):
    above, row, below = STRAY_EDGES[name]
    with pytest.warns(UserWarning, match="put # before it"):
        mt.read_graph(saved(text(*above, row, *below)), format=format, weight=False)
    assert sizes(mt.read_graph(saved(text(*above, "#" + row, *below)), format=format)) == SIZES


@pytest.mark.parametrize(
    ("above", "row", "below"),
    [
        (entries(1), "0 0 0", []),
        (entries(1), f"120 120 {ENTRIES}", []),
        ([], f"120 {ENTRIES} 0", entries(1)),
        ([], "120 120 0", entries(0)),
    ],
)
def test_a_row_that_is_no_entry(saved, above, row, below):
    with pytest.warns(UserWarning, match="put # before it"):
        mt.read_matrix(saved(text(*above, row, *below)), format="triplets")
    assert np.array_equal(mt.read_matrix(saved(text(*above, "#" + row, *below))).toarray(), K)


def test_rows_that_hold_the_count_by_nature_are_silent(saved):
    assert mt.read_graph(saved(text(*(f"{i} {i + 1}" for i in range(50))))).edges == 50
    assert mt.read_graph(saved(text(*edges(), "120 120"))).nodes == 121
    diagonal = text(*(f"{i + 1} {i + 1} {i}" for i in range(50)))
    assert mt.read_matrix(saved(diagonal)).trace() == sum(range(50))
    assert mt.read_matrix(saved(text(*entries(1), "125 125 0")), format="triplets").shape[0] == 125


def test_the_header_of_joined_files_is_not_an_edge_in_silence(saved):
    rows = edges("n{},n{}")
    with pytest.warns(UserWarning, match="delete the repeats"):
        mt.read_graph(saved(text("person,friend", *rows[:250], "person,friend", *rows[250:])))
    assert sizes(mt.read_graph(saved(text("person,friend", *rows)))) == SIZES


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (lambda nodes: [*nodes, len(nodes)], "count the others"),
        (lambda nodes: [*nodes, -1], "-1 has no list"),
        (lambda nodes: (nodes + [0] * 9)[: max(9, len(nodes))], "0 has no list"),
        (lambda nodes: [f"{v} {v % 7 + 1}" for v in nodes], "every second cell"),
        (lambda nodes: [f"{v}:0.5" for v in nodes], "hold a weight"),
    ],
)
def test_lists_with_more_than_neighbours(saved, cells, cause):
    rows = (" ".join(map(str, [u + 1, *cells([v + 1 for v in GRAPH[u]])])) for u in GRAPH)
    with pytest.warns(UserWarning, match=cause):
        mt.read_graph(saved(text(*rows)), format="adjlist")


def test_lists_of_even_degrees_are_silent(saved):
    graph = nx.windmill_graph(8, 3)
    rows = (" ".join(map(str, [u, *graph[u]])) for u in graph)
    assert mt.triangles(mt.read_graph(saved(text(*rows)), format="adjlist")).value == 8


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("airline,flight,aircraft,status,dep,arr", "L{2},{3},B7{4}7,late,A{0},A{1}"),
        ("from,to,lender,debtor", "2020-01-0{2},2021-01-0{4},P{0},P{1}"),
        ("home_score,away_score,home_team,away_team", "{2},{4},T{0},T{1}"),
        ("src_port,dst_port,src_ip,dst_ip", "{2},{3},10.0.0.{0},10.0.0.{1}"),
    ],
)
def test_ends_that_are_no_nodes_in_a_file_or_a_frame(saved, header, row):
    path = saved(text(header, *edges(row)))
    for read, table in (mt.read_graph, path), (mt.from_edges, pd.read_csv(path)):
        with pytest.raises((ValueError, UserWarning), match=r'columns=\("FIRST", "SECOND"\)'):
            read(table, weight=False)
        assert sizes(read(table, columns=header.split(",")[-2:])) == SIZES


def test_a_workplace_is_no_time(saved):
    assert mt.read_graph(saved("person,works_at,year\nAda,Mint,1990\nBob,Mint,1991\n")).edges == 2


def test_no_column_of_weights_is_preferred_among_several(saved, capsys):
    path = saved(text("src,dst,lanes,km,year", *edges("{},{},{},{},{}")))
    table = pd.read_csv(path)
    for source, read, choices in [
        (path, mt.read_graph, "'lanes', 'km'"),
        (path, mt.read_matrix, "'lanes', 'km'"),
        (table, mt.from_edges, "'lanes', 'km'"),
        (table.to_numpy(), mt.from_edges, "2, 3, 4"),
    ]:
        with pytest.warns(UserWarning, match=f"one of {choices} has them") as said:
            read(source)
        offered = set(re.findall(r"weight=(\S+?)[, ]", str(said[0].message)))
        assert offered - {"False"} == {'"COLUMN"'}
    assert main(["estrada", str(path)]) == 0
    assert "as in --weight COLUMN" in capsys.readouterr().err
    assert mt.read_graph(path, weight="km").weights.sum() == 2 * table.km.sum()


def test_half_of_a_matrix_among_more_columns_is_made_whole_as_advised(saved):
    rows = (f"{i + 1} {j + 1} {9000 + i} {K[i, j]}" for i, j in np.argwhere(np.tril(K)))
    with pytest.warns(UserWarning, match=r"\.weights plus the diagonal of its \.arcs"):
        graph = mt.read_graph(saved(text(*rows)), format="triplets", weight=3, directed=True)
    assert np.array_equal((graph.weights + sp.diags_array(graph.arcs.diagonal())).toarray(), K)


@pytest.mark.parametrize("row", ["  ({}, {})\t{}", "   ({},{})     {:.4f}"])
def test_a_printed_matrix_is_refused_by_name(saved, row):
    with pytest.raises(ValueError, match="as MATLAB or SciPy prints it"):
        mt.read_matrix(saved(text(*(row.format(i, j, K[i, j]) for i, j in np.argwhere(K)))))


@pytest.mark.parametrize("half", [lambda i: K[i, : i + 1], lambda i: K[i, i:]])
def test_a_triangle_of_numbers_is_told_to_be_mirrored(saved, half):
    path = saved(text(*(" ".join(map(str, half(i))) for i in range(120))))
    with pytest.raises(ValueError, match="pass symmetric=True"):
        mt.read_matrix(path)
    assert np.array_equal(mt.read_matrix(path, symmetric=True).toarray(), K)
