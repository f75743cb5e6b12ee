"""Text in any supported encoding as UTF-8 bytes, and its lines under any line end."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import ReadError, at_line, shown

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
MAX_LINES_IN_A_CELL = 200  # a quote that is open for longer is taken for a stray one
_XML_ENCODING = re.compile(rb"""<\?xml[^>]{0,80}encoding\s*=\s*["']([\w.-]+)""")
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n|\Z)")
# Decoding leaves a lone surrogate for each byte that is not UTF-8.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
# Western names do not have four accented letters in a row. Other code pages, misread, do.
_GARBLED = re.compile(f"[{''.join(_WINDOWS_1252.values())}]{{4}}")


def to_utf8(data: bytes) -> tuple[bytes, bool]:
    """Return the text, and whether some of it was taken for Windows-1252."""
    guessed = False
    if encoding := marked_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise undecodable(encoding, error) from error
    elif not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files keep their marks
        try:
            data.decode()
        except UnicodeDecodeError:
            # Byte by byte, so that a name is one node even where an editor mixed the two encodings.
            data = data.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
            guessed = True
    return data.removesuffix(b"\x1a"), guessed  # DOS ends a file with Ctrl-Z


def undecodable(encoding: str, error: Exception) -> ReadError:
    return ReadError(f"the text is not valid {encoding}, or is cut off ({error})")


def refuse_garbled(labels: Iterable[object], data: bytes) -> None:
    """Refuse names that show a text not to be Windows-1252. `data` is the text, or its start."""
    for label in labels:
        if isinstance(label, str) and (garbled := _GARBLED.search(label)):
            at = data.find(garbled[0].encode())
            raise ReadError(
                f"{f'line {line_at(data, at)}: ' * (at >= 0)}the encoding is not UTF-8, and "
                f"{shown(label)} does not look like Windows-1252; save the file as UTF-8"
            )


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){4}", data):
        return "utf-16-le"
    if re.match(rb"(?:\0[\t-~]){4}", data):
        return "utf-16-be"
    declared = _XML_ENCODING.match(data)
    if declared and not declared[1].lower().startswith((b"utf", b"us-ascii")):
        return declared[1].decode()
    return None


def text_stream(data: bytes, start: int = 0) -> io.TextIOWrapper:
    """Return the text from byte `start` on, with every line end as LF."""
    raw = io.BytesIO(data)
    raw.seek(start)
    return io.TextIOWrapper(raw, encoding="utf-8")


def numbered_lines(data: bytes, start: int = 0) -> Iterator[tuple[int, str]]:
    return enumerate(text_stream(data, start), line_at(data, start))


def head_lines(data: bytes) -> Iterator[tuple[int, str, int]]:
    """Yield (number, text, offset of the next line). Slower than `numbered_lines`."""
    for number, match in enumerate(_LINE.finditer(data), 1):
        if match[0]:
            yield number, match[1].decode(), match.end()


def cuts_at_lines(data: bytes, start: int, size: int) -> list[int]:
    """Return the offsets that cut the text from `start` on, at line ends `size` bytes apart."""
    cuts = [start]
    while cuts[-1] < len(data):
        rest_of_line = _LINE.match(data, min(cuts[-1] + size, len(data)))
        cuts.append(rest_of_line.end() if rest_of_line else len(data))
    return cuts


def ends_in_line(data: bytes) -> bool:
    """Return whether the text's last line lacks its line end."""
    return data[-1:] not in b"\r\n"


def line_at(data: bytes, offset: int) -> int:
    return 1 + line_ends(data[:offset])


def line_ends(data: bytes) -> int:
    """Return the number of line ends: LF, CRLF or CR."""
    text = np.frombuffer(data, np.uint8)
    feeds = text == ord("\n")
    if b"\r" not in data:
        return int(np.count_nonzero(feeds))
    returns = text == ord("\r")
    return int(np.count_nonzero(feeds | returns) - np.count_nonzero(returns[:-1] & feeds[1:]))


def count_in(word: str, line: int, meaning: str) -> int:
    """Read a size from a header."""
    if not re.fullmatch(r"\+?[0-9]{1,40}", word):
        raise at_line(line, f"{meaning} must be a whole number, got {word[:40]!r}")
    return int(word)
