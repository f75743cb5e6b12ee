"""Thermal averages of a spin chain, against finite-temperature Lanczos written by hand in SciPy.

The chain is the open XX model, whose averages have a closed form by free fermions. Neither side
uses that, nor the conserved magnetisation. There are 20 temperatures, with β from 0.1 to 10, and an
error is the RMS over those and the seeds. Our time is the median over the seeds.

The peer gets the fewest Lanczos steps that do not add to its error, the faster width of block, and
the fewest vectors that reach our error, in multiples of 8. Its error for each number of vectors is
found by resampling a pool of 128, and its time is that of one run with the chosen number.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal
from timing import log, once, parser, print_hardware, row, seconds, show, table

import mubtrace_gpu as mt

BETAS = np.geomspace(0.1, 10, 20)
POOL = 128  # of the peer's vectors


def xx_chain(spins: int) -> tuple[Any, Any]:
    """Return the Hamiltonian Σ SˣSˣ + SʸSʸ, and the mean of SᶻSᶻ over the bonds."""
    states, bonds = np.arange(2**spins, dtype=np.int32), np.arange(spins - 1, dtype=np.int32)
    unlike = (states[:, None] >> bonds ^ states[:, None] >> bonds + 1) & 1
    rows, bond = np.nonzero(unlike)
    places = rows.astype(np.int32), (rows ^ 3 << bond).astype(np.int32)
    H = sp.csr_array((np.full(len(rows), 0.5), places), shape=(len(states),) * 2)
    return H, sp.diags_array((0.25 - unlike / 2).mean(axis=1), format="csr")


def closed_form(spins: int) -> tuple[Any, Any]:
    """Return the mean energy and the mean of SᶻSᶻ at each temperature, by Wick's theorem."""
    energies, modes = eigh_tridiagonal(np.zeros(spins), np.full(spins - 1, 0.5))
    filled = 1 / (1 + np.exp(np.outer(BETAS, energies)))
    hopping = filled @ (modes[:-1] * modes[1:]).T
    return filled @ energies, -(hopping**2).mean(axis=1)


def by_hand(H: Any, B: Any, vectors: int, steps: int, width: int, seed: int) -> Any:
    """Return each vector's numerators and denominators (Jaklič and Prelovšek, 1994)."""
    rng, sums = np.random.default_rng(seed), []
    dots = np.vdot if width == 1 else functools.partial(np.einsum, "ij,ij->j")
    for _ in range(-(-vectors // width)):
        shape = H.shape[:1] if width == 1 else (H.shape[0], width)
        v = (2.0 * rng.integers(2, size=shape) - 1) / H.shape[0] ** 0.5
        u, previous = None if B is H else B @ v, np.zeros(shape)
        alpha, beta, overlaps = np.zeros((3, steps, width))
        for j in range(steps):
            overlaps[j] = 0 if u is None else dots(u, v)
            w = H @ v
            previous *= beta[j - 1]
            w -= previous
            alpha[j] = dots(v, w)
            w -= np.multiply(v, alpha[j], out=previous)
            beta[j] = dots(w, w) ** 0.5
            w *= 1 / beta[j]
            previous, v = v, w
        for a, b, overlap in zip(alpha.T, beta.T, overlaps.T, strict=True):
            energies, S = eigh_tridiagonal(a, b[:-1])
            weights = np.exp(-np.outer(BETAS, energies)) * S[0]
            sums.append([weights @ (energies * S[0] if u is None else overlap @ S), weights @ S[0]])
    return np.array(sums)


def averages(sums: Any) -> Any:
    return np.divide(*sums.sum(axis=0))


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def tuned(H: Any, B: Any, error: float) -> Callable[[int, int], Any]:
    """Return the peer at its best, as a function of its number of vectors and its seed."""
    converged = averages(by_hand(H, B, 8, 60, 8, 0))
    steps = next(
        steps
        for steps in range(12, 60, 4)
        if rms(averages(by_hand(H, B, 8, steps, 8, 0)) - converged) < error / 2
    )
    width = min((1, 8), key=lambda k: seconds(lambda: by_hand(H, B, 8, steps, k, 0), 0.5))
    log(f"peer: {steps} steps, blocks of {width}")
    return lambda vectors, seed: by_hand(H, B, vectors, steps, width, seed)


def compare(name: str, H: Any, B: Any, truth: Any, keywords: dict[str, Any], seeds: int) -> None:
    """Print our time and error, and the peer's with the fewest vectors that reach that error."""
    functions = [lambda x, beta=beta: np.exp(-beta * x) for beta in BETAS]
    ours = functools.partial(mt.trace_function, H, functions, B=B, normalize=True, **keywords)
    times, found = zip(*(once(functools.partial(ours, seed=s)) for s in range(seeds)), strict=True)
    if found[0].method == "exact":
        return log(f"{name}: our answer is exact at this size, so no number of vectors matches it")
    error = rms([e.value - truth for e in found])
    covered = np.mean([(e.interval[0] <= truth) & (truth <= e.interval[1]) for e in found])

    # The peer's error for each count comes from resampling a pool of its vectors.
    peer, rng = tuned(H, B, error), np.random.default_rng(0)
    pool = peer(POOL, 1)
    for vectors in (8 * math.ceil(1.1**k) for k in itertools.count()):
        theirs = rms([averages(rng.choice(pool, vectors)) - averages(pool) for _ in range(400)])
        if theirs <= error:
            break
    time, their_time = float(np.median(times)), once(lambda: peer(vectors, 2))[0]
    tolerance = ", ".join(f"{key}={value}" for key, value in keywords.items() if key != "backend")
    row(
        name,
        tolerance or "default",
        f"{show(time)}, {error:.1e}, {covered:.0%}",
        f"{show(their_time)}, {theirs:.1e}, {vectors}",
        f"{their_time / time:.1f}×",
    )


KEYWORDS = {
    "energy": [{}, {"samples": 16}],
    "correlation": [{"samples": 8}, {"samples": 16}, {"rtol": 0, "atol": 2e-3}],
}


def main() -> None:
    options = parser(__doc__, KEYWORDS)
    options.add_argument("--spins", type=int, default=18)
    options.add_argument("--seeds", type=int, default=8)
    given = options.parse_args()
    print_hardware(given.backend)
    (H, B), (energy, correlation) = xx_chain(given.spins), closed_form(given.spins)
    table(
        f"{given.spins} spins at {len(BETAS)} temperatures",
        "average",
        "keywords",
        "ours: time, error, intervals that hold",
        "by hand: time, error, vectors",
        "ratio",
    )
    for job in given.jobs or KEYWORDS:
        name, M, truth = ("energy", H, energy) if job == "energy" else ("SᶻSᶻ", B, correlation)
        for keywords in KEYWORDS[job]:
            compare(name, H, M, truth, keywords | {"backend": given.backend}, given.seeds)


if __name__ == "__main__":
    main()
