"""Pajek networks (.net), and projects (.paj) that hold one network."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..direction import of_each
from ..errors import ReadError, at_line, shown, wrong_count
from ..graph import Records, Values
from ..storage.limits import check_declared
from ..storage.text import count_in, numbered_lines
from ..tables.cells import is_number, lone_amount, split

# These give a value to each vertex, under a *Vertices line of their own.
_VERTEX_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")
_LABEL = re.compile(r'\s*(?:"((?:[^"\\]|\\.)*)"(?!\S)|"([^"]*)|(\S*))')
_OPTION = re.compile(r"(?i)(?!(?:nan?|inf(?:inity)?)$)[^\W\d_]")

_Edge = tuple[int, int, float]


class _Section(NamedTuple):
    line: int
    kind: str
    arguments: list[str]
    rows: list[tuple[int, str]]


class _Vertices:
    """Looks a vertex up by number or, as NetworkX allows, by label."""

    def __init__(self, section: _Section) -> None:
        sizes = [count_in(word, section.line, "a vertex count") for word in section.arguments[:2]]
        if not sizes and not section.rows:
            raise at_line(section.line, "*Vertices must be followed by their number")
        self.count = sizes[0] if sizes else len(section.rows)
        self.first_mode = sizes[1] if len(sizes) > 1 else 0
        if self.first_mode > self.count:
            raise at_line(section.line, "the first mode has more vertices than the network")
        check_declared(self.count, 0, section.line)
        # Pajek counts from 1, but some programs list their vertices from 0.
        self.base = 0 if section.rows and section.rows[0][1].split()[0] == "0" else 1
        self.by_label: dict[str, int | None] = {}
        self.names: dict[int, str] = {}
        for number, text in section.rows:
            word = text.split()[0]
            label = _LABEL.match(text, len(word))
            assert label is not None  # the pattern's last choice fits anything
            vertex = self.find(word if word.isdecimal() else "", number, word)
            if vertex in self.names:
                raise at_line(number, f"vertex {word} is listed twice")
            name = self.names[vertex] = (
                (label[1] or "").replace('\\"', '"') or label[2] or label[3] or word
            )
            self.by_label[name] = None if name in self.by_label else vertex

    def find(self, word: str, line: int, spelled: str = "") -> int:
        if word.isdecimal() and len(word) < 20:
            if 0 <= (vertex := int(word) - self.base) < self.count:
                return vertex
        elif (named := self.by_label.get(word)) is not None:
            return named
        last = self.count - 1 + self.base
        raise at_line(
            line, f"{shown(spelled or word)} is not a vertex from {self.base} to {last:,}"
        )


def read_pajek(data: bytes) -> Records:
    vertices, in_network, has_links = None, True, False
    ends, weights = array("q"), array("d")
    arcs: list[bool | None] = []
    for section in _sections(data):
        if section.kind == "network" or section.kind in _VERTEX_DATA:
            in_network = section.kind == "network"
        elif section.kind == "vertices":
            if in_network and vertices:
                raise at_line(section.line, "a second network begins; save each to its own file")
            vertices = _Vertices(section) if in_network else vertices
        elif section.kind not in ("edges", "arcs", "links", "edgeslist", "arcslist", "matrix"):
            if section.rows or section.kind != "description":
                raise at_line(section.line, f"unknown Pajek section {shown('*' + section.kind)}")
        elif vertices is None:
            raise at_line(section.line, "*Vertices must come before the edges")
        else:
            has_links = True
            reader = _matrix_edges if section.kind == "matrix" else _listed_edges
            for source, target, weight in reader(section, vertices):
                ends.extend((source, target))
                weights.append(weight)
            # Infomap's *Links do not say, and a two-mode matrix has no place for a reverse arc.
            matrix = section.kind == "matrix" and not vertices.first_mode
            directed = None if section.kind == "links" else matrix or "arcs" in section.kind
            arcs += [directed] * (len(weights) - len(arcs))
    if vertices is None or not has_links:
        missing = "*Edges, *Arcs or *Matrix" if vertices else "*Vertices"
        raise ReadError(f"the Pajek file has no {missing} section; it may be cut off")

    labels = np.arange(vertices.base, vertices.count + vertices.base)
    if vertices.names:
        names = [vertices.names.get(i) or str(label) for i, label in enumerate(labels.tolist())]
        labels = np.array(names, object)
    sources, targets = np.array(ends).reshape(-1, 2).T
    direction = None if None in arcs else of_each(arcs)
    return Records(labels, sources, targets, values=Values(np.array(weights)), direction=direction)


def _sections(data: bytes) -> Iterator[_Section]:
    section = None
    for number, line in numbered_lines(data):
        text = line.strip()
        if text.startswith("*"):
            if section:
                yield section
            kind, *arguments = re.split("[%:]", text[1:])[0].lower().split() or [""]
            section = _Section(number, kind, arguments, [])
        elif text and not text.startswith(("%", "#", "/*")):
            if section is None or section.kind == "network":
                raise at_line(number, f"expected *Vertices, got {shown(text)}")
            section.rows.append((number, text))
    if section:
        yield section


def _listed_edges(section: _Section, vertices: _Vertices) -> Iterator[_Edge]:
    lists = section.kind.endswith("list")
    declared = "".join(section.arguments)
    if not lists and re.fullmatch(r"\d{1,30}", declared) and len(section.rows) < int(declared):
        raise wrong_count(section.line, int(declared), len(section.rows), "edge")
    for number, text in section.rows:
        # A line may start with the number of its relation, as in "2: 1 5".
        text = re.sub(r"^\d+:\s*|\s%.*", "", text) if ":" in text or "%" in text else text
        words = split(text, None) or text.split()
        if len(words) < (1 if lists else 2):
            raise at_line(number, f"short row: an edge needs two vertices, got {shown(text)}")
        source = vertices.find(words[0], number)
        if not lists:
            # What follows is a value, or else options such as "c Blue".
            valued = len(words) > 2 and not _OPTION.match(words[2])
            yield source, vertices.find(words[1], number), lone_amount(words[2]) if valued else 1
        # In a list, a minus sign gives the link a negative value.
        for word in words[1:] if lists else ():
            yield source, vertices.find(word.removeprefix("-"), number), 1 - 2 * (word[:1] == "-")


def _matrix_edges(section: _Section, vertices: _Vertices) -> Iterator[_Edge]:
    """Yield the non-zeros of a *Matrix section as edges.

    In a two-mode network, the rows are one mode's vertices and the columns the other's.
    """
    offset = vertices.first_mode
    rows, columns = offset or vertices.count, vertices.count - offset
    found = sum(len(text.split()) for _, text in section.rows)
    if found != rows * columns:
        raise wrong_count(section.line, rows * columns, found, "matrix entry", "matrix entries")
    words = ((number, word) for number, text in section.rows for word in text.split())
    for position, (number, word) in enumerate(words):
        if word != "0" and not is_number(word):
            raise at_line(number, f"the matrix entry {shown(word)} is not a number")
        if float(word):
            yield position // columns, offset + position % columns, float(word)
