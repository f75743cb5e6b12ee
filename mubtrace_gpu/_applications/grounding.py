"""Opening a graph's Laplacian, or a matrix with `pseudo=True`, as a grounded matrix.

A singular L becomes a definite M when one node of each component is tied to the ground, by adding
to its diagonal entry. `_linalg/grounded.py` shows how L⁺ follows from M.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backends import holder, weights
from .._backends.entries import Entries, SparseEntries
from .._backends.interface import Array, Csr
from .._backends.laplacians import Laplacian, LaplacianEntries
from .._backends.reductions import every, some
from .._backends.rounding import EPS
from .._estimate import Estimate
from .._linalg.errors import NotDefiniteError, not_definite
from .._linalg.grounded import Components, DeflatedOperator, Ground, Grounded
from .._linalg.matrix import Matrix, checked_matrix, in_precision
from .._memo import Memos
from .._operators.base import Operator, double
from .._operators.resident import stored_like
from .._plan.method import Method
from .._sampling.run import Run
from .._sampling.settings import Settings
from .graphs import LinkedGraph
from .spectral_runs import by_methods, open_hermitian, rows_sum_to_zero

GroundedMethods = Callable[[Run, Grounded], list[Method]]
_DOUBLE = np.dtype(np.float64)
# A row's sum counts as zero within so many roundings and one more for each of its entries, but
# never beyond this share of the sum of their sizes.
_ROUNDINGS, _MOST_ROW_SUM = 64, 1e-2
_FEW_DIGITS = 1e-4  # a share that writing the entries with five digits would explain


class TiedMatrix(NamedTuple):
    """The entries of the grounded matrix M, which a graph object or a prepared matrix keeps."""

    entries: Csr | Laplacian
    ground: Ground
    # A lower bound on the eigenvalues of M scaled to a unit diagonal, or 0 if L is no Laplacian.
    lower_bound: float

    def grounded(self, matrix: Matrix) -> Grounded:
        """Return the checked M, with what is known of it from how it was made."""
        if self.lower_bound:
            sums = matrix.backend.to_device(self.ground.row_sums())
            matrix = replace(matrix, lower_bound=self.lower_bound, row_sums=sums)
        return Grounded(matrix, self.ground.components, self.ground)


def _lower_bound(weakest: float, ground: Ground) -> float:
    """Return a positive lower bound on the eigenvalues of a Laplacian's scaled M.

    The inverse's trace is the sum over the nodes of degree × resistance to the ground. Each such
    resistance is at most that of n edges in series, all of the `weakest` weight.
    """
    volume = float(ground.degrees.sum() + ground.ties.sum())
    return max(weakest / volume / len(ground.degrees), float(np.finfo(float).tiny))


# Graphs


def tied_laplacian(graph: LinkedGraph) -> TiedMatrix:
    """Return the grounded Laplacian of a graph that has an edge."""

    def make() -> TiedMatrix:
        L = graph.new_laplacian(normalised=False)
        entries: Entries
        if isinstance(L, Laplacian):
            values, weakest = L.diagonal, 1.0
            entries = LaplacianEntries(L, holder(values, graph.backend))
        else:
            entries, values = graph.backend.entries(L), weights.values_of(L)
            weakest = -float(np.where(values < 0, values, values.min()).max())
        assert isinstance(entries, SparseEntries)
        (diagonal,) = np.nonzero(values > 0)
        ground = Ground.of(values[diagonal], Components.of(entries.components()))
        values[diagonal[ground.roots]] += ground.ties
        return TiedMatrix(L, ground, _lower_bound(weakest, ground))

    return graph.memo.get("grounded", make)


def connected_laplacian(graph: LinkedGraph, consequence: str) -> TiedMatrix | None:
    """Return the grounded Laplacian, or None for at most one node. Refuse a disconnected graph."""
    if graph.edgeless and graph.isolated <= 1:
        return None
    tied = None if graph.edgeless else tied_laplacian(graph)
    components = graph.isolated + (len(tied.ground.ties) if tied else 0)
    if components > 1:
        raise ValueError(
            f"the graph is disconnected, so {consequence}: it has {components:,} components, "
            f"{graph.isolated:,} of them without an edge; pass one component, as with a graph's "
            "largest_component()"
        )
    return tied


def by_grounded_methods(
    graph: LinkedGraph, tied: TiedMatrix, settings: Settings, listed: GroundedMethods, *, auto: bool
) -> Estimate:
    """Return the estimate by the best of the methods that are listed for a grounded Laplacian."""

    def methods(run: Run, matrix: Matrix) -> list[Method]:
        return listed(run, tied.grounded(matrix))

    try:
        return by_methods(graph.placed("grounded", tied.entries), settings, methods, definite=True)
    except NotDefiniteError:
        raise _weakly_connected(settings, auto=auto) from None


def _weakly_connected(settings: Settings, *, auto: bool = True) -> ValueError:
    return ValueError(
        "rounding cannot tell this graph from one with more components: a part of it is tied to "
        "the rest too weakly, beside the weights within it"
        + ("" if auto else "; method='auto' scales the Laplacian, and so resolves more")
        + ("" if settings.exact else "; method='exact', without `samples`, takes any weights")
    )


# Matrices


@contextlib.contextmanager
def open_singular(A: Any, settings: Settings) -> Iterator[tuple[Run, Grounded, Operator]]:
    """Yield a run on A's grounded matrix, that matrix, and A itself, all in double precision.

    A stored matrix is defined by its entries off the diagonal, so its rows sum to zero exactly.
    """
    with open_hermitian(A, replace(settings, precision=None)) as (run, given):
        matrix, is_laplacian = in_precision(given, _DOUBLE), False
        try:
            if matrix.entries:
                grounded, singular = _grounded_entries(matrix)
                is_laplacian = grounded.matrix.row_sums is not None
                yield run.on(grounded.matrix.operator), grounded, singular
            else:
                grounded = _grounded_operator(matrix)
                yield run.on(grounded.matrix.operator, here=True), grounded, matrix.operator
        except NotDefiniteError as error:
            if is_laplacian:  # whose signs prove it semidefinite
                raise _weakly_connected(settings) from None
            raise ValueError(
                "pseudo=True needs a positive semidefinite matrix whose only null vectors are "
                + ("constant on each component" if matrix.entries else "constant, if an operator")
                + f", but with those left out {str(error).partition(', but ')[2] or error}"
            ) from None


def _grounded_operator(matrix: Matrix) -> Grounded:
    operator, backend = matrix.operator, matrix.operator.backend
    if not rows_sum_to_zero(operator, matrix.given_eps):
        raise _nonzero_sum("this operator's product with a vector of ones is not zero")
    components = Components.connected(backend, operator.n)
    deflated = DeflatedOperator(operator, components, backend.ones(operator.n), matrix.scale)
    deflated.memos = _memos_of_grounded(matrix)
    return Grounded(checked_matrix(deflated, matrix.given_eps, definite=True), components, None)


def _grounded_entries(matrix: Matrix) -> tuple[Grounded, Operator]:
    L, tied = matrix.memos.checks.get("tied", lambda: _tied_entries(matrix))
    operator = stored_like(matrix.operator, tied.entries)
    operator.memos = _memos_of_grounded(matrix)
    grounded = tied.grounded(checked_matrix(operator, EPS, definite=True))
    return grounded, stored_like(matrix.operator, L)


def _memos_of_grounded(matrix: Matrix) -> Memos:
    """Return where a prepared matrix keeps M's factors. M's pattern depends on A's values."""
    return Memos(*(matrix.memos.factors.within(("grounded", name)) for name in Memos._fields))


