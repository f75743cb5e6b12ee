"""What the simple undirected graph loses is said exactly where it changes the answer."""

import json
import warnings

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from gpu.calls import on_device
from hypothesis import given
from hypothesis import strategies as st

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main

ARCS = nx.gnp_random_graph(24, 0.25, seed=1, directed=True)
EDGES = nx.Graph(ARCS)
PAIRS = nx.DiGraph(EDGES)
LOOPS = nx.Graph([*EDGES.edges, (0, 0), (5, 5)])

COUNTS = {"triangles": mt.triangles, "node-triangles": mt.node_triangles}
WITHOUT_LOOPS = {
    "transitivity": mt.transitivity,
    "clustering": mt.clustering,
    "entropy": mt.von_neumann_entropy,
    "spanning-trees": mt.log_spanning_trees,
    "kirchhoff": mt.kirchhoff_index,
    "effective-resistance": mt.effective_resistance,
    "electrical-closeness": mt.electrical_closeness,
}
WITH_LOOPS = {
    "estrada": mt.estrada_index,
    "subgraph-centrality": mt.subgraph_centrality,
    "heat-trace": lambda G, **options: mt.heat_trace(G, 1, **options),
}
FUNCTIONS = COUNTS | WITHOUT_LOOPS | WITH_LOOPS


