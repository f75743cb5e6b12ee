"""All the bytes of a data file, through compression and archives, in memory."""

from __future__ import annotations

import io
import re
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from ..errors import ReadError, shown
from . import stream as streams
from .limits import check_content, collected
from .stream import Stream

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
    with Stream(path) as stream:
        return whole_source(stream)


def whole_source(stream: Stream) -> Source:
    source, layers = Source(stream.whole(), stream.name), stream.layers
    while inner := _unwrap(source):
        source, layers = inner, streams.another_layer(layers)
    return source


def read_bounded(stream: IO[bytes]) -> bytes:
    """Read to the end, but stop a stream that would fill the memory."""
    return collected(iter(lambda: stream.read(streams.BLOCK_BYTES), b""))


def archive_of(data: bytes) -> str:
    """Return "zip" or "tar" if the bytes start as one of those, and else nothing."""
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    return "tar" * (data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257])


def _unwrap(source: Source) -> Source | None:
    """Return the source without its outermost layer, or None if it has none."""
    if kind := streams.compression_of(source.data):
        data = collected(streams.decompressed(streams.in_pieces([source.data]), kind))
        return Source(data, streams.without_compression(source.name), source.member)
    if kind := archive_of(source.data):
        with streams.unpacking(kind):
            return _from_zip(source.data) if kind == "zip" else _from_tar(source.data)
    return None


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
