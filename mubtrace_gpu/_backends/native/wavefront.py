"""An order for several products in a row, in which each part of the matrix is read from cache.

The rows are cut into chunks, and the chunks are sorted into the levels of a breadth-first search.
A level's rows then have entries only in that level and the two beside it. So it may take a step
once those have taken the one before, and a front that moves through the levels can carry several
steps, each a level behind the last.

Each thread has a range of levels to itself, which shrinks by a level at each step. The seams
between the ranges are then filled in. Threads that shared one front were at times 3 times slower.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..interface import Csr

CHUNK_ROWS = 1024
_CACHE_BYTES = 6 * 2**20  # that one thread's front may fill
_MOST_CHUNKS = 1024  # in a job, between two of which Ctrl-C is heard
Chunks = NDArray[np.intp]


class Phase(NamedTuple):
    """The jobs of one phase may run side by side."""

    tasks: NDArray[np.int64]  # rows (step, chunk), one job's after another's
    starts: NDArray[np.int64]  # of each job, and the end of the last


def levels_of(A: Csr) -> list[Chunks]:
    """Return the numbers of each level's chunks."""
    from scipy.sparse import csgraph, csr_array

    indptr = np.append(A.indptr[:-1:CHUNK_ROWS], A.indptr[-1])
    count = len(indptr) - 1
    links = csr_array((np.ones(A.nnz, bool), A.indices // CHUNK_ROWS, indptr), (count, count))
    links.sum_duplicates()
    _, parts = csgraph.connected_components(links, directed=False)
    roots = np.unique(parts, return_index=True)[1]
    depths = csgraph.dijkstra(links, False, roots, unweighted=True, min_only=True)
    keys = parts * float(count) + depths
    order = np.argsort(keys, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(keys[order])))


def phases_for(levels: list[Chunks], steps: int, row_bytes: float, threads: int) -> list[Phase]:
    """Return the phases that take so many steps. Each must end before the next begins."""
    sizes = np.array([len(level) for level in levels])
    count = threads * (1 + int(sizes.sum()) // (threads * _MOST_CHUNKS))
    cuts = np.searchsorted(np.cumsum(sizes), sizes.sum() * np.arange(1, count) / count).tolist()
    ranges = list(itertools.pairwise([0, *cuts, len(levels)]))
    in_cache = int(_CACHE_BYTES / (row_bytes * CHUNK_ROWS * sizes.mean()))
    depth = min(in_cache, *((high - low) // 2 for low, high in ranges))
    if depth < 2:
        shares = np.array_split(np.arange(sizes.sum()), count)
        return [_phase([[(step, share)] for share in shares]) for step in range(steps)]
    phases = []
    for first in range(0, steps, depth):
        lags = range(min(depth, steps - first))
        trapezoids = [
            [
                (first + lag, levels[front - lag])
                for front in range(low, high + depth)
                for lag in lags
                if low + lag * (low > 0) <= front - lag < high - lag * (high < len(levels))
            ]
            for low, high in ranges
        ]
        seams = [
            [(first + lag, level) for lag in lags for level in levels[cut - lag : cut + lag]]
            for cut in cuts
        ]
        phases += [_phase(jobs) for jobs in (trapezoids, seams) if any(jobs)]
    return phases


def _phase(jobs: list[list[tuple[int, Chunks]]]) -> Phase:
    """Return the phase of these jobs, each of which lists steps with the chunks that take them."""
    steps, chunks = zip(*itertools.chain(*jobs), strict=True)
    tasks = np.repeat(steps, [len(each) for each in chunks]), np.concatenate(chunks)
    starts = np.cumsum([0, *(sum(len(each) for _, each in job) for job in jobs)])
    return Phase(np.column_stack(tasks).astype(np.int64), starts.astype(np.int64))
