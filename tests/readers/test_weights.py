"""`weight=` on every input, against NetworkX and dense algebra."""

import collections
import json

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import entr
from written_graphs import KARATE

import mubtrace_gpu as mt

EDGES = [(u + 1, v + 1, (u * v) % 7 / 4 + 0.25) for u, v in KARATE]
GRAPH = nx.empty_graph(range(1, 35))
GRAPH.add_weighted_edges_from(EDGES)
W = nx.to_numpy_array(GRAPH)


def lines(row, above=""):
    return lambda path: path.write_text(above + "".join(row.format(*e) + "\n" for e in EDGES))


def metis(path):
    rows = (" ".join(f"{v} {d['weight']}" for v, d in GRAPH[u].items()) for u in GRAPH)
    path.write_text("34 78 1\n" + "\n".join(rows) + "\n")


def table():
    return pd.DataFrame(EDGES, columns=["source", "target", "weight"])


WRITERS = {
    "bare.txt": lines("{} {} {}"),
    "konect": lines("{} {} {} 1247658439", "% sym positive\n"),
    "header.csv": lines("{2},{1},9,{0}", "Weight,Target,year,Source\n"),
    "quoted.csv": lines('"{}","{}","{}"\n# between', "from,to,value\n"),
    "commas.csv": lambda path: table().to_csv(path, sep=";", decimal=","),
    "nx.txt": lambda path: nx.write_edgelist(GRAPH, path),
    "nx.csv": lambda path: nx.write_edgelist(GRAPH, path, delimiter=","),
    "multi.adjlist": lambda path: nx.write_multiline_adjlist(GRAPH, path),
    "dense.csv": lambda path: nx.to_pandas_adjacency(GRAPH).to_csv(path),
    "a.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(W)),
    "a.gr": lines("a {} {} {}", "p sp 34 78\n"),
    "a.gwt": lines("{} {} {}", "0 34 layer key\n"),
    "a.graph": metis,
    "a.net": lambda path: nx.write_pajek(GRAPH, path),
    "a.gml": lambda path: nx.write_gml(GRAPH, path),
    "a.graphml": lambda path: nx.write_graphml_xml(GRAPH, path),
    "a.gexf": lambda path: nx.write_gexf(GRAPH, path),
    "a.json": lambda path: path.write_text(
        json.dumps(
            {
                "nodes": [{"name": str(u)} for u in GRAPH],
                "links": [{"source": u - 1, "target": v - 1, "value": w} for u, v, w in EDGES],
            }
        )
    ),
    "a.parquet": lambda path: table().to_parquet(path),
    "a.xlsx": lambda path: table().to_excel(path),
}


