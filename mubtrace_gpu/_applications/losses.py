"""Warnings that a function's answer is for the simple undirected graph, and not for its input.

Each function says what its answer depends on, and its caller is warned only if that was lost.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backends import weights
from .._backends.interface import Csr
from .._backends.reductions import every
from .._plurals import counted
from .._readers.direction import weigh_the_same
from .._readers.graph import OF_EITHER, WITH_LOOPS, Losses
from .._warn import warn


class Meaning(NamedTuple):
    """What a function's answer depends on, beyond the simple undirected graph."""

    direction: bool = True
    with_loops: str = ""  # if self-loops matter, the call that keeps those of a matrix A
    takes_directed: bool = False  # it has the keyword `directed`
    of_matrix: str = ""  # the call that gives the same quantity for a matrix A as it stands


TRIANGLES = Meaning(direction=False)
UNDIRECTED = Meaning()
CLUSTERING = Meaning(takes_directed=True)
_EXPONENTIAL, _DECAY = "(A, numpy.exp)", "lambda x: numpy.exp(-t * x)"
ESTRADA = Meaning(
    with_loops=f"trace_function{_EXPONENTIAL}", of_matrix=f"trace_function{_EXPONENTIAL}"
)
CENTRALITY = Meaning(
    with_loops=f"diagonal_function{_EXPONENTIAL}", of_matrix=f"diagonal_function{_EXPONENTIAL}"
)
HEAT = Meaning(
    with_loops=f"trace_function(L, {_DECAY}) on the normalised Laplacian L of A",
    of_matrix=f"trace_function(A, {_DECAY})",
)
RANDOM_WALK = Meaning(
    with_loops="NetworkX's kemeny_constant on from_scipy_sparse_array(A) and its 'weight'"
)
# A self-loop cancels in D − A, so the entropy of a graph does not depend on it.
ENTROPY = Meaning(of_matrix="trace_function(A, lambda x: scipy.special.entr(x.clip(0)))")


def losses_of(arcs: Csr, graph: Csr, meaning: Meaning) -> Losses:
    """Return what was lost in making `graph` of a matrix's non-zero entries."""
    loops = weights.count_loops(arcs)
    unpaired = arcs.nnz - loops != graph.nnz
    weighted_diagonal = False
    if loops and meaning.of_matrix and arcs.data is not None:
        weighted_diagonal = not every(arcs.data[weights.rows_of(arcs) == arcs.indices] == 1)
    return Losses(unpaired, not (unpaired or weigh_the_same(arcs, graph)), loops, weighted_diagonal)


def warn_of(lost: Losses, meaning: Meaning, *, weighted: bool, is_matrix: bool) -> None:
    """Warn of the losses that matter to a function. `is_matrix` says that it was given a matrix."""
    said, cures = [], []
    if lost.unpaired or (weighted and lost.unequal):
        cause = "the matrix is not symmetric, so " * is_matrix + "the graph is directed"
        if meaning.takes_directed:
            warn(
                f"{cause}, but its arcs are taken as undirected edges; pass directed=True to use "
                "their direction, or directed=False to ignore it in silence"
            )
            return
        said.append(f"{cause}, but this function takes its arcs as undirected edges")
        cures.append("make the matrix symmetric")
    if lost.weighted_diagonal and meaning.of_matrix:
        said.append(
            "the matrix has weights on its diagonal, which an adjacency matrix has not, but it is "
            f"read as a graph without them; for the matrix A itself, use {meaning.of_matrix}"
        )
    elif lost.loops and meaning.with_loops:
        said.append(
            f"dropping {counted(lost.loops, 'self-loop')} changes this answer; to keep the "
            f"diagonal, use {meaning.with_loops}, where "
            + ("A is the matrix" if is_matrix else WITH_LOOPS)
        )
    if said:
        cures += ["set its diagonal to zero"] * (len(said) > len(cures))
        cure = " and ".join(cures) if is_matrix else f"pass directed=False {OF_EITHER}"
        warn(f"{'; '.join(said)}; if the simple undirected graph is meant, {cure}")
