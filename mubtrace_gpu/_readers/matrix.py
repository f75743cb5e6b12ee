"""A matrix as its file stores it, and the way from there to CSR or to a graph's edges."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backends.edges import index_type
from .._plurals import counted
from .errors import ReadError, shown
from .graph import Records, Values
from .request import Request
from .storage.limits import check_declared
from .two_modes import side_labels

_HALF = (
    "no entry off the diagonal has its mirror, so the matrix is read as triangular or at least "
    "unsymmetric; if they are half of a symmetric one, pass symmetric=True"
)
_HALF_OF_ARCS = (
    "no entry off the diagonal has its mirror; if they are half of a symmetric matrix, the whole "
    "is the graph's .weights plus the diagonal of its .arcs"
)


class Matrix(NamedTuple):
    entries: sp.coo_array
    first_label: int  # the number that the file's format gives to the first row
    remark: str = ""
    symmetry: str = "general"  # otherwise, `entries` holds one triangle
    pattern: bool = False  # a repeated entry is still 1
    labels: Any = None  # of the rows, if the file has its own
    warnings: tuple[str, ...] = ()
    chosen_values: bool = False  # they are from the column that `weight` names

    def entry(self, row: int, column: int) -> str:
        """Return an entry's name for a message, with the file's own labels or numbers."""
        names = (
            str(i + self.first_label) if self.labels is None else shown(str(self.labels[i]))
            for i in (row, column)
        )
        return f"entry ({', '.join(names)})"


class Dense(NamedTuple):
    """A square table of numbers."""

    values: Any
    labels: Any
    remark: str = ""


def from_array(array: Any, first_label: int, remark: str = "") -> Matrix:
    """Return the matrix of a dense array, or of a sparse one whose indices are valid."""
    if array.ndim != 2 or array.dtype.kind not in "biufc":
        raise ReadError(
            f"the array has shape {array.shape} and type {array.dtype}, not a matrix of numbers"
        )
    check_declared(max(array.shape), 0)
    # SciPy's sparse types have neither half precision nor a foreign byte order.
    dtype = array.dtype.newbyteorder("=")
    array = array.astype(np.float32 if dtype == np.float16 else dtype, copy=False)
    return Matrix(sp.coo_array(array), first_label, remark)


def from_dense(dense: Dense) -> Matrix:
    return from_array(dense.values, 0, dense.remark)._replace(labels=dense.labels)


def are_entries(records: Records) -> bool:
    """Return whether the values differ, the ids count rows, and each row has its diagonal entry."""
    labels = records.labels
    if not (records.values and records.values.differ) or labels.dtype == object:
        return False
    if labels[0] not in (0, 1) or int(labels[-1]) - int(labels[0]) + 1 != len(labels):
        return False
    return has_weighted_diagonal(records)


def has_weighted_diagonal(records: Records) -> bool:
    """Return whether a table has values and a self-loop at every node, as few graphs do."""
    labels, sources, targets = records[:3]
    if not records.values or records.values.all_ones:
        return False
    return len(np.unique(sources[sources == targets])) == len(labels)


def as_rows(records: Records, called_edges: bool) -> Records:
    """Return entries whose ids are labels, unless they may be row numbers: from 0 or 1 on."""
    labels = records.labels
    if labels.dtype == object or labels[0] not in (0, 1) or called_edges:
        return records._replace(labels=labels.astype(object))
    if not (empty := int(labels[-1]) - int(labels[0]) + 1 - len(labels)):
        return records
    warning = (
        f"the ids are read as row numbers, which leaves {counted(empty, 'row')} empty; if they are "
        "only labels, call their columns Source and Target"
    )
    return records._replace(warnings=(*records.warnings, warning))


def from_triplets(places: Records, values: Any) -> Matrix:
    """Return the matrix with these entries.

    Integers count rows from 0 if there is a 0, and else from 1. Names are rows as they come.
    """
    labels, rows, columns = places[:3]
    n, first = len(labels), 0
    if labels.dtype != object and n:
        if labels[0] < 0:
            raise ReadError(f"an index of a matrix cannot be negative, got {labels[0]}")
        first = int(labels[0] > 0)
        n = int(labels[-1]) + 1 - first
        check_declared(n, len(values))
        rows, columns = (labels[ends].astype(np.int64) - first for ends in (rows, columns))
    values = values.astype(np.result_type(values, np.float64))
    below, above = (bool(np.any(side)) for side in (rows > columns, rows < columns))
    entries, half = sp.coo_array((values, (rows, columns)), shape=(n, n)), below != above
    if below and above and labels.dtype == object:  # names come in no order that makes a triangle
        stored = sp.csr_array(entries).astype(bool)
        half = stored.multiply(stored.T).count_nonzero() == np.count_nonzero(stored.diagonal())
    return Matrix(
        entries,
        first,
        places.remark if labels.dtype == object else f"{places.remark}, indices from {first}",
        labels=labels if labels.dtype == object else None,
        warnings=(*places.warnings, *[_HALF] * bool(half)),
    )


def mirrored(matrix: Matrix) -> Matrix:
    """Return the whole of a matrix that the caller declares symmetric."""
    n, columns = matrix.entries.shape
    if n != columns:
        raise ReadError(f"the matrix is {n:,} x {columns:,}, and a symmetric one must be square")
    if matrix.symmetry != "general":
        return matrix
    stored = _summed(matrix)
    diagonal = stored.diagonal()
    hermitian = np.allclose(diagonal, diagonal.real, rtol=1e-12, atol=0, equal_nan=True)
    mirror = sp.csr_array(stored.T.conj() if hermitian else stored.T)
    full = _join(matrix, stored, mirror, "it is said to be symmetric", "leave that out")
    return matrix._replace(
        entries=full.tocoo(),
        remark=f"{matrix.remark}, mirrored",
        warnings=tuple(warning for warning in matrix.warnings if warning != _HALF),
    )


def _summed(matrix: Matrix) -> sp.csr_array:
    summed = sp.csr_array(matrix.entries)
    if matrix.pattern:
        summed.data[:] = 1
    summed.eliminate_zeros()
    return summed


def to_csr(matrix: Matrix) -> sp.csr_array:
    """Return the matrix as canonical CSR, with both triangles and without stored zeros."""
    full = _summed(matrix)
    if matrix.symmetry != "general":
        mirror = sp.csr_array(full.T)
        if matrix.symmetry == "hermitian":
            mirror = mirror.conj()
        elif matrix.symmetry == "skew-symmetric":
            mirror = -mirror
        full = _join(
            matrix, full, mirror, f"the banner says {matrix.symmetry}", "change it to general"
        )
    narrow = index_type(max(*full.shape, full.nnz))
    full.indices, full.indptr = (a.astype(narrow, copy=False) for a in (full.indices, full.indptr))
    return full


def _join(
    matrix: Matrix, stored: sp.csr_array, mirror: sp.csr_array, claim: str, remedy: str
) -> sp.csr_array:
    """Return the union of the matrix's stored entries and their mirror image.

    Where both have an entry, as on the diagonal, they must agree.
    """
    rows, columns = stored.astype(bool).multiply(mirror.astype(bool)).nonzero()
    if len(rows):
        given, implied = np.ravel(stored[rows, columns]), np.ravel(mirror[rows, columns])
        # Computed Hermitian matrices often have rounding error in the diagonal's imaginary part.
        differ = ~np.isclose(given, implied, rtol=1e-12, atol=0, equal_nan=True)
        if differ.any():
            i = int(np.argmax(differ))
            raise ReadError(
                f"{matrix.entry(rows[i], columns[i])} is {given[i]}, but {claim}, which "
                f"makes it {implied[i]}; if that is wrong, {remedy}"
            )
        mirror[rows, columns] = 0
    return stored + mirror


def to_records(matrix: Matrix, request: Request) -> Records:
    """Return every non-zero as an edge."""
    n, columns = matrix.entries.shape
    if n != columns and not request.bipartite:
        raise ReadError(
            f"the matrix is {n:,} x {columns:,}, and a graph's adjacency matrix must be square; if "
            "its rows and its columns are two kinds of node, pass bipartite=True"
        )
    if request.weighted or request.bipartite:
        entries = to_csr(matrix).tocoo()
    else:
        entries = matrix.entries if matrix.pattern else _summed(matrix).tocoo()
    if np.isnan(entries.data).any():
        i = np.argmax(np.isnan(entries.data))
        entry = matrix.entry(entries.row[i], entries.col[i])
        raise ReadError(f"{entry} is NaN, which is neither an edge nor the lack of one")
    labels = np.arange(matrix.first_label, max(n, columns) + matrix.first_label)
    labels = labels if matrix.labels is None else matrix.labels
    sources, targets = entries.row, entries.col
    direction = matrix.symmetry == "general" or (
        matrix.symmetry == "skew-symmetric" and request.weighted
    )
    if request.bipartite:
        sides = side_labels("left", labels[:n]) + side_labels("right", labels[:columns])
        labels, targets = np.array(sides, object), targets.astype(np.int64) + n
    values, weighted_diagonal = None, False
    if request.weight is not False:
        loops = sources == targets
        values = Values(entries.data if request.weighted else entries.data[~loops])
        weighted_diagonal = bool(np.any(entries.data[loops] != 1))
    warnings = [warning for warning in matrix.warnings if warning != _HALF]
    if _HALF in matrix.warnings and request.directed and weighted_diagonal:
        warnings.append(_HALF_OF_ARCS)
    return Records(
        labels,
        sources,
        targets,
        matrix.remark,
        None if request.names_own_weights and not matrix.chosen_values else values,
        tuple(warnings),
        None if request.bipartite else direction,
        weighted_diagonal,
    )