def in_order(graph):
    order = np.argsort(graph.labels.astype(int))
    return graph.weights.toarray()[np.ix_(order, order)]


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("ignore:.*the graph is directed")
def test_files(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    graph = mt.read_graph(path, weight=True)
    assert np.array_equal(in_order(graph), W)
    assert np.array_equal(graph.adjacency.toarray(), graph.weights.toarray() != 0)
    assert mt.read_graph(path, weight=False).weights is None
    assert mt.triangles(path).value == 45
    with pytest.warns(UserWarning, match="weights that differ") as caught:
        assert mt.read_graph(path).weights is None
    advised = eval(str(caught[0].message).partition("pass weight=")[2].split()[0])
    assert np.array_equal(in_order(mt.read_graph(path, weight=advised)), W)
    with pytest.raises(ValueError, match=r"'cost'|no name"):
        mt.read_graph(path, weight="cost")


def truths(A):
    degrees = A.sum(axis=1)
    L, scale = np.diag(degrees) - A, np.where(degrees, degrees, 1) ** -0.5
    density = np.linalg.eigvalsh(L).clip(0) / L.trace()
    heat = np.exp(-2 * np.linalg.eigvalsh(scale[:, None] * L * scale)).sum()
    return np.exp(np.linalg.eigvalsh(A)).sum(), heat, entr(density).sum()


def sums(G, **options):
    estrada, entropy = mt.estrada_index(G, **options), mt.von_neumann_entropy(G, **options)
    return estrada, mt.heat_trace(G, 2, **options), entropy


def values(G, **options):
    return [estimate.value for estimate in sums(G, **options)]


@pytest.mark.parametrize(
    "G",
    [
        W + 9 * np.eye(34),
        sp.coo_array(np.triu(W).astype(np.float32)),
        sp.csr_array(1.5 * np.triu(W) + 0.5 * np.tril(W)),
        GRAPH,
        igraph.Graph.from_networkx(GRAPH),
        table(),
        nx.to_pandas_adjacency(GRAPH).iloc[::-1],
        mt.from_edges(EDGES, weight=2),
    ],
    ids=lambda G: type(G).__name__,
)
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_spectral_sums(G, backend):
    assert values(G, weight=True, backend=backend) == pytest.approx(truths(W))
    assert values(G, weight=False, backend=backend) == pytest.approx(truths(np.sign(W)))
    with pytest.warns(UserWarning, match="weights that differ") as caught:
        assert values(G, backend=backend) == pytest.approx(truths(np.sign(W)))
    assert sum("weights that differ" in str(each.message) for each in caught) == 3


@pytest.mark.parametrize("decades", [1, 12])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_sampled_sums_hold_their_truth(decades, dtype):
    rng = np.random.default_rng(decades)
    A = np.triu(10 ** rng.uniform(-decades, 0, (600, 600)) * (rng.random((600, 600)) < 0.01), 1)
    A += A.T
    options = {"samples": 32, "seed": 0, "confidence": 0.9999, "dtype": dtype}
    for estimate, truth in zip(sums(A, weight=True, **options), truths(A), strict=True):
        assert estimate.interval[0] <= truth <= estimate.interval[1]
        assert estimate.samples == 32


weighted_edges = st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(-2, 3)))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(weighted_edges.filter(len))
def test_repeats_add_up_and_directions_average(edges):
    arcs = collections.Counter()
    for u, v, w in edges:
        arcs[u, v] += w
    expected = {
        pair: np.mean([arcs[arc] for arc in ((u, v), (v, u)) if arc in arcs])
        for u, v in arcs
        for pair in ((u, v), (v, u))
        if u != v
    }
    multigraph = nx.MultiDiGraph([(u, v, {"w": w}) for u, v, w in edges])
    for graph in (
        mt.from_edges(edges, weight=2),
        mt.from_edges(multigraph, weight="w", directed=False),
    ):
        entries = graph.weights.tocoo()
        pairs = zip(graph.labels[entries.row], graph.labels[entries.col], strict=True)
        assert dict(zip(pairs, entries.data, strict=True)) == expected
        assert np.array_equal(graph.weights.indices, graph.adjacency.indices)


def test_an_edge_without_the_attribute_weighs_one():
    G = nx.Graph([(0, 1, {"weight": 3}), (1, 2)])
    for edges in G, G.edges(data=True), [(0, 1, 3), (1, 2, 1)]:
        assert mt.from_edges(edges, weight=True).weights.data.tolist() == [3, 3, 1, 1]


def test_an_edge_of_weight_zero_is_none(backend):
    edges = mt.from_edges([(0, 1, 2.0), (0, 5, 1.0), (1, 2, 0.0), (3, 4, 0.0)], weight=2)
    A = edges.weights.toarray()
    assert values(edges, weight=True, backend=backend) == pytest.approx(truths(A))
    nothing = mt.from_edges([(0, 1, 0)], weight=2)
    assert values(nothing, weight=True, backend=backend) == [2, 2, 0]


def test_a_laplacian_refuses_negative_weights(backend):
    A = W * np.where(np.add.outer(range(34), range(34)) % 3, 1, -1)
    expected = np.exp(np.linalg.eigvalsh(A)).sum()
    assert mt.estrada_index(A, weight=True, backend=backend).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="not negative, got -"):
        mt.heat_trace(A, 1, weight=True, backend=backend)
    with pytest.raises(ValueError, match="not negative, got -"):
        mt.von_neumann_entropy(A, weight=True, backend=backend)


def test_equal_weights_are_ignored_in_silence(saved):
    assert mt.estrada_index(2.5 * np.sign(W)).value == pytest.approx(truths(np.sign(W))[0])
    assert mt.read_graph(saved("1 2 5\n2 3 5\n")).edges == 2


@pytest.mark.usefixtures("route")
def test_a_late_weight_that_differs_is_seen(saved):
    path = saved("".join(f"{i // 3} {i} {1 + (i == 900)}\n" for i in range(1000)))
    with pytest.warns(UserWarning, match="weights that differ"):
        mt.read_graph(path)


