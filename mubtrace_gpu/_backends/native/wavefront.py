"""An order for several products in a row, in which each part of the matrix is read from cache.

The rows are cut into chunks, and the chunks are sorted into the levels of a breadth-first search.
A level's rows then have entries only in that level and the two beside it. So it may take a step
once those have taken the one before, and a front that moves through the levels can carry several
steps, each a level behind the last.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..interface import Csr

CHUNK_ROWS = 1024
# Both are for each thread. Threads wait for each other after a level, and levels of one chunk for
# each take 1.4 times as long on a 1000² lattice. So do fronts of one step, which fill no cache.
_LEVEL_CHUNKS, _CACHE_BYTES = 4, 2**22


def levels_of(A: Csr, threads: int) -> list[NDArray[np.intp]]:
    """Return the numbers of each level's chunks. Levels too small for the threads are joined."""
    from scipy.sparse import csgraph, csr_array

    indptr = np.append(A.indptr[:-1:CHUNK_ROWS], A.indptr[-1])
    count = len(indptr) - 1
    links = csr_array((np.ones(A.nnz, bool), A.indices // CHUNK_ROWS, indptr), (count, count))
    links.sum_duplicates()
    _, parts = csgraph.connected_components(links, directed=False)
    roots = np.unique(parts, return_index=True)[1]
    depths = csgraph.dijkstra(links, False, roots, unweighted=True, min_only=True)
    _, levels, sizes = np.unique(parts * float(count) + depths, False, True, True)
    joined = ((np.cumsum(sizes) - sizes) // (_LEVEL_CHUNKS * threads))[levels]
    order = np.argsort(joined, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(joined[order])))


def tasks_for(
    levels: list[NDArray[np.intp]], steps: int, row_bytes: float, threads: int
) -> NDArray[np.int64]:
    """Return the tasks of so many steps, as rows (step, chunk, tasks that must have ended)."""
    level_bytes = row_bytes * CHUNK_ROWS * np.mean([len(level) for level in levels])
    sweeps = min(int(steps * level_bytes / (_CACHE_BYTES * threads)) + 1, steps)
    stages = [
        (step, levels[front - lag])
        for carried in np.array_split(np.arange(steps), sweeps)
        for front in range(len(levels) + len(carried))
        for lag, step in enumerate(carried)
        if 0 <= front - lag < len(levels)
    ]
    stage_steps, chunks = zip(*stages, strict=True)
    sizes = np.array([len(each) for each in chunks])
    step, ended = np.repeat([stage_steps, np.cumsum(sizes) - sizes], sizes, axis=1)
    return np.column_stack([step, np.concatenate(chunks), ended]).astype(np.int64)
