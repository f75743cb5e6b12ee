"""Which inputs the workers read, and how each is shared out among tasks."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._operators.chunked import is_chunked
from .._plurals import counted
from .._readers import files
from .._readers.assembly import summary_of
from .._readers.errors import ReadError
from .._readers.graph import Records
from .._readers.memory.batches import Batch, batches_of
from .._readers.memory.frames import EdgeColumns, Frame, edge_columns, end_warnings
from .._readers.memory.objects import is_instance
from .._readers.memory.pairs import finished
from .._readers.pieces import IN_LINE, RECORDS_ROWS, Piece, TextPiece, pieces_of
from .._readers.request import Request
from .._readers.rows import Rows
from .._readers.storage.parts import Paths, as_paths, parts_of
from .._readers.tables.column_names import source_and_target
from .._readers.tables.edge_list import described, konect_kind
from .._readers.tables.streamed import cut_warnings
from .._readers.two_modes import with_sides
from .._warn import warn
from .parts import Facts, as_part
from .tasks import Key, Table, Tasks

if TYPE_CHECKING:
    from .spread import SpreadGraph

Report = Callable[[list[str]], None]
_TAKEN = "pass a Dask frame or the paths of a table's parts"


class EdgeTable(ABC):
    """A table of edges that has not been read."""

    request: Request

    def checked(self, parts: list[Facts]) -> tuple[str, ...]:
        """Return the warnings, or raise the error, that only all the parts together show."""
        return ()

    def describe(self, graph: SpreadGraph) -> None:  # noqa: B027
        """Note what the command reports of the table's graph, while the workers hold that."""

    @abstractmethod
    def for_caller(self) -> Any:
        """Return what the caller is to load, after all."""

    @abstractmethod
    def read(self, tasks: Tasks, most_rows: int) -> list[Key]:
        """Return the keys of new tasks that give its parts, in order, as `as_part` makes them."""

    @abstractmethod
    def naming(self) -> contextlib.AbstractContextManager[Report]:
        """Return a context that words errors as the local reader does, and gives its `warn`."""


class _InFrame(EdgeTable):
    def __init__(self, frame: Any, request: Request) -> None:
        self._frame, self.request = frame, request

    def for_caller(self) -> Any:
        return self._frame

    def read(self, tasks: Tasks, most_rows: int) -> list[Key]:
        columns = edge_columns(Frame(self._frame._meta).with_index(), self.request)
        partitions = self._frame.to_delayed()
        tasks.graph.update(partitions[0].__dask_graph__())  # which all of them share
        return [
            tasks.add(_read_partition, each.key, number=i, columns=columns, request=self.request)
            for i, each in enumerate(partitions)
        ]

    @contextlib.contextmanager
    def naming(self) -> Iterator[Report]:
        def worded(message: str) -> str:
            return re.sub(r"\b(bipartite=\w+|columns=\([^)]*\))", r"\1 (of from_edges)", message)

        def report(messages: list[str]) -> None:
            for message in messages:
                warn(worded(message))

        try:
            yield report
        except ReadError as error:
            advice = r"the frame with only the columns [\1], and any weights"
            raise type(error)(re.sub(r"columns=\((.*)\)$", advice, str(error))) from None


