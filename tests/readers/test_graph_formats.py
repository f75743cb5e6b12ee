from types import SimpleNamespace

import igraph
import networkx as nx
import numpy as np
import pytest
from written_graphs import assert_reads_as

from mubtrace_gpu._applications.graphs import load_graph
from mubtrace_gpu._readers import read_graph

PAW = [(1, 2), (2, 3), (3, 1), (3, 4)]
NODES = "".join(f'<node id="{u}"/>' for u in "abc")


@pytest.mark.parametrize(
    "text",
    [
        "5 4\n2 3\n1 3\n1 2 4\n3\n\n",
        "% trimmed\n5 4 0\n2 3\n% note\n1 3\n1 2 4\n3",
        "5 4 1\n2 9 3 9\n1 9 3 9\n1 9 2 9 4 0.5\n3 0.5\n\n\n\n",
        "5 4 10\n7 2 3\n7 1 3\n7 1 2 4\n7 3\n7\n",
        "5 4 100\n7 2 3\n7 1 3\n7 1 2 4\n7 3\n7\n",
        "5 11 100\n2 2 3\n1 1 3\n1 2 4\n3 4\n\n",
        "c colouring\np edge 5 4\ne 1 2\ne 2 3\ne 3 1\ne 3 4\n",
        "p max 5 4\nn 1 s\nn 4 t\na 1 2 0\na 2 3 1\nc x\na 3 1 1\na 3 4 1\n",
        "p edge 5 4\ne 1 2\ne 2 3\nn 5 1\ne 3 1\ne 3 4\n",
        "p tw 5 4\n1 2\n2 3\n3 1\n3 4\n",
        "*Network x\n*Vertices 5\n*Arcs\n*Edges\n1 2 0 c Red\n2 3\n3 1\n3 4\n",
        "*vertices 5\n*arcslist\n3 1 -2 4\n5\n*edgeslist\n1 2\n",
        '*Vertices 5\n*Arcs :1 "likes"\n1 2\n*Arcs :2 "has 9"\n2 3\n*Edges\n2: 3 1\n1: 3 4\n',
        "*Vertices 5\n*Matrix\n0 1 0 0 0\n0 0 .5 0 0\n-1 0 0 1 0\n0 0 0 0 0\n0.0 0 0 0 0\n",
        "*Partition p\n*Vertices 2\n1\n2\n*Network n\n*Vertices 5\n*Edgeslist\n3 1 2 4\n1 2\n"
        "*Vector v\n*Vertices 5\n1\n1\n1\n1\n1\n",
        'Creator "x"\nVersion 1\n# c\ngraph[edge[source 3 target 4 graphics[source 5]]'
        + "".join(f'node[id {u} note "] # node [\n" g [ id 9 ]]' for u in range(1, 6))
        + "".join(f"edge [ target {v} source {u} w -INF ]" for u, v in PAW + PAW)
        + "]",
    ],
)
def test_dialects(saved, text):
    assert_reads_as(saved(text), PAW, nodes=range(1, 6))


def test_pajek_labels_and_two_modes(saved):
    text = '*Vertices 4 1\n1 "A b" 0.1 0.2\n3 c\n*Matrix\n1 1 0\n'
    assert_reads_as(saved(text), [("A b", "2"), ("A b", "c")], nodes=["A b", "2", "c", "4"])
    assert_reads_as(saved("*Vertices 2\n0 a\n1 b\n*Edges\n0 1\n"), [("a", "b")])
    assert_reads_as(saved('*Vertices 2\n1 "a b"\n2 c\n*Edges\n"a b" c\n'), [("a b", "c")])


def test_equal_labels_are_still_two_nodes(saved):
    text = 'graph [ node [ id 1 label "x" ] node [ id 2 label "x" ] edge [ source 1 target 2 ] ]'
    assert read_graph(saved(text)).edges == 1
    assert read_graph(saved("*Vertices 2\n1 x\n2 x\n*Edges\n1 2\n")).edges == 1


def test_graphml_nesting_and_foreign_elements(saved):
    text = (
        '<g:graphml xmlns:g="urn:g"><g:graph><g:edge source="a" target="é"/><g:node id="a">'
        '<g:data><node id="z"/></g:data><g:graph><g:node id="&#233;"/></g:graph></g:node>'
        "</g:graph></g:graphml>"
    )
    assert_reads_as(saved(text), [("a", "é")])
    declared = '<?xml version="1.0" encoding="ISO-8859-2"?>' + text.replace('"a"', '"ł"')
    assert_reads_as(saved(declared.encode("iso-8859-2")), [("ł", "é")])


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml_xml, nx.write_pajek])
def test_files_from_networkx(tmp_path, write):
    edges = [("Zoë B", "R&D"), ("R&D", "Zoë B"), ("R&D", "[x]"), ("[x]", "[x]")]
    write(nx.MultiDiGraph(edges), tmp_path / "data")
    assert_reads_as(tmp_path / "data", edges)


@pytest.mark.parametrize("format", ["gml", "graphml", "pajek", "edgelist"])
def test_files_from_igraph(tmp_path, format):
    graph = igraph.Graph.Famous("Zachary")
    graph.write(str(tmp_path / "data"), format=format)
    assert np.array_equal(
        read_graph(tmp_path / "data").adjacency.toarray(), graph.get_adjacency().data
    )


