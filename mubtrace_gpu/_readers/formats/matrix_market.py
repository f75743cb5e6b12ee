"""Matrix Market, in coordinate and array form.

NumPy parses the numbers. `scipy.io.mmread` (1.17) reads 1.5D+02 as 1.5 and 1,5 as 1, pads a
cut-off symmetric array with zeros, and crashes the interpreter on a NUL byte.
"""

from __future__ import annotations

import re
from array import array
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._backends.edges import index_type
from ..errors import ReadError, at_line, shown, wrong_count
from ..matrix import Matrix
from ..storage.limits import check_declared
from ..storage.text import count_in, head_lines, numbered_lines
from ..tables.cells import whole_number
from ..tables.integers import load_table, read_pairs

BANNER = re.compile(r"(?i)\s*%+\s*MatrixMarket\s+(?=matrix|vector)|\s*%%MatrixMarket")
_WORDS = {
    "object": ("matrix",),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "complex", "integer", "unsigned-integer", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


class _Header(NamedTuple):
    form: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int  # of the sizes
    end: int  # the offset of the first entry

    @property
    def parts(self) -> int:
        """Return how many numbers make one value."""
        return {"pattern": 0, "complex": 2}.get(self.field, 1)


def read_matrix_market(data: bytes) -> Matrix:
    header = _read_header(data)
    remark = f"{header.form} {header.field} {header.symmetry}"
    indices, numbers = _read_quickly(data, header) or _read_lines(data, header)
    if header.form == "coordinate":
        rows, columns = (np.subtract(i, 1).astype(index_type(max(header.shape))) for i in indices.T)
    elif header.symmetry == "general":
        columns, rows = np.divmod(np.arange(header.entries), max(header.shape[0], 1))
    else:
        columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")

    values: NDArray[Any]
    if header.field == "pattern":
        values = np.ones(header.entries)
    elif header.field == "complex":
        values = np.ascontiguousarray(numbers).view(np.complex128)[:, 0]
    else:
        values = np.ascontiguousarray(numbers[:, 0])
    entries = sp.coo_array((values, (rows, columns)), shape=header.shape)
    return Matrix(entries, 1, remark, header.symmetry, header.field == "pattern")


def _read_header(data: bytes) -> _Header:
    words: list[str] = []
    comment = (0, "", 0)
    for number, text, end in head_lines(data):
        if not words and (banner := BANNER.match(text)):
            words = [*text[banner.end() :].lower().split(), "", "", "", ""]
            for (meaning, allowed), word in zip(_WORDS.items(), words, strict=False):
                if word not in allowed:
                    raise at_line(
                        number,
                        f"the banner's {meaning} must be {' or '.join(allowed)}, got {shown(word)}",
                    )
        elif text.lstrip().startswith(("%", "#")):
            comment = (number, text.strip("%# \t"), end)
        elif text.strip():
            break
    else:
        raise ReadError("the Matrix Market file ends before its line of sizes; it may be cut off")
    if not words:
        raise at_line(
            number,
            "no %%MatrixMarket banner comes before this line; add one, or if this is another kind "
            "of table, give the file another suffix",
        )
    _, form, field, symmetry = words[:4]
    names = ["rows", "columns", "entries"][: 3 if form == "coordinate" else 2]
    # Some Network Repository files have their sizes in a comment.
    if len(text.split()) == 2 < len(names) and re.fullmatch(r"\d+\s+\d+\s+\d+", comment[1]):
        number, text, end = comment
    sizes = text.partition("%")[0].split()
    if len(sizes) != len(names):
        raise at_line(number, f"expected the numbers of {', '.join(names)}, got {shown(text)}")
    m, n, *count = (
        count_in(size, number, f"the number of {name}")
        for size, name in zip(sizes, names, strict=True)
    )
    if symmetry != "general" and m != n:
        raise at_line(number, f"a {symmetry} matrix must be square, got {m:,} x {n:,}")
    if form == "array" and field == "pattern":
        raise at_line(number, "a pattern matrix cannot be in array form")
    triangle = n * (n - 1) // 2 if symmetry == "skew-symmetric" else n * (n + 1) // 2
    entries = count[0] if count else m * n if symmetry == "general" else triangle
    check_declared(max(m, n), entries, number)
    return _Header(form, field, symmetry, (m, n), entries, number, end)


def _read_quickly(data: bytes, header: _Header) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Return the indices and the values' parts, or None if the body is at all irregular."""
    indices: NDArray[Any] | None
    if header.field == "pattern":
        indices, numbers = read_pairs(data, header.end, None, (0, 1)), np.empty(0)
    else:
        dtype = [
            ("indices", np.int64, (2 if header.form == "coordinate" else 0,)),
            ("numbers", np.int64 if "integer" in header.field else np.float64, (header.parts,)),
        ]
        table = load_table(data, header.end, dtype, ndmin=1)
        if table is None:
            return None
        indices, numbers = table["indices"], table["numbers"]
    if indices is None or len(indices) != header.entries:
        return None
    bounds = zip(indices.T, header.shape, strict=False)
    return (indices, numbers) if all(1 <= i.min() <= i.max() <= n for i, n in bounds) else None


def _read_lines(data: bytes, header: _Header) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the indices and the values' parts, or name the faulty line.

    Comments and Fortran's numbers may be among the entries.
    """
    indices, numbers = array("q"), array("d")
    for number, line in numbered_lines(data, header.end):
        words = line.partition("%")[0].split()
        if not words or words[0].startswith("#"):
            continue
        if header.form == "coordinate":
            if len(words) < 2 + header.parts or (header.parts and len(words) > 2 + header.parts):
                raise at_line(
                    number,
                    f"{'short' if len(words) < 2 + header.parts else 'long'} row: a {header.field} "
                    f"entry has {2 + header.parts} numbers, got {shown(line.strip())}",
                )
            for word, size in zip(words, header.shape, strict=False):
                index = whole_number(word)
                if index is None or not 1 <= index <= size:
                    raise at_line(number, f"the index {shown(word)} is not from 1 to {size:,}")
                indices.append(index)
            words = words[2 : 2 + header.parts]
        numbers.extend(_value(word, number) for word in words)

    found = len(indices) // 2 if header.form == "coordinate" else len(numbers) // header.parts
    if found != header.entries or len(numbers) != found * header.parts:
        raise wrong_count(header.line, header.entries, found, "entry", "entries")
    parts = np.array(numbers).reshape(found, header.parts)
    if "integer" in header.field and np.all((abs(parts) < 2**53) & (parts == np.round(parts))):
        parts = parts.astype(np.int64)
    return np.array(indices).reshape(-1, 2), parts


def _value(word: str, line: int) -> float:
    try:
        if "_" not in word:
            return float(word.replace("D", "e").replace("d", "e"))
    except ValueError:
        pass
    raise at_line(line, f"the value {shown(word)} is not a number")
