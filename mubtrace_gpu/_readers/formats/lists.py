"""Adjacency lists: NetworkX's two kinds, GeoDa's GAL and GWT, R-INLA's, and Cytoscape's SIF."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from ..._plurals import counted
from ..errors import ReadError, at_line, shown, wrong_count
from ..graph import Records, Values
from ..memory.objects import attribute_values
from ..request import Request
from ..storage.limits import check_declared
from ..storage.text import count_in, numbered_lines
from ..tables.cells import SEPARATORS, is_comment, is_number, lone_amount, split
from ..tables.edge_list import attribute_pattern
from ..tables.node_ids import labelled_ends
from ..tables.odd_rows import COUNTED_LISTS, are_counted
from ..tables.table import numbered_cells
from ..tables.table_sample import SAMPLE_ROWS
from ..two_modes import with_sides

_List = tuple[int, str, list[str]]  # the line, the node and its neighbours
_SPATIAL_HEADER = re.compile(r"\s*(?:(\d{1,12})|0\s+(\d{1,12})\s+\S.*\s\S+)\s*$")
_WEIGHTED = re.compile(r"\(?\d+[:,][-+.\de]+\)?|-?\d*\.\d+(?:e[-+]?\d+)?")
_ENOUGH_LISTS = 10  # for a trait of all of them to be no chance
_COUNTED = re.compile(r"\s*(\S+)\s+(\d{1,12})\s*$")
_NEIGHBOUR = re.compile(r"\s*(\S+(?!\S)|[^\s{]+(?=\{))\s*(?:\{.*\}\s*)?$")


def list_format(data: bytes, suffix: str) -> str | None:
    """Return the kind of lists that a file's first rows show it to be, or its suffix."""
    rows = [line for _, line in itertools.islice(_lines(data), SAMPLE_ROWS)]
    if suffix in ("gal", "gwt", "sif"):
        return suffix
    if rows and rows[0].strip().isdecimal() and are_counted([row.split() for row in rows[1:]]):
        return "inla"
    if len(rows) > 1 and (header := _SPATIAL_HEADER.match(rows[0])):
        words = [row.split(None, 3) for row in rows[1:]]
        titled = header[2] and not is_number(rows[0].split()[-1])
        if titled and all(len(row) == 3 and is_number(row[2]) for row in words):
            return "gwt"
        if (titled or header[1]) and _follow_counts(rows[1:], one_line=True):
            return "gal"
    if _follow_counts(rows, one_line=False):
        return "multiline-adjlist"
    return "adjlist" if suffix == "adjlist" else None


def _follow_counts(rows: list[str], *, one_line: bool) -> bool:
    """Return whether nodes with their counts are followed by the neighbours that those promise.

    Three such rows are beyond chance. The reader then reports any damage further down.
    """
    at = listed = 0
    while at < len(rows) and listed < 3:
        if not (found := _COUNTED.match(rows[at])):
            return False
        count = int(found[2])
        below = rows[at + 1 : at + 1 + min(count, 1 if one_line else 3)]
        fits = (len(row.split()) == count if one_line else _NEIGHBOUR.match(row) for row in below)
        if not all(fits):
            return False
        at, listed = at + 1 + len(below), listed + len(below)
    return listed > 0 and at > 2


