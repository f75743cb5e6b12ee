"""Twins, which are nodes with the same neighbours and weights, such as the leaves of one hub.

Swapping two twins leaves a symmetric A as it is, so they have the same entry on the diagonal of any
f(A). One unit vector or one sum of walks then serves them all.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._backends.interface import Csr
from ..._linalg.bounds import KEY


def first_twins(matrix: Csr) -> NDArray[np.intp]:
    """Return, for each row of a matrix on the host, the first row that is equal to it.

    Equal rows have equal products with a random vector. Rows whose products agree are compared, so
    a chance agreement can only leave a row without its twin.
    """
    A = matrix.to_scipy()
    keys = A @ np.random.default_rng(KEY).random(matrix.n)
    _, firsts, classes = np.unique(keys, return_index=True, return_inverse=True)
    twins = firsts[classes]
    later = np.flatnonzero(twins != np.arange(matrix.n))
    unequal = later[np.diff((A[later] != A[twins[later]]).indptr) > 0]
    twins[unequal] = unequal
    return twins
