"""The result of reading a graph, the edges that it is made from, and what it loses of them."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import scipy.sparse as sp

from .._backends import host_backend
from .._backends.interface import Array, Csr
from .._backends.reductions import count_true, every
from .._operators import as_arcs
from .._operators.device import on_device
from .._plurals import counted
from .._warn import warn
from .direction import Direction
from .errors import choose_weight, option
from .request import Column, Request, Weight

OF_EITHER = "(of read_graph or from_edges)"
WITH_LOOPS = (
    "A is the graph's .adjacency, or its .weights, plus the diagonal of "
    "read_graph(..., directed=True).arcs, or of that of from_edges"
)
COMPLEX = (
    "no adjacency matrix is complex; for a function of the matrix itself, use trace_function()"
)


class Values(NamedTuple):
    """The numbers that edges carry, with NaN for one that is no number.

    If weights were asked for there is one an edge. Otherwise they need only show if any differ.
    """

    numbers: Array
    key: Weight = True  # what `weight` must be to take them
    choices: tuple[Column, ...] = ()  # the columns that may as well be meant, this one included

    @property
    def differ(self) -> bool:
        known = self.numbers[self.numbers == self.numbers]
        return bool(known.size) and not every(known == known[:1])

    @property
    def warning(self) -> str | None:
        """Return the warning to give if the numbers are ignored unasked, or None."""
        if self.numbers.dtype.kind == "c":
            return ignored_complex()
        return ignored_weights(self.key, self.choices) if self.differ else None

    def shortened(self) -> Values:
        """Return these values with at most two of their numbers, which differ if any do."""
        known = self.numbers[self.numbers == self.numbers]
        return self._replace(
            numbers=known[[0, (known != known[0]).argmax()]] if len(known) else known
        )

    @property
    def all_ones(self) -> bool:
        return not self.numbers.size or every((self.numbers == 1) | (self.numbers != self.numbers))


class Records(NamedTuple):
    """Edges as an input lists them. Endpoints are positions in `labels`."""

    labels: Array
    sources: Array
    targets: Array
    remark: str = ""  # what the reader decided, where a user may want to check it
    values: Values | None = None
    warnings: tuple[str, ...] = ()  # other readings, of which the user is warned
    direction: Direction = None
    weighted_diagonal: bool = False  # they are the entries of a matrix that has one
    pairs: Array = None  # int32, with the endpoints as its columns; the graph is written over it
    place_of: Callable[[int], str] | None = None  # where a row stands, as a prefix for a message

    @classmethod
    def of_pairs(cls, labels: Array, pairs: Array) -> Records:
        return cls(labels, pairs[:, 0], pairs[:, 1], pairs=pairs)


class Losses(NamedTuple):
    """What an input holds and its simple undirected graph does not."""

    unpaired: bool = False  # some arc has no reverse
    unequal: bool = False  # each has, but some reverse has another weight
    loops: int = 0
    weighted_diagonal: bool = False

    @property
    def direction(self) -> bool:
        return self.unpaired or self.unequal


@dataclass(frozen=True, eq=False)
class Graph:
    """A simple undirected graph, as `read_graph` and `from_edges` return it.

    Its matrices are SciPy CSR arrays of float64, with a row for each node. If its edges were on a
    GPU, its arrays are CuPy's instead.

    Attributes:
        adjacency: The symmetric matrix with a 1 for each edge, sorted indices and no diagonal. The
            ones take twice the memory of the indices, so they are made when this is first read.
        labels: The array in which `labels[i]` is the input's id or name for row i.
        nodes: The number of nodes, isolated ones included.
        edges: The number of undirected edges, after self-loops and repeats are dropped.
        weights: The symmetric matrix of the edges' weights, with the pattern of `adjacency`. It is
            None unless the graph was made with `weight`.
        arcs: The matrix with an entry (i, j) for each arc from i to j, self-loops included. That
            entry is the arc's weight if the graph was made with `weight`, and otherwise 1. The
            matrix is None unless the graph was made with `directed=True`.
    """

    adjacency: sp.csr_array = field(repr=False)
    labels: Array = field(repr=False)
    nodes: int
    edges: int
    _summary: str = field(default="", repr=False)
    weights: sp.csr_array | None = field(default=None, repr=False)
    _all_ones: bool = field(default=False, repr=False)  # the input is known to have no weights
    arcs: sp.csr_array | None = field(default=None, repr=False)
    _lost: Losses = field(default=Losses(), repr=False)  # that the caller is yet to be told of

    def __post_init__(self) -> None:
        # A Csr for `adjacency` is the pattern of a simple graph. It is never checked, so nothing
        # else may write to its arrays. Shallow copies share the dictionary, as they do the arrays.
        if isinstance(self.adjacency, Csr):
            vars(self)["_forms"] = {"pattern": vars(self).pop("adjacency")}

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            if name != "adjacency":
                raise AttributeError(f"'Graph' object has no attribute {name!r}")
            if "matrix" not in (forms := self._forms):
                forms.setdefault("matrix", forms["pattern"].to_sparse())
            return forms["matrix"]

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), "adjacency"})

    @property
    def _held(self) -> Any:
        """Return `adjacency` if the caller has had it and may have changed it, or else a Csr.

        The library reads this or `_pattern`, and never `adjacency`, which would allocate the ones.
        """
        if "adjacency" in vars(self):
            return self.adjacency
        forms = vars(self)["_forms"]
        return forms.get("matrix", forms["pattern"])

    @property
    def _pattern(self) -> Csr:
        """Return the simple graph of `adjacency` as it now is, without data and where it is."""
        if isinstance(held := self._held, Csr):
            return held
        arcs, backend = as_arcs(
            held, "cupy" if on_device(held) else host_backend().name, pattern=True
        )
        return backend.graphs.simple_graph(arcs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the graph, with its labels, weights and arcs, to one file.

        `read_graph` and every function of a graph take the file, and map it into memory instead of
        parsing it. It is an .npz archive without pickles, whatever its suffix. It appears whole or
        not at all, and replaces any file of that name.

        Raises:
            ValueError: A label is no number, string or bytes, nor a tuple or frozenset of those, or
                the graph's matrices have been changed so that they describe no simple graph.
            OSError: The file cannot be written.
        """
        from .formats.saved import save

        save(self, path)

    def largest_component(self) -> Graph:
        """Return the connected component with the most nodes, with its labels, weights and arcs.

        Direction is ignored, and an edge of weight 0 connects. Of equally large components, it is
        the one with the first row. Nodes keep their order, and the arrays stay on their host or
        GPU. A connected or empty graph is returned itself, not copied.

        >>> from mubtrace_gpu import from_edges
        >>> from_edges([(1, 2), (7, 8), (8, 9)]).largest_component().labels.tolist()
        [7, 8, 9]
        """
        from .graph_arrays import largest_component

        return largest_component(self)

    def _with(self, **changes: Any) -> Graph:
        """Return what `dataclasses.replace` does, without reading `adjacency`."""
        vars(other := copy.copy(self)).update(changes)
        return other


