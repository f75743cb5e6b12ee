"""METIS's nested dissection ordering (Karypis and Kumar, 1998), by PyMetis in a child process.

METIS repays only where it runs for a second or more, and it cannot be interrupted. In a process of
its own it can be stopped by Ctrl-C, it shares its random state with nothing, and its failure costs
only the ordering.
"""

from __future__ import annotations

import subprocess
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..interface import Csr

# A child that takes hundreds of times METIS's usual time is taken to hang, as it may if Python is
# embedded and `sys.executable` is another program.
_START_SECONDS, _ENTRY_SECONDS = 60, 2e-4
# It reads the number of rows, `indptr` and `indices`, and writes the order, all in 64 bits. One
# pass of refinement, for ten, saves 18% to 33% of the time on 3-D meshes, for 1% to 13% more flops.
_CHILD = """
import array, sys
sys.path[:] = sys.argv[1:]
import pymetis
numbers = memoryview(sys.stdin.buffer.read()).cast("q")
graph = pymetis.CSRAdjacency(numbers[1 : numbers[0] + 2], numbers[numbers[0] + 2 :])
order = pymetis.nested_dissection(graph, options=pymetis.Options(niter=1))[0]
sys.stdout.buffer.write(array.array("q", order))
"""


def nested_dissection(matrix: Csr) -> NDArray[Any] | None:
    """Return the ordering of a symmetric pattern, or None if METIS could not be run."""
    if not sys.executable or getattr(sys, "frozen", False):  # which would start the program again
        return None
    command = [sys.executable, "-I", "-S", "-c", _CHILD, *filter(None, map(str, sys.path))]
    try:
        rows = np.repeat(np.arange(matrix.n), np.diff(matrix.indptr))
        links = rows != matrix.indices  # METIS takes no loops
        ends = np.cumsum(np.bincount(rows[links], minlength=matrix.n))
        graph = np.concatenate([[matrix.n, 0], ends, matrix.indices[links]], dtype=np.int64)
        seconds = _START_SECONDS + _ENTRY_SECONDS * len(graph)
        child = subprocess.run(
            command, input=graph.tobytes(), capture_output=True, check=True, timeout=seconds
        )
    except (OSError, MemoryError, subprocess.SubprocessError):
        return None
    return np.frombuffer(child.stdout, np.int64) if len(child.stdout) == 8 * matrix.n else None
