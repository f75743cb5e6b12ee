"""GML: nested lists of key-value pairs, of which graph, node and edge matter."""

from __future__ import annotations

import functools
import html
import re

from ..errors import ReadError, at_line, shown
from ..graph import Records
from ..request import Request
from ..storage.text import line_at
from .declared_nodes import DeclaredNodes

_GAP = rb"\s*(?:#[^\r\n]*(?![^\r\n])\s*)*"
# A closing bracket, a key with its value or opening bracket, the end, or else a fault.
_ITEM = re.compile(
    _GAP
    + rb'(?:(\])|([A-Za-z_][^\s\[\]"]*)(?![^\s\["])'
    + _GAP
    + rb'(\[|"[^"]*"|[^\s\[\]"#]+)|(\Z)|(\S+))'
)
_WANTED = (b"id", b"label", b"name", b"source", b"target")


def read_gml(data: bytes, request: Request) -> Records:
    line_of = functools.partial(line_at, data)
    graph, graphs, directed = DeclaredNodes(line_of), 0, False
    path: list[bytes] = []
    starts: list[int] = []
    fields: dict[bytes, int | str] = {}
    # Many published networks call an edge's weight its value.
    weight_keys = (request.attribute.encode(), *[b"value"] * (not request.names_own_weights))
    for item in _ITEM.finditer(data):
        closing, key, value, _, fault = item.groups()
        in_element = len(path) == 2 and path[0] == b"graph" and path[1] in (b"node", b"edge")
        if fault or (closing and not path):
            raise at_line(
                line_of(item.end()),
                f"expected a GML key and its value, got {shown((fault or closing).decode())}",
            )
        if closing:
            kind, start = path.pop(), starts.pop()
            if in_element and kind == b"node":
                graph.add_node(fields.get(b"id"), fields.get(b"label", fields.get(b"name")), start)
            elif in_element:
                graph.add_edge(fields.get(b"source"), fields.get(b"target"), start)
                graph.weights[-1] = next((fields[k] for k in weight_keys if k in fields), None)
        elif value == b"[":
            key = key.lower()
            if key in (b"node", b"edge") and (in_element or not path):
                raise at_line(
                    line_of(item.start(2)), f"this {key.decode()} is not directly in a graph"
                )
            graphs += not path and key == b"graph"
            if graphs > 1:
                raise at_line(line_of(item.start(2)), "a second graph begins; save each alone")
            if len(path) == 1:
                fields = {}
            path.append(key)
            starts.append(item.start(2))
        elif path == [b"graph"] and key == b"directed":
            directed = value.strip(b'"').lower() not in (b"0", b"false")
        elif in_element and key in _WANTED:
            if key in fields and (key == b"id") == (path[1] == b"node") and key not in _WANTED[1:3]:
                raise at_line(line_of(item.start(2)), f"a second {key.decode()} in one element")
            fields[key] = _value(value, is_id=key not in (b"label", b"name"))
        elif in_element and key in weight_keys:
            fields[key] = value.strip(b'"').decode()
    if path:
        raise at_line(line_of(starts[-1]), "this list is never closed; the file may be cut off")
    if not graphs:
        raise ReadError("the GML file has no graph")
    return graph.records(request, directed)


def _value(token: bytes, is_id: bool) -> int | str:
    text = token.strip(b'"')
    if (is_id or text == token) and re.fullmatch(rb"[+-]?\d{1,40}", text):
        return int(text)
    # Only whole entities: html.unescape alone would turn "R&micro" into "Rµ".
    return re.sub(r"&#?\w{1,32};", lambda entity: html.unescape(entity[0]), text.decode())
