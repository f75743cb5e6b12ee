"""The steps from a path to a result: unpack, decode, detect, parse, assemble."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import scipy.sparse as sp

from .._backends.interface import Csr
from .._plurals import counted
from .._warn import warn
from . import large
from .assembly import build_graph
from .errors import ReadError, shown
from .formats import detect, exports, lists
from .formats.dimacs import read_dimacs
from .formats.gml import read_gml
from .formats.graphml import read_graphml
from .formats.harwell_boeing import read_harwell_boeing
from .formats.matlab import read_mat
from .formats.matrix_market import read_matrix_market
from .formats.metis import read_metis
from .formats.numpy_files import read_npy, read_npz
from .formats.pajek import read_pajek
from .formats.parquet import read_parquet, read_parquet_parts
from .formats.petsc import read_petsc
from .formats.saved import is_saved, read_saved, saved_matrix
from .graph import Graph, Records, warnings_for
from .matrix import Dense, Matrix, from_dense, mirrored, to_csr, to_records
from .progress import reading
from .request import Request
from .storage.parts import Paths, parts_of, title_of
from .storage.source import Source
from .storage.text import refuse_garbled, to_utf8
from .tables import kinds
from .tables.blocks import HEADERS
from .tables.triplets import read_triplets
from .two_modes import NO_SIDES

Content: TypeAlias = Records | Matrix | Graph


class _Format(NamedTuple):
    title: str
    read: Callable[[bytes, Request], Records | Matrix | Dense]
    has_columns: bool = False  # else its weights have no position either
    has_attributes: bool = False


def _plain(read: Callable[[bytes], Any]) -> Callable[[bytes, Request], Any]:
    """Return a reader that ignores the request, for a format that leaves nothing to ask for."""
    return lambda data, _: read(data)


_FORMATS = {
    "table": _Format("edge list", kinds.read_table, has_columns=True),
    **{
        name: _Format("edge list", functools.partial(kinds.read_edge_list, header=header), True)
        for name, header in HEADERS.items()
    },
    "dense": _Format("dense table", kinds.read_dense_table),
    "triplets": _Format("triplets", read_triplets, has_columns=True),
    "adjlist": _Format("adjacency lists", lists.read_adjlist),
    "multiline-adjlist": _Format("multi-line lists", lists.read_multiline, has_attributes=True),
    "gal": _Format("GAL", _plain(lists.read_gal)),
    "gwt": _Format("GWT", _plain(lists.read_gwt)),
    "inla": _Format("R-INLA", _plain(lists.read_inla)),
    "sif": _Format("SIF", _plain(lists.read_sif)),
    "petsc": _Format("PETSc", _plain(read_petsc)),
    "mtx": _Format("Matrix Market", _plain(read_matrix_market)),
    "hb": _Format("Harwell-Boeing", _plain(read_harwell_boeing)),
    "mat": _Format("MATLAB", read_mat),
    "npz": _Format("SciPy .npz", read_npz, has_columns=True),
    "npy": _Format("NumPy .npy", read_npy, has_columns=True),
    "parquet": _Format("Parquet", read_parquet, has_columns=True),
    "metis": _Format("METIS", _plain(read_metis)),
    "dimacs": _Format("DIMACS", read_dimacs),
    "pajek": _Format("Pajek", _plain(read_pajek)),
    "gml": _Format("GML", read_gml, has_attributes=True),
    "graphml": _Format("GraphML", read_graphml, has_attributes=True),
    "gexf": _Format("GEXF", exports.read_gexf, has_attributes=True),
    "json": _Format("node-link JSON", exports.read_node_link, has_columns=True),
}
_BINARY = ("mat", "npz", "npy", "parquet")
_WITH_NAMES = ("mat", "npz", "xlsx")
_NO_NAMES = "only a MATLAB, .npz or Excel file holds several matrices to name"
_TABLES = (*HEADERS, "dense", "triplets", "adjlist")


class MatrixFile(NamedTuple):
    content: sp.csr_array | Csr  # a Csr is an unweighted graph's pattern
    summary: str  # one line that says what was made of the file
    labels: Any  # of the rows, where the file has its own

    @property
    def matrix(self) -> sp.csr_array:
        return self.content.to_sparse() if isinstance(self.content, Csr) else self.content


def read_graph(path: Paths, format: str | None, request: Request) -> Graph:
    with naming(path, request) as report:
        content, title = _parse(path, format, request)
        if isinstance(content, Graph):
            return content
        records = to_records(content, request) if isinstance(content, Matrix) else content
        graph = build_graph(records, title, request)
        report(warnings_for(records, graph._lost, request))
        return graph


def read_matrix(path: Paths, format: str | None, request: Request) -> MatrixFile:
    with naming(path, request) as report:
        content, title = _parse(path, format, request)
        if isinstance(content, Graph):
            matrix, warnings = saved_matrix(content, request)
            report(warnings)
            return MatrixFile(matrix, content._summary, content.labels)
        if request.bipartite and isinstance(content, Matrix):
            content = to_records(content, request)
        if isinstance(content, Records):
            # The arcs of an undirected graph are its symmetric matrix, with the diagonal.
            request = request._replace(directed=True) if request.symmetric else request
            graph = build_graph(content, title, request)
            report(warnings_for(content, graph._lost, request))
            matrix = next(A for A in (graph.arcs, graph.weights, graph._held) if A is not None)
            return MatrixFile(matrix, graph._summary, graph.labels)
        matrix = to_csr(content)
        report(list(content.warnings))
    rows, columns = matrix.shape
    summary = f"{title}: {rows:,} x {columns:,}, {counted(matrix.nnz, 'non-zero')}"
    return MatrixFile(matrix, summary, content.labels)


@contextlib.contextmanager
def naming(path: Paths, request: Request) -> Iterator[Callable[[list[str]], None]]:
    """Put the file's name before errors, and give a function that warns likewise."""

    def worded(message: str) -> str:
        # Each reader lacks a keyword of the other. The command has both, and drops these words.
        lacked = "columns|weight|directed|bipartite" if request.matrix else "name|symmetric"
        owner = "graph" if request.matrix else "matrix"
        keyword = rf'\b(?:{lacked})=(?:\([^)]*\)|"[^"]*"|\w+\b(?!\)\.arcs))'
        message = re.sub(keyword, rf"\g<0> (of read_{owner})", " ".join(message.splitlines()))
        return f"{title_of(path)}: {message}"

    def report(messages: list[str]) -> None:
        if messages:
            warn(worded("; ".join(messages)))

    try:
        with reading(request):
            yield report
    except ReadError as error:
        raise type(error)(worded(str(error))) from error.__cause__


