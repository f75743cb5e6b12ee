"""Harwell-Boeing and Rutherford-Boeing: a matrix by columns, in Fortran's fields of fixed width.

`scipy.io.hb_read` (1.17) takes only real unsymmetric matrices under the older header.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._plurals import counted
from ..errors import at_line, shown, wrong_count
from ..matrix import Matrix
from ..storage.limits import check_declared
from ..storage.text import numbered_lines

TYPE_LINE = re.compile(r"(?i)([rcpiq])([suhzr])([ae])\s+(\d{1,14})\s+(\d{1,14})\s+(\d{1,14})")
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)?")
_GROUP = re.compile(r"(\d{0,3})\(([^()]{0,40})\)")
_EDIT = re.compile(
    r"([+-]?\d{1,2})P|(\d{0,3})(?:(X)|(?:E[SN]|[IEDFG])([1-9]\d?)(?:\.(\d\d?)(?:E\d)?)?)"
)
_REAL = re.compile(r"(?i)([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]\s?([+-]?\d{1,4})|([+-]\d{1,4}))?")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


class _LineFormat(NamedTuple):
    """What a Fortran format says of one line."""

    fields: list[slice]
    scale: int  # the power of ten of 1P
    decimals: int


def _layout(format: str) -> _LineFormat:
    """Return the layout of a format such as (16I5), (1P,4E20.12) or (3(1X,I1))."""
    fields, at, scale, decimals = [], 0, 0, 0
    flat = _GROUP.sub(lambda group: f"{group[2]}," * int(group[1] or 1), format[1:])
    for power, repeats, skip, width, places in _EDIT.findall(flat):
        scale, decimals = int(power or scale), int(places or decimals)
        for _ in range(0 if power else max(int(repeats or 1), 1)):
            fields += [] if skip else [slice(at, at + int(width))]
            at += int(width or 1)
    return _LineFormat(fields, scale, decimals)


def read_harwell_boeing(data: bytes) -> Matrix:
    lines = numbered_lines(data)
    _, counts, kinds, formats = (next(lines, (0, ""))[1] for _ in range(4))
    if not (declared := TYPE_LINE.match(kinds)):
        raise at_line(3, f"expected a type such as RSA and three sizes, got {shown(kinds.strip())}")
    field, symmetry, storage = (letter.lower() for letter in declared.groups()[:3])
    m, n, count = map(int, declared.groups()[3:])
    if storage == "e" or field == "q":
        held = "finite elements that are not assembled" if storage == "e" else "no values"
        raise at_line(3, f"the file holds {held}; download the Matrix Market form")
    if symmetry in _SYMMETRIES and m != n:
        raise at_line(3, f"a {_SYMMETRIES[symmetry]} matrix must be square, got {m:,} x {n:,}")
    check_declared(max(m, n), count, 3)
    layouts = list(map(_layout, _FORMAT.findall(formats[:200].replace(" ", "").upper())))
    layouts = [layout for layout in layouts if layout.fields]
    parts = {"p": 0, "c": 2}.get(field, 1)
    if len(layouts) < 2 + bool(parts):
        raise at_line(4, f"expected Fortran formats such as (16I5), got {shown(formats.strip())}")
    if "".join(counts.split()[4:5]).strip("0"):
        next(lines, None)  # describes the right-hand sides

    pointers = _integers(lines, layouts[0], n + 1, count + 1, "column pointer") - 1
    if pointers[0] or pointers[-1] != count or (np.diff(pointers) < 0).any():
        raise at_line(5, f"the column pointers must rise from 1 to {count + 1:,}")
    rows = _integers(lines, layouts[1], count, m, "row number") - 1
    values: NDArray[Any] = np.ones(count)
    if parts:
        fields = _fields(lines, layouts[2], parts * count, "value")
        values = np.fromiter((_real(*found, layouts[2]) for found in fields), float)
        values = values.view(complex) if parts == 2 else values
    columns = np.repeat(np.arange(n), np.diff(pointers))
    entries = sp.coo_array((values, (rows, columns)), shape=(m, n))
    return Matrix(
        entries, 1, declared[0][:3].upper(), _SYMMETRIES.get(symmetry, "general"), not parts
    )


def _fields(
    lines: Iterator[tuple[int, str]], layout: _LineFormat, count: int, noun: str
) -> Iterator[tuple[int, str]]:
    fields, found = layout.fields, 0
    across, width = len(fields), max(field.stop - field.start for field in fields)
    for number, line in itertools.islice(lines, -(-count // across)):
        wanted, words = min(across, count - found), line.split()
        # Some writers, SciPy among them, keep fields apart but not to their declared width.
        if len(words) != wanted or max(map(len, words)) > width:
            words = [line[field].strip() for field in fields[:wanted]]
        found += wanted
        if not all(words) or (line[-1] != "\n" and len(line) < fields[wanted - 1].stop):
            raise at_line(
                number, f"short row: expected {counted(wanted, noun)}, got {shown(line.strip())}"
            )
        yield from ((number, word) for word in words)
    if found < count:
        raise wrong_count(3, count, found, noun)


def _integers(
    lines: Iterator[tuple[int, str]], layout: _LineFormat, count: int, largest: int, noun: str
) -> NDArray[np.int64]:
    def value(number: int, word: str) -> int:
        if not (word.isdecimal() and 1 <= int(word) <= largest):
            raise at_line(number, f"a {noun} must be from 1 to {largest:,}, got {shown(word)}")
        return int(word)

    return np.fromiter(itertools.starmap(value, _fields(lines, layout, count, noun)), np.int64)


def _real(number: int, word: str, layout: _LineFormat) -> float:
    """Return the number in a field.

    A long exponent may lack its letter. Without one, the format's scale factor applies.
    """
    if not (found := _REAL.fullmatch(word)):
        raise at_line(number, f"the value {shown(word)} is not a number")
    exponent = int(found[2] or found[3] or -layout.scale)
    if "." not in found[1] and layout.decimals and float(found[1]):
        raise at_line(
            number,
            f"the value {shown(word)} has no decimal point, which Fortran would put before its "
            f"last {counted(layout.decimals, 'digit')}, and other programs at its end",
        )
    return float(f"{found[1]}e{exponent}")
