"""What the methods for log |det A| need of a square matrix, whether stored or an operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._backends.interface import Array, Backend, DType
from ..._linalg.factor.lu import Determinant
from ..._linalg.lanczos import Jacobi, Reals
from ..._linalg.matrix import Properties
from ..._linalg.quadrature.integrands import Quadrature
from ..._linalg.quadrature.resolvents import Logarithm
from ..spectral.configurations import Configured


@dataclass(frozen=True)
class HalfLogarithm(Logarithm):
    """The integrand log(x)/2, which is log σ at an eigenvalue σ² of A†A."""

    def __call__(self, x: Reals) -> Reals:
        return np.log(x) / 2

    def quadratures(self, T: Jacobi, shifts: Reals) -> Quadrature:
        return Quadrature(*(part / 2 for part in super().quadratures(T, shifts)))


class GeneralMatrix(ABC):
    """A square matrix that need not be Hermitian."""

    properties: Properties

    @abstractmethod
    def gram(self, precision: DType, *, controls: bool) -> Configured:
        """Return A†A in this precision, with the problem that Lanczos is to sample on it."""

    @abstractmethod
    def by_dense_lu(self, backend: Backend, *, careful: bool) -> Determinant:
        """Return log |det A| from a dense LU on this backend, if `careful` after more scaling."""

    def colours(self, count: int) -> Array:
        """Return each row's colour among so many, for a sparse matrix."""
        raise NotImplementedError("only a sparse matrix has colours")
