"""tr(A⁻¹B), which is the derivative of log det A along B, and its parts in groups of rows."""

from __future__ import annotations

import dataclasses
from typing import Any

from .._estimate import Estimate
from .._estimators.direction import Direction
from .._estimators.groups import Groups
from .._linalg.matrix import Matrix
from .._sampling.run import Run
from .._sampling.settings import Settings
from .methods import by_best, for_derivative, for_inverse_groups
from .second_matrix import with_second_matrix

_GROUPS_NEED_HERMITIAN = (
    "with groups, B must be Hermitian. If it is but for rounding, pass (B + B.conj().T) / 2. For "
    "any B, group g's sum is trace_inverse(A, B=B @ scipy.sparse.diags_array(1.0 * (groups == g)))"
)


def inverse_by_group(
    run: Run, matrix: Matrix, groups: Any, auto: bool, B: Direction | None = None
) -> Estimate:
    """Return the sums of the diagonal of A⁻¹, or of A⁻¹B, over the groups that a caller gave."""
    partition = Groups(matrix.operator.backend.to_host(groups), matrix.operator.n)
    return partition.by_id(by_best(run, for_inverse_groups(run, matrix, partition, B, auto=auto)))


def directional_derivative(A: Any, B: Any, groups: Any, auto: bool, settings: Settings) -> Estimate:
    """Return tr(A⁻¹B) for a Hermitian positive definite A, and any square matrix or file B.

    Unless `groups` is None, the result has each group's part of it.
    """

    def work(run: Run, matrix: Matrix, direction: Direction) -> Estimate:
        if groups is None:
            return by_best(run, for_derivative(run, matrix, direction, auto=auto))
        second = direction.on(matrix.operator.backend)
        if not second.hermitian_by_rows:
            raise ValueError(_GROUPS_NEED_HERMITIAN)
        real = matrix.operator.reals_per_entry == second.reals_per_entry == 1
        direction = dataclasses.replace(direction, real=real)
        return inverse_by_group(run, matrix, groups, auto, direction)

    return with_second_matrix(A, B, settings, work, definite=True)
