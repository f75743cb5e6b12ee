"""Refuse what cannot fit in memory, before anything is allocated for it."""

from __future__ import annotations

import contextlib
import io
import os
import re
import sys
from pathlib import Path

from .errors import ReadError

# Peak use while a file becomes a CSR matrix.
BYTES_PER_ROW = 32
BYTES_PER_ENTRY = 48
# A dense row of a million numbers has 25 MB, and so has a list of three million neighbours.
LONGEST_LINE = 2**26
# Lines mean nothing in binary files and archives, or in XML, JSON and GML.
_WITHOUT_LINES = re.compile(
    rb"(?s)\x93NUMPY|PK|PAR1|MATLAB |\x1f\x8b|BZh|\xfd7zXZ|.{124}(\x00\x01IM|\x01\x00MI)"
    rb"|.{257}ustar|(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?"
    rb"[\s\0]{0,999}([<{[]|(Creator.{0,999})?graph\s*\[)"
)


def memory_limit() -> int:
    """The least of the physical memory, the container's limit and the address-space limit."""
    if sys.platform == "win32":
        return 2**40  # no portable query; an allocation that fails is still reported cleanly
    import resource

    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    ]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_declared(rows: int, entries: int, line: int | None = None) -> None:
    """Refuse a header that declares more than memory can hold."""
    needed, limit = rows * BYTES_PER_ROW + entries * BYTES_PER_ENTRY, memory_limit()
    if needed > limit:
        raise ReadError(
            f"{f'line {line}: ' if line else ''}the header declares {rows:,} nodes or rows and "
            f"{entries:,} entries, too large for memory: that needs {needed // 10**6:,} MB, "
            f"and there are {limit // 10**6:,} MB"
        )


def check_content(size: int) -> None:
    """Refuse a file whose unpacked bytes would leave no room for what is read from them."""
    limit = memory_limit() // 3
    if size > limit:
        raise ReadError(f"the content is over {limit // 10**6:,} MB, a third of the memory")


class Content(io.BytesIO):
    """Collects a file's bytes, and refuses early what no reader could take."""

    _has_lines = True
    _line = _blanks = 0  # the lengths of the last line, and of the last blocks that were blank

    def add(self, block: bytes) -> None:
        if not self.tell():
            self._has_lines = not _WITHOUT_LINES.match(block)
        self.write(block)
        check_content(self.tell())
        ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
        self._line += min(ends, default=len(block))
        self._blanks = self._blanks + len(block) if block.isspace() or not block else 0
        if self._blanks > LONGEST_LINE:
            raise ReadError(f"over {LONGEST_LINE >> 20} MiB of it are blanks, so it is not data")
        if self._has_lines and self._line > LONGEST_LINE:
            raise ReadError(f"a line is too long: the limit is {LONGEST_LINE >> 20} MiB")
        if ends:
            self._line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
