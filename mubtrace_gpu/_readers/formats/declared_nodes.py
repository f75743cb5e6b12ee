"""A graph whose file declares each node under an id, perhaps after the edges that use it."""

from __future__ import annotations

from array import array
from collections.abc import Callable

import numpy as np

from ..direction import of_each
from ..errors import ReadError, at_line, shown
from ..graph import Records
from ..labels import label_array
from ..memory.objects import attribute_values
from ..request import Request


class DeclaredNodes:
    """Collects nodes and edges. A place is whatever `line_of` turns into a line, if given."""

    def __init__(self, line_of: Callable[[int], int] | None = int) -> None:
        self._line_of = line_of
        self._codes: dict[int | str, int] = {}
        self._labels: dict[int, int | str] = {}  # by code, in the order of declaration
        self._first_use = array("q")
        self._ends = array("q")
        self.weights: list[object] = []  # one an edge, None where it has none
        self.arcs: list[bool | None] = []  # one an edge: whether it is directed, if it says

    def _refusal(self, place: int, cause: str) -> ReadError:
        return ReadError(cause) if self._line_of is None else at_line(self._line_of(place), cause)

    def _code(self, node: int | str | None, place: int, missing: str) -> int:
        if node is None:
            raise self._refusal(place, missing)
        code = self._codes.setdefault(node, len(self._codes))
        if code == len(self._first_use):
            self._first_use.append(place)
        return code

    def add_node(self, node: int | str | None, label: int | str | None, place: int) -> None:
        code = self._code(node, place, "a node has no id")
        if code in self._labels:
            raise self._refusal(place, f"two nodes have the id {shown(str(node))}")
        assert node is not None
        self._labels[code] = node if label is None else label

    def add_edge(self, source: int | str | None, target: int | str | None, place: int) -> None:
        self._ends.append(self._code(source, place, "an edge has no source"))
        self._ends.append(self._code(target, place, "an edge has no target"))
        self.weights.append(None)
        self.arcs.append(None)

    def records(self, request: Request, directed: bool | None) -> Records:
        """Return the collected edges.

        `directed` is what the file declares for the edges that do not say.
        """
        for node, code in self._codes.items():
            if code not in self._labels:
                raise self._refusal(
                    self._first_use[code],
                    f"an edge uses the node {shown(str(node))}, which is not declared",
                )
        position = np.argsort(np.fromiter(self._labels, np.int64))
        ends = position[np.array(self._ends)]
        labels, values = list(self._labels.values()), attribute_values(self.weights, request)
        direction = directed
        if self.arcs.count(None) < len(self.arcs):
            direction = of_each([directed if arc is None else arc for arc in self.arcs])
        return Records(label_array(labels), ends[::2], ends[1::2], "", values, (), direction)