def test_metis_or_edge_list(saved):
    cycle = "4 4\n2 4\n1 3\n2 4\n1 3\n"
    with pytest.raises(ValueError, match="both as METIS and as an edge list"):
        read_graph(saved(cycle))
    assert_reads_as(saved(cycle, "c.graph"), [(1, 2), (2, 3), (3, 4), (4, 1)])
    assert_reads_as(saved(cycle), [(4, 4), (2, 4), (1, 3)], format="edgelist-noheader")
    assert_reads_as(saved("1 2\n2 3\n3 1\n3 4\n", "paw.graph"), PAW)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.graph", "4 4\n2 3\n1 3\n", "line 1: declares 4 nodes, but the file has 2"),
        ("x", "9 9\n2 9\n1 3\n2 4\n3 5\n4 6\n", "line 1: declares 9 nodes"),
        ("x.graph", "3 3\n2\n1 3\n2\n", "line 1: declares 3 edges"),
        ("x.graph", "3 2\n2\n1 4\n2\n", "line 3: the neighbour 4"),
        ("x.graph", "3 2\n2\n1 3\n1\n", "line 4: node 3 lists node 1"),
        ("x.graph", "2 1 1\n2 5\n1\n", "line 3: short row"),
        ("x.graph", "2 1\n2\n1\n1 2\n", "line 4: .*more rows"),
        ("x.graph", "99999999999999 1\n2\n1\n", "line 1: .*memory"),
        ("x", "p sp 3 3\na 1 2 1\n", "line 1: declares 3 edges"),
        ("x", "p sp 3 2\na 1 2 1\na 2\n", "line 3: short row"),
        ("x", "p sp 3 1\na 0 2 1\n", "line 2: '0' is not a node"),
        ("x", "c no sizes\ne 1 2\ne 2 3\n", "line 2: expected a DIMACS"),
        ("x", "p cnf 3 1\n1 2 0\n", "line 1: expected a DIMACS"),
        ("x", "p sp 99999999999999 1\na 1 2 1\n", "line 1: .*memory"),
        ("x", "*Vertices 2\n*Edges\n1 3\n", "line 3: '3' is not a vertex"),
        ("x", "*Vertices 2\n*Edges\n1\n", "line 3: short row"),
        ("x", "*Vertices 2\n*Matrix\n0 1\n1\n", "line 2: declares 4 matrix entries"),
        ("x", '*Vertices 2\n1 "a"\n', "cut off"),
        ("x", "*Vertices 2\n*Edges\n*Vertices 2\n", "line 3: a second network"),
        ("x", "*Vertices 2\n*Events\n", "line 2: unknown Pajek section"),
        ("x", "*Vertices 99999999999999\n*Edges\n", "line 1: .*memory"),
        ("x", "graph [\nnode [ id 1 ]\n", "line 1: .*cut off"),
        ("x", "graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3: two nodes"),
        ("x", "graph [\nnode [ id 1 ]\nedge [ source 1 ] ]", "line 3: an edge has no target"),
        ("x", "graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 2: .*not declared"),
        ("x", "graph [ node [ id 1\nnode [ id 2 ] ] ]", "line 2: .*not directly in a graph"),
        ("x", "graph [ ]\ngraph [ ]", "line 2: a second graph"),
        ("x", f"<graphml><graph>\n{NODES}", "line 2: .*cut off"),
        ("x", f'<graphml><graph>{NODES}<edge source="a" target="d"/></graph></graphml>', "'d'"),
        ("x", f"<graphml><graph>{NODES}<hyperedge/></graph></graphml>", "hyperedge"),
        ("x", "<graphml><graph/><graph/></graphml>", "a second graph"),
        ("x", '<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "entity"),
        ("x", '<?xml version="1.0"?><!-- --><svg/>', "not GraphML"),
    ],
)
def test_refusals(saved, name, text, message):
    with pytest.raises(ValueError, match=message):
        read_graph(saved(text, name))


def adjacency_of(G):
    return load_graph(G, False, SimpleNamespace(backend="numpy", progress=False)).graph.to_scipy()


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_graph_objects(kind):
    graph = kind()
    graph.add_nodes_from(["a", (1, 2), 3, "alone"])
    graph.add_edges_from([("a", 3), (3, "a"), ("a", 3), ((1, 2), 3), (3, 3)], weight=0)
    expected = [[0, 0, 1, 0], [0, 0, 1, 0], [1, 1, 0, 0], [0, 0, 0, 0]]
    assert adjacency_of(graph).toarray().tolist() == expected
    assert adjacency_of(igraph.Graph.from_networkx(graph)).toarray().tolist() == expected
    assert adjacency_of(kind()).shape == adjacency_of(igraph.Graph()).shape == (0, 0)


def test_paths_results_and_matrices_as_graphs(saved):
    path = saved("1 2\n")
    for graph in (path, str(path), read_graph(path), np.ones((2, 2))):
        assert adjacency_of(graph).toarray().tolist() == [[0, 1], [1, 0]]


def test_dimacs_triangle_that_counts_each_edge_twice(saved):
    edges = [(u, v) for u in range(1, 9) for v in range(1, u)]
    lines = [f"e {u} {v}\n" for u, v in edges]
    assert_reads_as(saved("p edge 8 56\n" + "".join(lines)), edges)
    for half in (lines[:14], lines[:13:-1]):
        with pytest.raises(ValueError, match="declares 28 edges, but the file has 14"):
            read_graph(saved("p edge 8 28\n" + "".join(half)))
