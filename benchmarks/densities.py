"""spectral_density of tight-binding lattices against a kernel polynomial script, at equal error.

An error is the RMS over the grid, relative to the highest density. The truth is the closed form,
smoothed by the Gaussian. The script has Jackson's kernel, single precision, one block of random
signs and the spectrum's true ends. Its budget is the one with the fewest products that reaches our
error. To find that, the moments of its vectors are worked out in the lattice's own eigenbasis.
It has at most 32 vectors, and since its kernel is no Gaussian it may not quite reach our error.
"Doubling" takes two moments from each product. We take `samples=8`, which is 16 real vectors. Each
time is that of one call.

With Anderson's disorder there is no closed form. The script then gets as many real vectors as we
take, and the moments that make its kernel as wide as our Gaussian in the middle of the band.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct, dstn
from scipy.sparse.linalg import eigsh
from timing import log, once, parser, print_hardware, row, show, table

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted

SAMPLES, MOST_VECTORS, BINS = 8, 32, 2**19


def signs(n: int, vectors: int) -> Any:
    return 2 * np.random.default_rng(0).integers(0, 2, (vectors, n), np.int8) - 1


def jackson(moments: Any, grid: Any, half: float) -> Any:
    """The density on a grid, from the mean moments of a spectrum within ±half."""
    N = len(moments)
    k, angle = np.arange(N), np.pi / (N + 1)
    kernel = ((N - k + 1) * np.cos(angle * k) + np.sin(angle * k) / np.tan(angle)) / (N + 1)
    theta = np.pi * (np.arange(8 * N) + 0.5) / (8 * N)
    density = dct(moments * kernel, 3, 8 * N) / (np.pi * half * np.sin(theta))
    return np.interp(grid, half * np.cos(theta[::-1]), density[::-1], 0, 0)


def script(B: Any, grid: Any, half: float, count: int, vectors: int, *, doubling: bool) -> Any:
    """The density by the kernel polynomial method. B is 2A / half."""
    X = np.ascontiguousarray(signs(B.shape[0], vectors).T, B.dtype)
    previous, current = X, B @ X / 2
    moments = [float(X.size), float(np.vdot(X, current))]
    while len(moments) < count:
        following = B @ current
        following -= previous
        if doubling:
            moments.append(2 * float(np.vdot(current, current)) - moments[0])
            moments.append(2 * float(np.vdot(following, current)) - moments[1])
        else:
            moments.append(float(np.vdot(X, following)))
        previous, current = current, following
    return jackson(np.array(moments[:count]) / X.size, grid, half)


def lattice(side: int, dimensions: int) -> tuple[Any, Any]:
    """The hopping matrix with open boundaries, and its eigenvalues in the order of `dstn`."""
    path = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(side, side))
    levels = -2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    A = functools.reduce(sp.kronsum, [path] * dimensions)
    return sp.csr_array(A), functools.reduce(np.add.outer, [levels] * dimensions)


def smoothed(eigenvalues: Any, grid: Any, bandwidth: float) -> Any:
    ordered = np.sort(eigenvalues, axis=None)
    first, last = np.searchsorted(ordered, [grid - 8 * bandwidth, grid + 8 * bandwidth])
    sums = [
        np.exp(-0.5 * ((ordered[a:b] - x) / bandwidth) ** 2).sum()
        for x, a, b in zip(grid, first, last, strict=True)
    ]
    return np.array(sums) / (ordered.size * bandwidth * math.sqrt(2 * math.pi))


def error(density: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((density - truth) ** 2)) / truth.max())


def budget(
    eigenvalues: Any, grid: Any, half: float, truth: Any, goal: float, most: int
) -> tuple[int, int]:
    """The moments and vectors with the fewest products that reach the goal, or come nearest."""
    bins = (np.arccos(eigenvalues.ravel() / half) / np.pi * BINS).astype(int)
    each = []
    for x in signs(eigenvalues.size, MOST_VECTORS):
        weights = dstn(x.reshape(eigenvalues.shape).astype(np.float32), 1, norm="ortho") ** 2
        each.append(dct(np.bincount(bins, weights.ravel(), BINS))[:most] / (2 * len(x)))
    found = [
        (max(error(jackson(total[:count] / vectors, grid, half), truth), goal), count, vectors)
        for vectors, total in enumerate(np.cumsum(each, axis=0), 1)
        for count in range(most // 40, most + 1, most // 40)
    ]
    return min(found, key=lambda entry: (entry[0], entry[1] * entry[2]))[1:]


def compare(side: int, dimensions: int, disorder: float, bandwidth: float, options: Any) -> None:
    A, eigenvalues = lattice(side, dimensions)
    half = 1.001 * eigenvalues.max()
    if disorder:
        onsite = np.random.default_rng(1).uniform(-disorder / 2, disorder / 2, A.shape[0])
        A = sp.csr_array(A + sp.diags_array(onsite))
        half = 1.02 * abs(eigsh(A, 1, tol=0.01, return_eigenvectors=False)[0])
    grid = np.linspace(-half, half, round(2 * half / bandwidth))
    keywords = {"bandwidth": bandwidth, "samples": SAMPLES, "seed": 0, "backend": options.backend}
    taken, result = once(lambda: mt.spectral_density(A, points=grid, **keywords))
    count, vectors = round(np.pi * half / bandwidth), 2 * SAMPLES
    if not disorder:
        truth = smoothed(eigenvalues, grid, bandwidth)
        goal = error(result.value, truth)
        count, vectors = budget(eigenvalues, grid, half, truth, goal, round(6 * half / bandwidth))
    log(f"ours takes {show(taken)}, and the script needs {count} × {vectors}")
    B = (A * (2 / half)).astype(np.float32)

    def by_lanczos() -> Any:
        with restricted(without=["chebyshev"]):
            return mt.spectral_density(A, points=grid, **keywords).value

    def cell(call: Callable[[], Any]) -> str:
        seconds, density = once(call)
        reached = "" if disorder else f", error {error(density, truth):.1e}"
        log(text := f"{show(seconds)} ({seconds / taken:.1f}×){reached}")
        return text

    calls = {
        "lanczos": by_lanczos,
        "doubling": lambda: script(B, grid, half, count, vectors, doubling=True),
        "plain": lambda: script(B, grid, half, count, vectors, doubling=False),
    }
    cells = ["not run" if name in options.without else cell(call) for name, call in calls.items()]
    name = "×".join([str(side)] * dimensions) + f", W = {disorder:g}" * bool(disorder)
    ours = show(taken) + ("" if disorder else f", error {goal:.1e}")
    row(name, bandwidth, f"{count} × {vectors}", ours, *cells)


JOBS = {
    "square": functools.partial(compare, 1000, 2, 0, 0.005),
    "anderson": functools.partial(compare, 1000, 2, 2, 0.005),
    "cubic": functools.partial(compare, 100, 3, 0, 0.01),
    "cubic_coarse": functools.partial(compare, 100, 3, 0, 0.03),
}

if __name__ == "__main__":
    arguments = parser(__doc__, JOBS)
    arguments.add_argument("--without", nargs="*", default=[], help="of doubling, plain, lanczos")
    options = arguments.parse_args()
    print_hardware(options.backend)
    columns = "ours", "ours, by Lanczos", "script, doubling", "script, plain"
    table("Densities of states", "lattice", "bandwidth", "script's moments × vectors", *columns)
    for job in options.jobs or JOBS:
        JOBS[job](options)
