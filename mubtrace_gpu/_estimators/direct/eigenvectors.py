"""The diagonal of f(A) from a dense eigendecomposition: entry i is Σ_k |v_ik|²·f(λ_k)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._backends.interface import Array, Backend
from ..._backends.interrupts import matmul
from ..._backends.resources import Resources
from ..._backends.rounding import EPS
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.factor.eigenvalues import eigenvalue_placement, eigenvectors_of, with_zeros
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.integrands import Integrand
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from ..diagonals.splits import row_lengths

_PANEL = 512  # columns that are worked on at once


class Eigenvectors(Method):
    """The exact method for the diagonal of weight·f(A)."""

    names = ("eigenvectors",)

    def __init__(self, matrix: Matrix, f: Integrand, weight: float, resources: Resources) -> None:
        self._matrix, self._f, self._weight = matrix, f, weight
        self._placement = eigenvalue_placement(matrix.properties, resources, vectors=True)

    def quote(self) -> Quote:
        return Quote(self._placement.cost, exact=True)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        matrix = with_entries(self._matrix, self._placement, definite=False)
        if matrix.properties.is_diagonal:
            x = matrix.backend.to_host(matrix.diagonal)
            value: Any = self._f(x)
            size: Any = 0.0
            error: Any = self._f.sensitivity(x, matrix.perturbation) if matrix.perturbation else 0.0
        else:
            value, error, size = _diagonal(matrix, self._f)
        with np.errstate(over="ignore"):
            value, error, size = (self._weight * part for part in (value, error, size))
            return run.ending_on(matrix.backend).exact(value, error, size=size, name="eigenvalues")


def _diagonal(matrix: Matrix, f: Integrand) -> tuple[Any, Any, Any]:
    """Return the diagonal of f(A), bounds on its errors, and the sums of its terms' sizes."""
    backend, (spectrum, vectors) = matrix.backend, eigenvectors_of(matrix)
    shares = abs(vectors) ** 2
    del vectors
    eigenvalues, errors, _ = with_zeros(spectrum, matrix)
    values, backward_error = f(eigenvalues), float(spectrum.resolutions[0]) + matrix.perturbation
    unit = float(abs(values).max()) or 1.0
    sensitivities = f.sensitivity(eigenvalues, errors) if errors.any() else errors
    value, size, error = (
        backend.to_host(shares @ backend.to_device(each))
        for each in (values, abs(values), sensitivities)
    )
    # The vectors are orthonormal but for rounding, which mixes any row into any other.
    orthogonality = 4 * (16 + len(values) ** 0.5) * EPS
    rows = backend.to_host(row_lengths(shares**0.5 * backend.to_device(abs(values) / unit)))
    vector_error = _eigenvector_error(backend, shares, eigenvalues, values / unit, backward_error)
    with np.errstate(over="ignore"):
        return value, error + unit * (orthogonality * (rows + orthogonality) + vector_error), size


def _eigenvector_error(
    backend: Backend, shares: Array, eigenvalues: Any, values: Any, backward_error: float
) -> Any:
    """Return the error in each entry that comes from the perturbation of the eigenvectors.

    A backward error E adds Σ v_ik·conj(v_il)·f[λ_k, λ_l]·E_kl, whose signs are as if random.
    """
    total = 0
    for j in range(0, len(values), _PANEL):
        panel = slice(j, j + _PANEL)
        gaps = np.maximum(abs(eigenvalues[:, None] - eigenvalues[panel]), backward_error) + 1e-300
        rotations = abs(values[:, None] - values[panel]) * (backward_error / gaps)
        mixed = matmul(shares, backend.to_device(rotations**2))
        total = total + (mixed * shares[:, panel]).sum(axis=1)
    return backend.to_host(total) ** 0.5
