"""The diagonal of f(A) from the eigenvectors of each connected component of a sparse matrix.

Components of one size are stacked, so that many small ones take a single call. The rounding of an
entry is relative to its own component, which may be far smaller in norm than the matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._backends.costs import CPU
from ..._backends.entries import Spectrum
from ..._backends.interface import Array, Backend
from ..._backends.interrupts import interruptibly, matmul
from ..._backends.places import is_device_array
from ..._backends.reference.factors import eigenvalue_flops, with_errors
from ..._backends.resources import Placement, Resources
from ..._backends.rounding import EPS
from ..._backends.weights import rows_of, values_of
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.factor.eigenvalues import Blocks, block_placement, blocks_cost, with_zeros
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.integrands import Integrand
from ..._plan.method import Alternatives, Exploration, Method, Quote
from ..._sampling.run import Run

_VECTORS = 3  # the work and the memory with eigenvectors, against those of eigenvalues alone
_PANEL = 512  # columns that are worked on at once


class BlockEigenvectors(Method):
    """The exact method for the diagonal of weight·f(A). It explores by finding the components."""

    names = ("eigenvectors", "components")

    def __init__(self, matrix: Matrix, f: Integrand, weight: float, resources: Resources) -> None:
        self._matrix, self._f, self._weight, self._resources = matrix, f, weight, resources
        self._blocks: Blocks | None = None

    def _placement(self) -> Placement:
        n = self._matrix.properties.rows
        _, squares, cubes = self._blocks or (None, n, n)  # at best, each row is a component
        blocks = Blocks(None, _VECTORS * squares, _VECTORS * cubes)
        return block_placement(self._matrix.properties, self._resources, blocks)

    def quote(self) -> Quote:
        if self._blocks:
            connected = self._blocks.squares == self._matrix.properties.rows**2
            return Quote(exact=True) if connected else Quote(self._placement().cost, exact=True)
        cost = blocks_cost(self._matrix.properties, self._resources)
        return Quote(exact=True, exploration=Exploration(cost, self._placement().cost))

    def explore(self, run: Run, limit: float) -> None:
        run.progress.stage("finding components")
        self._blocks = Blocks.of(self._matrix)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        assert self._blocks is not None
        matrix = with_entries(self._matrix, self._placement(), definite=False)
        backend, labels = matrix.backend, matrix.backend.to_host(self._blocks.labels)
        sizes = np.bincount(labels)[labels]
        order = np.lexsort((labels, sizes))
        place = np.argsort(order)
        found = diagonal_of_stacks(matrix, _stacks(matrix, place, sizes[order]), self._f)
        with np.errstate(over="ignore"):
            value, error, size = (self._weight * part[place] for part in found)
            return run.ending_on(backend).exact(value, error, size=size, name="eigenvalues")


def _stacks(matrix: Matrix, place: Any, sizes: Any) -> Iterator[Array]:
    """Yield the dense blocks of each size, as (count, size, size), where the entries are.

    `place` is each row's position in the blocks' order. `sizes` has each position's block size.
    """
    A, place = matrix.sparse.content, matrix.backend.to_device(place)
    rows, columns, values = place[rows_of(A)], place[A.indices], values_of(A)
    found = (part.tolist() for part in np.unique(sizes, return_index=True, return_counts=True))
    for size, first, count in zip(*found, strict=True):
        blocks = np.zeros((count, size), np.result_type(values.dtype, float), like=values)
        inside = np.flatnonzero((rows >= first) & (rows < first + count))
        blocks[rows[inside] - first, (columns[inside] - first) % size] = values[inside]
        yield blocks.reshape(-1, size, size)


def diagonal_of_stacks(matrix: Matrix, stacks: Iterator[Array], f: Integrand) -> tuple[Any, ...]:
    """Return the diagonal of f(A), bounds on its errors, and the sums of its terms' sizes.

    The stacks hold A's diagonal blocks, and the entries are in their order. Entry i of a block is
    Σ_k |v_ik|²·f(λ_k).
    """
    backend, reals = matrix.backend, matrix.properties.reals_per_entry
    spectra, shares = zip(*(_decomposed(backend, each, reals) for each in stacks), strict=True)
    spectrum = Spectrum(*map(np.concatenate, zip(*spectra, strict=True)))
    eigenvalues, errors, resolutions = with_zeros(spectrum, matrix)
    sensitivities = f.sensitivity(eigenvalues, errors) if errors.any() else errors
    whole = eigenvalues, f(eigenvalues), sensitivities, resolutions + matrix.perturbation
    found, start = [], 0
    for stack in shares:
        count, size, _ = stack.shape
        span, start = slice(start, start + count * size), start + count * size
        found.append(_entries(backend, stack, *(part[span].reshape(-1, size, 1) for part in whole)))
    return tuple(np.concatenate(part, axis=None) for part in zip(*found, strict=True))


def _decomposed(backend: Backend, stack: Array, reals: int) -> tuple[Spectrum, Array]:
    """Return the spectrum of a stack, and the squared sizes of its eigenvectors' entries."""
    flops = _VECTORS * eigenvalue_flops(reals, stack.size, stack.size * stack.shape[1])
    cost = 0 if is_device_array(stack) else flops * CPU.eigenvalue_flop
    eigenvalues, vectors = interruptibly(cost, np.linalg.eigh, stack)
    return with_errors(backend.to_host(eigenvalues)), abs(vectors) ** 2


def _entries(
    backend: Backend, shares: Array, x: Reals, values: Any, sensitivities: Reals, backward: Reals
) -> tuple[Any, Any, Any]:
    """Return a stack's entries, their error bounds and their terms' sizes.

    The eigenvalues x, and the arguments that follow them, have the shape (count, size, 1).
    """
    units = abs(values).max(axis=1, keepdims=True)
    units += units == 0
    scaled = values / units
    value, size, error, squares = (
        backend.to_host(shares @ backend.to_device(each))
        for each in (values, abs(values), sensitivities, abs(scaled) ** 2)
    )
    # The vectors are orthonormal but for rounding, which mixes any row into any other.
    orthogonality = 4 * (16 + x.shape[1] ** 0.5) * EPS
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