def _parse(paths: Paths, given: str | None, request: Request) -> tuple[Content, str]:
    """Return the content, and the format's name with whatever was decided on the way."""
    parts = parts_of(paths)
    if len(parts) == 1 and is_saved(parts[0].path):  # which is mapped, and so may be of any size
        return read_saved(parts[0].path, given, request), ""
    if request.name is not None and len(parts) > 1:
        raise ReadError(_NO_NAMES)
    remarks = [counted(len(parts), "part") if len(parts) > 1 else ""]
    if request.name is None and large.are_parquet(parts, given):
        return _finished(read_parquet_parts(parts, request), "Parquet", remarks, request)
    if len(parts) > 1:
        content = large.read_text_parts(parts, given, request)
        if isinstance(content, Records):
            return _finished(content, "edge list", remarks, request)
        try:
            whole, title = _parse_whole(Source(content.text, ""), given, request, *remarks)
        except ReadError as error:
            large.read_text_parts(parts, given, request._replace(matrix=False))  # names the part
            raise ReadError(f"with the parts joined: {error}") from error.__cause__
        assert not isinstance(whole, Graph)
        return whole._replace(warnings=(*content.warnings, *whole.warnings)), title
    with parts[0].named():
        found = large.read_long_file(parts[0].path, given, request)
        if isinstance(found, Source):
            return _parse_whole(found, given, request)
        return _finished(found[0], _FORMATS[found[1]].title, [], request)


def _parse_whole(
    source: Source, given: str | None, request: Request, *remarks: str
) -> tuple[Content, str]:
    data, name, member = source
    if is_saved(data):
        return read_saved(data, given, request), ""
    binary, guessed, sheet = detect.binary_format(data), False, ""
    format = given or binary
    if request.name is not None and format not in _WITH_NAMES and binary != "xlsx":
        raise ReadError(_NO_NAMES)
    if "xlsx" in (binary, given) and format in ("xlsx", *_TABLES):
        data, sheet = exports.sheet_as_text(data, request)
        format = "table" if format == "xlsx" else format
    elif binary and format not in _BINARY:
        raise ReadError(f"this is a binary .{binary} file, which cannot be read as {format}")
    if format not in _BINARY:
        data, guessed = to_utf8(data)
        detect.check_text(data)
    format = format or detect.text_format(data, name)
    content, title = _read(data, _FORMATS[format], request), _FORMATS[format].title
    if format == "table" and isinstance(content, Dense | Matrix):
        title = _FORMATS["dense" if isinstance(content, Dense) else "triplets"].title
    has_sides = _FORMATS[format].has_columns or format == "adjlist"
    if isinstance(content, Records) and request.bipartite and not has_sides:
        raise ReadError(f"the format is {title}, {NO_SIDES}")
    if guessed and content.labels is not None:
        refuse_garbled(content.labels, data)
    remarks += member and f"member {shown(member)}", sheet and f"Excel sheet {shown(sheet)}"
    return _finished(content, title, [*remarks, "Windows-1252" * guessed], request)


def _finished(
    content: Records | Matrix | Dense, title: str, remarks: list[str], request: Request
) -> tuple[Content, str]:
    content = from_dense(content) if isinstance(content, Dense) else content
    if request.symmetric:
        content = (
            mirrored(content) if isinstance(content, Matrix) else content._replace(direction=False)
        )
    listed = ", ".join(filter(None, [*remarks, content.remark.strip(", ")]))
    return content, f"{title} ({listed})" if listed else title


def _read(data: bytes, format: _Format, request: Request) -> Records | Matrix | Dense:
    if request.columns and not format.has_columns:
        raise ReadError(f"the format is {format.title}, which has no columns to choose from")
    if request.names_own_weights and not (format.has_columns or format.has_attributes):
        raise ReadError(
            f"the format is {format.title}, whose weights have no name; pass weight=True"
        )
    return format.read(data, request)
