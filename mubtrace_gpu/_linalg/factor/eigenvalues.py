"""All eigenvalues of a Hermitian matrix by dense algebra: their cost, and which are zero."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._backends.costs import CPU, Costs
from ..._backends.entries import Spectrum
from ..._backends.interface import Array, Csr
from ..._backends.interrupts import interruptibly
from ..._backends.places import is_device_array
from ..._backends.reductions import label_counts
from ..._backends.reference.factors import eigenvalue_flops, with_errors
from ..._backends.resources import Placement, Resources
from ..._backends.rounding import EPS
from ..._backends.weights import rows_of, values_of
from ..dense_form import dense_form_cost
from ..matrix import Matrix, Properties

_CLEAR_GAP = 1e4  # between zero and the other eigenvalues, in units of the solver's rounding
_TYPICAL_SHARE = 0.25  # rounding typically stays under this share of its bound
_SORTING_BYTES = 80  # for each entry, while a device sorts them into blocks
WITH_VECTORS = 3  # the work and the memory with eigenvectors, against those of eigenvalues alone


class Blocks(NamedTuple):
    """The diagonal blocks of a sparse matrix, which are its connected components."""

    labels: Array
    squares: float  # the sum of the squares of their sizes
    cubes: float
    largest: int = 1

    @classmethod
    def of(cls, matrix: Matrix) -> Blocks:
        """Return the blocks of a sparse matrix."""
        labels = matrix.sparse.components()
        sizes = label_counts(labels).astype(float)
        squares, cubes = (float((sizes**power).sum()) for power in (2, 3))
        return cls(labels, squares, cubes, int(sizes.max()))


def eigenvalue_placement(
    properties: Properties, resources: Resources, *, vectors: bool = False
) -> Placement:
    """Return where all eigenvalues, or all eigenvectors too, are found, and at what cost."""
    if properties.is_diagonal:
        return Placement(0.0, False)
    n, factor = properties.rows, WITH_VECTORS if vectors else 1

    def work(costs: Costs) -> float:
        solving = eigenvalue_flops(properties.reals_per_entry, n**2, n**3) * costs.eigenvalue_flop
        return dense_form_cost(properties, costs) + factor * solving

    # On the host, the array that is sent to a child process is a copy unless it is the caller's.
    sent = resources.device_memory is None and (properties.form == "sparse" or properties.single)
    copies = 2 * factor + (properties.form == "operator" or sent)
    return resources.for_eigenvalues(n).place(work, properties.entry_bytes * copies * n**2)


def blocks_cost(properties: Properties, resources: Resources) -> float:
    """Return the cost of finding the connected components."""
    return resources.cost(properties.nnz * resources.costs.component_entry)


def block_placement(properties: Properties, resources: Resources, blocks: Blocks) -> Placement:
    """Return where the eigenvalues of each block are found, and at what cost."""

    def work(costs: Costs) -> float:
        flops = eigenvalue_flops(properties.reals_per_entry, blocks.squares, blocks.cubes)
        solving = flops * costs.eigenvalue_flop
        return 4 * blocks_cost(properties, resources._replace(costs=costs)) + solving

    copies = 2 + (resources.device_memory is None)  # the third is sent to a child process
    size = copies * properties.entry_bytes * blocks.squares
    resources = resources.for_eigenvalues(blocks.largest)
    return resources.place(work, size, _SORTING_BYTES * properties.nnz)


def spectrum_of(matrix: Matrix, blocks: Blocks | None = None) -> Spectrum:
    """Return the spectrum of a matrix that has entries, a block at a time if `blocks` are given."""
    if matrix.properties.is_diagonal:
        diagonal = matrix.backend.to_host(matrix.diagonal)
        spectrum = Spectrum(diagonal, *np.zeros((2, matrix.properties.rows)))
    elif blocks:
        spectrum = matrix.sparse.block_spectrum(matrix.backend.to_device(blocks.labels))
    else:
        spectrum = matrix.entries_and_discs[0].spectrum()
    return with_zeros(spectrum, matrix)


def eigenvector_cost(reals: int, count: int, size: int) -> float:
    """Return the host's nanoseconds for the eigenvectors of so many blocks of this size."""
    flops = eigenvalue_flops(reals, count * size**2, count * size**3)
    return WITH_VECTORS * flops * CPU.eigenvalue_flop


def eigenvector_shares(matrix: Matrix, stack: Array) -> tuple[Spectrum, Array]:
    """Return the spectrum of a stack of blocks, and |v|² for each entry of the eigenvectors."""
    if is_device_array(stack):
        from ..._backends.cuda import factors

        return factors.eigenvector_shares(stack)
    spectrum, vectors = eigenpairs(matrix, stack)
    return spectrum, abs(vectors) ** 2


def eigenpairs(matrix: Matrix, stack: Array) -> tuple[Spectrum, Array]:
    """Return the spectrum of a stack of blocks, and their eigenvectors where the stack is."""
    if is_device_array(stack):
        from ..._backends.cuda import factors

        return factors.eigenpairs(stack)
    cost = eigenvector_cost(matrix.properties.reals_per_entry, *stack.shape[:2])
    eigenvalues, vectors = interruptibly(cost, np.linalg.eigh, stack)
    return with_errors(eigenvalues), vectors


def orthogonality_error(size: int) -> float:
    """Return how far rounding leaves the eigenvectors of so many rows from orthonormal."""
    return 4 * (16 + size**0.5) * EPS


def dense_entries(matrix: Matrix) -> Array:
    """Return the matrix as an array in double precision, where its entries are."""
    content = matrix.entries_and_discs[0].content
    if not isinstance(content, Csr):
        return content.astype(np.result_type(content.dtype, np.float64), copy=False)
    values = values_of(content)
    A = np.zeros((content.n,) * 2, np.result_type(values.dtype, float), like=values)
    A[rows_of(content), content.indices] = values
    return A


def with_zeros(spectrum: Spectrum, matrix: Matrix) -> Spectrum:
    """Return the spectrum with the eigenvalues within the solver's rounding of zero set to zero.

    They count as exactly zero if they scatter round zero as mere rounding does, while all others,
    and all rows that are not zero, are far larger. Otherwise their error bounds are doubled. Every
    bound then grows by the matrix's `perturbation`.
    """
    eigenvalues, errors, resolutions = spectrum
    centres, radii = matrix.entries_and_discs[1]
    # One of the wrong sign for a semidefinite matrix may be as far out as the worst case.
    sign = np.sign(eigenvalues[np.abs(eigenvalues).argmax()])
    null = (-errors <= sign * eigenvalues) & (sign * eigenvalues <= resolutions) & (errors > 0)
    if null.any():
        shares = eigenvalues[null] / resolutions[null]
        sizes, middle = np.sort(np.abs(shares)), len(shares) // 2
        scattered = (sizes[middle] + sizes[~middle]) / 2 <= _TYPICAL_SHARE  # their median
        centred = abs(shares.sum()) <= max(_TYPICAL_SHARE * len(shares) ** 0.5, 2)
        rows = abs(centres) + radii
        least_row = float(np.where(rows > 0, rows, math.inf).min())
        others = np.append(np.abs(eigenvalues[~null]), least_row)
        apart = others[others > 0].min(initial=math.inf) > _CLEAR_GAP * resolutions[null].max()
        errors = np.where(null, 0 if scattered and centred and apart else 2 * errors, errors)
    return Spectrum(np.where(null, 0, eigenvalues), errors + matrix.perturbation, resolutions)
