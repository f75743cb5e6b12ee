"""A sparse Cholesky factor that gives A⁻¹ on its own pattern alone, by selected inversion.

Columns are eliminated a block J at a time, in a dense front that holds them and the later rows S
that they reach (the multifrontal method). With W = A_SJ·A_JJ⁻¹ in that front, Takahashi's equations
give Z = A⁻¹ on the same fronts, last first:

    Z_SJ = −Z_SS·W        Z_JJ = A_JJ⁻¹ − W†·Z_SJ

S lies within the front of the block that holds its first row, so Z_SS is known by then. All of
this is in double precision. It is the reference for kernels/cpu/cholesky.

A grounded Laplacian has the ground as one more row, with which each column of L sums to zero. So a
column is √d·(1, −p), where p sums to 1 and d is a sum of terms of one sign. The resistances R
between its row j and the later rows then follow from those among the later rows:

    R_j = Rp + 1/d − pᵀRp / 2
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..factor import Elimination, Factor, LaplacianFactor, lengths_in_panels
from ..interface import Csr
from ..interrupts import matmul, pieces
from ..reports import report

_NARROWEST, _WIDEST = 48, 768  # columns of a block: about half as many as it reaches
_BLOCK_BYTES, _ENTRY_BYTES = 1000, 64  # for a block's Python objects, and to permute an entry of A
_SCATTER_ENTRY = 10  # nanoseconds
_PAIRS = 32  # that are substituted at once

# From a block's number and Z_SS, this finds Z_JJ and Z_SJ.
_Step = Callable[[int, NDArray[Any]], tuple[NDArray[Any], NDArray[Any]]]


def adjoint(A: NDArray[Any]) -> NDArray[Any]:
    return A.conj().T


class Fronts(NamedTuple):
    """The symbolic factorisation: an order of the rows, cut into blocks that each have a front."""

    order: NDArray[Any]
    starts: list[int]  # the first row of each block, and last the number of rows
    later_rows: list[NDArray[Any]]  # each block's S
    children: list[list[int]]  # the blocks whose S begins in this one

    @property
    def sizes(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return |J| and |S| for each block."""
        return np.diff(self.starts).astype(float), np.array(list(map(len, self.later_rows)), float)

    @property
    def shares(self) -> list[float]:
        """Return about what share of the work comes before each block."""
        work = 1e4 + np.add(*self.sizes) ** 2
        return list((np.cumsum(work) - work) / work.sum())

    @property
    def numbers(self) -> float:
        """Return a bound on how many numbers are held at the peak, with or without an inversion."""
        j, s = self.sizes
        waiting = np.cumsum(s * s - [(s[children] ** 2).sum() for children in self.children])
        return float((j * (j + s) + s).sum() + waiting.max() + 5 * (j + s).max() ** 2)

    def locate(self, rows: NDArray[Any], columns: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """Return the places of some entries in this order, and the block that holds each."""
        place = np.argsort(self.order)
        rows, columns = place[rows], place[columns]
        return rows, columns, np.searchsorted(self.starts, np.minimum(rows, columns), "right") - 1


def _lower(A: Any, order: NDArray[Any]) -> Any:
    return scipy.sparse.tril(A[order][:, order], format="csc")


def postordered(pattern: Any, order: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Return an order with the same fill, in which the elimination tree's subtrees are contiguous.

    With it come each column's parent, which is n for a root, and its first descendant.
    The largest child comes last, which keeps a separator's rows together.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    n, links = len(order), scipy.sparse.tril(pattern[order][:, order], -1, "coo")
    # A forest that joins the same rows at each stage has the same elimination tree.
    weighted = scipy.sparse.csr_matrix((links.row.astype(float), (links.row, links.col)), (n, n))
    forest = minimum_spanning_tree(weighted).tocoo()
    ends = np.sort([forest.row, forest.col], axis=0)
    parents, roots, sizes = [n] * n, list(range(n)), [1] * (n + 1)
    for early, late in ends[:, np.argsort(ends[1])].T.tolist():
        while roots[early] != early:
            roots[early], early = late, roots[early]
        parents[early] = roots[early] = late
        sizes[late] += sizes[early]
    places, free = [0] * n, [0] * n + [n]
    for row in np.argsort(sizes[:n], kind="stable")[::-1].tolist():  # parents before children
        free[row] = places[row] = free[parents[row]] - 1
        free[parents[row]] -= sizes[row]
    moved = np.argsort(places)
    first = np.arange(1, n + 1) - np.take(sizes, moved)
    return order[moved], np.take([*places, n], parents)[moved], first


def fronts_of(pattern: Any, order: NDArray[Any], parents: NDArray[Any]) -> Fronts:
    """Return the fronts for eliminating a symmetric pattern in this postorder.

    A block ends where it is made of subtrees with one parent. Otherwise it would hand the rows of
    one branch to the fronts of another.
    """
    L, n = _lower(pattern, order), len(order)
    fronts, width = Fronts(order, [0], [], []), _NARROWEST
    waiting: dict[int, list[int]] = {}  # blocks, by the first row that they reach
    while (start := fronts.starts[-1]) < n:
        window = parents[start : start + width]
        stop = start + 1 + int(np.flatnonzero(window == window.max())[-1])
        children = [block for row in range(start, stop) for block in waiting.pop(row, ())]
        own = L.indices[L.indptr[start] : L.indptr[stop]]
        rows = np.concatenate([own, *(fronts.later_rows[block] for block in children)])
        later_rows = np.unique(rows[rows >= stop])
        if len(later_rows):
            waiting.setdefault(int(later_rows[0]), []).append(len(fronts.later_rows))
        fronts.starts.append(stop)
        fronts.later_rows.append(later_rows)
        fronts.children.append(children)
        width = min(max(len(later_rows) // 2, _NARROWEST), _WIDEST)
    return fronts


class _Block(NamedTuple):
    """One block J of the factor, with its later rows S and W = A_SJ·A_JJ⁻¹."""

    span: slice
    later_rows: NDArray[Any]
    root: NDArray[Any]  # C⁻¹, where A_JJ = CC†
    W: NDArray[Any]

    def places(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Return the positions of these rows in the block's front."""
        start, stop = self.span.start, self.span.stop
        return np.where(
            rows < stop, rows - start, stop - start + np.searchsorted(self.later_rows, rows)
        )


class MultifrontalFactor(Factor):
    """A multifrontal Cholesky factor, whose selected inverse costs about as much again."""

    def __init__(self, fronts: Fronts, blocks: list[_Block], terms: NDArray[Any]) -> None:
        self._fronts, self._blocks, self.dtype = fronts, blocks, blocks[0].root.dtype
        self.pivots = np.concatenate([block.root.diagonal().real for block in blocks]) ** -2
        self.terms = terms[np.argsort(fronts.order)]

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        Y = X[self._fronts.order].astype(self.dtype, casting="same_kind", copy=False)
        for span, later_rows, _, W in self._blocks:
            Y[later_rows] -= W @ Y[span]
        for span, later_rows, root, W in reversed(self._blocks):
            Y[span] = adjoint(root) @ (root @ Y[span]) - adjoint(W) @ Y[later_rows]
        return Y[np.argsort(self._fronts.order)]

    def _takahashi(self, number: int, Z_SS: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        _, _, root, W = self._blocks[number]
        Z_SJ = -matmul(Z_SS, W)
        Z_JJ = adjoint(root) @ root - matmul(adjoint(W), Z_SJ)
        return Z_JJ / 2 + adjoint(Z_JJ) / 2, Z_SJ

    def _inverse_blocks(self, step: _Step) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
        """Yield each block's number with its Z_JJ and Z_SJ, last first."""
        from_parent, shares = dict[int, NDArray[Any]](), [*self._fronts.shares, 1.0]
        for number, block in reversed(list(enumerate(self._blocks))):
            report("selected inversion", 1 - shares[number + 1])
            Z_SS = from_parent.pop(number, block.W[:, :0])
            Z_JJ, Z_SJ = step(number, Z_SS)
            yield number, Z_JJ, Z_SJ
            if children := self._fronts.children[number]:
                front = np.block([[Z_JJ, adjoint(Z_SJ)], [Z_SJ, Z_SS]])
                for child in children:
                    places = block.places(self._blocks[child].later_rows)
                    from_parent[child] = front[np.ix_(places, places)]

    def inverse_diagonal(self) -> NDArray[np.float64]:
        diagonal = np.empty(len(self.pivots))
        for number, Z_JJ, _ in self._inverse_blocks(self._takahashi):
            diagonal[self._fronts.order[self._blocks[number].span]] = Z_JJ.diagonal().real
        return diagonal

    def selected_inverse(self, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
        """Return these entries of A⁻¹, all of which the fronts must hold."""
        return self._selected(rows, columns, self._takahashi)

    def _selected(self, rows: NDArray[Any], columns: NDArray[Any], step: _Step) -> NDArray[Any]:
        rows, columns, numbers = self._fronts.locate(rows, columns)
        later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
        order, entries = np.argsort(numbers), np.empty(len(rows), self.dtype)
        starts = np.searchsorted(numbers[order], np.arange(len(self._blocks) + 1))
        for number, Z_JJ, Z_SJ in self._inverse_blocks(step):
            block, own = self._blocks[number], order[starts[number] : starts[number + 1]]
            places = block.places(later[own]), earlier[own] - block.span.start
            front_rows = np.r_[block.span, block.later_rows]
            if not np.array_equal(front_rows.take(places[0], mode="clip"), later[own]):
                raise ValueError("an entry lies outside the factor's pattern")
            entries[own] = np.concatenate([Z_JJ, Z_SJ])[places]
        return np.where(rows < columns, entries.conj(), entries)


class MultifrontalLaplacian(MultifrontalFactor, LaplacianFactor):
    """A multifrontal factor with each block's columns of L, whose last row is the ground's."""

    def __init__(self, panels: list[NDArray[Any]], *made: Any) -> None:
        super().__init__(*made)
        self._panels = panels

    def selected_resistances(self, u: NDArray[Any], v: NDArray[Any]) -> NDArray[np.float64]:
        to_ground = np.empty(len(self.pivots))

        def step(number: int, R_SS: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
            (span, later_rows, _, _), panel = self._blocks[number], self._panels[number]
            width, P = panel.shape[1], -panel / panel.diagonal()
            R = np.zeros((len(P), len(P)))
            R[width:-1, width:-1] = R_SS
            R[-1, width:-1] = R[width:-1, -1] = to_ground[later_rows]
            outside = matmul(R[width:, width:], P[width:])
            for j in reversed(range(width)):
                p, own = P[j + 1 :, j], slice(j + 1, width)
                Rp = np.concatenate(
                    [R[own, j + 1 :] @ p, outside[:, j] + P[own, j] @ R[own, width:]]
                )
                R[j, j + 1 :] = R[j + 1 :, j] = Rp + (panel[j, j] ** -2 - p @ Rp / 2)
            to_ground[span] = R[-1, :width]
            return R[:width, :width], R[width:-1, :width]

        return self._selected(u, v, step)

    def substituted_pairs(self, u: NDArray[Any], v: NDArray[Any]) -> NDArray[np.float64]:
        n, place, sums = len(self.pivots), np.argsort(self._fronts.order), np.zeros((2, len(u)))
        for first in range(0, len(u), _PAIRS):
            report("substituting pairs", first / len(u))
            pairs = np.arange(first, min(first + _PAIRS, len(u)))
            B = np.zeros((n, len(pairs)))
            B[place[u[pairs]], pairs - first] += 1
            B[place[v[pairs]], pairs - first] -= 1
            for span, later_rows, root, W in self._blocks:
                if B[span].any():
                    B[later_rows] -= W @ B[span]
                    Y = root @ B[span]
                    sums[:, pairs] += (Y * Y).sum(axis=0), self.pivots[span] ** 0.5 @ abs(Y)
        return sums


class MultifrontalElimination(Elimination):
    """The elimination of a matrix by dense fronts, in a postorder of the given order."""

    def __init__(self, matrix: Csr, order: NDArray[Any]) -> None:
        self.matrix, pattern = matrix, matrix.with_values(None).to_scipy(bool)
        self.order, parents, self.first = postordered(pattern, order)
        self._fronts = fronts = fronts_of(pattern, self.order, parents)
        besides = _BLOCK_BYTES * len(fronts.children) + _ENTRY_BYTES * (matrix.nnz + matrix.n)
        self.factor_bytes = self.inverse_bytes = self.dtype.itemsize * fronts.numbers + besides
        j, s = fronts.sizes
        self.laplacian_bytes = 8 * (float(j @ (j + s + 1)) + 2 * _PAIRS * matrix.n)

    def column_lengths(self) -> NDArray[Any]:
        return lengths_in_panels(self._fronts.starts, np.add(*self._fronts.sizes))

    def factorise(self, row_sums: NDArray[np.float64] | None = None) -> Factor | None:
        A = self.matrix.in_double().to_scipy()
        with np.errstate(over="ignore", invalid="ignore"):
            return _factorise(A, self._fronts, None if row_sums is None else -row_sums[self.order])


def _factorise(A: Any, fronts: Fronts, ground: NDArray[Any] | None) -> MultifrontalFactor | None:
    """Return the Cholesky factor of A, or None if a pivot is not positive.

    Only the lower triangle of each front holds valid entries. `ground` is the ground's row of a
    Laplacian, and is overwritten.
    """
    L, blocks, updates = _lower(A, fronts.order), list[_Block](), dict[int, NDArray[Any]]()
    terms = np.zeros(L.shape[0], np.int64)  # a front's zeros add no rounding
    shares, panels = fronts.shares, []
    for number, (start, stop) in enumerate(itertools.pairwise(fronts.starts)):
        report("factorising", shares[number])
        width, later_rows = stop - start, fronts.later_rows[number]
        front = np.zeros((width + len(later_rows),) * 2, L.dtype)
        block = _Block(slice(start, stop), later_rows, front, front)
        own = slice(*L.indptr[[start, stop]])
        columns = np.repeat(np.arange(width), np.diff(L.indptr[start : stop + 1]))
        front[block.places(L.indices[own]), columns] = L.data[own]
        for child in fronts.children[number]:
            places = block.places(fronts.later_rows[child])
            _extend_add(front, places, updates.pop(child))
        if ground is None:
            C = _cholesky(front[:width, :width])
        else:
            below = front[width:, :width].sum(axis=0) + ground[start:stop]
            C = _cholesky_by_sums(np.vstack([front[:width, :width], below]))
        if C is None:
            return None
        # Elimination leaves an upper triangle as it is, so this is back substitution.
        root = np.linalg.inv(C.T).T
        # So is this, with the order reversed. A product with C⁻¹ would not be backward stable.
        V = adjoint(np.linalg.solve(C[::-1, ::-1], adjoint(front[width:, :width])[::-1])[::-1])
        V = np.ascontiguousarray(V)
        terms[start:stop] += (C != 0).sum(axis=1)
        terms[later_rows] += (V != 0).sum(axis=1)
        updates[number] = front[width:, width:] - matmul(V, adjoint(V))
        blocks.append(block._replace(root=root, W=matmul(V, root)))
        if ground is not None:
            panels.append(np.vstack([C, V, root @ ground[start:stop]]))
            ground[later_rows] -= V @ panels[-1][-1]
    made = fronts, blocks, terms
    return MultifrontalFactor(*made) if ground is None else MultifrontalLaplacian(panels, *made)


def _extend_add(front: NDArray[Any], places: NDArray[Any], update: NDArray[Any]) -> None:
    """Add a child's update to these rows and columns of a front."""
    for span in pieces(len(places), _SCATTER_ENTRY * update.size):
        front.ravel()[(places[span, None] * len(front) + places).ravel()] += update[span].ravel()


def _cholesky(A: NDArray[Any]) -> NDArray[Any] | None:
    """Return C, where A = CC†, or None if A is not positive definite.

    It uses NumPy's LAPACK alone: SciPy's has threads of its own, and the two sets would wait on
    each other.
    """
    try:
        C = np.linalg.cholesky(A)
    except np.linalg.LinAlgError:
        return None
    return C if np.isfinite(C).all() else None


def _cholesky_by_sums(A: NDArray[Any]) -> NDArray[Any] | None:
    """Return the Cholesky factor of a Laplacian's diagonal block, or None if it is singular.

    A is that block, with the sum of all later rows under it, and is overwritten. Each pivot is the
    sum of the sizes of the entries below it (Grassmann, Taksar and Heyman, 1985).
    """
    for j in range(A.shape[1]):
        column = A[j + 1 :, j] - A[j + 1 :, :j] @ A[j, :j]
        if not 0 < (pivot := -float(column.sum())) < np.inf:
            return None
        A[j, j], A[j + 1 :, j] = pivot**0.5, column / pivot**0.5
    return np.tril(A[:-1])
