"""What an input declares about the direction of its edges, and the arcs that follow from it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._backends import weights
from .._backends.interface import Array, Csr
from .._backends.places import is_device_array
from .._backends.reductions import every

# True if the listed edges are arcs, False if each goes both ways, or an array that says so for
# each. None if the input does not say.
Direction: TypeAlias = Any

_WORDS = {"directed": True, "undirected": False, "mutual": False}
_TRUTHS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_COMMENT = re.compile(
    r"(?i)[#%\s]*(?P<konect>a?sym)\b"
    r"|[#%\s]*(?:is.?)?directed\s*[:=]\s*(?P<truth>\w+)"
    r"|(?:[#%\s]*|.*?(?:\bis|\ban?|:)\s+)(?:(?:un)?weighted,?\s+)?(?P<word>(?:un)?directed)\b"
)
_ROUNDING = 1e-5  # by which two weights may differ and be the same, as in the spectral sums


def declared_in(comments: Iterable[str]) -> bool | None:
    """Return what is declared by a comment such as SNAP's "Directed graph" or KONECT's "asym"."""
    for found in filter(None, map(_COMMENT.match, comments)):
        word = found[found.lastgroup or 0].lower()
        return (_WORDS | _TRUTHS | {"asym": True, "sym": False}).get(word)
    return None


def type_column(names: Sequence[str]) -> tuple[int, dict[str, bool]] | None:
    """Return the column that may give each edge's direction, as Gephi's does, and its words."""
    for i, name in enumerate(names):
        if re.fullmatch(r"(?i)(is.?)?directed", name):
            return i, _WORDS | _TRUTHS
    called = (
        i for i, name in enumerate(names) if re.fullmatch(r"(?i)(edge.?)?type|direction", name)
    )
    return next(((i, _WORDS) for i in called), None)


def of_each(arcs: Any) -> Direction:
    """Return one truth if all edges have the same, and else an array of them."""
    arcs = np.asarray(arcs, bool)
    return bool(arcs.any()) if arcs.all() or not arcs.any() else arcs


def arcs_of(n: int, sources: Array, targets: Array, values: Array, direction: Direction) -> Csr:
    """Return the matrix of arcs and self-loops. An undirected edge is an arc in each direction.

    It has no data if `values` is None.
    """
    if values is None:
        ones = np.ones_like(sources, np.float64 if is_device_array(sources) else bool)
        return arcs_of(n, sources, targets, ones, direction).with_values(None)
    if direction is None or direction is True:
        return weights.summed(n, sources, targets, values)
    alone = (sources == targets) | np.asarray(direction, like=sources)
    listed = sources, targets, values
    edges = weights.undirected(weights.summed(n, *(part[~alone] for part in listed)))
    mirrored = weights.rows_of(edges), edges.indices, edges.data
    parts = (np.concatenate([a[alone], b]) for a, b in zip(listed, mirrored, strict=True))
    return weights.summed(n, *parts)


def weigh_the_same(arcs: Csr, graph: Csr) -> bool:
    """Return whether arcs that all come in pairs have the weights of their undirected graph."""
    if arcs.data is None or graph.data is None or not graph.nnz:
        return True
    own = arcs.data[weights.rows_of(arcs) != arcs.indices]
    with np.errstate(over="ignore"):
        return every(abs(own - graph.data) <= _ROUNDING * abs(graph.data))
