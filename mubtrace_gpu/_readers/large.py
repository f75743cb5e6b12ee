"""What is read as a stream: a table in parts, or a long file that starts as one of edges."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

from .errors import ReadError, TooLarge
from .formats.numpy_files import NPY_MAGIC, mapped_edges
from .formats.parquet import MAGIC
from .graph import Records
from .request import Request
from .storage.parts import Part
from .storage.source import Source, whole_source
from .storage.stream import Stream
from .tables.blocks import HEADERS, NoEdgeTable, table_of_file, table_of_parts
from .tables.streamed import JoinedParts, blocks_of_parts, joined_parts, read_blocks


def are_parquet(parts: Sequence[Part], format: str | None) -> bool:
    """Return whether the first part is a Parquet file that PyArrow can read where it lies."""
    path = os.path.expanduser(parts[0].path)
    if format not in (None, "parquet") or parts[0].path == "-" or not os.path.isfile(path):
        return False
    if len(parts) > 1 and (format or path.lower().endswith(".parquet")):
        return True  # even if it is too damaged to show it
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(5) == MAGIC + b"\x15"
    return False


def read_text_parts(
    parts: Sequence[Part], format: str | None, request: Request
) -> Records | JoinedParts:
    """Return the edges of a text table in parts, or for a matrix the parts as one text."""
    if format is not None and format not in (*HEADERS, "triplets"):
        raise ReadError(f"only a table of text or Parquet can have parts, and no {format} file")
    table, head = table_of_parts(parts, format, request)
    if request.matrix or format == "triplets":
        return joined_parts(table, head, parts)
    return read_blocks(
        table, head, blocks_of_parts(table, parts), request, HEADERS.get(format or "")
    )


def read_long_file(path: str, format: str | None, request: Request) -> tuple[Records, str] | Source:
    """Return the edges and the format of a long file of edges, and of any other its bytes."""
    with Stream(path) as stream:
        if stream.is_whole or request.matrix or request.name is not None:
            return whole_source(stream)
        if format in (None, "npy") and stream.head.startswith(NPY_MAGIC):
            lies_bare = path != "-" and os.path.isfile(file := os.path.expanduser(path))
            if lies_bare and not stream.layers and (edges := mapped_edges(file, request)):
                return edges, "npy"
        try:
            table, head = table_of_file(stream, format, request)
        except NoEdgeTable:
            return whole_source(stream)
        except ReadError as doubt:  # which the rest of the file may settle, if it fits
            try:
                return whole_source(stream)
            except TooLarge:
                raise doubt from None
        blocks = table.blocks(stream, Part(path))
        return read_blocks(table, head, blocks, request, HEADERS.get(format or "")), "edgelist"
