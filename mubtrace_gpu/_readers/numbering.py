"""The ids at the ends of a table's rows as 32-bit numbers, a batch at a time.

Ids are numbered in order of first appearance, through one table of the distinct ones, so a row
takes 8 bytes whatever its ids are. Integers from 0 to 2³¹ need no table, and stand for themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backends.extension import find_extension, thread_count
from .errors import ReadError

Pairs: TypeAlias = NDArray[np.int32]  # of shape (rows, 2)

BATCH_ROWS = 2**18
LENGTH_BITS = 20  # of a span, in kernels/cpu/text.h
_SLAB_ROWS = 2**23  # 64 MB, which the allocator gives back to the system when it is freed
_BITS_A_ROW = 32  # in a bitmap of ids; with wider gaps they go through the table


class Numbering:
    """The ends of the rows so far. `expected` is the number of all rows, if that is known."""

    def __init__(self, expected: int | None = None) -> None:
        self.rows, self._expected = 0, expected or 0
        self._native, _ = find_extension()
        self._slabs: list[Pairs] = []
        self._free: Pairs = np.empty((0, 2), np.int32)  # the rest of the last slab
        # At most one of these is in use.
        self._integers: Any = None
        self._names: Any = None
        self._objects: dict[Any, int] | None = None
        self._least = self._largest = 0  # of the integers

    @property
    def distinct(self) -> int:
        """Return the number of ids in the table, which is 0 while there is no table."""
        return len(self._integers or self._names or self._objects or ())

    @property
    def of_integers(self) -> bool:
        return self._names is None and self._objects is None

    def add_integers(self, sources: NDArray[Any], targets: NDArray[Any]) -> bool:
        """Add two columns and return True, unless no 64-bit type would then hold all ids."""
        if not len(sources):
            return True
        signed = [ends for ends in (sources, targets) if ends.dtype.kind == "i"]
        least = min([self._least, *(int(ends.min()) for ends in signed)])
        largest = max(self._largest, int(sources.max()), int(targets.max()))
        if not self.of_integers or (least < 0 and largest >= 2**63):
            return False
        self._least, self._largest = least, largest
        if least < 0 or largest >= 2**31:
            self._start_table()
        pairs = self._room(len(sources))
        if self._integers is None:
            pairs[:, 0], pairs[:, 1] = sources, targets
        else:
            _within_int32(self._integers.add, _bits(sources), _bits(targets), pairs)
        return True

    def add_spans(
        self,
        text: NDArray[np.uint8],
        spans: NDArray[np.uint64],
        accept: Callable[[list[str]], bool] | None = None,
    ) -> bool:
        """Add names that are spans of a UTF-8 text, and return whether that was done.

        It is not if some ids so far are no names, or if `accept` refuses the names that are new.
        """
        if not self._takes_names():
            return False
        before, pairs = len(self._names), np.empty(spans.shape, np.int32)
        _within_int32(self._names.add, text, spans, pairs)
        if accept and not accept(self._names.listed(before)):
            self._names.truncate(before)
            return False
        self._room(len(pairs))[:] = pairs
        return True

    def add_names(self, names: list[str], codes: NDArray[Any]) -> None:
        """Add rows whose ends are positions in a list of names."""
        numbers = self._number_names(names)
        self._room(len(codes))[:] = numbers[codes]

    def add_objects(self, ends: Sequence[Any]) -> None:
        """Add ids of any hashable type, given as the first row's two, the second's, and so on."""
        pairs = self._number_objects(ends).reshape(-1, 2)
        self._room(len(pairs))[:] = pairs

    def spell_integers(self) -> None:
        """Turn the integers so far into names, which keep their numbers."""
        if self.of_integers and self.rows:
            names, rows = list(map(str, self.ids())), self.rows
            self._integers, self.rows = None, 0
            self._number_names(names)
            self.rows = rows

    def ids(self) -> list[Any]:
        """Return the distinct ids, in the order of their numbers."""
        if self._names is not None:
            return self._names.listed(0)
        if self._objects is not None:
            return list(self._objects)
        return self._distinct_integers().tolist() if self.rows else []

    def finish(self) -> tuple[Any, Pairs]:
        """Return the ids, and the rows as positions among them, and let go of both.

        Integers come as an array in ascending order, and other ids as a list.
        """
        if not self.of_integers:
            if self._names is not None:
                self._names.close()  # before Python's strings are made
            ids, self._names, self._objects = self.ids(), None, None
            return ids, self._joined()
        if self._integers is None and self._largest < _BITS_A_ROW * max(self.rows, 1):
            pairs = self._joined()
            return self._rank_in_bitmap(pairs), pairs
        distinct, self._integers = self._distinct_integers(), None
        order = np.argsort(distinct)
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order), dtype=np.int32)
        return distinct[order], renumbered(self._joined(), ranks)

    def _room(self, rows: int) -> Pairs:
        """Return the place of the next rows."""
        if rows > len(self._free):
            self._close_slab()
            ahead = self._expected - self.rows if self._expected > self.rows else 0
            size = max(rows, ahead or (_SLAB_ROWS if self.rows else 0))
            self._free = np.empty((size, 2), np.int32)
            self._slabs.append(self._free)
        room, self._free = self._free[:rows], self._free[rows:]
        self.rows += rows
        return room

    def _close_slab(self) -> None:
        if len(self._free):
            self._slabs[-1] = self._slabs[-1][: -len(self._free)]
        self._free = np.empty((0, 2), np.int32)

    def _joined(self) -> Pairs:
        """Return all rows in one array. Each slab is freed as soon as it is copied."""
        self._close_slab()
        if len(self._slabs) == 1:
            return self._slabs.pop()
        pairs, stop = np.empty((self.rows, 2), np.int32), self.rows
        while self._slabs:
            start = stop - len(self._slabs[-1])
            pairs[start:stop], stop = self._slabs.pop(), start
        return pairs

    def _start_table(self) -> None:
        """Number the integers that have stood for themselves so far."""
        if self._integers is not None:
            return
        self._integers = self._native.IntegerNumbering() if self._native else _SortedIntegers()
        self._close_slab()
        for slab in self._slabs:
            for at in range(0, len(slab), BATCH_ROWS):
                pairs = slab[at : at + BATCH_ROWS]
                _within_int32(self._integers.add, _bits(pairs[:, 0]), _bits(pairs[:, 1]), pairs)

    def _distinct_integers(self) -> NDArray[Any]:
        self._start_table()
        bits = np.empty(len(self._integers), np.uint64)
        self._integers.copy_to(bits)
        return bits if self._largest >= 2**63 else bits.view(np.int64)

    def _rank_in_bitmap(self, pairs: Pairs) -> NDArray[np.int64]:
        """Replace small integers by their ranks, and return the distinct ones."""
        if self._native is None:
            seen = np.zeros(self._largest + 1, bool)
            seen[pairs] = True
            renumbered(pairs, np.cumsum(seen, dtype=np.int32) - 1)
            return np.flatnonzero(seen).astype(np.int64, copy=False)
        bitmap = np.zeros(self._largest // 64 + 1, np.uint64)
        self._native.mark_ids(pairs, bitmap, thread_count())
        self._native.rank_ids(pairs, bitmap, thread_count())
        octets, found = bitmap.astype("<u8", copy=False).view(np.uint8), []
        for at in range(0, len(octets), BATCH_ROWS):  # as a byte a bit, they could outgrow the rows
            bits = np.unpackbits(octets[at : at + BATCH_ROWS], bitorder="little")
            found.append(np.flatnonzero(bits.view(bool)) + 8 * at)
        return np.concatenate(found, dtype=np.int64)

    def _takes_names(self) -> bool:
        if self._native and self.of_integers and not self.rows:
            self._names = self._native.NameNumbering()
        return self._names is not None

    def _number_names(self, names: list[str]) -> NDArray[np.int32]:
        if not self._takes_names():
            return self._number_objects(names)
        encoded = [name.encode() for name in names]
        lengths = np.fromiter(map(len, encoded), np.int64, len(names))
        if (spans := spans_of(np.append(0, lengths.cumsum()))) is None:
            return self._number_objects(names)
        numbers = np.empty(len(names), np.int32)
        _within_int32(self._names.add, np.frombuffer(b"".join(encoded), np.uint8), spans, numbers)
        return numbers

    def _number_objects(self, ids: Sequence[Any]) -> NDArray[np.int32]:
        if self._objects is None:
            self._objects = {known: number for number, known in enumerate(self.ids())}
            self._integers = self._names = None
        numbers = self._objects
        try:
            distinct = dict.fromkeys(ids, 0)
        except TypeError as error:
            raise TypeError(f"a node's id must be an integer or a name ({error})") from None
        for each in distinct:
            distinct[each] = numbers.setdefault(each, len(numbers))
        return np.fromiter(map(distinct.__getitem__, ids), np.int32, len(ids))


def spans_of(offsets: NDArray[Any]) -> NDArray[np.uint64] | None:
    """Return the spans between successive offsets in a text, or None if one is too long."""
    offsets = offsets.astype(np.uint64)
    lengths = np.diff(offsets)
    if lengths.max(initial=0) >> LENGTH_BITS:
        return None
    return offsets[:-1] << np.uint64(LENGTH_BITS) | lengths


def renumbered(pairs: Pairs, table: NDArray[Any]) -> Pairs:
    """Return the same array, with each number replaced by its entry in the table."""
    if native := find_extension()[0]:
        native.renumber(pairs, table.astype(np.int32, copy=False), thread_count())
    else:
        for at in range(0, len(pairs), BATCH_ROWS):
            pairs[at : at + BATCH_ROWS] = table.take(pairs[at : at + BATCH_ROWS])
    return pairs


def _bits(ids: NDArray[Any]) -> NDArray[np.uint64]:
    wide = np.require(ids, np.int64 if ids.dtype.kind == "i" else np.uint64, "A")
    return wide.view(np.uint64)


def _within_int32(add: Callable[..., None], *arguments: Any) -> None:
    try:
        add(*arguments, thread_count())
    except OverflowError:
        raise ReadError("the table has 2**31 distinct ids or more, which is too many") from None


class _SortedIntegers:
    """The extension's IntegerNumbering, by binary search among the sorted ids."""

    def __init__(self) -> None:
        self._ids, self._numbers = np.empty(0, np.uint64), np.empty(0, np.int32)

    def __len__(self) -> int:
        return len(self._ids)

    def add(self, sources: NDArray[Any], targets: NDArray[Any], pairs: Pairs, _: int) -> None:
        given = np.stack([sources, targets], axis=1).ravel()
        ids, firsts, inverse = np.unique(given, return_index=True, return_inverse=True)
        places = np.searchsorted(self._ids, ids)
        known = places < len(self)
        known[known] = self._ids[places[known]] == ids[known]
        numbers, new = np.empty(len(ids), np.int32), np.flatnonzero(~known)
        if len(self) + len(new) >= 2**31:
            raise OverflowError
        numbers[known] = self._numbers[places[known]]
        numbers[new[np.argsort(firsts[new])]] = np.arange(len(self), len(self) + len(new))
        self._numbers = np.insert(self._numbers, places[new], numbers[new])
        self._ids = np.insert(self._ids, places[new], ids[new])
        pairs[:] = numbers[inverse].reshape(-1, 2)

    def copy_to(self, ids: NDArray[np.uint64]) -> None:
        ids[self._numbers] = self._ids
