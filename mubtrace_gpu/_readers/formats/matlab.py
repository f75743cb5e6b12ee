"""MATLAB files: SuiteSparse's Problem.A, or the one matrix that a file holds.

Versions 5 to 7 are parsed here, because one wrong byte can make `scipy.io.loadmat` (1.17) crash
the interpreter. Such a file is a sequence of elements, each with a type and a length. An array is
an element that holds elements: flags, shape, name, and then its values or its fields.
"""

from __future__ import annotations

import functools
import io
import itertools
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..errors import ReadError, library, library_errors, shown
from ..matrix import Matrix, from_array
from ..request import Request
from ..storage.limits import check_content, check_declared
from .numpy_files import check_indices, one_named

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _SPARSE = 2, 5
_CLASSES = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 5))
_COMPLEX = 0x800

# A variable's name, its shape, and a function that loads it.
_Variable = tuple[str, tuple[int, ...], Callable[[], Any]]


def read_mat(data: bytes, request: Request) -> Matrix:
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None:
        raise ReadError("this is not a whole MATLAB file of version 5 or later")
    with library_errors("MATLAB"):
        if data[512:520] == b"\x89HDF\r\n\x1a\n":
            variables = list(_hdf5_variables(data))
        else:
            elements = _elements(memoryview(data)[128:], order)
            variables = [found for item in elements for found in _variables(*item, order)]
        name, shape, load = _choose(variables, request.name)
        check_declared(max(shape), 0)
        return from_array(load(), 1, f"variable {shown(name)}")


def _choose(variables: list[_Variable], name: str | None) -> _Variable:
    tables = [variable for variable in variables if len(variable[1]) == 2]
    matrices = [variable for variable in tables if min(variable[1]) > 1]
    found = (
        [variable for variable in tables if variable[0] == "Problem.A"]
        or [variable for variable in matrices if variable[1][0] == variable[1][1]]
        or matrices
        or tables
    )
    found = found if name is None else tables
    return found[one_named([variable[0] for variable in found], name, "matrix", "matrices")]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes, packed into the tag
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an element runs past the end")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _numbers(element: tuple[int, memoryview], order: str) -> NDArray[Any]:
    kind, content = element
    if kind not in _TYPES:
        raise ValueError(f"unknown number type {kind}")
    return np.frombuffer(content, order + _TYPES[kind])


def _inflate(content: memoryview) -> memoryview:
    stream, inflated = zlib.decompressobj(), bytearray()
    for at in range(0, len(content), 1 << 18):
        inflated += stream.decompress(content[at : at + (1 << 18)])
        check_content(len(inflated))
    if not stream.eof:
        raise ValueError("a compressed element ends early")
    return memoryview(inflated)


def _variables(kind: int, content: memoryview, order: str, field: str = "") -> Iterator[_Variable]:
    """Yield the numeric arrays in one element: itself, or the fields of a structure."""
    if kind == _COMPRESSED and not field:
        kind, content = next(_elements(_inflate(content), order))
    if kind != _ARRAY:
        raise ValueError(f"expected an array, got an element of type {kind}")
    if not content:
        return
    elements = _elements(content, order)
    flags = int(_numbers(next(elements), order)[0])
    if flags & 0xFF not in (_STRUCT, *_CLASSES):
        return
    sizes, (_, own_name), *parts = elements
    shape = tuple(_numbers(sizes, order).tolist())
    name = field or bytes(own_name).decode("latin-1")
    if flags & 0xFF != _STRUCT:
        if name:  # MATLAB keeps its objects' data in a last array without a name
            yield name, shape, functools.partial(_load, flags, shape, parts, order)
    elif shape == (1, 1) and not field:
        length, names = int(_numbers(parts[0], order)[0]), bytes(parts[1][1])
        for start, part in zip(itertools.count(0, length), parts[2:]):
            key = names[start : start + length].partition(b"\0")[0].decode("latin-1")
            yield from _variables(*part, order, f"{name}.{key}")


def _load(
    flags: int, shape: tuple[int, ...], parts: list[tuple[int, memoryview]], order: str
) -> Any:
    sparse = flags & 0xFF == _SPARSE
    arrays = [_numbers(part, order) for part in parts[: 2 * sparse]]
    values: NDArray[Any]
    if sparse and len(parts[2][1]) == arrays[1][-1]:
        # MATLAB writes a logical sparse matrix as one byte an entry, but tags it as double.
        values = np.frombuffer(parts[2][1], np.int8 if parts[2][0] == 1 else np.uint8)
    else:
        values = _numbers(parts[2 * sparse], order)
    # Values are stored in the narrowest type that holds them; the class gives the real one.
    values = values.astype(_CLASSES[flags & 0xFF])
    if flags & _COMPLEX:
        values = values.astype(np.result_type(values, np.complex64))
        values.imag = _numbers(parts[2 * sparse + 1], order)
    return _csc(values, *arrays, shape=shape) if sparse else values.reshape(shape, order="F")


def _csc(values: NDArray[Any], *structure: NDArray[Any], shape: tuple[int, ...]) -> sp.csc_array:
    indices, indptr = (part.astype(np.int64) for part in structure)
    count = indptr[-1]  # MATLAB may store spare room after the entries
    matrix = sp.csc_array((values[:count], indices[:count], indptr), shape=shape)
    check_indices(matrix)
    return matrix


def _hdf5_variables(data: bytes) -> Iterator[_Variable]:
    """Yield the arrays of version 7.3, which SuiteSparse uses for its largest matrices."""
    h5py = library("h5py", "a MATLAB 7.3 file")

    def values(dataset: Any) -> NDArray[Any]:
        check_content(dataset.nbytes)
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def load(item: Any, shape: tuple[int, ...]) -> Any:
        if isinstance(item, h5py.Dataset):
            return values(item).T
        parts = [values(item[key]) if key in item else np.empty(0) for key in ("data", "ir", "jc")]
        return _csc(*parts, shape=shape)

    def walk(group: Any, prefix: str) -> Iterator[_Variable]:
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            item = group[key]
            if "MATLAB_sparse" in item.attrs:
                shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif isinstance(item, h5py.Group):
                yield from () if prefix else walk(item, key + ".")
                continue
            elif item.attrs.get("MATLAB_class") in (b"char", b"cell"):
                continue
            else:
                shape = item.shape[::-1]
            yield prefix + key, shape, functools.partial(load, item, shape)

    yield from walk(h5py.File(io.BytesIO(data), "r"), "")