@pytest.mark.parametrize(
    ("G", "weight", "message"),
    [
        (W, "cost", "no name"),
        (W * 1j, True, "real"),
        (GRAPH, "cost", "no weights called 'cost'"),
        (nx.Graph([(0, 1, {"weight": "heavy"})]), True, "from '0' to '1'"),
        (table().assign(weight=np.nan), True, "missing"),
        (table().rename(columns={"weight": "cost"}), True, 'weight="cost"'),
        (table(), "source", "an end"),
        (mt.from_edges(EDGES, weight=False), True, "without its weights"),
    ],
    ids=range(8),
)
def test_refusals(G, weight, message):
    with pytest.raises(ValueError, match=message):
        mt.heat_trace(G, 1, weight=weight)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,5\n2,3,\n3,1,2\n1,4,1\n", "from '2' to '3' is missing"),
        ("1 2 5\n2 3 inf\n", "no finite number"),
        ("1 2 1e308\n1 2 1e308\n", "infinity"),
        ("a\tb\t1,200\nb\tc\t7\n", "decimals or thousands"),
    ],
)
def test_a_bad_weight_matters_only_if_weights_do(saved, text, message):
    with pytest.raises(ValueError, match=message):
        mt.read_graph(saved(text), weight=True)
    assert mt.read_graph(saved(text), weight=False).edges


def test_weights_before_the_ends_are_not_taken_for_ones(tmp_path):
    rows = [(5, 0, 1), (6, 1, 2), (7, 2, 3), (8, 3, 0)]
    np.savetxt(path := tmp_path / "k.txt", rows, "%d")
    for read, edges in ((mt.read_graph, path), (mt.from_edges, rows)):
        with pytest.raises(ValueError, match="weight=0"):
            read(edges, columns=(1, 2), weight=True)
        assert read(edges, columns=(1, 2), weight=0).weights.sum() == 52


@pytest.mark.parametrize("header", [",0,1,2", '"",V1,V2,V3'])
def test_under_numbered_columns_the_weights_follow_the_ends(tmp_path, header):
    rows = "".join(f"{i},{i % 4},{(i + 1) % 4 + i // 4 * 4},{i + 1}\n" for i in range(8))
    (path := tmp_path / "k.csv").write_text(f"{header}\n{rows}")
    assert mt.read_graph(path, weight=True).weights.sum() == 72


def test_an_npy_file_of_three_columns_is_edges_once_its_weights_are_asked_for(tmp_path):
    np.save(path := tmp_path / "k.npy", [(0, 1, 0.5), (1, 2, 1), (2, 3, 2), (3, 0, 4)])
    assert mt.read_graph(path, weight=True).weights.sum() == 15
    with pytest.raises(ValueError, match="columns="):
        mt.read_graph(path)
    assert mt.read_graph(path, columns=(0, 1), weight=False).edges == 4


@pytest.mark.parametrize("word", ["NaN", "NA", "Inf"])
def test_a_pajek_weight_that_is_no_number_is_not_taken_for_an_option(saved, word):
    text = "*Vertices 3\n*Edges\n1 2 {}\n2 3 c Blue\n"
    assert mt.read_graph(saved(text.format(4)), weight=True).weights.sum() == 2 * (4 + 1)
    with pytest.raises(ValueError, match="from '1' to '2' is missing or no finite number"):
        mt.read_graph(saved(text.format(word)), weight=True)


@pytest.mark.parametrize(
    "text",
    ["*Vertices 2\n*Edges\n1 2 {}\n", "p sp 2 1\na 1 2 {}\n", "0 2 map id\n1 2 {}\n"],
    ids=["pajek", "dimacs", "gwt"],
)
@pytest.mark.filterwarnings("ignore:.*the graph is directed")
def test_a_comma_that_may_group_thousands_is_not_a_decimal_one(text, tmp_path):
    path = tmp_path / ("graph.gwt" if "map" in text else "graph")
    path.write_text(text.format("1,5"))
    assert mt.read_graph(path, weight=True).weights[0, 1] == 1.5
    path.write_text(text.format("1,500"))
    with pytest.raises(ValueError, match="weight"):
        mt.read_graph(path, weight=True)


def test_a_metis_edge_has_the_mean_of_its_two_weights(saved):
    path = saved("3 3 1\n3 4 2 5\n1 7 3 1\n2 2 1 4\n", "unequal.graph")
    expected = [[0, 6, 4], [6, 0, 1.5], [4, 1.5, 0]]
    assert mt.read_graph(path, weight=True).weights.toarray().tolist() == expected
