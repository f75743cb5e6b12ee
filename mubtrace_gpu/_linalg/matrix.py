"""A matrix that is checked to be Hermitian, and what is known of it before any probe is drawn.

Stored entries are exact numbers, in whatever precision. A matrix is uncertain only as far as it
shows: by differing from its adjoint, or by products that are coarser than their type. That is its
`perturbation`, the length of the uncertain part's product with a typical unit vector, and every
method allows for eigenvalues that are off by as much.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._backends.costs import Costs
from .._backends.entries import Discs, Entries, SparseEntries
from .._backends.interface import Array, Backend
from .._backends.places import on_host
from .._backends.reductions import every
from .._backends.rounding import EPS, SUM_ERROR
from .._memo import NOTHING, Memo, Memos
from .._operators.base import Operator
from .._operators.opaque import COARSEST, Behaviour, OpaqueOperator, agreeing_in, examine
from .._operators.resident import stored_like
from .errors import not_definite, not_fixed, not_hermitian, not_linear, require_finite
from .lanczos import power_of_two

# An entry may differ from its mirror by this share of its row's size. A matrix that was computed
# by subtraction, as a posterior covariance is, keeps the rounding of the larger terms that
# cancelled: so this is 32,768 roundings, but no less than five digits and no more than half
# precision explains.
_ASYMMETRY_ROUNDINGS, _LEAST_ASYMMETRY, _MOST_ASYMMETRY = 2**15, 1e-5, 4e-3
# An operator is judged by norms, in which one wrong entry weighs less, and from one sample of its
# asymmetry, which may be a third of the truth.
_BY_NORMS, _ONE_SAMPLE = 0.1, 3
# The roundings in forming a matrix, and the most that they come to, relative to a row's norm.
_FORMING_ROUNDINGS, _MOST_FORMING_ERROR = 64, 8e-3
_SINGLE_RANGE = 1e15  # its square, and its reciprocal's, fit in single precision
_SYMMETRISING_DOUBLES = 16  # for each entry of a sparse matrix, while it is sorted with its mirror


@dataclass(frozen=True)
class Properties:
    """The facts that planning needs. M is A scaled to a unit diagonal, if A is definite."""

    rows: int
    form: Literal["sparse", "dense", "operator"]
    nnz: int = 0  # the number of stored entries
    reals_per_entry: int = 1  # 1 if real, 2 if complex
    single: bool = False  # it is held in single precision
    is_diagonal: bool = False
    dominance: float = -math.inf  # Gershgorin's lower bound on M's eigenvalues
    margin: float = -math.inf  # 1 − Σ radii / Σ diagonal, an upper bound for an M-matrix
    variance: float = 0.0  # of the eigenvalues over their mean: M's if dense, A's if an operator
    passes: int = 1  # products with the caller's matrix in one with this, which is 2 for A†A

    @property
    def entry_bytes(self) -> int:
        """Return the bytes of one entry in double precision."""
        return 8 * self.reals_per_entry

    def product_cost(self, costs: Costs, columns: float) -> float:
        """Return the nanoseconds of a product with a block of this many real columns."""
        if self.form == "operator":
            return self.passes * columns * self.rows * costs.opaque_row
        reals = self.passes * self.reals_per_entry * self.nnz
        if self.form == "sparse":
            return reals * max(columns, costs.narrowest) * costs.sparse_entry
        return reals * max(costs.dense_read, 2 * columns * costs.product_flop)


@dataclass(frozen=True)
class Matrix:
    """An immutable Hermitian matrix with its properties. An operator has no entries or discs.

    Its vectors are where its entries are, on the host or on a device.
    """

    operator: Operator
    properties: Properties
    scale: float  # a power of two near the size of the largest entries: see Lanczos
    given_eps: float  # the precision that the caller's numbers were rounded to
    perturbation: float = 0.0
    scaled_perturbation: float = 0.0  # that of M, which is A scaled to a unit diagonal
    entries: Entries | None = None
    discs: Discs | None = None
    squares: Array | None = None  # the squared norms of M's rows, if A is dense
    lower_bound: float = 0.0  # on M's eigenvalues, known from how A was formed; it may be loose
    # A's row sums, if no entry off its diagonal is positive and they are known from how it was
    # formed. Those entries and these sums define a grounded Laplacian; its diagonal is rounded.
    row_sums: Array | None = None
    memos: Memos = Memos()  # noqa: RUF009 (it is immutable)

    @property
    def past_zero(self) -> float:
        """Return how far past zero an eigenvalue may be, from forming a semidefinite matrix."""
        longest = 2.0  # the largest norm of a row of A / scale; for an operator, a typical one
        if self.entries:
            longest = float(self.row_squares().max()) ** 0.5
        relative_error = min(_FORMING_ROUNDINGS * self.given_eps, _MOST_FORMING_ERROR)
        return relative_error * longest * self.scale + 4 * self.perturbation

    @property
    def in_single_range(self) -> bool:
        """Return whether the entries and their squares are well within single precision's range."""
        return 1 / _SINGLE_RANGE < self.scale < _SINGLE_RANGE

    def row_squares(self) -> Array:
        """Return the squared norm of each row of A / scale."""
        entries, (centres, _) = self.entries_and_discs
        return entries.squares(np.full_like(centres, self.scale**-0.5))

    def on_host(self) -> Matrix:
        """Return the matrix on the host, for passes that a device cannot make or fit."""
        if self.entries is None or (entries := self.entries.on_host()) is self.entries:
            return self
        sums = None if self.row_sums is None else on_host(self.row_sums)
        return replace(self, entries=entries, discs=entries.discs(), squares=None, row_sums=sums)

    def detached(self) -> Matrix:
        """Return a stored matrix with no part of this call, as a memo must hold it."""
        return replace(self, operator=self.operator.detached(), memos=Memos())

    def attached(self, operator: Operator, memos: Memos) -> Matrix:
        """Return a detached matrix for the call whose products this operator counts."""
        own = self.operator.detached()
        own.meter = operator.meter
        return replace(self, operator=own, memos=memos)

    @property
    def entries_and_discs(self) -> tuple[Entries, Discs]:
        """Return the entries and the Gershgorin discs of a matrix that has them."""
        assert self.entries is not None
        assert self.discs is not None
        return self.entries, self.discs

    @property
    def backend(self) -> Backend:
        """Return the backend that holds the entries, which may have had to leave a device."""
        return self.operator.backend_at(self.diagonal)

    @property
    def diagonal(self) -> Array:
        """Return the real diagonal of a matrix that has entries, in double precision."""
        return self.entries_and_discs[1].centres

    @property
    def sparse(self) -> SparseEntries:
        """Return the entries of a matrix that is known to be sparse."""
        assert isinstance(self.entries, SparseEntries)
        return self.entries


