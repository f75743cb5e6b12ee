"""A sparse matrix or an array, which is equilibrated before anything else is done with it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.entries import SparseEntries
from ..._backends.interface import Array, Backend, Csr, DType
from ..._backends.interrupts import interruptibly
from ..._backends.lu import dense_lu
from ..._backends.reductions import count_true, every
from ..._backends.rounding import EPS
from ..._backends.squares import Square
from ..._linalg.bounds import BoundsProblem
from ..._linalg.factor import patterns
from ..._linalg.factor.equilibration import Equilibrated, balance, checked_margins
from ..._linalg.factor.lu import Determinant, by_superlu, from_pivots
from ..._linalg.matrix import Properties
from ..._operators.gram import stored_gram
from ..._operators.stored import ArrayOperator, PatternOperator
from ..spectral.configurations import Configured
from ..spectral.sampler import Problem
from .matrix import GeneralMatrix, HalfLogarithm

# A lower bound from diagonal dominance serves if it clears so many roundings. Otherwise Lanczos
# finds one.
_BOUND_ROUNDINGS = 2**13
_LARGE_PIVOT = 0.5  # in a column of unit length


class SparseSystem(NamedTuple):
    """An equilibrated sparse matrix that is ready for an LU, on the host."""

    balanced: Equilibrated
    pivoting: bool
    pattern: SparseEntries  # which is symmetric, and whose Cholesky factor bounds the LU


class StoredMatrix(GeneralMatrix):
    """A matrix whose entries are in memory. One that is plainly singular is refused at once."""

    def __init__(self, operator: PatternOperator | ArrayOperator, given_eps: float) -> None:
        n, reals = operator.n, operator.reals_per_entry
        if isinstance(operator, PatternOperator):
            self._given = Square(operator.matrix)
            self.properties = Properties(n, "sparse", operator.matrix.nnz, reals)
        else:
            self._given = Square(operator.array)
            self.properties = Properties(n, "dense", n * n, reals)
        self._operator, self._given_eps = operator, given_eps
        self._margins = checked_margins(self._given, EPS)
        self._balanced = balance(self._given)
        self.host = operator.backend.host

    def gram(self, precision: DType, *, controls: bool) -> Configured:
        operator, B, n = self._operator, self._balanced, self._given.n
        dtype = np.result_type(precision, np.complex64) if operator.dtype.kind == "c" else precision
        gram = stored_gram(operator, B.matrix.content, dtype)
        lower_bound = self._margins.lower_bound(B)
        # The columns have unit length, so the trace is known: one control variate is free.
        means = np.array([n, n], float) if controls else None
        problem = Problem(HalfLogarithm(), 1.0, offset=B.offset, means=means)
        if lower_bound > _BOUND_ROUNDINGS * gram.product_error:
            return Configured(gram, replace(problem, integrand=HalfLogarithm(lower_bound)), None)
        return Configured(gram, problem, BoundsProblem(gram, 1.0, 0.0))

    def colours(self, count: int) -> Array:
        A = self._given.content
        backend = self._operator.backend_at(A.indptr)
        links = backend.entries(backend.graphs.simple_graph(Csr(A.n, A.indptr, A.indices)))
        assert isinstance(links, SparseEntries)
        return links.colours(count)

    def by_dense_lu(self, backend: Backend, *, careful: bool) -> Determinant:
        balanced = self._carefully_balanced() if careful else self._balanced
        content = balanced.matrix.content
        if isinstance(content, Csr):
            B = Square(content.mapped(backend.to_device))
        else:
            B = Square(backend.to_device(content))
        offsets = [backend.to_device(part) for part in (balanced.rows, balanced.columns)]
        return from_pivots(dense_lu(B), B, offsets, backend, self._given_eps)

    def sparse_system(self, *, careful: bool) -> SparseSystem:
        """Return the system for a sparse LU, which pivots if `careful` or if the diagonal is poor.

        It is poor if it had a zero, and is still small once rows are matched to columns.
        """
        if careful:
            balanced, pivoting = self._carefully_balanced(), True
        else:
            given = self._balanced.matrix
            balanced = self._balanced._replace(matrix=patterns.essential(given.on_host()))
            large = abs(balanced.matrix.diagonal()).min() >= _LARGE_PIVOT
            pivoting = not (every(given.diagonal() != 0) or large)
        pivoting = pivoting and patterns.may_pivot(balanced.matrix)
        pattern = patterns.bounding_pattern(balanced.matrix, self.host, pivoting=pivoting)
        return SparseSystem(balanced, pivoting, pattern)

    def by_sparse_lu(
        self, system: SparseSystem, order: NDArray[Any] | None, cost: float
    ) -> Determinant:
        """Return log |det A| from the system's LU in this order. SuperLU's call has this cost."""
        B, *logs = system.balanced
        offsets = [self.host.to_device(part) for part in logs]
        arguments = B.content, order, system.pivoting, offsets, self.host.name, self._given_eps
        return interruptibly(cost, by_superlu, *arguments)

    def _carefully_balanced(self) -> Equilibrated:
        """Return the thorough equilibration of the entries that the determinant depends on."""
        A = self._given
        if A.sparse:
            A = patterns.essential(A.on_host())
        elif count_true(A.values == 0) >= A.n - 1:  # no fewer zeros split a matrix into blocks
            A = Square(patterns.essential(A.on_host()).array())
        return balance(A, thorough=True)
