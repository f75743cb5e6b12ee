"""DIMACS: a problem line "p kind n m", then one "a u v ..." or "e u v ..." line an edge."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import at_line, shown, wrong_count
from ..graph import Records, Values
from ..request import Request
from ..storage.limits import check_declared
from ..storage.text import count_in, head_lines, numbered_lines
from ..tables.cells import lone_amount
from ..tables.integers import read_pairs

# Node weights, terminals, coordinates and the parameters of generators.
_OTHER_LINES = ("n", "v", "d", "x")


def read_dimacs(data: bytes, request: Request) -> Records:
    lines = (line for line in head_lines(data) if line[1].lstrip()[:1] not in ("", "c", "%", "#"))
    line, text, start = next(lines, (1, "", 0))
    words = text.split()
    if len(words) < 4 or words[0] != "p" or words[1] in ("cnf", "wcnf", "aux"):
        raise at_line(line, f"expected a DIMACS graph's 'p kind nodes edges', got {shown(text)}")
    n = count_in(words[2], line, "the number of nodes")
    m = count_in(words[3], line, "the number of edges")
    check_declared(n, m, line)

    pairs = _read_quickly(data, start, n)
    if pairs is None:
        pairs = _read_lines(data, start, n)
    # Some files list both directions of an edge that they count once.
    if len(pairs) not in (m, 2 * m) and not (2 * len(pairs) == m and _is_whole_triangle(pairs, n)):
        raise wrong_count(line, m, len(pairs), "edge")
    sources, targets = pairs.T.astype(np.int64) - 1
    values = None if request.weight is False else _lengths(data, start, words[1], request)
    arcs = len(pairs) > 0 and next(_edge_lines(data, start))[1].lstrip().startswith("a")
    return Records(np.arange(1, n + 1), sources, targets, f"problem {words[1]}", values, (), arcs)


def _lengths(data: bytes, start: int, problem: str, request: Request) -> Values | None:
    """Return the number after an edge's ends.

    A flow problem has three, of which the last is the cost.
    """
    if not re.compile(rb"\d[ \t]+\d+[ \t]+\S").search(data, start):
        return None
    lengths = array("d")
    for _, _, words in _edge_lines(data, start):
        lengths.append(lone_amount(words[-1 if problem == "min" else 2]) if len(words) > 2 else 1)
        if not request.weighted and lengths[-1] != lengths[0]:
            break
    return Values(np.array(lengths))


def _is_whole_triangle(pairs: NDArray[Any], n: int) -> bool:
    """Return whether the edges are a lower triangle, row by row, that cannot be half a file.

    The DSJC colouring benchmarks are written so, and count each edge twice. A cut in the last row
    loses fewer than n edges.
    """
    rows, columns = pairs.T
    in_order = np.all(columns < rows) and np.all(rows[:-1] <= rows[1:])
    return bool(len(pairs) >= n > 0 and in_order and rows[-1] == n)


def _read_quickly(data: bytes, start: int, n: int) -> NDArray[Any] | None:
    """Return the edges of a body that has only edges after its comments, or else None."""
    first = re.compile(rb"(?:c[^\n\r]*\r?\n)*(?=([ae]) )").match(data, start)
    pairs = read_pairs(data, first.end(), None, (1, 2)) if first else None
    if not first or pairs is None or data.count(b"\n%s " % first[1], first.end()) != len(pairs) - 1:
        return None
    return pairs if 1 <= pairs.min() <= pairs.max() <= n else None


def _edge_lines(data: bytes, start: int) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in numbered_lines(data, start):
        words = line.split()
        if words and words[0][0] not in "c%#" and words[0] not in _OTHER_LINES:
            yield number, line, words[words[0] in ("a", "e") :]  # PACE leaves the letter out


def _read_lines(data: bytes, start: int, n: int) -> NDArray[Any]:
    ends = array("q")
    for number, line, words in _edge_lines(data, start):
        edge = words[:2]
        if len(edge) < 2:
            raise at_line(number, f"short row: an edge needs two nodes, got {shown(line.strip())}")
        for word in edge:
            if not (word.isdecimal() and len(word) < 20 and 1 <= int(word) <= n):
                raise at_line(number, f"{shown(word)} is not a node from 1 to {n:,}")
            ends.append(int(word))
    return np.array(ends).reshape(-1, 2)
