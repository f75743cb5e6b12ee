"""The operations on graphs that every backend provides, as its attribute `graphs`.

A graph is a Csr without data, unless weights are mentioned. A simple graph has a symmetric pattern
and no self-loops. A device's kernels take a graph from the host or the device. Each operation takes
its graph first, so that cuda/fallback.py can run it on the host if the device's memory runs out.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .costs import golden_shares
from .interface import Array, Csr
from .reductions import every

_ALL_PRUNED = 2**22  # stored entries, up to which every row is pruned
# The work of an edge's masks, and of each hub in them, in paths of an exact count. They were
# measured on the native backend, and are the same on all, so that all choose the same method.
_MASK_EDGE, _MASK_EDGE_HUB = 8, 12 / 1024
_SAMPLED_ENTRIES = 1024


class GraphKernels(ABC):
    @abstractmethod
    def simple_graph(self, matrix: Csr) -> Csr:
        """Return the pattern of A + Aᵀ without its diagonal."""

    def drop_isolated(self, graph: Csr) -> Csr:
        """Return a simple graph without its isolated nodes. The others keep their order."""
        indptr, numbers = without_empty_rows(graph.indptr)
        return graph if numbers is None else Csr(len(indptr) - 1, indptr, numbers[graph.indices])

    @abstractmethod
    def laplacian(self, graph: Csr, normalised: bool) -> Csr:
        """Return D − A in double precision, scaled to a unit diagonal if `normalised`.

        The graph is simple and has no isolated node.
        """

    @abstractmethod
    def orient(self, graph: Csr) -> Csr:
        """Return a simple graph with each edge kept once, pointing to its end of higher degree.

        Nodes are renumbered by falling degree, ties by their old number, and isolated ones are
        dropped. Row u then lists u's neighbours v < u.
        """

    @abstractmethod
    def hub_triangles(self, oriented: Csr, hubs: int) -> int:
        """Return the number of triangles that have a node numbered below `hubs`."""

    @abstractmethod
    def drop_hubs(self, oriented: Csr, hubs: int, overwrite: bool = False) -> Csr:
        """Return the subgraph induced by the nodes from `hubs` up, renumbered from 0.

        With `overwrite` it may take the given graph's memory, which leaves that graph invalid.
        """

    @abstractmethod
    def count_paths(self, oriented: Csr) -> int:
        """Return the number of paths u → v → w, which measures the work of an exact count."""

    @abstractmethod
    def count_triangles(self, oriented: Csr) -> int: ...

    @abstractmethod
    def wedges(self, graph: Csr) -> Wedges:
        """Return the wedges of a simple graph, ready to be sampled."""

    @abstractmethod
    def node_triangles(self, graph: Csr) -> Array:
        """Return the number of triangles at each node of a simple graph, as int64."""

    @abstractmethod
    def triangle_weights(self, graph: Csr, unit: float) -> Array:
        """Return each node's sum, over its triangles, of the geometric mean of weight / unit.

        This graph has data: symmetric weights in double precision.
        """

    @abstractmethod
    def cube_diagonal(self, matrix: Csr, *, hermitian: bool, signed: bool) -> Cube:
        """Return the diagonal of A³ for any sparse matrix A, in double precision.

        `hermitian` promises that A† = A. Without `signed`, the sizes are right only if no entry is
        negative or complex. The work is O(nnz^1.5), whatever the hubs.

        On the host, A = U + Vᵀ, and the diagonal is that of AUA plus that of AᵀVAᵀ. An entry (j, k)
        of U costs a step for each entry in A's column j, and one of Vᵀ a step for each in its row
        k. So each goes where it costs less, and the diagonal is halved between them.
        """


class Cube(NamedTuple):
    """The diagonal of A³, with what bounds its rounding."""

    values: Array
    sizes: Array  # the diagonal of |A|³; if A is complex, up to twice that
    terms: Array  # the effective length of each entry's sum


class Wedges(ABC):
    """A wedge is a node with two of its neighbours. Each triangle is counted as one closed wedge.

    kernels/shared/wedges.h says which wedges are kept, and numbers them.
    """

    total: int

    @abstractmethod
    def count_closed(self, key: int, start: int, stop: int) -> int:
        """Return the number of closed wedges among draws `start` to `stop`.

        Each draw is uniform, and is a function of the key and of its own number.
        """


def without_empty_rows(indptr: Array) -> tuple[Array, Array | None]:
    """Return the row pointers of the rows that have entries, and each such row's new number.

    The numbers are None if no row is empty.
    """
    if every(linked := indptr[1:] > indptr[:-1]):
        return indptr, None
    numbers = np.cumsum(linked, dtype=indptr.dtype) - 1
    return np.concatenate([indptr[:-1][linked], indptr[-1:]]), numbers


def hub_count(oriented: Csr, kernels: GraphKernels, *, exact: bool, must_sample: bool) -> int:
    """Return how many of an oriented graph's first nodes to treat as hubs, with bit masks.

    About √edges nodes are hubs before an exact count, and half as many before sampling. None is if
    the whole count is less work than their masks.
    """
    wanted = math.sqrt(oriented.nnz) / (1 if exact else 2)
    hubs = 1024 if wanted < 1400 else 2048 * round(wanted / 2048)  # the widths of the masks
    if must_sample:
        return min(hubs, oriented.n // 8)
    masks = (_MASK_EDGE + _MASK_EDGE_HUB * hubs) * oriented.nnz
    return min(hubs, oriented.n) if kernels.count_paths(oriented) > masks else 0


def cube_steps(matrix: Csr) -> float:
    """Return an estimate of the steps of `cube_diagonal`, from a sample of the entries.

    A column is taken to be as long as its row, since counting the columns would cost a pass.
    """
    if not matrix.nnz:
        return 0.0
    indptr, count = matrix.indptr, min(matrix.nnz, _SAMPLED_ENTRIES)
    shares = golden_shares(np.arange(count, dtype=np.float64, like=indptr))
    places = (shares * matrix.nnz).astype(indptr.dtype)
    ends = np.searchsorted(indptr, places, "right") - 1, matrix.indices[places]
    return matrix.nnz * float(np.minimum(*(indptr[i + 1] - indptr[i] for i in ends)).mean())


def min_pruned_degree(graph: Csr) -> int:
    """Return the degree from which a row keeps only its neighbours of higher rank.

    Pruning a row of d entries (`sift_rows` in the kernels) saves draws among up to d²/2 wedges
    that cannot close. On a large graph few wedges are drawn at all, so it pays only for long rows.
    """
    return 0 if graph.nnz <= _ALL_PRUNED else math.isqrt(graph.nnz) // 3


def wedge_offsets(lengths: Array) -> Array:
    """Return the index of each node's first wedge, and then the total, given the row lengths."""
    offsets = np.zeros(len(lengths) + 1, np.int64, like=lengths)
    pairs = offsets[1:]
    pairs += lengths
    pairs -= 1
    pairs *= lengths
    pairs >>= 1
    return np.cumsum(offsets, out=offsets)
