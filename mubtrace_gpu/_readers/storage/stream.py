"""The bytes of a file or of standard input, a block at a time and with compression undone."""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import os
import re
import sys
from collections.abc import Iterable, Iterator
from typing import IO, Any

from ..errors import MissingFileError, ReadError, library_errors
from . import limits
from .text import MAX_LINES_IN_A_CELL, marked_encoding, to_utf8, undecodable

BLOCK_BYTES = 1 << 22
HEAD_BYTES = 1 << 24  # from which the format and a table's layout are told
_MAX_LAYERS = 4
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
}
_PACKED_BYTES = 1 << 17  # at a time, since what follows the end of a stream is copied


class Stream:
    """An open file, as a context manager. It can be read once.

    Attributes:
        name: The file's name, without a suffix of compression.
        head: Its first `head_bytes` or a little more.
        is_whole: Whether that is all.
        is_recoded: Whether some text so far was taken for Windows-1252.
    """

    def __init__(self, path: str, head_bytes: int | None = None) -> None:
        self.name, self.is_recoded, self.layers = os.path.basename(path), False, 0
        self._file, self._is_own = _opened(path)
        self._size = self._read = 0  # of the file itself
        try:
            with contextlib.suppress(OSError, AttributeError):
                self._size = os.fstat(self._file.fileno()).st_size
            self._blocks, self.head = self._raw(), b""
            while kind := compression_of(self._peek(16)):
                self.layers = another_layer(self.layers)
                packed = itertools.chain([self.head], self._blocks)
                self._blocks, self.head = decompressed(self._counted(packed), kind), b""
                self.name = without_compression(self.name)
            head_bytes = head_bytes or HEAD_BYTES
            self.is_whole = len(self._peek(head_bytes)) < head_bytes
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Stream:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_own:
            self._file.close()

    def whole(self) -> bytes:
        """Return all the bytes, unless they would fill the memory or can be no data."""
        limits.check_content(len(self.head) if self.is_whole or self.layers else self._size)
        if self.is_whole and len(self.head) <= limits.LONGEST_LINE:  # which spares a copy
            return self.head
        return limits.collected(self._from_start())

    def text_head(self) -> bytes:
        """Return the whole lines of the head as UTF-8."""
        text = b"".join(_in_utf8([self.head], marked_encoding(self.head), self.is_whole))
        return to_utf8(text if self.is_whole else text[: _last_cut(text)])[0]

    def lines(self) -> Iterator[tuple[bytes, float | None]]:
        """Yield the text as blocks of whole lines in UTF-8, each with the share read, if known."""
        rest, done, share_of_head = b"", 0, self._share()
        for block in _in_utf8(self._from_start(), marked_encoding(self.head), True):
            done, block = done + len(block), rest + block
            cut, share = _last_cut(block), self._share()
            if len(rest := block[cut:]) > limits.LONGEST_LINE:
                raise limits.long_line()
            if share and share == share_of_head:  # which was read ahead
                share *= min(done / len(self.head), 1)
            if cut:
                yield self._as_utf8(block[:cut]), share
        if rest:
            yield self._as_utf8(rest), self._share()

    def _as_utf8(self, lines: bytes) -> bytes:
        text, guessed = to_utf8(lines)
        self.is_recoded |= guessed
        return text

    def _share(self) -> float | None:
        return min(self._read / self._size, 1.0) if self._size else None

    def _from_start(self) -> Iterator[bytes]:
        for at in range(0, len(self.head), BLOCK_BYTES):
            yield self.head[at : at + BLOCK_BYTES]
        yield from self._blocks

    def _peek(self, size: int) -> bytes:
        blocks, total = [self.head] * bool(self.head), len(self.head)
        while total < size and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            total += len(block)
        self.head = b"".join(blocks)
        return self.head

    def _raw(self) -> Iterator[bytes]:
        try:
            while block := self._file.read(BLOCK_BYTES):
                self._read += len(block) * (not self.layers)
                yield block
        except OSError as error:
            raise _unreadable(error) from error

    def _counted(self, packed: Iterable[bytes]) -> Iterator[bytes]:
        """Return compressed bytes in small pieces, which count as read if they are the file's."""
        is_outermost = self.layers == 1
        self._read *= not is_outermost

        def pieces() -> Iterator[bytes]:
            for piece in in_pieces(packed):
                self._read += len(piece) * is_outermost
                yield piece

        return pieces()


