"""Triangular solves with SuperLU's factor of a real positive definite matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extension import thread_count
from ..factor import Factor
from ..reference.factors import SuperLU, inverse_permutation


class UpperFactor(Factor):
    """This factor keeps only SuperLU's U, and solves with a C++ kernel."""

    def __init__(self, factor: SuperLU, extension: Any) -> None:
        self._native, self._U = extension, factor.U
        self.pivots, self.dtype, self.terms = factor.pivots, factor.dtype, factor.terms
        order = inverse_permutation(factor.lu.perm_c)
        self._order = (order if factor.order is None else factor.order[order]).astype(np.intc)

    def solve(self, X: NDArray[Any]) -> NDArray[Any]:
        U, Y = self._U, np.array(X, float, order="C")
        self._native.solve_with_factor(
            U.indptr, U.indices, U.data, self.pivots, self._order, Y, thread_count()
        )
        return Y
