"""The one path from batches of a table's rows to its edges, whatever they were read from.

A reader gives each batch's ids to `Rows.ends`, and then the rest of it to `Rows.add`. Nothing of
the batch itself is kept. The rows are refused as soon as it shows that they cannot fit in memory.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends.extension import find_extension
from .._backends.host_memory import free_bytes
from .._backends.reports import report
from .._plurals import counted
from .direction import Direction, of_each
from .errors import LESS_MEMORY, ReadError
from .graph import Records, Values
from .numbering import Numbering, Pairs
from .request import Request

# The measured peak while rows become a graph.
_BYTES_A_ROW, _WITH_ARCS, _WITH_WEIGHTS = 12, 30, 76
_WITHOUT_EXTENSION = 44
_WIDE_INDICES = 16  # bytes more, from 2³¹ stored entries on
_BYTES_A_NODE, _BYTES_A_NAME = 64, 130
_UNCHECKED_BYTES = 2**25  # asking what is free takes longer than reading a small table
# Rows that are only foreseen, from the share of a text that is read, may be fewer by this factor,
# as where the ids ascend and the lines grow longer.
_OVERESTIMATE = 1.5


class _Batch(NamedTuple):
    start: int  # the number of its first row
    rows: int
    values: Values | None
    direction: Direction
    place_of: Callable[[int], str] | None


class Rows:
    """The rows of a table so far. `expected` is the number of all, if that is known."""

    def __init__(self, request: Request, expected: int | None = None) -> None:
        self.ends = Numbering(expected)
        self._request, self._expected = request, expected
        self._batches: list[_Batch] = []
        self._available: int | None = None
        self._differ = False
        self._check_memory(expected or 0, 0)

    @property
    def wants_values(self) -> bool:
        """Return whether the values of further rows can change the graph or its warnings."""
        return self._request.weighted or self._request.matrix or not self._differ

    def add(
        self,
        values: Values | None = None,
        direction: Direction = None,
        share: float | None = None,
        place_of: Callable[[int], str] | None = None,
    ) -> None:
        """Complete the rows whose ends were added last.

        `share` is how much of the input has been read, and `place_of` names where a row of this
        batch stands, for a message.
        """
        start = self._batches[-1].start + self._batches[-1].rows if self._batches else 0
        if values and not (self._request.weighted or self._request.matrix):
            values = values.shortened()
            self._differ |= values.differ
        rows = self.ends.rows
        if rows > start or not self._batches:
            self._batches.append(_Batch(start, rows - start, values, direction, place_of))
        if self._expected:
            share = rows / self._expected
            self._check_memory(max(self._expected, rows), self.ends.distinct)
        else:
            foreseen = int(rows / share) if share else rows
            self._check_memory(rows, self.ends.distinct, foreseen)
        report(f"reading, {counted(rows, 'row')}", share or math.nan)

    def place_of(self, row: int) -> str:
        """Return where a row stands, as a prefix for a message, which may be empty."""
        batch = self._batches[bisect.bisect(self._batches, row, key=lambda b: b.start) - 1]
        return batch.place_of(row - batch.start) if batch.place_of else ""

    def records(self, labels: Any, pairs: Pairs, warnings: tuple[str, ...] = ()) -> Records:
        """Return the edges, given what became of `ends.finish()`."""
        self._check_memory(len(pairs), len(labels))
        values, direction = self._values(), self._direction()
        self._batches = [batch._replace(values=None, direction=None) for batch in self._batches]
        records = Records.of_pairs(labels, pairs)
        return records._replace(
            values=values, warnings=warnings, direction=direction, place_of=self.place_of
        )

    def _values(self) -> Values | None:
        """Return all batches' values. An edge of a batch that has none weighs 1."""
        first = next((batch.values for batch in self._batches if batch.values), None)
        if first is None or len(self._batches) == 1:
            return first
        whole = self._request.weighted or self._request.matrix
        numbers = [
            batch.values.numbers if batch.values else np.ones(batch.rows if whole else 1)
            for batch in self._batches
        ]
        return first._replace(numbers=np.concatenate(numbers))

    def _direction(self) -> Direction:
        """Return all batches' direction. Where only others declare one, a row is an arc."""
        declared = [batch.direction for batch in self._batches]
        if all(each is declared[0] for each in declared):
            return declared[0] if declared else None
        each = (
            np.broadcast_to(True if batch.direction is None else batch.direction, batch.rows)
            for batch in self._batches
        )
        return of_each(np.concatenate(list(each)))

    def _check_memory(self, rows: int, nodes: int, foreseen: int = 0) -> None:
        of_nodes = nodes * (_BYTES_A_NODE if self.ends.of_integers else _BYTES_A_NAME)
        least = _bytes_of_rows(max(rows, int(foreseen / _OVERESTIMATE)), self._request) + of_nodes
        if least <= _UNCHECKED_BYTES:
            return
        if self._available is None:
            self._available = free_bytes() + 8 * self.ends.rows
        if least > self._available:
            all_rows = max(rows, foreseen)
            table = f"about {all_rows:,}" if foreseen > rows else f"at least {rows:,}"
            raise ReadError(
                f"too large for memory: its {f'{rows:,}' if self._expected else table} rows need "
                f"{(_bytes_of_rows(all_rows, self._request) + of_nodes) // 10**6:,} MB, and "
                f"{self._available // 10**6:,} MB are free; {_lighter(self._request)}{LESS_MEMORY}"
            )


def _bytes_of_rows(rows: int, request: Request) -> int:
    a_row = _WITH_WEIGHTS if request.weighted else _WITH_ARCS if request.directed else _BYTES_A_ROW
    a_row = a_row if find_extension()[0] else max(a_row, _WITHOUT_EXTENSION)
    return rows * (a_row + _WIDE_INDICES * (2 * rows >= 2**31))


def _lighter(request: Request) -> str:
    asked = {"weights": request.weighted, "arcs": request.directed}
    kept = " and ".join(name for name, is_asked in asked.items() if is_asked)
    least = _bytes_of_rows(1, Request())
    return f"without its {kept} a row takes {least} bytes; " if kept else ""
