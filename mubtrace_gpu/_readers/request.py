"""What the caller wants from an input, besides its format."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Column: TypeAlias = str | int  # a name, or a position from 0
Weight: TypeAlias = Column | bool | None


class Request(NamedTuple):
    columns: tuple[Column, Column] | None = None
    weight: Weight = None
    name: str | None = None  # one of several matrices or sheets
    matrix: bool = False  # a matrix is wanted, and not a graph
    directed: bool | None = None
    bipartite: bool | None = None
    symmetric: bool = False
    progress: bool = False

    @property
    def weighted(self) -> bool:
        return self.weight is not None and self.weight is not False

    @property
    def attribute(self) -> str:
        """Return the name of the weights, where edges have attributes."""
        return self.weight if isinstance(self.weight, str) else "weight"

    @property
    def names_own_weights(self) -> bool:
        """Return whether the weights must be found under a name or position of the caller's."""
        return self.weighted and self.weight is not True and self.weight != "weight"


def checked_request(
    columns: Any = None,
    weight: Any = None,
    name: Any = None,
    *,
    matrix: bool = False,
    directed: Any = None,
    bipartite: Any = None,
    symmetric: Any = False,
    progress: Any = False,
) -> Request:
    if columns is not None:
        if not hasattr(columns, "__len__") or isinstance(columns, str | set) or len(columns) != 2:
            raise ValueError(f"columns must be a pair of names or positions, got {columns!r}")
        columns = tuple(_column("columns", column) for column in columns)
        if columns[0] == columns[1]:
            raise ValueError(f"an edge's ends need two different columns, got {columns[0]!r} twice")
    if isinstance(weight, bool | np.bool_):
        weight = bool(weight)
    elif weight is not None:
        weight = _column("weight", weight)
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}")
    directed, bipartite = _truth("directed", directed), _truth("bipartite", bipartite)
    if _truth("symmetric", symmetric) and (directed or bipartite):
        other = "directed" if directed else "bipartite"
        raise ValueError(f"symmetric=True and {other}=True cannot be combined")
    return Request(
        columns, weight, name, matrix, directed, bipartite, bool(symmetric), bool(progress)
    )


def _truth(keyword: str, value: Any) -> bool | None:
    if not (value is None or isinstance(value, bool | np.bool_)):
        raise TypeError(f"{keyword} must be True or False, got {value!r}")
    return None if value is None else bool(value)


def _column(keyword: str, column: Any) -> Column:
    if isinstance(column, str):
        return str(column)
    if isinstance(column, bool) or not isinstance(column, numbers.Integral):
        raise TypeError(f"{keyword} takes a column's name or position, got {column!r}")
    if int(column) < 0:
        raise ValueError(f"a column's position counts from 0, got {column}")
    return int(column)
