"""METIS: a header "n m [fmt [ncon]]", then line i lists the neighbours of node i."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._plurals import counted
from ..errors import ReadError, at_line, shown, wrong_count
from ..graph import Records, Values
from ..storage.limits import check_declared
from ..storage.text import count_in, numbered_lines
from ..tables.cells import is_number, lone_amount

_Lines = Iterator[tuple[int, list[str]]]


class Header(NamedTuple):
    line: int
    width: int
    nodes: int
    edges: int
    skip: int  # a node's size and weights come before its neighbours
    step: int  # 2 where a weight follows each neighbour


def read_header(data: bytes) -> tuple[Header, _Lines]:
    """Return the header and the rows below it. An empty row is a node without neighbours."""
    split = ((number, line.split()) for number, line in numbered_lines(data))
    rows = ((number, words) for number, words in split if not words or words[0][0] != "%")
    line, words = next(((number, words) for number, words in rows if words), (1, []))
    if not 2 <= len(words) <= 4:
        raise at_line(line, f"a METIS header is 'n m [fmt [ncon]]', got {shown(' '.join(words))}")
    n, m, fmt, ncon = (count_in(word, line, "a METIS size") for word in [*words, "0", "0"][:4])
    if fmt not in (0, 1, 10, 11, 100, 101, 110, 111):
        raise at_line(line, f"METIS's fmt must be up to three binary digits, got {fmt}")
    skip = fmt // 100 + fmt // 10 % 10 * max(ncon, 1)
    return Header(line, len(words), n, m, skip, 1 + fmt % 10), rows


def read_metis(data: bytes) -> Records:
    header, rows = read_header(data)
    check_declared(header.nodes, header.edges, header.line)
    try:
        return _read_lists(header, rows)
    except ReadError as error:
        if (header.skip, header.step) != (1, 1):
            raise
        # The tenth DIMACS challenge marks a multigraph with fmt 100, and gives no node sizes.
        try:
            return _read_lists(header._replace(skip=0), read_header(data)[1])
        except ReadError:
            raise error from None


def _read_lists(header: Header, rows: _Lines) -> Records:
    n, skip, step = header.nodes, header.skip, header.step
    neighbours, degrees, lines = array("q"), array("q"), array("q")
    weights = array("d")
    for number, words in itertools.islice(rows, n):
        if len(words) < skip or (len(words) - skip) % step:
            raise at_line(number, "short row: a weight that the METIS header declares is missing")
        listed = words[skip::step]
        try:
            neighbours.extend(map(int, listed))
        except (ValueError, OverflowError):
            word = next((word for word in listed if not is_number(word)), " ".join(listed))
            raise at_line(number, f"a neighbour must be a node number, got {shown(word)}") from None
        weights.extend(map(lone_amount, words[skip + 1 :: 2] if step == 2 else ()))
        degrees.append(len(listed))
        lines.append(number)
    if extra := next((number for number, words in rows if words), None):
        raise at_line(
            extra, f"the METIS header declares {counted(n, 'node')}, but more rows follow"
        )

    sources = np.repeat(np.arange(len(degrees)), np.array(degrees))
    targets = np.array(neighbours) - 1
    outside = (targets < 0) | (targets >= n)
    if outside.any():
        i = int(np.argmax(outside))
        raise at_line(lines[sources[i]], f"the neighbour {neighbours[i]} is not from 1 to {n:,}")
    # Writers differ on whether a self-loop counts once or twice, and some count both directions.
    loops = int(np.count_nonzero(sources == targets))
    agrees = 2 * header.edges in (len(targets), len(targets) + loops, len(targets) - loops)
    # Editors trim the empty rows of the last nodes. No edge is lost if the counts agree.
    if len(degrees) < n and (skip or not agrees):
        raise wrong_count(header.line, n, len(degrees), "node")
    if not agrees and header.edges != len(targets):
        raise wrong_count(header.line, header.edges, (len(targets) + loops) // 2, "edge")

    ways = (sources, targets), (targets, sources)
    forward, backward = (
        np.sort(a.astype(np.uint64) * np.uint64(n) + b.astype(np.uint64)) for a, b in ways
    )
    if not np.array_equal(forward, backward):
        i = int(np.argmax(forward != backward))
        u, v = divmod(int(min(forward[i], backward[i])), n)
        u, v = (u, v) if forward[i] < backward[i] else (v, u)
        raise at_line(lines[u], f"node {u + 1} lists node {v + 1}, which does not list it back")
    once, values = sources <= targets, None
    if step == 2:  # as in any format, an edge has the mean of its two directions' weights
        numbers, (arcs, reverses) = np.array(weights), map(np.lexsort, ways)
        numbers[arcs] = numbers[arcs] / 2 + numbers[reverses] / 2
        values = Values(numbers[once])
    return Records(
        np.arange(1, n + 1), sources[once], targets[once], values=values, direction=False
    )
