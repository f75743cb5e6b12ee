"""The diagonal of f(A) from a dense eigendecomposition: entry i is Σ_k |v_ik|²·f(λ_k)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._backends.entries import Spectrum
from ..._backends.interface import Array, Backend
from ..._backends.interrupts import matmul
from ..._backends.resources import Resources
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.factor.eigenvalues import (
    dense_entries,
    eigenvalue_placement,
    eigenvector_shares,
    orthogonality_error,
    with_zeros,
)
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.integrands import Integrand
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run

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
            error: Any = (
                self._f.sensitivity(x, value, matrix.perturbation) if matrix.perturbation else 0.0
            )
        else:
            value, error, size = diagonal_of_stacks(matrix, _whole(matrix), self._f)
        with np.errstate(over="ignore"):
            value, error, size = (self._weight * part for part in (value, error, size))
            return run.ending_on(matrix.backend).exact(value, error, size=size, name="eigenvalues")


def _whole(matrix: Matrix) -> Iterable[Array]:
    """Yield the matrix as a stack of one block, which is then held by its user alone."""
    yield dense_entries(matrix)[None]


def diagonal_of_stacks(matrix: Matrix, stacks: Iterable[Array], f: Integrand) -> tuple[Any, ...]:
    """Return the diagonal of f(A), bounds on its errors, and the sums of its terms' sizes.

    The stacks hold A's diagonal blocks, and the entries are in their order. Entry i of a block is
    Σ_k |v_ik|²·f(λ_k).
    """
    backend = matrix.backend
    spectra, shares = zip(*(eigenvector_shares(matrix, each) for each in stacks), strict=True)
    spectrum = Spectrum(*map(np.concatenate, zip(*spectra, strict=True)))
    eigenvalues, errors, resolutions = with_zeros(spectrum, matrix)
    values = f(eigenvalues)
    sensitivities = f.sensitivity(eigenvalues, values, errors) if errors.any() else errors
    whole = eigenvalues, values, sensitivities, resolutions + matrix.perturbation
    found, start = [], 0
    for stack in shares:
        count, size, _ = stack.shape
        span, start = slice(start, start + count * size), start + count * size
        found.append(_entries(backend, stack, *(part[span].reshape(-1, size, 1) for part in whole)))
    return tuple(np.concatenate(part, axis=None) for part in zip(*found, strict=True))


def _entries(
    backend: Backend, shares: Array, x: Reals, values: Any, sensitivities: Reals, backward: Reals
) -> tuple[Any, Any, Any]:
    """Return a stack's entries, their error bounds and their terms' sizes.

    The eigenvalues x, and the arguments that follow them, have the shape (count, size, 1).
    """
    units = abs(values).max(axis=1, keepdims=True)
    scaled = values / np.where(units > 0, units, 1)
    value, size, error, squares = (
        backend.to_host(shares @ backend.to_device(each))
        for each in (values, abs(values), sensitivities, abs(scaled) ** 2)
    )
    # The vectors are orthonormal but for rounding, which mixes any row into any other.
    orthogonality = orthogonality_error(x.shape[1])
    # A backward error E adds Σ v_ik·conj(v_il)·f[λ_k, λ_l]·E_kl, whose signs are as if random.
    rotated = 0
    for j in range(0, x.shape[1], _PANEL):
        panel = slice(j, j + _PANEL)
        gaps = np.maximum(abs(x - x[:, None, panel, 0]), backward) + 1e-300
        rotations = abs(scaled - scaled[:, None, panel, 0]) * (backward / gaps)
        squared = backend.to_device(rotations**2)
        mixed = matmul(shares[0], squared[0]) if len(shares) == 1 else shares @ squared
        rotated = rotated + (mixed * shares[:, :, panel]).sum(axis=2)
    of_vectors = orthogonality * (squares**0.5 + orthogonality)
    of_vectors += backend.to_host(rotated)[..., None] ** 0.5
    with np.errstate(over="ignore"):
        return value, error + units * of_vectors, size
