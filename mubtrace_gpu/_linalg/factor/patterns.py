"""What a sparse pattern says of a determinant, and of the cost of an LU. All on the host.

With pivots on the diagonal, L and U lie within the Cholesky factor of the pattern of A + Aᵀ. With
partial pivoting, they are no larger than that of AᵀA, whichever rows are chosen (George and Ng,
1985). So the orderings of symmetric patterns give both costs in advance.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._backends.entries import SparseEntries
from ..._backends.interface import Backend, Csr
from ..._backends.interrupts import interruptibly
from ..._backends.squares import Square
from ..._backends.weights import kept, rows_of, without_zeros
from ..errors import singular

_PATHS_AN_ENTRY, _FEW_PATHS = 128, 2**26  # beyond both, the pattern of AᵀA is not formed
_FLOW_ENTRY = 2500  # nanoseconds, on a shuffled grid with random entries; most matrices take less


def essential(A: Square) -> Square:
    """Return a sparse matrix with the same |det|, no zero on its diagonal, and the fewest entries.

    Rows are matched to columns. The matrix is then block triangular over its strong components,
    and the entries between blocks take no part in its determinant (Dulmage and Mendelsohn, 1958).
    """
    from scipy.sparse.csgraph import connected_components

    matrix = without_zeros(A.content) if A.sparse else _csr(scipy.sparse.csr_array(A.values))
    B = matrix.to_scipy()
    if not B.diagonal().all():
        rows = _matched_rows(matrix)
        if (rank := int((rows >= 0).sum())) < A.n:
            raise singular(f"its pattern of zeros allows a rank of at most {rank:,}, of {A.n:,}")
        matrix = _csr(B[rows])
    count, blocks = connected_components(_pattern(matrix), connection="strong")
    if count == 1:
        return Square(matrix)
    inside = blocks[rows_of(matrix)] == blocks[matrix.indices]
    return Square(dataclasses.replace(kept(matrix, inside), data=Square(matrix).values[inside]))


def _matched_rows(matrix: Csr) -> NDArray[np.intp]:
    """Return each column's row in a maximum matching, or −1 for a column that has none.

    Each row first claims its largest entry, and a maximum flow finds the paths that add the rest.
    SciPy's maximum_bipartite_matching takes minutes on a shuffled grid of 100,000 rows.
    """
    n, rows, columns = matrix.n, rows_of(matrix), matrix.indices
    sizes, owners = abs(Square(matrix).values), np.full(n, -1)
    np.maximum.at(largest := np.zeros(n), rows, sizes)
    tops = np.flatnonzero(sizes == largest[rows])
    tops = tops[np.diff(rows[tops], prepend=-1) > 0]
    owners[columns[tops]] = rows[tops]
    free_columns, free_rows = np.flatnonzero(owners < 0), np.setdiff1d(np.arange(n), owners)
    if not len(free_rows):
        return owners

    # The nodes are the rows, the columns, a source and a sink. A claimed entry leads backwards.
    claimed, source, sink = owners[columns] == rows, 2 * n, 2 * n + 1
    tails = np.where(claimed, n + columns, rows), np.full_like(free_rows, source), n + free_columns
    heads = np.where(claimed, rows, n + columns), free_rows, np.full_like(free_columns, sink)
    ends = tuple(np.concatenate(parts).astype(np.intc) for parts in (tails, heads))
    network = scipy.sparse.csr_array((np.ones(len(ends[0]), np.intc), ends), shape=(sink + 1,) * 2)
    flow = interruptibly(_FLOW_ENTRY * network.nnz, _flow, network, source, sink)
    taken = (flow.data > 0) & (flow.row < n)
    owners[flow.col[taken] - n] = flow.row[taken]
    return owners


def _flow(network: Any, source: int, sink: int) -> Any:
    from scipy.sparse.csgraph import maximum_flow

    return maximum_flow(network, source, sink, method="dinic").flow.tocoo()


def may_pivot(A: Square) -> bool:
    """Return whether the pattern of AᵀA, which bounds pivoting's cost, is cheap enough to form.

    One long row makes it dense.
    """
    paths = np.square(np.diff(A.content.indptr), dtype=float).sum()
    return bool(paths <= max(_PATHS_AN_ENTRY * A.content.nnz, _FEW_PATHS))


def bounding_pattern(A: Square, host: Backend, *, pivoting: bool) -> SparseEntries:
    """Return the symmetric pattern whose Cholesky factor bounds an `essential` matrix's LU."""
    P = _pattern(A.content)
    entries = host.entries(
        dataclasses.replace(_csr(P.T.tocsr() @ P if pivoting else P + P.T), data=None)
    )
    assert isinstance(entries, SparseEntries)
    return entries


def _pattern(matrix: Csr) -> Any:
    narrow = np.intc if matrix.nnz < 2**31 else np.int64  # as older SciPy's graph routines need
    arrays = (array.astype(narrow, copy=False) for array in (matrix.indptr, matrix.indices))
    return Csr(matrix.n, *arrays).to_scipy(bool)


def _csr(A: Any) -> Csr:
    A.sort_indices()
    return Csr(A.shape[0], A.indptr, A.indices, A.data)