def checked_matrix(operator: Operator, given_eps: float, *, definite: bool) -> Matrix:
    """Return the operator as a Matrix, or raise if it is not Hermitian.

    With `definite`, a stored matrix that is plainly not positive definite is refused too.
    """
    operator.require_products()
    entries, memos = operator.entries(), operator.memos
    if entries is None:
        return replace(_of_operator(operator, given_eps), memos=memos)
    check = functools.partial(of_entries, operator, entries, given_eps, definite=definite)
    if memos.checks is NOTHING:  # its orderings may yet serve several shifts
        return replace(check(), memos=Memos(pattern=Memo()))
    matrix = memos.checks.get(("matrix", definite), lambda: check().detached())
    if matrix.entries_and_discs[0].operand is entries.operand:
        return replace(matrix, operator=operator, memos=memos)
    return matrix.attached(operator, memos)


def in_precision(matrix: Matrix, precision: Any) -> Matrix:
    """Return the matrix with blocks of this precision, or itself if its code cannot take them."""
    operator = agreeing_in(matrix.operator, np.dtype(precision))
    if operator is matrix.operator:
        return matrix
    if not isinstance(operator, OpaqueOperator):
        return replace(matrix, operator=operator)
    return replace(_of_operator(operator, matrix.given_eps), memos=matrix.memos)


def _allowed_asymmetry(eps: float) -> float:
    return min(max(_ASYMMETRY_ROUNDINGS * eps, _LEAST_ASYMMETRY), _MOST_ASYMMETRY)


def linear_behaviour(operator: Operator) -> Behaviour:
    """Return the operator's behaviour, or raise if its products are not one fixed matrix's."""
    behaviour: Behaviour = (
        operator.behaviour if isinstance(operator, OpaqueOperator) else examine(operator)
    )
    if behaviour.random:
        raise not_fixed()
    require_finite(behaviour.norm)
    if behaviour.measured_error > COARSEST:
        raise not_linear(behaviour.measured_error)
    return behaviour


def _of_operator(operator: Operator, given_eps: float) -> Matrix:
    behaviour = linear_behaviour(operator)
    if not behaviour.hermitian and behaviour.asymmetry > _BY_NORMS * _allowed_asymmetry(given_eps):
        raise not_hermitian("this operator's u†Av and (v†Au)* differ")
    # An asymmetry within the products' own rounding is allowed for already.
    skew = max(behaviour.asymmetry - _ONE_SAMPLE * (operator.eps + behaviour.measured_error), 0)
    perturbation = behaviour.norm * (behaviour.measured_error + _ONE_SAMPLE * skew)
    spread = min(behaviour.norm / behaviour.mean, operator.n) if behaviour.mean > 0 else 1
    properties = Properties(
        operator.n,
        "operator",
        reals_per_entry=operator.reals_per_entry,
        single=operator.precision == np.float32,
        variance=max(spread**2 - 1, 0),
    )
    return Matrix(operator, properties, power_of_two(behaviour.norm), given_eps, perturbation)


