"""A stored matrix, dense or sparse, for work on its entries where they are: host or device."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .interface import Array, Csr
from .places import is_device_array, on_host
from .weights import rows_of


class Square:
    """This is a square matrix whose `values` are its stored entries, in double precision.

    They are a square array if it is dense, and a vector if it is sparse.
    """

    def __init__(self, content: Any) -> None:
        """The content is a `Csr` or a square array."""
        self.sparse = isinstance(content, Csr)
        if self.sparse:
            self.content = content.in_double()
        else:
            self.content = content.astype(np.result_type(content.dtype, np.float64), copy=False)
        self.values = self.content.data if self.sparse else self.content
        self.n: int = content.shape[0]
        self.on_device = is_device_array(self.values)

    @functools.cached_property
    def _rows(self) -> Array:
        return rows_of(self.content)

    def holding(self, values: Array) -> Square:
        """Return the matrix with the same pattern and these values."""
        other = Square(self.content.with_values(values) if self.sparse else values)
        if "_rows" in vars(self):
            other._rows = self._rows
        return other

    def on_host(self) -> Square:
        if not self.on_device:
            return self
        return Square(self.content.on_host() if self.sparse else on_host(self.content))

    def ones(self) -> Array:
        """Return a vector of n ones, in the same memory as the entries."""
        return np.ones_like(self.values, np.float64, shape=self.n)

    def by_row(self, vector: Array) -> Array:
        """Return vector[i] for each stored entry (i, j), shaped to broadcast with `values`."""
        return vector[self._rows] if self.sparse else vector[:, None]

    def by_column(self, vector: Array) -> Array:
        return vector[self.content.indices] if self.sparse else vector[None, :]

    def diagonal(self) -> Array:
        if not self.sparse:
            return self.values.diagonal()
        if not self.on_device:
            return self._scipy.diagonal()
        diagonal = np.zeros(self.n, self.values.dtype, like=self.values)
        on = np.flatnonzero(self._rows == self.content.indices)
        diagonal[self._rows[on]] = self.values[on]
        return diagonal

    def array(self) -> Array:
        """Return a dense copy in Fortran order."""
        if not self.sparse:
            return self.values.copy(order="F")
        array = np.zeros((self.n, self.n), self.values.dtype, order="F", like=self.values)
        array[self._rows, self.content.indices] = self.values
        return array

    @functools.cached_property
    def _scipy(self) -> Any:
        return self.content.to_scipy()

    def row_sums(self, weights: Array | None = None) -> Array:
        """Return A·weights. The weights are real, and ones by default."""
        weights = self.ones() if weights is None else weights
        if not self.sparse:
            return self.values @ weights
        if not self.on_device:
            return self._scipy @ weights
        return self._totals(self._rows, self.values * self.by_column(weights))

    def column_sums(self, weights: Array | None = None) -> Array:
        """Return Aᵀ·weights."""
        weights = self.ones() if weights is None else weights
        if not self.sparse:
            return self.values.T @ weights
        if not self.on_device:
            return self._scipy.T @ weights
        return self._totals(self.content.indices, self.values * self.by_row(weights))

    def _totals(self, places: Array, terms: Array) -> Array:
        if terms.dtype.kind == "c":  # which bincount does not take
            return self._totals(places, terms.real) + 1j * self._totals(places, terms.imag)
        return np.bincount(places, terms, self.n)
