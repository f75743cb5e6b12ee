"""One graph in every text format, and a graph read back as plain sets."""

import collections
import io
import itertools
import random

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


def counted_lists(G):
    """Return a line for each node of a NetworkX graph: the node, its degree and its neighbours."""
    return "".join(f"{u} {len(G[u])} {' '.join(map(str, G[u]))}\n" for u in G)


EDGE_LISTS = [snap, konect, gephi]
WRITERS = [*EDGE_LISTS, matrix_market, metis, dimacs, pajek, gml, graphml]


IDS = {
    "dense": lambda u: u,
    "gaps": lambda u: 7_000_003 * u,
    "scattered": lambda u: (u + 1) * 0x9E3779B97F4A7C15 % 2**63,
    "signed": lambda u: (u + 1) * 0x9E3779B97F4A7C15 % 2**64 - 2**63,
    "unsigned": lambda u: (u + 1) * 0x9E3779B97F4A7C15 % 2**64,
    "names": lambda u: f"né{u * 37 % 1009}",
}


def random_edges(rows=2000, ids="dense", n=300, seed=0):
    """Rows with hubs, repeats in both directions, and self-loops."""
    rng = random.Random(seed)
    return [tuple(IDS[ids](int(n * rng.random() ** 2)) for _ in "uv") for _ in range(rows)]


def assert_is_graph_of(graph, edges):
    """Check the edges, and that integers ascend and names come as they first appear."""
    labels = list(dict.fromkeys(itertools.chain(*edges)))
    are_integers = all(isinstance(label, int) for label in labels)
    assert graph.labels.tolist() == (sorted(labels) if are_integers else labels)
    assert edge_set(graph) == simple(edges)
    assert graph.edges == len(simple(edges))
    assert graph.adjacency.has_canonical_format


def assert_has_weights(graph, edges, weights):
    arcs = collections.Counter()
    for edge, weight in zip(edges, weights, strict=True):
        arcs[edge] += weight
    place, W = {x: i for i, x in enumerate(graph.labels.tolist())}, graph.weights.toarray()
    for (u, v), total in arcs.items():
        mean = (total + arcs.get((v, u), total)) / 2 * (u != v)
        assert W[place[u], place[v]] == W[place[v], place[u]] == mean
