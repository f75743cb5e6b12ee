"""FILE, and the options that say how to read it."""

from __future__ import annotations

import argparse
import contextlib
import csv
import os
from typing import TYPE_CHECKING, Any

from .._applications.triangles import asks_for_sampling
from .._plurals import counted
from .._readers import FORMATS, Graph, files
from .._readers.request import Request, Weight, checked_request
from .._readers.storage.parts import parts_of
from .options import shows_progress

if TYPE_CHECKING:
    from .._cluster.tables import InFiles

WEIGHTS = (
    "the edges' weights: those in the column or attribute W, or without W the file's own. By "
    "default they are ignored, with a warning if they differ."
)


class _Files(argparse.Action):
    """Stores one path as it is, and several as a list."""

    def __call__(self, parser: Any, namespace: Any, paths: Any, _: str | None = None) -> None:
        # The shell makes `--csv parts/*` into an output that is the first part, and the rest.
        if len(paths) > 1 and os.path.exists(output := getattr(namespace, "csv", None) or ""):
            parser.error(f"--csv would overwrite {output}, which may be a FILE; put FILE first")
        namespace.file = paths if len(paths) > 1 else paths[0]


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _columns(text: str) -> tuple[str | int, ...]:
    names = next(csv.reader([text], skipinitialspace=True), [])
    if len(names) != 2:
        raise argparse.ArgumentTypeError(f"expected two columns, as in u,v or 1,2; got {text!r}")
    return tuple(map(_column, names))


def add_file(parser: argparse.ArgumentParser, weights: str, arcs: str, *, is_graph: bool) -> None:
    """Add FILE and its options. `weights` and `arcs` are the help of --weight and --directed."""
    kinds = "a graph or its adjacency matrix" if is_graph else "a matrix or a graph"
    parser.add_argument(
        "file",
        nargs="+",
        action=_Files,
        metavar="FILE",
        help=f"Read {kinds} from this file, or with - from standard input. A folder, a quoted "
        "pattern or several files are the parts of one table. Put FILE before the options.",
    )
    add = parser.add_argument_group("reading FILE").add_argument
    add(
        "--format",
        choices=FORMATS,
        metavar="NAME",
        help=f"Do not detect the format, but take one of {', '.join(FORMATS)}.",
    )
    ends = "Take an edge's two ends from these columns, by name or by position from 0."
    add("--columns", type=_columns, metavar="U,V", help=ends)
    add("--weight", type=_column, nargs="?", const=True, metavar="W", help=weights)
    silent = "Ignore the weights without a warning."
    add("--no-weight", dest="weight", action="store_false", default=None, help=silent)
    add("--name", help="Take this matrix of a MATLAB or .npz file, or this sheet of an Excel file.")
    add(
        "--directed",
        action=argparse.BooleanOptionalAction,
        help=f"{arcs} --no-directed says that the undirected graph without self-loops is meant, "
        "so that nothing warns of either.",
    )
    add(
        "--bipartite",
        action=argparse.BooleanOptionalAction,
        help="Give each of the two columns ids of its own: user 7 is then not film 7. "
        "--no-bipartite says that they share their ids, so that nothing warns of it.",
    )
    add("--symmetric", action="store_true", help="Mirror a matrix of which one triangle is stored.")
    component = "Keep only the connected component with the most nodes."
    add(
        "--largest-component",
        action="store_true",
        help=component if is_graph else argparse.SUPPRESS,  # taken, to say why it is refused
    )


def paths_of(arguments: argparse.Namespace) -> list[str]:
    return [arguments.file] if isinstance(arguments.file, str) else arguments.file


def is_among(file: str, paths: list[str]) -> bool:
    """Return whether a file exists, and is one of those that these paths or patterns stand for."""
    if not os.path.exists(file):
        return False
    found = list(paths)
    for path in paths:
        with contextlib.suppress(ValueError):  # which reading the path will raise again
            found += (part.path for part in parts_of(path))
    return any(
        os.path.exists(path) and os.path.samefile(path, file)
        for path in map(os.path.expanduser, found)
    )


def shared_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of a request that hold for every file that the command reads."""
    declared = {name: getattr(arguments, name) for name in ("directed", "bipartite", "symmetric")}
    return declared | {"progress": shows_progress(arguments)}


def _request(arguments: argparse.Namespace, weight: Weight, *, matrix: bool = False) -> Request:
    return checked_request(
        arguments.columns, weight, arguments.name, matrix=matrix, **shared_keywords(arguments)
    )


def read_graph(arguments: argparse.Namespace, weight: Weight) -> Graph:
    """Return FILE's graph, or its largest component if that is asked for."""
    graph = files.read_graph(arguments.file, arguments.format, _request(arguments, weight))
    if not arguments.largest_component:
        return graph
    part = graph.largest_component()
    sizes = f"{counted(part.nodes, 'node')} and {counted(part.edges, 'edge')}"
    return part._with(_summary=f"{graph._summary}; the largest component has {sizes}")


def table_for_workers(arguments: argparse.Namespace, weight: Weight) -> InFiles | None:
    """Return FILE unread, if it is a table that the workers of --scheduler are to read."""
    if (client := getattr(arguments, "client", None)) is None:
        return None
    from .._cluster.tables import table_in

    method = getattr(arguments, "method", "exact") or "auto"
    sampled = asks_for_sampling(method, arguments.samples, arguments.probe is not None)
    request = _request(arguments, weight)
    lacks = "--largest-component" * arguments.largest_component
    return table_in(arguments.file, arguments.format, request, client, sampled, lacks)


def read_matrix(arguments: argparse.Namespace) -> files.MatrixFile:
    if arguments.largest_component:
        raise ValueError(
            "--largest-component is for the commands of a graph, and this one takes a matrix; if "
            "FILE is a graph, save that part with `mubtrace convert FILE OUT --largest-component`"
        )
    request = _request(arguments, arguments.weight, matrix=True)
    return files.read_matrix(arguments.file, arguments.format, request)
