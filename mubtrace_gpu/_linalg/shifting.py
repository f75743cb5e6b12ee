"""A stored Hermitian matrix plus a multiple of the identity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._backends import weights
from .._backends.interface import Array, Csr
from .._memo import Memos
from .._operators.resident import stored_like
from .errors import require_finite
from .matrix import Matrix, of_entries


def shifted(matrix: Matrix, shift: float) -> Matrix:
    """Return a stored matrix plus shift·I, checked as a definite one.

    All shifts that are definite have one pattern, and so share their orderings.
    """
    (entries, discs), operator = matrix.entries_and_discs, matrix.operator
    if shift:
        with np.errstate(over="ignore"):
            require_finite(discs.centres + shift)
        operator = stored_like(operator, _plus_identity(entries.content, shift))
        entries = operator.entries() or entries
    result = of_entries(operator, entries, matrix.given_eps, definite=True)
    # A's perturbation was scaled by its rows' sizes, and M scales it by the new diagonal.
    diagonal = result.diagonal
    with np.errstate(over="ignore"):
        growth = float(((abs(discs.centres) + discs.radii) / diagonal).max())
    scaled = min(matrix.perturbation / float(diagonal.min()), matrix.scaled_perturbation * growth)
    memos = Memos(pattern=matrix.memos.pattern) if shift else matrix.memos
    return replace(
        result, perturbation=matrix.perturbation, scaled_perturbation=scaled, memos=memos
    )


def _plus_identity(A: Csr | Array, shift: float) -> Csr | Array:
    """Return A + shift·I as a copy in double precision."""
    values = weights.values_of(A) if isinstance(A, Csr) else A
    values = values.astype(np.result_type(values.dtype, np.float64), order="C")
    if not isinstance(A, Csr):
        values.reshape(-1)[:: len(values) + 1] += shift
        return values
    rows = weights.rows_of(A)
    if len(diagonal := np.flatnonzero(rows == A.indices)) == A.n:
        values[diagonal] += shift
        return Csr(A.n, A.indptr, A.indices, values)
    every_row = np.arange(A.n, dtype=rows.dtype, like=rows)
    shifts = np.full_like(values, shift, shape=A.n)
    parts = [rows, every_row], [A.indices, every_row], [values, shifts]
    return weights.summed(A.n, *map(np.concatenate, parts))
