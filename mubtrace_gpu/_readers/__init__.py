"""Graphs and matrices, as they were downloaded, saved or held in memory.

The parsers load on first use, to keep the package's import short.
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
    """Read a file as a simple undirected graph.

    Self-loops are dropped, and repeated edges are one edge. In a matrix file, every non-zero is an
    edge.

    Args:
        path: A table of edges or a matrix, as text, Parquet, Excel, Matrix Market, Harwell-Boeing,
            MATLAB, PETSc, .npz or .npy; or a METIS, DIMACS, Pajek, GML, GraphML, GEXF, JSON, SIF,
            GAL, GWT or R-INLA graph. It may be compressed or in an archive. "-" is standard input.
            A folder, a pattern or a list of paths is one table of text or Parquet, in parts.
        format: Overrides detection. The manual's page on formats lists the names.
        columns: The two columns of a table that hold the ends, each a name or a position from 0.
        weight: None ignores weights, with a warning if they differ, and False in silence. True
            takes a matrix's values, or the column or attribute "weight". A name or a position
            takes another. Repeated edges add up, and an edge in both directions has their mean.
        directed: None ignores direction, with a warning if the file declares arcs that do not all
            come in pairs. False asks for the simple undirected graph, so no function warns of its
            direction or its self-loops. True also keeps `arcs`, which the functions of a matrix
            and clustering(graph, directed=True) then take.
        bipartite: True gives each of a table's two columns, or a matrix's rows and columns, ids of
            their own, labelled "left:7" and "right:7". None warns if the header names two kinds
            of thing that share ids, such as userId and movieId, and False does not.
        progress: Whether to show a bar on standard error.

    Returns:
        A graph with `adjacency` (SciPy CSR), `weights`, `arcs`, `labels`, `nodes` and `edges`.

    Raises:
        ValueError: The file is missing, broken, ambiguous or too large. The message says why.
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
    """Read a file as a SciPy CSR array, with both triangles and without stored zeros.

    A graph file gives the adjacency matrix of its simple graph, with a warning if that drops
    values, self-loops or direction. The other arguments and the errors are those of `read_graph`.

    Args:
        name: Picks one of several matrices in a MATLAB or .npz file, or a sheet of a workbook.
        symmetric: True mirrors a matrix of which one triangle is stored; a complex one with a real
            diagonal becomes Hermitian. The rows of a table are then entries, with their values
            and the diagonal. An entry that is stored on both sides must be the same on both.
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

    Args:
        edges: Pairs of nodes; an (m, 2) or (2, m) array of NumPy, CuPy or PyTorch; or a table of
            pandas, Polars, Arrow or cuDF. Rows may have further columns. The nodes are the ids that
            appear. Integer ids on a GPU stay there, and so does the graph. An Arrow dataset, a lazy
            frame of Polars, or a frame or an array of Dask is read a batch at a time.
        columns, weight, directed, bipartite, progress: As for `read_graph`.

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
