"""Graphs and matrices, as they were downloaded, saved or held in memory.

`files` takes a path through unpacking (`storage/`), detection and parsing (`formats/`, `tables/`),
and `memory/` takes an object. A parser returns `Records`, the edges as the input lists them, or a
`Matrix`. `assembly` makes a graph of the one, and `matrix` makes CSR of the other.

Every table of edges goes through `rows` a batch at a time. `numbering` turns its ids into 32-bit
numbers, which kernels/cpu/edges.cpp sorts in place into the graph's pattern. `large` decides which
files are streamed, and `pieces` cuts them up for a cluster's workers.

A parser records what its input declares (`direction`, `two_modes`), and a function of a graph says
what its answer depends on (_applications/losses.py). A warning follows from the two. A message
never offers a guess as its remedy: it shows the choices. It names Python's keywords, which
_cli/wording.py turns into flags.

The parsers load on first use, to keep the package's import short. Pickles name `graph`, so `Graph`
and `Losses` must stay importable from there.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._backends.interface import Csr
from .._backends.places import is_device_array
from .._backends.pool import giving_back
from .._operators import Placed
from .._operators.device import bring_to
from .._operators.frameworks import is_from_framework
from .._operators.prepared import PreparedInput, Snapshot, Watched
from .graph import Graph, warned_of_direction
from .progress import reading
from .request import Column, Request, Weight, checked_request
from .storage.parts import Paths, as_paths, title_of

__all__ = [
    "FORMATS",
    "Graph",
    "from_edges",
    "graph_input",
    "matrix_input",
    "read_graph",
    "read_matrix",
]

_Path: TypeAlias = str | os.PathLike[str]

FORMATS = (
    *("edgelist", "edgelist-header", "edgelist-noheader", "dense", "triplets"),
    *("adjlist", "multiline-adjlist", "gal", "gwt", "inla", "sif"),
    *("mtx", "hb", "petsc", "mat", "npz", "npy", "parquet", "xlsx"),
    *("metis", "dimacs", "pajek", "gml", "graphml", "gexf", "json"),
)


def read_graph(
    path: _Path | Sequence[_Path],
    *,
    format: str | None = None,
    columns: Sequence[Column] | None = None,
    weight: Weight = None,
    directed: bool | None = None,
    bipartite: bool | None = None,
    progress: bool = False,
) -> Graph:
    """Read a file, or a table in several files, as a simple undirected graph.

    Self-loops are dropped, and repeated edges become one edge. In a matrix file, every non-zero
    entry is an edge. The format is told from the file's content.

    Args:
        path: The file, or "-" for standard input. It may hold a table of edges or a matrix, as
            text, Parquet, Excel, Matrix Market, Harwell-Boeing, MATLAB, PETSc, .npz or .npy. It may
            hold adjacency lists, or a METIS, DIMACS, Pajek, GML, GraphML, GEXF, JSON, SIF, GAL, GWT
            or R-INLA graph, or one that `graph.save` wrote. It may be compressed or in an archive.
            A folder, a pattern or a list of paths is read as one table of text or Parquet.
        format: The name of a format, such as "edgelist" or "mtx", which overrides detection. The
            manual lists the names, and so does the error for an unknown one.
        columns: The two columns of a table that hold the ends of the edges, each given by its name
            or by its position from 0.
        weight: By default weights are ignored, with a warning if they differ, and False ignores
            them in silence. True takes a matrix's values, the column or attribute "weight", or in
            a table without a header the column after the ends. A name or a position takes that
            column or attribute. The weights of repeated edges add up, and an edge that is given in
            both directions has the mean of the two. An edge without the attribute weighs 1.
        directed: By default each arc is read as an undirected edge, with a warning if the file
            declares arcs and one has no reverse (with `weight`, none of the same weight).
            False says that the simple undirected graph is meant, so nothing warns of its direction
            or its self-loops. True also keeps the matrix `arcs`, which the functions of a matrix
            and `clustering(graph, directed=True)` then use.
        bipartite: True gives a table's two columns, or a matrix's rows and columns, separate
            nodes, with labels such as "left:7" and "right:7". By default an id that is in both
            columns is one node, with a warning if the header suggests two kinds of thing, such as
            userId and movieId. False turns that warning off.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A graph with `adjacency` (SciPy CSR), `weights`, `arcs`, `labels`, `nodes` and `edges`. The
        nodes of a table are the ids that appear in it: integers in ascending order, or names in
        order of first appearance. A saved graph comes back with the weights and arcs that it was
        saved with, unless `weight` or `directed` is False.

    Raises:
        ValueError: The file is missing, broken, ambiguous or too large, and the message says which.
            The error for a missing file is also a FileNotFoundError.
    """
    from . import files

    request = checked_request(
        columns, weight, directed=directed, bipartite=bipartite, progress=progress
    )
    paths = _checked(path, format)
    return warned_of_direction(files.read_graph(paths, format, request), f"{title_of(paths)}: ")


def read_matrix(
    path: _Path | Sequence[_Path],
    *,
    format: str | None = None,
    name: str | None = None,
    symmetric: bool = False,
) -> sp.csr_array:
    """Read a file as a SciPy CSR array, without stored zeros.

    If the file says that it stores one triangle of its matrix, the other is filled in. A graph file
    gives the adjacency matrix of its simple undirected graph, with a warning if that drops weights,
    self-loops or direction. Its rows are in the order of `read_graph(path).labels`. A graph that
    was saved with `arcs` gives those.

    Args:
        path: Any file, or table in several files, that `read_graph` takes. A text table may be
            dense, or have a row, a column and a value on each line, of which repeats add up. Those
            indices count from 0 if one of them is 0, and otherwise from 1.
        format: The name of a format, such as "dense" or "triplets", which overrides detection.
        name: The matrix to read from a MATLAB or .npz file that holds several, or the sheet to read
            from a workbook.
        symmetric: True mirrors a matrix of which one triangle is stored without the file saying so.
            A complex one with a real diagonal becomes Hermitian. An entry that is stored on both
            sides must be the same on both. Rows of two ids and a value are then read as entries,
            and any other graph keeps its self-loops.

    Raises:
        ValueError: The file is missing, broken, ambiguous or too large, and the message says which.
    """
    from . import files

    request = checked_request(name=name, matrix=True, symmetric=symmetric)
    return files.read_matrix(_checked(path, format), format, request).matrix


def from_edges(
    edges: Any,
    *,
    columns: Sequence[Column] | None = None,
    weight: Weight = None,
    directed: bool | None = None,
    bipartite: bool | None = None,
    progress: bool = False,
) -> Graph:
    """Make the graph that `read_graph` gives, from edges in memory.

    The nodes are the ids that appear: integers in ascending order, and other ids in order of first
    appearance. A graph of NetworkX or igraph keeps its isolated nodes, and its order of nodes.

    Args:
        edges: A list of pairs, an (m, 2) or (2, m) array of NumPy, CuPy, PyTorch or Dask, a table
            of pandas, Polars, Arrow, Dask or cuDF, or a graph of NetworkX or igraph. Rows may have
            further columns, such as a weight. No array or table is taken for an adjacency matrix.
            Integer ids on a GPU stay there, and so does the graph. An Arrow dataset, a lazy frame
            of Polars, or a frame or an array of Dask is read a batch at a time.
        columns, weight, directed, bipartite, progress: These are as for `read_graph`.

    Raises:
        TypeError: The input is a path or a sparse matrix, or holds no pairs.
        ValueError: An id or a weight is missing, it is not clear which columns are the ends, or the
            graph is too large for memory.

    >>> graph = from_edges([("a", "b", 2.0), ("b", "c", 0.5), ("c", "b", 1.5)], weight=2)
    >>> graph.labels.tolist(), graph.weights.toarray()[1].tolist()
    (['a', 'b', 'c'], [2.0, 0.0, 1.0])
    """
    from .memory.inputs import edges_as_graph

    request = checked_request(
        columns, weight, directed=directed, bipartite=bipartite, progress=progress
    )
    with reading(request):
        graph = giving_back(is_from_framework(edges), lambda: edges_as_graph(edges, request))
    return warned_of_direction(graph)


def graph_input(G: Any, request: Request, backend: str = "auto") -> tuple[Any, Any]:
    """Return a Graph, or what may be an adjacency matrix, as it is; and its labels, or None."""
    if isinstance(G, PreparedInput):
        return G._kept.matrix(), G._labels
    if not (sp.issparse(G) or isinstance(G, Graph)):
        from .matrix import Dense
        from .memory import inputs

        G = inputs.graph_input(bring_to(backend, G) if is_device_array(G) else G, request)
        if isinstance(G, Dense):
            return G.values, G.labels
    return G, G.labels if isinstance(G, Graph) else None


def matrix_input(A: Any) -> tuple[Any, Any]:
    """Return the matrix of a graph or a table, or else A itself; and its labels, or None."""
    if isinstance(A, PreparedInput):
        return A._kept, A._labels
    if sp.issparse(A) or isinstance(A, np.ndarray | Csr | Placed | Snapshot | Watched):
        return A, None
    from .memory import inputs

    return inputs.matrix_input(A)


def _checked(path: Any, format: str | None) -> Paths:
    if isinstance(path, Iterator):  # as of Path.glob, whose order is the file system's
        path = sorted(path, key=str)
    if (paths := as_paths(path)) is None:
        if isinstance(path, list | tuple) and not path:
            raise ValueError("the list of paths is empty")
        raise TypeError(
            f"path must be a file's path, a folder, a pattern, a list of those or '-', got "
            f"{type(path).__name__}"
        )
    if format is not None and format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, got {format!r}")
    return paths