def compression_of(data: bytes) -> str:
    return next((kind for kind, magic in _COMPRESSIONS.items() if re.match(magic, data)), "")


def without_compression(name: str) -> str:
    return re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name)


def another_layer(layers: int) -> int:
    if layers == _MAX_LAYERS:
        raise ReadError(f"more than {_MAX_LAYERS} layers of compression and archives")
    return layers + 1


def in_pieces(packed: Iterable[bytes]) -> Iterator[bytes]:
    for block in packed:
        yield from (block[at : at + _PACKED_BYTES] for at in range(0, len(block), _PACKED_BYTES))


def decompressed(pieces: Iterable[bytes], kind: str) -> Iterator[bytes]:
    """Yield blocks of what is compressed in one stream or in many, as parallel programs write.

    bz2.open and lzma.open would end quietly at a damaged stream, taking it for trailing garbage.
    """
    stream, made, size = None, [], 0
    with unpacking(kind):
        for piece in pieces:
            is_drained = False
            while (piece or not is_drained) if stream else (piece := piece.lstrip(b"\0")):
                stream = stream or _decompressor(kind)
                made.append(stream.decompress(piece, BLOCK_BYTES))
                size, is_drained = size + len(made[-1]), len(made[-1]) < BLOCK_BYTES
                piece = (
                    stream.unused_data if stream.eof else getattr(stream, "unconsumed_tail", b"")
                )
                stream = None if stream.eof else stream
                if size >= BLOCK_BYTES:
                    yield b"".join(made)
                    made, size = [], 0
        if stream:
            raise EOFError
    yield b"".join(made)


@contextlib.contextmanager
def unpacking(kind: str) -> Iterator[None]:
    """Raise what `library_errors` does, but say so if the packed bytes end early."""
    with library_errors(kind):
        try:
            yield
        except EOFError as error:
            cause = f"the {kind} stream is cut off (truncated); download it again"
            raise ReadError(cause) from error


def _decompressor(kind: str) -> Any:
    if kind == "gzip":
        import zlib

        return zlib.decompressobj(wbits=31)
    import bz2
    import lzma

    return bz2.BZ2Decompressor() if kind == "bzip2" else lzma.LZMADecompressor()


def _opened(path: str) -> tuple[IO[bytes], bool]:
    """Return the file, and whether it is ours to close."""
    if path == "-":
        if sys.stdin is None:
            raise ReadError("it is closed")
        if not hasattr(sys.stdin, "buffer"):
            return io.BytesIO(sys.stdin.read().encode()), True
        return sys.stdin.buffer, False
    try:
        return open(os.path.expanduser(path), "rb"), True
    except FileNotFoundError:
        hint = "; download it first" if "://" in path else ""
        raise MissingFileError(f"{path}: no such file{hint}") from None
    except OSError as error:
        raise _unreadable(error) from error


def _unreadable(error: OSError) -> ReadError:
    return ReadError(f"cannot be read: {error.strerror or error}")


def _in_utf8(blocks: Iterable[bytes], encoding: str | None, is_all: bool) -> Iterator[bytes]:
    if encoding is None:
        yield from blocks
        return
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
        yield from (decoder.decode(block).encode() for block in blocks)
        decoder.decode(b"", is_all)
    except (UnicodeError, LookupError) as error:
        raise undecodable(encoding, error) from error


def _last_cut(text: bytes) -> int:
    """Return where the last whole row ends. In CSV a quoted cell may hold line breaks."""

    def line_start(stop: int) -> int:
        return text.rfind(b"\n", 0, stop) + 1 or text.rfind(b"\r", 0, stop) + 1

    last = cut = line_start(len(text) - text.endswith(b"\r"))  # a line feed may follow
    if b'"' not in text:
        return last
    quotes = text.count(b'"', 0, cut)
    for _ in range(MAX_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return cut
        earlier = line_start(cut - 1)
        quotes, cut = quotes - text.count(b'"', earlier, cut), earlier
    return last  # the odd quote is a stray one
