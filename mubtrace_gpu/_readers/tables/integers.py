"""Columns of integers at speed: in C++ with the extension, and by NumPy without.

These parsers take plain digits only, and return None for anything else. The caller then reads line
by line, which gives the same result where both succeed, and names the line where neither does.
"""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.extension import find_extension, thread_count
from ..storage.text import cuts_at_lines, text_stream

_CHUNK_BYTES = 1 << 18
_PADDED = re.compile(rb"[0+](?<![\w.:/-].)\d|-(?<![\w.].)0")
_CACHED_BYTES = 1 << 16  # searched many times over
# What else Python takes for a blank, in UTF-8, by the first byte.
_OTHER_BLANKS = dict.fromkeys(b"\v\f\x1c\x1d\x1e\x1f", b"") | {
    0xC2: rb"[\x85\xa0]",
    0xE1: rb"\x9a\x80",
    0xE2: rb"(?:\x80[\x80-\x8a\xa8\xa9\xaf]|\x81\x9f)",
    0xE3: rb"\x80\x80",
}


def load_table(data: bytes, start: int, dtype: Any, **options: Any) -> NDArray[Any] | None:
    """Return `numpy.loadtxt` of the text from byte `start` on, or None if a line does not fit."""
    with warnings.catch_warnings():
        # It warns of a table without rows, and before NumPy 2.3 of reading 1.5 as the integer 1.
        warnings.filterwarnings("error", message=r".*loadtxt")
        try:
            return np.loadtxt(text_stream(data, start), dtype, comments=None, **options)
        except (ValueError, OverflowError, Warning):
            return None


def chunks(data: bytes, start: int, native: Any) -> tuple[NDArray[Any], ...]:
    """Return the text, its chunks' bounds and their rows' offsets, for kernels/cpu/text.h."""
    cuts = cuts_at_lines(data, start, _CHUNK_BYTES)
    text, bounds = np.frombuffer(data, np.uint8), np.array(cuts, np.int64)
    offsets = np.zeros(len(cuts), np.int64)
    native.count_lines(text, bounds, offsets, thread_count())
    return text, bounds, offsets


def splits_otherwise(data: bytes, start: int, separator: str | None) -> bool:
    """Return whether Python may cut a row otherwise than the extension, at spaces and tabs.

    Between separators, another blank matters only where it hides a quote or a comment's mark.
    """
    hidden = rb"""[ \t]*["'#%]""" if separator else b""
    present: set[int] = set()
    for at in range(start, len(data), _CACHED_BYTES):
        block = data[at : at + _CACHED_BYTES]
        present.update(first for first in _OTHER_BLANKS if first in block)
    patterns = (b"%c%s%s" % (first, _OTHER_BLANKS[first], hidden) for first in present)
    return any(re.compile(pattern).search(data, start) for pattern in patterns)


def read_pairs(
    data: bytes,
    start: int,
    separator: str | None,
    columns: tuple[int, int],
    may_be_padded: bool = True,
    dtype: type[np.uint64] | type[np.int64] = np.uint64,
) -> NDArray[Any] | None:
    """Return two columns of the rows from byte `start` on, with shape (rows, 2).

    Unless they `may_be_padded`, each number must be spelled as Python would print it.
    """
    native, _ = find_extension()
    if native is None:
        if not may_be_padded and _PADDED.search(data, start):
            return None
        return load_table(data, start, dtype, delimiter=separator, usecols=columns, ndmin=2)
    if max(columns) > 1 and splits_otherwise(data, start, separator):  # in a cell passed over
        return None
    text, bounds, offsets = chunks(data, start, native)
    pairs = np.empty((offsets[-1], 2), np.uint64)
    grammar = ord(separator or " "), *columns, may_be_padded, dtype is np.int64
    rows = native.parse_pairs(text, bounds, offsets, *grammar, pairs, thread_count())
    return pairs[:rows].view(dtype) if rows > 0 else None
