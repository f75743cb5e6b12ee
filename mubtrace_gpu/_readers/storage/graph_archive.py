"""The container of a saved graph: an .npz file whose arrays can be mapped, with a checksum.

No member is compressed, and each array starts at a multiple of 64 bytes. The first member holds the
format's version. The archive's comment, which ends the file, holds a checksum of every byte before
it. The members' own CRC-32 would leave the zip headers unchecked, and takes four times as long.

Both the first member's name and the comment mark the file as ours. So one that is damaged at either
end is still refused here, and is not taken for another format. The manual lists the members.
"""

from __future__ import annotations

import io
import math
import mmap
import os
import struct
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._backends import host_backend
from ..errors import ReadError

VERSION = 1
_FIRST = "mubtrace_graph"
_COMMENT, _DIGITS = b"mubtrace graph checksum\0", 16
_BLOCK_BYTES = 2**24  # part of the checksum's definition
_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field
_ZIP64_FIELD, _PADDING_FIELD, _ALIGNMENT = 20, 0xD935, 64
# A mapping holds a file descriptor, of which a program with many small graphs would run out.
_LEAST_MAPPED = 2**20
_PIECE_BYTES = 2**26  # between two waits for the disk, during which Ctrl-C is not heard


class _Mapping(mmap.mmap):
    """Matrices in such a mapping count as being in memory, as they did before they were saved.

    `MappedOperator` would take 3 to 5 times as long over the trace of a random graph's cube.
    """


def is_archive(file: BinaryIO) -> bool:
    """Return whether either end of a seekable file is that of a saved graph."""
    first = f"{_FIRST}.npy".encode()
    file.seek(0)
    head = file.read(_LOCAL_HEADER.size + len(first))
    if head[_LOCAL_HEADER.size :] == first and _LOCAL_HEADER.unpack_from(head)[0] == len(first):
        return True
    file.seek(max(file.seek(0, os.SEEK_END) - len(_COMMENT) - _DIGITS, 0))
    return file.read(len(_COMMENT)) == _COMMENT


def write_archive(file: BinaryIO, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write these vectors and the version to an empty file, which must be readable too."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = _COMMENT + bytes(_DIGITS)
        for name, array in {_FIRST: np.array(VERSION, np.int64), **arrays}.items():
            info = zipfile.ZipInfo(f"{name}.npy")  # dated 1980, so equal graphs give equal files
            start = file.tell() + _LOCAL_HEADER.size + len(info.filename) + _ZIP64_FIELD + 4
            padding = -start % _ALIGNMENT  # NumPy pads its own header likewise
            info.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
            info.external_attr = 0o644 << 16
            with archive.open(info, "w", force_zip64=True) as member:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                raw = np.ascontiguousarray(array).view(np.uint8)
                for at in range(0, len(raw), _PIECE_BYTES):
                    if at:
                        os.fsync(file.fileno())
                    member.write(raw[at : at + _PIECE_BYTES].data)
    file.flush()
    end = file.tell() - _DIGITS
    digits = _checksum(file, end)
    file.seek(end)
    file.write(digits)


class Archive:
    """The arrays of a saved graph whose version and checksum have been checked."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._zip = file, zipfile.ZipFile(file)
        # The version comes first, since a later one may have another checksum.
        version = np.load(io.BytesIO(self._zip.read(f"{_FIRST}.npy")), allow_pickle=False).item()
        if version > VERSION:
            raise ReadError(
                f"the graph was saved in version {version} of the format, and this release reads "
                f"up to version {VERSION}; upgrade mubtrace-gpu"
            )
        if version != VERSION:
            raise ValueError(f"there is no version {version} of the format")
        end = file.seek(-_DIGITS, os.SEEK_END)
        if not self._zip.comment.startswith(_COMMENT):
            raise ValueError("it has no checksum, so another program has rewritten it")
        if file.read(_DIGITS) != _checksum(file, end):
            raise ValueError("its checksum is wrong")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def __getitem__(self, name: str) -> NDArray[Any]:
        """Return a new vector, which can be written to without changing the file or another."""
        file, info = self._file, self._zip.getinfo(f"{name}.npy")
        if info.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed")
        file.seek(info.header_offset)
        start = file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), os.SEEK_CUR)
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        size = math.prod(shape) * dtype.itemsize
        if dtype.hasobject or len(shape) != 1 or file.tell() + size != start + info.file_size:
            raise ValueError(f"{name} is not a vector of plain values")
        array = np.frombuffer(_contents(file, file.tell(), size, writable=True), dtype)
        return np.require(array, dtype.newbyteorder("="), ["A"])


def _checksum(file: BinaryIO, end: int) -> bytes:
    """Return the checksum of the blocks' checksums, in hexadecimal digits."""
    checksum, sums = host_backend().checksum, []
    for start in range(0, end, _BLOCK_BYTES):
        block = np.frombuffer(_contents(file, start, min(_BLOCK_BYTES, end - start)), np.uint8)
        sums.append(checksum(np.pad(block, (0, -len(block) % 8)) if len(block) % 8 else block))
    return b"%016x" % checksum(np.array(sums, np.uint64).view(np.uint8))


def _contents(file: BinaryIO, start: int, size: int, *, writable: bool = False) -> Any:
    """Return a range of the file's bytes: mapped if that can be, and else read."""
    if start + size > file.seek(0, os.SEEK_END):
        raise ValueError("an array runs past its end")
    if size >= _LEAST_MAPPED and not isinstance(file, io.BytesIO):
        before = start % mmap.ALLOCATIONGRANULARITY
        # A system may refuse a private copy that exceeds its memory, or have no mappings at all.
        for access in [mmap.ACCESS_COPY] * writable + [mmap.ACCESS_READ]:
            try:
                mapped = _Mapping(
                    file.fileno(), before + size, access=access, offset=start - before
                )
            except OSError:
                continue
            return memoryview(mapped)[before:]
    file.seek(start)
    file.readinto(contents := bytearray(size))  # type: ignore[attr-defined]
    return contents
