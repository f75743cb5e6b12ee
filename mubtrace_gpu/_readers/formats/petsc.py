"""The two forms in which PETSc's MatView prints a sparse matrix: its rows, or a MATLAB script."""

from __future__ import annotations

import re

import numpy as np
import scipy.sparse as sp

from ..errors import ReadError, at_line, shown, wrong_count
from ..matrix import Matrix
from ..storage.limits import check_declared
from ..storage.text import line_at, numbered_lines
from ..tables.integers import load_table

MARK = re.compile(rb"\s*(?:%?Mat(?:rix)? Object:|% Size = \d+ \d+\s+% Nonzeros = )")
_SCRIPT = re.compile(
    rb"% Size = (\d{1,15}) (\d{1,15})\s[^\[]*?zeros\((\d{1,15}),[34]\);\s*zzz = \["
)
_ROW = re.compile(r"row (\d+):((?:\s*\(\d{1,15}, [^()]+\))*)\s*$")


def read_petsc(data: bytes) -> Matrix:
    if len(re.findall(rb"Mat(?:rix)? Object:", data)) > 1 or data.count(b"zzz = [") > 1:
        raise ReadError("the file holds several PETSc matrices; save each alone")
    script = _SCRIPT.search(data)
    return _read_script(data, script) if script else _read_rows(data)


def _read_script(data: bytes, header: re.Match[bytes]) -> Matrix:
    m, n, count = map(int, header.groups())
    check_declared(max(m, n), count, line := line_at(data, header.start()))
    end = data.find(b"];", header.end())
    table = load_table(data[:end], header.end(), float, ndmin=2) if end > 0 else None
    if table is None or table.shape[1] not in (3, 4):
        raise at_line(line, "expected rows of three or four numbers up to '];'; it may be cut off")
    if len(table) != count:
        raise wrong_count(line, count, len(table), "entry", "entries")
    places = table[:, :2]
    if not np.all((places >= 1) & (places <= (m, n)) & (places == places.round())):
        raise at_line(line, f"an entry is not within the {m:,} x {n:,} that are declared")
    values = table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2]
    return Matrix(sp.coo_array((values, tuple(places.T.astype(np.int64) - 1)), shape=(m, n)), 1)


def _read_rows(data: bytes) -> Matrix:
    """Return the matrix that is printed row by row.

    This form gives no sizes. It lists every row, and so the matrix is taken to be square.
    """
    n, entries = 0, []
    for number, line in numbered_lines(data):
        if not line.strip() or (not n and not line.startswith("row ")):
            continue
        try:
            if not (row := _ROW.match(line)) or row[1] != str(n):
                raise ValueError
            cells = re.findall(r"\((\d+), ([^)]+)\)", row[2].replace(" i)", "j)"))
            entries += [(n, int(j), complex(value.replace(" ", ""))) for j, value in cells]
        except ValueError:
            raise at_line(
                number, f"expected 'row {n}:' and (column, value) pairs, got {shown(line.strip())}"
            ) from None
        n += 1
    if not entries:
        raise ReadError("the PETSc file lists no entries; print it in the format ascii_matlab")
    rows, columns, values = map(np.array, zip(*entries, strict=True))
    if columns.max() >= n:
        raise ReadError(f"column {columns.max()} is past the last row; the file may be cut off")
    values = values if values.imag.any() else values.real
    # One triangle is printed of a matrix of the types seqsbaij and mpisbaij.
    symmetry = "symmetric" if re.search(rb"type: \w*sbaij", data) else "general"
    return Matrix(sp.coo_array((values, (rows, columns)), shape=(n, n)), 0, "", symmetry)