def _nonzero_sum(evidence: str, advice: str = "") -> ValueError:
    return ValueError(
        "pseudo=True needs a matrix whose rows sum to zero, as those of a Laplacian D − A do, but "
        f"{evidence}, which is more than rounding{advice}"
    )


def _tied_entries(matrix: Matrix) -> tuple[Csr, TiedMatrix]:
    """Return A with the diagonal that makes each row sum to zero, and that matrix grounded."""
    n, content = matrix.properties.rows, matrix.entries_and_discs[0].content
    if isinstance(content, Csr):
        rows, columns = weights.rows_of(content), content.indices
        values = weights.values_of(content)
    else:
        rows, columns = np.nonzero(content)
        values = content[rows, columns]
    links, nodes = (rows != columns) & (values != 0), np.arange(n, dtype=rows.dtype, like=rows)
    values = np.concatenate([double(values[links]), np.zeros(n, like=rows)])
    rows, columns = (np.concatenate([ends[links], nodes]) for ends in (rows, columns))
    L = weights.summed(n, rows, columns, values)
    entries, values = matrix.backend.entries(L), weights.values_of(L)
    assert isinstance(entries, SparseEntries)
    sums, sizes = entries.row_sums(), entries.discs().radii
    _require_zero_sums(sums + matrix.diagonal, sizes, np.diff(L.indptr), matrix.given_eps)
    components = Components.of(entries.components())
    degrees = np.where(sizes > 0, -sums.real, 1)
    if not every(degrees > 0):
        raise not_definite(f"diagonal entry {int(degrees.argmin())} is not positive")
    is_laplacian = values.dtype.kind != "c" and not some(values > 0)
    weakest = float(np.where(values.real < 0, -values.real, 1).min())
    (diagonal,) = np.nonzero(weights.rows_of(L) == L.indices)
    ground = Ground.of(degrees, components)
    values[diagonal] = degrees * (sizes > 0)
    tied = values.copy()
    tied[diagonal[ground.roots]] += ground.ties
    lower_bound = _lower_bound(weakest, ground) if is_laplacian else 0.0
    return L, TiedMatrix(L.with_values(tied), ground, lower_bound)


def _require_zero_sums(sums: Array, sizes: Array, lengths: Array, eps: float) -> None:
    excess = abs(sums) - np.minimum((_ROUNDINGS + lengths) * eps, _MOST_ROW_SUM) * sizes
    if not every(excess <= 0):
        row = int(excess.argmax())
        advice = (
            "; if it is such a matrix, written with few digits, make each diagonal entry minus the "
            "sum of the others in its row"
        )
        is_near = every(abs(sums) <= _FEW_DIGITS * sizes)
        raise _nonzero_sum(f"row {row} sums to {sums[row].item():.3g}", advice * is_near)
