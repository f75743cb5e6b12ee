"""Triangles by colours (Suri and Vassilvitskii, 2011; Park, Myaeng and Kang, 2016): the tasks.

A hash gives each node a colour, and nodes are ordered by colour and then by id. Block (a, b) of
the adjacency matrix's upper triangle has the edges u < v with colours a ≤ b. A triangle u < v < w
with colours a ≤ b ≤ c has one edge in each of the blocks (a, b), (a, c) and (b, c). Those
three make a graph with a set of nodes for each of u, v and w, kept apart even if their colours are
equal. Its triangles are just those of the triple (a, b, c), each once.

The count is linear in each of the three blocks. So a block that a hub makes too large is cut into
shards, by a hash of its edges, and each choice of three shards is a task. A shard is made by
`build_graph`, so repeats, weights and direction follow the rules of a local read.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._applications.clustering import of_arcs
from .._backends import backend_for, weights
from .._backends.edges import index_type
from .._backends.interface import Csr
from .._estimators.hubs import split_at_hubs
from .._readers.assembly import build_graph
from .._readers.direction import of_each
from .._readers.graph import Losses, Values
from .._readers.memory.pairs import number_ends
from .._readers.request import Request
from .tasks import Table, hashed, joined, narrowed

# Directed weights are divided by this, so that the sum of two cube roots has a finite cube.
ARC_UNIT = 8.0


class Shard(NamedTuple):
    """What the caller learns of a shard."""

    edges: int
    arcs: int
    lost: Losses
    least: float  # of the weights that count
    largest: float


def _blocks(table: Table, colours: int) -> NDArray[Any]:
    a, b = hashed(table["source"], colours), hashed(table["target"], colours)
    return np.minimum(a, b) * colours + np.maximum(a, b)


def block_sizes(table: Table, *, colours: int) -> NDArray[Any]:
    """Return the number of rows in each block, as a matrix."""
    return np.bincount(_blocks(table, colours), minlength=colours**2).reshape(colours, colours)


def shard_of(shards: NDArray[Any], table: Table) -> NDArray[Any]:
    """Return each row's shard, given the matrix of how many each block has.

    Shards are numbered block by block. All the rows of an edge get the same, in either direction.
    """
    blocks, counts = _blocks(table, len(shards)), shards.ravel().astype(np.int32)
    found = (np.cumsum(counts, dtype=np.int32) - counts)[blocks]
    if counts.max() > 1:
        mixed = hashed(table["source"], 2**30, 1) + hashed(table["target"], 2**30, 1)
        found += hashed(mixed, counts[blocks])
    return found


def make_shard(
    tables: list[Table], *, colours: int, request: Request, declares_direction: bool, valued: bool
) -> tuple[Table, Table]:
    """Return a shard as a CSR matrix with the ids of its rows and columns, and its nodes' degrees.

    It has "data" if it is `valued`, which means that the request's weights and direction count.
    """
    table = joined(tables)
    records = number_ends(table.pop("source"), table.pop("target"))._replace(
        values=Values(table["weight"]) if request.weighted else None,
        direction=of_each(~table["undirected"]) if declares_direction and table.rows else None,
    )
    graph, ids = build_graph(records, "", request), narrowed(records.labels)
    del records, table
    directed, weighted = valued and request.directed, valued and request.weighted
    A: Any = graph.arcs if directed else graph.weights if weighted else graph._pattern
    matrix = Csr(len(ids), A.indptr, A.indices, A.data)
    values = np.ones(1) if A.data is None else A.data
    extremes = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    facts = Shard(graph.edges, 0 if graph.arcs is None else graph.arcs.nnz, graph._lost, *extremes)
    del graph, A, values
    nodes = Table(id=ids)
    if directed:
        matrix, mutual = of_arcs(matrix, ARC_UNIT)
        matrix = matrix.with_values(weights.values_of(matrix) ** 3)  # a triple takes cube roots
        nodes["mutual"] = narrowed(mutual)
    nodes["degree"] = narrowed(np.diff(matrix.indptr))
    shard = _upper_triangle(matrix, ids, colours)
    shard.facts = facts
    return shard, nodes


def _upper_triangle(matrix: Csr, ids: NDArray[Any], colours: int) -> Table:
    rank = np.empty(matrix.n, matrix.indices.dtype)
    rank[np.argsort(hashed(ids, colours), kind="stable")] = np.arange(matrix.n)
    keep = np.repeat(rank, np.diff(matrix.indptr)) < rank[matrix.indices]
    upper = weights.kept(matrix, keep)
    rows, columns = np.diff(upper.indptr) > 0, np.zeros(matrix.n, bool)
    columns[upper.indices] = True
    return Table(
        row=ids[rows],
        column=ids[columns],
        indptr=upper.indptr[np.append(True, rows)],
        indices=(np.cumsum(columns, dtype=rank.dtype) - 1)[upper.indices],
        **({} if matrix.data is None else {"data": matrix.data[keep]}),
    )


def _tripartite(uv: Table, uw: Table, vw: Table) -> tuple[Csr, NDArray[Any]]:
    """Return the graph of three shards, and its nodes' ids. It has those that are in two shards."""
    u, v, w = (
        _common(uv["row"], uw["row"]),
        _common(uv["column"], vw["row"]),
        _common(uw["column"], vw["column"]),
    )
    ids = np.concatenate([uv["row"][u[0]], vw["row"][v[1]], vw["column"][w[1]]])
    B, C, D = _selected(uv, u[0], v[0]), _selected(uw, u[1], w[0]), _selected(vw, v[1], w[1])
    U, V, W = (sp.csr_array((len(side[0]),) * 2, dtype=B.dtype) for side in (u, v, w))
    A = sp.block_array(
        [[U, B, C], [B.T.tocsr(), V, D], [C.T.tocsr(), D.T.tocsr(), W]], format="csr"
    )
    index = index_type(max(A.nnz, len(ids)))
    indptr, indices = (array.astype(index, copy=False) for array in (A.indptr, A.indices))
    return Csr(len(ids), indptr, indices, A.data if "data" in uv else None), ids


