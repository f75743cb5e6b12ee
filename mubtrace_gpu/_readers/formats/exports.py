"""What other programs export, read by their libraries: Excel, GEXF and node-link JSON."""

from __future__ import annotations

import csv
import io
import json
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ..direction import of_each
from ..errors import ReadError, at_line, library, library_errors, shown
from ..graph import Records
from ..memory.objects import attribute_values, object_records
from ..memory.pairs import array_records, as_array
from ..request import Request
from ..storage.limits import check_content
from ..two_modes import NO_SIDES, with_sides
from .declared_nodes import DeclaredNodes
from .numpy_files import one_named

_EDGE_SHEET = re.compile(r"(?i)edges?|edge.?list|links")
_BOTH_WAYS = ("undirected", "mutual")
_SHEET_ROWS = 2**20  # the most that the format allows


def sheet_as_text(data: bytes, request: Request) -> tuple[bytes, str]:
    """Return one sheet of a workbook as CSV, a line for each row; and the sheet's name."""
    openpyxl = library("openpyxl", "an Excel workbook")
    with library_errors("Excel"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it does not keep
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare a single cell
        sheets = [sheet for sheet in book.worksheets if any(map(any, _rows(sheet)))]
        if request.name is None and not request.matrix:
            sheets = [sheet for sheet in sheets if _EDGE_SHEET.fullmatch(sheet.title)] or sheets
        sheet = sheets[one_named([sheet.title for sheet in sheets], request.name, "sheet")]
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for number, row in enumerate(_rows(sheet)):
            writer.writerow([_cell(value) for value in row])
            if number % 256 == 0:  # asking for the memory's size takes longer than a row
                check_content(text.tell())
    return text.getvalue().encode(), sheet.title


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    """Yield a sheet's rows, up to Excel's limit.

    openpyxl makes up an empty row for each number that the file skips, however many.
    """
    for number, row in enumerate(sheet.values, 1):
        if number > _SHEET_ROWS:
            raise ReadError(f"the Excel file is damaged: a sheet has over {_SHEET_ROWS:,} rows")
        yield row


def _cell(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:  # Excel's digits
        return int(value)
    return "" if value is None else value


def read_gexf(data: bytes, request: Request) -> Records:
    networkx = library("networkx", "a GEXF file")
    if b"<!ENTITY" in data:
        raise ReadError("XML entity declarations are never expanded")
    # The text is UTF-8 by now, whatever it declares. NetworkX refuses edges of mixed kinds, so
    # each edge's kind travels as its label.
    data = re.sub(rb"\A\s*<\?xml[^>]*>", b"", data)
    directed = re.search(rb"""defaultedgetype=["']directed""", data) is not None
    data = re.sub(rb"""\s(?:defaultedgetype|label)=(?:"[^"]*"|'[^']*')""", b"", data)
    data = re.sub(rb"""\stype=(["'](?:(?:un)?directed|mutual)["'])""", rb" label=\1", data)
    data = re.sub(rb"<graph\b", b'<graph defaultedgetype="directed"', data, count=1)
    with library_errors("GEXF"):
        graph = networkx.read_gexf(io.BytesIO(data))
    kinds = (kind for _, _, kind in graph.edges(data="label"))
    arcs = [kind == "directed" or (directed and kind not in _BOTH_WAYS) for kind in kinds]
    return object_records(graph, request)._replace(direction=of_each(arcs))


def read_node_link(data: bytes, request: Request) -> Records:
    """Return the edges of a graph of D3, NetworkX or graphology, or of a list of links alone."""
    try:
        content = json.loads(data)
    except json.JSONDecodeError as error:
        raise at_line(error.lineno, f"the JSON is malformed or cut off ({error.msg})") from None
    except (RecursionError, ValueError) as error:
        raise ReadError(f"the JSON is malformed ({error})") from None
    content = content if isinstance(content, dict) else {"links": content}
    links, nodes = content.get("links", content.get("edges")), content.get("nodes")
    if not isinstance(links, list) or not all(isinstance(link, dict) for link in links):
        raise ReadError(
            "this JSON has no list of 'links' or 'edges', each with a source and a target; export "
            "it as node-link data"
        )
    keys = request.columns or ("source", "target")
    ends = [tuple(_id(link, key, "link") for key in keys) for link in links]
    weights = [_attributes(link).get(request.attribute) for link in links]
    if not request.names_own_weights and weights.count(None) == len(weights):
        weights = [link.get("value") for link in links]  # D3's word
    directed = _is_directed(content)
    if nodes is None:
        records = array_records(as_array(ends), Request(weight=False))
        records = records._replace(values=attribute_values(weights, request), direction=directed)
        return with_sides(records, list(map(str, keys)), request)
    if request.bipartite:
        raise ReadError(f"this is node-link data, {NO_SIDES}")
    if not isinstance(nodes, list) or not all(isinstance(node, dict) for node in nodes):
        raise ReadError("the JSON's 'nodes' must be a list of objects")

    key = next((key for key in ("id", "key", "name") if all(key in node for node in nodes)), None)
    labels = [_id(node, key, "node") for node in nodes] if key else list(range(len(nodes)))
    # In D3's older files, a link holds the positions of its nodes.
    by_position = all(type(end) is int for pair in ends for end in pair) and (
        key != "id" or not any(type(label) is int for label in labels)
    )
    graph = DeclaredNodes(line_of=None)
    for position, label in enumerate(labels):
        graph.add_node(position if by_position else label, label, 0)
    for source, target in ends:
        graph.add_edge(source, target, 0)
    graph.weights = weights
    graph.arcs = [False if link.get("undirected") is True else None for link in links]
    return graph.records(request, directed)


def _is_directed(content: dict[str, Any]) -> bool | None:
    """Return what NetworkX's "directed" or graphology's "options" declare."""
    if isinstance(content.get("directed"), bool):
        return content["directed"]
    kind = content["options"].get("type") if isinstance(content.get("options"), dict) else None
    return kind != "undirected" if kind in ("directed", "undirected", "mixed") else None


def _attributes(link: dict[str, Any]) -> dict[str, Any]:
    nested = link.get("attributes")
    return link | nested if isinstance(nested, dict) else link


def _id(item: dict[str, Any], key: str | int, kind: str) -> Any:
    value = item.get(str(key))
    if isinstance(value, list) and all(isinstance(part, int | str) for part in value):
        return tuple(value)  # NetworkX writes a tuple so
    if not isinstance(value, int | float | str):
        raise ReadError(f"a {kind} has no id under {shown(str(key))}: {shown(json.dumps(item))}")
    return value