def said(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    return [str(each.message) for each in caught]


def dense(G, weight=None):
    return nx.to_numpy_array(G, sorted(G), weight=weight)


def command(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    out, err = capsys.readouterr()
    return json.loads(out)["value"], [line for line in err.splitlines() if "warning" in line]


def text(above, row, below=""):
    def write(G, path):
        lines = "".join(row.format(u + 1, v + 1) + "\n" for u, v in G.edges)
        path.write_text(above.replace("<m>", str(G.number_of_edges())) + lines + below)

    return write


def gephi(G):
    return nx.to_pandas_edgelist(G).assign(Type="Directed")


def neighbours(row, above):
    def write(G, path):
        rows = (row.format(u, len(G[u]), " ".join(map(str, G[u]))) for u in G)
        path.write_text(above + "".join(rows))

    return write


WRITERS = {
    "snap": text("# Directed graph (each unordered pair of nodes is saved once)\n", "{}\t{}"),
    "sentence": text("# Mail\n# This is a directed network.\n", "{} {}"),
    "konect": text("% asym unweighted\n", "{} {}"),
    "gephi": text("Source,Target,Type\n", "{},{},Directed"),
    "quoted": text("Source;Target;directed\n", '{};{};"true"'),
    "dimacs": text("p sp 24 <m>\n", "a {} {} 1"),
    "pajek": text("*Vertices 24\n*Arcs\n", "{} {}", "*Edges\n"),
    "a.gwt": text("0 24 map ID\n", "{} {} 1"),
    "gal": neighbours("{} {}\n{}\n", "0 24 map ID\n"),
    "inla": neighbours("{} {} {}\n", "24\n"),
    "gml": nx.write_gml,
    "graphml": nx.write_graphml_xml,
    "gexf": nx.write_gexf,
    "json": lambda G, path: path.write_text(json.dumps(nx.node_link_data(G, edges="links"))),
    "parquet": lambda G, path: gephi(G).to_parquet(path),
    "a.mtx": lambda G, path: scipy.io.mmwrite(path, sp.coo_array(dense(G)), symmetry="general"),
    "dense": lambda G, path: np.savetxt(path, dense(G)),
}
IN_MEMORY = {
    "networkx": lambda G: G,
    "igraph": lambda G: igraph.Graph(24, list(G.edges), directed=G.is_directed()),
    "array": dense,
    "sparse": lambda G: sp.csc_array(dense(G)),
    "square frame": lambda G: pd.DataFrame(dense(G)),
}


def arcs_in(graph):
    order = np.argsort(graph.labels.astype(int))
    return graph.arcs.toarray()[np.ix_(order, order)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_declares_arcs(tmp_path, name):
    WRITERS[name](ARCS, path := tmp_path / name)
    for function in mt.read_graph, mt.clustering, mt.estrada_index:
        (warning,) = said(function, path)
        assert "directed=False" in warning
    assert mt.triangles(path).value == sum(nx.triangles(EDGES).values()) // 3
    assert mt.read_graph(path, directed=False).arcs is None
    graph = mt.read_graph(path, directed=True)
    assert np.array_equal(arcs_in(graph), dense(ARCS))
    assert (graph.adjacency != graph.adjacency.T).nnz == 0
    assert mt.trace(graph, power=3).value == np.linalg.matrix_power(dense(ARCS), 3).trace()
    assert mt.clustering(path, directed=True).value.mean() == pytest.approx(
        nx.average_clustering(ARCS)
    )
    if name not in ("a.mtx", "dense"):
        with pytest.warns(UserWarning, match=r"directed=True \(of read_graph\) keeps the arcs"):
            mt.read_matrix(path)

    WRITERS[name](PAIRS, path)
    assert mt.read_matrix(path).nnz == 2 * mt.read_graph(path).edges == PAIRS.number_of_edges()


@pytest.mark.parametrize(
    "write",
    [
        text("", "{} {}"),
        text("Source,Target\n", "{},{}"),
        text("Source,Target,Type\n", "{},{},Undirected"),
        text("Source,Target,Type\n", "{},{},friend"),
        text("# Undirected graph: made from a directed one\n", "{} {}"),
        text("# directed: false\n", "{} {}"),
        text("# Films directed by the same person\n", "{} {}"),
        text("% sym unweighted\n", "{} {}"),
        text("p edge 24 <m>\n", "e {} {}"),
        text("*Vertices 24\n*Arcs\n*Edges\n", "{} {}"),
        *[WRITERS[name] for name in ("gml", "graphml", "gexf", "json")],
        lambda G, path: scipy.io.mmwrite(path, sp.coo_array(dense(G))),
    ],
)
def test_edges_that_are_listed_once_lose_nothing(tmp_path, write):
    write(EDGES, path := tmp_path / "graph.mtx")
    path = path if b"%%" in path.read_bytes() else path.rename(tmp_path / "graph")
    assert mt.read_matrix(path).nnz == 2 * mt.read_graph(path).edges == PAIRS.number_of_edges()
    assert mt.estrada_index(path).value == pytest.approx(nx.estrada_index(EDGES))


def test_a_view_of_edges_keeps_its_graphs_direction():
    assert "directed=True" in said(mt.clustering, ARCS.edges)[0]
    assert not said(mt.clustering, EDGES.edges)
    assert np.array_equal(arcs_in(mt.from_edges(EDGES.edges, directed=True)), dense(EDGES))


def test_the_values_of_arcs_are_not_said_to_be_in_the_symmetric_weights():
    G = nx.DiGraph([(0, 1, {"weight": 2}), (1, 2, {"weight": 3}), (2, 0, {"weight": 5})])
    assert "in .arcs, keeps the values" in said(mt.trace, G)[0]
    assert mt.trace(mt.from_edges(G, weight=True, directed=True).arcs, power=3).value == 90


NODES = "".join(f'<node id="{u}"/>' for u in "123")


@pytest.mark.parametrize(
    "content",
    [
        "Source,Target,Type,Weight\n1,2,Undirected,5\n2,3,Directed,7\n",
        "*Vertices 3\n*Arcs\n2 3 7\n*Edges\n1 2 5\n",
        f'<gexf xmlns="http://www.gexf.net/1.2draft"><graph><nodes>{NODES}</nodes><edges>'
        '<edge id="0" source="1" target="2" weight="5" label="directed"/>'
        '<edge id="1" source="2" target="3" weight="7" type="directed"/></edges></graph></gexf>',
        f'<graphml><key id="weight"/><graph edgedefault="directed">{NODES}'
        '<edge source="1" target="2" directed="false"><data key="weight">5</data></edge>'
        '<edge source="2" target="3"><data key="weight">7</data></edge></graph></graphml>',
    ],
)
def test_an_undirected_edge_among_arcs_goes_both_ways(tmp_path, content):
    (path := tmp_path / "graph").write_text(content)
    assert len(said(mt.read_graph, path, weight=True)) == 1
    graph = mt.read_graph(path, weight=True, directed=True)
    assert arcs_in(graph).tolist() == [[0, 5, 0], [5, 0, 7], [0, 0, 0]]


@pytest.mark.parametrize("form", IN_MEMORY)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_warns_of_what_changes_its_answer(name, form):
    function, make = FUNCTIONS[name], IN_MEMORY[form]
    assert said(function, make(EDGES)) == said(function, make(PAIRS)) == []
    assert ["directed" in each for each in said(function, make(ARCS))] == [True] * (
        name not in COUNTS
    )
    assert ["2 self-loops" in each for each in said(function, make(LOOPS))] == [True] * (
        name in WITH_LOOPS
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_command_warns_likewise(tmp_path, capsys, name):
    nx.write_gml(EDGES, path := tmp_path / "graph")
    plain, warned = command(capsys, name, path)
    assert not warned
    for G, matters in (ARCS, name not in COUNTS), (LOOPS, name in WITH_LOOPS), (PAIRS, False):
        nx.write_gml(G, path)
        _, warned = command(capsys, name, path)
        assert ["--no-directed" in line for line in warned] == [True] * matters
        value, warned = command(capsys, name, path, "--no-directed")
        assert not warned
        assert np.sum(value) == pytest.approx(np.sum(plain))


def test_the_command_keeps_arcs_and_loops(tmp_path, capsys):
    WRITERS["snap"](ARCS, path := tmp_path / "graph")
    assert "--directed keeps the arcs" in command(capsys, "trace", path)[1][0]
    cubed = np.linalg.matrix_power(dense(ARCS), 3).trace()
    assert command(capsys, "trace", path, "--power", 3, "--directed") == (cubed, [])
    values, warned = command(capsys, "clustering", path, "--directed")
    assert (values, warned) == (pytest.approx(list(nx.clustering(ARCS).values())), [])
    assert "undirected edges" in command(capsys, "estrada", path, "--directed")[1][0]
    for write, flag in (text("", "{} {}"), "--symmetric"), (nx.write_gml, "--directed"):
        write(LOOPS, path)
        assert f"{flag} keeps the diagonal" in command(capsys, "trace", path)[1][0]
        assert command(capsys, "trace", path, "--power", 2, flag) == (dense(LOOPS).sum(), [])


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=14))
def test_direction_is_lost_if_and_only_if_an_arc_lacks_its_reverse(arcs):
    G = nx.MultiDiGraph(arcs)
    lost = any((v, u) not in arcs for u, v in arcs)
    assert len(said(mt.from_edges, G)) == len(said(mt.transitivity, dense(G))) == lost


def test_paired_arcs_lose_their_direction_only_with_unequal_weights(backend):
    W = dense(EDGES) * np.add.outer(np.arange(24), np.arange(24.0))
    for A, lost in (W, 0), (W + 1e-9 * np.triu(W), 0), (W + np.triu(W), 1):
        stored = sp.csr_array(A)
        for G in A, nx.DiGraph(A), on_device(stored) if backend == "cupy" else stored:
            assert len(said(mt.log_spanning_trees, G, weight=True, backend=backend)) == lost
            assert not said(mt.log_spanning_trees, G, weight=False, backend=backend)


@given(
    arcs=st.dictionaries(
        st.tuples(st.integers(0, 6), st.integers(0, 6)), st.integers(1, 9), max_size=30
    ),
    weight=st.sampled_from([None, "weight"]),
)
def test_directed_clustering_is_that_of_networkx(backend, arcs, weight):
    G = nx.empty_graph(8, nx.DiGraph)
    G.add_weighted_edges_from((u, v, w) for (u, v), w in arcs.items())
    truth = list(nx.clustering(G, weight=weight).values())
    for form in G, dense(G, weight), mt.from_edges(G, weight=bool(weight), directed=True):
        found = mt.clustering(form, weight=bool(weight), directed=True, backend=backend)
        assert found.value == pytest.approx(truth, rel=1e-13)


@pytest.mark.parametrize("make", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("backend", ["cupy"], indirect=True)
def test_a_matrix_on_the_device_is_judged_there(backend, make):
    assert len(said(mt.clustering, A := on_device(make(dense(ARCS))))) == 1
    assert mt.clustering(A, directed=True).value.mean() == pytest.approx(
        nx.average_clustering(ARCS)
    )
    assert not said(mt.clustering, A := on_device(make(dense(LOOPS))))
    assert "2 self-loops" in said(mt.estrada_index, A)[0]
    graph = mt.from_edges(on_device(np.array(ARCS.edges)), directed=True)
    assert np.array_equal(graph.arcs.get().toarray(), dense(ARCS))
    assert mt.triangles(mt.from_edges(on_device(np.array(ARCS.edges)), bipartite=True)).value == 0


def test_a_graph_without_its_arcs_has_no_directed_clustering():
    with pytest.raises(ValueError, match="without its arcs; pass directed=True"):
        mt.clustering(mt.from_edges(ARCS, directed=False), directed=True)
    with pytest.raises(TypeError, match="directed must be True or False, got 'yes'"):
        mt.clustering(ARCS, directed="yes")


def advised(warning, **names):
    """Run the call that a warning names."""
    call = warning[warning.index("use ") + 4 :]
    call = next(
        call[:end]
        for end in range(len(call) + 1)
        if 0 < call[:end].count("(") == call[:end].count(")")
    )
    return eval(
        f"mt.{call[:-1]}, atol=1e-9)", {"mt": mt, "numpy": np, "scipy": scipy, **names}
    ).value


def test_the_remedies_keep_the_loops():
    edges = list(LOOPS.edges)
    graph = mt.from_edges(edges, directed=True)
    A = graph.adjacency + sp.diags_array(graph.arcs.diagonal())
    L = nx.normalized_laplacian_matrix(LOOPS)
    truths = {
        "estrada": nx.estrada_index(LOOPS),
        "subgraph-centrality": scipy.linalg.expm(dense(LOOPS)).diagonal(),
        "heat-trace": scipy.linalg.expm(-L.toarray()).trace(),
    }
    for name, truth in truths.items():
        (warning,) = said(FUNCTIONS[name], edges)
        assert ".adjacency, or its .weights, plus the diagonal" in warning
        assert advised(warning, A=A, L=L, t=1) == pytest.approx(truth)
    assert "lacks 2 self-loops" in said(mt.trace, mt.from_edges(edges))[0]
    assert mt.trace(mt.from_edges(edges, directed=False)).value == 0


@pytest.mark.parametrize(
    ("rho", "entropy"), [(np.eye(2) / 2, np.log(2)), (np.full((8, 8), 1 / 8), 0)]
)
def test_a_density_matrix_is_sent_to_trace_function(tmp_path, rho, entropy, backend):
    scipy.io.mmwrite(path := tmp_path / "rho.mtx", sp.coo_array(rho))
    for G in rho, sp.csr_array(rho), path:
        for weight in None, True:
            (warning,) = said(mt.von_neumann_entropy, G, weight=weight, backend=backend)
            assert advised(warning, A=rho) == pytest.approx(entropy, abs=1e-12)
        assert not said(mt.von_neumann_entropy, G, weight=False, backend=backend)


def test_a_complex_matrix_is_sent_to_trace_function(tmp_path):
    np.save(path := tmp_path / "h.npy", H := np.array([[0, 1j, 0], [-1j, 0, 1], [0, 1, 0]]))
    for G in H, path:
        (warning,) = said(mt.estrada_index, G)
        assert "trace_function" in warning
        assert "weight=True" not in warning
        with pytest.raises(ValueError, match="trace_function"):
            mt.estrada_index(G, weight=True)
        assert mt.estrada_index(G, weight=False).value == pytest.approx(1 + 2 * np.cosh(2**0.5))


RATINGS = np.random.default_rng(0).integers((12, 18), size=(90, 2))


@pytest.mark.parametrize(
    "names",
    [
        "userId movieId",
        "user item",
        "customer_id product_id",
        "User-ID ISBN",
        "author paper",
        "userID artistID",
        "user_id wine_id",
        "ship_id port_id",
    ],
)
def test_two_kinds_of_thing_are_not_merged_in_silence(tmp_path, capsys, names):
    table = pd.DataFrame(RATINGS, columns=names.split())
    table.to_csv(path := tmp_path / "table", index=False)
    for G, read in (table, mt.from_edges), (path, mt.read_graph):
        assert "bipartite=True" in said(mt.triangles, G)[0]
        assert mt.triangles(read(G, bipartite=False)).value == mt.triangles(RATINGS).value > 0
        graph = read(G, bipartite=True)
        found = {
            tuple(graph.labels[[u, v]])
            for u, v in zip(*sp.triu(graph.adjacency).nonzero(), strict=True)
        }
        assert found == {(f"left:{u}", f"right:{v}") for u, v in RATINGS}
    assert "--bipartite" in command(capsys, "triangles", path)[1][0]
    assert command(capsys, "triangles", path, "--bipartite") == (0, [])
    assert not command(capsys, "triangles", path, "--no-bipartite")[1]
    assert mt.triangles(table + np.array([0, 100])).value == 0  # no id is in both


@pytest.mark.parametrize(
    "names",
    [
        "user_id friend_id",
        "user1 user2",
        "follower_id followee_id",
        "user_id follower_id",
        "employee_id manager_id",
        "paper_id cited_paper_id",
        "paper_id reference_id",
        "winner_id loser_id",
        "FromNodeId ToNodeId",
        "id_1 id_2",
        "id parent_id",
        "gene protein",
        "importer exporter",
        "country partner",
        "lender_id borrower_id",
    ],
)
def test_two_roles_of_one_kind_are_silent(names):
    assert mt.triangles(pd.DataFrame(RATINGS, columns=names.split())).value > 0


SIGHTINGS = np.random.default_rng(0).integers((60, 90), size=(600, 2))


@pytest.mark.parametrize(
    "names", ["species site", "senator bill", "kunde artikel", "uid iid", "user business"]
)
def test_unknown_words_are_two_kinds_if_each_has_its_own_numbering(names, backend):
    (warning,) = said(mt.triangles, pd.DataFrame(SIGHTINGS, columns=names.split()), backend=backend)
    assert "bipartite=True" in warning


@pytest.mark.parametrize("names", ["von nach", "emp_id mgr_id", "bait_id prey_id", "white black"])
def test_unknown_words_over_one_set_of_nodes_are_silent(names):
    for directed in False, True:
        edges = nx.gnm_random_graph(80, 900, seed=0, directed=directed).edges
        assert not said(mt.triangles, pd.DataFrame(edges, columns=names.split()))


def test_one_triangle_of_edges_is_one_set_of_nodes():
    assert not said(mt.triangles, pd.DataFrame(EDGES.edges, columns=["firm", "customer"]))


def test_a_comment_of_two_words_names_no_kinds(tmp_path):
    np.savetxt(path := tmp_path / "edges", SIGHTINGS, "%d", header="Karate club")
    assert not said(mt.triangles, path)


def test_the_rows_and_columns_of_a_matrix_may_be_two_sides(tmp_path):
    B = sp.coo_array(np.random.default_rng(0).integers(3, size=(4, 6)))
    scipy.io.mmwrite(path := tmp_path / "b.mtx", B)
    with pytest.raises(ValueError, match="pass bipartite=True"):
        mt.read_graph(path)
    graph = mt.read_graph(path, bipartite=True, weight=True)
    assert np.array_equal(
        graph.weights.toarray(), sp.block_array([[None, B], [B.T, None]]).toarray()
    )


def test_a_graph_with_two_sides_of_its_own_loses_nothing(tmp_path):
    G = nx.davis_southern_women_graph()
    nx.write_gml(nx.Graph(G.edges), path := tmp_path / "graph")
    for source, read in (G, mt.from_edges), (path, mt.read_graph):
        assert mt.estrada_index(source).value == pytest.approx(nx.estrada_index(G))
        with pytest.raises(ValueError, match="distinct ids already"):
            read(source, bipartite=True)