def read_adjlist(data: bytes, request: Request) -> Records:
    lines = [(number, line.partition(" #")[0]) for number, line in _lines(data)]
    text = "".join(line for _, line in lines[:SAMPLE_ROWS])
    integers = re.fullmatch(r"[\d\s,;|:\[\]]*", text)
    separator = next((mark for mark in SEPARATORS if mark and mark in text), None)

    def lists() -> Iterator[_List]:
        for number, line in lines:
            if integers:
                words: list[str] | None = re.findall(r"[^\s,;|:\[\]]+", line)
            elif head := re.match(r"\s*([^\s:]+):\s", line):
                words = split(line[head.end() :], separator)
                words = None if words is None else [head[1], *words]
            else:
                words = split(line, separator)
            if not words or not words[0]:
                raise at_line(number, f"expected a node and its neighbours, got {shown(line)}")
            if not integers and separator == "\t" and "," in line:
                words = [
                    words[0],
                    *(part.strip() for word in words[1:] for part in word.split(",")),
                ]
            yield number, words[0], [word for word in words[1:] if word]

    found = list(lists())
    rows = [[node, *neighbours] for _, node, neighbours in found]
    if are_counted(rows) or are_counted(rows[1:]):
        raise at_line(found[0][0], COUNTED_LISTS)
    records, heads = _records(found), {row[0] for row in rows[1:]}
    warnings = []
    if len(rows) > 3 and rows[0][0] == str(len(heads)) and heads.isdisjoint(rows[0]):
        warnings.append(
            f"line {found[0][0]} is read as a node, though it begins with the number of the other "
            "rows; if it gives sizes, put # before it"
        )
    if cause := _why_not_all_neighbours(rows, records):
        warnings.append(
            f"each cell after a row's first is read as a neighbour, but {cause}; if so, remove "
            "those cells, or give each edge a row of its own"
        )
    return with_sides(records._replace(warnings=tuple(warnings)), (), request)


def _why_not_all_neighbours(rows: list[list[str]], records: Records) -> str | None:
    """Return why some cells of adjacency lists seem to be weights, counts or padding."""
    heads, lists = {row[0] for row in rows}, [row[1:] for row in rows if len(row) > 1]
    if records.labels.dtype == object and all(map(str.isdecimal, heads)):
        for label in filter(_WEIGHTED.fullmatch, map(str, records.labels)):
            return f"{shown(label)} seems to hold a weight"
    if len(lists) < _ENOUGH_LISTS:
        return None
    if all(cells[-1] == str(len(cells) - 1) for cells in lists):
        return "the last seems to count the others"
    for mark in sorted({"0", "-1"} - heads):
        if all(cells[-1] == mark for cells in lists) or [mark] * 2 in (c[-2:] for c in lists):
            return f"{mark} has no list of its own, and seems to end or to pad the others"
    if len({len(cells) for cells in lists}) > 1 and not any(len(cells) % 2 for cells in lists):
        arcs = set(zip(records.sources.tolist(), records.targets.tolist(), strict=True))
        if any((v, u) not in arcs for u, v in arcs):
            return "each list has an even length, so every second cell seems to be a weight"
    return None


def read_inla(data: bytes) -> Records:
    """Read rows of a node, a count and as many neighbours, perhaps under the number of nodes."""
    rows = [(number, re.findall(r"[^\s,;|]+", line)) for number, line in _lines(data)]
    if rows and len(rows[0][1]) == 1:
        first, (size,) = rows.pop(0)
        if (n := count_in(size, first, "the number of nodes")) != len(rows):
            raise wrong_count(first, n, len(rows), "node")
    for number, words in rows:
        count = count_in("".join(words[1:2]), number, "the number of neighbours")
        if count != len(words) - 2:
            raise wrong_count(number, count, len(words) - 2, "neighbour")
    lists = [(number, words[0], words[2:]) for number, words in rows]
    return _complete_records(lists)._replace(direction=True)


def read_sif(data: bytes) -> Records:
    """Read rows of a node alone, or of a node, a kind of interaction and its partners."""
    separator = "\t" if b"\t" in data else None  # names may then hold spaces

    def lists() -> Iterator[_List]:
        for number, line in _lines(data):
            words = [word for word in map(str.strip, line.split(separator)) if word]
            if len(words) == 2:
                raise at_line(
                    number, f"expected a node, an interaction and a node, got {shown(line.strip())}"
                )
            yield number, words[0], words[2:]

    return _records(lists(), once=False)


def read_multiline(data: bytes, request: Request) -> Records:
    lines, pattern = _lines(data), re.compile(attribute_pattern(request))
    weights: list[str | None] = []

    def lists() -> Iterator[_List]:
        for number, line in lines:
            node, count = _node_and_count(number, line)
            neighbours = []
            for at, text in itertools.islice(lines, count):
                if not (neighbour := _NEIGHBOUR.match(text)):
                    raise at_line(at, f"expected a neighbour and its attributes, got {shown(text)}")
                neighbours.append(neighbour[1])
                weights.append(weight[1] if (weight := pattern.search(text)) else None)
            if len(neighbours) < count:
                raise wrong_count(number, count, len(neighbours), "neighbour")
            yield number, node, neighbours

    return _complete_records(list(lists()))._replace(values=attribute_values(weights, request))


