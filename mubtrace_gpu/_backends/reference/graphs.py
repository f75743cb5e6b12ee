"""The operations on graphs, in SciPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .. import edges
from ..graphs import Cube, GraphKernels, Wedges
from ..interface import Array, Csr
from ..reports import report, reported
from ..weights import have_one_pattern, rows_of, values_of
from . import wedges

_PANEL_PATHS = 2**23


class NumpyGraphKernels(GraphKernels):
    def simple_graph(self, matrix: Csr) -> Csr:
        return Csr(matrix.n, *edges.simple_graph(matrix.n, rows_of(matrix), matrix.indices))

    def laplacian(self, graph: Csr, normalised: bool) -> Csr:
        A, degrees = graph.to_scipy(), np.diff(graph.indptr)
        if normalised:
            factors = degrees**-0.5
            A.data = np.repeat(factors, degrees) * factors[A.indices]
        diagonal = np.ones(graph.n) if normalised else degrees.astype(float)
        L = scipy.sparse.diags_array(diagonal, format="csr") - A
        return Csr(graph.n, L.indptr, L.indices, L.data)

    def orient(self, graph: Csr) -> Csr:
        degrees = np.diff(graph.indptr)
        rank = np.empty(graph.n, graph.indices.dtype)
        rank[np.argsort(-degrees, kind="stable")] = np.arange(graph.n)
        u, v = np.repeat(rank, degrees), rank[graph.indices]
        up = v < u
        n, arcs = int(np.count_nonzero(degrees)), (u[up], v[up])
        return _pattern(scipy.sparse.csr_array((np.ones(len(arcs[0]), bool), arcs), shape=(n, n)))

    def hub_triangles(self, oriented: Csr, hubs: int) -> int:
        """Return the sum, over the edges u → v, of the hubs that both ends point to."""
        u = np.repeat(np.arange(oriented.n), np.diff(oriented.indptr))
        v = oriented.indices
        total = 0
        for first in range(0, hubs, 64):
            report("triangles at hubs", first / hubs)
            masks = np.zeros(oriented.n, np.uint64)
            to_hub = (v >= first) & (v < min(first + 64, hubs))
            np.bitwise_or.at(
                masks, u[to_hub], np.uint64(1) << (v[to_hub] - first).astype(np.uint64)
            )
            total += int(np.bitwise_count(masks[u] & masks[v]).sum(dtype=np.int64))
        return total

    def drop_hubs(self, oriented: Csr, hubs: int, overwrite: bool = False) -> Csr:
        return _pattern(oriented.to_scipy(bool)[hubs:, hubs:])

    def count_paths(self, oriented: Csr) -> int:
        return int(np.diff(oriented.indptr)[oriented.indices].sum(dtype=np.int64))

    def count_triangles(self, oriented: Csr) -> int:
        """Return the sum of U² ∘ U, in panels of rows so that U² is never stored whole."""
        U = oriented.to_scipy(np.int64)
        paths = np.cumsum(U @ np.diff(U.indptr))
        cuts = np.flatnonzero(np.diff(paths // _PANEL_PATHS)) + 1
        panels = (U[a:b] for a, b in reported("counting triangles", [0, *cuts, oriented.n]))
        return sum(int((panel @ U).multiply(panel).sum()) for panel in panels)

    def wedges(self, graph: Csr) -> Wedges:
        return wedges.NumpyWedges(graph)

    def node_triangles(self, graph: Csr) -> Array:
        pattern = graph.with_values(None)
        return wedges.upward_walks(pattern, pattern)[0].astype(np.int64)

    def triangle_weights(self, graph: Csr, unit: float) -> Array:
        roots = graph.with_values(np.cbrt(values_of(graph) / unit))
        return wedges.upward_walks(roots, roots)[0]

    def cube_diagonal(self, matrix: Csr, *, hermitian: bool, signed: bool) -> Cube:
        values = values_of(A := matrix.in_double())
        transpose = A.with_values(values.conj()) if hermitian else _transposed(A)
        sums, sizes = self._upward_walks(A, transpose, signed)
        if hermitian or (
            have_one_pattern(A, transpose) and (values.conj() == transpose.data).all()
        ):
            sums, sizes = 2 * sums.real, 2 * sizes  # the second half is the first's conjugate
        else:
            sums, sizes = map(np.add, (sums, sizes), self._upward_walks(transpose, A, signed))
        return Cube(sums, sizes, np.diff(np.add(A.indptr, transpose.indptr, dtype=np.int64)))

    def _upward_walks(self, A: Csr, transpose: Csr, signed: bool) -> tuple[Array, Array]:
        return wedges.upward_walks(A, transpose, signed)


def _transposed(matrix: Csr) -> Csr:
    columns, index = matrix.to_scipy().tocsc(), matrix.indices.dtype
    indptr, indices = (each.astype(index, copy=False) for each in (columns.indptr, columns.indices))
    return Csr(matrix.n, indptr, indices, columns.data)


def _pattern(matrix: Any) -> Csr:
    return Csr(matrix.shape[0], matrix.indptr, matrix.indices[: matrix.nnz])
