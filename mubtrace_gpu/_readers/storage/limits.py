"""Refuse what cannot fit in memory, before anything is allocated for it."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable

from ..._backends.host_memory import memory_limit
from ..._plurals import counted
from ..errors import ReadError, TooLarge

# Peak use while a file becomes a CSR matrix.
_BYTES_PER_ROW = 32
_BYTES_PER_ENTRY = 48
# A dense row of a million numbers has 25 MB, and so has a list of three million neighbours.
LONGEST_LINE = 2**26
_HEAD_BYTES = 2**16
_BLANKS = b" \t\n\v\f\r\0"  # with the zero bytes of UTF-16 and UTF-32
# Lines mean nothing in binary files and archives.
_BINARY = re.compile(
    rb"(?s)\x93NUMPY|PK(\x03\x04|\x05\x06)|PAR1\x15|MATLAB \d\.\d MAT-file|\x1f\x8b|\xfd7zXZ\0"
    rb"|BZh[1-9](1AY&SY|\x17rE8P\x90)|.{124}(\x00\x01IM|\x01\x00MI)"
    rb"|(?=.{0,256}\0).{257}ustar[\0 ]"
)
# XML, JSON and GML need no line ends. There the mark that closes an element counts as one.
_CLOSING_MARKS = {
    rb"<(\?xml|!--|!DOCTYPE|(\w+:)?(graphml|gexf)\b)": b">",
    rb'(\[\s*)?\{\s*"': b"}",
    rb'(?i)(#[^\r\n]*[\r\n]\s*|[a-z]\w*[ \t]+("[^"]*"|[\d.]+)\s+)*graph\s*\[': b"]",
}


def check_declared(rows: int, entries: int, line: int | None = None) -> None:
    """Refuse a header that declares more than memory can hold."""
    needed, limit = rows * _BYTES_PER_ROW + entries * _BYTES_PER_ENTRY, memory_limit()
    if needed > limit:
        raise ReadError(
            f"{f'line {line}: ' if line else ''}the header declares "
            f"{counted(rows, 'node or row', 'nodes or rows')} and "
            f"{counted(entries, 'entry', 'entries')}, too large for memory: "
            f"that needs {needed // 10**6:,} MB, and there are {limit // 10**6:,} MB"
        )


def check_content(size: int) -> None:
    """Refuse a file whose unpacked bytes would leave no room for what is read from them."""
    limit = memory_limit() // 3
    if size > limit:
        raise TooLarge(f"the content is over {limit // 10**6:,} MB, a third of the memory")


def long_line() -> ReadError:
    return ReadError(f"a line is too long: the limit is {LONGEST_LINE >> 20} MiB")


def collected(blocks: Iterable[bytes]) -> bytes:
    """Return the blocks joined, unless they would fill the memory or can be no data."""
    content = _Content()
    for block in filter(None, blocks):
        content.add(block)
    return content.whole()


class _Content:
    """Collects a file's bytes, and refuses early what no reader could take."""

    def __init__(self) -> None:
        self._bytes = io.BytesIO()
        self._head = self._closing = self._last = b""  # the last byte that is no blank
        self._binary = False
        # The lengths of the last line, of its part after a closing mark, and of the last blanks.
        self._line = self._element = self._blanks = 0

    def add(self, block: bytes) -> None:
        self._bytes.write(block)
        check_content(self._bytes.tell())
        if len(self._head) < _HEAD_BYTES:
            self._head += block[:_HEAD_BYTES]
            self._binary = bool(_BINARY.match(self._head))
            self._closing = _closing_mark(self._head)

        last = block.rstrip()[-1:] if self._binary else block.rstrip(_BLANKS)[-1:]
        self._last = last or self._last
        self._blanks = 0 if last else self._blanks + len(block)
        if self._blanks > LONGEST_LINE:
            raise ReadError(f"over {LONGEST_LINE >> 20} MiB of it are blanks, so it is not data")
        if not self._binary:
            _, self._line = _runs(self._line, block, b"\r\n")
            longest, self._element = _runs(self._element, block, b"\r\n" + self._closing)
            if longest > LONGEST_LINE:
                raise long_line()

    def whole(self) -> bytes:
        if self._line > LONGEST_LINE and self._last not in (self._closing, b"]"):  # a JSON list
            raise ReadError("the file ends inside an element, so it is cut off; download it again")
        return self._bytes.getvalue()


def _closing_mark(head: bytes) -> bytes:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lstrip()  # in any encoding
    return next((mark for start, mark in _CLOSING_MARKS.items() if re.match(start, text)), b"")


def _runs(before: int, block: bytes, ends: bytes) -> tuple[int, int]:
    """Return the lengths of the first run without `ends`, with `before` bytes, and the last."""
    found = [end for end in ends if end in block]
    if not found:
        return before + len(block), before + len(block)
    return before + min(map(block.find, found)), len(block) - 1 - max(map(block.rfind, found))
