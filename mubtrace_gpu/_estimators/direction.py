"""The matrix B of tr(A⁻¹B), which is the derivative of log det A in that direction."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.entries import SparseEntries
from .._backends.interface import Array, Backend
from .._backends.weights import rows_of, values_of
from .._linalg.lanczos import Reals, power_of_two
from .._linalg.tall import column_dots, magnitude
from .._operators import as_operator, is_stored
from .._operators.base import Operator, double
from .._operators.device import bring_to


@dataclass(eq=False)
class Direction:
    """The matrix B, as it multiplies blocks of A's type.

    A cluster's workers are sent the caller's B, and make their own operator of it.
    """

    source: Any
    precision: Any
    real: bool  # the trace is known to be real
    opened: Operator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {
            "source": bring_to("numpy", self.source),
            "precision": self.precision,
            "real": self.real,
        }

    def on(self, backend: Backend) -> Operator:
        """Return B as an operator, which the first call makes on this backend."""
        self.opened = self.opened or as_operator(self.source, backend.name, self.precision)
        return self.opened

    @property
    def has_entries(self) -> bool:
        """Return whether B is stored, so that its diagonal can be read."""
        return is_stored(self.source)

    @property
    def is_sparse(self) -> bool:
        """Return whether B is a sparse matrix whose entries are in memory."""
        return self.opened is not None and isinstance(self.opened.entries(), SparseEntries)

    @functools.cached_property
    def triplets(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return the rows, the columns and the values of a sparse B, on the host."""
        entries = self.opened and self.opened.entries()
        assert isinstance(entries, SparseEntries)
        B = entries.on_host().content
        return rows_of(B), B.indices, values_of(B)

    def pattern(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the rows and the columns of a sparse B's entries."""
        return self.triplets[:2]

    def multiply(self, backend: Backend, X: Array) -> Array:
        """Return BX in double precision, on the host or the device that holds X."""
        B = self.on(backend)
        home, X = B.backend_at(X), B.backend.to_device(X)
        pairs = X.dtype.kind == "c" and B.reals_per_entry == 1
        if pairs:  # a real B takes the two parts as columns
            X = np.ascontiguousarray(X, like=X)
            X = X.view(X.real.dtype)
        # Only then is it rounded, as B's precision may have less range than A's.
        unit = power_of_two(magnitude(X)) if B.precision != X.real.dtype else 1.0
        Y = double(B.multiply(np.ascontiguousarray(X / unit if unit != 1 else X, B.dtype, like=X)))
        Y = np.ascontiguousarray(Y * unit if unit != 1 else Y, like=Y)
        return home.to_device(Y.view(np.complex128) if pairs else Y)


def column_lengths(X: Array) -> Reals:
    """Return the 2-norm of each column, on the host and without overflow."""
    unit = magnitude(X)
    X = X / unit
    return unit * np.sqrt(column_dots(X, X).real)
