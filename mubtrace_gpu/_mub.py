"""Complete sets of mutually unbiased bases."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _arguments
from ._backends import get_backend
from ._fields import field_of_order


class MUB:
    """The dim + 1 mutually unbiased bases of a dimension that is a prime power, up to 2**32.

    Vectors of one basis are orthonormal, and any two of different bases have |x†y|² = 1/dim.
    Nothing is stored: each vector is made on demand, in O(dim) time. Pass it as `probe` to sample
    from these bases. Any other `dim` raises ValueError.

    >>> import mubtrace_gpu as mt
    >>> x, y = mt.MUB(9).vectors([0, 5], [2, 7]).T
    >>> round(float(abs(x.conj() @ y)) ** 2 * 9, 12)
    1.0
    """

    def __init__(self, dim: int) -> None:
        self._field = field_of_order(_arguments.integer("dim", dim, 1))

    @property
    def dim(self) -> int:
        return self._field.order

    def vectors(self, bases: ArrayLike, indices: ArrayLike, *, backend: str = "auto") -> Any:
        """Return vector indices[j] of basis bases[j], as column j of a (dim, k) complex128 array.

        Bases run from 0 to dim, the last being the standard basis, and indices from 0 to dim − 1.
        A single number stands for all columns. The array is NumPy's, unless backend="cupy" is
        named: then it stays on the device.
        """
        a, b = _numbers("bases", bases, self.dim), _numbers("indices", indices, self.dim - 1)
        if len(a) != len(b) and 1 not in (len(a), len(b)):
            raise ValueError(f"bases and indices differ in length: {len(a)} and {len(b)}")
        a, b = (side.copy() for side in np.broadcast_arrays(a, b))
        chosen = get_backend(backend)
        if len(a):
            X = chosen.basis_vectors(self._field, a, b)
        else:
            X = chosen.empty((self.dim, 0), np.complex128)
        return chosen.to_host(X) if backend == "auto" else X

    def __repr__(self) -> str:
        return f"MUB({self.dim})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MUB) and other.dim == self.dim

    def __hash__(self) -> int:
        return hash((MUB, self.dim))


def _numbers(name: str, given: ArrayLike, largest: int) -> NDArray[np.uint64]:
    numbers = np.atleast_1d(given)
    if numbers.ndim != 1:
        raise ValueError(f"{name} must be a number or a flat sequence, got shape {numbers.shape}")
    if numbers.size and numbers.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, got {numbers.dtype}")
    outside = numbers[(numbers < 0) | (numbers > largest)]
    if outside.size:
        raise ValueError(f"{name} must be between 0 and {largest}, got {outside[0]}")
    return numbers.astype(np.uint64)