def of_entries(
    operator: Operator, entries: Entries, given_eps: float, *, definite: bool, error: float = 0.0
) -> Matrix:
    """Return the Matrix with these entries, or raise as `checked_matrix` does.

    A matrix that is Hermitian only within rounding is replaced by its Hermitian part, unless it is
    dense and differs in its last bits alone. `error` is the entries' relative error, if they were
    computed and not stored.
    """
    n, discs, noises = operator.n, entries.discs(), (0.0, 0.0)
    factors = _row_factors(discs, definite=definite)
    if skew := entries.asymmetry(factors):
        if not skew.worst <= max(_allowed_asymmetry(given_eps), _FORMING_ROUNDINGS * error):
            gap = skew.worst / float(factors[skew.place[0]]) / float(factors[skew.place[1]])
            raise not_hermitian(f"entry {skew.place} is {gap:.3g} from its mirror's conjugate")
        noises = skew.norm / (2 * n**0.5), skew.scaled_norm / (2 * n**0.5)
        # An array is not worth copying for its last bits. Orderings need a symmetric pattern.
        if isinstance(entries, SparseEntries) or skew.worst > 8 * EPS:
            per_entry = _SYMMETRISING_DOUBLES if isinstance(entries, SparseEntries) else 1.5
            doubles = per_entry * entries.nnz
            fits = 8 * operator.reals_per_entry * doubles <= operator.backend.free_bytes()
            entries = (entries if fits else entries.on_host()).hermitian_part()
            operator, discs = stored_like(operator, entries.content), entries.discs()

    sparse, widest = isinstance(entries, SparseEntries), float(discs.radii.max())
    properties = Properties(
        n,
        "sparse" if sparse else "dense",
        entries.nnz,
        operator.reals_per_entry,
        single=operator.precision == np.float32,
        is_diagonal=not widest,
    )
    # A row's sum is at most √n times the norm, and the scale must not be far above that.
    scale = power_of_two(max(float(abs(discs.centres).max()), min(widest, 1e308) / n**0.5))
    matrix = Matrix(operator, properties, scale, given_eps, *noises, entries, discs)
    return _as_definite(matrix) if definite else matrix


def _row_factors(discs: Discs, *, definite: bool) -> Array:
    """Return 1 / √size for each row, to scale the test of symmetry.

    Each entry is judged against its own row and column, which may be far smaller than others.
    """
    sizes = discs.centres
    if not (definite and sizes.min() > 0):
        with np.errstate(over="ignore"):
            sizes = abs(sizes) + discs.radii
    factors = np.clip(sizes, np.finfo(float).tiny, np.finfo(float).max)
    return np.divide(1, np.sqrt(factors, out=factors), out=factors)


def _as_definite(matrix: Matrix) -> Matrix:
    """Return the matrix with the properties of M, or raise if it is plainly not definite."""
    entries, (diagonal, radii) = matrix.entries_and_discs
    if (worst := float(diagonal.min())) <= 0:
        raise not_definite(f"diagonal entry {int(diagonal.argmin())} is {worst:.6g}")
    with np.errstate(over="ignore"):
        margins = 1 - radii / diagonal
        margin = 1 - float((radii / matrix.scale).sum() / (diagonal / matrix.scale).sum())
    properties = replace(matrix.properties, dominance=float(margins.min()), margin=margin)
    if isinstance(entries, SparseEntries):
        balanced = max(-properties.dominance, float(margins.max())) <= SUM_ERROR
        if balanced and every(abs(entries.row_sums()) <= SUM_ERROR * diagonal):
            raise not_definite("it has the eigenvalue 0")
        return replace(matrix, properties=properties)
    squares = require_small_entries(entries.squares(diagonal**-0.5))
    properties = replace(properties, variance=float(squares.mean()) - 1)
    return replace(matrix, properties=properties, squares=squares)


def require_small_entries(squares: Array) -> Array:
    """Return the squared norms of M's rows, or raise if one shows that M is not definite.

    No entry of a definite M exceeds 1, so no row's sum of squares exceeds n.
    """
    if not squares.max() <= len(squares) + 1:
        raise not_definite(f"row {int(squares.argmax())} has an entry too large for the diagonal")
    return squares