def _common(first: NDArray[Any], second: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return where each of two ascending arrays has the ids that are in both."""
    places = np.searchsorted(second, first).clip(max=len(second) - 1)
    found = np.flatnonzero(second[places] == first)
    return found, places[found]


def _selected(shard: Table, rows: NDArray[Any], columns: NDArray[Any]) -> Any:
    data = shard["data"] if "data" in shard else np.ones(len(shard["indices"]), bool)
    shape = len(shard["row"]), len(shard["column"])
    return sp.csr_array((data, shard["indices"], shard["indptr"]), shape=shape)[rows][:, columns]


def count_triple(uv: Table, uw: Table, vw: Table, *, backend: str) -> tuple[int, str]:
    """Return the number of triangles in three shards, and the backend that counted them."""
    graph, _ = _tripartite(uv, uw, vw)
    chosen = backend_for(backend, graph.nnz).for_graph()
    if not graph.nnz:
        return 0, chosen.name
    graph = chosen.graphs.orient(graph)
    _, counted, graph = split_at_hubs(graph, chosen, exact=True, must_sample=False)
    return counted + (chosen.graphs.count_triangles(graph) if graph.nnz else 0), chosen.name


def credit_triple(uv: Table, uw: Table, vw: Table, *, backend: str, unit: float) -> Table:
    """Return the nodes that are in triangles of three shards, and the number or weight of those."""
    graph, ids = _tripartite(uv, uw, vw)
    chosen = backend_for(backend, graph.nnz).for_graph()
    if not graph.nnz:
        closed = np.zeros(graph.n, np.int64)
    elif graph.data is None:
        closed = chosen.to_host(chosen.graphs.node_triangles(graph))
    else:
        closed = chosen.to_host(chosen.graphs.triangle_weights(graph, unit))
    table = Table(id=ids, closed=closed).take(np.flatnonzero(closed))
    table.facts = chosen.name
    return table


def bucket_of_node(buckets: int, table: Table) -> NDArray[Any]:
    return hashed(table["id"], buckets, 2)


def sum_by_node(degrees: list[Table], credits: list[Table]) -> Table:
    """Return each node's id, with its degrees in shards and its triangles in triples added up."""
    table = joined(degrees)
    ids, places = np.unique(table.pop("id"), return_inverse=True)
    sums = Table(id=ids.astype(np.uint64), closed=np.zeros(len(ids), np.int64))
    for name, column in table.items():
        sums[name] = narrowed(np.bincount(places, column))  # exact, in 53 bits
    if credits:
        table = joined(credits)
        sums["closed"] = sums["closed"].astype(table["closed"].dtype)
        np.add.at(sums["closed"], np.searchsorted(ids, table["id"]), table["closed"])
    return sums


def count_nodes(degrees: list[Table]) -> tuple[int, int]:
    """Return the number of nodes, and that of the paths of two edges through them."""
    degree, nodes = np.unique(sum_by_node(degrees, [])["degree"], return_counts=True)
    paths = (k * d * (d - 1) // 2 for d, k in zip(degree.tolist(), nodes.tolist(), strict=True))
    return int(nodes.sum()), sum(paths)
