"""Exact entries of the diagonal of A^power, in double precision, with bounds on their rounding.

They come from the stored entries, or from products with unit vectors, whichever is less work.

Without cancellation, an entry errs by a share of itself. Otherwise the rounding is measured. A few
Gaussian columns are multiplied twice, at two scales that round differently, and row i of the
difference shows the error of the whole of row i of the power. That is cheap, but far too much if
the row dwarfs its diagonal entry. So where it is wide, the same entry of |A|^power is worked out
too, of which the error is at most a share. That alone would not do either: |A|^power can exceed
A^power by any factor. The kernel for the cube of a sparse matrix gives the diagonal of |A|³ as it
goes, so there nothing is measured.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backends.graphs import Cube
from .._backends.interface import Array, Csr, Stream
from .._backends.reductions import some
from .._backends.rounding import EPS, LEAST_SEEN, OTHER_SCALE, SUM_ERROR, product_error, sum_error
from .._backends.weights import values_of
from .._estimate import Estimate
from .._linalg.tall import beside, side_by_side
from .._operators.base import Operator, double
from .._operators.mapped import MappedOperator
from .._operators.resident import stored_on
from .._probes import unit_sweep
from .._sampling.run import Run
from .examination import in_double

_COLUMNS, _KEY = 4, 0xD0B1E
_NARROW = 1e-10  # a measured bound under this share of its entry is not worth the work of |A|^power
# Measuring the unit vectors' rounding is quoted as so many more of them, against a kernel that
# bounds its own. So a small matrix, on which both are quick, gets the bound that is sure.
_MEASURING_ROWS = 64
_CUBE_ROUNDINGS = 48  # 16 for a walk's complex products and its joining, and 32 for callers' sums


class PowerEntries(NamedTuple):
    """Entries of the diagonal, or sums of them. `run` names the backend that computed them."""

    run: Run
    values: Array
    sizes: Array  # of the terms that each is made of
    errors: Array  # bounds on their rounding

    def mapped(self, change: Callable[[Array], Array]) -> PowerEntries:
        """Return the entries with `change` applied to each of their arrays."""
        return PowerEntries(self.run, *map(change, self[1:]))

    def estimate(self) -> Estimate:
        return self.run.exact(self.values, self.errors, size=self.sizes, name="sweep")


class ExactPower:
    """The exact computation of the diagonal of A^power.

    `hermitian` says whether an operator is near enough to Hermitian for the caller's purpose.
    """

    def __init__(self, run: Run, power: int, hermitian: Callable[[Operator], bool]) -> None:
        self._run, self._power, self._hermitian = run, power, hermitian
        operator = run.operator
        self.row_matvecs = operator.reals_per_entry * (power - self._left(operator))
        self._direct = operator.direct_diagonal(power)

    def on(self, run: Run) -> ExactPower:
        """Return a copy for a later state of the same run."""
        other = copy.copy(self)
        other._run = run
        return other

    def _left(self, operator: Operator) -> int:
        """Return how many products a Hermitian matrix can take on the left of x†A^power x."""
        return self._power // 2 if self._power > 1 and self._hermitian(operator) else 0

    def matvecs(self, rows: int) -> float:
        """Return the work of the entries of so many rows, in products with a real column."""
        return min(self.row_matvecs * rows, self._direct.matvecs if self._direct else np.inf)

    def is_direct(self, rows: int) -> bool:
        """Return whether all entries together cost less than unit vectors for so many rows."""
        rows += _MEASURING_ROWS if self._direct and self._direct.bounded else 0
        return self.matvecs(rows) < self.row_matvecs * rows

    def entries(self, rows: NDArray[np.intp] | None = None) -> PowerEntries:
        """Return the entries of these rows, or of all."""
        with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
            if self.is_direct(self._run.operator.n if rows is None else len(rows)):
                return self._from_entries(rows)
            return self._from_unit_vectors(rows)

    def _from_unit_vectors(self, rows: NDArray[np.intp] | None) -> PowerEntries:
        run, power, pieces = in_double(self._run), self._power, []
        operator, left = run.operator, self._left(run.operator)
        count = operator.n if rows is None else len(rows)
        each, cause = self.row_matvecs, "they give the exact value"
        run.progress.expect(count, "unit vectors", each=each, width=count, cause=cause)
        for piece in run.evaluate(_UnitVectors(rows, left, power - left), 0, count):
            run.drew(unit_sweep(operator.n), len(piece))
            pieces.append(piece)
        share = power * (operator.product_error + 2 * operator.measured_error)
        return self._bounded(run, np.concatenate(pieces), rows, share, operator.eps)

    def _from_entries(self, rows: NDArray[np.intp] | None) -> PowerEntries:
        # They are read in double precision, but the caller's dtype may have rounded them.
        run = self._run if self._run.settings.precision is None else in_double(self._run)
        direct = run.operator.direct_diagonal(self._power)
        assert direct is not None
        if direct.bounded:
            found = self._from_cube(run, direct.bounded())
            return found if rows is None else found.mapped(lambda part: part[beside(rows, part)])
        values = direct.compute()
        values = values if rows is None else values[beside(rows, values)]
        share = product_error(run.operator.terms, EPS) if self._power > 1 else 0.0
        found = self._bounded(
            run.ending_on(run.operator.backend_at(values)), values, rows, share, EPS
        )
        return found._replace(errors=found.errors + sum_error(direct.terms) * abs(values))

    def _from_cube(self, run: Run, cube: Cube) -> PowerEntries:
        operator, (values, sizes, terms) = run.operator, cube
        values = self._real_if_so(values, operator)
        # Halves of integers add up exactly, here and in the sums that callers make of these.
        whole = float(sizes.sum()) < 2**52 and operator.integral
        errors = (0 * sizes) if whole else sum_error(terms + _CUBE_ROUNDINGS) * sizes
        run = run.ending_on(operator.backend_at(values))
        return PowerEntries(run, values, sizes, errors)

    def _real_if_so(self, values: Array, operator: Operator) -> Array:
        real = values.dtype.kind == "c" and (self._left(operator) or not some(values.imag != 0))
        return values.real if real else values

    def _bounded(
        self, run: Run, values: Array, rows: NDArray[np.intp] | None, share: float, eps: float
    ) -> PowerEntries:
        """Return values that were worked to `eps`, and err by this share unless terms cancel."""
        operator, power, left = run.operator, self._power, self._left(run.operator)
        values = self._real_if_so(values, operator)
        sizes = abs(values)
        # SUM_ERROR is for the sums that callers make of these.
        if power == 1 or (power == 2 and left) or operator.nonnegative:
            return PowerEntries(run, values, sizes, (share + SUM_ERROR) * sizes)
        at = slice(None) if rows is None else beside(rows, values)
        errors, lengths = (beside(part, values)[at] for part in _measured(run, left, power - left))
        errors, terms = errors * (eps / operator.eps) + share * sizes, sizes + lengths
        shown = np.flatnonzero(~(errors <= _NARROW * sizes))
        if len(shown) and (absolute := _absolute(operator)):
            which = operator.backend.to_host(shown)
            which = which if rows is None else rows[which]
            found = ExactPower(run.on(absolute), power, lambda _: False).entries(which)
            most, bound = beside(found.values, values), beside(found.errors, values)
            closer = ~(errors[shown] <= bound) & (bound < np.inf)
            errors[shown] = np.where(closer, bound, errors[shown])
            terms[shown] = np.where(bound < np.inf, most, terms[shown])
        elif len(shown):
            # A row's length stands for the size of its terms, but may not excuse an error that
            # dwarfs all those entries of the diagonal that rounding leaves clear.
            clear = float((sizes * (errors < sizes)).max())
            terms = sizes + np.minimum(lengths, clear or np.inf)
        return PowerEntries(run, values, terms, errors + SUM_ERROR * sizes)


@dataclass(frozen=True)
class _UnitVectors:
    """The Task of the entries of some rows, or of all, each from its own unit vector."""

    rows: NDArray[np.intp] | None
    left: int
    right: int

    def blocks(self, operator: Operator) -> float:
        return 3 if self.rows is None else 4

    def columns(self, operator: Operator) -> int:
        return operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> NDArray[Any]:
        backend, count = operator.backend, stop - start
        if self.rows is None:
            stream = unit_sweep(operator.n).stream
            forms = operator.probe_forms(stream, start, count, self.left, self.right)
        else:
            X = backend.zeros((operator.n, count), operator.dtype)
            X[backend.to_device(self.rows[start:stop]), np.arange(count, like=X)] = 1
            forms = operator.power_forms(X, self.left, self.right)
        return double(backend.to_host(forms))


def _absolute(operator: Operator) -> Operator | None:
    """Return |A| in double precision and on a meter of its own, if A's entries are in memory."""
    if isinstance(operator, MappedOperator) or (entries := operator.entries()) is None:
        return None
    A = entries.content
    sizes = replace(A, data=double(abs(values_of(A)))) if isinstance(A, Csr) else double(abs(A))
    return stored_on(operator.home, sizes, np.dtype(np.float64))