def read_gal(data: bytes) -> Records:
    lines = _lines(data)
    first, n = _spatial_header(lines)
    lists = []
    for number, line in lines:
        node, count = _node_and_count(number, line)
        neighbours = next(lines, (0, ""))[1].split() if count else []
        if len(neighbours) != count:
            raise wrong_count(number, count, len(neighbours), "neighbour")
        lists.append((number, node, neighbours))
    if len(lists) != n:
        raise wrong_count(first, n, len(lists), "node")
    records = _records(lists)
    if len(records.labels) != n:
        raise at_line(
            first, f"declares {counted(n, 'node')}, but the lists name {len(records.labels):,}"
        )
    return records._replace(direction=True)


def read_gwt(data: bytes) -> Records:
    lines = _lines(data)
    first, n = _spatial_header(lines)
    weights: list[float] = []

    def ends() -> Iterator[tuple[int, list[str]]]:
        for number, line in lines:
            if len(words := line.split()) != 3:
                raise at_line(number, f"expected two nodes and a weight, got {shown(line.strip())}")
            weights.append(lone_amount(words[2]))
            yield number, words[:2]

    cells = numbered_cells(ends(), 2)
    if not weights:
        raise at_line(first, "no edges below this header")
    labels, sources, targets = labelled_ends(cells)[:3]
    if len(labels) != n:  # a node without neighbours has no line
        base = int(labels.dtype == object or labels[0] != 0)
        if labels.dtype == object or labels[0] < 0 or labels[-1] >= n + base:
            raise at_line(
                first,
                f"declares {counted(n, 'node')}, but the rows name {len(labels):,}, and the ids "
                "do not count them; a GAL file would name every node",
            )
        sources, targets = (labels[ends] - base for ends in (sources, targets))
        labels = np.arange(base, n + base)
    return Records(labels, sources, targets, values=Values(np.array(weights)), direction=True)


def _lines(data: bytes) -> Iterator[tuple[int, str]]:
    return ((n, line) for n, line in numbered_lines(data) if line.strip() and not is_comment(line))


def _spatial_header(lines: Iterator[tuple[int, str]]) -> tuple[int, int]:
    number, line = next(lines, (1, ""))
    if not (header := _SPATIAL_HEADER.match(line)):
        raise at_line(number, f"expected 'nodes' or '0 nodes layer key', got {shown(line.strip())}")
    n = count_in(header[1] or header[2], number, "the number of nodes")
    check_declared(n, 0, number)
    return number, n


def _node_and_count(number: int, line: str) -> tuple[str, int]:
    if not (found := _COUNTED.match(line)):
        raise at_line(number, f"expected a node and its count, got {shown(line.strip())}")
    return found[1], int(found[2])


def _complete_records(lists: list[_List]) -> Records:
    """Return the edges of a format in which every node must have a list."""
    if len((records := _records(lists)).labels) > len(lists):
        raise ReadError("a neighbour has no list of its own; the file may be cut off")
    return records


def _records(lists: Iterable[_List], *, once: bool = True) -> Records:
    """Return the edges of adjacency lists.

    Each node enters as a loop first, so that one without neighbours is kept.
    """
    sizes: list[int] = []
    seen: set[str] = set()

    def ends() -> Iterator[tuple[int, tuple[str, str]]]:
        for number, node, neighbours in lists:
            if once and node in seen:
                raise at_line(number, f"the node {shown(node)} has a second list of neighbours")
            seen.add(node)
            sizes.append(1 + len(neighbours))
            yield from ((number, (node, other)) for other in (node, *neighbours))

    cells = numbered_cells(ends(), 2)
    if not sizes:
        raise ReadError("no nodes: the file has only comments and empty lines")
    labels, sources, targets = labelled_ends(cells)[:3]
    listed = np.ones(len(sources), bool)
    listed[np.cumsum(sizes) - sizes] = False
    return Records(labels, sources[listed], targets[listed])
