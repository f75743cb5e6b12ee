"""From a path to the bytes of its data file, through compression and archives, all in memory."""

from __future__ import annotations

import io
import os
import re
import sys
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from ..errors import MissingFileError, ReadError, shown
from . import limits
from .limits import Content, check_content

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
}
_BLOCK_BYTES = 1 << 22
_MAX_LAYERS = 4
_NOT_DATA = re.compile(
    r"(^|/)(__macosx/|\.[^./]|(readme|licen[sc]e|copying|citation)[^/]*$|(meta|ent|rel)\.[^/]*$)"
    r"|\.(html?|md|pdf|png|jpe?g|bib)$"
)
# An archive's data file is the one member that fits the first pattern that any member fits.
_DATA_MEMBERS = [
    r"(^|/)([^/]+)/\2\.mtx$",  # SuiteSparse, beside its right-hand sides and coordinates
    r"(^|/)out\.[^/]+$",  # KONECT
    r"\.(mtx|edges|edgelist|gml|graphml|net|paj|sif|graph|gr|mat|npz|npy|r[sub]a?)(\.(gz|bz2|xz))?$",
    r"(?<![a-z])(edges|edge_?list|links)[^/]*$",
    r"",
]


class Source(NamedTuple):
    data: bytes
    name: str  # of the innermost file, without a compression suffix
    member: str = ""  # its path in the archive, if it came from one


def load(path: str) -> Source:
    source = Source(_read(path), os.path.basename(path))
    for _ in range(_MAX_LAYERS + 1):
        inner = _unwrap(source)
        if inner is None:
            return source
        source = inner
    raise ReadError(f"more than {_MAX_LAYERS} layers of compression and archives")


def read_bounded(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    """Read to the end, but stop a stream that would fill the memory."""
    content = Content()
    while block := stream.read(_BLOCK_BYTES):
        content.add(block)
    return content.whole()


def _read(path: str) -> bytes:
    try:
        if path == "-":
            if sys.stdin is None:
                raise ReadError("it is closed")
            if not hasattr(sys.stdin, "buffer"):
                return sys.stdin.read().encode()
            return read_bounded(sys.stdin.buffer)
        with open(os.path.expanduser(path), "rb") as file:
            check_content(size := os.fstat(file.fileno()).st_size)
            if 0 < size <= limits.LONGEST_LINE:  # no line can be too long, which spares a copy
                return file.read(size) + read_bounded(file)
            return read_bounded(file)
    except FileNotFoundError:
        hint = "; download it first" if "://" in path else ""
        raise MissingFileError(f"{path}: no such file{hint}") from None
    except OSError as error:
        raise ReadError(f"cannot be read: {error.strerror or error}") from error


def _unwrap(source: Source) -> Source | None:
    """Return the source without its outermost layer, or None if it has none."""
    data, kind = source.data, ""
    try:
        if kind := next((k for k, magic in _COMPRESSIONS.items() if re.match(magic, data)), ""):
            name = re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", source.name)
            return Source(_decompress(data, kind), name, source.member)
        if data.startswith((b"PK\3\4", b"PK\5\6")):
            kind = "zip"
            return _from_zip(data)
        if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
            kind = "tar"
            return _from_tar(data)
    except (ReadError, MemoryError):
        raise
    except EOFError as error:
        raise ReadError(f"the {kind} stream is cut off (truncated); download it again") from error
    except Exception as error:  # each library has exceptions of its own for damaged input
        raise ReadError(f"the {kind} file is damaged or cut off ({error})") from error
    return None


def _decompress(data: bytes, kind: str) -> bytes:
    if kind == "gzip":
        import gzip

        return read_bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
    import bz2
    import lzma

    # Parallel compressors write many streams. bz2.open and lzma.open would end quietly at a
    # damaged one, taking it for trailing garbage.
    content, raw = Content(), io.BytesIO(data)
    while block := raw.read(_BLOCK_BYTES):
        if not (block := block.lstrip(b"\0")):
            continue
        stream = bz2.BZ2Decompressor() if kind == "bzip2" else lzma.LZMADecompressor()
        while not stream.eof:
            if stream.needs_input and not (block := block or raw.read(_BLOCK_BYTES)):
                raise EOFError
            content.add(stream.decompress(block, _BLOCK_BYTES))
            block = b""
        raw.seek(-len(stream.unused_data), io.SEEK_CUR)
    return content.whole()


def _from_zip(data: bytes) -> Source | None:
    import zipfile

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        names = [member.filename for member in members]
        check_content(max((member.file_size for member in members), default=0))
        if "xl/workbook.xml" in names or (names and all(name.endswith(".npy") for name in names)):
            return None  # a workbook, or an .npz file
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise ReadError("this is an office document; save the table as .xlsx or CSV")
        member = members[_data_member(names)]
        if member.flag_bits & 1:
            raise ReadError("the zip file is encrypted; unpack it first")
        with archive.open(member) as stream:
            return _member_source(stream, member.filename)


def _from_tar(data: bytes) -> Source:
    import tarfile

    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        members = [member for member in archive if member.isfile()]
        member = members[_data_member([member.name for member in members])]
        stream = archive.extractfile(member)
        assert stream is not None  # it is a regular file
        return _member_source(stream, member.name)


def _member_source(stream: IO[bytes], name: str) -> Source:
    return Source(read_bounded(stream), PurePosixPath(name).name, name)


def _data_member(names: list[str]) -> int:
    kept = [i for i, name in enumerate(names) if not _NOT_DATA.search(name.lower())]
    for pattern in _DATA_MEMBERS:
        found = [i for i in kept if re.search(pattern, names[i].lower())]
        if len(found) == 1:
            return found[0]
        if found:
            listed = ", ".join(shown(names[i]) for i in found[:4]) + ", ..." * (len(found) > 4)
            raise ReadError(
                f"the archive holds {len(found)} data files ({listed}); unpack the one to read"
            )
    raise ReadError("the archive holds no data file")
