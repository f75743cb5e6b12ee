"""How well an operator's entries are known from its products with the unit vectors."""

from __future__ import annotations

import numpy as np

from ..._backends.interface import Array, Backend, Stream
from ..._backends.squares import Square
from ..._operators.base import Operator
from ..bounds import KEY
from .equilibration import Equilibrated
from .lu import RowErrors

_CHECKS = 4
_SAFETY_FACTOR = 4  # so few checks can underestimate an error by this factor


def row_errors_of(
    operator: Operator, A: Square, balanced: Equilibrated, store: Backend
) -> RowErrors:
    """Return the function that bounds each row's error, where A holds the operator's entries.

    The operator's rounding may follow each entry's size, or the whole product's, as an FFT's does.
    In the second case, scaling could pass a row of mere rounding for a small one. So each row's
    error is measured: other products are compared with those of the entries.
    """
    B = balanced.matrix

    def row_errors(x: Array) -> Array:
        logs = balanced.columns + np.log(x)
        top = float(logs.max())
        G = store.probes(Stream("gaussian", A.n, KEY + 2), 0, _CHECKS, np.dtype(float))
        Z = (G * np.exp(logs - top)[:, None]).astype(operator.dtype)
        gaps = store.to_device(operator.multiply(operator.backend.to_device(Z))) - A.values @ Z
        measured = np.exp(np.log(abs(gaps).max(axis=1)) + balanced.rows + top)
        return _SAFETY_FACTOR * measured + operator.eps * np.sqrt(abs(B.values) ** 2 @ (x * x))

    return row_errors
