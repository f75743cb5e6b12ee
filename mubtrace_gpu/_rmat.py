"""Graph500's R-MAT graphs, which the tests and the benchmarks share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._backends.edges import simple_graph
from ._backends.interface import Csr


def rmat(scale: int, seed: int = 0) -> Any:
    """Return the simple graph, as CSR, of 16 edges drawn for each of 2**scale shuffled nodes.

    Each bit of an edge's two ends falls in a quadrant with probability (0.57, 0.19, 0.19, 0.05).
    """
    rng = np.random.default_rng(seed)
    n = 2**scale
    ends = np.zeros((2, 16 * n), np.int32)
    for _ in range(scale):
        percent = rng.integers(100, size=16 * n, dtype=np.uint8)
        ends <<= 1
        ends[0] |= percent >= 76
        ends[1] |= ((percent >= 57) & (percent < 76)) | (percent >= 95)
    sources, targets = rng.permutation(n).astype(np.int32)[ends]
    return Csr(n, *simple_graph(n, sources, targets)).to_scipy()
