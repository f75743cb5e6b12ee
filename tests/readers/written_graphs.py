"""One graph in every text format, and a graph read back as plain sets."""

import io
import itertools

import networkx as nx

from mubtrace_gpu._readers import read_graph

KARATE = list(nx.karate_club_graph().edges)  # 34 nodes, 78 edges, 45 triangles


def edge_set(graph):
    labels = graph.labels.tolist()
    rows, columns = graph.adjacency.nonzero()
    return {frozenset((labels[u], labels[v])) for u, v in zip(rows, columns, strict=True)}


def simple(edges):
    return {frozenset(edge) for edge in edges if edge[0] != edge[1]}


def assert_reads_as(path, edges, nodes=None, **options):
    graph = read_graph(path, weight=False, directed=False, **options)
    nodes = set(itertools.chain(*edges)) if nodes is None else set(nodes)
    assert edge_set(graph) == simple(edges)
    assert set(graph.labels.tolist()) == nodes
    assert (graph.nodes, graph.edges) == (len(nodes), len(simple(edges)))


# Each writer takes nodes 1 to n, and edges that may repeat or be self-loops.


def _lines(pattern, edges):
    return "".join(pattern.format(u, v) + "\n" for u, v in edges)


def snap(n, edges):
    return f"# Nodes: {n} Edges: {len(edges)}\n# FromNodeId\tToNodeId\n" + _lines("{}\t{}", edges)


def konect(n, edges):
    return f"% asym positive\n% {len(edges)} {n} {n}\n" + _lines("{} {}\t0 1247658439", edges)


def gephi(n, edges):
    return "Weight,Target,Source\n" + _lines('0.5,"{1}",{0}', edges)


def matrix_market(n, edges):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    return f"{banner}{n} {n} {len(edges)}\n" + _lines("{} {} 2.5", edges)


def metis(n, edges):
    pairs = simple(edges)
    rows = [[v for v in range(1, n + 1) if {u, v} in pairs] for u in range(1, n + 1)]
    lists = ["7 8 " + " ".join(f"{v} 9" for v in row) for row in rows]
    return "\n".join(["% weights", f"{n} {len(pairs)} 011 2", *lists, ""])


def dimacs(n, edges):
    return f"c roads\np sp {n} {len(edges)}\nc arcs\n" + _lines("a {} {} 0", edges)


def pajek(n, edges):
    return f"*Vertices {n}\n*Arcs\n{_lines('{} {} 1', edges[::2])}*Edgeslist\n" + _lines(
        "{} {}", edges[1::2]
    )


def gml(n, edges):
    nodes = "".join(f"  node [ id {u} ]\n" for u in range(1, n + 1))
    return f"graph [\n{nodes}{_lines('  edge [ source {} target {} ]', edges)}]\n"


def graphml(n, edges):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(1, n + 1))
    graph.add_edges_from(edges, weight=0.0)
    text = io.BytesIO()
    nx.write_graphml_xml(graph, text)
    return text.getvalue().decode()


EDGE_LISTS = [snap, konect, gephi]
WRITERS = [*EDGE_LISTS, matrix_market, metis, dimacs, pajek, gml, graphml]