def _measured(run: Run, left: int, right: int) -> tuple[Array, Array]:
    """Return, for each row's (A^left e)†(A^right e), a bound on its error and its terms' size."""
    pieces = run.evaluate(_Twice(left, right), 0, _COLUMNS)
    means = next(pieces)
    for piece in pieces:
        means += piece
    means /= _COLUMNS
    # Differences are whole units in the last place, so all of a row's can be zero by chance. That
    # shows no more than if one column had differed by one unit.
    means[:, 0] = np.maximum(means[:, 0], run.operator.eps / _COLUMNS * means[:, 1])
    (gaps, lengths), *on_the_left = means
    if not on_the_left:
        return gaps / LEAST_SEEN, lengths
    left_gaps, left_lengths = on_the_left[0]
    return (left_gaps * lengths + left_lengths * gaps) / LEAST_SEEN, left_lengths * lengths


@dataclass(frozen=True)
class _Twice:
    """The Task of multiplying Gaussian columns by powers of A, each at two scales."""

    left: int
    right: int

    def blocks(self, operator: Operator) -> float:
        return 4

    def columns(self, operator: Operator) -> int:
        return 2 * operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> Array:
        """Return each row's sums of differences and of sizes, for A^right and then any A^left."""
        count, scale = stop - start, 1.0
        X = operator.probes(Stream("gaussian", operator.n, _KEY), start, count)
        X = side_by_side([X, OTHER_SCALE * X])
        powers = [power for power in (self.right, self.left) if power]
        sums = np.empty((len(powers), 2, operator.n), like=X)
        for power in range(1, self.right + 1):
            X = operator.inspect(X)
            unit = float(np.abs(X).max()) or 1.0  # which keeps single precision in its range
            X /= unit
            scale *= unit
            for gaps, lengths in (sums[at] for at, each in enumerate(powers) if each == power):
                gaps[:] = abs(X[:, :count] - X[:, count:] / OTHER_SCALE).sum(axis=1)
                lengths[:] = abs(X[:, :count]).sum(axis=1)
                gaps *= scale
                lengths *= scale
        return sums