class InFiles(EdgeTable):
    def __init__(
        self, paths: Paths, format: str | None, count: int, pieces: list[Piece], request: Request
    ) -> None:
        self._format = format
        self._paths, self._count, self._pieces, self.request = paths, count, pieces, request
        self._text = next((piece for piece in pieces if isinstance(piece, TextPiece)), None)
        self._read_from: list[Piece] = []  # by each task
        self._remark = ""
        self.wants_summary = False  # for which the nodes must be counted
        self.summary, self.sizes = "", {"nodes": 0, "edges": 0}

    def for_caller(self) -> Any:
        graph = files.read_graph(self._paths, self._format, self.request)
        self.summary, self.sizes = graph._summary, {"nodes": graph.nodes, "edges": graph.edges}
        return graph

    def checked(self, parts: list[Facts]) -> tuple[str, ...]:
        if self._text is None:
            return ()
        rows = np.broadcast_to(0, sum(part.rows for part in parts))
        with self._text.part.named():  # whose comments may say how many rows there are
            self._remark = described(Records(rows, rows, rows), self._text.table.layout).remark
        ends = zip(cast(list[TextPiece], self._read_from), parts, strict=True)
        return cut_warnings({piece.part: got.remark == IN_LINE for piece, got in ends if got.rows})

    def describe(self, graph: SpreadGraph) -> None:
        if not self.wants_summary:
            return
        facts, self.sizes = graph.facts, {"nodes": graph.nodes, "edges": graph.edges}
        title = "edge list" if self._text else "Parquet"
        remarks = [counted(self._count, "part") * (self._count > 1), self._remark]
        title += f" ({', '.join(filter(None, remarks))})" * any(remarks)
        sizes = facts.rows, graph.nodes, graph.edges, facts.loops, graph.arcs
        self.summary = summary_of(title, self.request, *sizes)

    def read(self, tasks: Tasks, most_rows: int) -> list[Key]:
        # Reading takes half the bytes a row that counting does, but with names twice as many.
        size = max(2 * most_rows, RECORDS_ROWS)
        largest = max(self._pieces, key=lambda piece: piece.rows, default=None)
        if largest and largest.rows > (fewer := max(most_rows // 2, RECORDS_ROWS)):
            [(_, has_names)] = tasks.results("reading", [tasks.add(_has_names, piece=largest)])
            size = fewer if has_names else size
        keys = []
        for piece in self._pieces:
            cuts = [*range(0, piece.rows, size), math.inf]  # its rows may be only an estimate
            self._read_from += [piece] * (len(cuts) - 1)
            keys += [
                tasks.add(_read_piece, piece=piece, start=start, stop=stop, request=self.request)
                for start, stop in itertools.pairwise(cuts)
            ]
        return keys

    def naming(self) -> contextlib.AbstractContextManager[Report]:
        return files.naming(self._paths, self.request)


def table_of(G: Any, request: Request, client: Any, sampled: bool) -> EdgeTable | None:
    """Return G as a table that workers read, or None if the caller is to load it."""
    if isinstance(G, EdgeTable):
        return G
    if is_instance(G, "dask.dataframe", "DataFrame"):
        return None if _may_be_matrix(G, client) else _InFrame(G, request)
    if not isinstance(G, bytes) and (paths := as_paths(G)):
        return table_in(paths, None, request, client, sampled)
    if is_chunked(G) or type(G).__module__.startswith("pyarrow._dataset"):
        raise TypeError(f"with client=, the workers cannot read this {type(G).__name__}; {_TAKEN}")
    if batches_of(G) and not sampled:
        warn(
            f"the workers cannot read a {type(G).__name__}, so the caller does; for them, {_TAKEN}"
        )
    return None


def table_in(
    paths: Paths, format: str | None, request: Request, client: Any, sampled: bool, lacks: str = ""
) -> InFiles | None:
    """Return the table in these files, or None if it is a single file that the caller is to load.

    `lacks` names something that was asked for, and that the workers cannot do.
    """
    request = request._replace(progress=False)
    with files.naming(paths, request) as report:
        found = [os.path.abspath(os.path.expanduser(part.path)) for part in parts_of(paths)]
        alone = len(found) == 1
        if alone and (sampled or request.name is not None):
            return None
        pieces = None if request.name is not None else pieces_of(paths, request, format)
        # One task would hold so short a text whole, and the caller's reader takes more kinds.
        if alone and (pieces is None or all(map(_is_short_text, pieces))):
            return None
        if pieces is None:
            cause = "they are no table of edges"
        elif lacks := lacks or "bipartite=True" * _has_sides(pieces, request):
            cause = f"they do not offer {lacks}"
        elif not all(client.run(_sees, found[0], on_error="ignore").values()):
            cause = f"not all of them see {found[0]}"
        else:
            return InFiles(paths, format, len(found), pieces, request)
        if not alone:
            raise ReadError(f"the workers cannot take these parts, since {cause}")
        report([f"the caller reads this file, and not the workers, since {cause}"])
    return None


def _may_be_matrix(frame: Any, client: Any) -> bool:
    """Return whether a Dask frame is about square, and does not name the ends of edges."""
    width = len(frame.columns)
    if source_and_target(list(map(str, frame.columns))):
        return False
    if client.compute(frame.partitions[0].shape[0], sync=True) > width:
        return False
    return client.compute(frame.shape[0], sync=True) in (width - 1, width)


def _has_sides(pieces: list[Piece], request: Request) -> bool:
    """Return whether each column has ids of its own, as asked or as a file of KONECT's says."""
    layouts = (piece.table.layout for piece in pieces[:1] if isinstance(piece, TextPiece))
    return bool(request.bipartite) or "bip" in map(konect_kind, layouts)


def _is_short_text(piece: Piece) -> bool:
    return isinstance(piece, TextPiece) and piece.rows <= RECORDS_ROWS


def _sees(path: str) -> bool:
    return os.path.isfile(path)


def _has_names(*, piece: Piece) -> bool:
    return any(records.labels.dtype == object for records in _batches(piece, 0, 1))


def _batches(piece: Piece, start: int, stop: float) -> Iterator[Records]:
    """Yield the piece's batches whose first rows are from `start` up to `stop`."""
    row = 0
    for records in piece.records():
        if row >= start:
            yield records
        if (row := row + len(records.sources)) >= stop:
            return


def _read_piece(*, piece: Piece, start: int, stop: float, request: Request) -> Table:
    return as_part(_batches(piece, start, stop), request)


def _read_partition(
    partition: Any, *, number: int, columns: EdgeColumns, request: Request
) -> Table:
    def batches() -> Iterator[Records]:
        for start in range(0, len(partition), RECORDS_ROWS):
            frame = Frame(partition.iloc[start : start + RECORDS_ROWS]).with_index()
            rows = Rows(request)
            columns.add(Batch(frame, f"partition {number}: "), rows, request)
            records = finished(rows)
            if not start:
                warnings = *records.warnings, *end_warnings(frame, columns.ends, request)
                names = [frame.names[i] for i in columns.ends]
                records = with_sides(records._replace(warnings=warnings), names, request)
            yield records

    return as_part(batches(), request)