def loops_in(records: Records) -> int:
    sources, targets = records.sources, records.targets
    return count_true(sources == targets) if len(sources) else 0


def warned_of_direction(graph: Graph, prefix: str = "") -> Graph:
    """Return the graph after a warning if it drops direction, so that no function repeats that."""
    if graph.arcs is not None or not graph._lost.direction:
        return graph
    warn(
        f"{prefix}the graph is directed, but its arcs are read as undirected edges; pass "
        "directed=True to keep them too, or directed=False to ignore their direction in silence"
    )
    return graph._with(_lost=graph._lost._replace(unpaired=False, unequal=False))


def ignored_complex() -> str:
    return (
        f"the values are ignored, since {COMPLEX}; pass weight=False if only its pattern is meant"
    )


def ignored_weights(key: Weight = True, choices: tuple[Column, ...] = ()) -> str:
    if choices:
        return (
            "the edges may have weights that differ, and these are ignored; "
            f"{choose_weight(choices)}, or pass weight=False to ignore them in silence"
        )
    return (
        f"the edges have weights that differ, and these are ignored; pass {option('weight', key)} "
        "to use them, or weight=False to ignore them in silence"
    )


def warnings_for(records: Records, lost: Losses, request: Request) -> list[str]:
    """Return the reader's warnings, and what is dropped unasked of the values or of a matrix."""
    found, values = list(records.warnings), records.values if request.weight is None else None
    if not request.matrix:
        return [*found, warning] if values and (warning := values.warning) else found
    dropped, remedies = [], []
    if values and not values.all_ones:
        dropped.append("the edges' values")
        keeps = f"{option('weight', values.key)} keeps the values"
        remedies.append(choose_weight(values.choices) if values.choices else keeps)
    if lost.loops and not request.directed:
        dropped.append(counted(lost.loops, "self-loop"))
        if not (lost.direction or request.bipartite or remedies):
            # Unless the input says how its edges go, its arcs may be one triangle of its matrix.
            remedies.append(
                "directed=True keeps the diagonal"
                if records.direction is not None
                else "symmetric=True keeps the diagonal of an undirected graph, and directed=True "
                "that of a directed one"
            )
    if lost.direction and not request.directed:
        dropped.append("the direction of this directed graph's arcs")
        remedies.append("directed=True keeps the arcs, and directed=False drops them in silence")
    if dropped:
        found.append(
            "the matrix is the adjacency matrix of a simple undirected graph, which drops "
            + "; ".join([" and ".join(dropped), *remedies])
        )
    return found
