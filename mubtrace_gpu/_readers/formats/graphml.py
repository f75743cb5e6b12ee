"""GraphML, streamed through Expat. Nested graphs are flattened."""

from __future__ import annotations

from xml.parsers import expat

from ..errors import ReadError, at_line, shown
from ..graph import Records
from ..request import Request
from .declared_nodes import DeclaredNodes

_PARENTS = {"graph": ("graphml", "node", "edge"), "node": ("graph",), "edge": ("graph",)}
_OF_EDGES = ("edge", "all", None)
_ARCS: dict[str | None, bool] = dict.fromkeys(("directed", "true", "1"), True)
_ARCS |= dict.fromkeys(("undirected", "false", "0"), False)


class _Weights:
    """Follows the <key> that declares the weights, its <default>, and each edge's <data>."""

    def __init__(self, attribute: str, graph: DeclaredNodes) -> None:
        self._attribute, self._graph = attribute, graph
        self._defaults: dict[str, str | None] = {}  # by key: NetworkX writes one for each type
        self._open_key: str | None = None
        self._edges: dict[int, int] = {}  # the last at each depth, as an edge may hold a graph
        self._text: list[str] = []
        self._depth = 0  # of the element whose text is being collected

    def add_edge(self, depth: int) -> None:
        self._edges[depth] = len(self._graph.weights) - 1
        self._graph.weights[-1] = next(filter(None, self._defaults.values()), None)

    def start(self, name: str, attributes: dict[str, str], path: list[str]) -> None:
        """Note the start of an element that holds no structure."""
        if name == "key" and len(path) == 1:
            key = attributes.get("id", "")
            called = attributes.get("attr.name", key) == self._attribute
            self._open_key = key if called and attributes.get("for") in _OF_EDGES else None
            self._defaults |= {} if self._open_key is None else {key: None}
        elif (name == "default" and self._open_key is not None) or (
            name == "data" and path[-1] == "edge" and attributes.get("key") in self._defaults
        ):
            self._text, self._depth = [], len(path) + 1

    def add_text(self, text: str) -> None:
        if self._depth:
            self._text.append(text)

    def end(self, depth: int) -> None:
        if depth == self._depth:
            if self._open_key is None:
                self._graph.weights[self._edges[depth - 1]] = "".join(self._text)
            else:
                self._defaults[self._open_key] = "".join(self._text)
            self._depth = 0
        elif depth == 2:
            self._open_key = None


def read_graphml(data: bytes, request: Request) -> Records:
    parser = expat.ParserCreate("utf-8")  # the text is UTF-8 by now, whatever it declares
    graph, graphs = DeclaredNodes(), 0
    path: list[str] = []  # an empty name stands for an element that holds no structure
    weights = _Weights(request.attribute, graph)
    defaults: dict[int, bool | None] = {}  # the edgedefault of the open graph at each depth

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal graphs
        name, line = name.rpartition(":")[2], parser.CurrentLineNumber
        if not path and name != "graphml":
            raise at_line(line, f"this XML is {shown(name)}, not GraphML")
        if path and path[-1] and name in ("hyperedge", "locator"):
            raise at_line(line, f"GraphML's <{name}> has no place in a simple graph")
        if path and path[-1] not in _PARENTS.get(name, ()):
            weights.start(name, attributes, path)
            if path[-1] and name in _PARENTS:
                raise at_line(line, f"<{name}> cannot be inside <{path[-1]}>")
            name = ""
        elif name == "node":
            graph.add_node(attributes.get("id"), None, line)
        elif name == "edge":
            graph.add_edge(attributes.get("source"), attributes.get("target"), line)
            weights.add_edge(len(path) + 1)
            graph.arcs[-1] = _ARCS.get(attributes.get("directed"), defaults[len(path)])
        elif name == "graph":
            defaults[len(path) + 1] = _ARCS.get(attributes.get("edgedefault"))
            graphs += len(path) == 1
            if graphs > 1:
                raise at_line(line, "a second graph begins; save each alone")
        path.append(name)

    def end(_: str) -> None:
        weights.end(len(path))
        path.pop()

    def refuse_entity(*_: object) -> None:
        raise at_line(parser.CurrentLineNumber, "XML entity declarations are never expanded")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = weights.add_text
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(data.lstrip() if data.lstrip().startswith(b"<?xml") else data, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise at_line(error.lineno, f"the XML is malformed or cut off ({cause})") from error
    if not graphs:
        raise ReadError("the GraphML file has no graph")
    return graph.records(request, defaults[2])
