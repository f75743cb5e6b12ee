"""Diagonals beside the plain estimator, and what a default call takes.

An error is the root mean square of the entries' relative errors, against a closed form or dense
algebra. For subgraph centrality the truth is a Taylor series, at 64 nodes drawn at random. The
plain estimator warns there, since it cannot resolve the nodes far below the largest.

In `products`, "auto" has 48 probes, and "plain" at least ten times its products. The last column is
a model: plain's products over auto's at equal error, if error falls with the root of the products.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from problems import field, graph, grid, shifted_laplacian
from timing import once, parser, print_hardware, row, show, table

import mubtrace_gpu as mt

SAMPLES, TARGET = 48, 10


class Problem(NamedTuple):
    call: Callable[..., mt.Estimate]
    truth: Any
    rows: Any = slice(None)

    def run(self, **options: Any) -> tuple[mt.Estimate, float, float]:
        """The estimate, its error and its time."""
        taken, estimate = once(lambda: self.call(seed=0, **options))
        return (
            estimate,
            math.sqrt(np.mean((estimate.value[self.rows] / self.truth - 1) ** 2)),
            taken,
        )


def on_cube(side: int, f: Callable[[Any], Any]) -> Any:
    """The diagonal of f(L), from the sines that are L's eigenvectors."""
    k = np.arange(1, side + 1)
    shares = 2 / (side + 1) * np.sin(np.pi * np.outer(k, k) / (side + 1)) ** 2
    values = f(grid(side, 3)[1]).reshape(side, side, side)
    return np.einsum("ia,jb,kc,abc->ijk", shares, shares, shares, values, optimize=True).ravel()


def variances(side: int, shift: float, order: int = 1) -> Problem:
    A = (grid if order == 1 else field)(side, 3, shift)[0]
    truth = on_cube(side, lambda x: (x + shift) ** -order)
    return Problem(functools.partial(mt.diagonal_inverse, A), truth)


def heat(side: int) -> Problem:
    def f(x: Any) -> Any:
        return np.exp(-x)

    return Problem(functools.partial(mt.diagonal_function, grid(side, 3)[0], f), on_cube(side, f))


def resolvent(name: str) -> Problem:
    A = shifted_laplacian(name)
    return Problem(functools.partial(mt.diagonal_inverse, A), np.linalg.inv(A.toarray()).diagonal())


def closed_walks(name: str) -> Problem:
    A = graph(name)
    return Problem(functools.partial(mt.diagonal, A, power=4), (A @ A).power(2).sum(axis=1))


def centrality(name: str) -> Problem:
    A = graph(name)
    rows = np.random.default_rng(0).choice(A.shape[0], 64, replace=False)
    term = total = sp.eye_array(A.shape[0], format="csc")[:, rows].toarray()
    k = 0
    while (term.max(axis=0) > 1e-10 * total.max(axis=0)).any():
        term = A @ term / (2 * (k := k + 1))
        total = total + term
    return Problem(functools.partial(mt.subgraph_centrality, A), (total**2).sum(axis=0), rows)


def products(backend: str) -> None:
    problems = {
        "inverse of 32³ L + 0.05 I": lambda: variances(32, 0.05),
        "inverse of (20³ L + 0.1 I)²": lambda: variances(20, 0.1, 2),
        "exp(−L), 32³": lambda: heat(32),
        "facebook, inverse of L + I": lambda: resolvent("facebook_combined"),
        "facebook, A⁴": lambda: closed_walks("facebook_combined"),
        "facebook, centrality": lambda: centrality("facebook_combined"),
    }
    columns = "products", "time", "error"
    table(
        f"auto with {SAMPLES} probes, and plain with {TARGET} times its products or more",
        *("diagonal", "method", *columns, *(f"plain {name}" for name in columns)),
        "plain / auto products at equal error",
    )
    for name, make in problems.items():
        problem = make()
        auto, error, taken = problem.run(samples=SAMPLES, backend=backend)
        plain = functools.partial(problem.run, method="plain", backend=backend)
        samples, found = 8, plain(samples=8)
        while found[0].matvecs < TARGET * auto.matvecs:
            samples = math.ceil(1.1 * samples * TARGET * auto.matvecs / found[0].matvecs)
            found = plain(samples=samples)
        other, other_error, other_taken = found
        row(
            *(name, auto.method, f"{auto.matvecs:,}", show(taken), f"{error:.1e}"),
            *(f"{other.matvecs:,}", show(other_taken), f"{other_error:.1e}"),
            f"{other.matvecs / auto.matvecs * (other_error / error) ** 2:.3g}",
        )


def defaults(backend: str) -> None:
    problems = {
        "inverse of 50³ L + 0.05 I": lambda: variances(50, 0.05),
        "exp(−L), 50³": lambda: heat(50),
        "facebook, inverse of L + I": lambda: resolvent("facebook_combined"),
        "facebook, centrality": lambda: centrality("facebook_combined"),
        "soc-Epinions1, centrality": lambda: centrality("soc-Epinions1"),
    }
    table("default calls", "diagonal", "method", "converged", "products", "time", "error")
    for name, make in problems.items():
        e, error, taken = make().run(backend=backend)
        row(name, e.method, e.converged, f"{e.matvecs:,}", show(taken), f"{error:.1e}")


JOBS = {job.__name__: job for job in (products, defaults)}

if __name__ == "__main__":
    arguments = parser(__doc__, JOBS).parse_args()
    print_hardware(arguments.backend)
    for name in arguments.jobs or JOBS:
        JOBS[name](arguments.backend)
